"""How well two visits' marks agree. docs/evidence/marks.md defines the measures."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dualres_bids.geometry.grids import bounding_box, unmask, voxel_edges, voxel_volume

from . import scoring

MEASURES = "Dice", "confirmed", "found", "contradicted", "clusters", "ml"
#: Whether more of each of the first four is better.
BETTER = np.array([1, 1, 1, -1])
#: What they must be on the first deal of the repeated runs.
TARGETS = 0.74, 0.9, 0.85, 0.1
LESION_RADIUS = 10.0


def average(rows):
    """The mean of each measure, over the rows in which it is defined."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmean(np.array(rows, float), axis=0)


def _share(flags):
    return np.mean(flags) if len(flags) else np.nan


@dataclass(frozen=True)
class Judge:
    """Scores the marks (n,) of a pair of `Visits`."""

    visits: object

    @cached_property
    def _grid(self):
        volume = self.visits.both[0].case.maps[0].volume
        return volume.mask[bounding_box(volume.mask)], volume.affine

    @cached_property
    def _scores(self):
        return [scoring.score(visit.judges) for visit in self.visits.both]

    def practice(self, sign=1):
        return [scoring.practice(visit.case.maps, sign) for visit in self.visits.both]

    def distances(self, marked):
        """From a lesion at each voxel in turn to the nearest of the marks."""
        mask, affine = self._grid
        if not marked.any():
            return np.full(len(marked), np.inf)
        away = ndimage.distance_transform_edt(~unmask(marked, mask), voxel_edges(affine))
        return np.maximum(away[mask] - LESION_RADIUS, 0)

    def measures(self, marks, sign=1):
        """The `MEASURES`. Two visits without marks have a Dice of 0, since the task was done."""
        mask, affine = self._grid
        each = []
        for marked, other in zip(marks, self._scores[::-1], strict=True):
            numbers = scoring.parts(marked, mask)
            means = np.bincount(numbers, sign * other)[1:] / np.bincount(numbers)[1:]
            each.append([_share(means > 1.65), _share(marked[sign * other > 5]), len(means)])
        confirmed, found, clusters = average(each)
        near, far = np.sort([self.distances(marked) for marked in marks], axis=0)
        total = np.sum(marks)
        dice = 2 * np.sum(marks[0] & marks[1]) / max(total, 1)
        ml = total / 2 * voxel_volume(affine) / 1000
        return [dice, confirmed, found, _share(far[near <= 5] > 10), clusters, ml]
