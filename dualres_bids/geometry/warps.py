"""Smooth deformations between a patient and a template, and the search for one."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .filters import gaussian, sampled, window_mean
from .grids import Array, apply_affine

#: Each level takes every so many voxels, and so many steps.
_LEVELS = ((4, 20), (2, 30), (1, 20))
#: In a level's voxels: the longest step, and the blurs of each step and of their sum.
_STEP = 0.5
_FLUID = 1.7
_ELASTIC = 0.7
#: A window with less variance than this is flat, where tissue is about 1.
_FLAT = 1e-4
_INVERSE_STEPS = 20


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
        return apply_affine(self.template, voxels + sampled(self.shifts, voxels.T).T)

    def to_patient(self, points: Array) -> Array:
        """The inverse, by damped iteration until a point is within a fiftieth of a voxel."""
        wanted = np.ascontiguousarray(apply_affine(np.linalg.inv(self.template), points).T)
        voxels = np.empty_like(wanted)
        guesses = wanted.copy()
        open_ = np.arange(len(points))
        for _ in range(_INVERSE_STEPS):
            miss = wanted - guesses - sampled(self.shifts, guesses)
            guesses += 0.8 * miss
            for axis in range(3):
                voxels[axis, open_] = guesses[axis]
            if not len(left := np.flatnonzero(np.abs(miss).max(axis=0) > 0.02)):
                break
            wanted = wanted.take(left, 1)
            guesses = guesses.take(left, 1)
            open_ = open_[left]
        return apply_affine(self.patient, voxels.T)

    def pulled(self, data: Array) -> Array:
        """An image of the template's grid, as it lies on the patient's."""
        return _pulled(data, self.shifts)

    @property
    def stretch(self) -> Array:
        """The template's voxels that each of the patient's fills. It is negative in a fold."""
        (a, b, c), (d, e, f), (g, h, i) = map(np.gradient, self.shifts)
        a = a + 1
        e = e + 1
        i = i + 1
        return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def _pulled(data: Array, shifts: Array) -> Array:
    return sampled(data, np.indices(data.shape, np.float32) + shifts)


def _improved(shifts: Array, fixed: Array, moving: Array, trusted: Array, steps: int) -> Array:
    """Climb the sum of the squared correlations in all ``trusted`` windows of 27 voxels."""
    own_mean = window_mean(fixed)
    own_variance = window_mean(fixed**2) - own_mean**2 + _FLAT
    for _ in range(steps):
        moved = _pulled(moving, shifts)
        mean = window_mean(moved)
        covariance = window_mean(fixed * moved) - own_mean * mean
        variance = window_mean(moved**2) - mean**2
        gain = trusted * np.maximum(covariance, 0) / (own_variance * (variance + _FLAT))
        loss = gain * covariance / (variance + _FLAT)
        force = (
            fixed * window_mean(gain)
            - moved * window_mean(loss)
            - window_mean(gain * own_mean - loss * mean)
        )
        step = np.stack([force * slope for slope in np.gradient(moved)])
        step = gaussian(step, _FLUID)
        step *= _STEP / (np.sqrt(np.square(step).sum(axis=0).max()) + np.float32(1e-20))
        # The step comes before the warp so far, which to first order carries it along.
        carried = [sum(map(np.multiply, step, np.gradient(part))) for part in shifts]
        total = shifts + step + np.stack(carried)
        shifts = gaussian(total, _ELASTIC)
    return shifts


def deformation(fixed: Array, moving: Array, ignored: Array) -> Array:
    """The ``shifts`` of a `Warp` between two images of one grid, by greedy local correlation.

    Where ``fixed`` is ``ignored`` nothing pulls, and the shifts go on from the surroundings.
    """
    shifts = np.zeros((3, 1, 1, 1), np.float32)
    for stride, steps in _LEVELS:
        blur = stride / 2.5 if stride > 1 else 0
        sparse = (slice(None, None, stride),) * 3
        own, other, hidden = (
            ndimage.gaussian_filter(each.astype(np.float32), blur)[sparse]
            for each in (fixed, moving, ignored)
        )
        shifts = 2 * sampled(shifts, np.indices(own.shape, np.float32) / 2)
        shifts = _improved(shifts, own, other, window_mean(hidden) < 0.1, steps)
    return shifts
