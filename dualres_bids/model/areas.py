"""The areas rule: which areas of response exist, and how far each reaches.

The rule is ours. docs/method/adaptive.md describes it for users, and docs/evidence/marks.md tests
it. The numbers below are the values of `AreaThresholds` and of this module's constants.

It reads these maps, which `Evidence` holds:

    mu, sd   the posterior mean and standard deviation, on the z scale
    mu4      the mean, smoothed to a FWHM of 4 mm. Its contours bound the areas
    mu8      the mean, smoothed to 8 mm, in which specks of a few voxels vanish
    S        the *score*, from the data alone. Each image, which is a run's z map or the average of
             repeats, is centred, smoothed to 6 mm and divided by its robust SD, capped at what
             noise can give (`scored`). These are summed over the images with data at the voxel,
             and divided by the root of their number
    Z        the *standardised score*, (S - median S) / min(robust SD of S, 1.6)

The *floor* is the height of the mean above which a response stands out from the background:

    F = 0.35 + 1.8 min(b, 1),    for the robust SD b of the images' mean z, smoothed to 6 mm.

No test is answered by yes or no. Each gives a *margin*, which is the value over its threshold, and
so passes from 1 on. Then "and" is a minimum of margins, and "or" a maximum. A voxel's final margin
M is the largest factor by which the thresholds in G, E and R below could be multiplied with the
voxel still marked. So one map holds the marks for every penalty k1. Which voxels are candidates,
peaks, valleys or credible is settled once, and does not change with that factor.

Steps 1 to 5 are written for activation. They are repeated for deactivation, with mu, mu4, mu8 and Z
negated. Steps 2 to 5 see only the *candidates*: the voxels with mu > 0 and mu4 >= F / 2. Any other
has a margin of 0. Voxels are neighbours if they touch, even at a corner.

1. **Has this sign any area?** (`sign_margin`) Noise is meant to fail here. With maxima over the
   whole image, which need not lie at one voxel,

       G = min(max Z / 5.3,  max(max Z / 7,  max mu4 / 2.15)).

2. **Where can an area start?** (`_grow_areas`) At a *seed*, which is a voxel that the data show and
   that is no speck. Its margin as a seed is

       E = min(Z / 4.2,  mu8 / F).

3. **How far can an area reach?** (`_peak_of_each`, `_extent_margins`) A *peak* is a voxel with
   Z >= 3.5 from which every path to a higher such voxel falls below half of its own mu. Each
   candidate belongs to the peak that it reaches by the highest path, as in a watershed, or to
   itself if it reaches none. With H the highest mu4 among the voxels of its peak, a voxel's margin
   for the extent is

       R = mu4 / max(F,  0.15 H).

   So an area ends at the floor, or around a high peak at 15% of that peak's own height. No other
   peak has a say, so a strong area does not hide a weak one elsewhere.

4. **Are two peaks apart?** (`_valleys`) Of two neighbours that belong to different peaks, the one
   with the lower mu is a *valley*. Its R is capped at 0.8, which leaves it unmarked by default. A
   *credible* voxel is exempt: one with |mu| - 1.645 sd > 1.5, whose response exceeds a z of 1.5
   with 95% probability. From a k1 of about 14 on, a margin of 0.8 is marked, and such areas merge.

5. **Grow the areas from the seeds.** (`_grow_areas`) Over all voxels j, and all paths of neighbours
   from j to voxel i, both included,

       M(i) = min(G,  max over j and paths of min(E(j),  the least R on the path)).

   So M >= 1 where the sign passes step 1, and a path with R >= 1 leads to a seed with E >= 1.

6. **Add a weak response where one is expected.** (`region_margins`) This concerns activation only,
   and can only raise M. Let p be the voxel with the highest Z among those with mu > 0 in a region
   of V ml. A weak signal there (`checks.signal` defines weak and clear) needs a Z of

       w = 0.88 t,    where t^2 = 5.1^2 + 4.1 ln(max(V, 20) / 40)    (`clear_score_in`).

   Nothing is added if Z(p) < w / 2, or if mu4(p) <= 0. Otherwise steps 2 to 5 are repeated with
   seeds in the region only, and with G = Z(p) / w. If Z(p) >= w, the floor is also lowered to at
   most mu4(p) / 2, since the posterior shrinks a faint response. Each voxel keeps its higher M.

   The region is that of the task's function, if one is given. With or without it, the whole image
   is first tried as a region, if max Z >= 0.88 x 7 and yet no activated voxel has M >= 1.

7. **Decide.** (`find_areas`) M gains 0.001 |mu| / max |mu|, which breaks ties, and is turned into
   the *support* s, between 0 and 1, by

       s / (1 - s) = 0.3 / 0.7 x M^3.

   The caller marks the voxels whose support reaches the threshold of Whiteman et al.'s loss (see
   `decision`). At the default threshold of 0.3, those are the voxels with M >= 1. With another
   penalty k1 for a missed voxel, and the other penalties as they are, they have
   M >= (7 / k1)^(1/3).

   A voxel that is not marked is *possible* if S >= 3.8 with the sign of mu, or if it is credible,
   or if M >= 0.65. That does not depend on the penalties.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.flooding import flood, touching
from ..geometry.grids import Array, Volume, lookup, unmask, voxel_volume
from ..geometry.resampling import smooth_values
from ..options.stages import RuleOptions
from ..robust import robust_spread
from .checks.signal import WEAK_STRENGTH, clear_score_in, combined_score, scored, standardise_score
from .decision import loss_threshold

#: The threshold of the support at the default penalties. A margin of 1 has this support.
DEFAULT_THRESHOLD = loss_threshold(RuleOptions.k1, RuleOptions.k2, RuleOptions.t)
#: The 95% quantile of the standard normal distribution.
_NORMAL_QUANTILE_95 = 1.645

# The rule's form. These were set by judgement, with all the people of docs/evidence/marks.md in
# view. Its tables `marks` and `controls` test them.

#: The FWHM of the smoothing that gives mu4: just enough for its contours to repeat between scans.
_SMOOTH_FWHM_MM = 4.0
#: The FWHM of the smoothing that gives mu8.
_BROAD_FWHM_MM = 8.0
#: The FWHM by which the data are smoothed before their background's robust SD b is measured.
_BACKGROUND_FWHM_MM = 6.0
#: The cap on b. A response that fills the image widens the background, and would hide itself.
_MAX_BACKGROUND_SD = 1.0
#: Voxels under this share of the floor, and regions under this share of the w of step 6, are not
#: considered. So no penalty takes an area below this share of the floor.
_MIN_MARGIN = 0.5
#: A standardised score that is clear by itself (step 1). It was taken over from
#: `CLEAR_SCORE_ONE_RUN`, which is the threshold of one run's own score.
_CLEAR_STANDARDISED_SCORE = 7.0
#: The standardised score that a peak needs (step 3).
_PEAK_SCORE = 3.5
#: Two peaks are apart if the mean between them falls below this share of the lower one (step 3).
_VALLEY_SHARE = 0.5
#: The cap on a valley's margin (step 4).
_MAX_VALLEY_MARGIN = 0.8
#: A voxel is credible if its response exceeds this z with 95% probability (steps 4 and 7).
_CREDIBLE_Z = 1.5
#: Where a weak response is expected, the floor is at most this share of its height (step 6).
_REGION_FLOOR_SHARE = 0.5
#: The odds of the support are proportional to this power of the margin (step 7).
_ODDS_EXPONENT = 3
#: The most that is added to a margin to break ties (step 7).
_TIE_BREAK = 1e-3
#: A voxel with this margin is at least possible (step 7).
_POSSIBLE_MARGIN = 0.65


@dataclass(frozen=True)
class AreaThresholds:
    """The thresholds that were tuned on data.

    tests/validation/tuning.py chooses them from a grid. The table `thresholds_chosen` of
    docs/evidence/marks.md has its choice with each person left out, and these, chosen on everyone.
    """

    #: The standardised score that a sign needs somewhere, to have any area (step 1).
    sign_score: float = 5.3
    #: The height of mu4 that it also needs somewhere, unless that score is clear (step 1).
    sign_height: float = 2.15
    #: The standardised score that a seed needs (step 2).
    seed_score: float = 4.2
    #: The floor's constant term, on the z scale.
    floor_intercept: float = 0.35
    #: The floor's multiple of the background's robust SD.
    floor_slope: float = 1.8
    #: An area ends at this share of its peak's height, if that is above the floor (step 3).
    peak_share: float = 0.15
    #: The score, not standardised, that makes a voxel possible (step 7).
    possible_score: float = 3.8


@dataclass(frozen=True)
class Evidence:
    """What the rule reads, as maps (n,) at the voxels of ``mask`` on the grid ``affine``.

    ``mean`` and ``sd`` are the posterior's, ``score`` is S, and ``background_sd`` is b.
    """

    mask: Array
    affine: Array
    mean: Array
    sd: Array
    score: Array
    background_sd: float

    @cached_property
    def smooth_mean(self) -> Array:
        """The map mu4: the mean, smoothed just enough for its contours to repeat."""
        return smooth_values(self.mean, self.mask, self.affine, _SMOOTH_FWHM_MM)

    @cached_property
    def broad_mean(self) -> Array:
        """The map mu8: the mean, smoothed so much that specks vanish."""
        return smooth_values(self.mean, self.mask, self.affine, _BROAD_FWHM_MM)

    @cached_property
    def standardised_score(self) -> Array:
        """The map Z: the score less its median, over its robust SD."""
        return standardise_score(self.score)

    @cached_property
    def credible(self) -> Array:
        """Where a response of either sign exceeds `_CREDIBLE_Z` with 95% probability."""
        return np.abs(self.mean) - _NORMAL_QUANTILE_95 * self.sd > _CREDIBLE_Z


def gather_evidence(
    images: Sequence[tuple[Volume, int]], mask: Array, mean: Array, sd: Array
) -> Evidence:
    """The evidence of a fit whose posterior has the ``mean`` and ``sd`` (n,) in ``mask``.

    ``images`` has each z map with the number of runs that it averages, the fine one first.
    """
    affine = images[0][0].affine
    points = Volume(mask, mask, affine).points
    score, count = combined_score([scored(volume, runs) for volume, runs in images], points)
    average = np.sum([lookup(z.data, z.affine, points) for z, _ in images], axis=0) / count
    background_sd = robust_spread(smooth_values(average, mask, affine, _BACKGROUND_FWHM_MM))
    return Evidence(mask, affine, mean, sd, score, background_sd)


def _floor(evidence: Evidence, thresholds: AreaThresholds) -> float:
    """The floor F, on the z scale."""
    background_sd = min(evidence.background_sd, _MAX_BACKGROUND_SD)
    return thresholds.floor_intercept + thresholds.floor_slope * background_sd


def sign_margin(evidence: Evidence, sign: int, thresholds: AreaThresholds) -> float:
    """Step 1: the margin G by which the fit has any area of this ``sign``, which is 1 or -1."""
    standardised = float((sign * evidence.standardised_score).max())
    height = float((sign * evidence.smooth_mean).max())
    stands_out = standardised / thresholds.sign_score
    clear_or_high = max(standardised / _CLEAR_STANDARDISED_SCORE, height / thresholds.sign_height)
    return max(min(stands_out, clear_or_high), 0)


def _peak_of_each(neighbours: Array, mean: Array, standardised: Array) -> Array:
    """For each of c candidates, the index (c,) of the peak that it belongs to.

    ``neighbours`` (2, p) are the pairs that touch. Each voxel that could be a peak floods its
    surroundings to half of its ``mean``, and is a peak unless a higher flood reaches it. A
    candidate that is joined to no such voxel gets its own index.
    """
    level = _VALLEY_SHARE * mean * (standardised >= _PEAK_SCORE)
    return flood(neighbours, mean, level).source


def _extent_margins(smooth_mean: Array, peak: Array, floor: float, peak_share: float) -> Array:
    """Step 3: each candidate's margin R (c,), given the index (c,) of its ``peak``."""
    peak_height = np.zeros_like(smooth_mean)
    np.maximum.at(peak_height, peak, smooth_mean)
    return smooth_mean / np.maximum(floor, peak_share * peak_height[peak])


def _valleys(neighbours: Array, mean: Array, peak: Array) -> Array:
    """The index of the lower voxel in each pair of ``neighbours`` that belong to two peaks."""
    is_border = peak[neighbours[0]] != peak[neighbours[1]]
    first = neighbours[0, is_border]
    second = neighbours[1, is_border]
    return np.where(mean[first] < mean[second], first, second)


def _grow_areas(
    evidence: Evidence, sign: int, thresholds: AreaThresholds, floor: float, may_seed: Array
) -> Array:
    """Steps 2 to 5: each voxel's margin (n,), before it is capped at G.

    Seeds are taken only where ``may_seed`` (n,) is true. Their areas may reach beyond that.
    """
    is_candidate = sign * evidence.smooth_mean >= _MIN_MARGIN * floor
    is_candidate &= sign * evidence.mean > 0
    mean = sign * evidence.mean[is_candidate]
    smooth_mean = sign * evidence.smooth_mean[is_candidate]
    broad_mean = sign * evidence.broad_mean[is_candidate]
    standardised = sign * evidence.standardised_score[is_candidate]
    neighbours = touching(unmask(is_candidate, evidence.mask))

    # Step 2.
    seed_margin = np.minimum(standardised / thresholds.seed_score, broad_mean / floor)
    seed_margin = seed_margin * may_seed[is_candidate]

    # Step 3.
    peak = _peak_of_each(neighbours, mean, standardised)
    extent_margin = _extent_margins(smooth_mean, peak, floor, thresholds.peak_share)

    # Step 4.
    valleys = _valleys(neighbours, mean, peak)
    valleys = valleys[~evidence.credible[is_candidate][valleys]]
    extent_margin[valleys] = np.minimum(extent_margin[valleys], _MAX_VALLEY_MARGIN)

    # Step 5. A flood's level is the maximum, over seeds and paths, of the least margin on the way.
    margin = flood(neighbours, extent_margin, seed_margin).level
    return unmask(margin, is_candidate)


def area_margins(evidence: Evidence, sign: int, thresholds: AreaThresholds) -> Array:
    """Each voxel's margin (n,) as a part of an area, supposing that this ``sign`` passes step 1."""
    everywhere = np.ones(len(evidence.mean), bool)
    return _grow_areas(evidence, sign, thresholds, _floor(evidence, thresholds), everywhere)


def region_margins(evidence: Evidence, region: Array, thresholds: AreaThresholds) -> Array:
    """Step 6: each voxel's margin (n,) in an activated area with a seed in the ``region`` (n,)."""
    standardised = np.where(region & (evidence.mean > 0), evidence.standardised_score, 0)
    best = int(standardised.argmax())
    region_ml = region.sum() * voxel_volume(evidence.affine) / 1000
    weak_score = WEAK_STRENGTH * clear_score_in(region_ml)
    height = float(evidence.smooth_mean[best])
    if standardised[best] < _MIN_MARGIN * weak_score or height <= 0:
        return np.zeros(len(region))
    floor = _floor(evidence, thresholds)
    if standardised[best] >= weak_score:
        floor = min(floor, _REGION_FLOOR_SHARE * height)
    margin = _grow_areas(evidence, 1, thresholds, floor, region)
    return np.minimum(margin, standardised[best] / weak_score)


def support_of(margin: Array) -> Array:
    """The support of each ``margin``: the highest threshold of the loss at which it is marked.

    >>> support_of(np.array([0.0, 1, 2])).round(2)
    array([0.  , 0.3 , 0.77])
    """
    odds = DEFAULT_THRESHOLD / (1 - DEFAULT_THRESHOLD) * margin**_ODDS_EXPONENT
    return odds / (1 + odds)


def rescaled_support(support: Array, factor: Array) -> Array:
    """The support that voxels would have, if their margins were ``factor`` times as large."""
    raised = support * factor**_ODDS_EXPONENT
    return raised / (raised + 1 - support)


@dataclass(frozen=True)
class Marks:
    """The rule's result. A voxel is marked where its ``support`` (n,) reaches the threshold.

    ``possible`` (n,) is true wherever there is some evidence, whether or not the voxel is marked.
    Only those that are not marked are shown as possible. Both are stored with a fit.
    """

    support: Array
    possible: Array


def find_areas(
    evidence: Evidence, thresholds: AreaThresholds | None = None, region: Array | None = None
) -> Marks:
    """Apply the whole rule. The ``region`` (n,) of an expected response can only add marks."""
    thresholds = thresholds or AreaThresholds()

    # Steps 1 to 5. A voxel is a candidate for one sign at most, so the sum mixes nothing.
    margin = np.zeros(len(evidence.mean))
    for sign in (1, -1):
        margin += np.minimum(
            area_margins(evidence, sign, thresholds), sign_margin(evidence, sign, thresholds)
        )

    # Step 6. A map with a weak signal is shown to the user, so it should not be without marks.
    has_weak_signal = evidence.standardised_score.max() >= WEAK_STRENGTH * _CLEAR_STANDARDISED_SCORE
    has_activated_area = (margin[evidence.mean > 0] >= 1).any()
    if has_weak_signal and not has_activated_area:
        everywhere = np.ones(len(margin), bool)
        margin = np.maximum(margin, region_margins(evidence, everywhere, thresholds))
    if region is not None:
        margin = np.maximum(margin, region_margins(evidence, region, thresholds))

    # Step 7. Many voxels of an area have the same margin, which is that of their weakest link.
    # --discoveries must rank them, so the height breaks the tie.
    height = np.abs(evidence.mean)
    support = support_of(margin + _TIE_BREAK * height / max(float(height.max()), 1e-30))
    shows_in_data = np.sign(evidence.mean) * evidence.score >= thresholds.possible_score
    possible = shows_in_data | evidence.credible | (margin >= _POSSIBLE_MARGIN)
    return Marks(support.astype(np.float32), possible)
