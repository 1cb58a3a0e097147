"""Both samplers against dense algebra."""

import itertools
import tracemalloc

import numpy as np
import pytest

from dualres_bids.model.algebra import solver
from dualres_bids.model.algebra.torus import embed
from dualres_bids.model.covariance.kernels import Kernel
from dualres_bids.model.decision import activation
from dualres_bids.model.paper import fit_problem
from dualres_bids.model.samplers import pathwise
from dualres_bids.model.samplers.chains import Runtime
from dualres_bids.model.samplers.control_variate import ControlVariate, VarianceSums
from dualres_bids.model.samplers.prior import draw_prior
from dualres_bids.options.stages import ChainOptions
from dualres_bids.workers import Workers
from tests.model.cases import make_case, rms

LAYOUTS = [(1, False), (2, False), (3, False), (1, True), (2, True), (3, True)]


def solver_for(case, noise):
    problem = case.problem
    return solver.Solver(problem, embed(problem.field, problem.affine, problem.kernel), noise)


@pytest.mark.parametrize(("images", "hole"), LAYOUTS)
@pytest.mark.parametrize("sampler", ["pathwise", "hmc"])
def test_samplers_match_dense_algebra(sampler, images, hole):
    case = make_case(images, hole)
    settings = ChainOptions(seed=1, nsave=400 if sampler == "hmc" else None)
    result = fit_problem(case.problem, sampler, settings, Runtime())
    mean, covariance, _ = case.exact(result.noise)
    ratio = np.sqrt(result.variance / np.diag(covariance))
    assert rms(result.mean - mean) < (0.025 if sampler == "hmc" else 0.004)
    assert rms(ratio - 1) < (0.04 if sampler == "hmc" else 0.025)
    assert ratio.mean() == pytest.approx(1, abs=0.01)
    assert result.notices == []


@pytest.mark.parametrize(
    "kernel", [Kernel.from_fwhm(1, 6, 1.7), Kernel(1.2, 0.1, 1.5, "rational-quadratic")]
)
@pytest.mark.parametrize("shape", [(10, 9, 7), (14, 12, 1)])
def test_solver_with_other_kernels_and_one_slice(kernel, shape):
    case = make_case(2, True, kernel, shape=shape)
    noise = np.array([2.0, 1.0])
    solution = solver_for(case, noise).solve(case.problem.fine, case.problem.coarse, noise, 1e-4)
    assert solution.converged
    assert rms(solution.field - case.exact(noise)[0]) < 0.004


def test_uncertain_noise_is_integrated_over_with_a_binding_order():
    case = make_case(2, noise=(1.0, 1.6), shape=(7, 6, 5), seed=3)
    # Quadrature over log h and log(s / h) < 0, in which the prior is flat.
    grid = itertools.product(np.linspace(-0.5, 0.9, 15), -0.04 * (np.arange(14) + 0.5))
    noises = np.array([np.exp([h, h + gap]) for h, gap in grid])
    means, covariances, evidence = map(np.array, zip(*map(case.exact, noises), strict=True))
    weight = np.exp(evidence - evidence.max())
    weight /= weight.sum()
    mean = weight @ means
    variance = weight @ (np.einsum("kii->ki", covariances) + (means - mean) ** 2)
    for sampler in ("pathwise", "hmc"):
        result = fit_problem(case.problem, sampler, ChainOptions(seed=2, nsave=800), Runtime())
        assert result.noise == pytest.approx(weight @ noises, rel=0.02)
        assert rms(result.mean - mean) < 0.02
        assert np.mean(result.variance / variance) == pytest.approx(1, abs=0.02)
        assert (result.trace[:, 0] > result.trace[:, 1]).all()
        assert "order binds" in result.notices[0].message


@pytest.mark.parametrize("filter_noise", [(2.0, 1.0), (0.7, 5.0)])
def test_variance_reduction_is_unbiased_even_with_a_poor_filter(filter_noise):
    case = make_case(2, hole=True)
    noise = np.array([2.0, 1.0])
    system = solver_for(case, noise)
    control = ControlVariate(case.problem, system.torus, np.array(filter_noise))
    sums = VarianceSums(len(case.prior))
    rng = np.random.default_rng(0)
    for _ in range(1500):
        prior = draw_prior(rng, system, noise)
        error = prior.field - system.solve(*prior.data(case.problem), noise, 1e-2).field
        sums.add(*control.variance_terms(error, prior, noise))
    ratio = np.sqrt(sums.variance(0.0) / np.diag(case.exact(noise)[1]))
    assert ratio.mean() == pytest.approx(1, abs=0.002)
    assert rms(ratio - 1) == pytest.approx(rms(sums.relative_error()), rel=0.3)
    assert rms(ratio - 1) < 0.5 * (2 * 1500) ** -0.5


def test_activation_matches_the_long_average_of_its_definition():
    case = make_case(2)
    result = fit_problem(case.problem, "pathwise", ChainOptions(seed=1, nsave=128), Runtime())
    mean, covariance, _ = case.exact(result.noise)
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000)
    m = np.abs(draws) / np.sqrt(np.diag(covariance))
    expected = (m / m.max(axis=1, keepdims=True)).mean(axis=0)
    assert rms(activation(result.mean, result.variance, result.scores) - expected) < 0.005


@pytest.mark.parametrize("sampler", ["pathwise", "hmc"])
def test_threads_change_nothing_but_the_seed_does(sampler):
    problem = make_case(3, True).problem
    results = []
    for seed, threads in [(1, 1), (1, 3), (2, 1)]:
        with Workers(threads) as workers:
            settings = ChainOptions(seed=seed, nsave=20, burnin=3)
            results.append(fit_problem(problem, sampler, settings, Runtime(workers)))
    assert np.array_equal(results[0].variance, results[1].variance)
    assert np.array_equal(results[0].mean, results[1].mean)
    assert not np.array_equal(results[0].variance, results[2].variance)


def test_pathwise_stops_on_its_measured_error(monkeypatch):
    monkeypatch.setattr(pathwise, "TARGET_ERROR", 0.008)
    diagnostics = fit_problem(
        make_case(2).problem, "pathwise", ChainOptions(), Runtime()
    ).diagnostics
    assert pathwise.MIN_DRAWS < diagnostics.draws < pathwise.MAX_DRAWS
    assert 0.006 < diagnostics.sd_relative_error_at_edge <= 0.008


@pytest.mark.parametrize(("sampler", "draws"), [("pathwise", 10), ("hmc", 20)])
def test_counts_and_thinning(sampler, draws):
    def saved_draws(thin, nsave):
        saved = []
        settings = ChainOptions(chains=2, burnin=4, nsave=nsave, thin=thin)
        run = Runtime(sink=lambda draw, _: saved.append(draw))
        fit_problem(make_case().problem, sampler, settings, run)
        return saved

    thinned = saved_draws(thin=3, nsave=10)
    every = saved_draws(thin=1, nsave=30)
    assert len(thinned) == draws
    assert np.array_equal(thinned[:4], [every[i] for i in (4, 5, 10, 11)])


def test_hmc_adapts_to_its_target_and_reports_its_error():
    case = make_case(2)
    for target in (0.65, 0.9):
        result = fit_problem(
            case.problem, "hmc", ChainOptions(mhtarget=target, burnin=200), Runtime()
        )
        assert result.diagnostics.acceptance == pytest.approx(target, abs=0.08)
    error = rms(result.mean - case.exact(result.noise)[0])
    assert error == pytest.approx(result.diagnostics.mean_error, rel=0.35)


def test_hmc_mixes_with_the_papers_25_steps():
    result = fit_problem(
        make_case(2).problem, "hmc", ChainOptions(leapfrog=25, chains=2, nsave=400), Runtime()
    )
    assert result.diagnostics.leapfrog == 25
    assert result.notices == []


def test_short_chains_and_failed_solves_warn(monkeypatch):
    problem = make_case(2).problem
    short = fit_problem(problem, "hmc", ChainOptions(nsave=6, burnin=0), Runtime())
    assert "R-hat" in short.notices[-1].message
    monkeypatch.setattr(solver, "EDGE_ITERATIONS", 1)
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 1)
    notices = fit_problem(problem, "pathwise", ChainOptions(), Runtime()).notices
    assert "did not converge" in " ".join(notice.message for notice in notices)


def test_memory_does_not_follow_the_draws():
    problem = make_case(1, shape=(14, 12, 10)).problem
    peaks = []
    for nsave in (130, 520):
        tracemalloc.start()
        fit_problem(problem, "pathwise", ChainOptions(nsave=nsave), Runtime())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.1 * 390 * 4 * len(problem.fine)
