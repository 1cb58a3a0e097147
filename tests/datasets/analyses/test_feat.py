"""FEAT directories as the source."""

import shutil

import numpy as np
import pytest

from dualres_bids.datasets.analyses.results import read_analysis
from dualres_bids.errors import ParameterError
from dualres_bids.images.statmaps import read_zmap
from tests import synthetic as syn
from tests.fmriprep import (
    GRIDS,
    MOTIONS,
    QUICK,
    only,
)


def registered_feats(root):
    anat = syn.anatomy((-1.5, 1.5, 1.5))
    return [
        syn.write_feat(
            root / f"sub-01/sub-01_task-t_acq-{acq}.feat",
            syn.moved(syn.zmap(edges), np.linalg.inv(MOTIONS[acq])),
            anat=anat,
            motion=MOTIONS[acq],
        )
        for acq, edges in GRIDS.items()
    ]


def test_feat_in_the_command_and_the_app(bids_app, fit, tmp_path):
    summary = fit(*registered_feats(tmp_path / "fsl"), options=["--contrast", "words"])
    assert not syn.codes(summary)
    mean = f"{summary['prefix']}_posterior_mean.nii.gz"
    assert np.linalg.norm(syn.peak(mean, MOTIONS["a"]) - syn.BLOB) < 5
    assert (syn.values(f"{summary['prefix']}_labels_anat.nii.gz") == 1).any()
    bids_app(tmp_path / "fsl", tmp_path / "app", "participant", "--contrast", 2, *QUICK)
    assert np.array_equal(
        syn.values(only(tmp_path / "app", "*words_stat-effect*.gz")), syn.values(mean)
    )


def test_the_real_feat_directory(real_data, fit, tmp_path):
    folder = real_data / "fsl/cropped.feat"
    with pytest.raises(ParameterError, match=r"1 \(auditory\), 2 \(visual\)"):
        read_analysis(folder)
    assert "smoothed by FEAT (5 mm)" in " ".join(
        fit(folder, options=["--contrast", "visual"])["Warnings"]
    )
    ignore = shutil.ignore_patterns("zstat*")
    from_t = read_analysis(shutil.copytree(folder, tmp_path / "t.feat", ignore=ignore), "2")
    converted = read_zmap(from_t.statistic, dof=from_t.dof).volume.data
    assert np.abs(converted - read_zmap(folder / "stats/zstat2.nii.gz").volume.data).max() < 0.01


def test_feat_contrasts_must_be_the_same_and_stay_apart(bids_app, dualres, fit, tmp_path):
    folders = registered_feats(tmp_path / "fsl")
    syn.write(folders[1] / "design.con", "/ContrastName2\ttones\n")
    assert "'words' and 'tones'" in " ".join(fit(*folders, options=["--contrast", 2])["Warnings"])
    for folder in folders:
        syn.write(folder / "design.con", "/ContrastName1\tслова>фон\n/ContrastName2\tлица>дома\n")
    line = [tmp_path / "fsl", tmp_path / "out", "participant", "--dry-run"]
    assert bids_app(*line).out.count("sub-01_task-t_contrast-") == 2
    bids_app(*line, "--contrast", 2, 9, code=18)
    assert (
        "z map already"
        in dualres("covariance", folders[0] / "stats/zstat1.nii.gz", "--dof", 9, code=64).err
    )
    (folders[0] / "design.fsf").unlink()
    (folders[0] / "design.fsf").symlink_to("gone")
    assert "design.fsf" in bids_app(*line, code=66).err
