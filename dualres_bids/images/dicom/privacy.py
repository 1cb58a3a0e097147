"""Keeping a patient's identifiers out of messages. Scanners put them in the names of files."""

import logging
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pydicom import Dataset

from ...errors import DualresError

#: The attributes that identify a patient, besides the name.
_NUMBERS = ("PatientID", "OtherPatientIDs", "PatientBirthDate", "AccessionNumber")
#: The libraries whose logs may quote an identifier.
_LIBRARIES = ("pydicom", "highdicom", "pynetdicom")
#: What a message says in place of a path, as long as no header has been read.
_SOURCE = "The T1w series (--dicom)"


def _spellings(letter: str) -> str:
    """A pattern for what a file's name may have in place of one character."""
    if letter.isascii() and letter.isalnum():
        return letter
    return "[^/]{0,2}?" if letter.isalpha() else r"[\W_]?"


def _pattern(word: str) -> str:
    """A pattern for a word as a file's name may spell it: Müller as Muller, Mueller or M_ller."""
    spelled = "".join(map(_spellings, word))
    if 2 * sum(letter.isascii() for letter in word) < len(word):  # Another script.
        return re.escape(word)
    # A short word would be found within many others.
    return spelled if len(word) > 3 else rf"(?<![^\W\d_]){spelled}(?![^\W\d_])"


class Identifiers:
    """The names and numbers of the patients whose headers were seen."""

    def __init__(self, source: str = _SOURCE) -> None:
        self._source = source
        self._words: set[str] = set()
        self._learned = False

    def learn(self, header: Dataset) -> None:
        """Add the name, the numbers and the birth date in one file's header to what is hidden."""
        name = unicodedata.normalize("NFC", str(header.get("PatientName") or ""))
        parts = [*re.split(r"[\^=,\s]+", name), *re.findall(r"[^\W_]{4,}", name)]
        numbers = [str(header.get(key) or "").strip() for key in _NUMBERS]
        numbers += re.findall(r"[1-9][0-9]{4,}", " ".join(numbers))  # Without a prefix or zeros.
        self._learned |= bool(header)
        if born := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", str(header.get("PatientBirthDate"))):
            self._words |= {born.expand(order) for order in (r"\1-\2-\3", r"\3-\2-\1", r"\2-\3-\1")}
        self._words |= {part for part in parts if len(part) > 1}
        self._words |= {number for number in numbers if len(number) > 2}

    def hidden(self, text: str) -> str:
        """A copy of ``text`` with stars in place of every identifier that was learned."""
        patterns = map(_pattern, sorted(self._words, key=len, reverse=True))
        text = unicodedata.normalize("NFC", text)
        return re.sub("|".join(patterns), "***", text, flags=re.I) if self._words else text

    def hidden_in(self, error: DualresError) -> DualresError:
        """The error with stars in its file's path, or if it has no file, in all of its message.

        Until a header is read, any part of a path may be a name, so it is not given at all.
        """
        if error.file is None:
            return type(error)(self.hidden(error.cause))
        file = self.hidden(error.file) if self._learned else self._source
        return type(error).at(file, error.cause)


@contextmanager
def silenced() -> Iterator[None]:
    """Silence the libraries, whose warnings quote the values that they dislike, such as a name."""
    levels = {name: logging.getLogger(name).level for name in _LIBRARIES}
    try:
        for name in _LIBRARIES:
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


@contextmanager
def hiding_identifiers(source: str = _SOURCE) -> Iterator[Identifiers]:
    """Hide the identifiers in any error, whose path is called ``source`` until a header is read."""
    known = Identifiers(source)
    try:
        with silenced():
            yield known
    except DualresError as error:
        raise known.hidden_in(error) from None
