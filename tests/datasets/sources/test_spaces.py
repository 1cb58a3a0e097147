"""The app's spaces, anatomies and lesions."""

import numpy as np
import pytest

from tests import heads
from tests import synthetic as syn
from tests.fmriprep import QUICK, only
from tests.heads import MOTION

IDENTITY = "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"


@pytest.fixture
def study(bids_app, tmp_path):
    """Save images or transforms by their names after ``sub-01_``, and run the app on them."""

    def run(files, *options, dry=False):
        for name, content in files.items():
            path = tmp_path / "in/sub-01" / f"sub-01_{name}"
            if isinstance(content, np.ndarray):
                syn.write_itk(path, content)
            else:
                syn.save(content, path if "." in name else path.with_suffix(".nii"))
        line = [tmp_path / "in", tmp_path / "out", "participant", *options]
        printed = bids_app(*line, *(["--dry-run"] if dry else QUICK))
        return printed.out if dry else syn.read(only(tmp_path / "out", "*_summary.json"))

    return run


def maps(entities, motion=heads.STILL):
    name = "task-t_acq-{}_" + entities + "contrast-c_stat-z_statmap"
    return {name.format(acq): heads.zmap(acq, motion) for acq in "ab"}


def navigation(folder):
    return len(list(folder.rglob("*desc-navigation_dseg.nii.gz")))


@pytest.mark.parametrize("space", ["orig", "scanner", "boldref"])
def test_a_runs_own_space_is_not_the_anatomys(study, tmp_path, space):
    files = {"desc-preproc_T1w": heads.anatomy(), "label-lesion_roi": heads.lesion()}
    small = syn.rigid((0, 0, 0), (3, 0, 0))
    summary = study(maps(f"space-{space}_", small) | files)
    assert (summary["Lesion"], navigation(tmp_path)) == (None, 0)
    assert syn.codes(summary) == {"mask-unused", "anatomy-unregistered"}
    moves = {f"task-t_acq-{acq}_from-run_to-T1w_xfm.txt": MOTION for acq in "ab"}
    summary = study(maps(f"space-{space}_", MOTION) | moves)
    assert (syn.codes(summary), navigation(tmp_path)) == (set(), 1)
    assert heads.peak_error(only(tmp_path / "out", "*clusters.tsv")) < 6


@pytest.mark.parametrize(
    ("of_map", "of_transform"),
    [("acq-{}_part-mag", "acq-{}"), ("acq-{}_echo-2", "acq-{}"), ("acq-{}", "acq-{}_dir-AP_run-1")],
)
def test_transforms_are_found_though_the_entities_differ(study, of_map, of_transform):
    files = {f"task-t_{of_map.format(a)}_contrast-c_stat-z_statmap": heads.zmap(a) for a in "ab"}
    files |= {f"task-t_{of_transform.format(a)}_from-boldref_to-T1w_xfm.txt": MOTION for a in "ab"}
    assert study(files, dry=True).count("moved by") == 2


def test_nilearns_default_names_find_their_recording_by_grid(bids_app, tmp_path):
    for acq in "ab":
        stem = f"prep/sub-01/func/sub-01_task-t_acq-{acq}"
        syn.save(heads.zmap(acq), tmp_path / f"{stem}_desc-preproc_bold.nii")
        syn.write_itk(tmp_path / f"{stem}_from-boldref_to-T1w_xfm.txt", MOTION)
        syn.save(heads.zmap(acq), tmp_path / acq / f"sub-01/sub-01_task-t_{syn.MAP}")
    line = [tmp_path / "prep", tmp_path / "out", "participant", "--dry-run", "-d", tmp_path / "b"]
    assert "give each a prefix" in bids_app(*line).out
    printed = bids_app(*line, tmp_path / "a").out
    assert "note:" not in printed
    assert printed.index("acq-a_from") < printed.index("acq-b_from")


def test_sessions_with_anatomies_of_their_own(study, tmp_path):
    files = {"ses-2_label-lesion_roi": heads.lesion(MOTION)}
    for session, acq, motion in ((1, "a", heads.STILL), (2, "b", MOTION)):
        files[f"ses-{session}_task-t_space-T1w_contrast-c_stat-z_statmap"] = heads.zmap(acq, motion)
        files[f"ses-{session}_desc-preproc_T1w"] = heads.anatomy(motion)
    summary = study(files)
    assert syn.codes(summary) == {"spaces-differ", "mask-unused"}
    assert (summary["Alignment"][0]["Overlap"] > 0.93, summary["Lesion"]) == (True, None)
    assert navigation(tmp_path) == 1


def feats(root, motions, anatomies):
    return [
        syn.write_feat(
            root / f"sub-01/sub-01_task-t_acq-{acq}.feat", heads.zmap(acq, motion), 0, anat, to_anat
        )
        for acq, (motion, to_anat), anat in zip("ab", motions, anatomies, strict=True)
    ]


def test_feat_runs_with_different_highres(fit, tmp_path):
    motions = [(MOTION, MOTION), (heads.STILL, np.linalg.inv(MOTION))]
    folders = feats(tmp_path, motions, [heads.anatomy(), heads.anatomy(MOTION)])
    summary = fit(*folders, options=["--contrast", 2])
    assert syn.codes(summary) == {"spaces-differ"}
    assert summary["Alignment"][0]["Overlap"] > 0.93


@pytest.mark.parametrize(("motion", "used"), [(heads.STILL, True), (MOTION, False)])
def test_the_lesion_must_go_with_feats_highres(study, tmp_path, motion, used):
    feats(tmp_path / "in", [(MOTION, MOTION)] * 2, [heads.anatomy()] * 2)
    files = {"T1w": heads.anatomy(motion), "label-lesion_roi": heads.lesion(motion)}
    printed = study(files, "--contrast", "words", dry=True)
    assert ("  lesion " in printed, "lies elsewhere" in printed) == (used, not used)


def test_feats_stand_in_identity(study, tmp_path):
    for folder in feats(tmp_path / "in", [(heads.STILL,) * 2] * 2, [heads.anatomy()] * 2):
        syn.write(folder / "reg/example_func2highres.mat", IDENTITY)
    summary = study({}, "--contrast", "words")
    assert (syn.codes(summary), navigation(tmp_path)) == ({"transforms-unused"}, 0)
    assert heads.peak_error(only(tmp_path / "out", "*clusters.tsv")) < 6


def test_feat_keeps_the_space_of_its_input(study, tmp_path):
    for space in ("T1w", "MNI152NLin6Asym"):
        for acq in "ab":
            folder = syn.write_feat(tmp_path / f"in/sub-01/{acq}{space}.feat", heads.zmap(acq))
            source = f"/d/sub-01_task-t_acq-{acq}_space-{space}_desc-preproc_bold"
            syn.write(folder / "design.fsf", f'set feat_files(1) "{source}"\n')
    files = {"label-lesion_roi": heads.lesion(), "desc-preproc_T1w": heads.anatomy()}
    summary = study(files, "--contrast", "words")
    assert (summary["Lesion"] is not None, navigation(tmp_path)) == (True, 1)
    summary = study({}, "--contrast", "words", "--space", "MNI152NLin6Asym")
    assert (summary["Lesion"], "mask-unused" in syn.codes(summary)) == (None, True)
    assert not list((tmp_path / "out").rglob("*space-T1w*")), "the other space's outputs are gone"


@pytest.mark.parametrize(
    ("names", "used", "named"),
    [
        (["desc-tumor_dseg"], 0, []),
        (["T1w_label-lesion_seg.nii.gz", "label-M1_roi"], 0, []),
        (["label-lesion_mask.mgz", "space-MNIa_label-lesion_mask"], 0, []),
        (["space-T1w_label-L_roi", "desc-edema_mask"], 0, [1]),
        (["roi"], None, [0]),
        (["lesionmask", "desc-brainNoTumor_mask"], 0, [1]),
        (["desc-peritumoral_mask", "desc-stroke_mask"], None, [0, 1]),
        (["space-FLAIR_desc-glioma_probseg"], None, [0]),
        (["run-1_label-lesion_roi", "run-2_label-lesion_roi"], None, [0, 1]),
        (["ses-posttumor_desc-brain_mask", "desc-lesionfilled_T1w", "dseg"], None, []),
    ],
)
def test_a_lesion_is_used_or_named(study, names, used, named):
    files = maps("space-T1w_") | {"desc-preproc_T1w": heads.anatomy()}
    lines = study(files | dict.fromkeys(names, heads.lesion()), dry=True).splitlines()

    def mentioned(start):
        text = " ".join(line.split("because")[0] for line in lines if line.startswith(start))
        return [k for k, name in enumerate(names) if f"sub-01_{name}" in text]

    assert mentioned("  lesion") == [used] * (used is not None)
    assert mentioned("  note:") == named


def test_a_found_lesion_that_is_unusable_fails_nothing(study):
    empty = syn.image_of(np.zeros((3, 3, 3)), np.eye(4))
    summary = study(maps("space-T1w_") | {"label-lesion_roi": empty})
    assert (summary["Lesion"], syn.codes(summary)) == (None, {"mask-unused"})
