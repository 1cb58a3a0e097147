"""The check that an exam's files are all of one patient."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path

from pydicom import Dataset

from ..errors import DataError
from ..files import digest_of, digest_of_values
from ..notices import Code, Notice

#: The attributes that identify a patient.
PATIENT_KEYS = "PatientID", "PatientName", "PatientBirthDate", "PatientSex"
#: What anonymisers put in the place of a name or an ID.
_ANONYMOUS = r"anon\w*|(name)?(none|unknown)|no(id|name)|0*"
#: How German spells its umlauts without their dots.
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue"})
#: The letters that Unicode does not decompose into a plain one and an accent; and apostrophes.
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe", "'": "", "’": ""}
)
#: The remedy for studies that may be of two patients.
_CONFIRM = "if you have checked that the studies are of one person, give --one-patient"


def _normalised(header: Dataset, key: str) -> str:
    """An attribute without case and punctuation, or an empty string if it tells nothing."""
    text = re.sub(r"\W", "", str(header.get(key) or "")).casefold()
    return text if key != "PatientSex" or text in ("f", "m") else ""


def _differ(a: Dataset, b: Dataset, key: str) -> bool:
    """Whether both headers have an attribute, and differ in it."""
    first = _normalised(a, key)
    second = _normalised(b, key)
    return bool(first and second) and first != second


def _words_of_name(header: Dataset, umlauts_spelled: bool) -> list[str]:
    """The words of the patient's name, in plain letters and without titles.

    Of a name in several scripts, only the first counts.
    """
    name = unicodedata.normalize("NFC", str(header.get("PatientName"))).casefold()
    name = " ".join(name.strip("=").partition("=")[0].split("^")[:3]).translate(_PLAIN_LETTERS)
    parted = unicodedata.normalize("NFKD", name.translate(_UMLAUTS) if umlauts_spelled else name)
    return re.findall(r"\w+", "".join(c for c in parted if not unicodedata.combining(c)))


def _is_short_form(short: Sequence[str], full: Sequence[str]) -> bool:
    """Whether a name has another's words, or their initials, and at least two of them whole."""
    whole = [word for word in short if word in full]
    initials = {word[0] for word in full if word not in whole}
    return len(whole) >= 2 and all(word in whole or word in initials for word in short)


def _is_spelled_otherwise(a: Dataset, b: Dataset) -> bool:
    """Whether two names with one real ID differ only by a middle name, a title or an accent."""
    number = _normalised(a, "PatientID")
    if re.fullmatch(_ANONYMOUS, number) or number != _normalised(b, "PatientID"):
        return False
    for umlauts_spelled in (False, True):
        first = _words_of_name(a, umlauts_spelled)
        second = _words_of_name(b, umlauts_spelled)
        if _is_short_form(first, second) or _is_short_form(second, first):
            return True
    return False


def difference(a: Dataset, b: Dataset) -> str | None:
    """An attribute by which two files are of different patients. Any of them may be lacking."""
    for key in PATIENT_KEYS:
        if _differ(a, b, key) and not (key == "PatientName" and _is_spelled_otherwise(a, b)):
            return key
    return None


def studies_of(headers: Iterable[Dataset]) -> dict[str, dict[str, str]]:
    """What tells a visit and its patient from any other, and nothing of who that is.

    Each attribute is digested together with the study's UID. That is not kept, so the digest of a
    guessed name cannot be compared.
    """
    studies: dict[str, dict[str, str]] = {}
    for header in headers:
        study = str(header.get("StudyInstanceUID"))
        values = {key: _normalised(header, key) for key in PATIENT_KEYS if _normalised(header, key)}
        digests = {key: digest_of_values(study, value) for key, value in values.items()}
        studies.setdefault(digest_of(study.encode()), {}).update(digests)
    return studies


def _share_an_identifier(headers: Sequence[Dataset]) -> bool:
    """Whether the headers are of one study, or each study has a name, or each has an ID."""
    studies = {header.get("StudyInstanceUID") for header in headers}
    for key in ("PatientID", "PatientName"):
        named = (
            header for header in headers if not re.fullmatch(_ANONYMOUS, _normalised(header, key))
        )
        if len(studies) == 1 or studies == {header.get("StudyInstanceUID") for header in named}:
            return True
    return False


def check_patient(
    scanner: Path,
    patients: Sequence[tuple[str, Dataset]],
    series: Sequence[Dataset],
    confirmed: bool,
) -> list[Notice]:
    """Refuse files of two patients, and warn where they may be.

    ``patients`` has a file's name and header for each way in which a study gives its patient, and
    ``series`` a header of each series. A person may have ``confirmed`` that the studies are of one.
    """
    doubts = []
    for (_, usual), (name, other) in combinations(patients, 2):
        in_one_study = usual.get("StudyInstanceUID") == other.get("StudyInstanceUID")
        key = difference(usual, other)
        if key and (in_one_study or not confirmed):
            raise DataError.at(
                scanner,
                f"it holds two patients or more, since its files differ in their {key}, as {name} "
                f"does; give each patient a folder of their own"
                + ("." if in_one_study else f", or {_CONFIRM}."),
            )
        if key:
            doubts.append(f"The studies differ in their {key}, and are joined by --one-patient")
        elif _differ(usual, other, "PatientName"):
            doubts.append("The files have one patient ID, but spell the name in several ways")
    if not _share_an_identifier(series):
        if not confirmed:
            raise DataError.at(
                scanner,
                "it holds several studies, and with no name or ID in common they may be of two "
                f"patients; give a folder with one study, or {_CONFIRM}.",
            )
        doubts.append("The studies have no name or ID in common, and are joined by --one-patient")
    remedy = "check that all images are of this patient"
    return [Notice(Code.PATIENT_DIFFERS, f"{doubt}; {remedy}.") for doubt in dict.fromkeys(doubts)]
