"""Closed contours in parallel planes, as masks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .grids import Array

#: Contours lie in one plane if they are within so many millimetres of it.
_FLAT_MM = 0.1
#: Planes that follow each other at up to this distance are slices, and farther ones are foci.
_THICKEST_MM = 5.0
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
    if not len(steps := _steps_between(offsets)):
        return usual
    least, whole = steps.min(), steps.sum()
    counts = np.arange(1, max(round(2 * least / usual), 1) + 1)
    for distance in sorted(least / counts, key=lambda each: abs(np.log(each / usual))):
        if np.abs(steps - np.rint(steps / distance) * distance).max() <= _FLAT_MM:
            return float(whole / np.rint(steps / distance).sum())
    raise ValueError("the slices form no even stack")


def normal_of(contours: Sequence[Contour]) -> Array:
    """The unit normal of the largest."""
    area = max((each.area for each in contours), key=np.linalg.norm)
    if not np.linalg.norm(area):
        raise ValueError("the contours have no area")
    return area / np.linalg.norm(area)


def _grid_around(contours: Sequence[Contour], image: Array | None) -> tuple[Array, Array]:
    """The affine and shape of a grid with each contour in a slice, along the ``image``'s axes."""
    normal, points = normal_of(contours), np.concatenate([each.points for each in contours])
    if max(np.ptp(each.points @ normal) for each in contours) > 2 * _FLAT_MM:
        raise ValueError("the contours are not parallel")
    offsets = np.array([(each.points @ normal).mean() for each in contours])
    if not (plane := plane_of(image, normal) if image is not None else None):
        first = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
        first *= _PIXEL_MM / np.linalg.norm(first)
        plane = Plane(np.c_[first, np.cross(normal, first)], _PIXEL_MM, points[0])
    steps = _steps_between(offsets)
    # A planning system may keep contours on other slices than the image's, or on every second.
    has_own_slices = len(steps) > 1 and steps.min() <= _THICKEST_MM
    distance = slice_distance(offsets, steps.min() if has_own_slices else plane.distance)
    parts = np.ceil(np.linalg.norm(plane.across, axis=0) / _PIXEL_MM - 0.1).clip(1)
    axes = np.c_[plane.across / parts, normal * distance]
    origin = plane.origin + plane.across @ ((1 / parts - 1) / 2)
    origin = origin + normal * (offsets.min() - origin @ normal)
    voxels = (points - origin) @ np.linalg.inv(axes).T
    low, high = np.rint(voxels.min(axis=0)), np.rint(voxels.max(axis=0))
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes, origin + axes @ low
    return affine, (high - low + 1).astype(int)


def _filled(contours: Sequence[Contour], affine: Array, shape: Array) -> Array:
    """A contour within a larger one is a hole in that."""
    from matplotlib.path import Path  # Slow to import.

    mask, to_voxels = np.zeros(shape, bool), np.linalg.inv(affine)
    pixels = np.indices(shape[:2].tolist()).reshape(2, -1).T
    for contour in sorted(contours, key=lambda each: -np.linalg.norm(each.area)):
        voxels = contour.points @ to_voxels[:3, :3].T + to_voxels[:3, 3]
        inside = Path(voxels[:, :2]).contains_points(pixels).reshape(shape[:2])
        so_far = mask[..., round(voxels[:, 2].mean())]
        is_hole = so_far[inside].all() and inside.sum() < so_far.sum()
        if contour.exclusive or is_hole:
            so_far ^= inside
        else:
            so_far |= inside
    return mask


def fill_contours(
    segments: Mapping[int, Sequence[Contour]], image: Array | None
) -> tuple[dict[int, Array], Array]:
    """Each segment's mask, and their affine. ``image`` is that of the image under them, if known.

    A contour stands for a slice's thickness around its plane.
    """
    if not (every := [contour for own in segments.values() for contour in own]):
        return {number: np.zeros((1, 1, 1), bool) for number in segments}, np.eye(4)
    affine, shape = _grid_around(every, image)
    if shape.prod(dtype=float) > _MOST_VOXELS:
        raise ValueError("the contours span more than a head")
    return {number: _filled(own, affine, shape) for number, own in segments.items()}, affine
