"""The share of a coarse voxel that each fine one holds."""

import numpy as np
import pytest

from dualres_bids.geometry.grids import Volume
from dualres_bids.model.algebra.averaging import averaging_weights
from tests import dense


def coarse_on(edges, degrees=(0, 0, 0), centre=(0, 0, 0)):
    mask = np.ones((3, 3, 3), bool)
    return Volume(mask, mask, dense.affine_of(edges, mask.shape, degrees, centre))


FIELD = np.ones((14, 14, 14), bool)
AFFINE = dense.affine_of((2, 2, 2), FIELD.shape)


def test_parallel_grids_give_the_overlap_of_boxes():
    coarse = coarse_on((4, -4, 6), centre=(1, 0, 1))
    gap = np.abs(coarse.points[:, None] - dense.points_of(FIELD, AFFINE))
    overlap = np.clip((np.array([4, 4, 6]) + 2) / 2 - gap, 0, 2).prod(axis=2) / 96
    assert averaging_weights(FIELD, AFFINE, coarse).toarray() == pytest.approx(overlap, abs=1e-6)


def test_an_oblique_voxel_sees_a_linear_field_at_its_centre():
    coarse = coarse_on((5, 4, 4.5), (25, -10, 40))
    seen = averaging_weights(FIELD, AFFINE, coarse) @ dense.points_of(FIELD, AFFINE)
    assert np.abs(seen - coarse.points).max() < 0.2


def test_voxels_that_lie_mostly_outside_get_no_weights():
    coarse = coarse_on((8, 4, 4), centre=(9, 0, 0))  # They span -3 to 5, 5 to 13, and 13 to 21.
    sums = averaging_weights(FIELD, AFFINE, coarse).sum(axis=1)
    assert sums == pytest.approx(np.repeat([1, 1, 0], 9))
