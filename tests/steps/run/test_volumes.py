"""A real raw run with volumes that do not belong, or values that wrapped."""

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.options.stages import FirstLevelOptions
from dualres_bids.steps.run.firstlevel import fit_first_level
from dualres_bids.steps.run.motion import correct_motion
from dualres_bids.steps.run.reference import estimate_reference, mask_brain
from tests import synthetic as syn

VOLUMES = 100


@pytest.fixture(scope="module")
def modelled(real_data, tmp_path_factory):
    """The z map and the notices of the back of the head, after a ``change`` of its series."""
    stem = real_data / "repeats/sub-01/func/sub-01_task-objects_run-1"
    image = nib.load(f"{stem}_bold.nii.gz")
    data = np.asarray(image.dataobj[:, :36, :, :VOLUMES])
    lines = stem.with_name(f"{stem.name}_events.tsv").read_text().splitlines()

    def run(change):
        folder = tmp_path_factory.mktemp("run")
        raw = syn.save(syn.image_of(change(data), image.affine), folder / "run_bold.nii")
        reference, unsteady = estimate_reference(raw, folder, "auto").values()
        given = raw, reference, [f"{stem}_bold.json"], folder
        done = correct_motion(*given, unsteady=unsteady, xform="auto")
        (result,) = fit_first_level(
            done["bold"],
            syn.write(folder / "e.tsv", "\n".join(lines[:9])),
            done["sidecars"],
            {"c": {"living": 1, "non_living": 1}},
            folder,
            FirstLevelOptions(),
            mask_file=mask_brain(reference, folder, "auto")["mask"],
            confounds_file=done["confounds"],
        )
        notices = {n.code.label: n.message for n in done["notices"] + result.notices}
        return syn.values(result.zmap).ravel(), notices

    return run


@pytest.fixture(scope="module")
def clean(modelled):
    z, notices = modelled(lambda data: data)
    assert (notices, z.max() > 8) == ({}, True)
    return z


def share_of(z, clean):
    strongest = np.argsort(-clean)[:500]
    return z[strongest].mean() / clean[strongest].mean()


def test_dummies_that_the_onsets_do_not_count(modelled):
    def with_dummies(data):
        dummies = data[..., :4] * np.array([1.35, 1.12, 1.04, 1.015])
        return np.concatenate([dummies.round().astype("i2"), data], axis=3)

    notices = modelled(with_dummies)[1]
    assert "first 4 volumes were dropped" in notices["volumes-dropped"]
    assert "first 8 s are dummy volumes" in notices["timing-off"]
    assert notices["timing-off"].endswith("--shift-events 8.")


def test_noise_volumes_at_the_end(modelled, clean):
    def with_noise(data):
        noise = np.hypot(*np.random.default_rng(0).normal(0, 12, (2, *data.shape[:3], 5)))
        return np.concatenate([data, noise.round().astype("i2")], axis=3)

    z, notices = modelled(with_noise)
    assert share_of(z, clean) == pytest.approx(1, abs=0.02)
    assert list(notices) == ["volumes-dropped"]
    assert "100 to 104" in notices["volumes-dropped"]


def test_unsigned_values_stored_as_signed(modelled, clean):
    def wrapped(data):
        top = np.percentile(data[..., 0][data[..., 0] > data.mean()], 98)
        return np.clip(data * (32767 / top), 0, 65535).astype("u2").view("i2")

    z, notices = modelled(wrapped)
    assert (share_of(z, clean), notices) == (pytest.approx(1, abs=0.01), {})
