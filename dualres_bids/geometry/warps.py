"""Smooth deformations between a patient and a template, and the search for one.

The deformation is a field of shifts s, in voxels. With F for the fixed image and M(x + s(x)) for
the moved one, it maximises the local correlation

    sum over windows of max(cov(F, M), 0)^2 / (var(F) var(M))

where each window is a cube of 27 voxels. The search is greedy gradient ascent, from coarse to fine.
Each step is the smoothed gradient, scaled to a fixed length. It is composed with the shifts so far,
and the result is smoothed again. Those two blurs are the only regularisation, so a fold is not
ruled out, and `Warp.jacobian` shows any. The implementation is ours.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .filters import gaussian, sampled, window_mean
from .grids import Array, apply_affine

# The window and the two blurs were chosen on images painted from six FreeSurfer parcellations, as
# docs/evidence/names.md says. The rest was set by judgement, and that page's tables test it.

#: The blur (sigma, in a level's voxels) of each step: the fluid regularisation.
_STEP_SIGMA = 1.7
#: The blur (sigma, in a level's voxels) of the shifts after each step: the elastic regularisation.
_SHIFTS_SIGMA = 0.7
#: The largest shift of each step, in a level's voxels.
_STEP_VOXELS = 0.5
#: The number of steps at each level, by its stride in voxels. Each stride is half of the last.
_STEPS_BY_STRIDE = {4: 20, 2: 30, 1: 20}
#: This is added to each window's variance, so that a flat one has no say. Tissue is about 1.
_VARIANCE_FLOOR = 1e-4
#: A window counts if less than this share of it is ignored.
_MOST_IGNORED_SHARE = 0.1

#: The inverse takes at most so many iterations.
_INVERSE_ITERATIONS = 20
#: Each corrects this share of a point's error.
_INVERSE_DAMPING = 0.8
#: A point is done when its error is within this many voxels along each axis.
_INVERSE_TOLERANCE = 0.02


@dataclass(frozen=True)
class Warp:
    """A deformation that takes voxel x of a patient's grid to x + shifts(x) of a template's grid.

    ``patient`` and ``template`` are the grids' affines. ``shifts`` (3, x, y, z) is in voxels.
    """

    patient: Array
    template: Array
    shifts: Array

    def to_template(self, points: Array) -> Array:
        """Map ``points`` (n, 3) from the patient's millimetres to the template's."""
        voxels = apply_affine(np.linalg.inv(self.patient), points)
        return apply_affine(self.template, voxels + sampled(self.shifts, voxels.T).T)

    def to_patient(self, points: Array) -> Array:
        """Map ``points`` (n, 3) from the template's millimetres to the patient's.

        This solves x + shifts(x) = target for each, by damped fixed-point iteration.
        """
        targets = np.ascontiguousarray(apply_affine(np.linalg.inv(self.template), points).T)
        voxels = np.empty_like(targets)
        guesses = targets.copy()
        pending = np.arange(len(points))
        for _ in range(_INVERSE_ITERATIONS):
            errors = targets - guesses - sampled(self.shifts, guesses)
            guesses += _INVERSE_DAMPING * errors
            for axis in range(3):
                voxels[axis, pending] = guesses[axis]
            unconverged = np.flatnonzero(np.abs(errors).max(axis=0) > _INVERSE_TOLERANCE)
            if not len(unconverged):
                break
            targets = targets.take(unconverged, 1)
            guesses = guesses.take(unconverged, 1)
            pending = pending[unconverged]
        return apply_affine(self.patient, voxels.T)

    def onto_patient(self, data: Array) -> Array:
        """Resample an image (x, y, z) from the template's grid onto the patient's."""
        return _resampled(data, self.shifts)

    @property
    def jacobian(self) -> Array:
        """The Jacobian determinant: how many of the template's voxels a patient's voxel fills.

        It is negative in a fold.
        """
        (a, b, c), (d, e, f), (g, h, i) = map(np.gradient, self.shifts)
        a = a + 1
        e = e + 1
        i = i + 1
        return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def deformation(fixed: Array, moving: Array, ignored: Array) -> Array:
    """The shifts (3, x, y, z) in voxels that lay ``moving`` on ``fixed``, as those of a `Warp`.

    Both images are (x, y, z), with tissue of about 1. Where the mask ``ignored`` is true, ``fixed``
    has no say, and the shifts are continued from the surroundings.
    """
    shifts = np.zeros((3, 1, 1, 1), np.float32)
    for stride, steps in _STEPS_BY_STRIDE.items():
        level_fixed = _subsampled(fixed, stride)
        level_moving = _subsampled(moving, stride)
        counted = window_mean(_subsampled(ignored, stride)) < _MOST_IGNORED_SHARE
        # The level before had voxels of twice the size.
        shifts = 2 * sampled(shifts, np.indices(level_fixed.shape, np.float32) / 2)
        shifts = _ascend(shifts, level_fixed, level_moving, counted, steps)
    return shifts


def _subsampled(image: Array, stride: int) -> Array:
    """Every so many voxels of an image, after a blur against aliasing."""
    sigma = stride / 2.5 if stride > 1 else 0
    return ndimage.gaussian_filter(image.astype(np.float32), sigma)[::stride, ::stride, ::stride]


def _resampled(data: Array, shifts: Array) -> Array:
    return sampled(data, np.indices(data.shape, np.float32) + shifts)


def _ascend(shifts: Array, fixed: Array, moving: Array, counted: Array, steps: int) -> Array:
    """The ``shifts`` after so many ``steps`` up the correlation in the ``counted`` windows."""
    fixed_mean = window_mean(fixed)
    fixed_variance = window_mean(fixed**2) - fixed_mean**2 + _VARIANCE_FLOOR
    for _ in range(steps):
        moved = _resampled(moving, shifts)
        moved_mean = window_mean(moved)
        moved_variance = window_mean(moved**2) - moved_mean**2 + _VARIANCE_FLOOR
        covariance = window_mean(fixed * moved) - fixed_mean * moved_mean

        # A window's term changes with the moved value at one of its voxels in proportion to
        #     fixed_factor (fixed - fixed_mean) - moved_factor (moved - moved_mean)
        # and that is averaged over all windows that hold the voxel.
        fixed_factor = counted * np.maximum(covariance, 0) / (fixed_variance * moved_variance)
        moved_factor = fixed_factor * covariance / moved_variance
        by_value = (
            fixed * window_mean(fixed_factor)
            - moved * window_mean(moved_factor)
            - window_mean(fixed_factor * fixed_mean - moved_factor * moved_mean)
        )
        step = np.stack([by_value * slope for slope in np.gradient(moved)])
        step = gaussian(step, _STEP_SIGMA)
        longest = np.sqrt(np.square(step).sum(axis=0).max())
        step *= _STEP_VOXELS / (longest + np.float32(1e-20))

        # The step comes before the shifts so far: s(x + step) + step, here to first order.
        change_along_step = [sum(map(np.multiply, step, np.gradient(part))) for part in shifts]
        shifts = gaussian(shifts + step + np.stack(change_along_step), _SHIFTS_SIGMA)
    return shifts
