"""Tables of events as spreadsheets save them."""

import math
import re
from dataclasses import replace

from ...errors import DataError
from ...files import PathLike, require_file
from ...text import Table, encoding_of, parse_table, read_text

#: The columns that BIDS or nilearn give a meaning, by their letters.
_BIDS_COLUMNS = {
    **{key: name for name in ("onset", "duration", "modulation") for key in (name, f"{name}s")},
    "trialtype": "trial_type",
}
#: The columns that hold numbers.
_NUMERIC_COLUMNS = ("onset", "duration", "modulation")
#: The end of a header cell such as "Onset (s)".
_UNIT_OF_SECONDS = r"[\s_]*[(\[]?(in )?(s|secs?|seconds)[)\]]?$"
#: What may separate cells, with its name in messages.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
#: A number with a decimal comma.
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]*,[0-9]+([eE][+-]?[0-9]+)?")
#: Russian, Ukrainian and their neighbours: in capitals, or in small letters after any capital.
_CYRILLIC = r"[«\xa0]*([Ѐ-ЯҐ]+|([Ѐ-ЯҐ]?[а-џґ]+[\xa0–—]*)+)[»\xa0]*"
#: A number whose comma may as well separate thousands.
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def plain_name(cell: str) -> str:
    """A header cell's name in BIDS, if it has one.

    >>> plain_name(" Onset (s)"), plain_name("Trial Type"), plain_name("Answer")
    ('onset', 'trial_type', 'Answer')
    """
    forms = cell.lower(), re.sub(_UNIT_OF_SECONDS, "", cell.lower().strip('" '))
    keys = ("".join(filter(str.isalnum, form)) for form in forms)
    return next((_BIDS_COLUMNS[key] for key in keys if key in _BIDS_COLUMNS), cell)


def _code_page(path: PathLike, raw: bytes) -> int:
    """The Windows code page of a file, Western or Cyrillic. Any other is refused.

    A Western word has ASCII letters among its others, and a Cyrillic one has none.
    """
    non_ascii = b" ".join(
        re.findall(rb"[\x80-\xff]{3,}|(?<![A-Za-z])[\xc0-\xff]{2}(?![A-Za-z])", raw)
    )
    if not non_ascii:
        return 1252
    if all(
        re.fullmatch(_CYRILLIC, word) for word in non_ascii.decode("cp1251", "replace").split(" ")
    ):
        return 1251
    raise DataError.at(
        path, "its encoding is neither UTF-8 nor Windows-1252 nor Windows-1251; save it as UTF-8."
    )


def _decoded(path: PathLike) -> tuple[str, list[str]]:
    """A file's text, and its encoding in words if that departs from BIDS."""
    raw = require_file(path).read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError.at(path, "this is a workbook; save its sheet as tab-separated text.")
    # Bytes that are UTF-8 only in part are damaged, and not of a code page.
    if encoding_of(raw) == "utf-8" and not raw.isascii() and raw.decode(errors="ignore").isascii():
        page = _code_page(path, raw)
        doubt = "(if its names look garbled, save it as UTF-8)"
        return read_text(path, f"cp{page}"), [f"the encoding Windows-{page} {doubt}"]
    return read_text(path), []


def _header(path: PathLike, lines: list[str]) -> tuple[int, str]:
    """Which line is the header, and what separates its cells."""
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            if {"onset", "duration"} <= set(map(plain_name, line.split(delimiter))):
                return number, delimiter
    likely = next((line for line in lines if "onset" in line.lower()), max(lines[:1], default=""))
    raise DataError.at(
        path,
        f"no line names both the columns onset and duration (the likeliest is {likely[:80]!r}); "
        "the file needs such a header row, tabs between its columns, and times in seconds.",
    )


def _with_decimal_points(table: Table) -> Table:
    """Turn decimal commas into points, unless they could be something else."""
    numeric = {name: table.columns[name] for name in _NUMERIC_COLUMNS if name in table.columns}
    cells = [
        numbered
        for column in numeric.values()
        for numbered in zip(table.lines, column, strict=True)
    ]
    commas = [(line, cell) for line, cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    if not commas:
        return table
    line, cell = commas[0]
    point = next((text for _, text in cells if re.fullmatch(r"[0-9]*\.[0-9]+", text)), None)
    if point:
        raise DataError.at(
            table.path,
            f"line {line} has {cell!r}, but other numbers have a point, as in {point!r}; write "
            "all with a decimal point, and no separator of thousands.",
        )

    def with_comma_as(mark: str) -> Table:
        changed = {
            name: [
                cell.replace(",", mark) if _DECIMAL_COMMA.fullmatch(cell) else cell
                for cell in column
            ]
            for name, column in numeric.items()
        }
        return replace(table, columns=table.columns | changed)

    def onsets_rise(mark: str) -> bool:
        onsets = [at for at in with_comma_as(mark).numbers("onset") if not math.isnan(at)]
        return onsets == sorted(onsets)

    may_be_thousands = all(_THOUSANDS.fullmatch(text) for _, text in commas)
    if may_be_thousands and onsets_rise("") and not onsets_rise("."):
        raise DataError.at(
            table.path,
            f"the comma of {cell!r} in line {line} may be a decimal one or separate thousands; "
            "write numbers with a decimal point only.",
        )
    return with_comma_as(".")


def read_sheet(path: PathLike) -> tuple[Table, list[str]]:
    """A table with onsets and durations, and each way in which it departs from BIDS."""
    text, departures = _decoded(path)
    lines = text.split("\n")
    start, delimiter = _header(path, lines)
    if any(line.strip() for line in lines[:start]):
        departures.append("rows above the header")
    if delimiter != "\t":
        departures.append(f"{_DELIMITERS[delimiter]} between cells")
    table = parse_table(path, "\n".join(lines[start:]), delimiter, start)
    if table.joins:
        departures.append("its header more than once")
    columns = dict(table.columns)
    for name in table.columns:
        bids_name = plain_name(name)
        if bids_name not in table.columns:
            if bids_name in columns:
                raise DataError.at(path, f"the column {bids_name!r} appears twice; keep one.")
            columns[bids_name] = columns.pop(name)
            departures.append(f"the column {name!r} for {bids_name}")
    table = replace(table, columns=columns)
    with_points = _with_decimal_points(table)
    if with_points is not table:
        departures.append("decimal commas")
    return with_points, departures
