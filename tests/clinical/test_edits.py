"""What a rejected or accepted area does at other thresholds and in other fits."""

import numpy as np
import pytest

from dualres_bids.clinical.edits import Edit, Marking
from dualres_bids.clinical.field import Field
from dualres_bids.clinical.lesion import distance_range
from dualres_bids.options.stages import RuleOptions
from dualres_bids.records.codec import decode, encode
from tests import synthetic as syn


def marking(blobs, k1=7, edge=2.0):
    """A field whose support falls linearly from each blob's (x, height) to 0 at its radius."""
    affine, mask, points = syn.grid((edge,) * 3, extent=np.array([90.0, 50, 50]))
    cones = [h * (1 - np.linalg.norm(points - (x, 0, 0), axis=1) / r) for x, h, r in blobs]
    support = np.max([np.zeros(len(points)), *cones], axis=0).astype(np.float32)
    ones = np.ones(len(points), np.float32)
    field = Field(
        mask, affine, support + 0.01, ones, support, ones > 0, ones[:0], possible=support > 0.1
    )
    return Marking(field, RuleOptions(k1=k1))


def near(areas, x, mm):
    return np.linalg.norm(areas.unedited.points - (x, 0, 0), axis=1) <= mm


def chosen(areas, x, action):
    """The edit of the area around x, as it comes back from a file."""
    edit = areas.edit_of(areas.numbers[near(areas, x, 2)][0], action)
    return [decode(encode(edit), Edit)]


HAND = (-12, 0.9, 16)
VEIN = (10, 0.6, 10)
FAINT = (30, 0.25, 10)


@pytest.mark.parametrize(
    ("k1", "outcome"),
    [(1.2, "idle"), (4, "applied"), (7, "applied"), (9, "applied"), (200, "grown")],
)
def test_a_rejection_never_takes_its_neighbour(k1, outcome):
    first = marking([HAND, VEIN])
    later = marking([HAND, VEIN], k1)
    edited = later.edited(chosen(first, 10, "rejected"))
    assert edited.changes[0].outcome == outcome
    hand = near(first, -12, 14)
    vein = first.by_rule & near(first, 10, 6)
    assert np.array_equal(edited.marked[hand], later.by_rule[hand])
    assert not edited.marked[vein].any()
    if outcome == "applied":
        assert not edited.marked[~hand].any()
    assert np.array_equal(edited.field.activation >= 3 / (3 + k1), edited.marked)


@pytest.mark.parametrize(
    ("vein", "outcome"),
    [((11, 0.6, 11), "applied"), ((10, 0.9, 14), "lapsed"), ((30, 0.6, 10), "idle")],
)
def test_a_rejection_in_a_new_fit_on_another_grid(vein, outcome):
    later = marking([(-25, 0.9, 12), vein], edge=2.4)
    edited = later.edited(chosen(marking([HAND, VEIN]), 10, "rejected"))
    assert (edited.changes[0].outcome, edited.changes[0].of_earlier_fit) == (outcome, True)
    expected = later.by_rule & near(later, -25, 12) if outcome == "applied" else later.by_rule
    assert np.array_equal(edited.marked, expected)


def test_an_accepted_area_is_no_firm_evidence():
    first = marking([HAND, FAINT])
    edits = chosen(first, 30, "accepted")
    edited = first.edited(edits)
    distance = 45 - first.unedited.points[:, 0]
    assert np.array_equal(
        edited.marked, first.by_rule | (first.unedited.possible & near(first, 30, 10))
    )
    before, after = (
        distance_range(areas.field, areas.marked, distance) for areas in (first, edited)
    )
    assert after.nearest < 15 < before.nearest
    assert (after.least, after.most) == (before.least, before.most)

    gone = marking([HAND]).edited(edits)
    assert gone.changes[0].outcome == "lapsed" and np.array_equal(gone.marked, gone.by_rule)
