"""The areas rule on responses without noise, whose marks are known in closed form."""

import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.model.areas import DEFAULT_THRESHOLD, AreaThresholds, Evidence, find_areas
from dualres_bids.model.decision import loss_threshold
from tests.dense import affine_of, points_of

SHAPE = (50, 24, 24)
BACKGROUND_SD = 0.4
MASK = np.ones(SHAPE, bool)
AFFINE = affine_of((2, 2, 2), SHAPE)
POINTS = points_of(MASK, AFFINE)
THRESHOLDS = AreaThresholds()
FLOOR = THRESHOLDS.floor_intercept + THRESHOLDS.floor_slope * BACKGROUND_SD
#: A background of unit spread, which is never far from zero.
BACKGROUND = np.random.default_rng(0).uniform(-1.35, 1.35, len(POINTS))


def away(x):
    """Each voxel's distance in mm from the place of a blob at ``x``."""
    return np.linalg.norm(POINTS - (x, 1, 1), axis=1)


def blob(x, peak, fwhm=12):
    return peak * 0.5 ** (4 * away(x) ** 2 / fwhm**2)


def marks(mean, score=None, sd=1.0):
    score = 2 * mean if score is None else score
    score = np.where(np.abs(score) > 0.5, score, BACKGROUND)
    return find_areas(Evidence(MASK, AFFINE, mean, np.full(len(mean), sd), score, BACKGROUND_SD))


def count(marked):
    return ndimage.label(marked.reshape(SHAPE), np.ones((3, 3, 3)))[1]


@pytest.mark.parametrize(("peak", "k1"), [(4, 7), (-4, 7), (4, 12), (6, 3.5), (20, 7)])
def test_an_area_reaches_the_floor_or_a_share_of_its_peak(peak, k1):
    width = np.hypot(12, 4)
    top = abs(peak) * (12 / width) ** 3
    cut = max(FLOOR, THRESHOLDS.peak_share * top) * (7 / k1) ** (1 / 3)
    radius = width / 2 * np.log2(top / cut) ** 0.5
    marked = marks(blob(1, peak)).support >= loss_threshold(k1, 1, 1)
    assert marked[away(1) < radius - 0.2].all()
    assert not marked[away(1) > radius + 0.2].any()


@pytest.mark.parametrize("strong", [30, -30])
def test_a_strong_area_leaves_a_weak_one_as_it_is(strong):
    alone = marks(blob(25, 4)).support >= DEFAULT_THRESHOLD
    beside = marks(blob(25, 4) + blob(-15, strong)).support >= DEFAULT_THRESHOLD
    assert alone.any()
    assert (alone == beside)[POINTS[:, 0] > 10].all()


def test_what_the_data_barely_show_is_only_possible():
    mean = blob(-25, 6) + blob(25, 3)
    found = marks(mean, blob(-25, 12) + blob(25, THRESHOLDS.possible_score + 0.1))
    assert (found.support >= DEFAULT_THRESHOLD)[away(-25) < 5].all()
    assert not (found.support >= DEFAULT_THRESHOLD)[POINTS[:, 0] > 0].any()
    assert found.possible[away(25) < 5].all()
    assert not found.possible[np.abs(POINTS[:, 0]) < 5].any()


def test_each_sign_needs_its_own_first_area():
    lesser = blob(25, (THRESHOLDS.sign_score + THRESHOLDS.seed_score) / 4)
    for sign, expected in {1: 2, -1: 1}.items():
        assert count(marks(blob(-25, 6) + sign * lesser).support >= DEFAULT_THRESHOLD) == expected


def test_a_valley_parts_two_peaks_unless_it_responds_credibly():
    twins = blob(-5, 9, 7) + blob(7, 9, 7)
    assert 1.5 < twins[away(1).argmin()] < 3
    found = marks(twins)
    assert count(found.support >= DEFAULT_THRESHOLD) == 2
    assert found.possible[away(1).argmin()]
    assert count(marks(twins, sd=0.1).support >= DEFAULT_THRESHOLD) == 1


def test_an_expected_region_adds_a_faint_area_that_starts_in_it():
    mean = blob(-25, 1.5) + blob(25, 1.5)
    score = np.where(mean > 0.1, 3.3 * mean, BACKGROUND)
    evidence = Evidence(MASK, AFFINE, mean, np.ones(len(mean)), score, BACKGROUND_SD)
    assert not (find_areas(evidence).support >= DEFAULT_THRESHOLD).any()
    marked = find_areas(evidence, region=away(25) < 3).support >= DEFAULT_THRESHOLD
    assert marked[away(25) < 5].all()
    assert not marked[POINTS[:, 0] < 0].any()


def test_no_response_has_no_marks():
    found = marks(np.zeros(len(POINTS)))
    assert not found.support.any()
    assert not found.possible.any()
