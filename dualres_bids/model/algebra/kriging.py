"""Sparse local-kriging weights from one grid's voxels to any points (the paper's equation 7)."""

import numpy as np
import scipy.sparse

from ...errors import ParameterError
from ...geometry.grids import Array, apply_affine, voxel_volume, voxels_to_span
from ...workers import SERIAL, Progress, Workers, no_progress
from ..covariance.kernels import Kernel

#: Weights below this are dropped, and the rest of the row takes up their sum.
NEGLIGIBLE = 1e-3
#: The smallest eigenvalue allowed in a local correlation matrix; smooth kernels need a jitter.
MIN_EIGENVALUE = 1e-4
MAX_NEIGHBOURS = 4000
_SIZE_STEP = 8
_ENTRIES_PER_TASK = 400_000


def expected_neighbours(affine: Array, shape: tuple[int, ...], radius: float) -> float:
    """About how many voxels lie within ``radius`` of an interior point."""
    box = np.minimum(2 * voxels_to_span(affine, radius) + 1, shape).prod()
    return float(min(4 / 3 * np.pi * radius**3 / voxel_volume(affine), box))


def kriging_weights(
    mask: Array,
    affine: Array,
    points: Array,
    kernel: Kernel,
    radius: float,
    negligible: float = NEGLIGIBLE,
    workers: Workers = SERIAL,
    progress: Progress = no_progress,
) -> scipy.sparse.csr_array:
    """The paper's W (m, n): row s krigs ``points[s]`` from the voxels of ``mask`` near it.

    A point with no voxel within ``radius`` gets an empty row. Points that sit alike inside their
    nearest voxel share one stencil and its inverse; each row then needs only a small correction
    for the stencil voxels that it lacks.
    """
    if expected_neighbours(affine, mask.shape, radius) > MAX_NEIGHBOURS:
        raise ParameterError(
            f"A neighbourhood of {radius:g} mm holds over {MAX_NEIGHBOURS} voxels; give a smaller "
            "--neighborhood (three voxel edges are enough)."
        )
    radius *= 1 + 1e-5  # A voxel exactly on the sphere is inside, whatever the rounding.
    span = voxels_to_span(affine, radius)
    position = apply_affine(np.linalg.inv(affine), points)
    last = np.array(mask.shape) - 1
    rows = np.flatnonzero(((position >= -span) & (position <= last + span)).all(axis=1))
    nearest = np.floor(position[rows] + 0.501).astype(int)
    nearest[:, last == 0] = 0
    shift = position[rows] - nearest
    half = np.where(last == 0, 0, np.ceil(span + 0.501)).astype(int)

    column = np.full(mask.shape, -1, np.int32)
    column[mask] = np.arange(np.count_nonzero(mask))
    column = np.pad(column, [(2 * h, 2 * h) for h in half], constant_values=-1)
    strides = np.array(column.strides) // column.itemsize
    centre = (nearest + 2 * half) @ strides
    stencil = np.argwhere(np.ones(2 * half + 1)) - half
    stencil_mm = stencil @ affine[:3, :3].T
    shift_mm = shift @ affine[:3, :3].T
    core = stencil_mm[np.argsort(np.linalg.norm(stencil_mm, axis=1), kind="stable")[:125]]
    smallest = np.linalg.eigvalsh(kernel.correlation(_distances(core, core)))[0]
    jitter = MIN_EIGENVALUE if smallest < 10 * MIN_EIGENVALUE else 0.0

    def build(group: Array) -> scipy.sparse.csr_array:
        middle = shift_mm[group].mean(axis=0)
        spread = np.linalg.norm(shift_mm[group] - middle, axis=1).max()
        near = np.flatnonzero(np.linalg.norm(stencil_mm - middle, axis=1) <= radius + spread)
        distance = _distances(shift_mm[group], stencil_mm[near])
        columns = column.ravel()[centre[group, None] + stencil[near] @ strides]
        used = (distance <= radius) & (columns >= 0)
        needed = used.any(axis=0)
        used = used[:, needed]
        columns = columns[:, needed]
        where = stencil_mm[near[needed]]
        system = kernel.correlation(_distances(where, where)) + jitter * np.eye(len(where))
        weights = _solve_subsets(system, kernel.correlation(distance[:, needed]), used)
        kept = _prune(weights, negligible)
        starts = np.concatenate([[0], kept.sum(axis=1).cumsum()]).astype(np.int32)
        entries = (weights[kept].astype(np.float32), columns[kept], starts)
        return scipy.sparse.csr_array(entries, shape=(len(group), size))

    size = int(np.count_nonzero(mask))
    per_task = _ENTRIES_PER_TASK // int(expected_neighbours(affine, mask.shape, radius) + 1)
    groups = _alike(shift, max(per_task, 1000))
    blocks = []
    for block in workers.map(build, groups):
        blocks.append(block)
        progress("Weights", len(blocks), len(groups))
    blocks.append(scipy.sparse.csr_array((1, size), dtype=np.float32))
    source = np.full(len(points), len(rows), np.int32)
    if groups:
        source[rows[np.concatenate(groups)]] = np.arange(len(rows))
    stacked = scipy.sparse.vstack(blocks, format="csr")
    blocks.clear()
    return stacked[source]


def _distances(a: Array, b: Array) -> Array:
    """Distances (m, n) between the points ``a`` (m, 3) and ``b`` (n, 3)."""
    squared = a @ (-2 * b.T)
    squared += (a * a).sum(axis=1)[:, None]
    squared += (b * b).sum(axis=1)
    squared[squared < 1e-10] = 0
    return np.sqrt(squared, out=squared)


def _alike(shift: Array, most: int) -> list[Array]:
    """Group points by their position (m, 3) inside the nearest voxel, ``most`` to a group."""
    if not len(shift):
        return []
    bins = int(np.clip((len(shift) / 300) ** (1 / 3), 1, 6))
    cell = np.clip(np.floor((shift + 0.501) * bins), 0, bins - 1) @ [bins**2, bins, 1]
    order = np.argsort(cell, kind="stable")
    cells = np.split(order, np.flatnonzero(np.diff(cell[order])) + 1)
    return [part for rows in cells for part in np.array_split(rows, -(-len(rows) // most))]


def _solve_subsets(system: Array, right: Array, used: Array) -> Array:
    """For each row, solve ``system`` (n, n) restricted to its ``used`` (m, n) unknowns.

    With P the inverse of the whole system and w = P k, the solution that vanishes on the unused
    set U is ``w - P[:, U] P[U, U]^-1 w[U]``. A row solves whichever of its two sets is smaller.
    """
    size = len(system)
    count = used.sum(axis=1)
    direct = count <= size - count
    weights = np.zeros_like(right)
    weights[direct] = _batched_solve(system, right[direct], used[direct])
    if not direct.all():
        inverse = np.linalg.inv(system)
        whole = right[~direct] @ inverse
        weights[~direct] = whole - _batched_solve(inverse, whole, ~used[~direct]) @ inverse
    return weights * used


def _batched_solve(matrix: Array, right: Array, used: Array) -> Array:
    """Solve principal subsystems of ``matrix``, those of one size in a single LAPACK loop.

    Idle unknowns round the sizes up. That makes batches large enough for NumPy to release the
    interpreter lock, so that threads really run side by side.
    """
    count = used.sum(axis=1)
    idle = -count % _SIZE_STEP
    used = np.hstack([used, np.arange(_SIZE_STEP) < idle[:, None]])
    right = np.pad(right, [(0, 0), (0, _SIZE_STEP)])
    padded = np.eye(used.shape[1])
    padded[: len(matrix), : len(matrix)] = matrix
    solution = np.zeros_like(right)
    for size in np.unique((count + idle)[count > 0]):
        alike = np.flatnonzero(count + idle == size)
        for rows in np.array_split(alike, min(1 + len(alike) * size**2 // 200_000, len(alike))):
            index = np.nonzero(used[rows])[1].reshape(len(rows), size)
            blocks = padded.take(index[:, :, None] * len(padded) + index[:, None, :])
            place = (rows[:, None], index)
            solution[place] = np.linalg.solve(blocks, right[place][..., None])[..., 0]
    return solution[:, : len(matrix)]


def _prune(weights: Array, negligible: float) -> Array:
    """Zero the negligible weights in place, keep each row's sum, and return what is left."""
    size = np.abs(weights)
    kept = (size >= np.minimum(negligible, size.max(axis=1, initial=0))[:, None]) & (size > 0)
    lost = (weights * ~kept).sum(axis=1)
    size *= kept
    weights *= kept
    weights += size * (lost / np.maximum(size.sum(axis=1), 1e-300))[:, None]
    return kept
