"""Tissue that responds late, found in all runs together (docs/exams.md, "Late tissue")."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, lookup, unmask
from ..geometry.resampling import interpolate
from .sketch import SITE_MM, as_z, peaks

#: Seconds after the run's own response: those searched, and those that have a z map.
DELAYS, FITTED = np.arange(-4.0, 12), np.array([4.0, 6.0, 8.0])
#: Tissue is late from the first of these on. Beyond the second, it may as well be negative.
LATE, _LATEST = 3.0, 9.5
#: The z of the late response, and its gain over one on time in twice the log of the likelihood:
#: for tissue to be fitted as late, and to be kept from the label inactive.
_SURE, _SUSPECT = (5.0, 12.0), (3.5, 4.0)
#: A late area reaches this far beyond its sure sites, wherever the late response fits better.
_REACH_MM = 8.0
#: A delay is given from this z on.
_MEASURED = 4.0


@dataclass(frozen=True)
class Delays:
    """How well a run's ``conditions`` fit (`DELAYS`, n) at its ``sites``, as `Sketch.fits` says.

    ``scores`` has a contrast's z map at each of the delays `FITTED`.
    """

    sites: Volume
    fits: Array
    conditions: int
    scores: list[Volume]

    def moved(self, motion: Array) -> "Delays":
        """The same in another space."""
        scores = [each.moved(motion) for each in self.scores]
        return replace(self, sites=self.sites.moved(motion), scores=scores)


@dataclass(frozen=True)
class Late:
    """At some points (n,): the ``delay`` in seconds, or zero where nothing responds.

    The ``fitted`` points have the z of their delay. The ``suspect`` ones may be late too.
    """

    delay: Array
    fitted: Array
    suspect: Array


@dataclass(frozen=True)
class LateSites:
    """Maps over the sites. A late response fits better where the ``advantage`` is positive."""

    delay: Volume
    advantage: Volume
    suspect: Array

    @classmethod
    def of(cls, runs: Sequence[Delays]) -> "LateSites":
        """Pool the runs' evidence at the sites of the first."""
        sites, conditions = runs[0].sites, sum(run.conditions for run in runs)
        fits, points = np.zeros(runs[0].fits.shape), sites.points
        for run in runs:
            numbers = unmask(np.arange(1, run.fits.shape[1] + 1), run.sites.mask)
            own = lookup(numbers, run.sites.affine, points)
            fits += run.fits[:, own - 1] * (own > 0)
        delay, best = peaks(fits, DELAYS)
        # In blocks, a negative response that is on time resembles a positive one that is late.
        on_time = np.maximum(fits[DELAYS <= 1].max(axis=0), -fits[DELAYS <= LATE].min(axis=0))
        late = fits[(DELAYS >= LATE) & (DELAYS <= _LATEST)].max(axis=0)
        z = as_z(late, conditions)
        sure, suspect = ((z >= bar) & (late - on_time >= gain) for bar, gain in (_SURE, _SUSPECT))
        sure &= (delay >= LATE) & (delay <= _LATEST)
        measured = (as_z(best, conditions) >= _MEASURED) & (best >= -fits.min(axis=0))
        shown, advantage = delay * (measured & (np.abs(delay - LATE) < _LATEST - LATE)), 0 * best
        if sure.any():
            distance, nearest = ndimage.distance_transform_edt(
                ~unmask(sure, sites.mask), SITE_MM, return_indices=True
            )
            near = distance[sites.mask] <= _REACH_MM
            spread = unmask(delay, sites.mask)[tuple(nearest)][sites.mask]
            there = fits[
                np.rint(np.clip(spread, 0, _LATEST) - DELAYS[0]).astype(int), range(len(z))
            ]
            advantage = (there - np.abs(fits[DELAYS == 0][0])) * near
            shown, suspect = np.where(advantage > 0, spread, shown), suspect | (advantage > 0)
        return cls(sites.filled(shown), sites.filled(advantage), unmask(suspect, sites.mask))

    def at(self, points: Array) -> Late:
        """What holds at the ``points`` (n, 3)."""
        affine = self.delay.affine
        delay, own = (lookup(each.data, affine, points) for each in (self.delay, self.advantage))
        fitted = own > 0
        fitted[fitted] = interpolate(self.advantage, points[fitted]) > 0
        return Late(delay.astype(np.float32), fitted, lookup(self.suspect, affine, points))

    def refitted(self, z: Volume, run: Delays) -> Volume:
        """A run's map, in which late tissue has the z of its own delay."""
        points, values = z.points, z.values.copy()
        late = self.at(points)
        nearest = np.abs(late.delay[:, None] - FITTED).argmin(axis=1)
        for k, scores in enumerate(run.scores):
            own = late.fitted & (nearest == k)
            values[own] = lookup(scores.data, scores.affine, points[own])
        return z.filled(values)
