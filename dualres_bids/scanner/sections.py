"""The tables of a protocol's TOML file, and the selectors of series that they hold."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..errors import DataError

#: No block lasts longer than so many seconds.
LONGEST_BLOCK_SECONDS = 600


def _is_visible_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip()) and " ".join(value.split()).isprintable()


def _normalised(text: str) -> str:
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
        expressions = (
            re.escape(_normalised(pattern)).replace(r"\*", ".*").replace(r"\?", ".")
            for pattern in self.patterns
        )
        text = _normalised(description)
        return number in self.numbers or any(re.fullmatch(regex, text) for regex in expressions)


@dataclass(frozen=True)
class Section:
    """The table ``name`` of the protocol at ``path``, whose readers check its ``values``."""

    path: Path
    name: str
    values: Mapping[str, object]

    def error(self, cause: str) -> DataError:
        """An error that names the file and the table in which its ``cause`` lies."""
        return DataError.at(self.path, f"in [{self.name}], {cause}" if self.name else cause)

    def require_only(self, keys: Collection[str]) -> None:
        """Refuse any key that is not among ``keys``."""
        for key in self.values.keys() - set(keys):
            close = difflib.get_close_matches(key.lower(), keys, 1)
            remedy = f"write {close[0]}" if close else f"use only {', '.join(keys)}"
            raise self.error(f"{key!r} is not known; {remedy}.")

    def part(self, key: str) -> "Section":
        """The table ``key`` within this one, which is empty if it is absent."""
        name = f"{self.name}.{key}".lstrip(".")
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(f"{key} is not a table; start it with a line [{name}].")
        return Section(self.path, name, values)

    def texts(self, key: str) -> list[str]:
        """A key's text, or its list of them."""
        value = self.values.get(key, [])
        texts: list = value if isinstance(value, list) else [value]
        if not all(map(_is_visible_text, texts)):
            raise self.error(f"{key} is {value!r}; write words in quotes, without invisible signs.")
        return [unicodedata.normalize("NFC", " ".join(text.split())) for text in texts]

    def text(self, key: str) -> str | None:
        """A key's one text."""
        if isinstance(self.values.get(key), list):
            raise self.error(f"{key} is a list; write one text in quotes.")
        return next(iter(self.texts(key)), None)

    def seconds(self, value: object, what: str, least: float) -> float:
        """``value`` as seconds, from ``least`` to the longest block. An error calls it ``what``."""
        number = None if isinstance(value, bool) else value
        if isinstance(number, int | float) and least <= number <= LONGEST_BLOCK_SECONDS:
            return float(number)
        raise self.error(
            f"{what} is {value!r}; write seconds from {least:g} to {LONGEST_BLOCK_SECONDS}, "
            "without quotes."
        )

    def flag(self, key: str) -> bool | None:
        """A key's true or false, or ``None`` if it is not given."""
        value = self.values.get(key)
        if not isinstance(value, bool | None):
            raise self.error(f"{key} is {value!r}; write true or false, without quotes.")
        return value


def selector_in(section: Section, key: str = "series") -> SeriesSelector:
    """The series that a key gives."""
    value = section.values.get(key)
    items: list = value if isinstance(value, list) else [value]
    if items and all(type(item) is int and item >= 0 for item in items):
        return SeriesSelector(numbers=tuple(items))
    patterns = section.texts(key) if all(isinstance(item, str) for item in items) else []
    if not patterns or any(re.fullmatch(r"[\d, ]+", pattern) for pattern in patterns):
        raise section.error(
            f"{key} is {'missing' if value is None else repr(value)}; write a pattern such as "
            '"*motor*", or numbers without quotes such as [5, 6].'
        )
    return SeriesSelector(patterns=tuple(patterns))
