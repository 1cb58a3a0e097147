"""Whether the runs hold a response that real noise does not give.

Real noise is correlated, so a model's own posterior can be sure of a blob that is noise. The test
therefore uses the data alone. It is ours; docs/method/adaptive.md describes it under "Signal".

A run's *score* is its z map, less its median, smoothed to a FWHM of 6 mm, and divided by its robust
SD (`scored`). A *strength* is a score over the one that a clear signal needs. `signal_strength` is
the highest that any of these gives:

1. With one image, max |score| / 7.

2. With more, the fine one is compared with each other in turn, where both have data. At one place
   and with one sign, a signal is clear in either of two ways (`_pair_strength`):

   - both scores reach 4.6. The strength is max over voxels of min(|a|, |b|) / 4.6;
   - one reaches 7, and the other run confirms it. The *confirmation* c is the other run's mean
     score, signed alike, over the voxels that reach 7. The strength is min(max |a| / 7, c / 2.5).

   If the two maps share their noise they count as one, and the 4.6 and the 2.5 rise to 7.

3. In the region where the task's response is expected, less noise is searched, so less is needed.
   The runs' scores are combined (`combined_score`) and standardised (`standardise_score`). The
   strength is the highest positive value in the region, over the t of `clear_score_in`.

One of two runs has *failed* if its confirmation c of the other is under 1.5, and the other confirms
no clear response of its own. A peak that they share is then its noise. So that pair's strength,
also in the region, is capped at 0.88 c / 1.5, which is less than weak.

A signal is *clear* from a strength of 1, and *weak* from 0.88 (`grade_of`).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from ...geometry.grids import Array, Volume, lookup, voxel_edges, voxel_volume
from ...geometry.resampling import FWHM_PER_SIGMA, interpolate
from ...notices import Code, Notice
from ...robust import robust_spread

Grade = Literal["clear", "weak", "none"]

#: The words with which a warning, and a map's header, give a grade.
GRADE_WORDS: dict[Grade, str] = {"weak": "Weak signal", "none": "No clear signal"}

# These two were tuned: tests/validation/functions.py chooses them from a grid, on real noise. The
# table `noise` of docs/evidence/functions.md has its choice with each person left out.

#: The strength from which a signal is weak.
WEAK_STRENGTH = 0.88
#: The standardised score that a clear signal needs in a region of 40 ml.
CLEAR_SCORE_IN_40_ML = 5.1

# The rest of the test was set by judgement, on real noise. The table `signal` of
# docs/evidence/maps.md tests it, and so does that table `noise`.

#: The FWHM of the smoothing that gives a score.
_SCORE_FWHM_MM = 6.0
#: The score that a clear signal needs in one run by itself.
CLEAR_SCORE_ONE_RUN = 7.0
#: The score that a clear signal needs in each of two runs.
CLEAR_SCORE_TWO_RUNS = 4.6
#: The confirmation that makes one run's clear response the pair's.
_CLEAR_CONFIRMATION = 2.5
#: A run whose confirmation is under this may have failed.
_FAILED_CONFIRMATION = 1.5
#: Two maps count as two while their detail correlates by up to this.
_INDEPENDENT_NOISE_CORRELATION = 0.4
#: From this correlation on they count as one, as when both were made from one series.
_SHARED_NOISE_CORRELATION = 0.7
#: In real noise, the square of the highest score grows by this with the log of the searched volume.
_SQUARED_SCORE_PER_LOG_ML = 4.1
#: A smaller region needs the same score as one of this volume.
_MIN_REGION_ML = 20
#: The cap on the robust SD by which a combined score is standardised. A response that fills the
#: image widens the background, and would hide itself.
_MAX_SCORE_SD = 1.6
#: A voxel responds from this score on. Means over a response weight each voxel by its excess.
_RESPONDING_SCORE = 4.0

# The agreement of two runs. These were set by judgement; the table `signal` shows what they give.

#: The score from which a response shows in the other run too.
_REPEATED_SCORE = 2.0
#: With less responding tissue than this, the agreement is not defined.
_MIN_RESPONDING_ML = 0.2

# Silent runs. These were set by judgement. The tables `cuts` and `sessions` of
# docs/evidence/exams.md test them, and `dead_runs` of docs/evidence/functions.md.

#: A map with no |z| this high has no strength, though it may stand out from a flat background.
_MIN_PEAK_Z = 3.5
#: The strength that the strongest run needs for silent runs to be left out. It is above
#: `WEAK_STRENGTH`, since the better of two runs of noise is higher than one.
_STRENGTH_AGAINST_FEW = 0.95
#: The strength that it needs if most runs are silent, since it may then be chance.
_STRENGTH_AGAINST_MOST = 1.3

#: Two scores combine to (a + b) / sqrt(2). So b lowers a if it is under this share of it.
_BREAK_EVEN_SHARE = math.sqrt(2) - 1


@dataclass(frozen=True)
class ScoredRun:
    """A run's ``score``, and its ``detail``: what the smoothing removed, which is mostly noise."""

    score: Volume
    detail: Volume


def _max_noise_variance(removed_variance: float) -> float:
    """The most variance that a z map's noise is taken to keep after the smoothing.

    That is about 0.25. It is more if the smoothing removed over 3, as from very noisy data; or
    under 1, as from voxels that are large or smooth already. The figures were set by judgement.
    """
    return 0.25 * max(1, removed_variance / 3) + 1.5 * max(0, 1 - removed_variance)


def scored(volume: Volume, runs: int = 1) -> ScoredRun:
    """The score and the detail of a z map that is the average of ``runs`` runs."""
    volume = volume.cropped()
    has_extent = np.array(volume.mask.shape) > 1
    sigma = _SCORE_FWHM_MM / FWHM_PER_SIGMA / voxel_edges(volume.affine) * has_extent
    centred = (volume.values - np.median(volume.values)) * runs**0.5

    def blurred(values: Array, sigma_voxels: Array) -> Array:
        data = volume.filled(values.astype(np.float32)).data
        return ndimage.gaussian_filter(data, sigma_voxels, mode="constant")[volume.mask]

    # A voxel at the edge sums fewer others. The variance of its noise follows the squared kernel's
    # mass in the mask, and a squared Gaussian is one that is narrower by the root of two.
    edge_sd = np.sqrt(blurred(np.ones(len(centred)), sigma / 2**0.5))
    smooth = blurred(centred, sigma) / edge_sd
    # A response that fills the image widens the robust SD, so that is capped at what noise gives.
    smooth_sd = robust_spread(smooth)
    removed_variance = robust_spread(centred) ** 2 - smooth_sd**2
    noise_sd = min(smooth_sd, _max_noise_variance(removed_variance) ** 0.5)
    return ScoredRun(volume.filled(smooth / noise_sd), volume.filled(centred - smooth))


def at_points(volume: Volume, points: Array) -> tuple[Array, Array]:
    """A map's values (n,) at ``points`` (n, 3) in mm, and which of those (n,) lie in its mask.

    The interpolation uses only voxels in the mask. A point outside it gets zero.
    """
    inside = lookup(volume.mask, volume.affine, points)
    weight = interpolate(volume.filled(np.ones(len(volume.values), np.float32)), points)
    return interpolate(volume, points) / np.maximum(weight, 0.1) * inside, inside


def combined_score(runs: Sequence[ScoredRun], points: Array) -> tuple[Array, Array]:
    """The runs' combined score (n,) at ``points`` (n, 3), and the number (n,) of runs with data.

    It is the sum of their scores over the root of that number, which is taken as at least 1.
    """
    scores, has_data = zip(*(at_points(run.score, points) for run in runs), strict=True)
    count = np.maximum(np.sum(has_data, axis=0), 1)
    return np.sum(scores, axis=0) / np.sqrt(count), count


def standardise_score(score: Array) -> Array:
    """Standardise a combined ``score`` (n,): subtract its median, and divide by its robust SD.

    That SD would be 1 for independent runs, but whatever the runs share widens it.
    """
    return (score - np.median(score)) / min(robust_spread(score), _MAX_SCORE_SD)


def clear_score_in(ml: float, at_40_ml: float = CLEAR_SCORE_IN_40_ML) -> float:
    """The standardised score t that a clear signal needs in a region of ``ml`` millilitres.

    t² = t(40 ml)² + 4.1 ln(max(ml, 20) / 40).

    >>> [round(clear_score_in(ml), 1) for ml in (1, 40, 300)]
    [4.8, 5.1, 5.9]
    """
    log_size = math.log(max(ml, _MIN_REGION_ML) / 40)
    return math.sqrt(at_40_ml**2 + _SQUARED_SCORE_PER_LOG_ML * log_size)


def _strength_in_region(runs: Sequence[ScoredRun], region: Volume) -> Array:
    """The strength (n,) of activation at each voxel of the first run; 0 outside the ``region``."""
    grid = runs[0].score
    inside = lookup(region.mask, region.affine, grid.points)
    clear_score = clear_score_in(inside.sum() * voxel_volume(grid.affine) / 1000)
    score, _ = combined_score(runs, grid.points)
    return standardise_score(score).clip(0) * inside / clear_score


def _paired_values(moving: Volume, fixed: Volume) -> tuple[Array, Array]:
    """The values of ``moving`` and of ``fixed``, at the voxels of ``fixed`` that lie in both."""
    points = fixed.points
    inside = lookup(moving.mask, moving.affine, points)
    return interpolate(moving, points[inside]), fixed.values[inside]


def _noise_correlation(fine: ScoredRun, other: ScoredRun) -> float:
    """The correlation of two runs' detail, which is high only if they share their noise."""
    a, b = _paired_values(fine.detail, other.detail)
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))


def _confirmation(other_score: Array, height: Array) -> float | None:
    """The other run's weighted mean score where one run is clear; ``None`` if that is nowhere.

    ``height`` is the size of the one run's score. ``other_score`` is positive where signs agree.
    """
    is_clear = height >= CLEAR_SCORE_ONE_RUN
    if not is_clear.any():
        return None
    weights = height[is_clear] - _RESPONDING_SCORE
    return max(float(np.average(other_score[is_clear], weights=weights)), 0)


def _pair_strength(fine: ScoredRun, other: ScoredRun) -> tuple[float, float]:
    """The highest strength that two runs have together, and its cap.

    The cap is infinite unless one of them has failed.
    """
    correlation = _noise_correlation(fine, other)
    independent_to_shared = (_INDEPENDENT_NOISE_CORRELATION, _SHARED_NOISE_CORRELATION)
    needed_in_both = np.interp(
        correlation, independent_to_shared, (CLEAR_SCORE_TWO_RUNS, CLEAR_SCORE_ONE_RUN)
    )
    needed_to_confirm = np.interp(
        correlation, independent_to_shared, (_CLEAR_CONFIRMATION, CLEAR_SCORE_ONE_RUN)
    )

    strength = 0.0
    confirmations = []
    for confirming, leading in itertools.permutations((fine.score, other.score)):
        other_score, leading_score = _paired_values(confirming, leading)
        other_score = other_score * np.sign(leading_score)
        height = np.abs(leading_score)
        in_both = np.minimum(other_score, height).max(initial=0)
        strength = max(strength, in_both / needed_in_both)
        confirmation = _confirmation(other_score, height)
        if confirmation is not None:
            confirmed = min(height.max() / CLEAR_SCORE_ONE_RUN, confirmation / needed_to_confirm)
            strength = max(strength, confirmed)
            confirmations.append(confirmation)

    # A run whose own clear response the other confirms has not failed, whatever else it lacks.
    one_failed = (
        bool(confirmations)
        and min(confirmations) < _FAILED_CONFIRMATION
        and max(confirmations) < needed_to_confirm
    )
    cap = WEAK_STRENGTH * min(confirmations) / _FAILED_CONFIRMATION if one_failed else math.inf
    return float(strength), cap


def joint_strength(fine: ScoredRun, other: ScoredRun) -> float:
    """The strength of the signal that two runs share, anywhere. It is clear from 1 on."""
    strength, cap = _pair_strength(fine, other)
    return min(strength, cap)


def signal_strength(runs: Sequence[ScoredRun], region: Volume | None = None) -> float:
    """The strength of the runs' signal, anywhere or in the ``region``. It is clear from 1 on.

    The fine run comes first.
    """
    fine, *others = runs
    in_region = float(_strength_in_region(runs, region).max()) if region else 0.0
    if not others:
        anywhere = float(np.abs(fine.score.values).max()) / CLEAR_SCORE_ONE_RUN
        return max(anywhere, in_region)
    pairs = (_pair_strength(fine, other) for other in others)
    return max(min(max(anywhere, in_region), cap) for anywhere, cap in pairs)


def grade_of(strength: float) -> Grade:
    """Whether a signal of this ``strength`` is clear, weak or none.

    >>> grade_of(1.0), grade_of(0.9), grade_of(0.5)
    ('clear', 'weak', 'none')
    """
    if strength >= 1:
        return "clear"
    return "weak" if strength >= WEAK_STRENGTH else "none"


def _adds_only_noise(run: ScoredRun, strongest: ScoredRun, region: Volume | None) -> bool:
    """Whether ``run`` neither confirms nor raises the score where the ``strongest`` responds.

    It is false if the run has no data wherever the strongest has at least a weak signal.
    """
    strongest_score = strongest.score.values
    strength = np.abs(strongest_score) / CLEAR_SCORE_ONE_RUN
    if region:
        strength = np.maximum(strength, _strength_in_region([strongest], region))
    score, has_data = at_points(run.score, strongest.score.points)
    responds = has_data & (strength >= WEAK_STRENGTH)
    if not responds.any():
        return False
    weights = strength[responds] - _RESPONDING_SCORE / CLEAR_SCORE_ONE_RUN
    confirmation = np.average((score * np.sign(strongest_score))[responds], weights=weights)
    height = np.average(np.abs(strongest_score[responds]), weights=weights)
    return bool(confirmation < min(_CLEAR_CONFIRMATION, _BREAK_EVEN_SHARE * height))


def silent_runs(maps: Sequence[Volume], region: Volume | None = None) -> tuple[list[int], float]:
    """The indices of the silent runs among the z ``maps``, and the strongest run's strength.

    A run is *silent* if it has no clear signal, by itself or with any other, and adds only noise
    where the strongest run responds. The list is empty unless the strongest is strong enough.
    """
    runs = [scored(volume) for volume in maps]
    strengths = [
        signal_strength([run], region) if np.abs(volume.values).max() >= _MIN_PEAK_Z else 0.0
        for run, volume in zip(runs, maps, strict=True)
    ]
    strongest = runs[int(np.argmax(strengths))]

    def is_silent(run: ScoredRun, strength: float) -> bool:
        if run is strongest or strength >= 1:
            return False
        if not _adds_only_noise(run, strongest, region):
            return False
        return all(joint_strength(run, other) < 1 for other in runs if other is not run)

    silent = [k for k, run in enumerate(runs) if is_silent(run, strengths[k])]
    most_are_silent = 2 * len(silent) > len(runs)
    needed = _STRENGTH_AGAINST_MOST if most_are_silent else _STRENGTH_AGAINST_FEW
    best = max(strengths)
    return (silent if best >= needed else []), best


def agreement(fine: ScoredRun, other: ScoredRun) -> float | None:
    """Of the tissue that responds in either run, the share that shows in both with one sign.

    It is ``None`` if hardly any tissue responds.
    """
    a, b = _paired_values(other.score, fine.score)
    responds = np.maximum(np.abs(a), np.abs(b)) >= _RESPONDING_SCORE
    if responds.sum() * voxel_volume(fine.score.affine) < 1000 * _MIN_RESPONDING_ML:
        return None
    in_both = (a * b > 0) & (np.minimum(np.abs(a), np.abs(b)) >= _REPEATED_SCORE)
    return float(in_both[responds].mean())


def peak_score(mean: Array, variance: Array) -> float:
    """The largest size of the posterior mean, in posterior standard deviations."""
    return float(np.abs(mean / np.sqrt(variance)).max())


def signal_notices(strength: float) -> list[Notice]:
    """The warning, if a signal of this ``strength`` is not clear."""
    grade = grade_of(strength)
    if grade == "clear":
        return []
    start = (
        f"{GRADE_WORDS[grade]}: the strongest response reaches only {math.floor(100 * strength)}% "
        "of the height that sets it apart from real noise."
    )
    if grade == "weak":
        message = (
            f"{start} Noise alone gets this far in up to one scan of ten, and much that works will "
            "be unmarked; confirm the marks by other means, or repeat the task."
        )
        return [Notice(Code.WEAK_SIGNAL, message)]
    message = (
        f"{start} What is marked may be noise, and what is not may still work, so do not read this "
        "map as activation."
    )
    return [Notice(Code.NO_CLEAR_SIGNAL, message)]
