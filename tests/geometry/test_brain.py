"""The brain mask of a BOLD image, against a head whose brain is known and a real one."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.geometry.brain import brain_mask
from dualres_bids.geometry.grids import Volume, apply_affine
from dualres_bids.simulation.fields import radius
from tests.phantom import BRAIN, LESION
from tests.raw import head


def mask_of(data, affine):
    return brain_mask(Volume(data.astype("f4"), data != 0, affine))


def points_of(data, affine):
    return apply_affine(affine, np.moveaxis(np.indices(data.shape), 0, -1))


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


CHANGES = {
    "none": lambda p: 1,
    "a surface coil": lambda p: np.exp(-p[..., 1] / 110),
    "a dark centre": lambda p: 0.4 + np.square(p / 80).sum(axis=-1),
    "a bright tumour": lambda p: 1 + 1.2 * (radius(p, (35, 20, 20), 22) < 1),
    "a cavity at the surface": lambda p: 1 + 0.9 * (radius(p, (40, 0, 25), 20) < 1),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("slices", [slice(None), slice(20, 30)], ids=["whole", "slab"])
def test_the_mask_is_the_brain_less_its_dropout(change, slices):
    affine = head().bold.affine @ np.diag([2, 2, 1.0, 1])
    data = ndimage.gaussian_filter(head().bold.data, 0.7)[::2, ::2]
    points = points_of(data, affine)
    data = data * CHANGES[change](points) + np.random.default_rng(0).uniform(0, 15, data.shape)
    keep = np.s_[:, :, slices.start and slices.start + 10 : slices.stop and slices.stop + 10]
    mask = mask_of(data[keep], affine)
    points = points[keep]
    depth = radius(points, (0, 0, 0), BRAIN)
    lesion = radius(points, *LESION)
    assert mask[(depth < 0.95) & (lesion > 0.8)].mean() > 0.995
    assert not mask[depth > 1.06].any()
    assert mask[lesion < 0.35].tolist() == [False] * max((lesion < 0.35).sum(), 1)


@pytest.mark.parametrize("change", list(CHANGES)[1:])
def test_a_real_mask_hardly_changes(real_data, change):
    image = nib.load(real_data / "repeats/sub-01/func/sub-01_task-objects_run-1_bold.nii.gz")
    data = np.asarray(image.dataobj[..., 0], float)
    plain = mask_of(data, image.affine)
    points = points_of(data, image.affine)
    assert 1.0 < plain.sum() * abs(np.linalg.det(image.affine)) / 1e6 < 1.6
    factor = CHANGES[change](points - points[plain].mean(axis=0))
    assert dice(mask_of(data * factor, image.affine), plain) > 0.96
