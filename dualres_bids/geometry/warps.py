"""Smooth deformations between a patient and a template, and the search for one."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .grids import Array, apply_affine

#: Each level takes every so many voxels, and so many steps.
_LEVELS = ((4, 20), (2, 30), (1, 20))
#: In a level's voxels: the longest step, and the blurs of each step and of their sum.
_STEP, _FLUID, _ELASTIC = 0.5, 1.7, 0.7
#: A window with less variance than this is flat, where tissue is about 1.
_FLAT = 1e-4
_INVERSE_STEPS = 20


def _at(field: Array, voxels: Array) -> Array:
    """A field (3, x, y, z) at ``voxels`` (3, ...), continued beyond its grid."""
    return np.stack([ndimage.map_coordinates(c, voxels, order=1, mode="nearest") for c in field])


@dataclass(frozen=True)
class Warp:
    """The patient's voxel x of the grid ``patient`` is x + ``shifts`` of the grid ``template``.

    The grids are affines (4, 4), and ``shifts`` is (3, x, y, z).
    """

    patient: Array
    template: Array
    shifts: Array

    def to_template(self, points: Array) -> Array:
        """The template's millimetres (n, 3) of the patient's."""
        voxels = apply_affine(np.linalg.inv(self.patient), points)
        return apply_affine(self.template, voxels + _at(self.shifts, voxels.T).T)

    def to_patient(self, points: Array) -> Array:
        """The inverse, by damped iteration until a point is within a fiftieth of a voxel."""
        wanted = apply_affine(np.linalg.inv(self.template), points).T
        voxels, open_ = wanted.copy(), np.arange(len(points))
        for _ in range(_INVERSE_STEPS):
            miss = wanted[:, open_] - voxels[:, open_] - _at(self.shifts, voxels[:, open_])
            voxels[:, open_] += 0.8 * miss
            open_ = open_[np.abs(miss).max(axis=0) > 0.02]
        return apply_affine(self.patient, voxels.T)

    def pulled(self, data: Array) -> Array:
        """An image of the template's grid, as it lies on the patient's."""
        return _pulled(data, self.shifts)

    @property
    def stretch(self) -> Array:
        """The template's voxels that each of the patient's fills. It is negative in a fold."""
        (a, b, c), (d, e, f), (g, h, i) = map(np.gradient, self.shifts)
        a, e, i = a + 1, e + 1, i + 1
        return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def _pulled(data: Array, shifts: Array) -> Array:
    voxels = np.indices(data.shape, np.float32) + shifts
    return ndimage.map_coordinates(data, voxels, order=1, mode="nearest")


def _mean(data: Array) -> Array:
    return ndimage.uniform_filter(data, 3)


def _improved(shifts: Array, fixed: Array, moving: Array, trusted: Array, steps: int) -> Array:
    """Climb the sum of the squared correlations in all ``trusted`` windows of 27 voxels."""
    own_mean = _mean(fixed)
    own_variance = _mean(fixed**2) - own_mean**2 + _FLAT
    for _ in range(steps):
        moved = _pulled(moving, shifts)
        mean = _mean(moved)
        covariance, variance = _mean(fixed * moved) - own_mean * mean, _mean(moved**2) - mean**2
        gain = trusted * np.maximum(covariance, 0) / (own_variance * (variance + _FLAT))
        loss = gain * covariance / (variance + _FLAT)
        force = fixed * _mean(gain) - moved * _mean(loss) - _mean(gain * own_mean - loss * mean)
        step = np.stack([force * slope for slope in np.gradient(moved)])
        step = ndimage.gaussian_filter(step, _FLUID, truncate=3, axes=(1, 2, 3))
        step *= _STEP / (np.sqrt(np.square(step).sum(axis=0).max()) + np.float32(1e-20))
        # The step comes before the warp so far, which to first order carries it along.
        carried = [sum(map(np.multiply, step, np.gradient(part))) for part in shifts]
        total = shifts + step + np.stack(carried)
        shifts = ndimage.gaussian_filter(total, _ELASTIC, truncate=3, axes=(1, 2, 3))
    return shifts


def deformation(fixed: Array, moving: Array, ignored: Array) -> Array:
    """The ``shifts`` of a `Warp` between two images of one grid, by greedy local correlation.

    Where ``fixed`` is ``ignored`` nothing pulls, and the shifts go on from the surroundings.
    """
    shifts = np.zeros((3, 1, 1, 1), np.float32)
    for stride, steps in _LEVELS:
        blur, sparse = (stride / 2.5 if stride > 1 else 0), (slice(None, None, stride),) * 3
        own, other, hidden = (
            ndimage.gaussian_filter(each.astype(np.float32), blur)[sparse]
            for each in (fixed, moving, ignored)
        )
        shifts = 2 * _at(shifts, np.indices(own.shape, np.float32) / 2)
        shifts = _improved(shifts, own, other, _mean(hidden) < 0.1, steps)
    return shifts
