"""Anatomy and lesions that cannot be placed as they are."""

import os

import numpy as np
import pytest

from tests import synthetic as syn


def test_a_lesion_in_another_space(dualres, pair, tmp_path):
    far = syn.save(syn.moved(syn.anatomy(), syn.rigid((0, 0, 0), (150, 0, 0))), tmp_path / "l.nii")
    line = ["fit", "--highres", pair[0], "-o", tmp_path / "x", "--lesion-mask", far]
    assert "another space" in dualres(*line, code=65).err


@pytest.mark.parametrize("doubtful", ["map", "anat"])
def test_no_navigation_map_from_a_header_without_orientation(fit, tmp_path, doubtful):
    images = {"map": syn.zmap(syn.COARSE), "anat": syn.anatomy()}
    images[doubtful].set_sform(None, 0)
    images[doubtful].set_qform(None, 0)
    summary = fit(images["map"], options=["--anat", syn.save(images["anat"], tmp_path / "t1.nii")])
    assert "t1.nii is not used" in " ".join(summary["Warnings"])
    assert not os.path.exists(f"{summary['prefix']}_labels_anat.nii.gz")


def test_the_lesion_follows_xform_and_needs_data_around_it(fit, dualres, tmp_path):
    def two_forms(image):
        image.set_sform(syn.rigid((0, 0, 0), (15, 0, 0)) @ image.affine)
        return image

    def lesion(centre, change=lambda image: image):
        affine, mask, points = syn.grid((1.5, 1.5, 1.5), extent=2 * syn.EXTENT)
        mask[mask.copy()] = np.linalg.norm(points - centre, axis=1) < 4
        return syn.save(change(syn.image_of(mask.astype(np.uint8), affine)), tmp_path / "l.nii")

    options = [
        "--xform",
        "qform",
        "--lesion-mask",
        lesion(syn.BLOB, two_forms),
        "--discoveries",
        20,
    ]
    summary = fit(two_forms(syn.zmap(syn.COARSE)), options=[*options, "--method", "paper"])
    assert (summary["Lesion"]["Distance"], syn.codes(summary)) == (0, {"kernel-uncertain"})
    result = dualres(
        "threshold", summary["prefix"], "--lesion-mask", lesion((0, 0, 35)), "--no-report"
    )
    assert "of the lesion's surroundings have" in result.err
