"""The adaptive posterior against dense algebra, given its parameters."""

import numpy as np
import pytest
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from dualres_bids.geometry.grids import Volume
from dualres_bids.model.adaptive import prior
from dualres_bids.model.adaptive.parameters import estimate_parameters
from dualres_bids.model.adaptive.posterior import fit_adaptive
from dualres_bids.model.adaptive.scans import scans_of
from dualres_bids.model.algebra.averaging import averaging_weights
from dualres_bids.model.samplers.chains import Runtime
from dualres_bids.options.stages import ChainOptions
from dualres_bids.workers import Workers
from tests import synthetic as syn

GRIDS = [((3, 3, 3.5), (0, 0, 0)), ((5, 5, 4), (20, 0, 35)), ((-6, 6, 6), (0, 10, 0))]


def make_scans(images, runs, extent):
    """Runs with noise that is correlated along one axis, and a hole in the fine one."""
    volumes = []
    for seed, (edges, degrees) in enumerate(GRIDS[:images]):
        affine, mask, points = syn.grid(edges, degrees, np.array(extent))
        noise = ndimage.gaussian_filter(
            np.random.default_rng(seed).normal(size=mask.shape), (0.6, 0, 0)
        )
        values = (1 + seed / 3) * syn.truth(points) + 1.5 * noise[mask]
        volumes.append(Volume(0 * noise, mask, affine).filled(values.astype(np.float32)))
    fine = volumes[0]
    volumes[0] = fine.within(fine.filled(np.linalg.norm(fine.points - (4, 0, 0), axis=1) > 5).data)
    weights = [averaging_weights(fine.mask, fine.affine, other) for other in volumes[1:]]
    return scans_of(volumes, fine.mask, [runs, 1, 1][:images], [None] * images, weights)


def ball_overlap(distance, diameter):
    gap = np.maximum(diameter - distance, 0)
    return gap**2 * (2 * diameter + distance) / (2 * diameter**3)


def dense_noise(volume, noise):
    near = np.array(noise.near)
    voxels = np.argwhere(volume.mask)
    index = voxels[:, None] - voxels + np.array(near.shape) // 2
    inside = ((index >= 0) & (index < near.shape)).all(axis=2)
    distance = cdist(volume.points, volume.points)
    tails = [
        w * ball_overlap(distance, d) for w, d in zip(noise.tail, (12.8, 20.8, 32), strict=True)
    ]
    return near[tuple(np.moveaxis(index * inside[..., None], 2, 0))] * inside + sum(tails)


def exact(scans, parameters, strength):
    points = Volume(scans.field, scans.field, scans.affine).points
    distance = cdist(points, points)
    scale = np.sqrt(np.outer(strength, strength))
    parts = [distance == 0, *(ball_overlap(distance, d) for d in prior.RANGES_MM)]
    shared = scale * np.tensordot(parameters.shares, parts, 1)
    run_change = scale * prior.RUN_SHARE * ball_overlap(distance, prior.RUN_RANGE_MM)
    designs = [g * s.weights.toarray() for g, s in zip(parameters.gains, scans.images, strict=True)]
    errors = [
        design @ run_change @ design.T / scan.runs + dense_noise(scan.volume, noise)
        for design, scan, noise in zip(designs, scans.images, parameters.noises, strict=True)
    ]
    design = np.vstack(designs)
    cross = design @ shared
    gain = np.linalg.solve(cross @ design.T + linalg.block_diag(*errors), cross)
    data = np.concatenate([scan.volume.values - scan.offset for scan in scans.images])
    return gain.T @ data, shared - gain.T @ cross


@pytest.mark.parametrize(
    ("images", "runs", "extent"),
    [(1, 1, (50, 40, 36)), (2, 2, (50, 40, 36)), (3, 1, (36, 26, 20)), (2, 1, (70, 60, 3))],
)
def test_the_posterior_matches_dense_algebra(images, runs, extent):
    scans = make_scans(images, runs, extent)
    parameters = estimate_parameters(scans)
    fitted = fit_adaptive(scans, parameters, ChainOptions(), Runtime())
    mean, covariance = exact(scans, parameters, fitted.strength)
    found = fitted.posterior
    sd = np.sqrt(np.diag(covariance))
    assert np.ptp(np.log(fitted.strength)) > 2
    assert np.abs((found.mean - mean) / sd).max() < 0.03
    assert np.sqrt(np.mean(np.square(np.sqrt(found.variance) / sd - 1))) < 0.03
    assert found.notices == []
    assert sum(fitted.shares) == pytest.approx(1, abs=1e-4)
    # The draws hold the correlations too: here, those of the average over the strong half.
    half = fitted.strength > np.median(fitted.strength)
    averages = found.scores[:, half].astype(float) @ sd[half] / half.sum()
    assert averages.std() == pytest.approx(covariance[half][:, half].mean() ** 0.5, rel=0.2)


def test_threads_change_nothing_but_the_seed_does():
    scans = make_scans(2, 1, (36, 26, 20))
    parameters = estimate_parameters(scans)
    found = []
    for seed, threads in ((0, 1), (0, 2), (1, 1)):
        with Workers(threads) as workers:
            options = ChainOptions(seed=seed, nsave=10)
            found.append(fit_adaptive(scans, parameters, options, Runtime(workers)).posterior)
    for name in ("mean", "variance", "scores"):
        assert np.array_equal(getattr(found[0], name), getattr(found[1], name))
    assert not np.array_equal(found[0].variance, found[2].variance)
