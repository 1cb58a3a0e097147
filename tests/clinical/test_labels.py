"""Intervals, credible sets and labels against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from dualres_bids.clinical import clusters, labels
from dualres_bids.clinical.field import Field
from dualres_bids.model.decision import activation
from dualres_bids.model.paper import fit_problem
from dualres_bids.model.samplers.chains import Runtime
from dualres_bids.options.stages import ChainOptions
from tests.model.cases import make_case


def test_intervals_and_sets_against_dense_algebra():
    case = make_case(2, hole=True)
    problem = case.problem
    result = fit_problem(problem, "pathwise", ChainOptions(nsave=128), Runtime())
    mean, covariance, _ = case.exact(result.noise)
    strength = activation(result.mean, result.variance, result.scores)
    sd = np.sqrt(result.variance)
    field = Field(
        problem.field, problem.affine, result.mean, sd, strength, problem.observed, result.scores
    )
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 5000)

    assert np.abs(labels.exceedance(field, 0.4) - (draws > 0.4).mean(axis=0)).max() < 0.04
    quantile = labels.simultaneous_quantile(result.scores)
    assert (np.abs(draws - mean) <= quantile * sd).all(axis=1).mean() == pytest.approx(
        0.955, abs=0.03
    )
    for effect, kinds in ((-2.0, {1, 2}), (2.0, {0, 1})):
        sets = labels.credible_sets(field, effect, quantile)
        assert set(sets) == kinds
        assert ((draws > effect) == (sets == 2))[:, sets != 1].all(axis=1).mean() > 0.94

    tissue = labels.tissue_labels(field, np.zeros(len(mean), bool), 1.5, "clear")
    small = (np.abs(draws) < 1.5).mean(axis=0)
    assert small[tissue == labels.INACTIVE].min() > 0.93
    assert small[(tissue == labels.UNCERTAIN) & problem.observed].max() < 0.97

    whole = Field(
        problem.field,
        problem.affine,
        result.mean + 9,
        sd,
        strength,
        problem.observed,
        result.scores,
    )
    (row,) = clusters.cluster_table(whole, np.ones(len(mean), bool), clusters.VoxelPlaces())
    expected = stats.norm.interval(0.95, 0, covariance.mean() ** 0.5)[1]
    assert row.mean_upper - row.mean == pytest.approx(expected, rel=0.15)
    assert row.predicted_voxels == len(problem.holes)


def test_inactive_tissue_needs_evidence():
    """A row of 3 mm voxels, whose posterior is sure that nothing responds."""
    ones = np.ones(41, bool)
    places = 3 * np.abs(np.arange(41) - 20)
    mask = ones.reshape(-1, 1, 1)
    affine = np.diag([3.0, 3, 3, 1])
    field = Field(mask, affine, 0.0 * ones, 0.1 * ones, 0.0 * ones, ones, ones[None], adaptive=True)

    def inactive(grade="clear", **known):
        return labels.tissue_labels(replace(field, **known), ~ones, 1.5, grade) == labels.INACTIVE

    assert inactive().all()
    assert not (inactive("weak") | inactive("none") | inactive(sensitive=False)).any()
    assert np.array_equal(inactive(possible=places == 0), places > 10)
    by_own_z = inactive(z=-4.0 * (places == 0))
    assert not by_own_z[20] and by_own_z[places > 3].all()
