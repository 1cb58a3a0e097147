"""Registration of a BOLD image to the anatomy, and the test of its result."""

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.geometry.brain import brain_mask
from dualres_bids.geometry.grids import Volume
from dualres_bids.geometry.register_to_anatomy import RegistrationTarget
from dualres_bids.geometry.resampling import coarsened
from dualres_bids.geometry.rigid import displacement
from dualres_bids.images.nifti import read_image
from tests import synthetic as syn
from tests.raw import head, uniform

OFF = syn.rigid((6, -6, 5), (-6, 5, 6))


def masked(data, affine):
    return Volume(data, brain_mask(Volume(data, data != 0, affine)), affine)


@pytest.mark.parametrize("slices", [slice(None), slice(12, 26)], ids=["whole", "slab"])
def test_a_known_motion_is_undone(slices):
    bold = coarsened(head().bold, 4.0)
    corner = nib.affines.from_matvec(np.eye(3), (0, 0, slices.start or 0))
    run = masked(bold.data[..., slices], bold.affine @ corner)
    found = RegistrationTarget(head().t1w).register(run.moved(OFF), [np.eye(4)])
    assert found.trusted
    assert displacement(run, found.motion @ OFF) < 0.5


def test_a_real_run_finds_one_answer_and_its_mirror_image_none(real_data):
    folder = real_data / "repeats/sub-01"
    image = nib.load(folder / "func/sub-01_task-objects_run-1_bold.nii.gz")
    run = masked(np.asarray(image.dataobj[..., 0], "f4"), image.affine)
    anatomy = RegistrationTarget(read_image(folder / "anat/sub-01_T1w.nii.gz").volume)
    plain, far, mirrored = (
        anatomy.register(run.moved(start), [np.eye(4)])
        for start in (np.eye(4), OFF, np.diag([-1.0, 1, 1, 1]))
    )
    assert (plain.trusted, far.trusted, mirrored.trusted) == (True, True, False)
    assert displacement(run, np.linalg.inv(plain.motion) @ far.motion @ OFF) < 0.5


def test_a_real_slab_and_a_speckled_anatomy_give_the_same_answer(real_data):
    folder = real_data / "repeats/sub-01"
    image = nib.load(folder / "func/sub-01_task-objects_run-1_bold.nii.gz")
    data = np.asarray(image.dataobj[..., 0], "f4")
    t1w = read_image(folder / "anat/sub-01_T1w.nii.gz").volume
    run = masked(data, image.affine)
    anatomy = RegistrationTarget(t1w)
    slab = masked(data[..., 6:16], image.affine @ nib.affines.from_matvec(np.eye(3), (0, 0, 6)))
    ratio = uniform(250 * t1w.data / np.percentile(t1w.data, 99.9)).astype("f4")
    back = np.linalg.inv(anatomy.register(run, [np.eye(4)]).motion)
    for moving, fixed in (
        (slab, anatomy),
        (run, RegistrationTarget(Volume(ratio, ratio != 0, t1w.affine))),
    ):
        found = fixed.register(moving, [np.eye(4)])
        assert found.trusted
        assert displacement(moving, back @ found.motion) < 0.7
