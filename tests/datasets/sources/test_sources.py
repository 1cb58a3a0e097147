"""Each kind of input, end to end through the BIDS-App."""

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from tests import synthetic as syn
from tests.fmriprep import (
    EVENTS,
    GRIDS,
    MOTION_COLUMNS,
    MOTIONS,
    QUICK,
    START,
    TR,
    only,
    write_fmriprep,
)


@pytest.mark.parametrize("space", [None, "T1w", "MNI152NLin6Asym"])
def test_fmriprep(bids_app, tmp_path, space):
    raw, prep = write_fmriprep(tmp_path, space)
    out = tmp_path / "out"
    contrast = ["--contrast", "words"] if space else []
    bids_app(raw, out, "participant", "-d", prep, *QUICK, *contrast, "--no-noise-order")
    assert len(list(out.rglob("*_summary.json"))) == (1 if space else 2)
    summary = syn.read(only(out, "*contrast-words*_summary.json"))
    expected = {"kernel-uncertain", "head-motion", "restless", "volumes-dropped"}
    assert syn.codes(summary) - {"no-template"} == expected
    assert [run["FramewiseDisplacement"]["Verdict"] for run in summary["Quality"]] == ["poor"] * 2
    assert summary["NoiseVariance"] == pytest.approx([1.1, 1.1], abs=0.35)
    mean = only(out, "*contrast-words_stat-effect*.nii.gz")
    assert np.linalg.norm(syn.peak(mean, None if space else MOTIONS["a"]) - syn.BLOB) < 5
    if space != "MNI152NLin6Asym":
        labels = nib.load(only(out, "*space-T1w_contrast-words_desc-navigation_dseg.nii.gz"))
        blob = nib.affines.apply_affine(np.linalg.inv(labels.affine), syn.BLOB).round().astype(int)
        assert (labels.shape, labels.dataobj[tuple(blob)]) == (syn.anatomy().shape, 1)


def test_the_real_smoothed_big_endian_map(real_data, dualres):
    error = dualres("covariance", real_data / "fsl/bigendian_qform_zstat1.nii.gz").err
    assert "looks smoothed" in error
    assert "qform was used" in error


def test_fitlins_and_t_maps(bids_app, tmp_path):
    root = tmp_path / "dualres-1.0" / "fitlins é"
    for acq, edges in GRIDS.items():
        for run in (1, 2):
            image = syn.zmap(edges, run)
            stem = root / f"node-run/sub-01/sub-01_task-t_acq-{acq}_run-{run}_contrast-aVsB"
            t = stats.t.isf(stats.norm.sf(image.get_fdata()), 20) * (image.get_fdata() != 0)
            syn.save(
                syn.image_of(t, image.affine), stem.with_name(f"{stem.name}_stat-t_statmap.nii.gz")
            )
            if acq == "a":
                syn.save(image, stem.with_name(f"{stem.name}_stat-z_statmap.nii.gz"))
    syn.save(
        syn.zmap(), root / "node-subject/sub-01/sub-01_task-t_contrast-aVsB_stat-z_statmap.nii.gz"
    )
    syn.write(
        root / "node-run/sub-01/._sub-01_task-t_acq-c_contrast-aVsB_stat-z_statmap.nii.gz", "x"
    )
    (root / "dataset_description.json").write_text('{"Name": "é"}', encoding="utf-16")
    assert "--dof" in bids_app(root, tmp_path / "out", "participant", *QUICK, code=65).err
    bids_app(
        root, tmp_path / "out", "participant", "--dof", 20, "--contrast", "avsb", *syn.THETA, *QUICK
    )
    summary = syn.read(only(tmp_path / "out", "*_summary.json"))
    assert [len(image["Files"]) for image in summary["Images"]] == [2, 2]
    assert summary["NoiseVariance"] == pytest.approx([1.96 / 2, 1 / 2], rel=0.25)


def test_maps_that_nilearn_saved(bids_app, tmp_path):
    import pandas as pd
    from nilearn.glm import save_glm_to_bids
    from nilearn.glm.first_level import FirstLevelModel

    _, prep = write_fmriprep(tmp_path, "T1w")
    events = pd.DataFrame(EVENTS[:4], columns=["onset", "duration", "trial_type"])
    for acq in GRIDS:
        model = FirstLevelModel(
            TR, mask_img=only(prep, f"*acq-{acq}*mask.nii.gz"), minimize_memory=False
        )
        bold = nib.load(only(prep, f"*acq-{acq}*bold.nii")).slicer[..., 2:]
        motion = pd.read_csv(only(prep, f"*acq-{acq}*.tsv"), sep="\t")[MOTION_COLUMNS][2:]
        model.fit(
            bold, events.assign(onset=events.onset - 2 * TR - START), motion.reset_index(drop=True)
        )
        prefix = f"sub-01_task-t_acq-{acq}"
        save_glm_to_bids(model, {"my_words": "words"}, out_dir=tmp_path / "nilearn", prefix=prefix)
    bids_app(
        tmp_path / "nilearn", tmp_path / "out", "participant", "--contrast", "my_words", *QUICK
    )
    assert len(syn.read(only(tmp_path / "out", "*_summary.json"))["NoiseVariance"]) == 2
    assert np.linalg.norm(syn.peak(only(tmp_path / "out", "*effect*.gz")) - syn.BLOB) < 5
