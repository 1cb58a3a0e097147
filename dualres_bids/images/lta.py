"""FreeSurfer's LTA transforms."""

import re
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import Array, apply_affine, voxel_edges
from .headers import Geometry

_VOXELS = 0
_MILLIMETRES = 1


@dataclass(frozen=True)
class _Grid:
    shape: Array
    affine: Array

    def is_that_of(self, image: Geometry | None) -> bool:
        """Whether ``image`` fills the same box, in whatever axis order."""
        if image is None or sorted(self.shape) != sorted(image.shape):
            return False
        centres = [apply_affine(g.affine, (np.array(g.shape) - 1) / 2) for g in (self, image)]
        edges = [np.sort(voxel_edges(g.affine)) for g in (self, image)]
        return bool(np.ptp(centres, axis=0).max() < 0.1 and np.ptp(edges, axis=0).max() < 0.01)


def _fields(text: str) -> dict[str, list[str]]:
    return {key: value.split() for key, value in re.findall(r"(?m)^\s*(\w+)\s*=(.*)$", text)}


def _grid(text: str) -> _Grid | None:
    fields = _fields(text)
    if fields.get("valid") != ["1"]:
        return None
    shape, sizes, centre = (np.array(fields[key], float) for key in ("volume", "voxelsize", "cras"))
    affine = np.eye(4)
    affine[:3, :3] = np.array([fields[f"{axis}ras"] for axis in "xyz"], float).T * sizes
    affine[:3, 3] = centre - affine[:3, :3] @ shape / 2
    return _Grid(shape, affine)


def is_lta(text: str) -> bool:
    """Whether a file with this text is one."""
    return {"type", "nxforms"} <= _fields(text).keys()


def read_lta(text: str, moving: Geometry, reference: Geometry | None) -> Array:
    """The map (4, 4) of ``moving``'s millimetres to the reference's.

    FreeSurfer's tools write either direction, so the grids that the file describes decide. A
    `ValueError` says what is wrong with it.
    """
    head, *volumes = re.split(r"(?:src|dst) volume info", re.sub("#.*", "", text))
    kind, count = (int(_fields(head)[key][0]) for key in ("type", "nxforms"))
    source, target = map(_grid, (*volumes, "", "")[:2])
    if count != 1 or not (kind == _MILLIMETRES or (kind == _VOXELS and source and target)):
        raise ValueError("it is not one LTA of type 1, or of type 0 with both volumes described")
    matrix = np.array(re.split(r"(?m)^\s*1\s+4\s+4\s*$", head)[1].split()[:16], float).reshape(4, 4)
    if source and target:
        if kind == _VOXELS:
            matrix = target.affine @ matrix @ np.linalg.inv(source.affine)
        forwards = source.is_that_of(moving) + target.is_that_of(reference)
        if target.is_that_of(moving) + source.is_that_of(reference) > forwards:
            return np.linalg.inv(matrix)
    return matrix
