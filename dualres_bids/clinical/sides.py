"""The side of a response in one word, from the laterality index over many thresholds."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..geometry.grids import Array, bounding_box, voxel_edges, voxel_volume
from ..model.areas import USUAL
from .field import Field

Word = Literal["left", "right", "both"]

THRESHOLDS = [level / 20 for level in range(3, 17)]
#: An index from fewer voxels is not used.
FEWEST_VOXELS = 10
#: A region responds if it has that many at this threshold of the relative rule. Noise alone fills
#: the lower ones. Under the areas rule it does not fill the usual one.
RESPONDING = 0.45
#: An index beyond this names one side.
ONE_SIDED = 0.2
#: A smaller response gets no firm side.
FIRM_ML = 1.5
#: Data that are thinner than this do not hold a whole brain.
_SLAB_MM = 90.0
#: The shares of a region that must have data for it to get a side, and a firm one.
_SOME = 0.5
_MOST = 0.8
#: A side with this many times the other's voxels may be named for its size alone.
_LARGER = 1.25
#: "Both sides" is firm if this share of the thresholds says so.
_STEADY = 0.8
#: A score counts from here on, and its noise is alike within a patch of this volume.
_ABOVE_NOISE = 2.0
_PATCH_ML = 1.0
#: A firm side's index must exceed this by more than noise can explain.
_LEAST_LEAD = 0.1


@dataclass(frozen=True)
class Area:
    """A region, whose ``sides`` (n,) are 0 outside it.

    ``covered`` is its share with data, if known. The lesion touches the ``lesioned`` sides.
    For the whole brain, ``parts_covered`` has the shares of the regions in it.
    """

    name: str
    sides: Array
    covered: float | None = None
    lesioned: tuple[int, ...] = ()
    parts_covered: tuple[float, ...] = ()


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

    The mean gives the ``side``. One that is not ``firm`` has a ``doubt``. Without a side,
    ``withheld`` says why.
    """

    region: str
    side: Word | None = None
    firm: bool = False
    index: float | None = None
    mean: float | None = None
    least: float | None = None
    most: float | None = None
    doubt: str = ""
    withheld: str = ""


def word_for(index: float) -> Word:
    """The side that an index names.

    >>> word_for(0.6), word_for(-0.1)
    ('left', 'both')
    """
    if abs(index) < ONE_SIDED:
        return "both"
    return "left" if index > 0 else "right"


def is_lopsided(sides: Array) -> bool:
    """Whether one side of ``sides`` (n,) has at most half as many voxels as the other."""
    return bool(3 * min((sides < 0).sum(), (sides > 0).sum()) <= (sides != 0).sum())


def is_slab(field: Field) -> bool:
    """Whether the data are too thin to hold a whole brain."""
    counts = [span.stop - span.start for span in bounding_box(field.mask)]
    return bool((voxel_edges(field.affine) * counts).min() < _SLAB_MM)


def region_rows(area: Area, field: Field, threshold: float) -> list[RegionRow]:
    """The counts at `THRESHOLDS` and at ``threshold``."""
    left, right = (
        field.activation[(area.sides == k) & (field.mean > 0)].astype(float) for k in (-1, 1)
    )
    rows = []
    for level in sorted({*THRESHOLDS, threshold}):
        a = int((left >= level).sum())
        b = int((right >= level).sum())
        rows.append(RegionRow(area.name, level, a, b, (a - b) / (a + b) if a + b else None))
    return rows


def _unfit(area: Area) -> str:
    """Why a region's index would not mean what it says, if so."""
    if not area.sides.any() or (area.covered is not None and area.covered < _SOME):
        return "too little of it has data"
    if not area.sides.min() < 0 < area.sides.max():
        return "it lies on one side only"
    return "it is far larger on one side" if is_lopsided(area.sides) else ""


def beats_noise(score: Array, sides: Array, side: int, ml: float) -> bool:
    """Whether a ``side`` responds more than the other by a ``score`` (n,), without any threshold.

    A side's response is the score's excess over 2, summed over its voxels of ``ml``. Each patch
    of that tissue has noise of 1, so the difference of the sums has a variance of
    (responding volume) * (a patch's volume). Less two standard errors, it must still be one-sided.
    """
    excess = (score.astype(float) - _ABOVE_NOISE).clip(0)
    own, other = (ml * excess[sides == k].sum() for k in (side, -side))
    error = math.sqrt(ml * np.count_nonzero(excess[sides != 0]) * _PATCH_ML)
    return bool(own - other - 2 * error > _LEAST_LEAD * (own + other))


def _sustained(field: Field) -> Array | None:
    """The score (n,) of the response without its transients. Late tissue has that of its delay."""
    if not field.shape or field.score is None:
        return None
    return np.where(field.late.fitted if field.late else False, field.score, field.shape.sustained)


def _doubt(area: Area, field: Field, side: Word, saved: RegionRow, rows: list[RegionRow]) -> str:
    """The first reason not to be firm about ``side``."""
    words = [word_for(row.index or 0.0) for row in rows]
    steady = (
        words.count(side) >= _STEADY * len(words)
        if side == "both"
        else not {"left", "right"} <= set(words)
    )
    named = {"left": -1, "right": 1, "both": 0}[side]
    own, other = ((area.sides == k).sum() for k in (named, -named))
    ml = (saved.left_voxels + saved.right_voxels) * voxel_volume(field.affine) / 1000
    # A lesion can silence its own side, but cannot make that side seem to respond.
    silenced = set(area.lesioned) - {named}
    partial = is_slab(field) if area.covered is None else area.covered < _MOST

    def leads_in(score: Array | None) -> bool:
        voxel_ml = voxel_volume(field.affine) / 1000
        return not named or score is None or beats_noise(score, area.sides, named, voxel_ml)

    reasons = {
        "the scan covers only a part": partial or min(area.parts_covered, default=1) < _SOME,
        "the lesion may hide a response": bool(silenced),
        "it is larger on that side": own > _LARGER * other,
        "the side changes with the threshold": not steady or word_for(saved.index or 0.0) != side,
        "the signal is weak": field.weak,
        "the response is small": ml < FIRM_ML,
        "noise could explain the difference": not leads_in(field.score),
        "it depends on the shape of the response": not leads_in(_sustained(field)),
    }
    return next((reason for reason, applies in reasons.items() if applies), "")


def side_of(area: Area, field: Field, threshold: float) -> Side:
    """A region's summary over thresholds."""
    if reason := _unfit(area):
        return Side(area.name, withheld=reason)
    rows = region_rows(area, field, threshold)
    enough = {r.threshold: r for r in rows if r.left_voxels + r.right_voxels >= FEWEST_VOXELS}
    responding = RESPONDING if field.possible is None else USUAL
    if not {threshold, responding} <= enough.keys():
        return Side(area.name, withheld="too little activation")
    rows = [enough[level] for level in THRESHOLDS if level in enough]
    indices = [row.index or 0.0 for row in rows]
    saved = enough[threshold]
    mean = float(np.mean(indices))
    doubt = _doubt(area, field, word_for(mean), saved, rows)
    return Side(
        area.name, word_for(mean), not doubt, saved.index, mean, min(indices), max(indices), doubt
    )
