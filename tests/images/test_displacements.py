"""Displacement fields, as ITK would read them."""

import nibabel as nib
import nitransforms as nt
import numpy as np

from dualres_bids.geometry.grids import grid_points
from dualres_bids.images.displacements import write_displacements
from tests.dense import affine_of


def test_a_field_moves_every_voxel_of_an_oblique_image(tmp_path):
    def move(points):
        return 1.1 * points + (60, 0, 0)

    def near(points):
        return np.linalg.norm(points, axis=1) < 15

    grid = (21, 30, 12), affine_of((-1.5, 1.0, 4.0), (21, 30, 12), (20, -10, 35))
    path = write_displacements(tmp_path / "xfm.nii.gz", move, grid, near)
    field = nib.load(path)
    points = grid_points(*grid)
    voxels = nib.affines.apply_affine(np.linalg.inv(field.affine), points)
    assert (voxels >= 0).all() and (voxels <= np.array(field.shape[:3]) - 1).all()
    moved = nt.nonlinear.DenseFieldTransform.from_filename(path, fmt="itk").map(points)
    errors = np.abs(moved - move(points)).max(axis=1)
    assert errors.max() < 1
    assert errors[np.linalg.norm(points, axis=1) < 8].max() < 0.05
