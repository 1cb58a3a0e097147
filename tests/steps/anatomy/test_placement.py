"""Transforms and spaces: what is wrong is withheld, and each remedy works."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.geometry.rigid import rigid_matrix
from tests import heads
from tests import synthetic as syn
from tests.heads import MOTION

#: From the first of the repeated runs to their T1w image.
REPEATS = rigid_matrix(np.array([0.2, -1.8, 0, -0.062, -0.024, 0.02]), np.zeros(3))


@pytest.fixture
def placed(fit, tmp_path):
    """Fit two runs that `MOTION` takes to the anatomy, with a transform file for both."""
    anat, lesion = (
        syn.save(f(), tmp_path / f"{f.__name__}.nii") for f in (heads.anatomy, heads.lesion)
    )

    def run(transform, *options, motion=MOTION):
        given = ["--htransform", transform, "--stransform", transform] if transform else []
        given += ["--anat", anat, "--lesion-mask", lesion, *options]
        return fit(heads.zmap("a", motion), heads.zmap("b", motion), options=given)

    return run


def results(summary):
    """Whether there are a navigation map, a lesion distance and a side."""
    navigation = Path(f"{summary['prefix']}_labels_anat.nii.gz").exists()
    return navigation, summary["Lesion"] is not None, "Index" in summary["Laterality"]


@pytest.mark.parametrize("form", ["world", "world-forward"])
def test_a_world_matrix_is_recognised_or_named(placed, tmp_path, form):
    np.savetxt(tmp_path / "x.txt", np.linalg.inv(MOTION) if form == "world" else MOTION)
    guessed = placed(tmp_path / "x.txt")
    (remedy,) = re.findall(r"--transform-format [\w-]+", " ".join(guessed["Warnings"]))
    named = placed(tmp_path / "x.txt", *remedy.split())
    assert (remedy.split()[1], syn.codes(named)) == (form, set())
    for summary in (guessed, named):
        assert heads.peak_error(f"{summary['prefix']}_clusters.tsv") < 6
        assert results(summary) == (True, True, True)


def test_a_transform_in_the_wrong_direction(placed, dualres, tmp_path):
    path = syn.write_itk(tmp_path / "x.txt", np.linalg.inv(MOTION))
    summary = placed(path)
    assert results(summary) == (False, False, False)
    assert {"Code": "misplaced", "Severity": "grave"}.items() <= summary["Notices"][0].items()
    again = ["--lesion-mask", tmp_path / "lesion.nii", "--midline", 0]
    dualres("threshold", summary["prefix"], *again, "--anat", tmp_path / "anatomy.nii")
    assert results(summary | syn.read(f"{summary['prefix']}_summary.json")) == (False,) * 3
    trusted = placed(path, "--no-check-placement")
    assert results(trusted) == (True, True, True)
    assert "placement-unchecked" in syn.codes(trusted)


def test_maps_that_are_not_where_the_anatomy_is(placed, dualres, tmp_path):
    assert results(placed(None)) == (False, False, False)
    summary = placed(None, motion=heads.STILL)
    assert results(summary) == (True, True, True)
    other = syn.save(heads.anatomy(MOTION), tmp_path / "other.nii")
    assert "register it" in dualres("threshold", summary["prefix"], "--anat", other, code=65).err
    assert results(summary | syn.read(f"{summary['prefix']}_summary.json")) == (True, True, True)


def test_a_real_reference_image_shows_a_small_error(real_data, fit, tmp_path):
    series = nib.load(real_data / "repeats/sub-01/func/sub-01_task-objects_run-1_bold.nii.gz")
    options = ["--anat", real_data / "repeats/sub-01/anat/sub-01_T1w.nii.gz"]
    options += ["--href", syn.save(series.slicer[..., 5], tmp_path / "r.nii")]
    for shift, wrong in ((0, False), (8, True)):
        path = syn.write_itk(tmp_path / "x", syn.rigid((0, 0, 0), (0, 0, shift)) @ REPEATS)
        z = real_data / "repeats-z/all_run-1_coarse.nii.gz"
        assert ("misplaced" in syn.codes(fit(z, options=[*options, "--htransform", path]))) == wrong


def test_threshold_removes_masks_and_the_midline(placed, dualres, tmp_path):
    region = syn.save(heads.anatomy().slicer[:, 20:], tmp_path / "region.nii")
    first = placed(None, "--midline", 3, "--laterality-mask", region, motion=heads.STILL)
    line = ["--lesion-mask", "none", "--laterality-mask", "none", "--midline", "none"]
    dualres("threshold", first["prefix"], *line, "--no-report")
    summary = syn.read(f"{first['prefix']}_summary.json")
    assert (first["Laterality"]["Region"], first["Laterality"]["Midline"]["Offset"]) == (
        "region.nii",
        3,
    )
    assert (summary["Lesion"], summary["Laterality"]["Region"]) == (None, "whole brain")
    assert abs(summary["Laterality"]["Midline"]["Offset"]) < 1
    assert "lesion.nii" not in " ".join(summary["Provenance"]["Sources"])
    assert not Path(f"{first['prefix']}_lesion_curve.tsv").exists()


@pytest.mark.parametrize(
    ("maps", "mask", "options", "measured", "code"),
    [
        ("space-MNIa", "sub-01_label-lesion_roi", [], False, "mask-unused"),
        ("space-MNIa", "lesion", [], False, "mask-unused"),
        ("space-MNIa", "space-MNIb_lesion", [], False, "mask-unused"),
        ("space-MNIa", "space-MNIa_lesion", [], True, None),
        ("plain", "lesion", ["--space", "MNIa"], True, "space-assumed"),
        ("space-T1w", "lesion_MNI", [], False, "mask-unused"),
        ("space-T1w", "sub-01_label-lesion_roi", [], True, None),
        ("space-scanner", "sub-01_label-lesion_roi", [], False, "mask-unused"),
    ],
)
def test_no_distance_across_two_spaces(fit, tmp_path, maps, mask, options, measured, code):
    lesion = syn.save(heads.lesion(), tmp_path / f"{mask}.nii")
    image = syn.save(heads.zmap("b"), tmp_path / f"{maps}_z.nii")
    summary = fit(image, options=["--lesion-mask", lesion, *options])
    assert (summary["Lesion"] is not None) == measured
    assert syn.codes(summary) & {"mask-unused", "space-assumed"} == {code} - {None}


@pytest.mark.parametrize("start", ["", "sub-01_"])
def test_a_native_anatomy_does_not_vouch_for_its_lesion(fit, tmp_path, start):
    anat = syn.save(heads.anatomy(), tmp_path / f"{start}T1w.nii")
    lesion = syn.save(heads.lesion(), tmp_path / f"{start}roi.nii")
    image = syn.save(heads.zmap("b"), tmp_path / "space-MNIa_z.nii")
    summary = fit(image, options=["--anat", anat, "--href", anat, "--lesion-mask", lesion])
    assert results(summary)[:2] == (False, False)


def test_a_header_can_show_a_template(fit, dualres, tmp_path):
    image = heads.zmap("a")
    image.set_sform(image.affine, "mni")
    files = {"--anat": ("T1w", heads.anatomy()), "--lesion-mask": ("roi", heads.lesion())}
    options = [
        x for k, (n, i) in files.items() for x in (k, syn.save(i, tmp_path / f"sub-1_{n}.nii"))
    ]
    assert results(fit(image, options=options))[:2] == (False, False)
    assert results(fit(image, options=[*options, "--space", "T1w"]))[:2] == (True, True)
    fine, other = syn.save(image, tmp_path / "z.nii"), tmp_path / "space-T1w_z.nii"
    line = ["--highres", fine, "--stdres", syn.save(heads.zmap("b"), other), "-o", tmp_path / "x"]
    assert "give both in one space" in dualres("fit", *line, code=65).err
