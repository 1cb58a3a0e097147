"""Masks from closed contours in parallel planes, as a DICOM Structure Set has them.

Contours that give no mask raise a ``ValueError``, whose text is the reason as a clause.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .grids import Array, apply_affine

#: Contours lie in one plane if they are within so many millimetres of it.
_FLAT_MM = 0.1
#: Two planes with contours are neighbours, with no gap between them, up to this distance.
_NEIGHBOURS_MM = 5.0
#: They also are at the usual distance of their planes, if that is no more than this.
_THICKEST_MM = 10.0
#: A mask's pixels are no larger, so that it has the contours' area.
_PIXEL_MM = 1.0
#: Contours whose masks would be larger are refused.
_MOST_VOXELS = 200_000_000


@dataclass(frozen=True)
class Contour:
    """A polygon's ``points`` (n, 3). An ``exclusive`` one also takes away what it overlaps."""

    points: Array
    exclusive: bool = False

    @property
    def area(self) -> Array:
        """The polygon's vector area (3,): along its normal, and as long as its area in mm^2."""
        points = self.points - self.points[0]
        return np.cross(points, np.roll(points, -1, axis=0)).sum(axis=0) / 2


@dataclass(frozen=True)
class Plane:
    """A stack of parallel slices, ``distance`` mm apart, one of which has a voxel at ``origin``.

    ``across`` (3, 2) has the two steps in mm from a voxel to its neighbours within a slice.
    """

    across: Array
    distance: float
    origin: Array

    def holds(self, points: Array) -> bool:
        """Whether the ``points`` (n, 3) all lie in its slices."""
        normal = np.cross(*self.across.T)
        slices = (points - self.origin) @ normal / np.linalg.norm(normal) / self.distance
        return bool(np.abs(slices - np.rint(slices)).max() * self.distance <= _FLAT_MM)


def plane_of(affine: Array, normal: Array) -> Plane | None:
    """The slices of a grid that have this unit ``normal``, or ``None`` if it has no such slices."""
    steps = affine[:3, :3]
    heights = np.abs(normal @ steps)
    axis = int(heights.argmax())
    across = np.delete(steps, axis, axis=1)
    is_parallel = (np.delete(heights, axis) < 2e-3 * np.linalg.norm(across, axis=0)).all()
    return Plane(across, float(heights[axis]), affine[:3, 3]) if is_parallel else None


def slice_distance(offsets: Array, usual: float) -> float:
    """The distance between the slices of an even stack that has some at these ``offsets`` in mm.

    Of the distances that would do, it is the one nearest to the ``usual``.

    >>> slice_distance(np.array([40.0, 80.0]), 4), slice_distance(np.array([0.0, 50, 105]), 4)
    (4.0, 5.0)
    """
    if not (np.diff(np.sort(offsets)) > _FLAT_MM).any():
        return usual
    heights = offsets - offsets.min()
    counts = np.arange(1, max(round(2 * heights.max() / usual), 1) + 1)
    candidates = heights.max() / counts
    for distance in sorted(candidates, key=lambda candidate: abs(np.log(candidate / usual))):
        if np.abs(heights - np.rint(heights / distance) * distance).max() <= _FLAT_MM:
            return float(distance)
    raise ValueError("the slices form no even stack")


def normal_of(contours: Sequence[Contour]) -> Array:
    """The unit normal (3,) of the largest of the ``contours``."""
    area = max((contour.area for contour in contours), key=np.linalg.norm)
    if not np.linalg.norm(area):
        raise ValueError("the contours have no area")
    return area / np.linalg.norm(area)


@dataclass(frozen=True)
class _Slab:
    """The ``contours`` of one plane, which stand for the heights from ``low`` to ``high``."""

    contours: list[Contour]
    low: float
    high: float


def _slabs(contours: Sequence[Contour], normal: Array, thickness: float) -> list[_Slab]:
    """Group the ``contours`` by plane, and give each plane its extent along the ``normal``.

    Neighbouring planes meet halfway. A plane with one neighbour reaches as far to its other side,
    and one with none has the image's ``thickness``.
    """
    planes: list[tuple[float, list[Contour]]] = []
    for contour in sorted(contours, key=lambda contour: contour.points[0] @ normal):
        height = float((contour.points @ normal).mean())
        if not planes or height - planes[-1][0] > 2 * _FLAT_MM:
            planes.append((height, []))
        planes[-1][1].append(contour)
    steps = np.diff([height for height, _ in planes])
    usual = float(np.median(steps)) if len(steps) > 1 else 0.0
    usual_reach = usual if usual <= _THICKEST_MM else 0
    reach = max(_NEIGHBOURS_MM, thickness, usual_reach) + 2 * _FLAT_MM
    # The distance from each plane to the next, or None if they are no neighbours.
    gaps = [None, *(float(step) if step <= reach else None for step in steps), None]
    slabs = []
    for (height, in_plane), below, above in zip(planes, gaps, gaps[1:], strict=False):
        low = height - (below or above or thickness) / 2
        high = height + (above or below or thickness) / 2
        slabs.append(_Slab(in_plane, low, high))
    return slabs


def _grid_around(slabs: Sequence[_Slab], plane: Plane, normal: Array) -> tuple[Array, Array]:
    """The affine and the shape of a grid around the ``slabs``, which subdivides the ``plane``'s."""
    parts = np.ceil(np.linalg.norm(plane.across, axis=0) / _PIXEL_MM - 0.1).clip(1)
    layers = 2 * np.ceil(plane.distance / _PIXEL_MM / 2)  # Even, since slabs meet halfway.
    axes = np.c_[plane.across / parts, normal * plane.distance / layers]
    origin = plane.origin + axes @ ((1 - np.r_[parts, layers]) / 2)
    corners = [
        contour.points + np.outer(height - contour.points @ normal, normal)
        for slab in slabs
        for contour in slab.contours
        for height in (slab.low, slab.high)
    ]
    voxels = (np.concatenate(corners) - origin) @ np.linalg.inv(axes).T
    low = np.rint(voxels.min(axis=0))
    high = np.rint(voxels.max(axis=0))
    affine = np.eye(4)
    affine[:3, :3] = axes
    affine[:3, 3] = origin + axes @ low
    return affine, (high - low + 1).astype(int)


def _filled(slabs: Sequence[_Slab], normal: Array, affine: Array, shape: Array) -> Array:
    """The mask of the ``slabs`` on a grid. A contour within a larger one is a hole in that."""
    from matplotlib.path import Path  # Slow to import.

    mask = np.zeros(shape, bool)
    to_voxels = np.linalg.inv(affine)
    pixels = np.indices(shape[:2].tolist()).reshape(2, -1).T
    heights = normal @ affine[:3, 3] + normal @ affine[:3, 2] * np.arange(shape[2]) + 1e-6
    for slab in slabs:
        area = np.zeros(shape[:2], bool)
        for contour in sorted(slab.contours, key=lambda contour: -np.linalg.norm(contour.area)):
            voxels = apply_affine(to_voxels, contour.points)
            inside = Path(voxels[:, :2]).contains_points(pixels).reshape(area.shape)
            is_hole = area[inside].all() and inside.sum() < area.sum()
            area = area ^ inside if contour.exclusive or is_hole else area | inside
        layers = (heights >= slab.low) & (heights < slab.high)
        middle_layer = np.abs(heights - (slab.low + slab.high) / 2).argmin()
        layers[middle_layer] = True  # Even the thinnest slab gets one.
        mask[..., layers] |= area[..., None]
    return mask


def _plane_through(point: Array, normal: Array) -> Plane:
    """Slices of square pixels with this unit ``normal``, for contours that lie on no image."""
    first = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
    first *= _PIXEL_MM / np.linalg.norm(first)
    return Plane(np.c_[first, np.cross(normal, first)], _PIXEL_MM, point)


def fill_contours(
    segments: Mapping[int, Sequence[Contour]], image: Array | None
) -> tuple[dict[int, Array], Array]:
    """The mask of each of the ``segments``, by its number, and the affine that all masks share.

    ``image`` is the affine of the image that the contours were drawn on, if that is known.
    """
    all_contours = [contour for contours in segments.values() for contour in contours]
    if not all_contours:
        return {number: np.zeros((1, 1, 1), bool) for number in segments}, np.eye(4)
    normal = normal_of(all_contours)
    if max(np.ptp(contour.points @ normal) for contour in all_contours) > 2 * _FLAT_MM:
        raise ValueError("the contours are not parallel")

    plane = None if image is None else plane_of(image, normal)
    if plane:
        normal = np.cross(*plane.across.T)
        normal = normal / np.linalg.norm(normal)
    else:
        plane = _plane_through(all_contours[0].points[0], normal)

    slabs_of = {
        number: _slabs(contours, normal, plane.distance) for number, contours in segments.items()
    }
    all_slabs = [slab for slabs in slabs_of.values() for slab in slabs]
    affine, shape = _grid_around(all_slabs, plane, normal)
    if shape.prod(dtype=float) > _MOST_VOXELS:
        raise ValueError("the contours span more than a head")
    masks = {number: _filled(slabs, normal, affine, shape) for number, slabs in slabs_of.items()}
    return masks, affine
