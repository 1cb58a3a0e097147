"""The adaptive model's weights W, by which a coarse voxel averages the fine voxels that it covers.

W[s, i] is the volume that fine voxel i shares with coarse voxel s, over the volume that s shares
with the whole field. The grids may be oblique, so volumes are measured by counting points.
"""

import numpy as np
import scipy.sparse

from ...geometry.grids import Array, Volume, apply_affine, unmask, voxel_edges

#: A voxel with less of its volume in the field says too little about it. It was set by judgement.
_MIN_COVERED_SHARE = 0.25
#: The points along a coarse voxel's edge, for each fine voxel that it spans.
_POINTS_PER_FINE_VOXEL = 2
#: The fewest points along an edge.
_MIN_POINTS_PER_EDGE = 4
#: The most points along an edge.
_MAX_POINTS_PER_EDGE = 12
#: About so many points are looked up at a time, which bounds the memory.
_POINTS_AT_ONCE = 500_000


def _lattice(to_fine: Array) -> Array:
    """Points (p, 3) that fill a coarse voxel evenly, in fine voxels from its centre."""
    counts = np.ceil(_POINTS_PER_FINE_VOXEL * voxel_edges(to_fine) - 1e-3)
    counts = np.clip(counts, _MIN_POINTS_PER_EDGE, _MAX_POINTS_PER_EDGE).astype(int)
    in_coarse_voxel = (np.argwhere(np.ones(counts)) + 0.5) / counts - 0.5
    return in_coarse_voxel @ to_fine[:3, :3].T


def _numbers_at(numbers: Array, centres: Array, lattice: Array) -> Array:
    """The entries (k, p) of ``numbers`` nearest to the ``lattice`` around each centre (k, 3).

    ``numbers`` has a border of one voxel, which takes all points that lie outside.
    """
    flat = np.zeros((len(centres), len(lattice)), np.int32)
    for axis, side in enumerate(numbers.shape):
        # The border adds 1, and the half makes the truncation round.
        offsets = (lattice[:, axis] + 1.5).astype(np.float32)
        index = centres[:, axis, None].astype(np.float32) + offsets
        flat = flat * side + np.clip(index, 0, side - 1).astype(np.int32)
    return numbers.take(flat)


def averaging_weights(field: Array, affine: Array, coarse: Volume) -> scipy.sparse.csr_array:
    """W (m, n) from the n voxels of the mask ``field`` on ``affine`` to the m voxels of ``coarse``.

    A row sums to one, or is empty if too little of its voxel lies in the field.
    """
    to_fine = np.linalg.inv(affine) @ coarse.affine
    lattice = _lattice(to_fine)
    all_centres = apply_affine(to_fine, np.argwhere(coarse.mask))
    size = int(np.count_nonzero(field))
    # The field's voxels are numbered from 1, so that 0 stands for the outside.
    numbers = np.pad(unmask(np.arange(1, size + 1, dtype=np.int32), field), 1)
    batches = 1 + len(all_centres) * len(lattice) // _POINTS_AT_ONCE
    blocks = []
    for centres in np.array_split(all_centres, batches):
        hit = _numbers_at(numbers, centres, lattice)
        inside = hit > 0
        inside &= (inside.mean(axis=1) >= _MIN_COVERED_SHARE)[:, None]
        counts = inside.sum(axis=1)
        shares = np.repeat(1 / np.maximum(counts, 1).astype(np.float32), counts)
        starts = np.concatenate([[0], counts.cumsum()]).astype(np.int32)
        block = scipy.sparse.csr_array((shares, hit[inside] - 1, starts), (len(centres), size))
        block.sum_duplicates()
        blocks.append(block.copy())  # The copy lets go of the space that the duplicates took.
    return scipy.sparse.vstack(blocks, format="csr")
