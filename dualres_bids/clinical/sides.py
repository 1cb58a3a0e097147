"""The side of a response in one word, from the laterality index over many thresholds.

At each threshold, LI = (L - R) / (L + R), where L and R count a region's activated voxels on each
side. The side follows from the mean of LI over the `THRESHOLDS` that leave enough voxels:

    left if mean >= 0.2,    right if mean <= -0.2,    both otherwise.

The mean was chosen among several summaries, on the runs of the table `sides` in
docs/evidence/maps.md. The checks that make a side firm are ours (docs/method/laterality.md).
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..geometry.grids import Array, bounding_box, voxel_edges, voxel_volume
from ..model.areas import DEFAULT_THRESHOLD
from .field import Field

Word = Literal["left", "right", "both"]

# The limits in this module were set by judgement. They are tested by the table `sides` of
# docs/evidence/maps.md, and by `language` and `both_hands` of docs/evidence/functions.md.

#: The thresholds over which the index is averaged: 0.15, 0.20, ... 0.80.
THRESHOLDS = [level / 20 for level in range(3, 17)]
#: An index at least this far from 0 names one side.
_ONE_SIDED_INDEX = 0.2

# Whether a region gets a side.

#: An index from fewer voxels is not used.
MIN_VOXELS = 10
#: Under the relative rule, a region must have `MIN_VOXELS` at this threshold, since noise alone
#: fills the lower ones. Under the areas rule the default threshold serves.
_RELATIVE_RESPONSE_THRESHOLD = 0.45
#: This share of the region must have data.
_MIN_COVERAGE = 0.5

# Whether the side is firm.

#: This share of the region must have data.
_MIN_FIRM_COVERAGE = 0.8
#: Data that are thinner than this do not hold a whole brain.
_SLAB_MM = 90.0
#: This volume must be activated.
_MIN_FIRM_ML = 1.5
#: The region may be this many times as large on the named side. A larger one may win by size alone.
_MAX_SIZE_RATIO = 1.25
#: For "both", this share of the thresholds must say so.
_MIN_SHARE_OF_THRESHOLDS = 0.8
#: `beats_noise` sums the excess of the score over this.
_SCORE_FLOOR = 2.0
#: `beats_noise` takes the score's noise as constant within patches of this volume.
_NOISE_PATCH_ML = 1.0
#: The index of `beats_noise` must exceed this by two standard errors.
_MIN_EXCESS_INDEX = 0.1


@dataclass(frozen=True)
class LateralityRegion:
    """A region whose laterality is wanted.

    - ``sides`` (n,) is -1 in its left half, 1 in its right half, and 0 outside it.
    - ``covered`` is its share with data, if that is known.
    - ``lesioned`` has the sides (-1, 1) that the lesion touches.
    - ``parts_covered`` has, for the whole brain, the share with data of each region in it.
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
    """The side of the response in a ``region``. The fields are stored by name.

    - ``index`` is the laterality index at the saved threshold.
    - ``mean``, ``least`` and ``most`` are its mean, minimum and maximum over the thresholds.
    - ``side`` follows from the mean. If there is none, ``withheld`` says why.
    - ``firm`` is false if the report should say "probably", and ``doubt`` then says why.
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
    if abs(index) < _ONE_SIDED_INDEX:
        return "both"
    return "left" if index > 0 else "right"


def is_lopsided(sides: Array) -> bool:
    """Whether one side of ``sides`` (n,) has at most half as many voxels as the other."""
    left = (sides < 0).sum()
    right = (sides > 0).sum()
    return bool(2 * min(left, right) <= max(left, right))


def is_slab(field: Field) -> bool:
    """Whether the data are too thin to hold a whole brain."""
    counts = [span.stop - span.start for span in bounding_box(field.mask)]
    return bool((voxel_edges(field.affine) * counts).min() < _SLAB_MM)


def region_rows(region: LateralityRegion, field: Field, threshold: float) -> list[RegionRow]:
    """A region's counts and index at each of `THRESHOLDS` and at ``threshold``, in rising order."""
    positive = field.mean > 0
    on_left = field.activation[(region.sides == -1) & positive].astype(float)
    on_right = field.activation[(region.sides == 1) & positive].astype(float)
    rows = []
    for level in sorted({*THRESHOLDS, threshold}):
        left = int((on_left >= level).sum())
        right = int((on_right >= level).sum())
        index = (left - right) / (left + right) if left + right else None
        rows.append(RegionRow(region.name, level, left, right, index))
    return rows


def _reason_to_withhold(region: LateralityRegion) -> str:
    """Why a region's index would be misleading whatever the response, or "" if it would not."""
    poorly_covered = region.covered is not None and region.covered < _MIN_COVERAGE
    if not region.sides.any() or poorly_covered:
        return "too little of it has data"
    if not region.sides.min() < 0 < region.sides.max():
        return "it lies on one side only"
    if is_lopsided(region.sides):
        return "it is far larger on one side"
    return ""


def beats_noise(score: Array, sides: Array, side: int, voxel_ml: float) -> bool:
    """Whether ``side`` (-1 or 1) responds more than the other by more than noise can explain.

    This uses the ``score`` (n,) and no threshold of the marks. A side's response E is the sum of
    max(score - 2, 0) * ``voxel_ml`` over its voxels in ``sides`` (n,). The score's noise is taken
    to have a variance of 1, and to be independent between patches of the volume P. With V the
    volume of both sides in which the score is over 2, the test is

        E_side - E_other - 2 sqrt(V P) > 0.1 (E_side + E_other).
    """
    excess = (score.astype(float) - _SCORE_FLOOR).clip(0)
    on_side = voxel_ml * excess[sides == side].sum()
    on_other = voxel_ml * excess[sides == -side].sum()
    standard_error = math.sqrt(voxel_ml * np.count_nonzero(excess[sides != 0]) * _NOISE_PATCH_ML)
    return bool(on_side - on_other - 2 * standard_error > _MIN_EXCESS_INDEX * (on_side + on_other))


def _sustained_score(field: Field) -> Array | None:
    """The score (n,) of the response without its transients, or ``None`` if that is unknown.

    Late tissue keeps its full score, which was fitted with its delay.
    """
    if not field.shape or field.score is None:
        return None
    is_late = field.late.fitted if field.late else False
    return np.where(is_late, field.score, field.shape.sustained)


def _is_steady(side: Word, saved: RegionRow, rows: list[RegionRow]) -> bool:
    """Whether the ``saved`` threshold names ``side``, and the other thresholds bear it out."""
    if word_for(saved.index or 0.0) != side:
        return False
    words = [word_for(row.index or 0.0) for row in rows]
    if side == "both":
        return words.count(side) >= _MIN_SHARE_OF_THRESHOLDS * len(words)
    return not ("left" in words and "right" in words)


def _is_partly_scanned(region: LateralityRegion, field: Field) -> bool:
    """Whether too much of the region, or of a region within it, lacks data for a firm side."""
    if min(region.parts_covered, default=1) < _MIN_COVERAGE:
        return True
    return is_slab(field) if region.covered is None else region.covered < _MIN_FIRM_COVERAGE


def _doubt(
    region: LateralityRegion, field: Field, side: Word, saved: RegionRow, rows: list[RegionRow]
) -> str:
    """The first reason not to be firm about ``side``, or "" if there is none.

    ``saved`` is the row of the saved threshold, and ``rows`` are those that gave the mean.
    """
    sign = {"left": -1, "right": 1, "both": 0}[side]
    voxel_mm3 = voxel_volume(field.affine)
    size_on_side = (region.sides == sign).sum()
    size_on_other = (region.sides == -sign).sum()
    activated_ml = (saved.left_voxels + saved.right_voxels) * voxel_mm3 / 1000
    # A lesion can silence its own side, but cannot make that side seem to respond.
    maybe_silenced = set(region.lesioned) - {sign}

    def is_within_noise(score: Array | None) -> bool:
        if side == "both" or score is None:
            return False
        return not beats_noise(score, region.sides, sign, voxel_mm3 / 1000)

    reasons = {
        "the scan covers only a part": _is_partly_scanned(region, field),
        "the lesion may hide a response": bool(maybe_silenced),
        "more of the region was measured on that side": size_on_side
        > _MAX_SIZE_RATIO * size_on_other,
        "the side changes with the threshold": not _is_steady(side, saved, rows),
        "the signal is weak": field.weak,
        "the response is small": activated_ml < _MIN_FIRM_ML,
        "noise could explain the difference": is_within_noise(field.score),
        "it depends on the shape of the response": is_within_noise(_sustained_score(field)),
    }
    return next((reason for reason, applies in reasons.items() if applies), "")


def side_of(region: LateralityRegion, field: Field, threshold: float) -> Side:
    """Name the side of the response in a region, or say why not. ``threshold`` is the saved one."""
    if reason := _reason_to_withhold(region):
        return Side(region.name, withheld=reason)
    usable = {
        row.threshold: row
        for row in region_rows(region, field, threshold)
        if row.left_voxels + row.right_voxels >= MIN_VOXELS
    }
    response_threshold = (
        _RELATIVE_RESPONSE_THRESHOLD if field.possible is None else DEFAULT_THRESHOLD
    )
    if threshold not in usable or response_threshold not in usable:
        return Side(region.name, withheld="too little activation")
    rows = [usable[level] for level in THRESHOLDS if level in usable]
    indices = [row.index or 0.0 for row in rows]
    saved = usable[threshold]
    mean = float(np.mean(indices))
    side = word_for(mean)
    doubt = _doubt(region, field, side, saved, rows)
    return Side(
        region.name,
        side,
        firm=not doubt,
        index=saved.index,
        mean=mean,
        least=min(indices),
        most=max(indices),
        doubt=doubt,
    )
