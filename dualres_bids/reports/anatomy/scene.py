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
    lookup,
    same_grid,
    voxel_edges,
)
from ...geometry.placement import Placement
from ...geometry.resampling import nearest_on
from ...geometry.sameness import corners
from ...images.spaces import is_native
from ...records.context import Hemispheres, Lesion
from ...records.results import Result

MONTAGE_SLICES = 20
_MARGIN_MM = 14
#: Signal loss is drawn in voxels of this edge, where it is three of them thick.
_LOSS_MM = 2.0
#: Two grey images that correlate so well show one anatomy in one place.
_SAME_PICTURE = 0.95


def view_of(affine: Array, placement: Placement) -> Array:
    """To the axes of the slices: the world's, or the image's own when those have no meaning."""
    own = np.diag([*voxel_edges(affine), 1.0]) @ np.linalg.inv(affine)
    return own if placement.orientation_doubt else np.eye(4)


def _overlap(a: Underlay, b: Underlay) -> tuple[Array, Array]:
    """The grey levels of both at some places where neither is black or white."""
    voxels = np.argwhere(a.data[::3, ::3, ::3]) * 3
    pair = np.stack(
        [a.data[tuple(voxels.T)], lookup(b.data, b.affine, apply_affine(a.affine, voxels))]
    )
    own, other = pair[:, ((pair > 0) & (pair < 255)).all(axis=0)].astype(float)
    return own, other


def _share_a_space(a: Result, b: Result) -> bool:
    if a.backdrop.description != b.backdrop.description or a.context.oriented != b.context.oriented:
        return False
    if not a.context.underlay or a.placement.orientation_doubt or b.placement.orientation_doubt:
        named = a.context.space == b.context.space and not is_native(a.context.space)
        alike = same_grid(a.field.mask.shape, a.field.affine, b.field.mask.shape, b.field.affine)
        return a.context.geometry == b.context.geometry or (named and alike)
    own, other = _overlap(a.backdrop, b.backdrop)
    if len(own) > 100 and own.std() * other.std() > 0:
        return bool(np.corrcoef(own, other)[0, 1] > _SAME_PICTURE)
    x = a.context.anatomy
    y = b.context.anatomy
    return bool(x and y and same_grid(x.shape, x.affine, y.shape, y.affine))


def _widened(base: Underlay, other: Underlay) -> Underlay:
    """``base``, continued where only ``other`` has the anatomy, as around another task's slab."""
    ends = apply_affine(np.linalg.inv(base.affine) @ other.affine, corners(other.data.shape))
    before = np.maximum(-ends.min(axis=0), 0).astype(int)
    after = np.maximum(ends.max(axis=0) - base.data.shape, 0).astype(int)
    if (np.maximum(before, after) * voxel_edges(base.affine)).max() < 10:
        return base
    data = np.pad(base.data, np.c_[before, after])
    affine = base.affine.copy()
    affine[:3, 3] = apply_affine(base.affine, -before)
    own, theirs = _overlap(base, other)
    gain = np.float32(own.sum() / theirs.sum() if len(own) else 1)
    rest = np.minimum(gain * nearest_on(other.data, other.affine, data.shape, affine), 255)
    return Underlay(base.description, np.where(data, data, rest).astype(np.uint8), affine)


@dataclass(frozen=True)
class Scene:
    """Results in one space. Positions are in the millimetres of its `view`."""

    results: Sequence[Result]

    @cached_property
    def backdrop(self) -> Underlay:
        """The grey image around all of the results."""
        merged, *others = (result.backdrop for result in self.results)
        for other in others:
            merged = _widened(merged, other)
        return merged

    @cached_property
    def view(self) -> Array:
        """From the world's millimetres to those of the slices."""
        return view_of(self.results[0].field.affine, self.results[0].placement)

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
        """Each different lesion mask."""
        masks = (result.context.lesion for result in self.results)
        return list(
            {(m.mask.tobytes(), m.affine.round(2).tobytes()): m for m in masks if m}.values()
        )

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
        if not (contexts := [result.context for result in self.usable if result.context.runs]):
            return None
        low, high = self.box
        shape = tuple(np.ceil((high - low) / _LOSS_MM).astype(int))
        in_view = np.diag([*[_LOSS_MM] * 3, 1.0])
        in_view[:3, 3] = low
        affine = np.linalg.inv(self.view) @ in_view
        points = grid_points(shape, affine)
        lost = np.any([context.lacks_signal(points) for context in contexts], axis=0)
        lost = ndimage.binary_opening(lost.reshape(shape), np.ones((3, 3, 3)))
        return Volume(lost, lost, affine).cropped(1) if lost.any() else None

    @cached_property
    def midline(self) -> Midline | None:
        """The plane between the hemispheres, if any result knows it."""
        known = (
            r.context.sides.midline
            for r in self.results
            if isinstance(r.context.sides, Hemispheres)
        )
        return next((Midline(np.array(each.normal), each.offset) for each in known), None)

    @property
    def points(self) -> Array:
        """The voxels (n, 3) of all results and lesions, in the world's millimetres."""
        lesions = (apply_affine(each.affine, np.argwhere(each.mask)) for each in self.lesions)
        return np.concatenate([*(result.field.points for result in self.results), *lesions])

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and the greatest corner of the pictures."""
        points = apply_affine(self.view, self.points)
        return points.min(axis=0) - _MARGIN_MM, points.max(axis=0) + _MARGIN_MM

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
        low = self.box[0][2] + _MARGIN_MM
        high = self.box[1][2] - _MARGIN_MM
        return np.linspace(low, high, 2 * MONTAGE_SLICES + 5)[3:-2:2]


def scenes_of(results: Sequence[Result]) -> list[Scene]:
    """The results, gathered by their space. Nothing is laid over an image of another one."""
    groups: list[list[Result]] = []
    for result in results:
        group = next((each for each in groups if _share_a_space(each[0], result)), None)
        if group is None:
            groups.append([result])
        else:
            group.append(result)
    return sorted(map(Scene, groups), key=lambda scene: -len(scene.usable))
