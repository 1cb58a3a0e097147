"""Rigid registration of reference images."""

import numpy as np
from scipy import ndimage

from dualres_bids.geometry.grids import Volume
from dualres_bids.geometry.register_alike import register
from dualres_bids.images.nifti import read_image
from tests import synthetic as syn


def test_registration_of_a_real_reference_image(real_data):
    fixed = read_image(real_data / "localizer/bold.nii.gz", average=True).volume
    scale = np.diag([1.4, 1.4, 1.3, 1])
    blurred = ndimage.gaussian_filter(fixed.data, 0.5)
    data = ndimage.affine_transform(blurred, scale, output_shape=(40, 30, 20))
    data += np.random.default_rng(0).normal(0, 0.02 * data.max(), data.shape)
    true = Volume(data, data > 0.3 * data.max(), fixed.affine @ scale)
    astray = true.moved(syn.rigid((10, 0, -8), (40, -4, 30)))
    found = astray.moved(register(fixed, astray))
    assert np.linalg.norm(found.points - true.points, axis=1).max() < 0.5
