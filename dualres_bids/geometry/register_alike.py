"""Rigid registration of two images of the same contrast.

Near the answer, the moving image's values are linear in the motion's six parameters, with the
fixed image's gradient as the design. `refine_motion` repeats that least-squares fit. `register`
runs it from coarse to fine on reference images, so that it also finds motions of centimetres.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, apply_affine, grid_points, lookup, voxel_edges
from .resampling import coarsened, interpolate, smooth, spread_voxels
from .rigid import displacement, rigid_matrix

#: The correlations from which two anatomical images are one image, and show one head.
_SAME_IMAGE = 0.995
_SAME_HEAD = 0.75


def refine_motion(fixed: Volume, moving: Volume, motion: Array) -> tuple[Array, float]:
    """Maximise the correlation by Gauss-Newton steps; also return the standard error in mm."""
    source, values = spread_voxels(moving)
    half = voxel_edges(fixed.affine).min() / 2
    error = math.inf
    best = math.inf
    misses = 0
    for _ in range(25):
        points = apply_affine(motion, source)
        inside = lookup(fixed.mask, fixed.affine, points)
        if inside.sum() < 100:
            break
        points = points[inside]
        y = values[inside]
        centre = points.mean(axis=0)
        ahead = np.column_stack([interpolate(fixed, points + h) for h in half * np.eye(3)])
        behind = np.column_stack([interpolate(fixed, points - h) for h in half * np.eye(3)])
        x = (ahead + behind).mean(axis=1) / 2
        slope = (ahead - behind) / (2 * half)
        radius = math.sqrt(np.square(points - centre).sum(axis=1).mean())
        design = np.c_[slope, np.cross(points - centre, slope) / radius, x, np.ones(len(x))]
        inverse = np.linalg.pinv(design.T @ design, rcond=1e-9, hermitian=True)
        beta = inverse @ (design.T @ y)
        unexplained = float((y - design[:, 6:] @ np.linalg.lstsq(design[:, 6:], y)[0]).var())
        misses += unexplained >= best
        best = min(best, unexplained)
        if beta[6] <= 0 or misses == 3:  # The steps only wander in the noise by now.
            break
        step = beta[:6] / beta[6]
        length = float(np.linalg.norm(step))
        error = math.sqrt((y - design @ beta).var() * np.trace(inverse[:6, :6])) / beta[6]
        step *= min(1, 4 * half / max(length, 1e-30))
        motion = rigid_matrix(np.r_[step[:3], step[3:] / radius], centre) @ motion
        if length < max(0.01, error / 2):
            break
    return motion, error


def _local_contrast(volume: Volume, other: Volume, sigma: float) -> Volume:
    """Relative contrast at the scale ``sigma``, which is free of the coil's shading.

    Weights fade towards the edges of both fields of view, so that those act alike on both images.
    """
    points = grid_points(volume.mask.shape, volume.affine)
    weight = np.ones(len(points))
    for view in (volume, other):
        voxels = apply_affine(np.linalg.inv(view.affine), points) + 0.5
        depth = np.minimum(voxels, view.mask.shape - voxels) * voxel_edges(view.affine)
        weight *= np.clip(depth / (3 * sigma), 0, 1).prod(axis=1)
    shared = weight.reshape(volume.mask.shape)
    part = Volume(volume.data * shared, shared, volume.affine)
    low = smooth(part, 2 * sigma)
    head = (shared > 0.25 * shared.max()) & (low > 0.2 * low.max())
    contrast = (smooth(part, sigma) - low) / (np.abs(low) + 0.05 * low.max() + 1e-30)
    return Volume(contrast, head, volume.affine)


def register(fixed: Volume, moving: Volume) -> Array:
    """The rigid motion (4, 4) that moves one reference image onto another of the same contrast."""
    finest = 0.7 * voxel_edges(moving.affine).mean()

    def centre(volume: Volume) -> Array:
        return apply_affine(volume.affine, np.array(ndimage.center_of_mass(np.abs(volume.data))))

    def descend(motion: Array) -> tuple[float, Array]:
        error = math.inf
        for sigma in (4 * finest, 2 * finest, finest, finest):
            placed = moving.moved(motion)
            step, error = refine_motion(
                _local_contrast(fixed, placed, sigma),
                _local_contrast(placed, fixed, sigma),
                np.eye(4),
            )
            motion = step @ motion
        return error, motion

    # The headers' positions suit a slab; the centres of mass suit a patient who was moved.
    shift = rigid_matrix(np.r_[centre(fixed) - centre(moving), 0, 0, 0], np.zeros(3))
    return min(map(descend, (np.eye(4), shift)), key=lambda result: result[0])[1]


def register_anatomies(fixed: Volume, moving: Volume) -> Array | None:
    """The motion (4, 4) between two anatomical images of one head, or ``None`` if none matches.

    Two versions of one image, such as with and without the skull, get exactly the identity.
    """
    fixed = coarsened(fixed, 3.0)
    moving = coarsened(moving, 3.0)

    def likeness(motion: Array, voxels: Callable[[Array], Array]) -> float:
        points, values = spread_voxels(replace(moving, mask=voxels(moving.mask)))
        places = apply_affine(motion, points)
        both = lookup(voxels(fixed.mask), fixed.affine, places)
        pair = interpolate(fixed, places[both]), values[both]
        varied = both.sum() > 0.1 * len(both) and pair[0].std() * pair[1].std() > 0
        return float(np.corrcoef(pair)[0, 1]) if varied else 0.0

    if likeness(np.eye(4), ndimage.binary_erosion) > _SAME_IMAGE:
        return np.eye(4)
    motion = register(fixed, moving)
    if likeness(motion, np.ones_like) < _SAME_HEAD:
        return None
    return motion if displacement(moving, motion) > 0.5 else np.eye(4)


def warp_between(first: Array, second: Array, edges: Array, head: Array) -> Array:
    """About how many mm two registered images of a ``head`` still lie apart, at each voxel.

    That is the largest shift along an axis, by least squares in the surroundings of each voxel.
    """

    def blurred(image: Array, sigma: float) -> Array:
        return ndimage.gaussian_filter(image, sigma / edges)

    a, b = (blurred(each, 2) / (blurred(each, 8) + 0.1 * second.mean()) for each in (first, second))
    slopes = (head * slope for slope in np.gradient((a + b) / 2, *edges))
    return np.max(
        [np.abs(blurred(s * (a - b), 10)) / (blurred(s * s, 10) + 1e-12) for s in slopes], axis=0
    )
