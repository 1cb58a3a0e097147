"""Exams that go wrong: the timing, late tissue, and runs that fail in whole or in part."""

import re

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.clinical.labels import ACTIVATED, INACTIVE, UNCERTAIN
from tests import synthetic as syn
from tests.faulty import LEFT, ONSETS, RIGHT, SECONDS, Scan, near, write_exam
from tests.fmriprep import only, table

ASLEEP, MOVING = Scan(done=()), Scan(moving=slice(None))


class Outcome:
    def __init__(self, out):
        self.out, self.summary = out, syn.read(only(out, "*_summary.json"))
        self.warnings = {n["Code"]: n for n in self.summary["Notices"] if n["Severity"] != "note"}
        self.labels = syn.values(only(out, "*contrast*labels_dseg.nii.gz"))

    def around(self, centre, ending="labels_dseg"):
        image = nib.load(only(self.out, f"*contrast*{ending}.nii.gz"))
        points = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
        values = image.get_fdata()[near(points, centre)]
        assert values.size
        return values


@pytest.fixture
def fit(bids_app, tmp_path):
    def run(*scans, options=()):
        bids_app(*write_exam(tmp_path, *scans), "--no-report", *options)
        return Outcome(tmp_path / "out")

    return run


def test_a_small_delay_is_fitted_and_good_runs_stay(fit):
    found = fit(Scan(offset=2.5), Scan(5.0, offset=-2))
    timings = [run["Timing"] for run in found.summary["Quality"]]
    assert [each["Offset"] for each in timings] == pytest.approx([2.5, -2], abs=0.4)
    assert (found.warnings, len(found.summary["Images"])) == ({}, 2)
    assert {b["Verdict"] for run in found.summary["Quality"] for b in run["Blocks"]} == {"done"}


@pytest.mark.parametrize("offset", [8, -12])
def test_wrong_timing_voids_the_map_until_the_events_are_shifted_as_it_says(fit, offset):
    found = fit(Scan(offset=offset))
    assert not found.summary["ClearSignal"]
    assert set(np.unique(found.labels)) == {0, UNCERTAIN}
    shift = re.search(r"--shift-events (\S+)\.$", found.warnings["timing-off"]["Message"])[1]
    assert shift == f"sub-01_task-t_run-1={offset}"
    found = fit(Scan(offset=offset), options=["--shift-events", shift])
    assert (found.warnings, "events-shifted" in syn.codes(found.summary)) == ({}, True)
    assert (found.around(RIGHT) == ACTIVATED).all()


@pytest.mark.parametrize(
    ("shift", "cause"), [("run-2=8", "matches no BOLD"), ("8s", "give seconds")]
)
def test_a_shift_that_would_do_nothing_is_refused(bids_app, tmp_path, shift, cause):
    assert cause in bids_app(*write_exam(tmp_path, Scan()), "--shift-events", shift, code=64).err


def test_shifts_can_be_given_one_by_one(fit):
    shifts = ["--shift-events", "run-1=8", "--shift-events", "run-2=-8"]
    assert fit(Scan(offset=8), Scan(5.0, offset=-8), options=shifts).warnings == {}


def test_the_limit_of_physiology_does_not_part_two_like_runs(fit):
    found = fit(Scan(offset=3), Scan(5.0, offset=4))
    assert [run["Timing"]["Verdict"] for run in found.summary["Quality"]] == ["confirmed", "off"]
    assert (len(found.summary["Images"]), found.summary["ClearSignal"]) == (2, True)


def test_one_strong_run_outweighs_two_silent_ones(fit):
    assert [len(each["Files"]) for each in fit(ASLEEP, Scan(), ASLEEP).summary["Images"]] == [1]


@pytest.mark.parametrize("length", [14, None], ids=["rest", "no rest"])
def test_late_tissue_is_not_given_to_the_next_condition(bids_app, tmp_path, length):
    line, ends = write_exam(tmp_path, Scan(late=8)), np.add(ONSETS, SECONDS)
    gaps = np.subtract([*ONSETS[1:], 290], ends)
    rows = [(at, SECONDS, "tap") for at in ONSETS]
    rows += [(at, length or gap, "next") for at, gap in zip(ends, gaps, strict=True)]
    syn.write(tmp_path / "raw/task-t_events.tsv", table(["onset", "duration", "trial_type"], rows))
    bids_app(*line, "--no-report", "--contrast", "x=next" if length else "x=tap - next")
    found = Outcome(tmp_path / "out")
    assert (found.around(LEFT) == ACTIVATED).mean() == (0 if length else 1)
    assert ("no-rest" in syn.codes(found.summary)) == (not length)


def test_timing_that_is_off_in_one_run_is_not_trusted_in_a_silent_one(fit):
    assert "timing-off" in fit(Scan(offset=8), ASLEEP).warnings


@pytest.mark.parametrize("late", [4, 8])
def test_late_tissue_is_marked_with_its_delay(fit, late):
    found = fit(Scan(late=late), Scan(5.0, late=late))
    assert (np.r_[found.around(LEFT), found.around(RIGHT)] == ACTIVATED).all()
    delays = [np.median(found.around(each, "stat-delay*")) for each in (LEFT, RIGHT)]
    assert delays[0] - delays[1] == pytest.approx(late, abs=0.7)
    assert list(found.warnings) == ["late-near-lesion"]


def test_without_the_delay_late_tissue_is_missed(fit):
    found = fit(Scan(late=8), options=["--no-fit-delay"])
    assert (found.around(LEFT) != ACTIVATED).all()
    assert not list(found.out.rglob("*stat-delay*"))


@pytest.mark.parametrize(
    ("failed", "cause"),
    [(ASLEEP, "no-clear-signal"), (MOVING, "restless"), (Scan(offset=8), "timing-off")],
)
@pytest.mark.parametrize("place", [0, 1])
def test_a_failed_run_is_left_out_wherever_it_stands(fit, failed, cause, place):
    """The good run is the coarser one."""
    found = fit(*[failed, Scan(5.0)][:: 1 - 2 * place])
    good = f"sub-01_task-t_run-{2 - place}"
    (image,), (notice,) = found.summary["Images"], found.warnings.values()
    assert (image["Files"][0].startswith(good), image["VoxelSize"]) == (True, [5, 5, 5])
    assert (notice["Code"], f"run-{1 + place}" in notice["Run"]) == ("failed-run-left-out", True)
    assert "no second run confirms it" in notice["Message"]
    assert [run["LeftOut"] for run in found.summary["Quality"]] == [cause, None]
    assert (found.around(LEFT) == ACTIVATED).all()
    assert (found.labels == INACTIVE).any()


@pytest.mark.parametrize("option", [["--keep-failed"], ["--method", "paper"]])
def test_a_failed_run_that_is_kept_is_not_passed_off_as_agreement(fit, option):
    found = fit(ASLEEP, Scan(5.0), options=option)
    assert (len(found.summary["Images"]), found.summary["ClearSignal"]) == (2, False)


@pytest.mark.parametrize(
    ("scan", "verdict", "kept"),
    [
        (Scan(done=ONSETS[:5]), "missed", "task-stopped"),
        (Scan(moving=slice(93, None)), "moved", "restless"),
    ],
)
def test_the_rest_of_a_run_is_used(fit, scan, verdict, kept):
    def peak(found):
        return syn.values(only(found.out, "*stat-z_statmap.nii.gz")).max()

    found = fit(scan)
    blocks = [(b["Verdict"], b["Used"]) for b in found.summary["Quality"][0]["Blocks"]]
    assert blocks == [("done", True)] * 5 + [(verdict, False)] * 3
    assert list(found.warnings) == ["part-left-out"]
    best, whole = peak(found), fit(scan, options=["--keep-failed"])
    assert (kept in whole.warnings, peak(whole) < best) == (True, True)


def test_only_a_contrast_that_needs_the_failed_part_keeps_it(bids_app, tmp_path):
    line = write_exam(tmp_path, Scan(moving=slice(108, None)))
    rows = [(at, SECONDS, "tap" if at < 200 else "last") for at in ONSETS]
    syn.write(tmp_path / "raw/task-t_events.tsv", table(["onset", "duration", "trial_type"], rows))
    bids_app(*line, "--no-report")
    tap, last = (
        syn.codes(syn.read(only(tmp_path, f"*-{c}_*summary.json"))) for c in ("tap", "last")
    )
    assert ({"part-left-out", "restless"} & tap, "restless" in last) == ({"part-left-out"}, True)


def test_a_response_that_is_all_negative(fit):
    assert list(fit(Scan(height=-2.5)).warnings) == ["mostly-negative", "no-firm-area"]
