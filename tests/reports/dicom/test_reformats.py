"""The planes in which an export's captures are cut."""

import numpy as np
import pytest

from dualres_bids.geometry.grids import apply_affine
from dualres_bids.reports.dicom.reformats import Stack, is_in_plane

PLANES = "axial", "coronal", "sagittal"


@pytest.mark.parametrize("plane", PLANES)
def test_a_stack_is_centred_and_lies_in_its_plane_alone(plane):
    centre = np.array([5.0, -7, 11])
    stack = Stack.around(plane, centre, (3, 5, 7), np.array([2.0, 1, 1]))
    assert np.allclose(apply_affine(stack.affine, np.array([1, 2, 3])), centre)
    assert [other for other in PLANES if is_in_plane(stack.affine, other)] == [plane]
