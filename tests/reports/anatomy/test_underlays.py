"""Fits share a picture by what their images are, and not by their captions."""

from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy import ndimage

from dualres_bids.clinical.underlay import Underlay
from dualres_bids.reports.anatomy.underlays import share_a_space

SHAPE = (40, 40, 40)


def head(seed=0):
    coarse = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 3)
    return (128 + 30 * coarse / coarse.std()).clip(1, 254).astype(np.uint8)


def result(grey, caption="an image", **source):
    underlay = Underlay(caption, grey, np.eye(4), **source)
    return SimpleNamespace(
        backdrop=underlay,
        context=SimpleNamespace(underlay=underlay, oriented=True),
        placement=SimpleNamespace(orientation_doubt=""),
    )


def test_the_image_counts_and_its_caption_does_not():
    first = result(head(), anatomy_file="T1w.nii")
    assert share_a_space(first, result(head(), "in other words", anatomy_file="T1w.nii"))
    assert not share_a_space(first, result(head(seed=1), anatomy_file="T1w.nii"))


def test_alike_images_of_different_sources_stay_apart():
    sources = [
        {"anatomy_file": "ses-1_T1w.nii"},
        {"anatomy_file": "ses-2_T1w.nii"},
        {"template": "MNI152NLin2009cAsym"},
        {"template": "MNI152NLin6Asym"},
        {"is_reference": True},
    ]
    for one, other in product(sources, repeat=2):
        assert share_a_space(result(head(), **one), result(head(), **other)) == (one == other)
