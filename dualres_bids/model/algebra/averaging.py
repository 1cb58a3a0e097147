"""Weights that give each coarse voxel the average of the fine voxels that it covers."""

import numpy as np
import scipy.sparse

from ...geometry.grids import Array, Volume, apply_affine, unmask, voxel_edges

#: A voxel with less of its volume in the field says too little about the field.
MIN_COVERED = 0.25
_POINTS_AT_ONCE = 500_000


def averaging_weights(field: Array, affine: Array, coarse: Volume) -> scipy.sparse.csr_array:
    """W (m, n) from the n voxels of ``field`` to the m voxels of ``coarse``.

    Each coarse voxel is filled with a regular lattice of points, and a fine voxel's weight is its
    share of those that fall in the field. A row sums to one, or is empty.
    """
    to_fine = np.linalg.inv(affine) @ coarse.affine
    counts = np.clip(np.ceil(2 * voxel_edges(to_fine) - 1e-3), 4, 12).astype(int)
    lattice = ((np.argwhere(np.ones(counts)) + 0.5) / counts - 0.5) @ to_fine[:3, :3].T
    centres = apply_affine(to_fine, np.argwhere(coarse.mask))
    size = int(np.count_nonzero(field))
    numbers = np.pad(unmask(np.arange(1, size + 1, dtype=np.int32), field), 1)
    blocks = []
    for part in np.array_split(centres, 1 + len(centres) * len(lattice) // _POINTS_AT_ONCE):
        flat = np.zeros((len(part), len(lattice)), np.int32)
        for axis, side in enumerate(numbers.shape):
            index = part[:, axis, None].astype(np.float32) + (lattice[:, axis] + 1.5).astype(
                np.float32
            )
            flat = flat * side + np.clip(index, 0, side - 1).astype(np.int32)
        found = numbers.take(flat)
        inside = found > 0
        inside &= (inside.mean(axis=1) >= MIN_COVERED)[:, None]
        hits = inside.sum(axis=1)
        shares = np.repeat(1 / np.maximum(hits, 1).astype(np.float32), hits)
        starts = np.concatenate([[0], hits.cumsum()]).astype(np.int32)
        block = scipy.sparse.csr_array((shares, found[inside] - 1, starts), (len(part), size))
        block.sum_duplicates()
        blocks.append(block.copy())
    return scipy.sparse.vstack(blocks, format="csr")
