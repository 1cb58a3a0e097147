"""Whether the runs hold a response that real noise does not give (docs/method/adaptive.md, "Signal").

Real noise is correlated, so a model's own posterior can be sure of a blob that is noise. The test
therefore uses the data alone. It smooths each run, and measures the peaks against that run's own
background. One run must stand out far; two need less, if they stand out in the same place. Less is
also needed in the region where a task's response is expected, since less noise is searched there.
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
from ..robust import robust_spread

Grade = Literal["clear", "weak", "none"]

#: The words with which a warning, and a map's header, give a grade.
GRADE_WORDS: dict[Grade, str] = {"weak": "Weak signal", "none": "No clear signal"}
_FWHM = 6.0
#: The scores that a response needs in a lone run, and in each of two.
ALONE = 7.0
IN_BOTH = 4.6
#: A response is weak from this share of what a clear one needs. tests/validation/functions.py
#: chooses it, and the score that a clear one needs in a region of 40 ml, with a person left out.
WEAK = 0.88
IN_REGION = 5.1
#: In real noise, the square of the highest score grows by this with the log of the searched volume.
_PER_LOG_ML = 4.1
#: A response that fills the image widens the score's background, which counts up to this spread.
_MOST_SPREAD = 1.6
#: Where one run would pass alone, the other's average score confirms it from the first of these on.
#: Below the second, that run has failed, and a peak that they share is its noise.
_CONFIRMS = 2.5
_FAILED = 1.5
#: Two maps whose finest detail correlates by the second of these share their noise, as when both
#: come from one series, and count as one. Up to the first they count as two.
_SHARED_NOISE = 0.4, 0.7
#: For the agreement, tissue responds from the first score on, and is seen again from the second.
_RESPONDS = 4.0
_SEEN = 2.0
_LEAST_ML = 0.2
_SOME_HIGH_Z = 3.5
#: A run outweighs a silent one from the first strength on, and several from the second. The first
#: is above `WEAK`, since the best of two runs of noise is higher than one.
_AGAINST_ONE = 0.95
_AGAINST_MOST = 1.3
#: Two scores add up to (a + b) / sqrt(2). So b lowers a if it is under this share of it.
_HELPS = math.sqrt(2) - 1


@dataclass(frozen=True)
class Scored:
    """A run's smoothed map over its background's spread, and the ``detail`` smoothed away."""

    score: Volume
    detail: Volume


def scored(volume: Volume, runs: int = 1) -> Scored:
    """Score a z map that is the average of ``runs``."""
    volume = volume.cropped()
    sigma = _FWHM / FWHM_PER_SIGMA / voxel_edges(volume.affine) * (np.array(volume.mask.shape) > 1)
    centred = (volume.values - np.median(volume.values)) * runs**0.5

    def blurred(values: Array, width: Array) -> Array:
        data = volume.filled(values.astype(np.float32)).data
        return ndimage.gaussian_filter(data, width, mode="constant")[volume.mask]

    # A voxel at the edge averages fewer others. This divisor keeps its noise at the common level.
    smooth = blurred(centred, sigma) / np.sqrt(blurred(np.ones(len(centred)), sigma / 2**0.5))
    spread = robust_spread(smooth)
    # A response that fills the image widens the background. But smoothing leaves little of a z
    # map's noise: a variance of about 0.25, or more if the voxels are large or already smooth.
    removed = robust_spread(centred) ** 2 - spread**2
    noise = 0.25 * max(1, removed / 3) + 1.5 * max(0, 1 - removed)
    return Scored(volume.filled(smooth / min(spread, noise**0.5)), volume.filled(centred - smooth))


def at_points(volume: Volume, points: Array) -> tuple[Array, Array]:
    """A map's values (n,) at ``points``, which are zero where it has no data; and where it has."""
    inside = lookup(volume.mask, volume.affine, points)
    weight = interpolate(volume.filled(np.ones(len(volume.values), np.float32)), points)
    return interpolate(volume, points) / np.maximum(weight, 0.1) * inside, inside


def combined_score(runs: Sequence[Scored], points: Array) -> tuple[Array, Array]:
    """The sum (n,) of the runs' scores over the root of their number there; and that number."""
    scores, seen = zip(*(at_points(run.score, points) for run in runs), strict=True)
    count = np.maximum(np.sum(seen, axis=0), 1)
    return np.sum(scores, axis=0) / np.sqrt(count), count


def standing_of(score: Array) -> Array:
    """A combined score (n,) against its own background, which holds whatever the runs share."""
    return (score - np.median(score)) / min(robust_spread(score), _MOST_SPREAD)


def clear_score_in(ml: float, at_40_ml: float = IN_REGION) -> float:
    """The score t that a clear response needs in a region: t² = t(40 ml)² + 4.1 ln(ml / 40).

    >>> [round(clear_score_in(ml), 1) for ml in (1, 40, 300)]
    [4.8, 5.1, 5.9]
    """
    return math.sqrt(at_40_ml**2 + _PER_LOG_ML * math.log(max(ml, 20) / 40))


def _in_region(runs: Sequence[Scored], region: Volume) -> Array:
    """The strength (n,) of activation at each voxel of the first run; 0 outside the ``region``."""
    grid = runs[0].score
    inside = lookup(region.mask, region.affine, grid.points)
    needed = clear_score_in(inside.sum() * voxel_volume(grid.affine) / 1000)
    return standing_of(combined_score(runs, grid.points)[0]).clip(0) * inside / needed


def _side_by_side(fine: Volume, other: Volume) -> tuple[Array, Array]:
    """Both maps' values at those voxels of ``other`` that lie in ``fine``."""
    points = other.points
    inside = lookup(fine.mask, fine.affine, points)
    return interpolate(fine, points[inside]), other.values[inside]


def _echo(seen: Array, own: Array) -> float | None:
    """One run's mean score ``seen`` where another's ``own`` would be clear alone, if anywhere."""
    if not (strong := np.abs(own) >= ALONE).any():
        return None
    weights = np.abs(own[strong]) - _RESPONDS
    return max(float(np.average((seen * np.sign(own))[strong], weights=weights)), 0)


def _compared(fine: Scored, other: Scored) -> tuple[float, float]:
    """The strongest response in both runs; and the most that counts, if one of them failed.

    A run whose own clear response the other confirms has not failed, whatever else it lacks.
    """
    a, b = _side_by_side(fine.detail, other.detail)
    alike = float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))
    both, confirms = (np.interp(alike, _SHARED_NOISE, (n, ALONE)) for n in (IN_BOTH, _CONFIRMS))
    best = 0.0
    echoes = []
    for x, y in itertools.permutations((fine.score, other.score)):
        seen, own = _side_by_side(x, y)
        seen = seen * np.sign(own)
        own = np.abs(own)
        best = max(best, np.minimum(seen, own).max(initial=0) / both)
        if (echo := _echo(seen, own)) is not None:
            best = max(best, min(own.max() / ALONE, echo / confirms))
            echoes.append(echo)
    one_failed = bool(echoes) and min(echoes) < _FAILED and max(echoes) < confirms
    return float(best), WEAK * min(echoes) / _FAILED if one_failed else math.inf


def joint_strength(fine: Scored, other: Scored) -> float:
    """The strongest response in both runs, as a multiple of what a clear one needs."""
    return min(_compared(fine, other))


def signal_strength(runs: Sequence[Scored], region: Volume | None = None) -> float:
    """The strongest response, anywhere or in the ``region``, as a multiple of a clear one's."""
    fine, *others = runs
    expected = float(_in_region(runs, region).max()) if region else 0.0
    if not others:
        return max(float(np.abs(fine.score.values).max()) / ALONE, expected)
    pairs = (_compared(fine, other) for other in others)
    return max(min(max(best, expected), most) for best, most in pairs)


def grade_of(strength: float) -> Grade:
    """Whether the task worked.

    >>> grade_of(1.0), grade_of(0.9), grade_of(0.5)
    ('clear', 'weak', 'none')
    """
    if strength >= 1:
        return "clear"
    return "weak" if strength >= WEAK else "none"


def _adds_noise(run: Scored, leader: Scored, region: Volume | None) -> bool:
    """Whether a run shows too little where the ``leader`` responds to add anything to it."""
    own = leader.score.values
    strength = np.abs(own) / ALONE
    if region:
        strength = np.maximum(strength, _in_region([leader], region))
    seen, covered = at_points(run.score, leader.score.points)
    responds = covered & (strength >= WEAK)
    if not responds.any():
        return False
    weights = strength[responds] - _RESPONDS / ALONE
    echo = np.average((seen * np.sign(own))[responds], weights=weights)
    height = np.average(np.abs(own[responds]), weights=weights)
    return bool(echo < min(_CONFIRMS, _HELPS * height))


def silent_runs(maps: Sequence[Volume], region: Volume | None = None) -> tuple[list[int], float]:
    """The runs that add only noise to the strongest, and that one's strength.

    They show nothing alone, with another, or where the strongest responds. If that is most of
    them, the strongest may be chance, and must stand out further.
    """
    runs = list(map(scored, maps))
    # A map without any high z may still stand out from its own background, if that is flat.
    alone = [
        signal_strength([run], region) if np.abs(each.values).max() >= _SOME_HIGH_Z else 0.0
        for run, each in zip(runs, maps, strict=True)
    ]
    leader = runs[int(np.argmax(alone))]

    def is_silent(run: Scored, strength: float) -> bool:
        if run is leader or strength >= 1 or not _adds_noise(run, leader, region):
            return False
        return all(joint_strength(run, other) < 1 for other in runs if other is not run)

    silent = [k for k, run in enumerate(runs) if is_silent(run, alone[k])]
    needed = _AGAINST_ONE if 2 * len(silent) <= len(runs) else _AGAINST_MOST
    return silent if max(alone) >= needed else [], max(alone)


def agreement(fine: Scored, other: Scored) -> float | None:
    """Of the tissue that responds in either run, the share that also shows in the other."""
    a, b = _side_by_side(other.score, fine.score)
    responds = np.maximum(np.abs(a), np.abs(b)) >= _RESPONDS
    if responds.sum() * voxel_volume(fine.score.affine) < 1000 * _LEAST_ML:
        return None
    seen = (a * b > 0) & (np.minimum(np.abs(a), np.abs(b)) >= _SEEN)
    return float(seen[responds].mean())


def peak_score(mean: Array, variance: Array) -> float:
    """The largest posterior mean, in posterior standard deviations."""
    return float(np.abs(mean / np.sqrt(variance)).max())


def signal_notices(strength: float) -> list[Notice]:
    """The warning, if a response of this ``strength`` is not clear."""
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
