"""Sparse local-kriging weights from one grid's voxels to any points.

For a point x, let N be the mask's voxels within a radius of it. Its weights on those are

    w = K_NN^-1 k_N(x),

where K_NN holds the kernel between them, and k_N(x) that between each of them and x. All its other
weights are zero (the paper's section 2.2 and equation 7).

One solve for each point would be slow. But points that sit alike in their nearest voxel have nearly
the same *stencil*, which is N as offsets from that voxel. So a group of them shares one inverse,
and each point needs only a small correction for the stencil's voxels that it lacks.
"""

import math

import numpy as np
import scipy.sparse

from ...errors import ParameterError
from ...geometry.grids import Array, apply_affine, voxel_volume, voxels_to_span
from ...workers import SERIAL, Progress, Workers, no_progress
from ..covariance.kernels import Kernel

# These were set by judgement. The tests hold the weights to dense algebra.

#: Weights below this are dropped, and the rest of the row takes up their sum.
_NEGLIGIBLE_WEIGHT = 1e-3
#: What is added to the diagonal of a local correlation matrix, if a smooth kernel needs it.
_JITTER = 1e-4
#: It is needed if the matrix has an eigenvalue under this.
_MIN_EIGENVALUE = 10 * _JITTER
#: That is tested on so many voxels from the middle of the stencil.
_TESTED_VOXELS = 125
#: A radius that holds more voxels is refused.
_MAX_NEIGHBOURS = 4000
#: Half a voxel and a little, so that a point between two voxels does not go to either by rounding.
_HALF_VOXEL = 0.501

# These only share out the work.

#: A group should have about this many points or more, to be worth an inverse.
_POINTS_PER_GROUP = 300
#: Points are grouped by at most so many positions along each edge of a voxel.
_MAX_BINS_PER_EDGE = 6
#: A group is split if it would have more weights than this.
_ENTRIES_PER_TASK = 400_000
#: But it may always have this many points.
_MIN_POINTS_PER_TASK = 1000
#: The sizes of small systems are rounded up to multiples of this.
_SIZE_STEP = 8
#: A batch of small systems has about so many matrix entries at most.
_ENTRIES_PER_BATCH = 200_000


def expected_neighbours(affine: Array, shape: tuple[int, ...], radius: float) -> float:
    """About how many voxels of a grid lie within ``radius`` mm of an interior point."""
    in_ball = 4 / 3 * np.pi * radius**3 / voxel_volume(affine)
    in_box = np.minimum(2 * voxels_to_span(affine, radius) + 1, shape).prod()
    return float(min(in_ball, in_box))


def kriging_weights(
    mask: Array,
    affine: Array,
    points: Array,
    kernel: Kernel,
    radius: float,
    negligible: float = _NEGLIGIBLE_WEIGHT,
    workers: Workers = SERIAL,
    progress: Progress = no_progress,
) -> scipy.sparse.csr_array:
    """The paper's W (m, n), whose rows krige the ``points`` (m, 3) from the n voxels of ``mask``.

    The points and the ``radius`` are in mm. A point with no voxel in reach gets an empty row.
    """
    if expected_neighbours(affine, mask.shape, radius) > _MAX_NEIGHBOURS:
        raise ParameterError(
            f"A neighbourhood of {radius:g} mm holds over {_MAX_NEIGHBOURS} voxels; give a smaller "
            "--neighborhood (three voxel edges are enough)."
        )
    radius *= 1 + 1e-5  # A voxel exactly on the sphere is inside, whatever the rounding.
    span = voxels_to_span(affine, radius)
    size = int(np.count_nonzero(mask))

    # Each point that may reach the grid is its nearest voxel plus a shift.
    position = apply_affine(np.linalg.inv(affine), points)
    last = np.array(mask.shape) - 1
    rows = np.flatnonzero(((position >= -span) & (position <= last + span)).all(axis=1))
    nearest = np.floor(position[rows] + _HALF_VOXEL).astype(int)
    nearest[:, last == 0] = 0
    shift = position[rows] - nearest
    shift_mm = shift @ affine[:3, :3].T

    # The widest stencil is a box. The grid is padded so that no such box leaves it.
    half_width = np.where(last == 0, 0, np.ceil(span + _HALF_VOXEL)).astype(int)
    stencil = np.argwhere(np.ones(2 * half_width + 1)) - half_width
    stencil_mm = stencil @ affine[:3, :3].T
    column_of_voxel = _column_of_each(mask, 2 * half_width)
    strides = np.array(column_of_voxel.strides) // column_of_voxel.itemsize
    centre = (nearest + 2 * half_width) @ strides
    jitter = _jitter_for(kernel, stencil_mm)

    def rows_of(group: Array) -> scipy.sparse.csr_array:
        """The rows of W for a ``group`` of points, which are given by their places in ``rows``."""
        middle = shift_mm[group].mean(axis=0)
        group_radius = np.linalg.norm(shift_mm[group] - middle, axis=1).max()
        near = np.flatnonzero(np.linalg.norm(stencil_mm - middle, axis=1) <= radius + group_radius)
        distance = _distances(shift_mm[group], stencil_mm[near])
        columns = column_of_voxel.ravel()[centre[group, None] + stencil[near] @ strides]
        used = (distance <= radius) & (columns >= 0)

        # The group's system is that of the stencil's voxels that any of its points uses.
        needed = used.any(axis=0)
        used = used[:, needed]
        columns = columns[:, needed]
        voxels_mm = stencil_mm[near[needed]]
        system = kernel.correlation(_distances(voxels_mm, voxels_mm))
        system = system + jitter * np.eye(len(voxels_mm))
        weights = _solve_subsets(system, kernel.correlation(distance[:, needed]), used)

        kept = _prune(weights, negligible)
        starts = np.concatenate([[0], kept.sum(axis=1).cumsum()]).astype(np.int32)
        entries = (weights[kept].astype(np.float32), columns[kept], starts)
        return scipy.sparse.csr_array(entries, shape=(len(group), size))

    points_per_task = _ENTRIES_PER_TASK // int(expected_neighbours(affine, mask.shape, radius) + 1)
    groups = _group_by_shift(shift, max(points_per_task, _MIN_POINTS_PER_TASK))
    blocks = []
    for block in workers.map(rows_of, groups):
        blocks.append(block)
        progress("Weights", len(blocks), len(groups))

    # Put the rows back in the points' order. The points out of reach all take one empty row.
    blocks.append(scipy.sparse.csr_array((1, size), dtype=np.float32))
    row_of_point = np.full(len(points), len(rows), np.int32)
    if groups:
        row_of_point[rows[np.concatenate(groups)]] = np.arange(len(rows))
    stacked = scipy.sparse.vstack(blocks, format="csr")
    blocks.clear()  # Otherwise three copies of W would be in memory at once.
    return stacked[row_of_point]


def _column_of_each(mask: Array, padding: Array) -> Array:
    """Each voxel's column in W, or -1 outside the mask, on a grid with this ``padding`` (3,)."""
    column = np.full(mask.shape, -1, np.int32)
    column[mask] = np.arange(np.count_nonzero(mask))
    return np.pad(column, [(width, width) for width in padding], constant_values=-1)


def _jitter_for(kernel: Kernel, stencil_mm: Array) -> float:
    """What to add to the diagonal, which is nothing unless the correlations are nearly singular."""
    by_distance = np.argsort(np.linalg.norm(stencil_mm, axis=1), kind="stable")
    middle = stencil_mm[by_distance[:_TESTED_VOXELS]]
    smallest = np.linalg.eigvalsh(kernel.correlation(_distances(middle, middle)))[0]
    return _JITTER if smallest < _MIN_EIGENVALUE else 0.0


def _distances(a: Array, b: Array) -> Array:
    """Distances (m, n) between the points ``a`` (m, 3) and ``b`` (n, 3)."""
    squared = a @ (-2 * b.T)
    squared += (a * a).sum(axis=1)[:, None]
    squared += (b * b).sum(axis=1)
    squared[squared < 1e-10] = 0
    return np.sqrt(squared, out=squared)


def _group_by_shift(shift: Array, max_points: int) -> list[Array]:
    """The indices of the points in each group, by their ``shift`` (m, 3) from the nearest voxel."""
    if not len(shift):
        return []
    bins = int(np.clip((len(shift) / _POINTS_PER_GROUP) ** (1 / 3), 1, _MAX_BINS_PER_EDGE))
    cell = np.clip(np.floor((shift + _HALF_VOXEL) * bins), 0, bins - 1) @ [bins**2, bins, 1]
    order = np.argsort(cell, kind="stable")
    groups = []
    for members in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1):
        groups += np.array_split(members, math.ceil(len(members) / max_points))
    return groups


def _solve_subsets(system: Array, right: Array, used: Array) -> Array:
    """For each row of ``right`` (m, n), solve ``system`` (n, n) on its ``used`` (m, n) unknowns.

    With P the inverse of the whole system and w = P k, the solution that vanishes on the unused
    set U is ``w - P[:, U] P[U, U]^-1 w[U]``. A row solves whichever of its two sets is smaller.
    """
    count = used.sum(axis=1)
    direct = count <= len(system) - count
    weights = np.zeros_like(right)
    weights[direct] = _batched_solve(system, right[direct], used[direct])
    if not direct.all():
        inverse = np.linalg.inv(system)
        whole = right[~direct] @ inverse
        weights[~direct] = whole - _batched_solve(inverse, whole, ~used[~direct]) @ inverse
    return weights * used


def _batched_solve(matrix: Array, right: Array, used: Array) -> Array:
    """For each row of ``right`` (m, n), solve the principal submatrix that ``used`` (m, n) picks.

    Systems of one size go through a single LAPACK loop, and dummy unknowns round the sizes up. That
    makes batches large enough for NumPy to release the interpreter lock, so that threads really run
    side by side. The solutions (m, n) are zero at the unknowns that are not used.
    """
    count = used.sum(axis=1)
    dummies = -count % _SIZE_STEP
    sizes = count + dummies
    used = np.hstack([used, np.arange(_SIZE_STEP) < dummies[:, None]])
    right = np.pad(right, [(0, 0), (0, _SIZE_STEP)])
    padded = np.eye(used.shape[1])
    padded[: len(matrix), : len(matrix)] = matrix
    solution = np.zeros_like(right)
    for size in np.unique(sizes[count > 0]):
        of_size = np.flatnonzero(sizes == size)
        batches = min(1 + len(of_size) * size**2 // _ENTRIES_PER_BATCH, len(of_size))
        for rows in np.array_split(of_size, batches):
            unknowns = np.nonzero(used[rows])[1].reshape(len(rows), size)
            submatrices = padded.take(unknowns[:, :, None] * len(padded) + unknowns[:, None, :])
            entries = (rows[:, None], unknowns)
            solution[entries] = np.linalg.solve(submatrices, right[entries][..., None])[..., 0]
    return solution[:, : len(matrix)]


def _prune(weights: Array, negligible: float) -> Array:
    """Zero the ``negligible`` of the ``weights`` (m, n) in place, and return which are kept.

    A row keeps its largest weight in any case, and its sum: what is dropped is shared among the
    rest in proportion to their sizes.
    """
    size = np.abs(weights)
    least = np.minimum(negligible, size.max(axis=1, initial=0))
    kept = (size >= least[:, None]) & (size > 0)
    dropped = (weights * ~kept).sum(axis=1)
    size *= kept
    weights *= kept
    weights += size * (dropped / np.maximum(size.sum(axis=1), 1e-300))[:, None]
    return kept
