"""An export's series with its marks, cut in the patient's own planes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry.grids import Array, Volume, apply_affine, unmask, voxel_edges
from ...geometry.resampling import linear_on, nearest_on
from ..anatomy.scene import MARGIN_MM, Scene

#: In RAS, the directions of each plane's slices, rows and columns. They are radiological.
_AXES = {
    "axial": np.array([[0, 0, 1], [0, -1, 0], [-1, 0, 0]]),
    "coronal": np.array([[0, -1, 0], [0, 0, -1], [-1, 0, 0]]),
    "sagittal": np.array([[-1, 0, 0], [0, 0, -1], [0, -1, 0]]),
}
#: Every export has captures in these planes.
REQUIRED_PLANES = "axial", "coronal"
#: A series is in a plane if it is tilted from that by at most this. Set by judgement.
_MOST_TILT_DEGREES = 25
#: Slices lie as far apart as the finest map's voxels, within these millimetres.
_SLICE_SPACING_RANGE_MM = 1.5, 3.0
#: The edge of a reformatted pixel.
_PIXEL_MM = 0.8


def is_in_plane(affine: Array, plane: str) -> bool:
    """Whether the slices of a series with this ``affine`` are in a plane."""
    normal = np.cross(affine[:3, 1], affine[:3, 2])
    cosine = abs(normal @ _AXES[plane][0]) / np.linalg.norm(normal)
    return bool(cosine >= np.cos(np.radians(_MOST_TILT_DEGREES)))


@dataclass(frozen=True)
class Stack:
    """Slices in a ``plane``. ``affine`` leads from (slice, row, column) to the series' RAS."""

    plane: str
    shape: tuple[int, ...]
    affine: Array

    @classmethod
    def around(cls, plane: str, centre: Array, shape: tuple[int, ...], edges: Array) -> "Stack":
        """The stack whose middle is ``centre``, with voxels of these ``edges`` (3,)."""
        affine = np.eye(4)
        affine[:3, :3] = _AXES[plane].T * edges
        affine[:3, 3] = centre - affine[:3, :3] @ (np.array(shape) - 1) / 2
        return cls(plane, shape, affine)


@dataclass(frozen=True)
class Reslicer:
    """Resamples a series' ``grey`` levels and a ``scene``'s marks onto the same new slices.

    ``affine`` leads from the series' voxels to its RAS, and ``in_scene`` from those voxels to the
    scene's world.
    """

    scene: Scene
    grey: Array
    affine: Array
    in_scene: Array

    @cached_property
    def _to_scene(self) -> Array:
        return self.in_scene @ np.linalg.inv(self.affine)

    def in_series(self, points: Array) -> Array:
        """Points of the scene in the series' RAS."""
        return apply_affine(np.linalg.inv(self._to_scene), points)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and the greatest corner of all maps and lesions, in the series' RAS."""
        points = self.in_series(self.scene.points)
        return points.min(axis=0), points.max(axis=0)

    def whole(self, plane: str) -> Stack:
        """The stack of slices in a ``plane`` that covers all maps and lesions."""
        low, high = self.box
        finest = min(voxel_edges(result.field.affine).min() for result in self.scene.results)
        edges = np.array([np.clip(finest, *_SLICE_SPACING_RANGE_MM), _PIXEL_MM, _PIXEL_MM])
        lengths = np.abs(_AXES[plane]) @ (high - low) + [0, 2 * MARGIN_MM, 2 * MARGIN_MM]
        shape = tuple((np.ceil(lengths / edges).astype(int) + 1).tolist())
        return Stack.around(plane, (low + high) / 2, shape, edges)

    def affine_in_scene(self, stack: Stack) -> Array:
        """The matrix (4, 4) from a stack's voxels to the scene's world."""
        return self._to_scene @ stack.affine

    def cut(self, stack: Stack) -> tuple[Array, list[Array], list[Array]]:
        """Return the grey levels, each result's labels, and each lesion mask on a ``stack``."""
        grid = stack.shape, self.affine_in_scene(stack)
        grey = linear_on(Volume(self.grey, self.grey, self.affine), stack.shape, stack.affine)
        labels = [
            nearest_on(unmask(result.shown, result.field.mask), result.field.affine, *grid)
            for result in self.scene.results
        ]
        lesions = [nearest_on(mask, affine, *grid) for mask, affine in self.scene.outlines]
        return np.rint(grey).astype(self.grey.dtype), labels, lesions
