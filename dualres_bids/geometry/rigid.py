"""Rigid motions, as matrices (4, 4) that map millimetres to millimetres."""

import math

import numpy as np

from .grids import Array, Volume, apply_affine
from .resampling import spread_voxels

#: A search measures a rotation by the mm that it moves a point at this radius, so that all of its
#: parameters have one scale.
ROTATION_RADIUS_MM = 60.0


def rigid_matrix(parameters: Array, centre: Array) -> Array:
    """The matrix (4, 4) of a rotation about ``centre``, followed by a translation.

    The ``parameters`` (6,) are the translation in mm, and the rotation vector in radians.

    >>> turn = rigid_matrix(np.array([0, 0, 5, 0, 0, np.pi / 2]), centre=np.zeros(3))
    >>> apply_affine(turn, np.array([1.0, 0, 0])).round()
    array([0., 1., 5.])
    """
    angle = np.linalg.norm(parameters[3:])
    # This is Rodrigues' formula, with the matrix of the cross product by the axis.
    cross = np.cross(np.eye(3), parameters[3:] / max(angle, 1e-30))
    matrix = np.eye(4)
    matrix[:3, :3] += math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross
    matrix[:3, 3] = parameters[:3] + centre - matrix[:3, :3] @ centre
    return matrix


def translation(shift: Array) -> Array:
    """The matrix (4, 4) of a translation by ``shift`` (3,) in mm."""
    return rigid_matrix(np.r_[shift, 0, 0, 0], np.zeros(3))


def displacement(volume: Volume, motion: Array) -> float:
    """How far ``motion`` moves a volume's voxels, in mm (rms)."""
    points = spread_voxels(volume)[0]
    return math.sqrt(np.square(apply_affine(motion, points) - points).sum(axis=1).mean())
