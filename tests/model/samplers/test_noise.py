"""Draws of the noise variances."""

import numpy as np
import pytest
from scipy import stats

from dualres_bids.model.samplers.noise import NoiseModel


@pytest.mark.parametrize("variances", [(2.0, 1.0), (1.0, 1.02), (1.84, 2.9)])
def test_ordered_noise_matches_quadrature(variances):
    counts = np.array([20_000, 5_000])
    squares = counts * variances
    model = NoiseModel(counts, np.ones(2), np.array([False, True]))
    rng = np.random.default_rng(0)
    logs = np.log([model.draw(rng, squares) for _ in range(1000)])
    level = logs[:, 0]
    gap = logs[:, 0] - logs[:, 1]
    assert gap.min() > 0
    h = np.linspace(level.min() - 0.05, level.max() + 0.05, 500)[:, None]
    g = (np.arange(4000) + 0.5) / 4000 * 2 * gap.max()
    log_density = -(counts[0] * h + squares[0] * np.exp(-h)) / 2
    log_density = log_density - (counts[1] * (h - g) + squares[1] * np.exp(g - h)) / 2
    density = np.exp(log_density - log_density.max())
    for sample, axis, mass in [(level, h[:, 0], density.sum(1)), (gap, g, density.sum(0))]:
        ranks = np.interp(sample, axis, (mass.cumsum() - mass / 2) / mass.sum())
        assert stats.kstest(ranks, "uniform").pvalue > 0.005


def test_the_order_compares_single_runs():
    counts = np.array([1000, 1000])
    order = np.array([False, True])
    assert NoiseModel(counts, np.array([1, 1]), order).binds(counts * [0.5, 1.0])
    assert not NoiseModel(counts, np.array([4, 1]), order).binds(counts * [0.5, 1.0])
