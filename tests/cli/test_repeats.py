"""Real runs of one person, judged by runs that the fit has not seen."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.images.statmaps import read_zmap
from dualres_bids.model.checks.pairs import PairFindings, check_repeats
from tests import synthetic as syn


@pytest.fixture
def run(real_data):
    return lambda name, k, kind="fine": real_data / f"repeats-z/{name}_run-{k}_{kind}.nii.gz"


def codes(summary):
    return [each["Code"] for each in summary["Notices"]]


def test_the_map_predicts_unseen_runs_better_than_the_papers(fit, run):
    truth = (syn.values(run("living", 3)) + syn.values(run("living", 4))) / 2
    scores = {}
    for method in ("paper", "adaptive"):
        maps = run("living", 1), run("living", 2, "coarse")
        summary = fit(*maps, options=["--method", method])
        assert (summary["ClearSignal"], summary["Alignment"][0]["Agreement"] > 0.5) == (True, True)
        mean = syn.values(f"{summary['prefix']}_posterior_mean.nii.gz")
        scores[method] = np.corrcoef(mean[truth != 0], truth[truth != 0])[0, 1]
    assert scores["adaptive"] > scores["paper"] + 0.04


@pytest.mark.parametrize("method", ["paper", "adaptive"])
@pytest.mark.parametrize("others", [[], [("null1", 2, "coarse")], [("null0", 1, "coarse")]])
def test_a_made_up_design_has_no_clear_signal(fit, run, method, others):
    """The last pair comes from one series, and so shares its noise."""
    summary = fit(run("null0", 1), *(run(*each) for each in others), options=["--method", method])
    assert (summary["ClearSignal"], codes(summary)[0]) == (False, "no-clear-signal")
    assert summary["LabelCounts"]["uncertain"] == summary["Voxels"]


@pytest.mark.parametrize(("shift", "expected"), [(0, []), (7, ["misaligned"])])
def test_one_small_response_in_real_noise_is_clear_and_shows_a_shift(fit, run, shift, expected):
    images = [nib.load(run("null2", 3)), nib.load(run("null3", 4, "coarse"))]
    depth = ndimage.distance_transform_edt(images[0].get_fdata() != 0)
    centre = nib.affines.apply_affine(images[0].affine, np.argwhere(depth == depth.max())[0])
    for k, image in enumerate(images):
        voxels = np.moveaxis(np.indices(image.shape), 0, -1)
        gap = nib.affines.apply_affine(image.affine, voxels) - centre - (0, k * shift, 0)
        data = image.get_fdata()
        blob = 7 * 0.5 ** (4 * np.square(gap).sum(axis=-1) / 12**2) * (data != 0)
        images[k] = syn.image_of(data + blob, image.affine)
    summary = fit(*images)
    assert (summary["ClearSignal"], codes(summary)) == (True, expected)
    assert summary["Alignment"][0]["Offset"] == pytest.approx(shift, abs=2)
    assert summary["Alignment"][0]["Correlation"] < 0.2


@pytest.mark.parametrize("names", [("null2", "all"), ("all", "null2")])
def test_a_failed_run_beside_a_good_one_is_named(fit, run, names):
    summary = fit(run(names[0], 1), run(names[1], 2, "coarse"))
    assert codes(summary)[:2] == ["no-clear-signal", "runs-disagree"]
    assert "Only all_run-" in summary["Warnings"][1]
    assert summary["LabelCounts"]["inactive"] == 0


@pytest.mark.parametrize("gone", [np.s_[:, :12], np.s_[:, :, 20:], np.s_[:, :, :16]])
def test_a_response_that_goes_on_beyond_the_fine_run_is_no_shift(fit, run, gone):
    image = nib.load(run("living", 1))
    data = image.get_fdata()
    data[gone] = 0
    found = codes(fit(syn.image_of(data, image.affine), run("living", 2, "coarse")))
    assert "misaligned" not in found


@pytest.mark.parametrize("apart", [17, 50])
def test_registered_runs_that_respond_in_other_places_are_not_to_be_aligned(run, apart):
    volumes = [read_zmap(run(f"null{k}", k)).volume for k in (2, 3)]
    depth = ndimage.distance_transform_edt(volumes[0].mask)
    centre = nib.affines.apply_affine(volumes[0].affine, np.argwhere(depth == depth.max())[0])
    for k, volume in enumerate(volumes):
        gaps = np.square(volume.points - centre - (0, (k - 0.5) * apart, 0)).sum(axis=1)
        volumes[k] = volume.filled(volume.values + 9 * 0.5 ** (4 * gaps / 12**2))
    findings = PairFindings(are_registered=True)
    check_repeats(findings, [list(zip("ab", volumes, strict=True))])
    (notice,) = findings.notices
    assert notice.code.label == "different-responses" and "--align" not in notice.message
    assert "may be of different tasks" in notice.message and not findings.doubt
