"""How near the discoveries lie to a lesion."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, apply_affine, edge_voxels, lookup, voxel_edges


@dataclass(frozen=True)
class CurvePoint:
    """How many voxels one threshold marks, in all and near the lesion."""

    threshold: float
    brain_discoveries: int
    near_lesion_discoveries: int


def lesion_distance(points: Array, mask: Array, affine: Array) -> Array:
    """Millimetres (n,) from each point to the centre of the nearest lesion voxel; 0 inside it."""
    from scipy.spatial import KDTree  # Slow to import, and most fits have no lesion mask.

    voxels = np.argwhere(mask)
    rim = voxels[edge_voxels(mask, np.ones(len(voxels), bool))]
    distance = KDTree(apply_affine(affine, rim)).query(points)[0]
    return np.where(lookup(mask, affine, points), 0, distance).astype(np.float32)


def margin_points(mask: Array, affine: Array, width: float = 10.0) -> Array:
    """Positions (n, 3) of voxels that lie outside the lesion, but within ``width`` mm of it."""
    lesion, edges = Volume(mask, mask, affine).cropped(), voxel_edges(affine)
    width = max(width, 1.01 * edges.min())
    padding = np.ceil(width / edges).astype(int)
    outside = ~np.pad(lesion.mask, np.c_[padding, padding])
    near = outside & (ndimage.distance_transform_edt(outside, edges) <= width)
    return apply_affine(lesion.affine, np.argwhere(near) - padding)


def discovery_curve(activation: Array, near: Array) -> list[CurvePoint]:
    """The paper's curve: discoveries among the voxels ``near``, against all discoveries."""
    exact = activation.astype(float)
    return [
        CurvePoint(level, int(found.sum()), int((found & near).sum()))
        for level in (np.arange(100, 9, -1) / 100).tolist()
        for found in [exact >= level]
    ]
