"""Images that are no unsmoothed z maps."""

import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.notices import Code
from tests import synthetic as syn


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda z: ndimage.gaussian_filter(z, 1.0) * (z != 0), Code.SMOOTHED),
        (lambda z: z * (np.abs(z) > 2.3), Code.THRESHOLDED),
        (lambda z: z * (z > 1), Code.THRESHOLDED),
        (lambda z: np.where(z == z.max(), 400, z), Code.EXTREME_VALUE),
        (lambda z: z * 40, Code.NOT_Z_SCALE),
        (lambda z: z / 100, Code.NOT_Z_SCALE),
    ],
)
def test_inputs_that_are_no_plain_z_maps(fit, change, code):
    image = syn.zmap()
    summary = fit(syn.image_of(change(image.get_fdata()), image.affine))
    assert code.label in [notice["Code"] for notice in summary["Notices"]]
