"""Rigid motions, as matrices (4, 4) that map millimetres to millimetres."""

import math

import numpy as np

from .grids import Array, Volume, apply_affine
from .resampling import spread_voxels


def rigid_matrix(parameters: Array, centre: Array) -> Array:
    """A shift (mm) and a rotation vector (radians) about ``centre``, as a matrix (4, 4).

    >>> turn = rigid_matrix(np.array([0, 0, 5, 0, 0, np.pi / 2]), centre=np.zeros(3))
    >>> apply_affine(turn, np.array([1.0, 0, 0])).round()
    array([0., 1., 5.])
    """
    angle = np.linalg.norm(parameters[3:])
    cross = np.cross(np.eye(3), parameters[3:] / max(angle, 1e-30))
    matrix = np.eye(4)
    matrix[:3, :3] += math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross
    matrix[:3, 3] = parameters[:3] + centre - matrix[:3, :3] @ centre
    return matrix


def displacement(volume: Volume, motion: Array) -> float:
    """How far ``motion`` moves a volume's voxels, in mm (rms)."""
    points = spread_voxels(volume)[0]
    return math.sqrt(np.square(apply_affine(motion, points) - points).sum(axis=1).mean())
