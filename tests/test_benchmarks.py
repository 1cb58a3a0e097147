"""The benchmark holds the code to the manual's figures, and so must find them there."""

import pytest

from tests.benchmarks.stated import limit, stated


@pytest.mark.parametrize(
    ("section", "figure"),
    [
        ("An exam", "The whole exam, over 71a3beb"),
        ("An exam", "A new threshold and its export, over the exam by 71a3beb"),
        ("Raw runs", "Four real runs, over 71a3beb"),
        ("The paper's method", "Two cores over one"),
        ("The paper's method", "Time at ten times the voxels, ratio"),
    ],
)
def test_a_figure_is_stated(section, figure):
    assert stated(section, figure) > 0


def test_the_stricter_limit_holds():
    assert [limit(15, 10, "≤"), limit(11, 10, "≤"), limit(None, 2.5, "≥")] == [12.5, 11, 2]
