"""Pictures of the brain's surface, by rays along the axes of an upright grid of 1 mm."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .grids import Array

#: For each view: the hemisphere that it shows (-1 for the left, 1 for the right, 0 for both), and
#: the RAS directions of its rows, columns and rays.
_VIEWS = {
    "left": (-1, [(0, 0, -1), (0, -1, 0), (1, 0, 0)]),
    "above": (0, [(0, -1, 0), (1, 0, 0), (0, 0, -1)]),
    "right": (1, [(0, 0, -1), (0, 1, 0), (-1, 0, 0)]),
    "left medial": (-1, [(0, 0, -1), (0, 1, 0), (-1, 0, 0)]),
    "right medial": (1, [(0, 0, -1), (0, -1, 0), (1, 0, 0)]),
}
#: The hemispheres are parted this far from the midline, which takes the falx away.
_PARTED_MM = 1.5
#: A ray stops at the first tissue that is brighter than this percentile of the brain.
_OPAQUE_PERCENTILE = 22


@dataclass(frozen=True)
class View:
    """A picture ``shade`` (h, w), whose rays enter the brain at ``near`` and leave it at ``far``.

    ``affine`` takes a row, a column and such a depth to the patient's millimetres. A ray that
    misses has a negative ``near``. The left and the right views end at the midline.
    """

    name: str
    affine: Array
    shade: Array
    near: Array
    far: Array


def _entry_depth(level: Array) -> Array:
    """The depth (h, w) at which each ray first finds a positive ``level`` (h, w, d), or -1."""
    first = (level > 0).argmax(axis=2)[..., None]
    before = np.take_along_axis(level, np.maximum(first - 1, 0), 2)[..., 0]
    after = np.take_along_axis(level, first, 2)[..., 0]
    # The level crosses zero this share of a voxel before its first positive value.
    overshoot = after / np.maximum(after - before, np.abs(after) + 1e-6)
    return np.where(after > 0, first[..., 0] - overshoot, -1)


def _at_depth(data: Array, depth: Array) -> Array:
    """The values (h, w) of ``data`` (h, w, d) at a ``depth`` (h, w) along each ray."""
    return ndimage.map_coordinates(data, [*np.indices(depth.shape), depth], order=1, mode="nearest")


def _shade(grey: Array, hull: Array, near: Array, opaque: float) -> Array:
    """The picture (h, w) in 8 bits, of a surface that is lit from the viewer and above.

    The image ``grey`` and the soft mask ``hull`` are (h, w, d). Rays enter the hull at ``near``,
    and stop at the brightness ``opaque``. A sulcus is darker by its depth, and by its fluid.
    """
    solid = np.minimum(grey - opaque, 0.15 * (hull - 0.6))
    depth = _entry_depth(solid)
    depth = np.where(depth < 0, near + 6, depth)
    rows, columns = np.indices(depth.shape)
    normal = np.stack(
        [
            ndimage.map_coordinates(solid, [rows + i, columns + j, depth + k], order=1)
            - ndimage.map_coordinates(solid, [rows - i, columns - j, depth - k], order=1)
            for i, j, k in np.eye(3)
        ]
    )
    normal = ndimage.gaussian_filter(normal, 0.7, axes=(1, 2))
    facing = np.tensordot((0.35, 0.2, 0.915), normal, 1) / (np.linalg.norm(normal, axis=0) + 1e-9)
    beneath = np.mean([_at_depth(grey, near + further) for further in (2, 3, 4, 5)], axis=0)
    tissue = np.clip(0.75 + 1.3 * (beneath - opaque), 0.25, 1)
    open_sky = np.exp(-np.maximum(depth - near - 2, 0) / 10)
    shade = (0.3 + 0.7 * facing.clip(0)) * tissue * open_sky
    return np.where(near >= 0, 20 + 215 * shade, 0).astype(np.uint8)


def views_of(grey: Array, brain: Array, across: Array, affine: Array) -> list[View]:
    """The views of an evenly lit image, of its ``brain`` as a soft mask, on an upright grid.

    ``across`` is each voxel's distance to the right of the midline.
    """
    grey = ndimage.gaussian_filter(grey, 0.6)
    opaque = float(np.percentile(grey[brain > 0.5][::7], _OPAQUE_PERCENTILE))
    views = []
    for name, (side, directions) in _VIEWS.items():
        to_grid = np.eye(4)
        to_grid[:3, :3] = np.transpose(directions)
        to_grid[:3, 3] = (to_grid[:3, :3].sum(axis=1) < 0) * (np.array(grey.shape) - 1)
        hull = np.minimum(brain, 0.5 + (side * across - _PARTED_MM) / 3) if side else brain
        flips = tuple(slice(None, None, sum(direction)) for direction in directions)
        axes = np.abs(directions).argmax(1)
        hull = hull.transpose(axes)[flips]
        near = _entry_depth(hull - 0.5)
        far = hull.shape[2] - 1 - _entry_depth(hull[..., ::-1] - 0.5)
        shade = _shade(grey.transpose(axes)[flips], hull, near, opaque)
        views.append(View(name, affine @ to_grid, shade, near.astype("f2"), far.astype("f2")))
    return views
