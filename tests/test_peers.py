"""The peers of the marks and the shifts of centres, against answers that are known."""

import numpy as np
import pytest
from scipy import ndimage, optimize, stats

from dualres_bids.clinical.field import Field
from tests.validation import peers
from tests.validation.centres import centre_shifts, summary
from tests.validation.mixture import fit_mixture

MASK = np.ones((40, 40, 40), bool)
POINTS = np.argwhere(MASK)
FWHM = 4.0
RESELS = MASK.sum() / FWHM**3


def smooth_noise(seed, fwhm=FWHM):
    white = np.random.default_rng(seed).standard_normal(MASK.shape)
    noise = ndimage.gaussian_filter(white, np.divide(fwhm, 2.3548), mode="wrap")
    return noise.ravel() / noise.std()


def distance_from(centre):
    return np.linalg.norm(POINTS - centre, axis=1)


def blob(centre, peak, fwhm):
    return peak * 0.5 ** (2 * distance_from(centre) / fwhm) ** 2


def scan(score):
    return peers.ScoreMap(score, MASK, np.ones(3), RESELS)


def marks(name, score):
    peer = peers.PEERS[name]
    return peer.statistic(scan(score)) >= peer.usual


@pytest.mark.parametrize("deactivated", [0, 5000])
def test_the_mixtures_threshold_is_where_the_true_densities_cross(deactivated):
    noise = stats.norm(0.3, 1.2)
    response = stats.gamma(6, scale=0.9)
    rng = np.random.default_rng(0)
    values = np.r_[
        noise.rvs(90_000, rng),
        0.3 + response.rvs(10_000, rng),
        0.3 - response.rvs(deactivated, rng),
    ]
    crossing = optimize.brentq(lambda z: 9 * noise.pdf(z) - response.pdf(z - 0.3), 1, 8)
    fit = fit_mixture(values)
    assert fit.threshold == pytest.approx(crossing, abs=0.08)
    assert (fit.noise_mean, fit.noise_sd) == pytest.approx((0.3, 1.2), abs=0.02)


def test_the_mixture_finds_no_activation_in_gaussian_noise():
    assert fit_mixture(np.random.default_rng(0).standard_normal(50_000)).threshold == np.inf


def test_the_resels_are_those_of_the_smoothing_kernel():
    ball = (distance_from((20, 20, 20)) < 18).reshape(MASK.shape)
    noises = [smooth_noise(seed, (2, 3, 5))[ball.ravel()] for seed in range(6)]
    assert peers.count_resels(noises, ball) == pytest.approx(ball.sum() / (2 * 3 * 5), rel=0.05)


def test_a_twentieth_of_the_clusters_of_noise_have_a_p_under_a_twentieth():
    sizes = []
    for seed in range(100):
        numbers = ndimage.label(smooth_noise(seed).reshape(MASK.shape) > 3)[0]
        sizes.extend(np.bincount(numbers.ravel())[1:])
    p = peers.cluster_p_values(np.array(sizes), 3, scan(smooth_noise(0)))
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.025)


def test_the_mixture_keeps_a_response_and_drops_the_clusters_of_noise():
    score = smooth_noise(0) + blob((20, 20, 20), 8, 12)
    far = distance_from((20, 20, 20)) > 16
    assert score[far].max() > fit_mixture(score).threshold
    marked = marks("mixture", score)
    assert marked[distance_from((20, 20, 20)) < 4].all()
    assert not marked[far].any()


def test_ample_marks_each_area_to_its_own_half_maximum():
    strong, weak, too_weak = (10, 10, 10), (30, 30, 30), (30, 10, 10)
    score = blob(strong, 20, 7) + blob(weak, 6, 9) + blob(too_weak, 3.5, 7)
    expected = (distance_from(strong) <= 3.5) | (distance_from(weak) <= 4.5)
    assert np.array_equal(marks("AMPLE", score), expected)


def test_ptfce_finds_a_wide_response_that_is_too_low_for_a_voxels_threshold():
    near = distance_from((20, 20, 20)) < 6
    assert not marks("pTFCE", smooth_noise(0)).any()
    marked = marks("pTFCE", np.where(near, 3.8, smooth_noise(0)))
    assert marked[near].all()
    assert not marked[distance_from((20, 20, 20)) > 12].any()


@pytest.mark.parametrize(("usual", "marked"), [(4.0, [98, 99, 100]), (99.5, [100])])
def test_a_strict_threshold_marks_its_share_of_the_null_fits_and_is_never_lowered(usual, marked):
    maxima = np.random.default_rng(0).permutation(100) + 1.0
    threshold = peers.strict_threshold(peers.Peer(None, usual), maxima, 0.03)
    assert sorted(maxima[maxima >= threshold]) == marked


def visit(mean):
    """A field with voxels of 2 mm, and its marks."""
    return Field(MASK, np.diag([2.0, 2, 2, 1]), mean, *[None] * 4), mean > 1


def test_an_areas_centre_is_compared_with_that_of_the_area_that_it_overlaps():
    first = visit(blob((12, 12, 12), 8, 9) + blob((30, 30, 30), 4, 7) + blob((30, 8, 8), 4, 5))
    second = visit(blob((15, 16, 12), 4, 7) + blob((30, 30, 31), 8, 9))
    shifts = centre_shifts(*first, *second)
    assert shifts == pytest.approx([10, 2, np.nan], nan_ok=True)
    assert list(summary([shifts, []]).values()) == ["1 of 3", "6.0", "9.2", "10.0"]
