"""A run's events, and which of their conditions is the baseline."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import DataError, NoEventsError
from ...files import PathLike
from ...notices import Code, Notice
from ...text import Table
from .sheets import plain_name, read_sheet

#: The one condition of events that have no trial type.
UNTYPED = "task"
_BASELINES = (
    "rest(ing)?|base(line)?|fix(ate|ation)?|cross(hair)?|null|off|blank|pause|i[ts]i"
    "|ruhe|reposo?|riposo"
)
_FILLERS = (
    "blocks?|period|phase|cond(ition)?|trials?|state|only|screen|eyes|open|closed"
    "|initial|final|start|end|first|last|long|short"
)
_CONDITION_NAMES = r"cond|type|block|event|categ|task|stimul|label|name|phase|value"
_OUTCOME_NAMES = r"resp|correct|accura|answer|button|key|score|rating|file"
_MOST_CONDITIONS = 24


@dataclass(frozen=True)
class Events:
    """Onsets and durations in seconds, each with its condition and its amplitude."""

    onsets: list[float]
    durations: list[float]
    conditions: list[str]
    amplitudes: list[float]
    notices: list[Notice]


def is_baseline(condition: str) -> bool:
    """Whether a condition's name says that the patient did nothing.

    >>> [is_baseline(name) for name in ("Rest_2", "FixationCross", "wrist", "rest_tremor")]
    [True, True, False, False]
    """
    words = "".join(filter(str.isalpha, condition.lower()))
    return bool(re.fullmatch(rf"({_FILLERS})*({_BASELINES})({_BASELINES}|{_FILLERS})*", words))


def _cells(table: Table, column: str) -> list[str]:
    cells = table.columns.get(column, [""] * len(table.lines))
    return ["" if cell.lower() == "n/a" else cell for cell in cells]


def _pooling_notices(table: Table) -> list[Notice]:
    """Name the column that may hold the conditions. Pooling a task with rest is refused."""
    found = {}
    for column in table.columns.keys() - {"onset", "duration", "modulation"}:
        values = sorted(set(_cells(table, column)) - {""})
        words = all(re.search(r"[^\W\d]", value) for value in values)
        named = re.search(_CONDITION_NAMES, column.lower())
        codes = len(values) <= 4 and all(map(str.isdecimal, values))
        if re.search(_OUTCOME_NAMES, column.lower()):
            continue
        repeats = len(values) < len(table.lines) and (words or named or codes)
        if 2 <= len(values) <= _MOST_CONDITIONS and (repeats or (words and named)):
            found[not any(map(is_baseline, values)), not named, not words, column] = values
    if not found:
        return []
    (no_rest, *_, column), values = min(found.items())
    message = (
        f"gives all events one trial type or none, but the column {column!r} "
        f"({', '.join(values[:4])}) seems to hold conditions; give --condition-column {column!r}, "
        "or make it the trial_type."
    )
    if not no_rest:
        raise DataError.at(table.path, f"it {message}")
    return [Notice(Code.CONDITIONS_POOLED, f"{table.path.name} {message}")]


def _conditions(table: Table, column: str | None) -> tuple[list[str], list[Notice]]:
    alike = [name for name in table.columns if name.lower() == plain_name(column or "?").lower()]
    types = _cells(table, alike[0] if alike else "trial_type")
    notices = []
    if column and not alike:  # It may be meant for another task.
        message = (
            f"{table.path.name} has no column {column!r}, so --condition-column does not apply to "
            f"it; its columns are {', '.join(table.columns)}."
        )
        notices.append(Notice(Code.EVENTS_INCOMPLETE, message))
    if not any(types):
        empty = f"The trial types of {table.path.name} are empty, so all events are one condition."
        if "trial_type" in table.columns:
            notices.append(Notice(Code.EVENTS_INCOMPLETE, empty))
        types = [UNTYPED] * len(types)
    if len(set(types)) == 1 and not alike:
        notices += _pooling_notices(table)
    spellings = {kind.casefold(): kind for kind in types}
    for line, kind in zip(table.lines, types, strict=True):
        if re.search(r"[\x00-\x1f]", kind):
            raise DataError.at(
                table.path, f"line {line} has control characters in {kind!r}; remove them."
            )
        if spellings[kind.casefold()] != kind:
            raise DataError.at(
                table.path,
                f"the trial types {kind!r} (line {line}) and {spellings[kind.casefold()]!r} "
                "differ only in case; spell them alike, or apart.",
            )
    return types, notices


def _amplitudes(table: Table, types: list[str]) -> tuple[list[float], list[Notice]]:
    """nilearn's ``modulation``. A condition that has none anywhere gets 1."""
    if "modulation" not in table.columns:
        return [1.0] * len(types), []
    values = table.numbers("modulation")
    modulated = {kind for kind, value in zip(types, values, strict=True) if math.isfinite(value)}
    rows = list(zip(types, values, strict=True))
    amplitudes = [value if math.isfinite(value) else float(k not in modulated) for k, value in rows]
    message = f"The events of {table.path.name} were weighted by their modulation column"
    if gaps := sum(kind in modulated and not math.isfinite(value) for kind, value in rows):
        text = f"{message}, and the {gaps} that lack a value were left out."
        return amplitudes, [Notice(Code.EVENTS_INCOMPLETE, text)]
    if set(amplitudes) == {1}:
        return amplitudes, []
    return amplitudes, [Notice(Code.EVENTS_MODULATED, f"{message}.")]


def _require_one_run(table: Table, onsets: dict[int, float]) -> None:
    """Refuse a table that goes back in time where its header comes again. ``onsets`` is by line."""
    for join in table.joins:
        before = [onset for line, onset in onsets.items() if line < join]
        after = [onset for line, onset in onsets.items() if line > join]
        if before and after and min(after) < max(before):
            raise DataError.at(
                table.path,
                f"line {join} repeats the header, and other events start anew below it; keep only "
                "this run's events, under one header.",
            )


def _each_once(
    table: Table, events: dict[int, tuple[float, float, str, float]]
) -> tuple[list[int], list[Notice]]:
    """The rows of the ``events`` but for repeats, each of which would double its response."""
    first: dict[tuple[float, float, str, float], int] = {}
    repeats = [table.lines[i] for i, event in events.items() if first.setdefault(event, i) != i]
    _require_one_run(table, {table.lines[i]: onset for (onset, *_), i in first.items()})
    message = (
        f"{table.path.name} has rows that repeat an earlier event ({len(repeats)}, from line "
        f"{min(repeats, default=0)} on). Each event counts once; delete them, or correct their "
        "onsets."
    )
    return list(first.values()), [Notice(Code.EVENTS_REPEATED, message)] if repeats else []


def read_events(path: PathLike, column: str | None = None) -> Events:
    """Read a BIDS events file, whose conditions are in ``trial_type`` or the ``column`` given."""
    nothing = NoEventsError.at(path, "no row has an onset; give the task's events.")
    name = Path(path).name
    if Path(path).is_file() and len(Path(path).read_bytes().strip(b" \t\r\n\0").splitlines()) < 2:
        raise nothing
    table, departures = read_sheet(path)
    onsets = table.numbers("onset")
    durations = table.numbers("duration")
    for line, duration in zip(table.lines, durations, strict=True):
        if duration < 0:
            raise DataError.at(path, f"line {line} has a negative duration; correct it.")
    types, notices = _conditions(table, column)
    kept = [i for i, kind in enumerate(types) if kind and math.isfinite(onsets[i])]
    if not kept:
        raise nothing
    amplitudes, remarks = _amplitudes(table, types)
    faults = {
        "have no onset or trial type and were left out": len(onsets) - len(kept),
        "have no duration and were modelled as impulses": sum(
            math.isnan(durations[i]) for i in kept
        ),
    }
    for fault, count in faults.items():
        if count:
            notices.append(Notice(Code.EVENTS_INCOMPLETE, f"{count} rows of {name} {fault}."))
    durations = np.nan_to_num(durations).tolist()
    kept, repeats = _each_once(
        table, {i: (onsets[i], durations[i], types[i], amplitudes[i]) for i in kept}
    )
    if departures:
        message = f"{name} was read as a spreadsheet saves it, with {'; '.join(departures)}."
        notices.append(Notice(Code.EVENTS_REFORMATTED, message))
    return Events(
        [onsets[i] for i in kept],
        [durations[i] for i in kept],
        [types[i] for i in kept],
        [amplitudes[i] for i in kept],
        notices + repeats + remarks,
    )
