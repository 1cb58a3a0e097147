"""Text, JSON and TSV as people save them, and as we write them."""

import codecs
import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from .errors import DataError
from .files import PathLike, require_file

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MISSING = {"n/a", "", "na", "nan"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def encoding_of(raw: bytes) -> str:
    """The Unicode encoding that the first bytes show; UTF-8 if they show none."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:  # UTF-16 without a mark.
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return encoding


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or the ``encoding`` given, with any line ending."""
    raw = require_file(path).read_bytes()
    encoding = encoding or encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise DataError.at(
            path, f"line {line} is not {encoding.upper()} text; save the file as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # A byte order mark, and DOS's end of file.
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike) -> dict[str, Any]:
    """Read a JSON object."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content = dict(pairs)
        for key, value in pairs:
            if content[key] is not value and content[key] != value:
                raise DataError.at(path, f"the key {key!r} has two different values; keep one.")
        return content

    try:
        content = json.loads(read_text(path), object_pairs_hook=without_conflicts)
    except json.JSONDecodeError as error:
        raise DataError.at(
            path, f"not valid JSON (line {error.lineno}: {error.msg}); correct the file."
        ) from None
    if not isinstance(content, dict):
        raise DataError.at(path, "expected a JSON object in braces; correct the file.")
    return content


def to_json(content: Mapping[str, object]) -> bytes:
    """Strict, readable JSON."""
    return (json.dumps(content, indent=2, allow_nan=False) + "\n").encode()


@dataclass(frozen=True)
class Table:
    """A TSV file's ``columns`` by name; ``lines`` are the rows' line numbers.

    Where tables were joined, the header comes again. ``joins`` has those lines, which are no rows.
    """

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    joins: Sequence[int] = ()

    def numbers(self, name: str) -> list[float]:
        """A column as numbers, with NaN for ``n/a``."""
        if name not in self.columns:
            header = ", ".join(list(self.columns)[:8])
            raise DataError.at(
                self.path,
                f"there is no column {name!r} (the first line has: {header}); the file needs a "
                "header row and tabs between its columns.",
            )
        for line, cell in zip(self.lines, self.columns[name], strict=True):
            if cell.lower() not in _MISSING and not _NUMBER.fullmatch(cell):
                raise DataError.at(
                    self.path,
                    f"line {line} has {cell!r} in column {name!r}; write a number with a decimal "
                    "point, or n/a.",
                )
        cells = self.columns[name]
        return [math.nan if cell.lower() in _MISSING else float(cell) for cell in cells]


def read_table(path: PathLike) -> Table:
    """Read a tab-separated file with a header row, skipping blank rows."""
    return parse_table(path, read_text(path))


def _numbered_rows(
    path: PathLike, text: str, delimiter: str, skipped: int
) -> list[tuple[int, list[str]]]:
    """Each row that is not blank, as its line number in the file and its trimmed cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [
            (skipped + reader.line_num, [re.sub("[\0\ufeff]", "", cell).strip() for cell in row])
            for row in reader
        ]
    except csv.Error as error:
        raise DataError.at(
            path, f"line {skipped + reader.line_num} is no valid row ({error}); check its quotes."
        ) from None
    return [(line, row) for line, row in rows if any(row)]


def parse_table(path: PathLike, text: str, delimiter: str = "\t", skipped: int = 0) -> Table:
    """The table in ``text``, which is the file ``path`` less its first ``skipped`` lines."""
    rows = _numbered_rows(path, text, delimiter, skipped)
    if not rows:
        raise DataError.at(path, "the table is empty; it needs a header row.")
    names = rows[0][1]
    while not names[-1]:
        names.pop()
    if repeated := {name for name in names if name and names.count(name) > 1}:
        raise DataError.at(path, f"the column {min(repeated)!r} appears twice; keep one.")
    joins = [line for line, row in rows[1:] if row[: len(names)] == names]
    rows = [(line, row) for line, row in rows[1:] if line not in joins]
    for line, row in rows:
        if len(row) < len(names) or any(row[len(names) :]):
            raise DataError.at(
                path,
                f"line {line} has {len(row)} cells but the header has {len(names)}; separate "
                "cells as in the header, quote those that hold the separator, and write n/a for "
                "missing values.",
            )
    columns = {name: [row[i] for _, row in rows] for i, name in enumerate(names)}
    return Table(Path(path), columns, [line for line, _ in rows], joins)


def to_tsv(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    """A BIDS table in which no text can act as a spreadsheet formula.

    >>> to_tsv(["a", "b", "c"], [{"a": "=1+1", "b": -2.5, "c": None}]).split()[3:]
    [b"'=1+1", b'-2.5', b'n/a']
    """

    def cell(value: object) -> str:
        if isinstance(value, list):
            value = ", ".join(value)
        is_not_finite = isinstance(value, float) and not math.isfinite(value)
        if value is None or value == "" or is_not_finite:
            return "n/a"
        if isinstance(value, str):
            text = " ".join(value.split())
            return "'" + text if text.startswith(("=", "+", "-", "@", '"')) else text
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    lines = [columns, *([cell(row.get(name)) for name in columns] for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines).encode("utf-8", "replace")


def records_to_tsv(kind: type, rows: Iterable[object]) -> bytes:
    """A table with a column for each field of the dataclass ``kind``."""
    return to_tsv([column.name for column in fields(kind)], map(vars, rows))


def as_word(pattern: str) -> str:
    """A pattern that matches in any case, and only where no other letter touches it.

    >>> [bool(re.search(as_word("fa|adc"), name)) for name in ("SPGR_FA12", "fast")]
    [True, False]
    """
    return f"(?i)(?<![a-z])(?:{pattern})(?![a-z])"
