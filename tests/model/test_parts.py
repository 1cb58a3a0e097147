"""Kernels, covariogram, weights, embedding, noise and decisions against direct computation."""

import numpy as np
import pytest
from scipy import optimize, stats

from dualres_bids.errors import ParameterError
from dualres_bids.geometry.grids import Volume
from dualres_bids.model.algebra.kriging import kriging_weights
from dualres_bids.model.algebra.torus import embed, standard_normal
from dualres_bids.model.covariance import covariogram as cg
from dualres_bids.model.covariance.kernels import FAMILIES, Kernel
from dualres_bids.model.decision import loss_threshold, strongest
from dualres_bids.model.samplers.diagnostics import ChainSums
from dualres_bids.model.samplers.noise import NoiseModel
from tests import dense

from .cases import KERNEL


def test_rational_quadratic_is_the_papers():
    kernel = Kernel(1.25, 1 / 16.67, 0.99, "rational-quadratic")
    assert kernel(np.array(3.0)) == pytest.approx(1.25 * (1 + 9 / (16.67 * 0.99)) ** -0.99)


@pytest.mark.parametrize("family", FAMILIES)
def test_fwhm_is_where_the_correlation_halves(family):
    kernel = Kernel.from_fwhm(2.0, 9.0, 1.4, family)
    assert (kernel(np.array(4.5)), kernel.fwhm) == pytest.approx((1.0, 9.0))


@pytest.mark.parametrize("theta", [(0, 1, 1), (1, -1, 1), (1, 1, 2.1), (np.nan, 1, 1)])
def test_impossible_kernels(theta):
    with pytest.raises(ParameterError):
        Kernel(*theta)


def test_offsets_visit_each_pair_once():
    offsets = {tuple(row) for row in cg.scan_offsets()}
    assert len(offsets) == (37**3 + 1) // 2 + 21
    assert [o for o in offsets if tuple(-np.array(o)) in offsets] == [(0, 0, 0)]


@pytest.mark.parametrize("shape", [(27, 5, 4), (8, 7, 1)])
def test_covariogram_matches_a_direct_loop(shape):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < 0.7
    affine = dense.affine_of((2, 2, 3), shape, (10, 20, 30))
    volume = Volume(rng.normal(3, 1, shape) * mask, mask, affine)
    voxels, by_distance = np.argwhere(mask), {}
    for offset in cg.scan_offsets()[1:]:
        if (np.abs(offset) >= shape).any():
            continue
        ahead = voxels + offset
        valid = ((ahead >= 0) & (ahead < shape)).all(axis=1)
        valid[valid] = mask[tuple(ahead[valid].T)]
        if valid.sum() > 1:
            pair = volume.data[tuple(voxels[valid].T)], volume.data[tuple(ahead[valid].T)]
            length = round(float(np.linalg.norm(offset * [2, 2, 3])), 6)
            by_distance.setdefault(length, []).append(np.cov(*pair)[0, 1])
    result = cg.empirical_covariogram(volume)
    assert result.distance == pytest.approx(sorted(by_distance))
    assert result.covariance == pytest.approx([np.mean(v) for _, v in sorted(by_distance.items())])
    assert result.sill == pytest.approx(volume.values.var(ddof=1))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("fixed", [(), (0,), (1,), (2,), (0, 1), (1, 2), (0, 2)])
def test_minimum_contrast_matches_gauss_newton(family, fixed):
    distance = np.linspace(2, 40, 200)
    noisy = Kernel(0.9, 0.08, 1.3, family)(distance) + np.random.default_rng(1).normal(0, 0.01, 200)
    theta = np.array([1.0, 0.1, 1.2])
    free = [i for i in range(3) if i not in fixed]
    given = [theta[i] if i in fixed else None for i in range(3)]

    def residual(x):
        theta[free] = x
        return Kernel(*theta, family)(distance) - noisy

    theta[free] = optimize.least_squares(residual, theta[free], bounds=(1e-4, 2)).x
    found = cg.minimum_contrast(cg.Covariogram(3.0, distance, noisy), family, *given)
    assert (found.variance, found.bandwidth, found.exponent) == pytest.approx(theta, rel=5e-3)


def test_minimum_contrast_keeps_the_papers_constraints():
    distance = np.linspace(0.5, 10, 50)
    found = cg.minimum_contrast(cg.Covariogram(1.0, distance, Kernel(9, 3, 1)(distance)))
    assert found.variance < 1
    assert found.bandwidth <= found.exponent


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
    mask, affine = np.ones((14, 14, 14), bool), dense.affine_of((2, 2, 2), (14, 14, 14))
    targets = np.random.default_rng(0).uniform(-6, 6, (50, 3))
    weights = kriging_weights(mask, affine, targets, Kernel.from_fwhm(1, 14, 2), 6.0)
    wave = [np.sin(p @ [0.1, 0.05, -0.1]) for p in (dense.points_of(mask, affine), targets)]
    assert np.abs(weights @ wave[0] - wave[1]).max() < 0.01


@pytest.mark.parametrize("shape", [(22, 6, 5), (9, 1, 8), (5, 4, 4)])
@pytest.mark.parametrize("kernel", [KERNEL, Kernel.from_fwhm(1, 16, 2)])
def test_torus_holds_the_covariance_on_a_sheared_grid(shape, kernel):
    mask, affine = np.ones(shape, bool), dense.affine_of((2, 2, 3), shape, (5, 10, 15), shear=0.7)
    torus = embed(mask, affine, kernel)
    columns = [torus.filter(e, torus.eigenvalues) for e in np.eye(mask.size, dtype=np.float32)]
    points = dense.points_of(mask, affine)
    assert np.abs(columns - dense.covariance(kernel, points, points)).max() < 0.004
    assert torus.clipped_share <= 1e-3


def test_white_spectra_give_white_fields():
    torus = embed(np.ones((3, 2, 2), bool), np.eye(4), Kernel(1, 9, 1))
    rng = np.random.default_rng(0)
    draws = [torus.gather(torus.white_spectrum(rng), np.float32(1)) for _ in range(8000)]
    assert np.abs(np.cov(np.transpose(draws)) - np.eye(12)).max() < 0.05
    assert stats.kstest(standard_normal(rng, 100_001), "norm").pvalue > 0.01


@pytest.mark.parametrize("variances", [(2.0, 1.0), (1.0, 1.02), (1.84, 2.9)])
def test_ordered_noise_matches_quadrature(variances):
    counts = np.array([20_000, 5_000])
    squares = counts * variances
    model, rng = NoiseModel(counts, np.ones(2), np.array([False, True])), np.random.default_rng(0)
    logs = np.log([model.draw(rng, squares) for _ in range(1000)])
    level, gap = logs[:, 0], logs[:, 0] - logs[:, 1]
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
    counts, order = np.array([1000, 1000]), np.array([False, True])
    assert NoiseModel(counts, np.array([1, 1]), order).binds(counts * [0.5, 1.0])
    assert not NoiseModel(counts, np.array([4, 1]), order).binds(counts * [0.5, 1.0])


def test_diagnostics_of_an_autoregression():
    rng, rho = np.random.default_rng(0), 0.5
    sums, state = ChainSums(3, 900, 400), rng.normal(size=(3, 400))
    for _ in range(900):
        state = rho * state + (1 - rho**2) ** 0.5 * rng.normal(size=state.shape)
        for chain, draw in enumerate(state):
            sums.add(draw + (np.arange(400) == 0) * chain)
    assert np.median(sums.ess()) == pytest.approx(2700 * (1 - rho) / (1 + rho), rel=0.1)
    assert sums.rhat()[1:].max() < 1.02
    assert sums.rhat()[0] == pytest.approx((1 + 0.8) ** 0.5, rel=0.06)


def test_the_threshold_minimises_the_papers_loss():
    for k1, k2, t in np.random.default_rng(0).uniform([2, 0, 0], [20, 3, 3], (20, 3)):
        f = loss_threshold(k1, k2, t)
        assert -f + k2 * (1 - f) + t == pytest.approx(-(1 - f) + k1 * f)


def test_a_fixed_count_is_exact_despite_ties():
    marked, level = strongest(np.array([0.5, 0.9, 0.5, 0.1]), 2)
    assert (marked.sum(), marked[1], level) == (2, True, 0.5)
