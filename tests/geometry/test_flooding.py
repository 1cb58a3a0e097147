import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.geometry.flooding import flood, touching
from dualres_bids.geometry.grids import unmask


@pytest.mark.parametrize("seed", range(5))
def test_every_level_is_that_of_labelling_at_that_height(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((7, 1 + 2 * seed, 6)) < 0.3
    height = rng.uniform(0.1, 1, mask.sum())
    offered = rng.uniform(0, 1.2, len(height)) * (rng.random(len(height)) < 0.2)
    level = flood(touching(mask), height, offered).level
    assert level.any()
    for cut in np.r_[height, offered[offered > 0]]:
        parts = ndimage.label(unmask(height >= cut, mask), np.ones((3, 3, 3)))[0][mask]
        expected = (parts > 0) & np.isin(parts, parts[offered >= cut])
        assert ((level >= cut) == expected).all()


def test_no_voxels():
    pairs = touching(np.zeros((3, 3, 3), bool))
    assert flood(pairs, np.zeros(0), np.zeros(0)).level.shape == (0,)
