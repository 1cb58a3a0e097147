"""Each run's noise, gain and offset, where the truth is known."""

import numpy as np
import pytest

from tests import synthetic as syn

HEAD = np.array([100.0, 110.0, 80.0])


def noisy(edge, seed, gain=1.0, offset=0.0, maps=1):
    """One response, in noise of variance 1.44 whose neighbours along y correlate by 0.3."""
    affine, mask, points = syn.grid((edge,) * 3, extent=HEAD)
    white = np.random.default_rng(seed).normal(size=(*mask.shape, maps))
    data = 1.2 * (3 * white + np.roll(white, 1, axis=1)) / 10**0.5 * mask[..., None]
    response = 6 * np.exp(-np.square(points - syn.BLOB).sum(axis=1) / 150)
    data[mask] += (gain * response + offset)[:, None]
    return syn.image_of(data.squeeze().astype(np.float32), affine)


def check_noise(run, source):
    assert run["NoiseSource"] == source
    assert run["NoiseCorrelation"] == pytest.approx([0, 0.3, 0], abs=0.08)


def test_two_runs_show_their_noise_gain_and_offset(fit):
    summary = fit(noisy(3, 0), noisy(4, 1, gain=2, offset=0.5))
    fine, coarse = summary["Adaptive"]["Runs"]
    check_noise(fine, "the other runs")
    assert summary["NoiseVariance"] == pytest.approx([1.44, 1.44], rel=0.2)
    assert 1.3 < coarse["Gain"] < 2
    assert (fine["Offset"], coarse["Offset"]) == pytest.approx((0, 0.45), abs=0.1)
    assert (summary["ClearSignal"], summary["Warnings"]) == (True, [])
    least, median, largest = summary["Adaptive"]["PriorSD"]
    assert least < median < 0.2 * largest
    marked = syn.values(f"{summary['prefix']}_decision.nii.gz")[syn.grid((3,) * 3, extent=HEAD)[1]]
    distance = np.linalg.norm(syn.grid((3,) * 3, extent=HEAD)[2] - syn.BLOB, axis=1)
    assert marked[distance < 8].all()
    assert marked[distance > 22].mean() < 0.002


def test_a_lone_map_says_that_its_noise_is_assumed_unless_it_was_measured(fit, tmp_path):
    assert [each["Code"] for each in fit(noisy(3, 0))["Notices"]] == ["noise-assumed"]
    maps = syn.save(noisy(3, 5, gain=0, maps=4), tmp_path / "noise.nii")
    summary = fit(noisy(3, 0), options=["--hnoise", maps])
    check_noise(summary["Adaptive"]["Runs"][0], "made-up designs")
    assert (summary["NoiseVariance"], summary["Warnings"]) == (pytest.approx([1.44], rel=0.15), [])


@pytest.mark.parametrize(
    "change",
    [
        *(lambda z: 0 * z, lambda z: z / 2, lambda z: 9 * z, lambda z: z * (z > 0)),
        lambda z: noisy(4, 0).get_fdata()[..., None],
    ],
)
def test_maps_that_are_not_this_noise_are_set_aside(fit, tmp_path, change):
    image = noisy(4, 5, gain=0, maps=2)
    maps = syn.save(syn.image_of(change(image.get_fdata()), image.affine), tmp_path / "n.nii")
    codes = [each["Code"] for each in fit(noisy(4, 0), options=["--hnoise", maps])["Notices"]]
    assert codes == ["noise-assumed", "noise-maps-unused"]


def test_noise_maps_of_another_grid_are_refused(dualres, pair, tmp_path):
    line = ["fit", "--highres", pair[0], "--hnoise", pair[1], "-o", tmp_path / "x"]
    assert "coarse.nii.gz: these noise maps lie on another grid" in dualres(*line, code=65).err


def test_the_differences_of_averaged_repeats_show_their_noise(bids_app, tmp_path):
    for run in (1, 2, 3):
        syn.save(noisy(4, run), tmp_path / f"in/sub-01/func/sub-01_task-t_run-{run}_{syn.MAP}")
    quick = ["--no-report", "--nprocs", 1, *syn.FEW]
    bids_app(tmp_path / "in", tmp_path / "out", "participant", *quick)
    summary = syn.read(next((tmp_path / "out").rglob("*summary.json")))
    check_noise(summary["Adaptive"]["Runs"][0], "repeats")
    assert summary["NoiseVariance"] == pytest.approx([1.44 / 3], rel=0.15)


def test_a_broad_response_is_not_taken_for_noise(fit):
    summary = fit(syn.zmap(signal=lambda p: 6 * np.exp(-np.square(p - syn.BLOB).sum(axis=1) / 300)))
    assert 1.8 < summary["NoiseVariance"][0] < 3.2
    assert syn.values(f"{summary['prefix']}_posterior_mean.nii.gz").max() > 4


def test_a_far_weaker_fine_run_labels_nothing_inactive(fit):
    summary = fit(noisy(3, 0, gain=0.7), noisy(4, 1, gain=3.5))
    assert "runs-unequal" in [each["Code"] for each in summary["Notices"]]
    assert (summary["ClearSignal"], summary["LabelCounts"]["inactive"]) == (True, 0)
