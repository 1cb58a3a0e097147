"""The warnings about volumes that are dropped from a run's model."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from ...errors import DataError
from ...files import PathLike
from ...notices import Code, Notice


def spans_of(numbers: Sequence[int]) -> list[tuple[int, int]]:
    """The first and the last of each stretch of consecutive numbers.

    >>> spans_of([0, 1, 2, 7])
    [(0, 2), (7, 7)]
    """
    # Within a stretch, each number less its position is the same.
    groups = groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    stretches = ([number for _, number in pairs] for _, pairs in groups)
    return [(stretch[0], stretch[-1]) for stretch in stretches]


def broken_notices(bold: PathLike, broken: Sequence[int], volumes: int) -> list[Notice]:
    """A warning that names the ``broken`` volumes. A run that is mostly broken is refused.

    Scanners add such volumes at a run's end on purpose, so those get only a note.
    """
    if len(broken) > volumes / 2:
        raise DataError.at(
            bold,
            f"{len(broken)} of its {volumes} volumes are blank, cut short or noise alone; convert "
            "the run again, or cut those off.",
        )
    if not broken:
        return []
    spans = spans_of(broken)
    listing = ", ".join(
        f"{first} to {last}" if last > first else str(first) for first, last in spans
    )
    message = (
        f"{Path(bold).name} has volumes that are blank, cut short or noise alone ({listing}, "
        "counted from 0). They were dropped"
    )
    if spans == [(broken[0], volumes - 1)]:
        return [Notice(Code.VOLUMES_DROPPED, f"{message}.")]
    return [Notice(Code.BLANK_VOLUMES, f"{message}; check its conversion.")]


def unsteady_notices(bold: PathLike, count: int) -> list[Notice]:
    """Say that the first volumes were dropped."""
    which = f"first {count} volumes were" if count > 1 else "first volume was"
    message = (
        f"In {Path(bold).name}, the {which} dropped as not yet steady. Onsets still count from "
        "the first volume of the file."
    )
    return [Notice(Code.VOLUMES_DROPPED, message)] if count else []
