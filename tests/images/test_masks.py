"""Lesions as they are drawn, resampled and segmented."""

import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.images.masks import read_mask, read_region
from dualres_bids.images.nifti import read_image
from tests import synthetic as syn

RADIUS = np.linalg.norm(np.indices((30, 30, 30)) - 14.5, axis=0)
BALL = (RADIUS < 8).astype(float)
SPLINE = ndimage.shift(BALL, 0.2)
BLURRED = ndimage.gaussian_filter(BALL, 1.0)
FORMS = {
    "ringing": SPLINE,
    "ringing of 255": 255 * SPLINE,
    "rounded ringing": np.rint(1000 * SPLINE).astype(np.int16),
    "per cent": np.rint(100 * BLURRED).astype(np.uint8),
    "faint": 0.003 * BLURRED,
    "linear bytes": np.rint(255 * ndimage.shift(BALL, 0.25, order=1)).astype(np.uint8),
    "a background": np.where(BALL, 0.9, 1e-4),
    "BraTS labels": (BALL + (RADIUS < 7) + 2 * (RADIUS < 3)).astype(np.uint8),
    "a floor": np.rint(2 + 200 * BLURRED).astype(np.uint8),
    "resampled labels": ndimage.shift(BALL + 3 * (RADIUS < 3), 0.2, order=1),
    "large labels": (BALL * np.select([RADIUS < 2, RADIUS < 3, RADIUS < 4], [255, 200, 90], 20)),
}


def saved(values, folder):
    return syn.save(syn.image_of(values, np.eye(4)), folder / "m.nii")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_marks_the_ball(tmp_path, form):
    mask = read_region(saved(FORMS[form], tmp_path), "auto").volume.mask
    assert mask[RADIUS < 7.3].all()
    assert not mask[RADIUS > 8.5].any()


@pytest.mark.parametrize("values", [255 * SPLINE, BALL * (900 - 100 * RADIUS)])
def test_a_brain_mask_may_be_soft_or_an_image(tmp_path, values):
    image = read_image(saved(values, tmp_path))
    mask = read_mask(image.path, image.geometry, image.frame, "z")
    assert mask[RADIUS < 7.3].all()
    assert not mask[RADIUS > 8.5].any()
