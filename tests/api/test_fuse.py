"""`fuse`, against the commands."""

import html
import logging
import pickle
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel

import dualres_bids
from dualres_bids import fuse
from dualres_bids.errors import DataError, MissingInputError, ParameterError
from tests import synthetic as syn

QUICK = {"nsave": 8, "threads": 1}
MAPS = {"mean": "posterior_mean", "variance": "posterior_variance", "decision": "decision"}


@pytest.fixture(scope="module")
def result(pair):
    return fuse(*pair, seed=3, **QUICK)


def in_memory(path):
    image = nib.load(path)
    return nib.Nifti1Image(np.asarray(image.dataobj).copy(), image.affine, image.header)


def assert_same_maps(result, prefix):
    for name, ending in MAPS.items():
        ours, theirs = getattr(result, name), nib.load(f"{prefix}_{ending}.nii.gz")
        assert np.array_equal(ours.get_fdata(), theirs.get_fdata())
        assert np.array_equal(ours.affine, theirs.affine)


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_images_in_memory_give_the_maps_of_dualres_fit(pair, fit, method):
    lesion = syn.anatomy().slicer[:9]
    found = fuse(*map(in_memory, pair), method=method, k1=9, lesion_mask=lesion, **QUICK)
    mask = syn.save(lesion, pair[0].with_name(f"lesion-{method}.nii"))
    summary = fit(*pair, options=["--method", method, "--k1", 9, "--lesion-mask", mask])
    assert_same_maps(found, summary["prefix"])
    assert found.summary["Lesion"]["Distance"] == summary["Lesion"]["Distance"]
    assert [each["Code"] for each in found.notices] == [each["Code"] for each in summary["Notices"]]
    rows = syn.rows(f"{summary['prefix']}_clusters.tsv")
    assert list(found.areas.columns) == list(rows[0])
    assert list(found.areas.voxels) == [int(row["voxels"]) for row in rows]


def test_a_loaded_image_that_was_changed_is_not_read_from_its_file(pair):
    image = nib.load(pair[1])
    image.get_fdata()[...] *= -1
    mean = fuse(image, **QUICK).mean.get_fdata()
    assert np.corrcoef(mean.ravel(), syn.values(pair[1]).ravel())[0, 1] < -0.5


def test_a_loaded_image_keeps_what_its_name_says(tmp_path):
    path = syn.save(syn.zmap(syn.COARSE), tmp_path / "sub-01_stat-t_statmap.nii.gz")
    changed = nib.load(path)
    changed.get_fdata()[...] *= 1.01
    for image in (nib.load(path), changed):
        with pytest.raises((DataError, ParameterError), match="degrees of freedom"):
            fuse(image, **QUICK)


def test_a_new_threshold_is_that_of_a_new_fit_and_leaves_the_old(result, pair, fit):
    before = result.decision.get_fdata()
    unpickled = pickle.loads(pickle.dumps(result))
    generous = unpickled.threshold(k1=14)
    assert_same_maps(generous, fit(*pair, options=["--seed", 3, "--k1", 14])["prefix"])
    assert generous.decision.get_fdata().sum() > before.sum()
    assert np.array_equal(unpickled.decision.get_fdata(), before)

    peak = tuple(generous.areas.loc[0, ["peak_x", "peak_y", "peak_z"]])
    for area in (1, peak, generous.areas.cluster[:1]):
        edited = generous.threshold(reject=area)
        lost = generous.summary["Discoveries"] - edited.summary["Discoveries"]
        assert (lost, edited.summary["Rule"]["k1"]) == (generous.areas.voxels[0], 14)


def test_a_saved_result_is_a_fit_like_any_other(result, dualres, tmp_path):
    stale = syn.write(tmp_path / "x_desc-cerebra_dseg.nii.gz", "another person's labels")
    summary = result.save(tmp_path / "x", report=False)
    assert_same_maps(result, tmp_path / "x")
    assert not stale.exists()
    with pytest.raises(ParameterError, match="no prefix"):
        result.save(tmp_path)
    dualres("threshold", tmp_path / "x", "--k1", 14, "--no-report")
    assert syn.read(summary)["Discoveries"] > result.summary["Discoveries"]


def test_noise_is_called_noise_wherever_the_result_goes(caplog):
    with caplog.at_level(logging.WARNING, "dualres_bids"):
        noise = fuse(syn.zmap(syn.COARSE, 0, lambda p: 0), title="<b>x</b>", **QUICK)
    assert "No clear signal" in noise.warnings[0]
    assert "no-clear-signal" in caplog.text
    assert "signal: none" in repr(noise)
    outside, frame = noise._repr_html_().split("<iframe")
    assert "Do not use this map" in outside
    page = html.unescape(re.search(r'srcdoc="([^"]*)"', frame)[1])
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>x</b>" not in page


@pytest.mark.parametrize(
    ("keywords", "kind", "words"),
    [
        ({"lesion": "x.nii"}, TypeError, "did you mean 'lesion_mask'"),
        ({"stdres": np.zeros((4, 4, 4))}, TypeError, "stdres is a ndarray"),
        ({"stdres": [None]}, ParameterError, "is None"),
        ({"stdres": "absent.nii"}, MissingInputError, "absent.nii"),
        ({"stdres": nib.Nifti1Image(np.ones((4, 4, 4)), None)}, DataError, "stdres has no affine"),
        ({"k1": -1}, ParameterError, "k1"),
        ({"dof": 0}, ParameterError, "dof"),
        ({"names": "no"}, ParameterError, "True or False"),
        ({"nsave": 8.5}, ParameterError, "whole number"),
    ],
)
def test_bad_input_is_named(pair, keywords, kind, words):
    with pytest.raises(kind, match=words):
        fuse(pair[0], **keywords)


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, dualres_bids; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    heavy = {"numpy", "nibabel", "nipype", "pydicom", "matplotlib", "jinja2", "reportlab"}
    assert "dualres_bids" in loaded.split()
    assert heavy.isdisjoint(loaded.split())
    assert all(getattr(dualres_bids, name) for name in dualres_bids.__all__)


def test_the_example_from_nilearn(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/nilearn_fuse.py"))
    result, generous = example["main"](tmp_path)
    centre = result.areas.loc[0, ["centre_x", "centre_y", "centre_z"]].to_numpy(float)
    assert np.linalg.norm(centre - example["CENTRE"]) < 3
    assert_same_maps(generous, tmp_path / "tapping")
    assert "Finger tapping" in (tmp_path / "tapping_report.html").read_text()


@pytest.mark.parametrize(
    ("kind", "words"),
    [("stat", "degrees of freedom"), ("effect_size", "effect size"), ("p_value", "p-value")],
)
def test_nilearns_other_maps_are_not_taken_for_z(kind, words):
    series = np.random.default_rng(0).normal(100, 1, (8, 8, 8, 20))
    design = pd.DataFrame({"task": np.arange(20) % 2, "constant": 1.0})
    model = FirstLevelModel(mask_img=nib.Nifti1Image(np.ones((8, 8, 8)), np.eye(4)))
    model.fit(nib.Nifti1Image(series, np.eye(4)), design_matrices=design)
    with pytest.raises(DataError, match=words):
        fuse(model.compute_contrast("task", output_type=kind))
