"""Whether the runs hold a response that real noise does not give (docs/method.md, "Signal").

Real noise is correlated, so a model's own posterior can be sure of a blob that is noise. The test
therefore uses the data alone. It smooths each run, and measures the peaks against that run's own
background. One run must stand out far; two need less, if they stand out in the same place.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...geometry.grids import Array, Volume, lookup, voxel_edges, voxel_volume
from ...geometry.resampling import FWHM_PER_SIGMA, interpolate
from ...notices import Code, Notice
from ..robust import robust_spread

NO_SIGNAL = "No clear signal"
_FWHM = 6.0
#: The scores that a response needs in a lone run, and in each of two.
ALONE, IN_BOTH = 7.0, 4.6
#: Where one run would pass alone, the other's average score confirms it from the first of these on.
#: Below the second, that run has failed, and a peak that they share is its noise.
_CONFIRMS, _FAILED = 2.5, 1.5
#: Two maps whose finest detail correlates by the second of these share their noise, as when both
#: come from one series, and count as one. Up to the first they count as two.
_SHARED_NOISE = 0.4, 0.7
#: For the agreement, tissue responds from the first score on, and is seen again from the second.
_RESPONDS, _SEEN = 4.0, 2.0
_LEAST_ML = 0.2
#: One run outweighs several silent ones from this multiple of `ALONE` on.
_AGAINST_MOST = 1.3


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


def joint_strength(fine: Scored, other: Scored) -> float:
    """The strongest response in both runs, as a multiple of what a clear one needs."""
    a, b = _side_by_side(fine.detail, other.detail)
    alike = float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))
    both, confirms = (np.interp(alike, _SHARED_NOISE, (n, ALONE)) for n in (IN_BOTH, _CONFIRMS))
    best, most = 0.0, math.inf
    for x, y in itertools.permutations((fine.score, other.score)):
        seen, own = _side_by_side(x, y)
        seen, own = seen * np.sign(own), np.abs(own)
        best = max(best, np.minimum(seen, own).max(initial=0) / both)
        if (echo := _echo(seen, own)) is not None:
            best, most = (
                max(best, min(own.max() / ALONE, echo / confirms)),
                min(most, echo / _FAILED),
            )
    return float(min(best, most if most < 1 else math.inf))


def signal_strength(runs: Sequence[Scored]) -> float:
    """The strongest response, as a multiple of what a clear one needs. From 1 on it is clear."""
    fine, *others = runs
    if not others:
        return float(np.abs(fine.score.values).max()) / ALONE
    return max(joint_strength(fine, other) for other in others)


def silent_runs(maps: Sequence[Volume]) -> list[int]:
    """The runs that show nothing: alone, with another, or where the strongest run is clear.

    If that is most of them, the strongest may be chance, and must stand out further.
    """
    runs = list(map(scored, maps))
    # A map without any high z may still stand out from its own background, if that is flat.
    highest = [float(np.abs(each.values).max()) / _RESPONDS for each in maps]
    alone = [signal_strength([r]) if z >= 1 else 0 for r, z in zip(runs, highest, strict=True)]
    leader = runs[int(np.argmax(alone))]

    def is_silent(run: Scored) -> bool:
        echo = _echo(*_side_by_side(run.score, leader.score))
        failed = echo is not None and echo < _FAILED
        return failed and all(joint_strength(run, other) < 1 for other in runs if other is not run)

    silent = [k for k, run in enumerate(runs) if alone[k] < 1 and is_silent(run)]
    return silent if 2 * len(silent) <= len(runs) or max(alone) >= _AGAINST_MOST else []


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
    message = (
        f"{NO_SIGNAL}: the strongest response reaches only {math.floor(100 * strength)}% of the "
        "height that sets it apart from real noise. What is marked may be noise, and what is not "
        "may still work, so do not read this map as activation."
    )
    return [Notice(Code.NO_CLEAR_SIGNAL, message)] if strength < 1 else []
