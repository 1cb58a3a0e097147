"""Connected components at all thresholds at once, by a maximum spanning tree.

Each voxel has a height, and some are seeds that offer a level. The level that reaches a voxel is

    the maximum, over all paths from a seed, of min(the seed's offer, the path's heights)

So a voxel has a level of t or more if its component among the voxels of height t or more holds a
seed that offers t or more.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .grids import Array, bounding_box, unmask

#: A link weighs as much as its lower end, plus this share of its higher end. That breaks ties, so
#: that a voxel is reached from its highest neighbour.
_TIE_BREAK = 1e-9


def touching(mask: Array) -> Array:
    """The pairs (2, p) of voxels of ``mask`` that touch, even at a corner, by their numbers."""
    if not mask.any():
        return np.zeros((2, 0), np.int32)
    mask = np.pad(mask[bounding_box(mask)], 1)
    positions = np.flatnonzero(mask)
    numbers = unmask(np.arange(1, len(positions) + 1, dtype=np.int32), mask).ravel()
    strides = np.array([mask[0].size, mask.shape[2], 1])
    steps = (np.argwhere(np.ones((3, 3, 3))) - 1) @ strides
    neighbours = numbers[positions[:, None] + steps[steps > 0]]
    return np.stack([np.nonzero(neighbours)[0].astype(np.int32), neighbours[neighbours > 0] - 1])


@dataclass(frozen=True)
class Flood:
    """For each voxel, the ``level`` that reaches it and the ``source`` that this comes from.

    Where none does, the level is zero and the voxel is its own source.
    """

    level: Array
    source: Array


def flood(pairs: Array, height: Array, offered: Array) -> Flood:
    """Spread what each voxel has ``offered`` (n,) along ``pairs``, never above ``height`` (n,).

    A voxel's level is the greatest at which it is joined, through voxels at least that high, to one
    that offers as much. All such paths lie in one maximum spanning tree, whose root stands for the
    offers. Heights are positive.

    >>> line = np.array([[0, 1, 2], [1, 2, 3]])
    >>> flood(line, np.array([5.0, 1, 3, 4]), np.array([2.0, 0, 0, 9]))
    Flood(level=array([2., 1., 3., 4.]), source=array([0, 0, 3, 3]))
    """
    from scipy.sparse import csgraph  # Slow to import.

    root = len(height)
    offered = np.minimum(offered, height)
    end_heights = height[pairs].astype(float)
    seeds = np.flatnonzero(offered > 0)
    pair_weights = end_heights.min(axis=0) + _TIE_BREAK * end_heights.max(axis=0)
    weights = np.r_[pair_weights, offered[seeds]]
    links = np.c_[pairs, [seeds, np.full_like(seeds, root)]].astype(np.int32)
    graph = scipy.sparse.csr_array((-weights, tuple(links)), shape=(root + 1, root + 1))
    tree = csgraph.minimum_spanning_tree(graph)
    parent = csgraph.breadth_first_order(tree, root, directed=False)[1][:root]
    hangs_on_root = parent == root
    is_unreached = parent < 0
    level = np.where(hangs_on_root, offered, np.where(is_unreached, 0, height))
    source = np.where(hangs_on_root | is_unreached, np.arange(root), parent)
    while True:  # Each round doubles the steps that have been taken towards the root.
        level = np.minimum(level, level[source])
        if (source[source] == source).all():
            return Flood(level, source)
        source = source[source]
