"""The first-level model."""

import numpy as np
import pytest
from scipy import stats

from dualres_bids.options.stages import FirstLevelOptions
from dualres_bids.steps.run.firstlevel import fit_first_level
from tests import synthetic as syn
from tests.fmriprep import EVENTS, QUICK, START, TR, VOLUMES, only, response, table, write_fmriprep


def test_the_first_level_model_is_least_squares_at_the_right_times(tmp_path):
    raw, prep = write_fmriprep(tmp_path, "T1w")
    bold, confounds = only(prep, "*acq-b*bold.nii"), only(prep, "*acq-b*timeseries.tsv")
    events = syn.write(
        tmp_path / "e.tsv", table(["onset", "duration"], [e[:2] for e in EVENTS[:4]])
    )
    sidecars = [raw / "task-t_bold.json", bold.with_suffix(".json")]
    options = FirstLevelOptions("spm", 0, ["trans_*", "framewise_displacement"], "ols")
    (result,) = fit_first_level(
        bold, events, sidecars, {"c": {"task": 1}}, tmp_path, options, confounds_file=confounds
    )
    path = result.zmap
    inside = syn.values(path) != 0
    motion = np.loadtxt(confounds, skiprows=1, usecols=range(3))
    design = np.c_[response(START + TR * np.arange(VOLUMES)), motion, np.ones(VOLUMES)][2:]
    beta, squares, *_ = np.linalg.lstsq(design, syn.values(bold)[inside].T[2:])
    dof = len(design) - 5
    t = beta[0] / np.sqrt(squares / dof * np.linalg.inv(design.T @ design)[0, 0])
    assert inside.sum() == syn.grid(syn.COARSE)[1].sum()
    assert np.abs(syn.values(path)[inside] - stats.norm.isf(stats.t.sf(t, dof))).max() < 0.1


def test_the_real_localizer(bids_app, real_data, tmp_path):
    source, stem = real_data / "localizer", "sub-01/func/sub-01_task-oneback"
    names = {
        "bold.nii.gz": f"raw/derivatives/prep/{stem}_desc-preproc_bold.nii.gz",
        "mask.nii.gz": f"raw/derivatives/prep/{stem}_desc-brain_mask.nii.gz",
        "bold.json": f"raw/{stem}_bold.json",
        "events.tsv": f"raw/{stem}_events.tsv",
    }
    for name, target in names.items():
        (tmp_path / target).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / target).symlink_to(source / name)
    syn.write(tmp_path / f"raw/derivatives/prep/{stem}_desc-preproc_bold.json", {"StartTime": 0})
    as_nilearn = ["--high-pass", 0.011, "--no-fit-delay"]
    out, contrast = tmp_path / "out", ["--contrast", "faces=face - house", *as_nilearn]
    result = bids_app(tmp_path / "raw/derivatives/prep", out, "participant", *contrast, *QUICK)
    z = syn.values(only(out, "*contrast-faces_stat-z_statmap.nii.gz"))
    assert z.max() == pytest.approx(10.3, abs=0.05)
    assert np.unravel_index(z.argmax(), z.shape) == (25, 9, 5)
    assert syn.values(only(out, "*decision_mask.nii.gz"))[25, 9, 5] == 1
    assert "Only one resolution" in result.err
    assert "smoothed" not in result.err
    (run,) = syn.read(only(out, "*summary.json"))["Adaptive"]["Runs"]
    assert run["NoiseSource"] == "made-up designs"
    assert min(run["NoiseCorrelation"]) > 0.1


@pytest.mark.parametrize("scales", [(1000, 1), (1, 1000)])
def test_events_in_milliseconds(bids_app, tmp_path, scales):
    raw, prep = write_fmriprep(tmp_path, "T1w")
    rows = [(at * scales[0], span * scales[1]) for at, span, _ in EVENTS]
    syn.write(raw / "task-t_events.tsv", table(["onset", "duration"], rows))
    assert (
        "in seconds"
        in bids_app(raw, tmp_path / "out", "participant", "-d", prep, *QUICK, code=65).err
    )
