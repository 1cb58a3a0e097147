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
from .spreadsheets import plain_name, read_sheet

#: The one condition of events that have no trial type.
UNTYPED = "task"
#: The words for a condition in which the patient does nothing.
_BASELINE_WORDS = (
    "rest(ing)?|base(line)?|fix(ate|ation)?|cross(hair)?|null|off|blank|pause|i[ts]i"
    "|ruhe|reposo?|riposo"
)
#: Words that may stand beside those without changing their meaning.
_FILLER_WORDS = (
    "blocks?|period|phase|cond(ition)?|trials?|state|only|screen|eyes|open|closed"
    "|initial|final|start|end|first|last|long|short"
)
#: A column with one of these in its name may hold the conditions.
_CONDITION_NAMES = r"cond|type|block|event|categ|task|stimul|label|name|phase|value"
#: A column with one of these in its name holds what the patient did, and no conditions.
_OUTCOME_NAMES = r"resp|correct|accura|answer|button|key|score|rating|file"
#: A column with more different values than this holds no conditions.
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
    return bool(
        re.fullmatch(
            rf"({_FILLER_WORDS})*({_BASELINE_WORDS})({_BASELINE_WORDS}|{_FILLER_WORDS})*", words
        )
    )


def _cells(table: Table, column: str) -> list[str]:
    """A column's cells, with empty strings for ``n/a``. All are empty if the table lacks it."""
    cells = table.columns.get(column, [""] * len(table.lines))
    return ["" if cell.lower() == "n/a" else cell for cell in cells]


def _may_hold_conditions(table: Table, column: str, values: list[str]) -> bool:
    """Whether a column with these distinct ``values`` looks like one of trial types."""
    if re.search(_OUTCOME_NAMES, column.lower()) or not 2 <= len(values) <= _MOST_CONDITIONS:
        return False
    are_words = _are_words(values)
    is_named_so = bool(re.search(_CONDITION_NAMES, column.lower()))
    are_codes = len(values) <= 4 and all(map(str.isdecimal, values))
    recur = len(values) < len(table.lines)
    return (are_words and is_named_so) or (recur and (are_words or is_named_so or are_codes))


def _are_words(values: list[str]) -> bool:
    return all(re.search(r"[^\W\d]", value) for value in values)


def _pooling_notices(table: Table) -> list[Notice]:
    """For events of one trial type, a warning that names the column that may hold conditions.

    If that column lists rest, the task would be pooled with its baseline, which is refused.
    """
    candidates = {}
    for column in table.columns.keys() - {"onset", "duration", "modulation"}:
        values = sorted(set(_cells(table, column)) - {""})
        if _may_hold_conditions(table, column, values):
            candidates[column] = values
    if not candidates:
        return []

    def rank(name: str) -> tuple[bool, bool, bool, str]:
        lists_rest = any(map(is_baseline, candidates[name]))
        is_named_so = re.search(_CONDITION_NAMES, name.lower())
        return not lists_rest, not is_named_so, not _are_words(candidates[name]), name

    column = min(candidates, key=rank)
    values = candidates[column]
    message = (
        f"gives all events one trial type or none, but the column {column!r} "
        f"({', '.join(values[:4])}) seems to hold conditions; give --condition-column {column!r}, "
        "or make it the trial_type."
    )
    if any(map(is_baseline, values)):
        raise DataError.at(table.path, f"it {message}")
    return [Notice(Code.CONDITIONS_POOLED, f"{table.path.name} {message}")]


def _conditions(table: Table, column: str | None) -> tuple[list[str], list[Notice]]:
    """Each row's condition, from ``column`` or else from ``trial_type``; and the warnings."""
    matches = [name for name in table.columns if name.lower() == plain_name(column or "?").lower()]
    types = _cells(table, matches[0] if matches else "trial_type")
    notices = []
    if column and not matches:  # It may be meant for another task.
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
    if len(set(types)) == 1 and not matches:
        notices += _pooling_notices(table)
    spellings = {condition.casefold(): condition for condition in types}
    for line, condition in zip(table.lines, types, strict=True):
        if re.search(r"[\x00-\x1f]", condition):
            raise DataError.at(
                table.path, f"line {line} has control characters in {condition!r}; remove them."
            )
        other_spelling = spellings[condition.casefold()]
        if other_spelling != condition:
            raise DataError.at(
                table.path,
                f"the trial types {condition!r} (line {line}) and {other_spelling!r} "
                "differ only in case; spell them alike, or apart.",
            )
    return types, notices


def _amplitudes(table: Table, types: list[str]) -> tuple[list[float], list[Notice]]:
    """Each row's amplitude, from nilearn's column ``modulation``; and the warnings.

    A row without a value gets 0, unless its condition has no value in any row. Then it gets 1.
    """
    if "modulation" not in table.columns:
        return [1.0] * len(types), []
    values = table.numbers("modulation")
    modulated = {
        condition for condition, value in zip(types, values, strict=True) if math.isfinite(value)
    }
    rows = list(zip(types, values, strict=True))
    amplitudes = [
        value if math.isfinite(value) else float(condition not in modulated)
        for condition, value in rows
    ]
    message = f"The events of {table.path.name} were weighted by their modulation column"
    missing = sum(condition in modulated and not math.isfinite(value) for condition, value in rows)
    if missing:
        text = f"{message}, and the {missing} that lack a value were left out."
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


def _without_repeats(
    table: Table, events: dict[int, tuple[float, float, str, float]]
) -> tuple[list[int], list[Notice]]:
    """The rows of the ``events`` but for repeats, each of which would double its response.

    ``events`` has the onset, duration, condition and amplitude of each row, by its index.
    """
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
    no_events = NoEventsError.at(path, "no row has an onset; give the task's events.")
    name = Path(path).name
    if Path(path).is_file():
        lines = Path(path).read_bytes().strip(b" \t\r\n\0").splitlines()
        if len(lines) < 2:
            raise no_events
    table, departures = read_sheet(path)
    onsets = table.numbers("onset")
    durations = table.numbers("duration")
    for line, duration in zip(table.lines, durations, strict=True):
        if duration < 0:
            raise DataError.at(path, f"line {line} has a negative duration; correct it.")
    types, notices = _conditions(table, column)
    kept = [i for i, condition in enumerate(types) if condition and math.isfinite(onsets[i])]
    if not kept:
        raise no_events
    amplitudes, modulation_notices = _amplitudes(table, types)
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
    events = {i: (onsets[i], durations[i], types[i], amplitudes[i]) for i in kept}
    kept, repeat_notices = _without_repeats(table, events)
    if departures:
        message = f"{name} was read as a spreadsheet saves it, with {'; '.join(departures)}."
        notices.append(Notice(Code.EVENTS_REFORMATTED, message))
    return Events(
        [onsets[i] for i in kept],
        [durations[i] for i in kept],
        [types[i] for i in kept],
        [amplitudes[i] for i in kept],
        notices + repeat_notices + modulation_notices,
    )
