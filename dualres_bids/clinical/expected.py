"""Whether a task's response lies where its function is expected (docs/clinic/functions.md)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import Array, Volume, lookup, voxel_volume
from ..model.areas import USUAL
from ..notices import Code, Notice
from .clusters import cluster_members
from .field import Field
from .functions import CENTRAL, GYRUS, LATERAL, Function

SIDES = {-1: "left", 1: "right"}
#: An expected area has this share of its voxels in the region.
_IN_REGION = 0.25
#: One that peaks outside the region's centre needs more, since any task lights premotor cortex: the
#: first share of the map's highest peak, or the second with the third share of it in the region.
_LEADS = 0.8
_STRONG = 0.5
_MOSTLY_IN_REGION = 0.6
#: An area responds for a side that has this share of its voxels in the region, off the midline.
#: Where one side alone should respond, the area counts only for the side that has more of them.
_ON_SIDE = 0.1
#: From this volume on, the warning says how much of a silent side other areas reach.
_WORTH_SAYING_ML = 1.0
#: A side lacks data if under this share of its gyri has any.
_COVERED = 0.75
#: A lesion this near to a side of the region may have silenced it.
BESIDE_MM = 10.0
#: What it may mean if only the other side responds, by the sides that should.
_OTHER_SIDE = {
    "left": "left and right may have been exchanged, or the function may lie there",
    "right": "left and right may have been exchanged, or the function may lie there",
    "both": "the task may have been done on one side",
    "either": "the function may lie there",
}


@dataclass(frozen=True)
class Expected:
    """The region of a ``function``: ``sides`` (n,) is -1 in its left half, 1 in its right, else 0.

    Some voxels (n,) are ``central``, and some ``lateral``. ``covered`` has the shares of its left
    and of its right gyri that have data. It was placed ``by_anatomy``, or else in MNI space.
    ``gyri`` has the sides of all its tissue, with data or without.
    """

    function: Function
    sides: Array
    central: Array
    lateral: Array
    covered: tuple[float, float]
    by_anatomy: bool
    gyri: Volume | None = None

    @classmethod
    def of(
        cls, function: Function, region: Volume, points: Array, data: Volume, by_anatomy: bool
    ) -> "Expected":
        """A ``region`` as `region_in` gives it, at a field's ``points``."""
        measured = lookup(data.mask, data.affine, region.points)
        bits = region.values
        halves = (measured[(side * bits).clip(0) & GYRUS > 0] for side in SIDES)
        left, right = (float(half.sum() / max(len(half), 1)) for half in halves)
        own = lookup(region.data, region.affine, points).astype(np.int8)
        central, lateral = (np.abs(own) & bit > 0 for bit in (CENTRAL, LATERAL))
        tissue = region.within(np.abs(region.data).astype(np.int8) & GYRUS > 0)
        gyri = Volume(np.sign(tissue.data), tissue.mask, tissue.affine)
        return cls(function, np.sign(own), central, lateral, (left, right), by_anatomy, gyri)

    @property
    def inside(self) -> Array:
        """Which voxels (n,) lie in the region."""
        return self.sides != 0

    @property
    def wanted(self) -> list[int]:
        """The sides on which a response suits the function."""
        responds = self.function.responds
        return [side for side, word in SIDES.items() if responds in (word, "both", "either")]

    def _holds(self, field: Field, area: Array) -> bool:
        """Whether an area of these voxels lies in the region, and not merely near it."""
        own = area[self.inside[area]]
        share = len(own) / len(area)
        if not share or field.mean[area].mean() < 0:
            return False
        peak = own[field.mean[own].argmax()]
        is_central = bool(self.central[peak])
        of_highest = float(field.mean[peak] / field.mean.max())
        if share < _IN_REGION:  # A strong response may join its neighbours into one large area.
            return is_central and of_highest >= _LEADS
        return is_central or of_highest >= (_STRONG if share >= _MOSTLY_IN_REGION else _LEADS)

    def sides_of(self, field: Field, area: Array) -> set[int]:
        """The halves of the region in which an area of these voxels lies."""
        if not self._holds(field, area):
            return set()
        least = _ON_SIDE * self.inside[area].sum()
        lateral = self.sides[area][self.lateral[area]]
        counts = {side: (lateral == side).sum() for side in SIDES}
        if len(self.wanted) == 1:
            least = max(least, *counts.values())
        return {side for side in SIDES if counts[side] >= least}

    def suits(self, field: Field, area: Array) -> bool:
        """Whether that is an expected area."""
        return not self.sides_of(field, area).isdisjoint(self.wanted)

    def is_beside(self, sides: Sequence[int], distance: Array | None) -> bool:
        """Whether the lesion, at this ``distance`` (n,), may have silenced one of these sides."""
        own = np.isin(self.sides, sides)
        return distance is not None and bool((distance[own] <= BESIDE_MM).any())

    def is_covered(self, side: int) -> bool:
        """Whether a response on that side would have been seen."""
        return self.covered[side > 0] >= _COVERED


def _silent_sides(expected: Expected, responding: set[int], distance: Array | None) -> list[int]:
    """Where either side may respond, the usual one counts if a lesion may have silenced it."""
    silent = [side for side in expected.wanted if side not in responding]
    if expected.function.responds != "either" or not responding:
        return silent
    usual = [side for side in silent if SIDES[side] == expected.function.usual]
    return usual if expected.is_beside(usual, distance) else []


def _causes(
    expected: Expected, silent: list[int], responding: set[int], distance: Array | None
) -> list[str]:
    """What was seen that may explain it."""
    causes = []
    if expected.is_beside(silent, distance):
        causes.append("the lesion lies in or beside it, and can silence tissue that works")
    if not all(map(expected.is_covered, silent)):
        lacking = 1 - min(expected.covered[side > 0] for side in silent)
        causes.append(f"{lacking:.0%} of it has no signal or was not scanned")
    if responding:
        causes.append(f"the other side responds, so {_OTHER_SIDE[expected.function.responds]}")
    return causes


def absent_notices(field: Field, expected: Expected, distance: Array | None = None) -> list[Notice]:
    """A warning if the areas rule finds no expected area on a side that should have one.

    ``field`` is under that rule, and ``distance`` (n,) is from the lesion. The usual threshold
    decides, so that no choice of another hides the warning.
    """
    function = expected.function
    activated = (field.activation >= USUAL) & (field.mean > 0)
    areas = cluster_members(field, activated)
    responding = {side for area in areas for side in expected.sides_of(field, area)}
    if not (silent := _silent_sides(expected, responding, distance)):
        return []
    causes = _causes(expected, silent, responding, distance)
    if areas and not responding:
        causes.append("other parts of the brain respond, so this may have been another task")
    if not areas:
        causes.append("the task may not have been done")
    if distance is None:
        causes.append("a lesion there could silence it")
    place = f"{SIDES[silent[0]]} {function.cortex}" if len(silent) == 1 else function.cortex
    marked_ml = np.isin(expected.sides[activated], silent).sum() * voxel_volume(field.affine) / 1000
    edges = f" Other areas reach {marked_ml:.1f} ml of it." if marked_ml >= _WORTH_SAYING_ML else ""
    headline = (
        f"No area of activation is centred on the {place}, where “{function.name}” is expected."
        f"{edges} "
        f"Possible causes: {'; '.join(causes)}. That tissue may still work."
    )
    message = f"{headline} Check the task and its function, and map that tissue by other means."
    return [Notice(Code.EXPECTED_ABSENT, message, headline=headline)]
