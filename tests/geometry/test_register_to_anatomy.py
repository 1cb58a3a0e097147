"""Registration of a BOLD image to the anatomy, and the test of its result."""

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.geometry.brain import brain_mask
from dualres_bids.geometry.grids import Volume
from dualres_bids.geometry.register_to_anatomy import Anatomy
from dualres_bids.geometry.resampling import coarsened
from dualres_bids.geometry.rigid import displacement
from dualres_bids.images.nifti import read_image
from tests import synthetic as syn
from tests.raw import head

OFF = syn.rigid((6, -6, 5), (-6, 5, 6))


def masked(data, affine):
    return Volume(data, brain_mask(Volume(data, data != 0, affine)), affine)


@pytest.mark.parametrize("slices", [slice(None), slice(12, 26)], ids=["whole", "slab"])
def test_a_known_motion_is_undone(slices):
    bold = coarsened(head().bold, 4.0)
    corner = nib.affines.from_matvec(np.eye(3), (0, 0, slices.start or 0))
    run = masked(bold.data[..., slices], bold.affine @ corner)
    found = Anatomy(head().t1w).register(run.moved(OFF), [np.eye(4)])
    assert found.trusted
    assert displacement(run, found.motion @ OFF) < 0.5


def test_a_real_run_finds_one_answer_and_its_mirror_image_none(real_data):
    folder = real_data / "repeats/sub-01"
    image = nib.load(folder / "func/sub-01_task-objects_run-1_bold.nii.gz")
    run = masked(np.asarray(image.dataobj[..., 0], "f4"), image.affine)
    anatomy = Anatomy(read_image(folder / "anat/sub-01_T1w.nii.gz").volume)
    plain, far, mirrored = (
        anatomy.register(run.moved(start), [np.eye(4)])
        for start in (np.eye(4), OFF, np.diag([-1.0, 1, 1, 1]))
    )
    assert (plain.trusted, far.trusted, mirrored.trusted) == (True, True, False)
    assert displacement(run, np.linalg.inv(plain.motion) @ far.motion @ OFF) < 0.5
