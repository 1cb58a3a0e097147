"""FreeSurfer's LTA transforms."""

import re
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import Array, apply_affine, voxel_edges
from .headers import Geometry

#: The type of an LTA whose matrix maps voxels to voxels.
_VOX_TO_VOX = 0
#: The type of an LTA whose matrix maps RAS millimetres to RAS millimetres.
_RAS_TO_RAS = 1


@dataclass(frozen=True)
class _Grid:
    """The ``shape`` (3,) and ``affine`` (4, 4) that an LTA gives for one of its two volumes."""

    shape: Array
    affine: Array

    def is_that_of(self, image: Geometry | None) -> bool:
        """Whether ``image`` fills the same box, in whatever axis order."""
        if image is None or sorted(self.shape) != sorted(image.shape):
            return False
        grids = self, image
        centres = [apply_affine(grid.affine, (np.array(grid.shape) - 1) / 2) for grid in grids]
        edges = [np.sort(voxel_edges(grid.affine)) for grid in grids]
        same_centre = np.ptp(centres, axis=0).max() < 0.1
        same_voxels = np.ptp(edges, axis=0).max() < 0.01
        return bool(same_centre and same_voxels)


def _fields(text: str) -> dict[str, list[str]]:
    """The words of each line ``key = words``, by key."""
    return {key: value.split() for key, value in re.findall(r"(?m)^\s*(\w+)\s*=(.*)$", text)}


def _grid(text: str) -> _Grid | None:
    """The grid in a section "volume info", if it is marked as valid."""
    fields = _fields(text)
    if fields.get("valid") != ["1"]:
        return None
    shape = np.array(fields["volume"], float)
    sizes = np.array(fields["voxelsize"], float)
    centre = np.array(fields["cras"], float)
    affine = np.eye(4)
    affine[:3, :3] = np.array([fields[f"{axis}ras"] for axis in "xyz"], float).T * sizes
    affine[:3, 3] = centre - affine[:3, :3] @ shape / 2
    return _Grid(shape, affine)


def is_lta(text: str) -> bool:
    """Whether a file with this text is an LTA."""
    return {"type", "nxforms"} <= _fields(text).keys()


def read_lta(text: str, moving: Geometry, reference: Geometry | None) -> Array:
    """The map (4, 4) of ``moving``'s millimetres to the reference's.

    FreeSurfer's tools write either direction, so the grids that the file describes decide. A
    `ValueError` says what is wrong with it.
    """
    head, *volumes = re.split(r"(?:src|dst) volume info", re.sub("#.*", "", text))
    fields = _fields(head)
    kind = int(fields["type"][0])
    count = int(fields["nxforms"][0])
    source = _grid(volumes[0]) if volumes else None
    target = _grid(volumes[1]) if len(volumes) > 1 else None
    is_usable = kind == _RAS_TO_RAS or (kind == _VOX_TO_VOX and source and target)
    if count != 1 or not is_usable:
        raise ValueError("it is not one LTA of type 1, or of type 0 with both volumes described")
    after_dimensions = re.split(r"(?m)^\s*1\s+4\s+4\s*$", head)[1]
    matrix = np.array(after_dimensions.split()[:16], float).reshape(4, 4)
    if not (source and target):
        return matrix
    if kind == _VOX_TO_VOX:
        matrix = target.affine @ matrix @ np.linalg.inv(source.affine)
    matches_forwards = source.is_that_of(moving) + target.is_that_of(reference)
    matches_backwards = target.is_that_of(moving) + source.is_that_of(reference)
    return np.linalg.inv(matrix) if matches_backwards > matches_forwards else matrix
