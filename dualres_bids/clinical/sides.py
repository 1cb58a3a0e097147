"""The side of a response in one word, from the laterality index over many thresholds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..geometry.grids import Array, voxel_volume
from .field import Field

Word = Literal["left", "right", "both"]

THRESHOLDS = [level / 20 for level in range(3, 17)]
#: An index from fewer voxels is not used.
FEWEST_VOXELS = 10
#: An index beyond this names one side.
ONE_SIDED = 0.2
#: The side of a smaller response is less often repeated by other runs.
FIRM_ML = 1.5


@dataclass(frozen=True)
class RegionRow:
    """A region's activated voxels on each side at one threshold, and (L - R) / (L + R)."""

    region: str
    threshold: float
    left_voxels: int
    right_voxels: int
    index: float | None


@dataclass(frozen=True)
class Side:
    """A region's ``index`` at the saved threshold, and its ``mean`` and range over all thresholds.

    The mean gives the ``side``. That is ``firm`` if the saved threshold agrees, no threshold gives
    the opposite side, and the response is not small. Without a side, ``withheld`` says why.
    """

    region: str
    side: Word | None = None
    firm: bool = False
    index: float | None = None
    mean: float | None = None
    least: float | None = None
    most: float | None = None
    withheld: str = ""


def word_for(index: float) -> Word:
    """The side that an index names.

    >>> word_for(0.6), word_for(-0.1)
    ('left', 'both')
    """
    return "both" if abs(index) < ONE_SIDED else "left" if index > 0 else "right"


def is_lopsided(sides: Array) -> bool:
    """Whether one side of ``sides`` (n,) has at most half as many voxels as the other."""
    return bool(3 * min((sides < 0).sum(), (sides > 0).sum()) <= (sides != 0).sum())


def region_rows(region: str, field: Field, sides: Array, threshold: float) -> list[RegionRow]:
    """The counts at `THRESHOLDS` and at ``threshold``. ``sides`` (n,) is 0 outside the region."""
    left, right = (field.activation[(sides == k) & (field.mean > 0)].astype(float) for k in (-1, 1))
    rows = []
    for level in sorted({*THRESHOLDS, threshold}):
        a, b = int((left >= level).sum()), int((right >= level).sum())
        rows.append(RegionRow(region, level, a, b, (a - b) / (a + b) if a + b else None))
    return rows


def side_of(region: str, field: Field, sides: Array, threshold: float) -> Side:
    """A region's summary over thresholds."""
    if is_lopsided(sides):
        return Side(region, withheld="the data do not cover it alike on both sides")
    rows = {row.threshold: row for row in region_rows(region, field, sides, threshold)}
    counts = {level: row.left_voxels + row.right_voxels for level, row in rows.items()}
    indices = [rows[level].index or 0.0 for level in THRESHOLDS if counts[level] >= FEWEST_VOXELS]
    if counts[threshold] < FEWEST_VOXELS or not indices:
        return Side(region, withheld="too little activation")
    index, mean = rows[threshold].index or 0.0, float(np.mean(indices))
    side = word_for(mean)
    reversed_somewhere = side != "both" and word_for(-mean) in map(word_for, indices)
    large = counts[threshold] * voxel_volume(field.affine) >= 1000 * FIRM_ML
    firm = large and word_for(index) == side and not reversed_somewhere
    return Side(region, side, firm, index, mean, min(indices), max(indices))
