from dataclasses import dataclass

import numpy as np

from dualres_bids.geometry.placement import Placement, Rigid
from tests import synthetic as syn

TURN = Rigid(np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]), "turn")
SHIFT = Rigid(syn.rigid((0, 0, 0), (10, 0, 0)), "shift")


def test_transforms_apply_in_their_order():
    placement = Placement().then(TURN).then(SHIFT)
    assert np.allclose(placement.map(np.array([[1.0, 0, 0]])), [[10, 1, 0]])
    assert np.allclose(placement.matrix @ [1, 0, 0, 1], [10, 1, 0, 1])


def test_a_warp_needs_only_to_map_points():
    @dataclass
    class Bend:
        def map(self, points):
            return points + points[:, :1] ** 2 * (0, 1, 0)

    assert np.allclose(Placement([Bend(), SHIFT]).map(np.array([[3.0, 0, 0]])), [[13, 9, 0]])
