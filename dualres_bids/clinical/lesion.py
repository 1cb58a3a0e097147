"""How near the discoveries lie to a lesion."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, apply_affine, edge_voxels, lookup, voxel_edges
from ..model.areas import support_of
from .field import Field

#: Marks with this margin are a core, which another scan rarely lacks.
CORE_MARGIN = 1.4
#: How far in mm an edge moves between scans, beyond what the possible tissue and the core show.
SLACK_MM = 4.0


@dataclass(frozen=True)
class DistanceRange:
    """Millimetres from the lesion to the ``nearest`` activated voxel, and what another scan gives.

    That is from ``least`` to ``most``. ``None`` stands for no such tissue, and so for no bound.
    ``possible`` and ``possible_deactivation`` lead to the nearest tissue of the second tier.
    """

    nearest: float | None
    least: float | None
    most: float | None
    possible: float | None
    possible_deactivation: float | None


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


def range_tissue(field: Field, marked: Array) -> tuple[Array, Array]:
    """All the activated voxels (n,) that another scan may mark, and the core that it will."""
    activated = field.mean >= 0
    core = field.earned(marked) & (field.activation >= support_of(np.array(CORE_MARGIN)))
    return (marked | field.second_tier(marked)) & activated, core & activated


def distance_range(field: Field, marked: Array, distance: Array) -> DistanceRange:
    """The range of a fit under the areas rule, from each voxel's ``distance`` (n,)."""

    def nearest(chosen: Array, slack: float = 0.0) -> float | None:
        return max(float(distance[chosen].min()) + slack, 0.0) if chosen.any() else None

    widest, core = range_tissue(field, marked)
    activated = field.mean >= 0
    possible = field.second_tier(marked)
    return DistanceRange(
        nearest=nearest(marked & activated),
        least=nearest(widest, -SLACK_MM),
        most=nearest(core, SLACK_MM),
        possible=nearest(possible & activated),
        possible_deactivation=nearest(possible & ~activated),
    )


def margin_points(mask: Array, affine: Array, width: float = 10.0) -> Array:
    """Positions (n, 3) of voxels that lie outside the lesion, but within ``width`` mm of it."""
    lesion = Volume(mask, mask, affine).cropped()
    edges = voxel_edges(affine)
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
