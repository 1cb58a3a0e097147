"""The side of a response over thresholds, against counts that are known."""

from dataclasses import replace

import numpy as np
import pytest

from dualres_bids.clinical.field import Field
from dualres_bids.clinical.sides import LateralityRegion, side_of
from dualres_bids.preprocess.shapes import Shape


def side(left, right, edge=3.0, threshold=0.3, room=(400, 400), covered=1.0, lesioned=(), **known):
    """``left`` and ``right`` give how many voxels have each activation; negative is deactivated."""
    halves = [np.repeat(list(counts), list(counts.values())) for counts in (left, right)]
    signed = np.concatenate(
        [np.pad(half, (0, n - len(half))) for half, n in zip(halves, room, strict=True)]
    )
    ones = np.ones(len(signed), bool)
    affine = np.diag([edge, edge, edge, 1])
    field = Field(ones.reshape(-1, 1, 1), affine, signed, ones, np.abs(signed), ones, ones[None])
    field = replace(field, **known)
    return side_of(
        LateralityRegion("r", np.repeat([-1, 1], room), covered, lesioned), field, threshold
    )


def test_the_mean_over_thresholds():
    # From 0.15 to 0.40 the index is 60/100, and from 0.45 to 0.60 it is 1. Above, 9 voxels are few.
    found = side({0.61: 71, 0.9: 9}, {0.41: 20, -0.9: 50})
    assert found.mean == pytest.approx((6 * 0.6 + 4 * 1) / 10)
    assert (found.side, found.firm, found.index, found.least, found.most) == (
        "left",
        True,
        0.6,
        0.6,
        1,
    )


@pytest.mark.parametrize(
    ("left", "right", "edge", "expected"),
    [
        ({0.9: 50}, {0.9: 60}, 3, ("both", True)),
        ({0.1: 1}, {0.9: 60}, 3, ("right", True)),
        ({0.1: 1}, {0.9: 60}, 2, ("right", False)),  # Under half a millilitre.
        ({0.9: 60}, {0.31: 60}, 3, ("left", False)),  # Both sides at the saved threshold.
        ({0.9: 60}, {0.16: 300}, 3, ("left", False)),  # The other side at the lowest.
        ({0.9: 60, 0.56: 10}, {0.9: 20, 0.56: 70}, 3, ("both", False)),  # Left from 0.6 on.
        ({0.44: 90}, {0.2: 60}, 3, (None, False)),  # As noise beside a response elsewhere.
        ({0.9: 9, 0.2: 100}, {-0.9: 60}, 3, (None, False)),
    ],
)
def test_when_a_side_is_firm(left, right, edge, expected):
    found = side(left, right, edge)
    assert (found.side, found.firm) == expected


@pytest.mark.parametrize(
    ("region", "side_named", "words"),
    [
        ({"room": (400, 150)}, None, "far larger on one side"),
        ({"room": (400, 300)}, "left", "measured on that side"),
        ({"room": (300, 400)}, "left", ""),
        ({"covered": 0.4}, None, "too little of it has data"),
        ({"covered": 0.7}, "left", "covers only a part"),
        ({"covered": None}, "left", "covers only a part"),  # The field is a slab.
        ({"lesioned": (1,)}, "left", "lesion may hide"),
        ({"lesioned": (-1,)}, "left", ""),
    ],
)
def test_what_is_known_of_the_region(region, side_named, words):
    found = side({0.9: 180}, {0.9: 100}, **region)
    assert (found.side, found.firm) == (side_named, not words)
    assert words in found.withheld + found.doubt


@pytest.mark.parametrize(
    ("score", "sustained", "doubt"),
    [
        (0.0, 0.0, ""),
        (5.0, 0.0, "noise could explain the difference"),
        (0.0, 5.0, "it depends on the shape of the response"),
    ],
)
def test_a_side_is_not_firm_if_the_other_responds_just_below_the_threshold(score, sustained, doubt):
    def scores(on_the_right):
        return np.repeat([6.0, 0, on_the_right, 0], [100, 300, 100, 300])

    nowhere = np.zeros(800, bool)
    shape = Shape(scores(sustained), nowhere, nowhere)
    found = side({0.9: 100}, {0.1: 100}, score=scores(score), shape=shape)
    assert (found.side, found.firm, found.doubt) == ("left", not doubt, doubt)
