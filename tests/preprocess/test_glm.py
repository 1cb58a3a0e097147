"""The first-level model's z maps against nilearn's, and its null maps against least squares."""

import numpy as np
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import signal, stats

from dualres_bids.preprocess.glm import fit_series, null_regressors


def test_a_null_map_is_the_z_of_one_more_regressor_and_ignores_the_task():
    rng = np.random.default_rng(0)
    design = np.c_[np.arange(120) // 10 % 2, np.linspace(-1, 1, 120), np.ones(120)]
    series = rng.normal(size=(120, 300)) + 3 * design[:, :1]
    contrast = np.eye(3)[0]
    (z,), (nulls,) = fit_series(series, design, [contrast], 2.0, "ols")
    wider = np.c_[null_regressors(design, contrast, 2.0, 0)[:, 4], design]
    beta, squares, *_ = np.linalg.lstsq(wider, series)
    t = beta[0] / np.sqrt(squares / 116 * np.linalg.inv(wider.T @ wider)[0, 0])
    assert nulls[4] == pytest.approx(stats.norm.isf(stats.t.sf(t, 116)), abs=1e-4)
    assert z.min() > 8
    assert (nulls.mean(), nulls.std()) == pytest.approx((0, 1), abs=0.06)


@pytest.mark.parametrize("noise_model", ["ar1", "ols"])
def test_the_z_map_is_nilearns(noise_model):
    rng = np.random.default_rng(0)
    design = np.c_[np.arange(120) // 10 % 2, np.linspace(-1, 1, 120), np.ones(120)]
    noise = signal.lfilter([1], [1, -0.3], rng.normal(size=(120, 300)), axis=0)
    series = 900 + noise + 0.5 * design[:, :1]
    contrast = np.eye(3)[0]
    theirs = compute_contrast(*run_glm(series, design, noise_model), contrast, "t").z_score()
    assert fit_series(series, design, [contrast], 2.0, noise_model)[0][0] == pytest.approx(
        theirs, abs=1e-5
    )
