"""A run's nuisance: unsteady first volumes, motion and outliers; and how to project it out."""

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, apply_affine
from ..robust import MAD_TO_SD

#: A rotation counts as the arc that it makes at this radius (Power et al. 2012).
HEAD_RADIUS_MM = 50.0
#: A component of motion is modelled from this root mean square on. The table "models" of
#: docs/evidence/exams.md compares values. Its people choose 0.1 mm, but that would leave a nod of
#: 0.2 mm with the task unmodelled.
LEAST_MOTION_MM = 0.05

# The constants below were set by judgement.

#: An outlier moved, or its image changed, over this many times as much as the median volume.
_OUTLIER_FACTOR = 1.5
#: A framewise displacement is large if it is over this. No smaller one makes an outlier.
_LARGE_DISPLACEMENT_MM = 0.9
#: At most this share of the volumes are outliers.
_MOST_OUTLIERS_SHARE = 0.25
#: The head keeps moving if its displacement is large on average over this time.
_RESTLESS_SECONDS = 20.0
#: The volumes out of steady state are sought among so many.
EARLY_VOLUMES = 40
#: A volume's mean is outlying if it is so many robust standard deviations above the median.
_UNSTEADY_DEVIATIONS = 3.5
#: An unsteady volume is also this many times as bright as the steady ones after it.
_UNSTEADY_BRIGHTNESS = 1.01
#: In a series that another program has trimmed, the first must be this many times as bright.
_CLEARLY_UNSTEADY_BRIGHTNESS = 1.02
#: So many steady volumes are compared with.
_STEADY_VOLUMES = 5
#: A voxel has data if it lay in the image in this share of the volumes.
_LEAST_INSIDE_SHARE = 0.9


def count_unsteady(levels: Array) -> int:
    """How many of the first volumes are not yet in steady state, by their mean ``levels`` (t,).

    Those are outliers, and over 1% brighter than the volumes after them, which a drift is not.

    >>> count_unsteady(np.r_[140, 110, np.linspace(101, 99, 30)])
    2
    """
    excess = levels - np.median(levels)
    is_outlying = excess > _UNSTEADY_DEVIATIONS * MAD_TO_SD * np.median(np.abs(excess))
    first_steady = int(np.argmin(is_outlying))
    steady_level = np.median(levels[first_steady : first_steady + _STEADY_VOLUMES])
    bright = levels[:first_steady] > _UNSTEADY_BRIGHTNESS * steady_level
    return int(np.flatnonzero(bright).max(initial=-1)) + 1


def count_unflagged(series: Array) -> int:
    """How many of the first volumes of a preprocessed ``series`` (t, voxels) are not yet steady.

    Those that its confounds flag are already gone. The program that flagged them has passed the
    rest, so the first must be clearly too bright.
    """
    early = series[:EARLY_VOLUMES]
    early = early[:, np.isfinite(early).all(axis=0)]
    if not early.size:
        return 0
    levels = early.mean(axis=1, dtype=float)
    if np.median(levels) <= np.median(early.std(axis=0)):  # The voxels' means were removed.
        return 0
    count = count_unsteady(levels)
    steady_level = np.median(levels[count : count + _STEADY_VOLUMES])
    return count if levels[0] > _CLEARLY_UNSTEADY_BRIGHTNESS * steady_level else 0


def motion_parameters(motions: Array, affine: Array, shape: tuple[int, ...]) -> Array:
    """The parameters (n, 6) of ``motions`` (n, 4, 4) in the voxels of a grid.

    They are the translation of the grid's centre in RAS mm, and a rotation vector in radians.
    """
    from scipy.spatial.transform import Rotation

    world = affine @ motions @ np.linalg.inv(affine)
    centre = apply_affine(affine, (np.array(shape) - 1) / 2)
    shifts = world[:, :3, :3] @ centre + world[:, :3, 3] - centre
    return np.c_[shifts, Rotation.from_matrix(world[:, :3, :3]).as_rotvec()]


def in_millimetres(parameters: Array) -> Array:
    """Motion parameters (n, 6) with their rotations as arcs."""
    return parameters * np.repeat([1, HEAD_RADIUS_MM], 3)


def framewise_displacement(parameters: Array) -> Array:
    """The summed change (n,) of the parameters from the volume before; 0 for the first.

    >>> framewise_displacement(np.array([[0, 0, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0.01]]))
    array([0. , 1.5])
    """
    return np.r_[0, np.abs(np.diff(in_millimetres(parameters), axis=0)).sum(axis=1)]


def outliers(displacement: Array, change: Array) -> Array:
    """The indices of the volumes that get a regressor of their own: at most the worst quarter.

    ``displacement`` (t,) is the framewise one in mm, and ``change`` (t,) how much each image
    differs from the one before.
    """
    usual_displacement = float(np.median(displacement))
    displacement_threshold = max(_LARGE_DISPLACEMENT_MM, _OUTLIER_FACTOR * usual_displacement)
    change_threshold = _OUTLIER_FACTOR * np.median(change) + 1e-30
    excess = np.maximum(displacement / displacement_threshold, change / change_threshold)
    worst = np.argsort(-excess)[: int(_MOST_OUTLIERS_SHARE * len(excess))]
    return np.sort(worst[excess[worst] > 1])


def restless(displacement: Array, repetition: float) -> Array:
    """Which volumes (t,) lie in a period in which the head kept moving.

    ``displacement`` (t,) is the framewise one in mm, and ``repetition`` is in seconds.
    """
    window = max(round(_RESTLESS_SECONDS / repetition), 3) | 1  # It is odd, to have a centre.
    # One jerk, however large, makes no such period.
    capped = np.minimum(displacement, 2 * _LARGE_DISPLACEMENT_MM)
    core = ndimage.uniform_filter1d(capped, window) > _LARGE_DISPLACEMENT_MM
    fringe = ndimage.maximum_filter1d(core, window) & (displacement > _LARGE_DISPLACEMENT_MM)
    return ndimage.grey_closing(core | fringe, window)


def orthonormal_basis(columns: Array) -> Array:
    """An orthonormal basis (t, rank) of the space that the ``columns`` (t, k) span."""
    lengths = np.linalg.norm(columns, axis=0)
    unit_columns = columns[:, lengths > 0] / lengths[lengths > 0]
    u, singular_values, _ = np.linalg.svd(unit_columns, full_matrices=False)
    return u[:, singular_values > 1e-6]


def without(values: Array, basis: Array) -> Array:
    """Project an orthonormal ``basis`` (t, k) out of ``values`` (t, ...)."""
    return values - basis @ (basis.T @ values)


def real_motion(parameters: Array, others: Array, least: float = LEAST_MOTION_MM) -> Array:
    """The principal components (t, up to 6) of the motion ``parameters`` (t, 6) that are modelled.

    The regressors ``others`` (t, k) are projected out first. A component of under ``least`` mm
    (rms) is mostly the response's own effect on the estimate of motion, so modelling it would
    remove the response.
    """
    residuals = without(in_millimetres(parameters), orthonormal_basis(others))
    components, singular_values, _ = np.linalg.svd(residuals, full_matrices=False)
    return components[:, singular_values > least * len(parameters) ** 0.5]


def stayed_inside(motions: Array, shape: tuple[int, ...], sources: Array | None = None) -> Array:
    """Which voxels of a grid lay in the image in nine of ten volumes or more.

    The ``motions`` (t, 4, 4) are in voxels. ``sources`` (3, x, y, z) is where a distorted reference
    image shows each voxel.
    """
    corners = np.argwhere(np.ones((2, 2, 2))) * np.array(shape)
    largest_move = max(np.abs(apply_affine(motion, corners) - corners).max() for motion in motions)
    positions = np.moveaxis(np.indices(shape, np.float32) if sources is None else sources, 0, -1)
    centre = (np.array(shape) - 1) / 2
    inside = (np.abs(positions - centre) < centre - largest_move).all(axis=-1)
    # Only the voxels near the border need following, and at most 40 of the volumes.
    near_border = positions[~inside]
    in_view = [
        (np.abs(apply_affine(motion, near_border) - centre) <= centre + 0.5).all(axis=1)
        for motion in motions[:: 1 + len(motions) // 40]
    ]
    inside[~inside] = np.mean(in_view, axis=0) >= _LEAST_INSIDE_SHARE
    return inside
