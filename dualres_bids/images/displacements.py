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
#: The voxel size of a displacement field.
_VOXEL_MM = 2.0
#: The field is computed for this many planes at a time, to bound the memory.
_PLANES_AT_ONCE = 3
#: Near the brain, displacements are rounded to multiples of this.
_FINE_STEP_MM = 1 / 64
#: Elsewhere they are rounded to multiples of this, which compresses far better.
_COARSE_STEP_MM = 1.0


def _covering(shape: tuple[int, ...], affine: Array) -> Grid:
    """An unsheared grid along an image's axes, whose points enclose those of the image."""
    u, _, vt = np.linalg.svd(affine[:3, :3])
    axes = u @ vt  # The nearest orthogonal matrix.
    corner_voxels = np.argwhere(np.ones((2, 2, 2))) * (np.array(shape) - 1)
    corners = apply_affine(affine, corner_voxels) @ axes
    size = np.ceil(np.ptp(corners, axis=0) / _VOXEL_MM).astype(int) + 3
    start = axes @ (corners.min(axis=0) - _VOXEL_MM)
    return tuple(size.tolist()), nib.affines.from_matvec(_VOXEL_MM * axes, start)


def write_displacements(
    path: Path, move: Callable[[Array], Array], image: Grid, near_brain: Callable[[Array], Array]
) -> Path:
    """Write the field move(x) - x in LPS millimetres, on a grid that covers an ``image``.

    ``move`` and ``near_brain`` take points (n, 3) in RAS millimetres. The first returns such
    points. The second says which (n,) must be exact to 1/64 mm, and the others are so to 1 mm.
    """
    shape, affine = _covering(*image)
    vectors = np.empty((*shape, 1, 3), np.float32)
    first_planes = grid_points((_PLANES_AT_ONCE, *shape[1:]), affine)
    for k in range(0, len(vectors), _PLANES_AT_ONCE):
        planes = vectors[k : k + _PLANES_AT_ONCE]
        points = first_planes[: planes.size // 3] + k * affine[:3, 0]
        step = np.where(near_brain(points), _FINE_STEP_MM, _COARSE_STEP_MM)[:, None]
        shifts = (move(points) - points) @ LPS[:3, :3]
        planes[:] = (np.rint(shifts / step) * step).reshape(planes.shape)
    field = nib.Nifti1Image(vectors, affine)
    field.set_qform(affine, "aligned")
    field.header.set_intent("vector")
    field.header.set_xyzt_units("mm")
    return write_bytes(path, gzip.compress(field.to_bytes(), compresslevel=1, mtime=0))
