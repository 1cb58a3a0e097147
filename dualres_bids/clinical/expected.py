"""Whether a task's response lies where its function is expected (docs/method/functions.md)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import Array, Volume, lookup, voxel_volume
from ..model.areas import DEFAULT_THRESHOLD
from ..notices import Code, Notice
from .clusters import cluster_members
from .field import Field
from .functions import CENTRAL, GYRUS, LATERAL, Function

#: The word for each hemisphere's sign.
SIDES = {-1: "left", 1: "right"}

# The limits that make an area expected were set by judgement, on the two people with a T1w image in
# docs/evidence/functions.md. Its tables `absent` and `weakened` test them. An area that peaks
# outside the region's centre must be strong, since any task activates premotor cortex.

#: An area lies partly in the region if this share of its voxels does.
_PARTLY_IN_REGION = 0.25
#: An area lies mostly in the region if this share of its voxels does.
_MOSTLY_IN_REGION = 0.6
#: A peak is among the leading ones if it reaches this share of the map's highest.
_LEADING_PEAK = 0.8
#: A peak is strong if it reaches this share of the map's highest.
_STRONG_PEAK = 0.5
#: An area counts for a side that holds, off the midline, this share of its voxels in the region.
_MIN_SHARE_ON_SIDE = 0.1

# The limits of the warning's causes were set by judgement.

#: From this volume on, the warning says how much of a silent side other areas reach.
_MIN_MENTIONED_ML = 1.0
#: A side lacks data if under this share of its gyri has any.
_MIN_COVERAGE = 0.75
#: A lesion this near to a side of the region may have silenced it.
NEAR_LESION_MM = 10.0

#: What it may mean if only the other side responds, by `Function.responds`.
_OTHER_SIDE = {
    "left": "left and right may have been exchanged, or the function may lie there",
    "right": "left and right may have been exchanged, or the function may lie there",
    "both": "the task may have been done on one side",
    "either": "the function may lie there",
}


@dataclass(frozen=True)
class Expected:
    """The region in which a ``function`` is expected, at a field's n voxels. Stored by name.

    - ``sides`` (n,) is -1 in the region's left half, 1 in its right half, and 0 outside it.
    - ``central`` (n,) is true in the centre of either half, and ``lateral`` (n,) off the midline.
    - ``covered`` has the shares of the left and of the right gyri that have data.
    - ``by_anatomy`` is true if the anatomical image placed the region, and false if MNI space did.
    - ``gyri`` is an image of the gyri, with data or without: -1 on the left and 1 on the right.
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
        """Sample a ``region`` at a field's ``points`` (n, 3) in mm.

        The region holds the signed bit flags of `region_in`. The mask of ``data`` says where the
        runs have signal.
        """
        has_data = lookup(data.mask, data.affine, region.points)
        signed_flags = region.values

        def coverage(side: int) -> float:
            in_gyri = (side * signed_flags).clip(0) & GYRUS > 0
            return float(has_data[in_gyri].sum() / max(np.count_nonzero(in_gyri), 1))

        at_points = lookup(region.data, region.affine, points).astype(np.int8)
        gyri = region.within(np.abs(region.data).astype(np.int8) & GYRUS > 0)
        return cls(
            function,
            sides=np.sign(at_points),
            central=np.abs(at_points) & CENTRAL > 0,
            lateral=np.abs(at_points) & LATERAL > 0,
            covered=(coverage(-1), coverage(1)),
            by_anatomy=by_anatomy,
            gyri=Volume(np.sign(gyri.data), gyri.mask, gyri.affine),
        )

    @property
    def inside(self) -> Array:
        """Which voxels (n,) lie in the region."""
        return self.sides != 0

    @property
    def wanted_sides(self) -> list[int]:
        """The sides (-1 for left, 1 for right) on which a response suits the function."""
        responds = self.function.responds
        return [side for side, word in SIDES.items() if responds in (word, "both", "either")]

    def _holds(self, field: Field, area: Array) -> bool:
        """Whether the area with these voxel indices is activated in the region, not merely near it.

        docs/method/functions.md has the three conditions as a table.
        """
        in_region = area[self.inside[area]]
        share = len(in_region) / len(area)
        if not share or field.mean[area].mean() < 0:
            return False
        peak = in_region[field.mean[in_region].argmax()]
        is_central = bool(self.central[peak])
        relative_height = float(field.mean[peak] / field.mean.max())
        if share < _PARTLY_IN_REGION:
            # A strong response may join its neighbours into one large area.
            return is_central and relative_height >= _LEADING_PEAK
        min_height = _STRONG_PEAK if share >= _MOSTLY_IN_REGION else _LEADING_PEAK
        return is_central or relative_height >= min_height

    def sides_of(self, field: Field, area: Array) -> set[int]:
        """The halves of the region (-1, 1) in which the area with these voxel indices lies.

        Where one side alone should respond, the area counts only for the side with more of it.
        """
        if not self._holds(field, area):
            return set()
        min_count = _MIN_SHARE_ON_SIDE * self.inside[area].sum()
        lateral_sides = self.sides[area][self.lateral[area]]
        counts = {side: (lateral_sides == side).sum() for side in SIDES}
        if len(self.wanted_sides) == 1:
            min_count = max(min_count, *counts.values())
        return {side for side in SIDES if counts[side] >= min_count}

    def suits(self, field: Field, area: Array) -> bool:
        """Whether the area with these voxel indices lies in a half that should respond."""
        return not self.sides_of(field, area).isdisjoint(self.wanted_sides)

    def is_near_lesion(self, sides: Sequence[int], distance: Array | None) -> bool:
        """Whether the lesion is near enough to have silenced the region on one of ``sides``.

        ``distance`` (n,) is from the lesion in mm, and ``None`` without a lesion.
        """
        if distance is None:
            return False
        return bool((distance[np.isin(self.sides, sides)] <= NEAR_LESION_MM).any())

    def is_covered(self, side: int) -> bool:
        """Whether enough of a side's gyri has data for a response there to have been seen."""
        return self.covered[side > 0] >= _MIN_COVERAGE


def _silent_sides(expected: Expected, responding: set[int], distance: Array | None) -> list[int]:
    """The sides that should respond, and are not among the ``responding`` ones.

    If either side may respond and one does, the other counts as silent only if it is the
    function's usual side and the lesion may have silenced it.
    """
    silent = [side for side in expected.wanted_sides if side not in responding]
    if expected.function.responds != "either" or not responding:
        return silent
    usual = [side for side in silent if SIDES[side] == expected.function.usual]
    return usual if expected.is_near_lesion(usual, distance) else []


def _causes(
    expected: Expected,
    silent: list[int],
    responding: set[int],
    distance: Array | None,
    has_areas: bool,
) -> list[str]:
    """Phrases for all that may explain the ``silent`` sides.

    ``has_areas`` says whether any part of the brain is activated.
    """
    causes = []
    if expected.is_near_lesion(silent, distance):
        causes.append("the lesion lies in or beside it, and can silence tissue that works")
    if not all(map(expected.is_covered, silent)):
        lacking = 1 - min(expected.covered[side > 0] for side in silent)
        causes.append(f"{lacking:.0%} of it has no signal or was not scanned")
    if responding:
        causes.append(f"the other side responds, so {_OTHER_SIDE[expected.function.responds]}")
    elif has_areas:
        causes.append("other parts of the brain respond, so this may have been another task")
    else:
        causes.append("the task may not have been done")
    if distance is None:
        causes.append("a lesion there could silence it")
    return causes


def absent_notices(field: Field, expected: Expected, distance: Array | None = None) -> list[Notice]:
    """A warning if the areas rule finds no expected area on a side that should have one.

    ``field`` must be under that rule, and ``distance`` (n,) is from the lesion in mm. The default
    threshold decides, so that no choice of another hides the warning.
    """
    function = expected.function
    activated = (field.activation >= DEFAULT_THRESHOLD) & (field.mean > 0)
    areas = cluster_members(field, activated)
    responding = {side for area in areas for side in expected.sides_of(field, area)}
    silent = _silent_sides(expected, responding, distance)
    if not silent:
        return []
    causes = _causes(expected, silent, responding, distance, has_areas=bool(areas))
    place = f"{SIDES[silent[0]]} {function.cortex}" if len(silent) == 1 else function.cortex
    marked_ml = np.isin(expected.sides[activated], silent).sum() * voxel_volume(field.affine) / 1000
    overlap = ""
    if marked_ml >= _MIN_MENTIONED_ML:
        overlap = f" Other areas reach {marked_ml:.1f} ml of it."
    headline = (
        f"No area of activation is centred on the {place}, where “{function.name}” is expected."
        f"{overlap} Possible causes: {'; '.join(causes)}. That tissue may still work."
    )
    message = f"{headline} Check the task and its function, and map that tissue by other means."
    return [Notice(Code.EXPECTED_ABSENT, message, headline=headline)]
