"""The covariogram and minimum contrast against direct computation."""

import numpy as np
import pytest
from scipy import optimize

from dualres_bids.geometry.grids import Volume
from dualres_bids.model.covariance import covariogram as cg
from dualres_bids.model.covariance.kernels import FAMILIES, Kernel
from tests import dense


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
    voxels = np.argwhere(mask)
    by_distance = {}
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
