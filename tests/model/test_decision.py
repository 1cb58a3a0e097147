"""The decision rule against its loss."""

import numpy as np
import pytest

from dualres_bids.model.decision import loss_threshold, strongest


def test_the_threshold_minimises_the_papers_loss():
    for k1, k2, t in np.random.default_rng(0).uniform([2, 0, 0], [20, 3, 3], (20, 3)):
        f = loss_threshold(k1, k2, t)
        loss_if_marked = -f + k2 * (1 - f) + t
        loss_if_not = -(1 - f) + k1 * f
        assert loss_if_marked == pytest.approx(loss_if_not)


def test_a_fixed_count_is_exact_despite_ties():
    marked, level = strongest(np.array([0.5, 0.9, 0.5, 0.1]), 2)
    assert (marked.sum(), marked[1], level) == (2, True, 0.5)
