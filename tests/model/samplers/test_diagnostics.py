"""Convergence diagnostics against a closed form."""

import numpy as np
import pytest

from dualres_bids.model.samplers.diagnostics import ChainSums


def test_diagnostics_of_an_autoregression():
    rng = np.random.default_rng(0)
    rho = 0.5
    sums = ChainSums(3, 900, 400)
    state = rng.normal(size=(3, 400))
    for _ in range(900):
        state = rho * state + (1 - rho**2) ** 0.5 * rng.normal(size=state.shape)
        for chain, draw in enumerate(state):
            sums.add(draw + (np.arange(400) == 0) * chain)
    assert np.median(sums.ess()) == pytest.approx(2700 * (1 - rho) / (1 + rho), rel=0.1)
    assert sums.rhat()[1:].max() < 1.02
    assert sums.rhat()[0] == pytest.approx((1 + 0.8) ** 0.5, rel=0.06)
