"""Our quick filters and resampling, against SciPy's."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.geometry.filters import gaussian, sampled, window_mean
from dualres_bids.geometry.grids import Volume, in_c_order
from dualres_bids.geometry.resampling import linear_on, nearest_on
from tests import synthetic as syn

SHAPES = (21, 35, 9), (1, 6, 2)


@pytest.mark.parametrize("shape", SHAPES)
def test_filters(shape):
    data = np.random.default_rng(0).normal(size=(3, *shape)).astype("f4")
    blurred = ndimage.gaussian_filter(data, 1.7, truncate=3, axes=(1, 2, 3))
    assert np.allclose(gaussian(data, 1.7), blurred, atol=1e-6)
    assert np.allclose(window_mean(data[0].T), ndimage.uniform_filter(data[0].T, 3), atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["f4", "u1"])
def test_sampling_within_and_beyond_a_volume(shape, kind):
    rng = np.random.default_rng(0)
    data = rng.uniform(0, 255, shape).astype(kind)
    voxels = rng.uniform(-3, 38, (3, 20_000))
    expected = ndimage.map_coordinates(data, voxels, float, order=1, mode="nearest")
    assert np.allclose(sampled(data, voxels), expected, atol=1e-3)


@pytest.mark.parametrize("degrees", [(0, 0, 0), (10, 80, -30)], ids=["with ties", "oblique"])
def test_resampling_onto_a_grid(degrees):
    labels = np.pad(np.random.default_rng(0).integers(0, 5, (9, 8, 7)), ((2, 0), (0, 3), (1, 1)))
    affine = np.diag([2.0, 2, 2, 1])
    shape = 30, 26, 24
    grid = syn.rigid(degrees, (-3, 2, 4))
    matrix = np.linalg.inv(affine) @ grid
    nearest = ndimage.affine_transform(labels, matrix, 0, shape, order=0, mode="grid-constant")
    assert nearest.any() and np.array_equal(nearest_on(labels, affine, shape, grid), nearest)
    linear = ndimage.affine_transform(labels.astype(float), matrix, 0, shape, order=1)
    assert np.allclose(
        linear_on(Volume(labels, labels > 0, affine), shape, grid), linear, atol=1e-5
    )


def test_any_view_in_c_order():
    data = np.arange(4 * 5 * 6).reshape(4, 5, 6)
    for axes in itertools.permutations(range(3)):
        copy = in_c_order(view := data.transpose(axes)[::-1], np.float32)
        assert copy.flags.c_contiguous and copy.dtype == "f4" and np.array_equal(copy, view)
