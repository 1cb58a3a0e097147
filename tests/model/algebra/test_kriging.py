"""Kriging weights against dense algebra."""

import numpy as np
import pytest

from dualres_bids.model.algebra.kriging import kriging_weights
from dualres_bids.model.covariance.kernels import Kernel
from tests import dense
from tests.model.cases import KERNEL

GEOMETRIES = {
    "aligned": ((9, 8, 7), {}, {}),
    "oblique": ((9, 8, 7), {"degrees": (20, -10, 40)}, {"degrees": (-30, 15, 5)}),
    "sheared": ((9, 8, 7), {"shear": 0.6}, {"shear": -0.3, "degrees": (0, 0, 20)}),
    "partly overlapping": ((9, 8, 7), {}, {"centre": (14, 3, 0)}),
    "one slice": ((12, 10, 1), {"degrees": (10, 0, 0)}, {}),
    "apart": ((9, 8, 7), {}, {"centre": (200, 0, 0)}),
}


@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_weights_are_plain_local_kriging(geometry, flip):
    shape, fine, coarse = GEOMETRIES[geometry]
    mask = np.random.default_rng(0).random(shape) < 0.9
    affine = dense.affine_of((2 * flip, 2, 2.3), shape, **fine)
    targets = dense.points_of(np.ones((9, 9, 9)), dense.affine_of((3, 3, 3), (9, 9, 9), **coarse))
    expected = dense.weights(KERNEL, dense.points_of(mask, affine), targets, 5.3)
    exact = kriging_weights(mask, affine, targets, KERNEL, 5.3, negligible=0).toarray()
    assert np.abs(exact - expected).max() < 1e-6
    pruned = kriging_weights(mask, affine, targets, KERNEL, 5.3).toarray()
    assert np.abs(pruned.sum(axis=1) - expected.sum(axis=1)).max() < 1e-5
    assert np.abs(pruned - expected).max() < 0.01


def test_weights_of_a_gaussian_kernel_still_interpolate():
    mask = np.ones((14, 14, 14), bool)
    affine = dense.affine_of((2, 2, 2), (14, 14, 14))
    targets = np.random.default_rng(0).uniform(-6, 6, (50, 3))
    weights = kriging_weights(mask, affine, targets, Kernel.from_fwhm(1, 14, 2), 6.0)
    wave = [np.sin(p @ [0.1, 0.05, -0.1]) for p in (dense.points_of(mask, affine), targets)]
    assert np.abs(weights @ wave[0] - wave[1]).max() < 0.01
