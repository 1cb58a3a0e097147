"""From a field map of a known field to the corrected run."""

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.geometry.brain import brain_mask
from dualres_bids.images.nifti import read_image
from dualres_bids.records.distortion import Distortion
from dualres_bids.records.store import load
from dualres_bids.simulation.scanner import save_image
from dualres_bids.steps.run.distortion import correct_distortion
from dualres_bids.steps.run.fieldmap import estimate_fieldmap
from dualres_bids.steps.run.motion import correct_motion
from dualres_bids.steps.run.reference import estimate_reference
from tests import synthetic as syn
from tests.fields import Encoding, at, points_of, sinus_and_ears, write_field_map
from tests.raw import head, undistorted

HEAD = undistorted()
BRAIN, HERTZ = brain_mask(HEAD), sinus_and_ears(points_of(HEAD.data.shape, HEAD.affine))
SAGITTAL = Encoding(1, -0.03, (2, 0, 1), (1, 2))
FILES = {"phases": "*_phase?.nii", "epi": "*_epi.nii"}


def estimated(folder, kind, edit=None, field=sinus_and_ears, image=HEAD, **how):
    write_field_map(folder / "sub-01", kind, field, image, how.pop("encoding", Encoding()), **how)
    files = sorted(folder.glob(FILES.get(kind, f"*_{kind}.nii")))
    for path in files if edit else ():
        sidecar = path.with_suffix(".json")
        syn.write(sidecar, syn.read(sidecar) | edit)
    magnitude = min(folder.glob("*magnitude*.nii"), default=None)
    kind = kind.replace("epi", "opposed")
    return estimate_fieldmap(kind, files, folder, "auto", magnitude)


def corrected(folder, estimate, encoding=SAGITTAL, anat=None, scanned=None, **keys):
    """The record and the results for a reference image that the known field distorts."""
    data = (scanned or encoding).scanned(HEAD.data[..., None], HEAD.affine, sinus_and_ears)
    encoding.save(
        path := folder / "sub-01_boldref.nii", data[..., 0], HEAD.affine, encoding.keys | keys
    )
    given = {f"{key}_file": value for key, value in estimate.items()}
    found = correct_distortion(
        path, [path.with_suffix(".json")], folder, "auto", anat=anat, **given
    )
    return load(found["distortion"], Distortion), found


def error_of(record, encoding):
    """The mean mm by which the shifts are wrong, but for a shift of the whole."""
    assert record.shifts.axis == encoding.axis
    gaps = 4 * (record.shifts.voxels - encoding.seconds * HERTZ)[BRAIN]
    return np.abs(gaps - gaps.mean()).mean()


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    return estimated(tmp_path_factory.mktemp("field"), "phasediff")


@pytest.fixture(scope="module")
def t1w(tmp_path_factory):
    path = tmp_path_factory.mktemp("anat") / "sub-01_T1w.nii.gz"
    save_image(path, head().t1w.data, head().t1w.affine)
    return path


@pytest.mark.parametrize("kind", ["phasediff", "phases", "fieldmap", "epi"])
def test_each_kind_gives_the_field_in_hertz(tmp_path, kind):
    def strong(points):
        return sinus_and_ears(points) * (1 if kind == "epi" else 3)  # Enough to wrap the phase.

    found = estimated(tmp_path, kind, field=strong, encoding=SAGITTAL, moved=np.eye(4))
    true = strong(points_of(BRAIN.shape, HEAD.affine))[BRAIN]
    errors = read_image(found["fieldmap"]).volume.data[BRAIN] - true
    assert np.abs(errors).mean() < 0.1 * true.std()
    assert syn.read(found["sidecar"])["Units"] == "Hz"


@pytest.mark.parametrize(("units", "factor"), [("rad/s", 2 * np.pi), ("T", 1 / 42.577e6)])
def test_a_ready_map_may_be_in_other_units_and_wrapped(tmp_path, units, factor):
    wrapped = ((HERTZ + 50) % 100 - 50) * factor
    Encoding().save(path := tmp_path / "a_fieldmap.nii", wrapped, HEAD.affine, {"Units": units})
    Encoding().save(magnitude := tmp_path / "a_magnitude.nii", HEAD.data, HEAD.affine, {})
    found = estimate_fieldmap("fieldmap", [path], tmp_path, "auto", magnitude)
    assert np.abs(read_image(found["fieldmap"]).volume.data - HERTZ)[BRAIN].mean() < 1


@pytest.mark.parametrize(
    ("kind", "edit", "words"),
    [
        ("phasediff", {"EchoTime1": 4.92, "EchoTime2": 7.38}, "is 4.92, which looks like millisec"),
        ("phasediff", {"EchoTime1": 0.00738, "EchoTime2": 0.00492}, "in their order"),
        ("phases", {"EchoTime": None}, "no sidecar gives its EchoTime"),
        ("fieldmap", {"Units": "ppm"}, "give Hz, rad/s or T"),
        ("fieldmap", {"Units": "T"}, "check its Units"),
        ("epi", {"PhaseEncodingDirection": "j"}, "is not opposite"),
        ("epi", {"TotalReadoutTime": 35}, "looks like milliseconds"),
    ],
)
def test_a_faulty_field_map_is_named_and_leaves_the_run_as_it_is(tmp_path, kind, edit, words):
    record, found = corrected(tmp_path, estimated(tmp_path, kind, edit))
    (notice,) = found["notices"]
    assert (notice.code.label, record.shifts) == ("field-maps-unused", None)
    assert words in notice.message
    assert f"_{kind[:5]}" in notice.message
    assert found["reference"].name == "sub-01_boldref.nii"


def test_a_pair_that_is_opposed_only_in_its_sidecars_gives_no_field(tmp_path):
    write_field_map(tmp_path / "sub-01", "epi", sinus_and_ears, HEAD, Encoding())
    first, second = sorted(tmp_path.glob("*.nii"))
    second.write_bytes(first.read_bytes())
    found = estimate_fieldmap("opposed", [first, second], tmp_path, "auto")
    assert "that their encoding is opposed" in syn.read(found["sidecar"])["Fault"]


@pytest.mark.parametrize("encoding", [Encoding(0, 0.03, (1, 0, 2), (0,)), SAGITTAL, Encoding(2)])
def test_a_run_gets_its_own_shifts_though_the_head_has_moved(tmp_path, field, encoding):
    record, found = corrected(tmp_path, field, encoding)
    assert (record.verdict, found["notices"]) == ("taken", [])
    assert record.evidence.direction == encoding.keys["PhaseEncodingDirection"]
    assert error_of(record, encoding) < 0.15


@pytest.mark.parametrize(
    ("scanned", "keys", "verdict", "code"),
    [
        (SAGITTAL.opposed(), {}, "reversed", "distortion-rejected"),
        (Encoding(1, 1e-6), {}, "useless", "distortion-rejected"),
        (SAGITTAL, {"TotalReadoutTime": 0.01}, "rough", "distortion-doubtful"),
        (SAGITTAL.opposed(), {"PhaseEncodingDirection": None}, "taken", "polarity-settled"),
    ],
    ids=["wrong polarity", "corrected by the scanner", "short readout", "polarity not recorded"],
)
def test_the_anatomy_judges_the_correction(tmp_path, field, t1w, scanned, keys, verdict, code):
    axis = {"PhaseEncodingAxis": SAGITTAL.keys["PhaseEncodingDirection"][0]}
    record, found = corrected(tmp_path, field, anat=t1w, scanned=scanned, **keys, **axis)
    assert (record.verdict, record.evidence.judge) == (verdict, t1w.name)
    assert [notice.code.label for notice in found["notices"]] == [code]
    assert bool(found["derivatives"]) == (verdict in ("taken", "rough"))
    assert verdict != "taken" or error_of(record, scanned) < 0.15


def test_a_field_map_vouches_for_a_correction_that_the_anatomy_cannot_judge(tmp_path, field):
    halfway = Encoding(1, SAGITTAL.seconds)  # The anatomy's voxels are half as long.
    t1w = halfway.scanned(head().t1w.data[..., None], head().t1w.affine, sinus_and_ears)[..., 0]
    save_image(anat := tmp_path / "sub-01_T1w.nii.gz", t1w, head().t1w.affine)
    record, found = corrected(tmp_path, field, anat=anat)
    assert (record.verdict, found["notices"][0].code.label) == (
        "unconfirmed",
        "distortion-doubtful",
    )
    assert error_of(record, SAGITTAL) < 0.2


def test_another_persons_field_map_is_refused(tmp_path, t1w):
    record, found = corrected(
        tmp_path, estimated(tmp_path, "phasediff", image=undistorted(5)), anat=t1w
    )
    assert record.shifts is None
    assert "may be of another person" in found["notices"][0].message


def test_motion_and_distortion_are_undone_together_and_a_pile_up_is_a_hole(tmp_path, field):
    encoding, points = Encoding(1, -0.07, (2, 0, 1), (1, 2)), points_of(BRAIN.shape, HEAD.affine)
    record, found = corrected(tmp_path, field, encoding)
    volumes = []
    for k in range(12):
        places = points + np.array([0, 0, 2.0 * (k > 5)])  # The field moves with the head.
        image = np.maximum(at(HEAD, places, 3), 0)[..., None]
        volumes.append(encoding.scanned(image, HEAD.affine, lambda _, p=places: sinus_and_ears(p)))
    bold = tmp_path / "sub-01_bold.nii"
    encoding.save(bold, np.concatenate(volumes, axis=3), HEAD.affine, {"RepetitionTime": 2})
    files = bold, tmp_path / "sub-01_boldref.nii", [bold.with_suffix(".json")], tmp_path
    done = correct_motion(*files, unsteady=0, xform="auto", distortion_file=found["distortion"])
    series = nib.as_closest_canonical(nib.load(done["bold"])).get_fdata()
    stretch, seen = 1 + np.gradient(encoding.seconds * HERTZ, axis=1), series.all(axis=3)
    assert (BRAIN & (stretch < 0.35)).any()
    assert not series[BRAIN & (stretch < 0.35)].any()
    assert seen[BRAIN & (np.abs(stretch - 1) < 0.2)].mean() > 0.99
    alike = [
        np.corrcoef(v[BRAIN & seen], HEAD.data[BRAIN & seen])[0, 1]
        for v in (volumes[0][..., 0], series[..., 0], series[..., -1])
    ]
    assert alike[0] < 0.6 < 0.8 < min(alike[1:])
    assert record.unwarping.strained[BRAIN & (np.abs(stretch - 1) > 0.5)].all()


@pytest.mark.parametrize(("seconds", "shared"), [(0.035, True), (-0.035, False)])
def test_a_repeat_shares_a_reference_only_if_it_is_distorted_alike(tmp_path, seconds, shared):
    rng, earlier, images = np.random.default_rng(0), None, []
    for number, encoding in enumerate([Encoding(), Encoding(1, seconds)]):
        series = encoding.scanned(HEAD.data[..., None], HEAD.affine, sinus_and_ears)
        series = np.abs(series + rng.normal(0, 15, (*BRAIN.shape, 12)))
        encoding.save(bold := tmp_path / f"run-{number}_bold.nii", series, HEAD.affine, {})
        earlier = estimate_reference(bold, tmp_path, "auto", earlier)["reference"]
        images.append(read_image(earlier).volume.data)
    assert np.array_equal(*images) == shared
