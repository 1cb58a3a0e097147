"""How near the marked voxels lie to a lesion.

A voxel's distance d is the Euclidean distance from its centre to that of the nearest lesion voxel.
Under the areas rule, the distance that another scan would give is expected between

    least = max(min of d over activated voxels that are marked or possible - 4 mm, 0),
    most  = min of d over the core + 4 mm.

The core is the activated tissue that the rule marks with a margin of 1.4 or more. The range is ours
(docs/method/adaptive.md, "The areas rule").
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, apply_affine, edge_voxels, lookup, voxel_edges
from ..model.areas import support_of
from .field import Field

# The range's two constants were chosen with all the people of docs/evidence/marks.md in view. Its
# table `distance` tests them.

#: Marks with this margin are the core, which another scan rarely lacks.
CORE_MARGIN = 1.4
#: How far an edge moves between scans, beyond what the possible tissue and the core show.
SLACK_MM = 4.0


@dataclass(frozen=True)
class DistanceRange:
    """Distances from the lesion in mm. The fields are stored by name.

    ``nearest`` is that of the nearest activated mark, and another scan is expected to give one from
    ``least`` to ``most``. ``possible`` and ``possible_deactivation`` are those of the nearest
    unmarked possible tissue of each sign. ``None`` means that there is no such tissue, and so no
    bound.
    """

    nearest: float | None
    least: float | None
    most: float | None
    possible: float | None
    possible_deactivation: float | None


@dataclass(frozen=True)
class CurvePoint:
    """How many voxels a ``threshold`` marks, in the brain and near the lesion. Stored by name."""

    threshold: float
    brain_discoveries: int
    near_lesion_discoveries: int


def lesion_distance(points: Array, mask: Array, affine: Array) -> Array:
    """The distance (n,) in mm from ``points`` (n, 3) to the nearest voxel centre of ``mask``.

    It is 0 for a point in any voxel of the mask.
    """
    from scipy.spatial import KDTree  # Slow to import, and most fits have no lesion mask.

    voxels = np.argwhere(mask)
    rim = voxels[edge_voxels(mask, np.ones(len(voxels), bool))]
    distance = KDTree(apply_affine(affine, rim)).query(points)[0]
    return np.where(lookup(mask, affine, points), 0, distance).astype(np.float32)


def range_tissue(field: Field, marked: Array) -> tuple[Array, Array]:
    """Two masks (n,): the activated voxels that another scan may mark, and the core among them."""
    activated = field.mean >= 0
    core_threshold = support_of(np.array(CORE_MARGIN))
    core = field.without_accepted(marked) & (field.activation >= core_threshold)
    return (marked | field.second_tier(marked)) & activated, core & activated


def distance_range(field: Field, marked: Array, distance: Array) -> DistanceRange:
    """The distances of a fit under the areas rule, from each voxel's ``distance`` (n,) in mm."""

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
    """The paper's curve of the discoveries ``near`` (n,) the lesion, against all discoveries.

    It thresholds ``activation`` (n,) from 1 down to 0.1, in steps of 0.01.
    """
    in_double = activation.astype(float)
    curve = []
    for threshold in (np.arange(100, 9, -1) / 100).tolist():
        marked = in_double >= threshold
        curve.append(CurvePoint(threshold, int(marked.sum()), int((marked & near).sum())))
    return curve
