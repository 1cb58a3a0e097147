"""Images that are no unsmoothed z maps."""

import numpy as np
import pytest
from scipy import ndimage

from tests import synthetic as syn


@pytest.mark.parametrize(
    ("change", "word"),
    [
        (lambda z: ndimage.gaussian_filter(z, 1.0) * (z != 0), "smoothed"),
        (lambda z: z * (np.abs(z) > 2.3), "thresholded"),
        (lambda z: z * (z > 1), "thresholded"),
        (lambda z: np.where(z == z.max(), 400, z), "extreme"),
        (lambda z: z * 40, "z scale"),
        (lambda z: z / 100, "z scale"),
    ],
)
def test_inputs_that_are_no_plain_z_maps(fit, change, word):
    image = syn.zmap()
    assert word in " ".join(fit(syn.image_of(change(image.get_fdata()), image.affine))["Warnings"])
