"""Fits share a picture by what their images are, and not by their captions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from dualres_bids.clinical.underlay import Underlay
from dualres_bids.reports.anatomy.underlays import share_a_space

SHAPE = (40, 40, 40)


def head(shape_seed=0, detail_seed=0):
    coarse = ndimage.gaussian_filter(np.random.default_rng(shape_seed).normal(size=SHAPE), 3)
    detail = np.random.default_rng([detail_seed, 1]).normal(size=SHAPE)
    return (128 + 30 * coarse / coarse.std() + 4 * detail).clip(1, 254).astype(np.uint8)


def result(grey, caption="an image", anatomy=None, space=None):
    underlay = Underlay(caption, grey, np.eye(4))
    return SimpleNamespace(
        backdrop=underlay,
        context=SimpleNamespace(underlay=underlay, oriented=True, space=space, anatomy=None),
        placement=SimpleNamespace(orientation_doubt=""),
        field=SimpleNamespace(mask=np.ones(SHAPE, bool), affine=np.eye(4)),
        summary=SimpleNamespace(provenance=SimpleNamespace(anatomy=anatomy)),
    )


def test_the_image_counts_and_its_caption_does_not():
    assert share_a_space(result(head()), result(head(), caption="in other words"))
    assert not share_a_space(result(head()), result(head(shape_seed=1)))


@pytest.mark.parametrize(
    ("anatomy", "shared"),
    [("file:///data/ses-1_T1w.nii", True), (None, True), ("bids::anat/ses-2_T1w.nii", False)],
)
def test_the_anatomy_of_another_session_stays_apart(anatomy, shared):
    first = result(head(), anatomy="bids::anat/ses-1_T1w.nii")
    assert share_a_space(first, result(head(), anatomy=anatomy)) == shared


def test_two_templates_are_told_apart_by_their_detail():
    first = result(head(), space="MNI152NLin2009cAsym")
    assert share_a_space(first, result(head(detail_seed=1), space="MNI152NLin2009cAsym"))
    assert share_a_space(first, result(head(), space="MNI152NLin6Asym"))
    assert not share_a_space(first, result(head(detail_seed=1), space="MNI152NLin6Asym"))
