"""Reference images, slice timing and motion correction, against motion that is known."""

import sys
from importlib.metadata import version

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.datasets.design.confounds import read_motion
from dualres_bids.errors import DataError, MissingInputError, ParameterError
from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.steps.run.motion import correct_motion
from dualres_bids.steps.run.reference import estimate_reference
from tests import synthetic as syn
from tests.dense import affine_of
from tests.raw import head

SHAPE, VOLUMES = (44, 52, 40), 16
ORDERS = {
    "upright": affine_of((4, 4, 4), SHAPE),
    "oblique and mirrored": affine_of((-4, 4, 4.2), SHAPE, (15, -8, 5)),
    "sagittal": affine_of((4.2, -4, 4), SHAPE)[[2, 1, 0, 3]],
}


def seen(affine, parameters=(0,) * 6):
    bold = head().bold
    matrix = np.linalg.inv(rigid_matrix(np.array(parameters), np.zeros(3)) @ bold.affine) @ affine
    return ndimage.affine_transform(ndimage.gaussian_filter(bold.data, 1.2), matrix, 0, SHAPE)


def corrected(folder, series, affine, sidecar, reference=None, unsteady=0, slice_dim=None):
    image = syn.image_of(series.astype("f4"), affine)
    image.header.set_dim_info(slice=slice_dim)
    bold = syn.save(image, folder / "run_bold.nii")
    reference = series[..., 0] if reference is None else reference
    target = syn.save(syn.image_of(reference.astype("f4"), affine), folder / "ref.nii")
    sidecars = [syn.write(folder / "run_bold.json", {"RepetitionTime": 2, **sidecar})]
    return correct_motion(bold, target, sidecars, folder, unsteady=unsteady, xform="auto")


@pytest.mark.parametrize("order", ORDERS)
def test_known_motion_is_recovered_in_the_scanners_axes(tmp_path, order):
    affine, rng = ORDERS[order], np.random.default_rng(0)
    true = rng.uniform(-1, 1, (4, 6)) * np.repeat([2, np.radians(2)], 3)
    series = np.repeat(np.stack([seen(affine, each) for each in true], axis=3), VOLUMES // 4, 3)
    still = seen(affine)
    result = corrected(tmp_path, series, affine, {}, still)
    errors = (read_motion(result["confounds"])[:: VOLUMES // 4] - true) * np.repeat([1, 50], 3)
    assert np.linalg.norm(errors, axis=1).mean() < 0.15
    image, brain = nib.load(result["bold"]), ndimage.binary_erosion(still > 400)
    assert np.allclose(image.affine, affine, atol=1e-4)
    before, after = (
        (each[brain] - still[brain, None]).std() for each in (series, image.get_fdata())
    )
    assert after < 0.2 * before
    assert [notice.code.name for notice in result["notices"]] == ["NO_SLICE_TIMING"]


@pytest.mark.parametrize(
    ("direction", "in_header"),
    [("k", False), ("k-", False), ("i", False), ("j-", False), ("i", True)],
)
def test_slices_are_shifted_to_the_middle_of_the_volume(tmp_path, direction, in_header):
    affine, axis = ORDERS["upright"], "ijk".index(direction[0])
    times = np.linspace(0, 1.9, SHAPE[axis])
    at = np.expand_dims(times[:: -1 if "-" in direction else 1], [k for k in range(4) if k != axis])
    still, starts = seen(affine)[..., None], 2.0 * np.arange(40)

    def signal(time):
        return 1 + 0.01 * np.sin(2 * np.pi * time / 16)

    sidecar = {"SliceTiming": times.tolist()}
    sidecar |= {} if in_header else {"SliceEncodingDirection": direction}
    series, slice_dim = still * signal(starts + at), axis if in_header else None
    result = corrected(tmp_path, series, affine, sidecar, slice_dim=slice_dim)
    assert syn.read(result["sidecars"][0])["StartTime"] == pytest.approx(0.95)
    brain = ndimage.binary_erosion(still[..., 0] > 400, iterations=2)
    ratios = (syn.values(result["bold"])[brain] / still[brain])[:, 6:-6]
    error, uncorrected = ratios - signal(starts + 0.95)[6:-6], 0.01 * 2 * np.pi / 16 * 0.4 / 2**0.5
    assert error.std(axis=1).mean() < 0.25 * uncorrected


@pytest.mark.parametrize(
    ("sidecar", "cause"),
    [
        ({"SliceTiming": [0, 1]}, "each of the 40 slices"),
        ({"SliceTiming": list(range(0, 2000, 50))}, "numbers of seconds"),
        ({"SliceEncodingDirection": "z"}, "give i, j or k"),
    ],
)
def test_wrong_slice_times_are_refused(tmp_path, sidecar, cause):
    with pytest.raises(DataError, match=f"run_bold.json.*{cause}"):
        corrected(tmp_path, noisy(ORDERS["upright"]), ORDERS["upright"], sidecar)


def noisy(affine, parameters=(0,) * 6):
    noise = np.random.default_rng(0).normal(0, 8, (*SHAPE, 24))
    return np.abs(seen(affine, parameters)[..., None] + noise).astype("f4")


@pytest.mark.parametrize("levels", [(), (1.4, 1.15, 1.05)])
def test_unsteady_volumes_are_counted_and_kept_out_of_the_reference(tmp_path, levels):
    affine = ORDERS["upright"]
    series = noisy(affine)
    series[..., : len(levels)] *= levels
    path = syn.save(syn.image_of(series, affine), tmp_path / "run_bold.nii")
    reference, unsteady = estimate_reference(path, tmp_path, "auto").values()
    assert unsteady == len(levels)
    still = seen(affine)
    assert (syn.values(reference) - still)[still > 400].std() < 4


def test_a_jump_gets_a_regressor_and_what_left_the_image_has_no_data(tmp_path):
    affine = affine_of((4, 4, 2.2), SHAPE)  # A slab, which cuts the brain at both ends.
    series = np.concatenate([noisy(affine), noisy(affine, (0, 0, 3, 0, 0, 0))], axis=3)
    result = corrected(tmp_path, series, affine, {})
    table = syn.rows(result["confounds"])
    assert [k for k, row in enumerate(table) if float(row["motion_outlier00"])] == [24]
    assert float(table[24]["framewise_displacement"]) == pytest.approx(3, abs=0.2)
    assert (syn.values(result["bold"])[22, 26].min(axis=1) > 0).tolist() == [True] * 39 + [False]


@pytest.mark.parametrize(("shift", "shared"), [(1.5, True), (9, False)])
def test_a_repeat_shares_the_first_reference_unless_it_moved_far(tmp_path, shift, shared):
    affine = ORDERS["upright"]
    first = syn.save(syn.image_of(seen(affine), affine), tmp_path / "first.nii")
    path = syn.save(syn.image_of(noisy(affine, (shift, 0, 0, 0, 0, 0)), affine), tmp_path / "b.nii")
    reference = estimate_reference(path, tmp_path, "auto", first)["reference"]
    assert np.allclose(syn.values(reference), syn.values(first)) == shared


def test_phase_data_are_refused_whatever_their_name(tmp_path):
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (*SHAPE, VOLUMES)).astype("f4")
    path = syn.save(syn.image_of(phase, ORDERS["upright"]), tmp_path / "run_bold.nii")
    with pytest.raises(DataError, match=r"run_bold.nii.*phase image"):
        estimate_reference(path, tmp_path, "auto")


def test_without_niimath_the_error_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "niimath", None)
    with pytest.raises(
        MissingInputError, match=f"run_bold.nii.*pip install .* niimath=={version('niimath')}`"
    ):
        corrected(tmp_path, noisy(ORDERS["upright"]), ORDERS["upright"], {})


@pytest.mark.parametrize(
    ("blank", "slices", "value", "named", "code"),
    [
        ([0], slice(None), 0, "0", "BLANK_VOLUMES"),
        ([3], slice(None), np.nan, "3", "BLANK_VOLUMES"),
        ([7, 23], slice(25, None), 0, "7, 23", "BLANK_VOLUMES"),
        ([21, 22, 23], slice(None), 12, "21 to 23", "VOLUMES_DROPPED"),
    ],
)
def test_broken_volumes_are_named_and_spoil_no_others(tmp_path, blank, slices, value, named, code):
    affine, timing = ORDERS["upright"], {"SliceTiming": np.linspace(0, 1.9, SHAPE[2]).tolist()}
    series, still = noisy(affine), seen(affine)
    series[..., slices, blank] = value
    path = syn.save(syn.image_of(series, affine), tmp_path / "first_bold.nii")
    reference, unsteady = estimate_reference(path, tmp_path, "auto").values()
    result = corrected(tmp_path, series, affine, timing, syn.values(reference), unsteady)
    (notice,) = result["notices"]
    assert (f"({named}, counted from 0)" in notice.message, notice.code.name) == (True, code)
    flags = [
        [float(v) for k, v in row.items() if "outlier" in k]
        for row in syn.rows(result["confounds"])
    ]
    assert np.flatnonzero(np.sum(flags, axis=1)).tolist() == blank
    assert (syn.values(result["bold"]) - still[..., None])[still > 400].std() < 9


def test_fsls_output_type_and_an_empty_slice_timing_change_nothing(tmp_path, monkeypatch):
    affine = ORDERS["upright"]
    plain = syn.values(corrected(tmp_path / "a", noisy(affine), affine, {})["bold"])
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI_PAIR")
    result = corrected(tmp_path / "b", noisy(affine), affine, {"SliceTiming": []})
    assert np.array_equal(syn.values(result["bold"]), plain)


def test_what_cannot_be_realigned_is_refused(tmp_path):
    affine = ORDERS["upright"]
    series = noisy(affine)
    for unsteady in (-1, 99):
        with pytest.raises(ParameterError, match=f"{unsteady} of its 24 volumes cannot be"):
            corrected(tmp_path, series, affine, {}, unsteady=unsteady)
    with pytest.raises(DataError, match=r"ref.nii: it is blank or a mask"):
        corrected(tmp_path, series, affine, {}, series[..., 0] > 400)
    series[..., 11:] = 0
    with pytest.raises(DataError, match="13 of its 24 volumes are blank"):
        corrected(tmp_path, series, affine, {})
