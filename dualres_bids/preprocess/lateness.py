"""Tissue that responds late, found in all runs together (docs/clinic/exams.md, "Late tissue")."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, lookup, unmask
from .sketch import SITE_MM, as_z, at_sites, peaks

#: Seconds after the run's own response: those searched, and those that have a z map.
DELAYS = np.arange(-4.0, 12)
FITTED = np.array([4.0, 6.0, 8.0])
#: Tissue is late from the first of these on. Beyond the second, it may as well be negative.
LATE = 3.0
_LATEST = 9.5
#: The z of the late response, and its gain over one on time in twice the log of the likelihood:
#: for tissue to be fitted as late, and to be kept from the label inactive.
_SURE = (5.0, 12.0)
_SUSPECT = (3.5, 4.0)
#: A late area reaches this far beyond its sure sites, wherever the late response fits better.
#: A voxel follows its site in that, unless it gains or loses this much itself.
_REACH_MM = 8.0
_OVERRULES = 4.0
#: A delay is given from this z on.
_MEASURED = 4.0


@dataclass(frozen=True)
class Delays:
    """How well a run's ``conditions`` fit (`DELAYS`, n) at its ``sites``, as `Sketch.fits` says.

    ``scores`` has a contrast's z map at each of the delays `FITTED`, and ``gains`` how much better
    all conditions together fit there than on time.
    """

    sites: Volume
    fits: Array
    conditions: int
    scores: list[Volume]
    gains: list[Volume]

    def moved(self, motion: Array) -> "Delays":
        """The same in another space."""
        scores, gains = ([each.moved(motion) for each in own] for own in (self.scores, self.gains))
        return replace(self, sites=self.sites.moved(motion), scores=scores, gains=gains)


@dataclass(frozen=True)
class Late:
    """At some points (n,): the ``delay`` in seconds, or zero where nothing responds.

    The ``fitted`` points have the z of their delay. The ``suspect`` ones may be late too.
    """

    delay: Array
    fitted: Array
    suspect: Array


def _at_delay(maps: Sequence[Volume], points: Array, delay: Array) -> Array:
    """The values (n,) at ``points``, in that of the maps of `FITTED` which suits each ``delay``."""
    scores = [lookup(each.data, each.affine, points) for each in maps]
    return np.choose(np.abs(delay[:, None] - FITTED).argmin(axis=1), scores)


class Lateness:
    """The late tissue that some ``runs`` show together.

    At some of the first run's sites, a response of another shape shows that it is ``not_late``.
    """

    def __init__(self, runs: Sequence[Delays], not_late: Array | None = None) -> None:
        self._runs = runs
        self._sites = runs[0].sites
        fits = np.sum([at_sites(run.fits, run.sites, self._sites) for run in runs], 0, float)
        conditions = sum(run.conditions for run in runs)
        delay, best = peaks(fits, DELAYS)
        late = fits[(DELAYS >= LATE) & (DELAYS <= _LATEST)].max(axis=0)
        # In blocks, an early or negative response can resemble a late one. To be sure, beat those.
        others = np.maximum(fits[DELAYS <= 1].max(axis=0), -fits[DELAYS <= LATE].min(axis=0))
        z = as_z(late, conditions)
        on_time = np.abs(fits[np.abs(DELAYS) <= 1]).max(axis=0)
        sure = (z >= _SURE[0]) & (late - others >= _SURE[1])
        may_be_late = np.ones(len(late), bool) if not_late is None else ~not_late
        suspect = (z >= _SUSPECT[0]) & (late - on_time >= _SUSPECT[1])
        inner = (delay > DELAYS[0]) & (delay <= _LATEST)
        measured = inner & (as_z(best, conditions) >= _MEASURED) & (best >= -fits.min(axis=0))
        measured &= may_be_late | (delay < LATE)
        nearby = self._spread(delay * (sure & may_be_late & inner & (delay >= LATE))) * may_be_late
        there = np.choose(np.rint(nearby - DELAYS[0]).astype(int), fits)
        better = (nearby > 0) & (there > np.abs(fits[DELAYS == 0][0]))
        self._maps = delay * measured, nearby, better, suspect | better

    def _spread(self, delay: Array) -> Array:
        """Give each site the delay of the nearest that has one, if that is within reach."""
        mask = self._sites.mask
        if not (grid := unmask(delay, mask)).any():
            return delay
        distance, nearest = ndimage.distance_transform_edt(grid == 0, SITE_MM, return_indices=True)
        return (grid[tuple(nearest)] * (distance <= _REACH_MM))[mask]

    def at(self, points: Array) -> Late:
        """What holds at the ``points`` (n, 3). Sites are too coarse for an area's edge."""
        grids = (unmask(each, self._sites.mask) for each in self._maps)
        delay, nearby, better, suspect = (lookup(g, self._sites.affine, points) for g in grids)
        fitted = nearby > 0
        own = points[nearby > 0]
        gain = sum(_at_delay(run.gains, own, nearby[fitted]) for run in self._runs)
        fitted[nearby > 0] = gain > np.where(better[fitted], -_OVERRULES, _OVERRULES)
        return Late(np.where(fitted, nearby, delay).astype(np.float32), fitted, suspect | fitted)

    def refitted(self, z: Volume, run: Delays) -> Volume:
        """A run's map, in which late tissue has the z of its own delay."""
        points = z.points
        values = z.values.copy()
        late = self.at(points)
        values[late.fitted] = _at_delay(run.scores, points[late.fitted], late.delay[late.fitted])
        return z.filled(values)
