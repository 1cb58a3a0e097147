"""What a first-level model needs besides the images: events, timing and confounds."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array
from ..notices import Code, Notice
from ..text import read_json, read_table

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
#: The one condition of events that have no trial type.
UNTYPED = "task"


@dataclass(frozen=True)
class Events:
    """Onsets and durations in seconds, each with its condition."""

    onsets: list[float]
    durations: list[float]
    conditions: list[str]
    notices: list[Notice]


def read_events(path: PathLike) -> Events:
    """Read a BIDS events file."""
    table, name = read_table(path), Path(path).name
    onsets, durations = table.numbers("onset"), table.numbers("duration")
    for column in table.columns:
        if column != "trial_type" and "".join(filter(str.isalpha, column.lower())) == "trialtype":
            raise DataError(f"{path}: the column {column!r} must be spelled trial_type; rename it.")
    types = table.columns.get("trial_type", [""] * len(onsets))
    types = ["" if kind.lower() == "n/a" else kind for kind in types]
    notices = []
    if not any(types):
        if "trial_type" in table.columns:
            notices.append(
                Notice(
                    Code.EVENTS_INCOMPLETE,
                    f"The trial types of {name} are empty, so all events are one condition.",
                )
            )
        types = [UNTYPED] * len(onsets)
    spellings = {kind.casefold(): kind for kind in types}
    for line, kind, duration in zip(table.lines, types, durations, strict=True):
        if duration < 0:
            raise DataError(f"{path}: line {line} has a negative duration; correct it.")
        if re.search(r"[\x00-\x1f]", kind):
            raise DataError(f"{path}: line {line} has control characters in {kind!r}; remove them.")
        if spellings[kind.casefold()] != kind:
            raise DataError(
                f"{path}: the trial types {kind!r} (line {line}) and "
                f"{spellings[kind.casefold()]!r} differ only in case; spell them alike, or apart."
            )
    kept = [i for i, kind in enumerate(types) if kind and math.isfinite(onsets[i])]
    if not kept:
        raise DataError(f"{path}: no row has an onset; give the task's events.")
    if dropped := len(onsets) - len(kept):
        notices.append(
            Notice(
                Code.EVENTS_INCOMPLETE,
                f"{dropped} rows of {name} have no onset or trial type and were left out.",
            )
        )
    if unknown := sum(math.isnan(durations[i]) for i in kept):
        notices.append(
            Notice(
                Code.EVENTS_INCOMPLETE,
                f"{unknown} rows of {name} have no duration and were modelled as impulses.",
            )
        )
    lengths = np.nan_to_num([durations[i] for i in kept]).tolist()
    return Events([onsets[i] for i in kept], lengths, [types[i] for i in kept], notices)


def read_timing(sidecars: Sequence[PathLike], bold: PathLike) -> tuple[float, float]:
    """``RepetitionTime`` and ``StartTime`` from sidecars, of which later ones override earlier.

    The header's repetition time is never used: converters often get it wrong.
    """
    values: dict[str, float] = {}
    for path in sidecars:
        content = read_json(path)
        for key, least, most in (("RepetitionTime", 0.01, 60), ("StartTime", -600, 600)):
            for found in content:
                if found != key and found.strip().lower() == key.lower():
                    raise DataError(f"{path}: the key {found!r} must be spelled {key}; rename it.")
            if key not in content:
                continue
            value = content[key]
            if type(value) not in (int, float) or not least <= value <= most:
                raise DataError(f"{path}: {key} is {value!r}; give a number of seconds.")
            values[key] = float(value)
    if "RepetitionTime" not in values:
        raise DataError(
            f"{bold}: no sidecar gives its RepetitionTime; add it, or give the raw dataset too."
        )
    return values["RepetitionTime"], values.get("StartTime", 0.0)


def read_confounds(
    path: PathLike, names: Sequence[str], volumes: int
) -> tuple[Array, Array, list[Notice]]:
    """The columns (volumes, k) that match ``names``, which volumes are steady, and warnings.

    Names may hold wildcards. An ``n/a`` takes its column's mean.
    """
    table = read_table(path)
    if len(table.lines) != volumes:
        raise DataError(
            f"{path}: it has {len(table.lines)} rows for {volumes} volumes; give the confounds of "
            "this run, with one header row."
        )
    chosen: list[str] = []
    notices = []
    for name in names:
        matches = [column for column in table.columns if fnmatchcase(column, name)]
        if not matches and "*" not in name:
            raise DataError(
                f"{path}: there is no column {name!r}; choose others with --confounds, or none."
            )
        if not matches:
            notices.append(
                Notice(
                    Code.CONFOUNDS_MISSING,
                    f"No column of {Path(path).name} matches the confounds {name}.",
                )
            )
        chosen += [column for column in matches if column not in chosen]
    steady = np.ones(volumes, bool)
    for column in table.columns:
        if "".join(filter(str.isalpha, column.lower())).startswith("nonsteadystate"):
            steady &= ~(np.array(table.numbers(column)) > 0)
    columns = np.array([table.numbers(column) for column in chosen]).reshape(-1, volumes).T
    known = np.isfinite(columns) & steady[:, None]
    if empty := [name for name, own in zip(chosen, known.T, strict=True) if not own.any()]:
        notices.append(
            Notice(
                Code.CONFOUNDS_MISSING,
                f"{Path(path).name} has no values for {', '.join(empty)}, which go unmodelled.",
            )
        )
    means = np.where(known, columns, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, columns - means, 0)
    varying = np.abs(centred).max(axis=0, initial=0) > 1e-12 * np.abs(means)
    return centred[:, varying] / centred[:, varying].std(axis=0), steady, notices
