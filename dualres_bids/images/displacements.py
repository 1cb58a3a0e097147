"""Warps as the displacement fields that ITK, ANTs and nitransforms read."""

import gzip
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np

from ..files import write_bytes
from ..geometry.grids import LPS, Array, grid_points


def write_displacements(
    path: Path, move: Callable[[Array], Array], shape: tuple[int, ...], affine: Array
) -> Path:
    """Write where ``move`` takes each point (n, 3) of an unsheared grid, to 1/64 mm."""
    points = grid_points(shape, affine)
    vectors = np.rint((move(points) - points) @ LPS[:3, :3] * 64) / 64
    image = nib.Nifti1Image(vectors.reshape(*shape, 1, 3).astype(np.float32), affine)
    image.set_qform(affine, "aligned")
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    return write_bytes(path, gzip.compress(image.to_bytes(), compresslevel=1, mtime=0))
