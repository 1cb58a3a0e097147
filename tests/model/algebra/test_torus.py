"""The circulant embedding against dense covariances."""

import numpy as np
import pytest
from scipy import stats

from dualres_bids.model.algebra.torus import embed, standard_normal
from dualres_bids.model.covariance.kernels import Kernel
from tests import dense
from tests.model.cases import KERNEL


@pytest.mark.parametrize("shape", [(22, 6, 5), (9, 1, 8), (5, 4, 4)])
@pytest.mark.parametrize("kernel", [KERNEL, Kernel.from_fwhm(1, 16, 2)])
def test_torus_holds_the_covariance_on_a_sheared_grid(shape, kernel):
    mask = np.ones(shape, bool)
    affine = dense.affine_of((2, 2, 3), shape, (5, 10, 15), shear=0.7)
    torus = embed(mask, affine, kernel)
    columns = [torus.filter(e, torus.eigenvalues) for e in np.eye(mask.size, dtype=np.float32)]
    points = dense.points_of(mask, affine)
    assert np.abs(columns - dense.covariance(kernel, points, points)).max() < 0.004
    assert torus.clipped_share <= 1e-3


def test_white_spectra_give_white_fields():
    torus = embed(np.ones((3, 2, 2), bool), np.eye(4), Kernel(1, 9, 1))
    rng = np.random.default_rng(0)
    draws = [torus.inverse_transform(torus.white_spectrum(rng), np.float32(1)) for _ in range(8000)]
    assert np.abs(np.cov(np.transpose(draws)) - np.eye(12)).max() < 0.05
    assert stats.kstest(standard_normal(rng, 100_001), "norm").pvalue > 0.01
