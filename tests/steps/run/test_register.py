"""A slab that the anatomy cannot place by itself."""

import nibabel as nib
import numpy as np
from nitransforms.linear import load as load_transform

from dualres_bids.geometry.grids import apply_affine
from dualres_bids.options.stages import PrepareOptions
from dualres_bids.simulation.scanner import save_image
from dualres_bids.steps.run.reference import mask_brain
from dualres_bids.steps.run.register import register_runs
from tests import synthetic as syn
from tests.raw import head, undistorted


def test_a_slab_is_placed_through_a_larger_run(tmp_path):
    whole, t1w, off = undistorted(), head().t1w, syn.rigid((2, -2, 3), (3, -2, 2))
    blank = t1w.data.copy()
    blank[..., 40:60] = np.where(blank[..., 40:60] > 0, 120, 0)  # No detail where the slab lies.
    corner = nib.affines.from_matvec(np.eye(3), (0, 0, 22))
    anat, slab, guide = (tmp_path / f"{n}.nii.gz" for n in ("T1w", "a_boldref", "b_boldref"))
    save_image(anat, blank, t1w.affine)
    save_image(slab, whole.data[..., 22:28], off @ whole.affine @ corner)
    save_image(guide, whole.data, whole.affine)
    given = [slab], [mask_brain(slab, tmp_path, "auto")["mask"]], tmp_path, PrepareOptions(), anat
    assert [n.code.label for n in register_runs(*given)["notices"]] == ["registration-failed"]
    found = register_runs(*given, guide)
    points = np.array([[40.0, 0, 30], [0, 50, 30], [-40, -40, 30]])
    mapped = load_transform(found["transforms"][0], fmt="itk").map(points)
    assert found["notices"] == []
    assert np.abs(mapped - apply_affine(off, points)).max() < 1
