"""The seconds by which the user shifts a run's events."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from ...errors import ParameterError
from ...files import PathLike


def _entities(name: str) -> set[str]:
    return {re.sub(r"^run-0+(?=\d)", "run-", part) for part in name.split("_") if part}


def _parsed(shift: str) -> tuple[set[str], float]:
    name, _, text = shift.strip().rpartition("=")
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not math.isfinite(seconds):
        raise ParameterError(
            f"--shift-events is {shift!r}; give seconds, as in 8, -2.5 or task-motor_run-2=8."
        )
    return _entities(name.strip()), seconds


def shift_of(bold: PathLike, shifts: Sequence[str]) -> float:
    """That of the entry which names the run most closely.

    >>> shift_of("sub-01_task-a_run-02_bold.nii", ["run-2=-4", "8", "run-1=3"])
    -4.0
    """
    own = [each for each in map(_parsed, shifts) if each[0] <= _entities(Path(bold).name)]
    return max(reversed(own), key=lambda each: len(each[0]))[1] if own else 0.0


def check_shifts(shifts: Sequence[str], bolds: Sequence[Path]) -> None:
    """Refuse an entry that would shift nothing."""
    for shift in shifts:
        if not any(_parsed(shift)[0] <= _entities(bold.name) for bold in bolds):
            raise ParameterError(
                f"--shift-events {shift} matches no BOLD run, and ready maps cannot be shifted; "
                "name a run by parts of its file's name, as in task-motor_run-2=8."
            )
