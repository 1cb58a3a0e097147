"""The BIDS-App on raw BOLD runs."""

import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nitransforms.linear import load as load_transform

from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.records.context import Context
from dualres_bids.records.store import load
from tests import synthetic as syn
from tests.fmriprep import only, write_fmriprep
from tests.phantom import LESION, RESPONSES
from tests.raw import POSITIONS, PROTOCOLS, QUICK, head, write_raw

pytestmark = pytest.mark.slow


def summary_of(out, contrast="words"):
    return syn.read(only(out, f"*contrast-{contrast}_desc-dual_summary.json"))


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return write_raw(tmp_path_factory.mktemp("raw"))


@pytest.fixture
def raw(dataset, tmp_path):
    return shutil.copytree(dataset, tmp_path / "raw")


def test_from_raw_runs_to_the_navigation_map_and_again_without_preprocessing(
    bids_app, raw, tmp_path
):
    out, work = tmp_path / "out", tmp_path / "work"
    line = [raw, out, "participant", "-w", work, "--no-report", *QUICK]
    bids_app(*line)
    summary = summary_of(out)
    assert syn.codes(summary) == {"distortion-uncorrected", "volumes-dropped"}
    assert summary["Laterality"]["Index"] > 0.5
    assert [run["File"] for run in summary["Quality"]] == [f"sub-01_task-t_acq-{k}" for k in "ab"]
    navigation = nib.load(only(out, "*desc-navigation_dseg.nii.gz"))
    assert np.allclose(navigation.affine, head().t1w.affine)
    for centre, _, height in [*RESPONSES[:3], RESPONSES[-1]]:
        voxel = nib.affines.apply_affine(np.linalg.inv(navigation.affine), centre)
        assert navigation.dataobj[tuple(np.rint(voxel).astype(int))] == (1 if height > 0 else 2)
    for acq, position in POSITIONS.items():
        # An independent reader: the transform takes points of the T1w image to the run.
        found = load_transform(only(out, f"*acq-{acq}_from-boldref_to-T1w*.txt"), fmt="itk")
        true = rigid_matrix(np.r_[position[:3], np.radians(position[3:])], np.zeros(3))
        corners = 50 * np.eye(3)
        assert np.abs(found.map(corners) - nib.affines.apply_affine(true, corners)).max() < 0.8
        table = syn.rows(only(out, f"*acq-{acq}_desc-confounds_timeseries.tsv"))
        assert [float(row["non_steady_state_outlier01"]) for row in table[:3]] == [0, 1, 0]
    syn.validate(out)

    def made():
        patterns = "*preproc_bold.nii", "*boldref.nii.gz", "*brain_mask.nii.gz", "*xfm.txt"
        return {p: p.stat().st_mtime_ns for name in patterns for p in work.rglob(name)}

    before = made()
    bids_app(*line, "--k1", 12, "--contrast", "words", "opposite=-words")
    assert len(before) >= 8
    assert made() == before
    assert summary_of(out)["Threshold"] == 0.2
    assert summary_of(out, "opposite")["ClearSignal"]


def test_another_persons_anatomy_is_flagged_and_nothing_rests_on_it(
    bids_app, dualres, dataset, tmp_path
):
    out = tmp_path / "out"
    line = [
        write_raw(tmp_path / "raw", "b", t1w=5),
        out,
        "participant",
        "-w",
        tmp_path / "w",
        *QUICK,
    ]
    bids_app(*line)
    summary = summary_of(out)
    assert "registration-failed" in syn.codes(summary)
    assert (list(summary["Laterality"]), summary["Lesion"]) == (["Withheld"], None)
    assert not list(out.rglob("*avigation*")) + list(out.rglob("*to-T1w*"))
    report = (out / "sub-01.html").read_text()
    assert "could not be registered to sub-01_T1w" in report
    assert "This registration was not trusted" in report
    right = only(dataset, "*T1w.nii.gz")
    error = dualres("threshold", only(out, "*_fit.npz"), "--anat", right).err
    assert "fit again with the right anatomical image" in error
    assert not list(out.rglob("*avigation*"))

    forced = bids_app(*line, "--no-check-placement", "--no-report")
    assert "may be of another person" in forced.err
    assert (len(list(out.rglob("*to-T1w*.txt"))), list(out.rglob("*to-common*"))) == (1, [])


def test_a_new_anatomy_must_be_the_same_head_in_the_same_place(bids_app, dualres, tmp_path):
    raw, out = write_raw(tmp_path / "raw", "b"), tmp_path / "out"
    bids_app(raw, out, "participant", "--no-report", *QUICK)
    line = ["threshold", only(out, "*_fit.npz"), "--no-report", "--anat", tmp_path / "t1.nii"]
    for seed, shift, cause in [(0, 4, "lie 4 mm from"), (5, 0, "another person"), (0, 0, "")]:
        t1w = head(seed).t1w
        syn.save(syn.image_of(t1w.data, syn.rigid((0, 0, 0), (0, shift, 0)) @ t1w.affine), line[-1])
        assert cause in dualres(*line, code=65 if cause else 0).err
        shown = load(only(out, "*_context.npz"), Context).underlay.description
        assert ("t1.nii" in shown) == (not cause)


def test_a_repeat_of_another_person_is_a_grave_fault(bids_app, tmp_path):
    raw, out = write_raw(tmp_path / "raw", "a"), tmp_path / "out"
    stem, protocol = raw / "sub-01/func/sub-01_task-t_acq-a_run-2", PROTOCOLS["a"]
    positions = np.tile(POSITIONS["a"], (protocol.volumes, 1))
    protocol.write(stem, head(5), positions, np.random.default_rng(0), "words")
    result = bids_app(raw, out, "participant", "--no-report", *QUICK)
    assert "[grave: runs-unregistered]" in result.err
    assert not list(out.rglob("*avigation*"))


@pytest.mark.parametrize(
    ("shift", "name", "chosen", "used"),
    [
        (12, "run-2_", None, True),
        (12, "", None, True),  # The fit refuses it, once it has registered the two.
        (12, "run-2_", 1, False),
        (12, "run-2_", 2, True),
        (12, "run-1_", None, True),
        (0, "run-2_", None, True),
    ],
)
def test_a_lesion_stays_with_the_t1w_it_was_drawn_on(
    bids_app, raw, tmp_path, shift, name, chosen, used
):
    anat, t1w = raw / "sub-01/anat", head().t1w
    (anat / "sub-01_T1w.nii.gz").rename(anat / "sub-01_run-1_T1w.nii.gz")
    moved = syn.image_of(np.roll(t1w.data, shift // 2, axis=1), t1w.affine)
    syn.save(moved, anat / "sub-01_run-2_T1w.nii.gz")
    only(anat, "*roi.nii.gz").rename(anat / f"sub-01_{name}label-lesion_roi.nii.gz")
    filters = syn.write(tmp_path / "filter.json", {"t1w": {"run": chosen}} if chosen else {})
    result = bids_app(
        raw, tmp_path / "o", "participant", "--dry-run", "--bids-filter-file", filters
    )
    assert ("is not used as the lesion" not in result.out + result.err) == used
    assert ("other anatomy" in result.out) == (not chosen)


def test_a_blank_t1w_is_named(bids_app, tmp_path):
    raw = write_raw(tmp_path / "raw", "b")
    syn.save(syn.image_of(0 * head().t1w.data, head().t1w.affine), only(raw, "*T1w.nii.gz"))
    error = bids_app(raw, tmp_path / "out", "participant", *QUICK, code=65).err
    assert "sub-01_T1w.nii.gz: the image is blank" in error


def test_without_a_t1w_the_fit_goes_on_and_a_useless_field_map_is_named(bids_app, raw, tmp_path):
    shutil.rmtree(raw / "sub-01/anat")
    syn.save(syn.zmap(), raw / "sub-01/fmap/sub-01_dir-PA_epi.nii.gz")
    result = bids_app(raw, tmp_path / "out", "participant", "--no-report", *QUICK)
    summary = summary_of(tmp_path / "out")
    assert summary["ClearSignal"]
    assert syn.codes(summary) == {"field-maps-unused", "no-anatomy", "volumes-dropped"}
    assert summary["Alignment"][0]["Offset"] < 1.5
    assert "dir-PA_epi.nii.gz: no sidecar gives its PhaseEncodingDirection" in result.err
    assert not list((tmp_path / "out").rglob("*avigation*"))


@pytest.mark.parametrize("options", [(), ("--confounds", "none")], ids=["modelled", "unmodelled"])
def test_motion_that_follows_the_task_gives_no_confident_map(bids_app, tmp_path, options):
    raw, out = write_raw(tmp_path / "raw", t1w=None, responds=False, nod=1.0), tmp_path / "out"
    bids_app(raw, out, "participant", "--no-report", *options, *QUICK)
    summary = summary_of(out)
    assert "task-motion" in syn.codes(summary)
    assert not summary["ClearSignal"]
    assert set(np.unique(syn.values(only(out, "*desc-labels_dseg.nii.gz")))) == {0, 4}
    assert {run["TaskMotionCorrelation"]["Verdict"] for run in summary["Quality"]} == {"poor"}


def test_signal_lost_around_the_lesion_is_a_warning_about_that_run(bids_app, raw, tmp_path):
    path = only(raw, "*acq-a_bold.nii.gz")
    image = nib.load(path)
    points = syn.points_of(np.ones(image.shape[:3]), image.affine).reshape(*image.shape[:3], 3)
    dark = np.linalg.norm(points - LESION[0] - POSITIONS["a"][:3], axis=3) < 20
    data = image.get_fdata(dtype="f4") * np.where(dark, 0.1, 1)[..., None]
    syn.save(syn.image_of(data.astype("f4"), image.affine), path)
    bids_app(raw, tmp_path / "out", "participant", "--no-report", *QUICK)
    summary = summary_of(tmp_path / "out")
    verdicts = [run["SignalLossNearLesion"]["Verdict"] for run in summary["Quality"]]
    assert verdicts == ["poor", "good"]
    assert "signal-loss" in syn.codes(summary)


def renamed(raw, entity, acq="a"):
    path = raw / f"sub-01/func/sub-01_task-t_acq-{acq}_bold.nii.gz"
    return shutil.copy(path, path.with_name(path.name.replace("_bold", f"_{entity}_bold")))


def test_multi_echo_is_refused_by_name_and_its_remedy_works(bids_app, raw, tmp_path):
    for echo in (1, 2):
        renamed(raw, f"echo-{echo}")
    (raw / "sub-01/func/sub-01_task-t_acq-a_bold.nii.gz").unlink()
    line = [raw, tmp_path / "out", "participant", "--dry-run"]
    error = bids_app(*line, code=65).err
    assert "multi-echo runs are not supported" in error
    chosen = syn.write(tmp_path / "filter.json", re.search("such as ({.*})", error)[1])
    listed = bids_app(*line, "--bids-filter-file", chosen).out
    assert [listed.count(name) for name in ("echo-1", "echo-2", "acq-b")] == [0, 1, 1]


def test_a_phase_image_is_named_and_left_out(bids_app, raw, tmp_path):
    renamed(raw, "part-phase")
    result = bids_app(raw, tmp_path / "out", "participant", "--dry-run")
    assert "phase and complex images (part-phase) are not supported" in result.err
    assert "part-phase" not in result.out


def test_derivatives_are_preferred(bids_app, raw, tmp_path):
    prep = write_fmriprep(tmp_path / "other", "T1w")[1]
    line = [raw, tmp_path / "out", "participant", "--dry-run"]
    assert "desc-preproc" not in bids_app(*line).out
    assert bids_app(*line, "-d", prep).out.count("desc-preproc_bold") == 2
    shutil.copytree(prep, raw / "derivatives/fmriprep")
    assert bids_app(*line).out.count("desc-preproc_bold") == 2


def test_a_repeat_does_not_stay_realigned_to_a_run_that_failed(bids_app, tmp_path):
    raw, protocol = write_raw(tmp_path / "raw", runs="", t1w=None), PROTOCOLS["b"]
    asleep = replace(head(), activity=replace(head().activity, data=0 * head().activity.data))
    for number, phantom, shift in ((2, head(), 0.0), (1, asleep, 2.0)):
        stem, positions = raw / f"sub-01/func/sub-01_task-t_run-{number}", np.zeros((52, 6))
        protocol.write(
            stem, phantom, positions + shift * np.eye(6)[0], np.random.default_rng(number), "words"
        )
        bids_app(raw, tmp_path / f"out{number}", "participant", "--no-report", *QUICK)
    both, alone = (syn.values(only(tmp_path / f"out{k}", "*stat-effect*.gz")) for k in (1, 2))
    assert "failed-run-left-out" in syn.codes(summary_of(tmp_path / "out1"))
    assert np.array_equal(both, alone)
