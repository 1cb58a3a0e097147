"""The published and independently computed values of patient 1."""

import json

import nibabel as nib
import numpy as np
import pytest

from tests import synthetic as syn

THETA = ["--covariance", 0.887, 0.135, 1, "--neighborhood", 6.9]


def test_minimum_contrast(dualres, patient):
    result = dualres("covariance", patient[1])
    kernel = json.loads(result.out)
    assert (kernel["Variance"], kernel["Bandwidth"]) == pytest.approx((0.948, 0.130), abs=0.001)
    assert "qform was used" in result.err
    free = json.loads(dualres("covariance", patient[1], "--exponent", "free").out)
    assert free["Exponent"] == pytest.approx(1.22, abs=0.01)
    wrong = json.loads(dualres("covariance", patient[1], "--xform", "sform").out)
    assert (kernel["FWHM"], wrong["FWHM"]) == pytest.approx((10.6, 12.0), abs=0.1)


def check_posterior(summary, mean, variance, activation):
    assert summary["NoiseVariance"] == pytest.approx([2.283, 1.956], abs=0.01)
    assert (mean.min(), mean.max()) == pytest.approx((-5.043, 5.857), abs=0.005)
    assert np.unravel_index(mean.argmax(), mean.shape) == (94, 32, 48)
    assert np.median(np.sqrt(variance[mean != 0])) == pytest.approx(0.481, abs=0.002)
    assert [(activation >= f).sum() for f in (0.3, 0.2)] == pytest.approx([3200, 8600], rel=0.05)
    text = " ".join(summary["Warnings"])
    assert "alignment" not in text
    assert "signal" not in text
    assert "sform" in summary["Laterality"]["Withheld"]


def test_the_command(patient_fit, patient):
    kinds = ("mean", "variance", "activation")
    images = [nib.load(f"{patient_fit}_posterior_{kind}.nii.gz") for kind in kinds]
    check_posterior(syn.read(f"{patient_fit}_summary.json"), *(i.get_fdata() for i in images))
    for form in ("get_sform", "get_qform"):
        assert np.array_equal(getattr(images[0], form)(), getattr(nib.load(patient[0]), form)())


@pytest.mark.slow
def test_the_app(bids_app, patient, tmp_path):
    func = tmp_path / "in/sub-01/func"
    func.mkdir(parents=True)
    for label, path in zip("ba", patient, strict=True):
        (func / f"sub-01_task-t_acq-{label}_{syn.MAP}").symlink_to(path)
    bids_app(tmp_path / "in", tmp_path / "out", "participant", "--no-report", "--seed", 1, *THETA)
    stem = tmp_path / "out/sub-01/func/sub-01_task-t_contrast-c"
    stats = ("effect", "variance", "activation")
    maps = (syn.values(f"{stem}_stat-{stat}_desc-dual_statmap.nii.gz") for stat in stats)
    check_posterior(syn.read(f"{stem}_desc-dual_summary.json"), *maps)


def test_a_block_in_which_the_order_binds(fit, patient):
    boxes = np.s_[80:111, 25:56, 18:46], np.s_[48:67, 15:34, 12:31]
    blocks = []
    for path, box in zip(patient, boxes, strict=True):
        image = nib.load(path)
        blocks.append(syn.image_of(image.get_fdata(), image.get_qform()).slicer[box])
    free = fit(*blocks, options=[*THETA, "--no-noise-order"])
    # On a block this small, their posterior standard deviations are 1% and 2%.
    assert free["NoiseVariance"] == pytest.approx([1.84, 2.90], rel=0.03)
    ordered = fit(*blocks, options=THETA)
    assert 1.84 < ordered["NoiseVariance"][1] < ordered["NoiseVariance"][0] < 2.3
    assert "order binds" in " ".join(ordered["Warnings"])


def test_a_mask_that_copied_the_wrong_form(dualres, patient, tmp_path):
    image = nib.load(patient[1])
    mask = nib.Nifti1Image((image.get_fdata() != 0).astype(np.uint8), image.affine)
    result = dualres("covariance", patient[1], "--mask", syn.save(mask, tmp_path / "m.nii"))
    assert json.loads(result.out)["FWHM"] == pytest.approx(10.6, abs=0.1)
