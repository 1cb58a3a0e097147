"""Shifts and their Jacobian, against closed forms and an independent model of the scan."""

import numpy as np
import pytest

from dualres_bids.preprocess.distortion.phase import in_radians
from dualres_bids.preprocess.distortion.shifts import LOST_JACOBIAN, VoxelShiftMap
from tests.fields import distorted

LINE = np.arange(60.0)


def along(axis, values):
    return np.moveaxis(np.tile(values, (3, 4, 1)), 2, axis).astype(np.float32)


@pytest.mark.parametrize("axis", range(3))
def test_a_scanned_profile_comes_back_in_place_and_in_brightness(axis):
    image = along(axis, np.exp(-(((LINE - 28) / 9) ** 2)) * (2 + np.cos(LINE / 2)))
    shifts = VoxelShiftMap(along(axis, 3 * np.sin(LINE / 8)), axis)
    scanned = distorted(image[..., None], shifts.voxels, axis)[..., 0]
    assert np.abs(scanned - image).max() > 1
    assert np.abs(shifts.unwarped(scanned) - image).max() < 0.03


def test_a_linear_shift_has_its_known_inverse_and_jacobian():
    shifts = VoxelShiftMap(along(1, 0.25 * (LINE - 30)), 1)
    back = shifts.inverse_mm(np.diag([1, 2.0, 1, 1])).data[0, :, 0]
    assert np.allclose(back, 2 * (LINE - 30) * (1 / 1.25 - 1), atol=1e-4)
    assert np.allclose(shifts.jacobian, 1.25)
    assert np.array_equal(shifts.in_view[0, :, 0], np.abs(1.25 * (LINE - 30) + 0.5) <= 30)
    lost = [
        VoxelShiftMap(along(1, slope * LINE), 1).beyond(LOST_JACOBIAN).all()
        for slope in (-0.6, -0.4, 0.9, 1.1)
    ]
    assert lost == [True, False, False, True]


@pytest.mark.parametrize(
    ("turn", "zero"),
    [(2 * np.pi, 0), (2 * np.pi, np.pi), (360, 0), (4096, 2048), (8192, 0), (1000, 0)],
)
def test_a_phase_is_read_in_any_units(turn, zero):
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (20, 20, 20))
    found = in_radians(phase * turn / (2 * np.pi) + zero)
    assert np.ptp(found - phase) < 0.01
