"""The areas rule (docs/method/adaptive.md, "The decision"): which areas exist, and how far each reaches.

Every test of the rule is a ratio of a value to its bar. A voxel's *margin* is the largest factor
by which all bars could be raised with the voxel still marked. So one map holds the marks at every
penalty, and `support_of` puts it on the scale of the paper's threshold.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.flooding import flood, touching
from ..geometry.grids import Array, Volume, lookup, unmask, voxel_volume
from ..geometry.resampling import smooth_values
from .checks.signal import ALONE, WEAK, clear_score_in, combined_score, scored, standing_of
from .robust import robust_spread

#: The threshold at which the bars stand as they are: that of the default penalties.
USUAL = 0.3
#: The bars follow this root of the odds that the penalties ask for.
_ROOT = 3
#: No penalty lowers the bars by more than this factor.
_LOWEST = 0.5
#: The widths in mm that the mean is smoothed by for an area's outline, and for its body; and the
#: data for their background.
_OUTLINE = 4.0
_BODY = 8.0
_BACKGROUND = 6.0
#: A response that fills the image widens the background, and would hide itself. So the background
#: of the smoothed z counts up to this spread.
_MOST_SPREAD = 1.0
#: Where a response is expected, its outline is at most this share of the peak's height.
_EXPECTED_SHARE = 0.5
#: A valley under the first share of the lower of two peaks parts them. Its margin is at most the
#: second.
_VALLEY = 0.5
_VALLEY_MARGIN = 0.8
#: Tissue that exceeds this z with 95% probability is never a valley, and is at least possible.
_CREDIBLE = 1.5
_ONE_SIDED = 1.645
#: Tissue with this margin is at least possible.
_POSSIBLE_MARGIN = 0.65
#: A peak needs this score to count as its own.
_DISTINCT = 3.5


@dataclass(frozen=True)
class AreaThresholds:
    """What an area must reach. tests/validation/tuning.py chooses these with one person left out.

    A sign has areas only if its best score reaches ``first``, and its outline reaches ``height``
    or that score would be clear in a lone run. Each area then needs a score of ``later``.
    The floor of an outline is ``floor`` plus so many ``spreads`` of the background. Around a high
    peak the outline lies at a ``share`` of it instead. Tissue with a score of ``possible`` is so.
    """

    first: float = 5.3
    height: float = 2.15
    later: float = 4.2
    floor: float = 0.35
    spreads: float = 1.8
    share: float = 0.15
    possible: float = 3.8


@dataclass(frozen=True)
class Evidence:
    """Maps (n,) at the voxels of ``mask``: the posterior, and the ``score`` of the data alone.

    ``spread`` is that of the smoothed data, on the z scale.
    """

    mask: Array
    affine: Array
    mean: Array
    sd: Array
    score: Array
    spread: float

    @cached_property
    def outline(self) -> Array:
        """The mean, smoothed just enough for its contours to repeat."""
        return smooth_values(self.mean, self.mask, self.affine, _OUTLINE)

    @cached_property
    def body(self) -> Array:
        """The mean, smoothed so that specks vanish."""
        return smooth_values(self.mean, self.mask, self.affine, _BODY)

    @cached_property
    def standing(self) -> Array:
        """The score against its own background, which holds whatever the runs share."""
        return standing_of(self.score)

    @cached_property
    def credible(self) -> Array:
        """Where the response of either sign is credibly more than slight."""
        return np.abs(self.mean) - _ONE_SIDED * self.sd > _CREDIBLE


def gather_evidence(
    images: Sequence[tuple[Volume, int]], mask: Array, mean: Array, sd: Array
) -> Evidence:
    """The evidence of a fit. Each image comes with its number of runs, the fine one first."""
    affine = images[0][0].affine
    points = Volume(mask, mask, affine).points
    score, count = combined_score([scored(*each) for each in images], points)
    average = np.sum([lookup(v.data, v.affine, points) for v, _ in images], axis=0) / count
    spread = robust_spread(smooth_values(average, mask, affine, _BACKGROUND))
    return Evidence(mask, affine, mean, sd, score, spread)


def _valleys(pairs: Array, height: Array, peak: Array) -> Array:
    """The lower voxel of each pair that belongs to two different peaks."""
    across = pairs[:, peak[pairs[0]] != peak[pairs[1]]]
    return np.where(height[across[0]] < height[across[1]], across[0], across[1])


def margin_of_sign(evidence: Evidence, sign: int, bars: AreaThresholds) -> float:
    """The margin by which the fit has any area of this ``sign``. Noise fails here."""
    best, height = (float((sign * each).max()) for each in (evidence.standing, evidence.outline))
    return max(min(best / bars.first, max(best / ALONE, height / bars.height)), 0)


def _floor(evidence: Evidence, bars: AreaThresholds) -> float:
    return bars.floor + bars.spreads * min(evidence.spread, _MOST_SPREAD)


def margins(evidence: Evidence, sign: int, bars: AreaThresholds) -> Array:
    """The margin (n,) of each voxel as a part of an area, if this ``sign`` has any."""
    return _margins(evidence, sign, bars, _floor(evidence, bars), np.ones(len(evidence.mean), bool))


def expected_margins(evidence: Evidence, region: Array, bars: AreaThresholds) -> Array:
    """The margin (n,) of each voxel as a part of an activated area that starts in the ``region``.

    Such areas exist if the region holds at least a weak response. The posterior shrinks a weak
    response, perhaps to below the floor, so the floor gives way to the strongest one.
    """
    score = np.where(region & (evidence.mean > 0), evidence.standing, 0)
    peak = int(score.argmax())
    needed = WEAK * clear_score_in(region.sum() * voxel_volume(evidence.affine) / 1000)
    height = float(evidence.outline[peak])
    if score[peak] < _LOWEST * needed or height <= 0:
        return np.zeros(len(region))
    floor = _floor(evidence, bars)
    if score[peak] >= needed:
        floor = min(floor, _EXPECTED_SHARE * height)
    return np.minimum(_margins(evidence, 1, bars, floor, region), score[peak] / needed)


def _margins(
    evidence: Evidence, sign: int, bars: AreaThresholds, floor: float, starts: Array
) -> Array:
    """Those of areas that reach down to the ``floor``, from any of the voxels ``starts`` (n,)."""
    inside = (sign * evidence.outline >= _LOWEST * floor) & (sign * evidence.mean > 0)
    maps = evidence.mean, evidence.outline, evidence.body, evidence.standing
    mean, outline, body, score = (sign * each[inside] for each in maps)
    pairs = touching(unmask(inside, evidence.mask))

    # Each voxel belongs to a peak. A lesser peak counts as its own if a deep valley sets it apart.
    peak = flood(pairs, mean, _VALLEY * mean * (score >= _DISTINCT)).source
    highest = np.zeros_like(outline)
    np.maximum.at(highest, peak, outline)
    reach = outline / np.maximum(floor, bars.share * highest[peak])
    valleys = _valleys(pairs, mean, peak)
    valleys = valleys[~evidence.credible[inside][valleys]]
    reach[valleys] = np.minimum(reach[valleys], _VALLEY_MARGIN)

    exists = np.minimum(score / bars.later, body / floor) * starts[inside]
    return unmask(flood(pairs, reach, exists).level, inside)


def support_of(margin: Array) -> Array:
    """Margins as the thresholds up to which their voxels are marked.

    >>> support_of(np.array([0.0, 1, 2])).round(2)
    array([0.  , 0.3 , 0.77])
    """
    odds = USUAL / (1 - USUAL) * margin**_ROOT
    return odds / (1 + odds)


def rescaled(support: Array, factor: Array) -> Array:
    """The support that voxels would have, if their margins were ``factor`` times as large."""
    raised = support * factor**_ROOT
    return raised / (raised + 1 - support)


@dataclass(frozen=True)
class Marks:
    """A voxel is marked where its ``support`` (n,) reaches the threshold.

    The ``possible`` voxels (n,) have some evidence. Those that are not marked are the second tier.
    """

    support: Array
    possible: Array


def find_areas(
    evidence: Evidence, bars: AreaThresholds | None = None, region: Array | None = None
) -> Marks:
    """Apply the rule to both signs. The ``region`` (n,) of an expected response only adds marks."""
    bars = bars or AreaThresholds()
    margin = np.zeros(len(evidence.mean))
    for sign in (1, -1):
        margin += np.minimum(margins(evidence, sign, bars), margin_of_sign(evidence, sign, bars))
    # A weak response is shown, so the peak that makes it one is marked, even if nothing else is.
    if evidence.standing.max() >= WEAK * ALONE and not (margin[evidence.mean > 0] >= 1).any():
        margin = np.maximum(margin, expected_margins(evidence, np.ones(len(margin), bool), bars))
    if region is not None:
        margin = np.maximum(margin, expected_margins(evidence, region, bars))
    seen = np.sign(evidence.mean) * evidence.score >= bars.possible
    possible = seen | evidence.credible | (margin >= _POSSIBLE_MARGIN)
    # Whole parts of an area share one margin. A trace of the height ranks them for a fixed count.
    height = np.abs(evidence.mean)
    support = support_of(margin + 1e-3 * height / max(float(height.max()), 1e-30))
    return Marks(support.astype(np.float32), possible)
