"""A marker in a ball of a brain, from each side."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.clinical.labels import ACTIVATED, UNCERTAIN
from dualres_bids.geometry.grids import grid_points
from dualres_bids.geometry.surface import views_of
from dualres_bids.reports.anatomy.surfaces import painted
from dualres_bids.reports.findings.briefing import LESION_COLOUR
from tests import synthetic as syn

#: The head lies askew in the scanner. Its own coordinates have their origin in its middle.
PLACEMENT = syn.rigid((20, -10, 15), (30, -20, 10))
SHAPE, OWN = (111,) * 3, syn.rigid((0, 0, 0), (-55, -55, -55))
POINTS = grid_points(SHAPE, OWN).reshape(*SHAPE, 3)


@pytest.fixture(scope="module")
def views():
    brain = (50.5 - np.linalg.norm(POINTS, axis=3)).clip(0, 1)
    grey = brain * (1 + 0.1 * np.sin(POINTS[..., 1]))
    return {each.name: each for each in views_of(grey, brain, POINTS[..., 0], PLACEMENT @ OWN)}


def marks(view, centre):
    """The pixels that a ball of 5 mm colours, and their mean from the picture's middle in mm."""
    mask = np.linalg.norm(POINTS, axis=3) < 50
    shown = np.where(np.linalg.norm(POINTS[mask] - centre, axis=1) < 5, ACTIVATED, UNCERTAIN)
    field = SimpleNamespace(mask=mask, affine=PLACEMENT @ OWN)
    result = SimpleNamespace(shown=shown.astype("u1"), field=field, colour=(255, 72, 40))
    picture = painted(SimpleNamespace(usable=[result], lesions=[]), view).astype(int)
    red = picture[..., 0] > picture[..., 2] + 40
    return red, np.argwhere(red).mean(axis=0) / 2 - 55 if red.any() else None


@pytest.mark.parametrize(
    ("name", "centre", "down_and_right"),
    [
        ("left", (-42, 15, 10), (-10, -15)),
        ("right", (42, 15, 10), (-10, 15)),
        ("above", (-15, 10, 42), (-10, -15)),
        ("left medial", (-7, 15, 10), (-10, 15)),
        ("right medial", (7, 15, 10), (-10, -15)),
    ],
)
def test_a_marker_lies_where_it_is_and_not_on_the_other_side(views, name, centre, down_and_right):
    red, middle = marks(views[name], centre)
    assert np.abs(middle - down_and_right).max() < 1
    assert (ndimage.binary_fill_holes(red) == red).all()
    if name != "above":
        assert not marks(views[name], np.multiply(centre, (-1, 1, 1)))[0].any()


def test_a_deep_marker_is_only_outlined_and_a_deeper_one_is_not_shown(views):
    red = marks(views["left"], (-25, 0, 0))[0]
    assert red.any() and not red[108:114, 108:114].any()
    assert not marks(views["left"], (-8, 0, 0))[0].any()


def test_a_lesion_under_activation_keeps_its_outline(views):
    whole, ball = (np.linalg.norm(POINTS - c, axis=3) < r for c, r in ((0, 50), ((-42, 0, 0), 5)))
    field = SimpleNamespace(mask=whole, affine=PLACEMENT @ OWN)
    result = SimpleNamespace(
        shown=np.full(whole.sum(), ACTIVATED, "u1"), field=field, colour=(255, 72, 40)
    )
    scene = SimpleNamespace(
        usable=[result], lesions=[SimpleNamespace(mask=ball, affine=field.affine)]
    )
    assert (painted(scene, views["left"]) == LESION_COLOUR).all(axis=2).sum() > 50
