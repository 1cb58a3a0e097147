"""Tasks that can be shown in one picture, and the slices that show them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...clinical.laterality import Midline
from ...clinical.underlay import Underlay
from ...geometry.grids import (
    Array,
    Volume,
    apply_affine,
    grid_points,
    voxel_edges,
)
from ...records.context import Hemispheres, Lesion
from ...records.results import Result
from .underlays import share_a_space, widened

#: The number of axial slices in a montage.
_MONTAGE_SLICES = 20
#: Pictures reach this far beyond the maps and the lesion.
MARGIN_MM = 14
#: Signal loss is drawn in voxels of this edge, where it is three of them thick.
_LOSS_VOXEL_MM = 2.0


@dataclass(frozen=True)
class Scene:
    """Results that lie in one space, and so can be shown together.

    Unless it says otherwise, a position is in the millimetres of the scene's `view`.
    """

    results: Sequence[Result]

    @cached_property
    def backdrop(self) -> Underlay:
        """The grey image around all of the results."""
        merged, *others = (result.backdrop for result in self.results)
        for other in others:
            merged = widened(merged, other)
        return merged

    @cached_property
    def view(self) -> Array:
        """The matrix (4, 4) from the world's millimetres to the axes along which slices are cut.

        Those are the world's axes, or the first map's voxel axes if its orientation is in doubt.
        """
        first = self.results[0]
        if not first.placement.orientation_doubt:
            return np.eye(4)
        affine = first.field.affine
        return np.diag([*voxel_edges(affine), 1.0]) @ np.linalg.inv(affine)

    @property
    def oriented(self) -> bool:
        """Whether left and right are known."""
        return self.results[0].context.oriented

    @property
    def usable(self) -> list[Result]:
        """The results that are shown unless the reader asks for more."""
        return [result for result in self.results if result.usable]

    @cached_property
    def lesions(self) -> list[Lesion]:
        """The results' lesions, with each mask once."""
        by_content = {}
        for result in self.results:
            if lesion := result.context.lesion:
                by_content[lesion.mask.tobytes(), lesion.affine.round(2).tobytes()] = lesion
        return list(by_content.values())

    @cached_property
    def outlines(self) -> list[tuple[Array, Array]]:
        """The mask and the affine of each lesion, and of each part of one."""
        return [
            (mask, lesion.affine)
            for lesion in self.lesions
            for mask in (lesion.mask, *(part.mask for part in lesion.parts))
        ]

    @cached_property
    def other_images(self) -> dict[str, Underlay]:
        """The other anatomical images that the results can be shown on, by their titles."""
        images = {i.file: i for result in self.results for i in result.context.other_images}
        titles = Counter(image.title for image in images.values())
        return {
            image.title if titles[image.title] == 1 else f"{image.title} ({file})": image.picture
            for file, image in images.items()
            if image.picture
        }

    @cached_property
    def signal_loss(self) -> Volume | None:
        """The brain in which some run of a usable result has no signal, but for thin clefts."""
        contexts = [result.context for result in self.usable if result.context.runs]
        if not contexts:
            return None
        low, high = self.box
        shape = tuple(np.ceil((high - low) / _LOSS_VOXEL_MM).astype(int))
        in_view = np.diag([*[_LOSS_VOXEL_MM] * 3, 1.0])
        in_view[:3, 3] = low
        affine = np.linalg.inv(self.view) @ in_view
        points = grid_points(shape, affine)
        lost = np.any([context.lacks_signal(points) for context in contexts], axis=0)
        lost = ndimage.binary_opening(lost.reshape(shape), np.ones((3, 3, 3)))
        return Volume(lost, lost, affine).cropped(1) if lost.any() else None

    @cached_property
    def midline(self) -> Midline | None:
        """The plane between the hemispheres, if any result knows it."""
        for result in self.results:
            sides = result.context.sides
            if isinstance(sides, Hemispheres):
                return Midline(np.array(sides.midline.normal), sides.midline.offset)
        return None

    @property
    def points(self) -> Array:
        """The voxels (n, 3) of all results and lesions, in the world's millimetres."""
        lesions = (apply_affine(each.affine, np.argwhere(each.mask)) for each in self.lesions)
        return np.concatenate([*(result.field.points for result in self.results), *lesions])

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and the greatest corner of the pictures."""
        points = apply_affine(self.view, self.points)
        return points.min(axis=0) - MARGIN_MM, points.max(axis=0) + MARGIN_MM

    def peak(self, result: Result) -> Array:
        """Where a result is strongest."""
        return apply_affine(self.view, result.field.points[result.peak])

    @cached_property
    def centre(self) -> Array:
        """The middle of the lesion, or else the first task's peak."""
        if not self.lesions:
            return self.peak((self.usable or self.results)[0])
        lesion = self.lesions[0]
        voxels = np.argwhere(lesion.mask)
        middle = voxels[np.linalg.norm(voxels - voxels.mean(axis=0), axis=1).argmin()]
        return apply_affine(self.view @ lesion.affine, middle)

    @cached_property
    def heights(self) -> Array:
        """The places of the axial slices, spread evenly over the box."""
        low = self.box[0][2] + MARGIN_MM
        high = self.box[1][2] - MARGIN_MM
        # These are the middles of equal slabs. The top and bottom ones, with little brain, are cut.
        return np.linspace(low, high, 2 * _MONTAGE_SLICES + 5)[3:-2:2]


def scenes_of(results: Sequence[Result]) -> list[Scene]:
    """The results, gathered by their space. The scene with the most usable ones comes first."""
    groups: list[list[Result]] = []
    for result in results:
        group = next((group for group in groups if share_a_space(group[0], result)), None)
        if group is None:
            groups.append([result])
        else:
            group.append(result)
    return sorted(map(Scene, groups), key=lambda scene: -len(scene.usable))
