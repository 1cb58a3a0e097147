"""The tables of a protocol's file, and the choices of series that they hold."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..errors import DataError

#: No block lasts longer than so many seconds.
LONGEST_BLOCK = 600


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@dataclass(frozen=True)
class SeriesSelector:
    """Some series: by their ``numbers``, or by ``patterns`` for their descriptions."""

    numbers: tuple[int, ...] = ()
    patterns: tuple[str, ...] = ()

    def takes(self, number: int, description: str) -> bool:
        """Whether a series is one of them. Only * and ? are special, and case does not count.

        >>> SeriesSelector(patterns=("*motor [2mm]*",)).takes(7, "BOLD Motor [2mm]")
        True
        """
        wild = (
            re.escape(_plain(p)).replace(r"\*", ".*").replace(r"\?", ".") for p in self.patterns
        )
        return number in self.numbers or any(re.fullmatch(p, _plain(description)) for p in wild)


@dataclass(frozen=True)
class Section:
    """A table of the file, which knows where it stands."""

    path: Path
    name: str
    values: Mapping[str, object]

    def error(self, cause: str) -> DataError:
        """One that says where its ``cause`` stands."""
        return DataError.at(self.path, f"in [{self.name}], {cause}" if self.name else cause)

    def require_only(self, keys: Collection[str]) -> None:
        """Refuse any other key."""
        for key in self.values.keys() - set(keys):
            close = difflib.get_close_matches(key.lower(), keys, 1)
            remedy = f"write {close[0]}" if close else f"use only {', '.join(keys)}"
            raise self.error(f"{key!r} is not known; {remedy}.")

    def part(self, key: str) -> "Section":
        """A table within it, which may be absent."""
        name = f"{self.name}.{key}".lstrip(".")
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(f"{key} is not a table; start it with a line [{name}].")
        return Section(self.path, name, values)

    def texts(self, key: str) -> list[str]:
        """A key's text, or its list of them."""
        value = self.values.get(key, [])
        texts: list = value if isinstance(value, list) else [value]
        if not all(
            isinstance(t, str) and t.strip() and " ".join(t.split()).isprintable() for t in texts
        ):
            raise self.error(f"{key} is {value!r}; write words in quotes, without invisible signs.")
        return [unicodedata.normalize("NFC", " ".join(text.split())) for text in texts]

    def text(self, key: str) -> str | None:
        """A key's one text."""
        if isinstance(self.values.get(key), list):
            raise self.error(f"{key} is a list; write one text in quotes.")
        return next(iter(self.texts(key)), None)

    def seconds(self, value: object, what: str, least: float) -> float:
        """A ``value`` that is a plausible time."""
        number = None if isinstance(value, bool) else value
        if isinstance(number, int | float) and least <= number <= LONGEST_BLOCK:
            return float(number)
        raise self.error(
            f"{what} is {value!r}; write seconds from {least:g} to {LONGEST_BLOCK}, without quotes."
        )

    def flag(self, key: str) -> bool | None:
        """True or false, if it is given."""
        if not isinstance(value := self.values.get(key), bool | None):
            raise self.error(f"{key} is {value!r}; write true or false, without quotes.")
        return value


def choice_in(section: Section, key: str = "series") -> SeriesSelector:
    """The series that a key gives."""
    value = section.values.get(key)
    items: list = value if isinstance(value, list) else [value]
    if items and all(type(each) is int and each >= 0 for each in items):
        return SeriesSelector(numbers=tuple(items))
    patterns = section.texts(key) if all(isinstance(each, str) for each in items) else []
    if not patterns or any(re.fullmatch(r"[\d, ]+", pattern) for pattern in patterns):
        raise section.error(
            f"{key} is {'missing' if value is None else repr(value)}; write a pattern such as "
            '"*motor*", or numbers without quotes such as [5, 6].'
        )
    return SeriesSelector(patterns=tuple(patterns))
