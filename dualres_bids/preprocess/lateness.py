"""Tissue that responds late, found in all runs (docs/method/exam-checks.md, "Late tissue").

The method is ours. Each run has a fit at each of its sites and each of `DELAYS`: twice the log of a
likelihood ratio, as `sketch.py` defines it. The runs are independent, so their fits are summed. A
site is late if its best late fit is significant, and beats the fits that could be mistaken for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, lookup, unmask
from .sketch import SITE_MM, as_z, at_sites, best_delays

#: The delays that are searched, in seconds after the run's usual response.
DELAYS = np.arange(-4.0, 12)
#: The delays in seconds for which each run has a z map.
FITTED_DELAYS = np.array([4.0, 6.0, 8.0])

# The thresholds below were set by judgement on the real runs of docs/evidence/exams.md, whose
# tables "late" and "searches" test them. A gain is a difference of fits.

#: A response is on time within this delay, either way.
_ON_TIME_SECONDS = 1
#: A response is late from this delay on.
_LATE_SECONDS = 3.0
#: Beyond this delay, a response may as well be a negative one.
_LATEST_SECONDS = 9.5
#: A site is surely late if its late response has this z,
_SURE_Z = 5.0
#: and this gain over any that is on time, early or negative.
_SURE_GAIN = 12.0
#: A site may be late, and so is never labelled inactive, if its late response has this z,
_SUSPECT_Z = 3.5
#: and this gain over one that is on time.
_SUSPECT_GAIN = 4.0
#: A late area reaches this far beyond its sure sites, wherever the late response fits better.
_REACH_MM = 8.0
#: A voxel follows its site in that, unless it gains or loses this much itself.
_OVERRULING_GAIN = 4.0
#: A site's delay is reported if its best response has this z.
_MEASURED_Z = 4.0


@dataclass(frozen=True)
class Delays:
    """What one run shows of the delay of its response.

    ``fits`` (`DELAYS`, sites) are those of its design at its ``sites``, and the design has so many
    ``conditions``. For each of the delays `FITTED_DELAYS`, ``scores`` has a contrast's z map, and
    ``gains`` a map of how much better the whole design fits with that delay than on time.
    """

    sites: Volume
    fits: Array
    conditions: int
    scores: list[Volume]
    gains: list[Volume]

    def moved(self, motion: Array) -> "Delays":
        """The same sites and maps, placed in another space by ``motion`` (4, 4)."""
        return replace(
            self,
            sites=self.sites.moved(motion),
            scores=[z_map.moved(motion) for z_map in self.scores],
            gains=[gain_map.moved(motion) for gain_map in self.gains],
        )


@dataclass(frozen=True)
class Late:
    """How late the tissue at some points responds. All arrays are (n,).

    ``delay`` is in seconds, and zero where nothing responds. The ``fitted`` points are late, and
    take their z from a delayed model. The ``suspect`` ones are those, and all that may be late.
    """

    delay: Array
    fitted: Array
    suspect: Array


def _at_delay(maps: Sequence[Volume], points: Array, delay: Array) -> Array:
    """Each point's value (n,) in that of the ``maps`` of `FITTED_DELAYS` nearest its ``delay``."""
    values = [lookup(volume.data, volume.affine, points) for volume in maps]
    return np.choose(np.abs(delay[:, None] - FITTED_DELAYS).argmin(axis=1), values)


def _sure_and_suspect(fits: Array, conditions: int) -> tuple[Array, Array]:
    """Which sites are surely late by their ``fits`` (`DELAYS`, sites), and which may be late."""
    late = fits[(DELAYS >= _LATE_SECONDS) & (DELAYS <= _LATEST_SECONDS)].max(axis=0)
    late_z = as_z(late, conditions)
    # In blocks, an early or a negative response can resemble a late one.
    early_or_on_time = fits[DELAYS <= _ON_TIME_SECONDS].max(axis=0)
    negative = -fits[DELAYS <= _LATE_SECONDS].min(axis=0)
    is_sure = (late_z >= _SURE_Z) & (late - np.maximum(early_or_on_time, negative) >= _SURE_GAIN)
    on_time = np.abs(fits[np.abs(DELAYS) <= _ON_TIME_SECONDS]).max(axis=0)
    is_suspect = (late_z >= _SUSPECT_Z) & (late - on_time >= _SUSPECT_GAIN)
    return is_sure, is_suspect


class Lateness:
    """The late tissue that some ``runs`` show together, at the sites of the first.

    ``not_late`` (sites,) is true where a response with transients fits better than a late one.
    """

    def __init__(self, runs: Sequence[Delays], not_late: Array | None = None) -> None:
        self._runs = runs
        self._sites = runs[0].sites
        fits = np.sum([at_sites(run.fits, run.sites, self._sites) for run in runs], 0, float)
        conditions = sum(run.conditions for run in runs)
        delay, best_fit = best_delays(fits, DELAYS)
        may_be_late = np.ones(len(delay), bool) if not_late is None else ~not_late

        is_in_range = (delay > DELAYS[0]) & (delay <= _LATEST_SECONDS)
        responds = as_z(best_fit, conditions) >= _MEASURED_Z
        is_positive = best_fit >= -fits.min(axis=0)
        is_measured = is_in_range & responds & is_positive
        is_measured &= may_be_late | (delay < _LATE_SECONDS)
        #: Each site's best delay in seconds, or zero if that is not measured.
        self._measured_delay = delay * is_measured

        is_sure, is_suspect = _sure_and_suspect(fits, conditions)
        is_sure = is_sure & may_be_late & is_in_range & (delay >= _LATE_SECONDS)
        #: The delay of the nearest site that is surely late, or zero if none is within reach.
        self._area_delay = self._spread(delay * is_sure) * may_be_late

        fit_at_area_delay = np.choose(np.rint(self._area_delay - DELAYS[0]).astype(int), fits)
        fit_on_time = np.abs(fits[DELAYS == 0][0])
        self._prefers_area_delay = (self._area_delay > 0) & (fit_at_area_delay > fit_on_time)
        self._is_suspect = is_suspect | self._prefers_area_delay

    def _spread(self, delay: Array) -> Array:
        """Give each site the ``delay`` of the nearest that has one, if that is within reach."""
        mask = self._sites.mask
        grid = unmask(delay, mask)
        if not grid.any():
            return delay
        distance, nearest = ndimage.distance_transform_edt(grid == 0, SITE_MM, return_indices=True)
        return (grid[tuple(nearest)] * (distance <= _REACH_MM))[mask]

    def _look_up(self, values: Array, points: Array) -> Array:
        return lookup(unmask(values, self._sites.mask), self._sites.affine, points)

    def at(self, points: Array) -> Late:
        """How late the tissue at ``points`` (n, 3) is.

        Sites are too coarse for the edge of a late area, so there each point's gain has a say.
        """
        area_delay = self._look_up(self._area_delay, points)
        near_area = area_delay > 0
        near_points = points[near_area]
        gain = sum(_at_delay(run.gains, near_points, area_delay[near_area]) for run in self._runs)
        site_is_late = self._look_up(self._prefers_area_delay, points)[near_area]
        is_fitted = near_area.copy()
        is_fitted[near_area] = gain > np.where(site_is_late, -_OVERRULING_GAIN, _OVERRULING_GAIN)
        delay = np.where(is_fitted, area_delay, self._look_up(self._measured_delay, points))
        is_suspect = self._look_up(self._is_suspect, points) | is_fitted
        return Late(delay.astype(np.float32), is_fitted, is_suspect)

    def refitted(self, z: Volume, run: Delays) -> Volume:
        """A run's map ``z``, in which late tissue has the z of the model with its delay."""
        points = z.points
        values = z.values.copy()
        late = self.at(points)
        values[late.fitted] = _at_delay(run.scores, points[late.fitted], late.delay[late.fitted])
        return z.filled(values)
