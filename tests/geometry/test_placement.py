import numpy as np

from dualres_bids.geometry.grids import Volume
from dualres_bids.geometry.placement import Placement, Rigid
from tests import synthetic as syn

TURN = Rigid(np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]), "turn")
SHIFT = Rigid(syn.rigid((0, 0, 0), (10, 0, 0)), "shift")


def test_transforms_apply_in_their_order():
    placement = Placement().then(TURN).then(SHIFT)
    assert np.allclose(placement.map(np.array([[1.0, 0, 0]])), [[10, 1, 0]])
    assert np.allclose(placement.matrix @ [1, 0, 0, 1], [10, 1, 0, 1])


def test_points_and_grids_are_moved_alike():
    oblique = Rigid(syn.rigid((10, -20, 30), (1, 2, 3)), "oblique")
    placement = Placement([oblique, TURN, SHIFT])
    mask = np.ones((2, 3, 4), bool)
    run = Volume(mask, mask, np.diag([2.0, 3, 4, 1]))
    assert np.allclose(placement.map(run.points), run.moved(placement.matrix).points)
    assert not np.allclose(placement.map(run.points), run.points)
