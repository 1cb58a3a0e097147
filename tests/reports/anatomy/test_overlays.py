"""The tasks' colours, and their patterns on a slice."""

import numpy as np
import pytest
from PIL import Image

from dualres_bids.clinical.colours import PALETTE, preferred_colour, with_colours_for
from dualres_bids.clinical.labels import ACTIVATED, UNCERTAIN
from dualres_bids.reports.anatomy.overlays import overlay
from tests.browser import columns_of


def test_a_task_keeps_its_colour_whatever_others_there_are():
    usual = ["Hands: left", "Hands: right", "Left foot", "Foot: right", "Tongue", "Verbs", "Story"]
    together = with_colours_for({title: title for title in usual}, {})
    assert together == {title: preferred_colour(title) for title in usual}
    assert len(set(together.values())) == len(usual)
    first = with_colours_for({"b": "Word generation"}, {})
    later = with_colours_for({"a": "Verb generation", "b": "Word generation"}, first)
    assert later["b"] == first["b"] != later["a"]


@pytest.mark.parametrize("size", [6, 40])
def test_an_overlap_shows_in_a_reduced_picture(size):
    """Narrow stripes of red and yellow would blend into another task's orange."""
    labels = np.full((2, 128, 128), UNCERTAIN)
    labels[0, 10 : 50 + size, 10 : 50 + size] = labels[1, 50:110, 50:110] = ACTIVATED
    whole = overlay(np.full((128, 128), 100), list(zip(PALETTE[:2], labels, strict=True)), [])
    shared = Image.fromarray(whole[50 : 50 + size, 50 : 50 + size]).reduce(3)
    pixels = np.asarray(shared, int)
    if size == 6:
        assert pixels.min() > 180  # Its white rim.
    else:
        pure = [len(columns_of(pixels, colour, 25)) / pixels[..., 0].size for colour in PALETTE[:2]]
        assert min(pure) > 0.15
