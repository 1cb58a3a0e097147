"""The paper's comparison models."""

import numpy as np
import pytest

from dualres_bids.geometry.grids import Volume
from dualres_bids.model.algebra.kriging import kriging_weights
from dualres_bids.model.algebra.problem import Coarse
from dualres_bids.model.paper import Images, fit_standard
from dualres_bids.model.samplers.chains import Runtime
from dualres_bids.options.stages import ChainOptions
from tests import dense
from tests.model.cases import KERNEL, rms


def test_std_and_naive_models_match_their_definitions():
    rng = np.random.default_rng(0)
    grids = [((9, 8, 6), (2, 2, 2), (0, 10, 0)), ((7, 6, 5), (3, 3, 3), (5, 0, 20))]
    fine, standard = (
        Volume(rng.normal(0, 1.5, s), np.ones(s, bool), dense.affine_of(e, s, d))
        for s, e, d in grids
    )
    result = fit_standard(
        standard, fine.mask, fine.affine, KERNEL, 6.1, "pathwise", ChainOptions(), Runtime()
    )
    prior = dense.covariance(KERNEL, standard.points, standard.points)
    mean, covariance, _ = dense.conditional(
        prior, [np.eye(len(prior))], [standard.values], result.noise
    )
    back = dense.weights(KERNEL, standard.points, fine.points, 6.1)
    assert rms(result.mean - back @ mean) < 0.004
    assert rms(np.sqrt(result.variance / np.diag(back @ covariance @ back.T)) - 1) < 0.045

    sparse = kriging_weights(fine.mask, fine.affine, standard.points, KERNEL, 5.1, negligible=0)
    naive = Images(fine, fine.mask, [Coarse(standard.values, sparse)]).problem("naive", KERNEL)
    forth = dense.weights(KERNEL, fine.points, standard.points, 5.1)
    assert naive.fine == pytest.approx((fine.values + forth.T @ standard.values) / 2, abs=1e-4)
    assert len(naive.coarse) == 0
