"""Closed contours in parallel planes, as masks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .grids import Array, apply_affine

#: Contours lie in one plane if they are within so many millimetres of it.
_FLAT_MM = 0.1
#: Planes are neighbours up to the first distance, or up to the second if that is their usual one.
_NEIGHBOURS_MM = 5.0
_THICKEST_MM = 10.0
#: A mask's pixels are no larger, so that it has the contours' area.
_PIXEL_MM = 1.0
_MOST_VOXELS = 200_000_000


@dataclass(frozen=True)
class Contour:
    """A polygon's ``points`` (n, 3). An ``exclusive`` one also takes away what it overlaps."""

    points: Array
    exclusive: bool = False

    @property
    def area(self) -> Array:
        """A vector along its normal, as long as its area."""
        points = self.points - self.points[0]
        return np.cross(points, np.roll(points, -1, axis=0)).sum(axis=0) / 2


@dataclass(frozen=True)
class Plane:
    """An image's steps ``across`` (3, 2) a slice, and the ``distance`` between its slices."""

    across: Array
    distance: float
    origin: Array

    def holds(self, points: Array) -> bool:
        """Whether the ``points`` (n, 3) all lie in its slices."""
        normal = np.cross(*self.across.T)
        slices = (points - self.origin) @ normal / np.linalg.norm(normal) / self.distance
        return bool(np.abs(slices - np.rint(slices)).max() * self.distance <= _FLAT_MM)


def plane_of(affine: Array, normal: Array) -> Plane | None:
    """The slices of a grid that have this unit ``normal``, if it has such."""
    steps = affine[:3, :3]
    heights = np.abs(normal @ steps)
    axis = int(heights.argmax())
    across = np.delete(steps, axis, axis=1)
    is_parallel = (np.delete(heights, axis) < 2e-3 * np.linalg.norm(across, axis=0)).all()
    return Plane(across, float(heights[axis]), affine[:3, 3]) if is_parallel else None


def _steps_between(offsets: Array) -> Array:
    steps = np.diff(np.sort(offsets))
    return steps[steps > _FLAT_MM]


def slice_distance(offsets: Array, usual: float) -> float:
    """The distance nearest the ``usual`` one of an even stack that has slices at these ``offsets``.

    >>> slice_distance(np.array([40.0, 80.0]), 4), slice_distance(np.array([0.0, 50, 105]), 4)
    (4.0, 5.0)
    """
    if not len(_steps_between(offsets)):
        return usual
    heights = offsets - offsets.min()
    counts = np.arange(1, max(round(2 * heights.max() / usual), 1) + 1)
    for distance in sorted(heights.max() / counts, key=lambda each: abs(np.log(each / usual))):
        if np.abs(heights - np.rint(heights / distance) * distance).max() <= _FLAT_MM:
            return float(distance)
    raise ValueError("the slices form no even stack")


def normal_of(contours: Sequence[Contour]) -> Array:
    """The unit normal of the largest."""
    area = max((each.area for each in contours), key=np.linalg.norm)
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
    """Neighbouring planes meet halfway. One without a neighbour has the image's ``thickness``."""
    planes: list[tuple[float, list[Contour]]] = []
    for contour in sorted(contours, key=lambda each: each.points[0] @ normal):
        height = float((contour.points @ normal).mean())
        if not planes or height - planes[-1][0] > 2 * _FLAT_MM:
            planes.append((height, []))
        planes[-1][1].append(contour)
    steps = np.diff([height for height, _ in planes])
    usual = float(np.median(steps)) if len(steps) > 1 else 0.0
    reach = max(_NEIGHBOURS_MM, thickness, usual if usual <= _THICKEST_MM else 0) + 2 * _FLAT_MM
    gaps = [None, *(float(step) if step <= reach else None for step in steps), None]
    return [
        _Slab(
            own,
            height - (below or above or thickness) / 2,
            height + (above or below or thickness) / 2,
        )
        for (height, own), below, above in zip(planes, gaps, gaps[1:], strict=False)
    ]


def _grid_around(slabs: Sequence[_Slab], plane: Plane, normal: Array) -> tuple[Array, Array]:
    """The affine and the shape of a grid that divides the ``plane``'s voxels."""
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
    """A contour within a larger one is a hole in that."""
    from matplotlib.path import Path  # Slow to import.

    mask = np.zeros(shape, bool)
    to_voxels = np.linalg.inv(affine)
    pixels = np.indices(shape[:2].tolist()).reshape(2, -1).T
    heights = normal @ affine[:3, 3] + normal @ affine[:3, 2] * np.arange(shape[2]) + 1e-6
    for slab in slabs:
        area = np.zeros(shape[:2], bool)
        for contour in sorted(slab.contours, key=lambda each: -np.linalg.norm(each.area)):
            voxels = apply_affine(to_voxels, contour.points)
            inside = Path(voxels[:, :2]).contains_points(pixels).reshape(area.shape)
            is_hole = area[inside].all() and inside.sum() < area.sum()
            area = area ^ inside if contour.exclusive or is_hole else area | inside
        own = (heights >= slab.low) & (heights < slab.high)
        own[np.abs(heights - (slab.low + slab.high) / 2).argmin()] = True
        mask[..., own] |= area[..., None]
    return mask


def fill_contours(
    segments: Mapping[int, Sequence[Contour]], image: Array | None
) -> tuple[dict[int, Array], Array]:
    """Each segment's mask, and their affine. ``image`` is that of any image under them."""
    if not (every := [contour for own in segments.values() for contour in own]):
        return {number: np.zeros((1, 1, 1), bool) for number in segments}, np.eye(4)
    normal = normal_of(every)
    if max(np.ptp(each.points @ normal) for each in every) > 2 * _FLAT_MM:
        raise ValueError("the contours are not parallel")
    if plane := plane_of(image, normal) if image is not None else None:
        normal = np.cross(*plane.across.T) / np.linalg.norm(np.cross(*plane.across.T))
    else:
        first = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
        first *= _PIXEL_MM / np.linalg.norm(first)
        plane = Plane(np.c_[first, np.cross(normal, first)], _PIXEL_MM, every[0].points[0])
    slabs = {number: _slabs(own, normal, plane.distance) for number, own in segments.items()}
    affine, shape = _grid_around([slab for own in slabs.values() for slab in own], plane, normal)
    if shape.prod(dtype=float) > _MOST_VOXELS:
        raise ValueError("the contours span more than a head")
    return {number: _filled(own, normal, affine, shape) for number, own in slabs.items()}, affine
