"""Which anatomical image serves raw runs."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.datasets.layout.index import Index
from dualres_bids.datasets.layout.selection import Selection
from dualres_bids.datasets.pairing import plan_subject
from dualres_bids.simulation.scanner import save_image
from tests.raw import head, uniform, write_raw

T1W = head().t1w
IMAGES = {
    "own": (T1W.data, T1W.affine),
    "slab": (T1W.data[:, 30:60], T1W.affine @ nib.affines.from_matvec(np.eye(3), (0, 30, 0))),
    "padded slab": (T1W.data * (np.arange(T1W.data.shape[2]) > 35), T1W.affine),
    "stranger": (head(5).t1w.data, T1W.affine),
    "uniform": (uniform(T1W.data), T1W.affine),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return write_raw(tmp_path_factory.mktemp("raw"), "b", t1w=None)


@pytest.mark.parametrize(
    ("images", "chosen", "words"),
    [
        (
            {"acq-x_T1w": "slab", "acq-y_T1w": "own"},
            "acq-y_T1w",
            "acq-x_T1w.nii.gz (it covers less",
        ),
        ({"run-1_T1w": "padded slab", "run-2_T1w": "own"}, "run-2_T1w", "(it covers less"),
        ({"run-1_T1w": "stranger", "run-2_T1w": "own"}, "run-2_T1w", "(the runs do not register"),
        ({"T1w": "slab", "UNIT1": "uniform"}, "UNIT1", "not sub-01_T1w.nii.gz"),
        ({"T1w": "own", "UNIT1": "uniform"}, "T1w", "not sub-01_UNIT1.nii.gz"),
        ({"UNIT1": "uniform"}, "UNIT1", None),
        ({"FLAIR": "own"}, None, "sub-01_FLAIR.nii.gz passed over"),
    ],
)
def test_the_image_that_covers_the_brain_and_registers_is_taken(
    runs, tmp_path, images, chosen, words
):
    root = shutil.copytree(runs, tmp_path / "raw")
    for name, kind in images.items():
        save_image(root / f"sub-01/anat/sub-01_{name}.nii.gz", *IMAGES[kind])
    (job,) = plan_subject(Index([root]), "01", Selection()).jobs
    assert job.anatomy.image == (chosen and root / f"sub-01/anat/sub-01_{chosen}.nii.gz")
    messages = [notice.message for notice in job.notices if "anatomy" in notice.code.label]
    assert words in messages[0] if words else not messages


def test_a_lesion_on_an_image_that_was_passed_over_brings_that_image(runs, tmp_path):
    anat = shutil.copytree(runs, tmp_path / "raw") / "sub-01/anat"
    elsewhere = nib.affines.from_matvec(np.eye(3), (0, 15, 0)) @ T1W.affine
    save_image(anat / "sub-01_T1w.nii.gz", *IMAGES["own"])
    save_image(anat / "sub-01_UNIT1.nii.gz", IMAGES["uniform"][0], elsewhere)
    save_image(anat / "sub-01_label-lesion_roi.nii.gz", head().lesion.astype("u1"), elsewhere)
    (job,) = plan_subject(Index([tmp_path / "raw"]), "01", Selection()).jobs
    assert job.lesion.mask and job.other_anatomy == [anat / "sub-01_UNIT1.nii.gz"]
