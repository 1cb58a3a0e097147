"""Unsteady volumes that the confounds do not flag."""

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.images.formats import open_image
from dualres_bids.preprocess.nuisance import count_unflagged
from dualres_bids.steps.run.bold_series import read_bold_series
from tests import synthetic as syn
from tests.fmriprep import MOTION_COLUMNS, table


@pytest.mark.parametrize(
    ("gains", "flagged", "dropped"),
    [
        ((1.4, 1.1), 0, 2),
        ((1.4, 1.1), None, 2),
        ((1.4, 1.1), 1, 2),
        ((2.0, 1.3, 1.05), 0, 3),
        ((1.4, 1.1), 3, 3),
        ((1.015,), 0, 0),
        ((1, 1, 1.1), 0, 0),
        (np.linspace(1.06, 1, 40), 0, 0),
    ],
)
def test_bright_first_volumes_are_dropped_and_named(tmp_path, gains, flagged, dropped):
    data = np.random.default_rng(0).normal(1000, 10, (6, 6, 6, 40)).astype("f4")
    data[..., : len(gains)] *= gains
    bold, confounds = syn.save(syn.image_of(data, np.eye(4)), tmp_path / "b.nii"), None
    if flagged is not None:
        names = MOTION_COLUMNS + [f"non_steady_state_outlier{k}" for k in range(flagged)]
        rows = np.c_[np.zeros((40, 6)), np.eye(40, flagged)]
        confounds = syn.write(tmp_path / "c.tsv", table(names, rows))
    run, notices = read_bold_series(open_image(bold, series=True), None, confounds, None, "auto")
    assert (run.rows.tolist(), run.unsteady) == (list(range(dropped, 40)), dropped)
    said = [notice.message for notice in notices if notice.code.label != "confounds-missing"]
    assert [f"first {dropped} volumes" in text for text in said] == ([True] if dropped else [])


def test_a_series_without_its_mean_has_no_brightness_to_judge():
    series = np.random.default_rng(0).normal(0.1, 10, (40, 500))
    series[0] += 5
    assert count_unflagged(series) == 0


def test_no_start_of_a_real_steady_run_is_dropped(real_data):
    for path in (real_data / "localizer/bold.nii.gz", *real_data.glob("repeats/**/*1_bold.nii.gz")):
        data = np.asarray(nib.load(path).dataobj[::2, ::2, ::2], np.float32)
        series = data[data[..., 0] > data.mean()].T
        assert not any(count_unflagged(series[start:]) for start in range(len(series) - 20))
