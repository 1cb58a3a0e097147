"""Deformations, against ones that are known in closed form."""

import numpy as np
from scipy import ndimage

from dualres_bids.geometry.grids import Volume
from dualres_bids.geometry.register_to_template import without_lesion
from dualres_bids.geometry.warps import Warp, deformation

SHAPE = 40, 44, 36
VOXELS = np.indices(SHAPE, np.float32)
SHIFTS = 1.5 * np.sin(np.roll(VOXELS, 1, axis=0) / 9)


def test_a_known_deformation_is_found_and_an_ignored_part_does_not_pull():
    moving = 1 + 6 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2)
    fixed = ndimage.map_coordinates(moving, VOXELS + SHIFTS, mode="nearest")
    ball = np.linalg.norm(VOXELS - 20, axis=0) < 7
    fixed[ball] = np.roll(fixed, 2, axis=0)[ball]
    errors = [
        np.linalg.norm(deformation(fixed, moving, ignored) - SHIFTS, axis=0)
        for ignored in (ball, ball & False)
    ]
    assert errors[0][5:-5, 5:-5, 5:-5].mean() < 0.4
    assert errors[0][ball].mean() < 0.5 * errors[1][ball].mean()


def test_the_inverse_and_the_jacobian():
    patient = np.array([[1.8, 0.1, 0, -30], [0, 1.7, 0.3, 5], [0, -0.3, 1.9, 9], [0, 0, 0, 1]])
    warp = Warp(patient, np.diag([2.0, 2, 2, 1]), SHIFTS)
    places = np.random.default_rng(0).uniform(10, 60, (200, 3))
    assert np.abs(warp.to_template(warp.to_patient(places)) - places).max() < 0.05
    exact = 1 + np.prod(1.5 / 9 * np.cos(VOXELS / 9), axis=0)
    assert np.abs(warp.jacobian - exact)[1:-1, 1:-1, 1:-1].max() < 1e-4


def test_nothing_remains_of_what_a_lesion_holds():
    data = 100 + VOXELS[0]
    ball = np.linalg.norm(VOXELS - 20, axis=0) < 7
    dark, bright = (Volume(np.where(ball, v, data), data > 0, np.eye(4)) for v in (1, 900))
    assert np.array_equal(without_lesion(dark, ball).data, without_lesion(bright, ball).data)
