"""The seconds by which the user shifts a run's events."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from ...errors import ParameterError
from ...files import PathLike


def _entities(name: str) -> set[str]:
    """The parts of a name, such as ``task-motor``. A run's number loses its leading zeros."""
    return {re.sub(r"^run-0+(?=\d)", "run-", part) for part in name.split("_") if part}


def _parsed(shift: str) -> tuple[set[str], float]:
    """The entities and the seconds of one entry of ``--shift-events``."""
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
    """The seconds of the entry that names the run most closely. Of two such, the later counts.

    >>> shift_of("sub-01_task-a_run-02_bold.nii", ["run-2=-4", "8", "run-1=3"])
    -4.0
    """
    of_run = _entities(Path(bold).name)
    matching = [(named, seconds) for named, seconds in map(_parsed, shifts) if named <= of_run]
    if not matching:
        return 0.0
    _, seconds = max(reversed(matching), key=lambda entry: len(entry[0]))
    return seconds


def check_shifts(shifts: Sequence[str], bolds: Sequence[Path]) -> None:
    """Refuse an entry that would shift nothing."""
    for shift in shifts:
        if not any(_parsed(shift)[0] <= _entities(bold.name) for bold in bolds):
            raise ParameterError(
                f"--shift-events {shift} matches no BOLD run, and ready maps cannot be shifted; "
                "name a run by parts of its file's name, as in task-motor_run-2=8."
            )
