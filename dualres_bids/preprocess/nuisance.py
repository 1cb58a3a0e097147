"""What motion leaves behind: its parameters, outlying volumes, and voxels that left the image."""

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, apply_affine
from ..model.robust import MAD_TO_SD

#: A rotation counts as the arc that it makes at this radius (Power et al. 2012).
HEAD_RADIUS_MM = 50.0
#: An outlier moved or changed this many times as much as is usual; if it moved, by over these mm.
_CHANGE = 1.5
_JUMP_MM = 0.9
_MOST_OUTLIERS = 0.25
_STRETCH_SECONDS = 20.0
#: Motion is modelled from this root mean square on. tests/validation/nuisance.py chooses it.
LEAST_MOTION_MM = 0.05
#: The volumes out of steady state are sought among so many.
EARLY_VOLUMES = 40
_CLEARLY_BRIGHTER = 1.02


def count_unsteady(levels: Array) -> int:
    """How many of the first volumes are not yet saturated, by each one's mean.

    Those are outliers, and over 1% brighter than the volumes after them, which a drift is not.

    >>> count_unsteady(np.r_[140, 110, np.linspace(101, 99, 30)])
    2
    """
    excess = levels - np.median(levels)
    outlying = int(np.argmin(excess > 3.5 * MAD_TO_SD * np.median(np.abs(excess))))
    bright = levels[:outlying] > 1.01 * np.median(levels[outlying : outlying + 5])
    return int(np.flatnonzero(bright).max(initial=-1)) + 1


def count_unflagged(series: Array) -> int:
    """The same for a preprocessed ``series`` (t, voxels), from which flagged volumes are gone.

    Whoever flagged those has judged the rest, so the first must be clearly too bright.
    """
    early = series[:EARLY_VOLUMES]
    early = early[:, np.isfinite(early).all(axis=0)]
    if not early.size:
        return 0
    levels = early.mean(axis=1, dtype=float)
    if np.median(levels) <= np.median(early.std(axis=0)):  # The voxels' means were removed.
        return 0
    count = count_unsteady(levels)
    return count if levels[0] > _CLEARLY_BRIGHTER * np.median(levels[count : count + 5]) else 0


def motion_parameters(motions: Array, affine: Array, shape: tuple[int, ...]) -> Array:
    """Motions (n, 4, 4) in voxels, as the centre's shift in RAS mm and a rotation vector (n, 6)."""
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
    """The indices of the volumes that get a regressor of their own: at most the worst quarter."""
    jump = max(_JUMP_MM, _CHANGE * float(np.median(displacement)))
    excess = np.maximum(displacement / jump, change / (_CHANGE * np.median(change) + 1e-30))
    worst = np.argsort(-excess)[: int(_MOST_OUTLIERS * len(excess))]
    return np.sort(worst[excess[worst] > 1])


def restless(displacement: Array, repetition: float) -> Array:
    """The volumes (t,) of the stretches in which the head kept moving."""
    width = max(round(_STRETCH_SECONDS / repetition), 3) | 1
    jumps = np.minimum(displacement, 2 * _JUMP_MM)  # One jerk, however large, makes no stretch.
    core = ndimage.uniform_filter1d(jumps, width) > _JUMP_MM
    around = ndimage.maximum_filter1d(core, width) & (displacement > _JUMP_MM)
    return ndimage.grey_closing(core | around, width)


def basis_of(columns: Array) -> Array:
    """Orthonormal columns that span these."""
    lengths = np.linalg.norm(columns, axis=0)
    left, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], False)
    return left[:, sizes > 1e-6]


def without(values: Array, basis: Array) -> Array:
    """``values`` (t, ...) less what an orthonormal ``basis`` (t, k) explains."""
    return values - basis @ (basis.T @ values)


def real_motion(parameters: Array, others: Array, least: float = LEAST_MOTION_MM) -> Array:
    """The ways (t, up to 6) in which the head moved, beyond what the ``others`` (t, k) model.

    Those under ``least`` mm are mostly the response's own pull on the estimate of motion, so
    modelling them would remove the response.
    """
    left, sizes, _ = np.linalg.svd(without(in_millimetres(parameters), basis_of(others)), False)
    return left[:, sizes > least * len(parameters) ** 0.5]


def stayed_inside(motions: Array, shape: tuple[int, ...], sources: Array | None = None) -> Array:
    """The voxels that lay in the image in nine of ten volumes or more.

    ``sources`` (3, x, y, z) is where a distorted reference shows them.
    """
    corners = np.argwhere(np.ones((2, 2, 2))) * np.array(shape)
    reach = max(np.abs(apply_affine(motion, corners) - corners).max() for motion in motions)
    places = np.moveaxis(np.indices(shape, np.float32) if sources is None else sources, 0, -1)
    centre = (np.array(shape) - 1) / 2
    inside = (np.abs(places - centre) < centre - reach).all(axis=-1)
    voxels = places[~inside]
    sample = motions[:: 1 + len(motions) // 40]
    seen = [(np.abs(apply_affine(m, voxels) - centre) <= centre + 0.5).all(axis=1) for m in sample]
    inside[~inside] = np.mean(seen, axis=0) >= 0.9
    return inside
