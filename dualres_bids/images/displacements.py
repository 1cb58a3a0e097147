"""Warps as the displacement fields that ITK, ANTs and nitransforms read.

ITK leaves a point where it is if that lies outside a field's grid. So a field must cover all of the
image that others are moved to, and not only its brain.
"""

import gzip
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np

from ..files import write_bytes
from ..geometry.grids import LPS, Array, apply_affine, grid_points

#: A shape and an affine.
Grid = tuple[tuple[int, ...], Array]
_EDGE_MM = 2.0
_PLANES_AT_ONCE = 3
#: Displacements are multiples of these millimetres. Coarse ones take far less room in the file.
_FINE_STEP = 1 / 64
_COARSE_STEP = 1.0


def _covering(shape: tuple[int, ...], affine: Array) -> Grid:
    """An unsheared grid along an image's axes, whose points enclose those of the image."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    axes = left @ right
    corners = apply_affine(affine, np.argwhere(np.ones((2, 2, 2))) * (np.array(shape) - 1)) @ axes
    size = np.ceil(np.ptp(corners, axis=0) / _EDGE_MM).astype(int) + 3
    start = axes @ (corners.min(axis=0) - _EDGE_MM)
    return tuple(size.tolist()), nib.affines.from_matvec(_EDGE_MM * axes, start)


def write_displacements(
    path: Path, move: Callable[[Array], Array], image: Grid, near_brain: Callable[[Array], Array]
) -> Path:
    """Write where ``move`` takes the points (n, 3) throughout an ``image``.

    That is exact to 1/64 mm for those that are ``near_brain``, and to 1 mm for the others.
    """
    shape, affine = _covering(*image)
    vectors = np.empty((*shape, 1, 3), np.float32)
    first_planes = grid_points((_PLANES_AT_ONCE, *shape[1:]), affine)
    for k in range(0, len(vectors), _PLANES_AT_ONCE):
        planes = vectors[k : k + _PLANES_AT_ONCE]
        points = first_planes[: planes.size // 3] + k * affine[:3, 0]
        step = np.where(near_brain(points), _FINE_STEP, _COARSE_STEP)[:, None]
        shifts = (move(points) - points) @ LPS[:3, :3]
        planes[:] = (np.rint(shifts / step) * step).reshape(planes.shape)
    field = nib.Nifti1Image(vectors, affine)
    field.set_qform(affine, "aligned")
    field.header.set_intent("vector")
    field.header.set_xyzt_units("mm")
    return write_bytes(path, gzip.compress(field.to_bytes(), compresslevel=1, mtime=0))
