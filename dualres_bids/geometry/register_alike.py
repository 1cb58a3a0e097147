"""Rigid registration of two images of the same contrast.

For a small motion with translation t and rotation vector r, the moving image at a point x is about

    moving(x) = gain (fixed(x) + grad fixed(x) . (t + r cross (x - centre))) + offset

That is linear in the gain, the offset, and the gain times t and r. `refine_motion` repeats this
least-squares fit, which is a Gauss-Newton step, and so maximises the images' correlation.
`register` runs it from coarse to fine, so that it also finds motions of centimetres. The
implementation is ours.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, apply_affine, grid_points, lookup, voxel_edges
from .resampling import coarsened, interpolate, smooth, spread_voxels
from .rigid import displacement, rigid_matrix, translation

# These were set by judgement.

#: Two anatomical images are versions of one image if they correlate by over this as they lie.
_SAME_IMAGE_CORRELATION = 0.995
#: They show one head if they correlate by this once they are registered.
_SAME_HEAD_CORRELATION = 0.75
#: A motion between them of up to this (rms) counts as none.
_NEGLIGIBLE_MM = 0.5
#: `refine_motion` takes at most so many steps.
_MOST_STEPS = 25
#: It stops when so many have not improved the fit, since they then only wander in the noise.
_MOST_FAILED_STEPS = 3
#: It also stops at a step that is shorter than this, or than half its standard error.
_TOLERANCE_MM = 0.01
#: It needs so many points that lie in both images.
_FEWEST_POINTS = 100


def _linearised(fixed: Volume, points: Array, spacing: float) -> tuple[Array, Array, float]:
    """The design (n, 8) of the module's equation at ``points`` (n, 3), their centre and rms radius.

    The columns are for the translation, the rotation in mm at that radius, the gain and the offset.
    The gradient is a central difference over ``spacing`` mm to either side.
    """
    steps = spacing * np.eye(3)
    ahead = np.column_stack([interpolate(fixed, points + step) for step in steps])
    behind = np.column_stack([interpolate(fixed, points - step) for step in steps])
    values = (ahead + behind).mean(axis=1) / 2
    gradient = (ahead - behind) / (2 * spacing)
    centre = points.mean(axis=0)
    radius = math.sqrt(np.square(points - centre).sum(axis=1).mean())
    by_rotation = np.cross(points - centre, gradient) / radius
    return np.c_[gradient, by_rotation, values, np.ones(len(values))], centre, radius


def refine_motion(fixed: Volume, moving: Volume, motion: Array) -> tuple[Array, float]:
    """Improve a ``motion`` (4, 4) that takes ``moving`` nearly onto ``fixed``.

    Returns the motion, and its standard error in mm. That is infinite if no step could be taken.
    """
    moving_points, moving_values = spread_voxels(moving)
    half_voxel = voxel_edges(fixed.affine).min() / 2
    error = math.inf
    least_unexplained = math.inf
    failed_steps = 0
    for _ in range(_MOST_STEPS):
        points = apply_affine(motion, moving_points)
        inside = lookup(fixed.mask, fixed.affine, points)
        if inside.sum() < _FEWEST_POINTS:
            break
        values = moving_values[inside]
        design, centre, radius = _linearised(fixed, points[inside], half_voxel)
        inverse_gram = np.linalg.pinv(design.T @ design, rcond=1e-9, hermitian=True)
        coefficients = inverse_gram @ (design.T @ values)
        gain = coefficients[6]

        # The present motion is as good as the fit of the gain and the offset alone.
        at_rest = design[:, 6:]
        unexplained = float((values - at_rest @ np.linalg.lstsq(at_rest, values)[0]).var())
        failed_steps += unexplained >= least_unexplained
        least_unexplained = min(least_unexplained, unexplained)
        if gain <= 0 or failed_steps == _MOST_FAILED_STEPS:
            break

        residual_variance = (values - design @ coefficients).var()
        error = math.sqrt(residual_variance * np.trace(inverse_gram[:6, :6])) / gain
        step = coefficients[:6] / gain
        length = float(np.linalg.norm(step))
        step *= min(1, 4 * half_voxel / max(length, 1e-30))  # No step is over two voxels.
        motion = rigid_matrix(np.r_[step[:3], step[3:] / radius], centre) @ motion
        if length < max(_TOLERANCE_MM, error / 2):
            break
    return motion, error


def _local_contrast(volume: Volume, other: Volume, sigma: float) -> Volume:
    """A volume's relative contrast at the scale ``sigma`` in mm, free of the coil's shading.

    That is the difference of two blurs, over the wider one. The voxels' weights fade towards the
    edges of both its own field of view and the ``other``'s, so that those act alike on both images.
    """
    points = grid_points(volume.mask.shape, volume.affine)
    weight = np.ones(len(points))
    for view in (volume, other):
        voxels = apply_affine(np.linalg.inv(view.affine), points) + 0.5
        depth = np.minimum(voxels, view.mask.shape - voxels) * voxel_edges(view.affine)
        weight *= np.clip(depth / (3 * sigma), 0, 1).prod(axis=1)
    shared = weight.reshape(volume.mask.shape)
    weighted = Volume(volume.data * shared, shared, volume.affine)
    broad = smooth(weighted, 2 * sigma)
    head = (shared > 0.25 * shared.max()) & (broad > 0.2 * broad.max())
    contrast = (smooth(weighted, sigma) - broad) / (np.abs(broad) + 0.05 * broad.max() + 1e-30)
    return Volume(contrast, head, volume.affine)


def _centre_of_mass(volume: Volume) -> Array:
    return apply_affine(volume.affine, np.array(ndimage.center_of_mass(np.abs(volume.data))))


def _coarse_to_fine(fixed: Volume, moving: Volume, motion: Array) -> tuple[Array, float]:
    """Refine a ``motion`` at ever finer scales. Returns it with its last standard error in mm."""
    finest = 0.7 * voxel_edges(moving.affine).mean()
    error = math.inf
    for sigma in (4 * finest, 2 * finest, finest, finest):
        placed = moving.moved(motion)
        step, error = refine_motion(
            _local_contrast(fixed, placed, sigma), _local_contrast(placed, fixed, sigma), np.eye(4)
        )
        motion = step @ motion
    return motion, error


def register(fixed: Volume, moving: Volume) -> Array:
    """The rigid motion (4, 4) that takes ``moving`` onto ``fixed``, which has the same contrast.

    It is sought from two starts, and the result with the smaller standard error is returned.
    """
    # The headers' positions suit a slab; the centres of mass suit a patient who was moved.
    centres_aligned = translation(_centre_of_mass(fixed) - _centre_of_mass(moving))
    by_headers, error_by_headers = _coarse_to_fine(fixed, moving, np.eye(4))
    by_centres, error_by_centres = _coarse_to_fine(fixed, moving, centres_aligned)
    return by_centres if error_by_centres < error_by_headers else by_headers


def _correlation(
    fixed: Volume, moving: Volume, motion: Array, region_of: Callable[[Array], Array]
) -> float:
    """The images' correlation under a ``motion``, where the ``region_of`` both masks overlap.

    It is zero if they hardly do, or if either image is constant there.
    """
    points, moving_values = spread_voxels(replace(moving, mask=region_of(moving.mask)))
    points = apply_affine(motion, points)
    in_both = lookup(region_of(fixed.mask), fixed.affine, points)
    fixed_values = interpolate(fixed, points[in_both])
    moving_values = moving_values[in_both]
    overlap_enough = in_both.sum() > 0.1 * len(in_both)
    if overlap_enough and fixed_values.std() * moving_values.std() > 0:
        return float(np.corrcoef((fixed_values, moving_values))[0, 1])
    return 0.0


def register_anatomies(fixed: Volume, moving: Volume) -> Array | None:
    """The motion (4, 4) between two anatomical images of one head, or ``None`` if none matches.

    Two versions of one image, such as with and without the skull, get exactly the identity.
    """
    fixed = coarsened(fixed, 3.0)
    moving = coarsened(moving, 3.0)
    if _correlation(fixed, moving, np.eye(4), ndimage.binary_erosion) > _SAME_IMAGE_CORRELATION:
        return np.eye(4)
    motion = register(fixed, moving)
    if _correlation(fixed, moving, motion, np.ones_like) < _SAME_HEAD_CORRELATION:
        return None
    return motion if displacement(moving, motion) > _NEGLIGIBLE_MM else np.eye(4)


def warp_between(first: Array, second: Array, edges: Array, head: Array) -> Array:
    """About how many mm two registered images of a ``head`` still lie apart, at each voxel.

    That is the largest shift along an axis, by least squares in the surroundings of each voxel.
    The images and the mask are on one grid, whose voxels have these ``edges`` in mm.
    """

    def blurred(image: Array, sigma: float) -> Array:
        return ndimage.gaussian_filter(image, sigma / edges)

    def without_shading(image: Array) -> Array:
        return blurred(image, 2) / (blurred(image, 8) + 0.1 * second.mean())

    a = without_shading(first)
    b = without_shading(second)
    shifts = []
    for gradient in np.gradient((a + b) / 2, *edges):
        slope = head * gradient
        shifts.append(np.abs(blurred(slope * (a - b), 10)) / (blurred(slope * slope, 10) + 1e-12))
    return np.max(shifts, axis=0)
