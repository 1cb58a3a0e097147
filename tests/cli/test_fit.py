"""``dualres fit``, ``covariance`` and ``threshold`` as users run them."""

import json
import os
import resource
import shutil

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.model.covariance.kernels import Kernel
from tests import dense
from tests import synthetic as syn
from tests.synthetic import values

MAPS = ("posterior_mean", "posterior_variance", "posterior_activation", "residual", "decision")


def out(summary, name):
    return values(f"{summary['prefix']}_{name}.nii.gz")


def test_files_to_files_matches_dense_algebra(fit):
    extent = np.array([26.0, 24.0, 20.0])
    fine = syn.zmap((-2, 2, 2.2), degrees=(10, 0, 70), extent=extent)
    coarse = syn.zmap(syn.COARSE, degrees=(0, 25, 0), extent=extent)
    summary = fit(
        fine, coarse, options=["--covariance", 1.5, 0.1, 1, "--neighborhood", 5], nsave=None
    )
    kernel, masks = Kernel(1.5, 0.1), [image.get_fdata() != 0 for image in (fine, coarse)]
    here, there = dense.points_of(masks[0], fine.affine), dense.points_of(masks[1], coarse.affine)
    mean, covariance, _ = dense.conditional(
        dense.covariance(kernel, here, here),
        [np.eye(len(here)), dense.weights(kernel, here, there, 5)],
        [fine.get_fdata()[masks[0]], coarse.get_fdata()[masks[1]]],
        summary["NoiseVariance"],
    )
    assert np.abs(out(summary, "posterior_mean")[masks[0]] - mean).max() < 0.02
    assert out(summary, "posterior_variance")[masks[0]] == pytest.approx(
        np.diag(covariance), rel=0.2
    )
    residual = fine.get_fdata() - out(summary, "posterior_mean")
    assert np.abs(out(summary, "residual") - residual).max() < 1e-5
    decision = out(summary, "posterior_activation") >= 0.3
    assert np.array_equal(out(summary, "decision"), decision)
    assert (summary["Threshold"], summary["Discoveries"]) == (0.3, decision.sum())
    for name in MAPS:
        header = nib.load(f"{summary['prefix']}_{name}.nii.gz").header
        assert np.array_equal(header.get_sform(), fine.header.get_sform())
        assert np.array_equal(header.get_qform(), fine.header.get_qform())


def test_clean_data_give_no_warning_and_fusing_helps(fit, pair):
    mask = values(pair[0]) != 0
    truth = syn.truth(dense.points_of(mask, nib.load(pair[0]).affine))
    fits = {
        model: fit(*pair, options=["--model", model, *syn.THETA])
        for model in ("dual", "high", "std", "naive")
    }
    errors = {k: np.mean((out(s, "posterior_mean")[mask] - truth) ** 2) for k, s in fits.items()}
    assert min(errors, key=errors.get) == "dual"
    assert max(errors.values()) < 0.6 * truth.var()
    assert fits["dual"]["Warnings"] == []
    assert fits["dual"]["NoiseVariance"] == pytest.approx([1.96, 1.0], rel=0.2)
    assert "comparison" in fits["naive"]["Warnings"][0]


def test_three_images_and_the_comparison(fit, pair):
    summary = fit(*pair, syn.zmap((4, 4, 4)), options=["--compare", *syn.THETA])
    assert len(summary["NoiseVariance"]) == 3
    errors = {row["method"]: row["mse"] for row in summary["Comparison"]}
    assert len(errors) == 6
    # Nothing that has not seen a voxel can beat its noise.
    assert 1.8 < errors["Dual"] < errors["High"] < errors["Gaussian 4 mm"]


def test_the_adaptive_model_leads_its_comparison(fit, pair):
    rows = fit(*pair, options=["--compare"])["Comparison"]
    assert [row["method"] for row in rows[:3]] == ["Adaptive", "Dual", "High"]
    assert 1.8 < rows[0]["mse"] < rows[-1]["mse"]


def test_holes_are_predicted_flagged_and_never_inactive(fit, pair, tmp_path):
    image = nib.load(pair[0])
    hole, bite = np.zeros((2, *image.shape), bool)
    hole[8:12, 15:19, 10:13], bite[:5] = True, True
    bite &= image.get_fdata() != 0
    assert bite.any()
    cut = syn.image_of(image.get_fdata() * ~(hole | bite), image.affine)
    omask = syn.save(syn.image_of(bite.astype(np.uint8), image.affine), tmp_path / "o.nii")
    whole, filled = (
        fit(*pair, options=syn.THETA, nsave=None),
        fit(cut, pair[1], options=["--omask", omask, *syn.THETA], nsave=None),
    )
    assert np.array_equal(out(filled, "predicted"), hole | bite)
    assert np.abs(out(filled, "posterior_mean") - out(whole, "posterior_mean"))[hole].mean() < 0.5
    assert (out(filled, "posterior_variance") > out(whole, "posterior_variance"))[hole].all()
    assert not (out(filled, "labels")[hole | bite] == 3).any()
    assert np.array_equal(out(fit(cut, pair[1]), "predicted"), hole)
    assert not out(fit(cut, pair[1], options=["--no-fill-holes"]), "labels")[hole].any()


def test_one_slice(fit, pair):
    summary = fit(nib.load(pair[0]).slicer[:, :, 11:12], pair[1])
    found = syn.peak(f"{summary['prefix']}_posterior_mean.nii.gz")
    assert np.linalg.norm(found - syn.BLOB) < 5


def test_hmc_with_samples_and_a_report(dualres, pair, tmp_path):
    prefix, chains = tmp_path / "x", ["--chains", 2, "--burnin", 5, "--nsave", 6]
    line = ["fit", "--highres", pair[0], "--stdres", pair[1], "-o", prefix, *syn.THETA]
    result = dualres(*line, "--sampler", "hmc", "--samples", *chains)
    assert "R-hat" in result.err
    assert "R-hat" in " ".join(syn.read(f"{prefix}_summary.json")["Warnings"])
    assert "Hamiltonian" in (tmp_path / "x_report.html").read_text()
    rows, mean = np.loadtxt(f"{prefix}_samples.dat"), values(f"{prefix}_posterior_mean.nii.gz")
    assert rows[:, :-4].mean(axis=0) == pytest.approx(mean.T[mean.T != 0], abs=1e-4)
    assert len(rows) == 12
    assert values(f"{prefix}_rhat.nii.gz").max() > 1.05
    dualres(*line, "--no-report")
    assert not [*tmp_path.glob("x_rhat*"), *tmp_path.glob("x_samples*"), *tmp_path.glob("*.html")]


def test_threads_do_not_change_the_maps(fit, pair):
    one, two = fit(*pair), fit(*pair, options=["--threads", 2])
    for name in MAPS:
        assert np.array_equal(out(one, name), out(two, name))


def test_covariance_is_the_one_that_fit_uses(dualres, fit, pair):
    options = ["--exponent", "free"]
    printed = json.loads(
        dualres("covariance", pair[1], *options, "--kernel", "rational-quadratic").out
    )
    used = fit(*pair, options=[*options, "--rational-quadratic", "-n", 4, "--neighborhood", "fwhm"])
    assert printed["Bandwidth"] == used["Covariance"]["Bandwidth"]
    assert used["Neighborhood"] == printed["FWHM"]
    assert json.loads(dualres("covariance", pair[1], "--variance", 0.5).out)["Variance"] == 0.5


def test_threshold_needs_only_the_stored_fit(dualres, fit, pair, tmp_path):
    copies = [tmp_path / path.name for path in pair]
    for source, copy in zip(pair, copies, strict=True):
        shutil.copy(source, copy)
    first, expected = fit(*copies), fit(*pair, options=["--k1", 12, "--k2", 2])
    for copy in copies:
        copy.unlink()
    prefix = first["prefix"]
    dualres("threshold", prefix, "--k2", 2, "--no-report")
    dualres("threshold", prefix, "--k1", 12)
    for name in ("decision.nii.gz", "labels.nii.gz", "clusters.tsv"):
        ours, theirs = (p.with_name(f"{p.name}_{name}") for p in (prefix, expected["prefix"]))
        assert ours.read_bytes() == theirs.read_bytes()
    dualres("threshold", prefix, "--discoveries", 77, "--output", tmp_path / "copy", "--no-report")
    assert values(tmp_path / "copy_decision.nii.gz").sum() == 77
    assert syn.read(f"{prefix}_summary.json")["Discoveries"] == expected["Discoveries"]
    assert "no such stored fit" in dualres("threshold", tmp_path / "none", code=66).err


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ("--covariance 1 0.1 2.5", "exponent"),
        ("--covariance -1 0.1 1", "variance"),
        ("--covariance 1 nan 1", "--covariance"),
        ("--covariance 1 0.1 1 --exponent 2", "--exponent"),
        ("--neighborhood 0.5", "--neighborhood"),
        ("--neighborhood 0", "--neighborhood"),
        ("--neighborhood 500", "--neighborhood"),
        ("--nsave 0", "--nsave"),
        ("--thin 0", "--thin"),
        ("--seed -1", "--seed"),
        ("--mhtarget 1", "--mhtarget"),
        ("--threads 0", "--threads"),
        ("--k1 -3", "k1"),
        ("--k1 1 --t 5", "threshold"),
        ("--discoveries 9999999", "discoveries"),
        ("--smask a b", "--smask"),
        ("--contrast 1", "FEAT"),
    ],
)
def test_impossible_parameters(dualres, pair, tmp_path, options, word):
    line = ["fit", "--highres", pair[0], "--stdres", pair[1], "-o", tmp_path / "new" / "x"]
    assert word in dualres(*line, *options.split(), code=64).err.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_too_little_memory_is_refused_before_any_work(dualres, pair, tmp_path):
    error = dualres(
        "fit", "--highres", pair[0], "-o", tmp_path / "x", "--mem-gb", 0.05, code=71
    ).err
    assert error.startswith("dualres: error: Fitting fine.nii.gz needs about 0.")


def test_outputs_never_replace_inputs_or_land_nowhere(dualres, pair, tmp_path):
    source = shutil.copy(pair[1], tmp_path / "x_residual.nii.gz")
    error = dualres("fit", "--highres", source, "-o", tmp_path / "x", code=73).err
    assert "an output would replace this input" in error
    assert "folder" in dualres("fit", "--highres", source, "-o", source / "x", code=73).err
    assert ([*tmp_path.iterdir()], source.read_bytes()) == ([source], pair[1].read_bytes())


def test_a_full_disk_keeps_the_earlier_result(fit, pair):
    prefix = fit(pair[1])["prefix"]
    before = {path: path.read_bytes() for path in prefix.parent.iterdir()}

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
    line = ["fit", "--highres", pair[0], "-o", prefix, *syn.FEW]
    result = syn.spawn("dualres", *line, preexec_fn=limit, env=environment)
    assert (result.returncode, "Traceback" in result.stderr) == (73, False)
    assert {path: path.read_bytes() for path in prefix.parent.iterdir()} == before


def test_minimum_contrast_on_a_small_image_is_doubted(dualres, pair, tmp_path):
    large = syn.save(syn.zmap((4, 4, 4), extent=2.5 * syn.EXTENT), tmp_path / "large.nii")
    assert "kernel-uncertain" in dualres("covariance", pair[1]).err
    assert "kernel-uncertain" not in dualres("covariance", large).err
