"""A patient's brain, as the atlas's registration shows it: its mask, parts, midline and surface."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, apply_affine, grid_points, lookup, unmask, voxel_edges
from ..geometry.register_to_template import Normalisation
from ..geometry.resampling import interpolate, linear_on
from ..geometry.surface import View, views_of
from ..geometry.warps import Warp
from .freesurfer import WHITE_MATTER, is_cortex
from .gyri import NAME, NEAR_MM, SIDE, UNMATCHED
from .laterality import MIDLINE_STRIP_MM, Midline

#: A midline is shifted where it lies this far from its plane.
SHIFTED_MM = 4.0
#: Cortex is this bright beside the brain around it. Fluid is darker, and the scalp brighter.
_FLUID = 0.4
_CORTEX = (0.55, 1.1)
#: The cortex claims what has no label this near, and further out unless that is white.
_CLAIMED_MM = 3.0
_GREY_CLAIMED_MM = 7.0


@dataclass(frozen=True)
class Brain:
    """What the atlas shows of an anatomical image, which it matches with this ``likeness``.

    ``labels`` are in FreeSurfer's numbers, and their mask is the brain. The ``doubts`` lie on the
    warp's grid. ``hull`` has the planes (k, 4) of the brain's convex hull, which face outwards.
    """

    likeness: float
    warp: Warp
    labels: Volume
    doubts: Array
    hull: Array
    views: list[View]

    def doubts_at(self, points: Array) -> Array:
        """The bits (n,) of `NAME`, `SIDE` and `UNMATCHED`."""
        return lookup(self.doubts, self.warp.patient, points)

    def depth_at(self, points: Array) -> Array:
        """Millimetres (n,) below the hull. As the skull does, that bridges clefts and cisterns."""
        normals = self.hull[:, :3].T.astype(np.float32)
        offsets = self.hull[:, 3].astype(np.float32)
        parts = np.array_split(points.astype(np.float32), 1 + len(points) // 4096)
        return np.concatenate([-(part @ normals + offsets).max(axis=1) for part in parts]).clip(0)


def midline_of(warp: Warp) -> Midline:
    """The plane that the midline would have if nothing bent it."""
    *normal, shift = (warp.template @ np.linalg.inv(warp.patient))[0]
    length = np.linalg.norm(normal)
    return Midline(np.array(normal) / length, float(-shift / length))


def _upright_grid(warp: Warp) -> tuple[tuple[int, ...], Array]:
    """The shape and affine of a 1 mm grid around the brain, along the template's axes."""
    left, _, right = np.linalg.svd(warp.patient[:3, :3])
    size = np.array(warp.shifts.shape[1:]) - 1
    shape = np.ceil(size * voxel_edges(warp.patient)).astype(int)
    affine = np.eye(4)
    affine[:3, :3] = left @ right
    affine[:3, 3] = apply_affine(warp.patient, size / 2) - affine[:3, :3] @ (shape - 1) / 2
    return tuple(shape.tolist()), affine


def _outline(found: Normalisation, template: Volume, lesion: Volume) -> Volume:
    """The brain as a soft mask on the warp's grid: the template's, and the cortex that adjoins."""
    warp = found.warp
    expected = warp.pulled(ndimage.gaussian_filter(template.mask.astype(np.float32), 0.7))
    removed = linear_on(lesion, expected.shape, warp.patient) > 0.5
    tissue = ndimage.binary_opening((found.flat > _CORTEX[0]) & (found.flat < _CORTEX[1]) | removed)
    solid = ndimage.binary_dilation(expected > 0.5, iterations=2, mask=tissue)
    # The template's mask has fluid around the cortex, which would make every area seem deeper.
    hugging = ndimage.gaussian_filter(
        ((found.flat > _FLUID) | removed) * solid * np.float32(1), 1.0
    )
    solid = ndimage.binary_erosion(solid, iterations=2) | (solid & (hugging > 0.35))
    soft = ndimage.gaussian_filter(ndimage.binary_fill_holes(solid).astype(np.float32), 1.0)
    return Volume(soft, soft > 0.5, warp.patient)


def _labels_at(places: Array, white: Array, atlas: Volume) -> Array:
    """The atlas's label (n,) at each of the template's ``places``, in the brain and on its side.

    One brain's cortex is thicker here and thinner there than the atlas's, so that is widened.
    """
    labels = np.zeros(len(places), np.int16)
    centre = round(-atlas.affine[0, 3])
    halves = slice(None, centre + 1), slice(centre, None)
    for side, half, fibres in zip((-1, 1), halves, WHITE_MATTER, strict=True):
        own = side * places[:, 0] >= 0
        data = atlas.data[half]
        # The column on the midline belongs to both sides, and may hold either's label.
        data = np.where(is_cortex(data), data % 1000 + (1000 if side < 0 else 2000), data)
        voxels = np.rint(apply_affine(np.linalg.inv(atlas.affine), places[own])).astype(np.intp)
        voxels = (voxels - (half.start or 0, 0, 0)).clip(0, np.array(data.shape) - 1).T
        nearest = ndimage.distance_transform_edt(
            data == 0, return_distances=False, return_indices=True
        )[:, *voxels]
        distance = np.linalg.norm(nearest - voxels, axis=0)
        label = data[tuple(nearest)]
        reach = np.where(white[own], _CLAIMED_MM, _GREY_CLAIMED_MM)
        reach[white[own] & ~is_cortex(label)] = 0
        labels[own] = np.where(distance <= reach, label, fibres)
    return labels


def _doubts(found: Normalisation, outline: Volume, lesion: Volume) -> tuple[Array, Array]:
    """On the warp's grid: the doubts, and each voxel's template millimetres from the midline."""
    warp = found.warp
    shape = outline.mask.shape
    edges = voxel_edges(outline.affine)

    def within(mask: Array, distance: float) -> Array:
        return ndimage.distance_transform_edt(~mask, edges) <= distance if mask.any() else mask

    points = grid_points(shape, warp.patient)
    plane = midline_of(warp)
    across = warp.to_template(points)[:, 0].reshape(shape).astype(np.float32)
    straight = (points @ plane.normal - plane.offset).reshape(shape)
    midline = (np.abs(across) < 1.5) & outline.mask
    shifted = within(midline & (np.abs(straight) > SHIFTED_MM), NEAR_MM)
    near = within(linear_on(lesion, shape, warp.patient) > 0, NEAR_MM)
    name = found.poor | near | shifted
    # The warp follows a bend only in part, so a hemisphere may reach further across there.
    strip = np.where(shifted, 2 * MIDLINE_STRIP_MM, MIDLINE_STRIP_MM)
    side = (np.abs(across) <= strip) | (across * straight < 0)
    return (NAME * name + SIDE * side + UNMATCHED * found.unmatched).astype(np.uint8), across


def brain_of(
    image: Volume, lesion: Array, found: Normalisation, template: Volume, atlas: Volume
) -> Brain:
    """The brain in an ``image`` that was registered, whose labels are on its grid."""
    from scipy.spatial import ConvexHull  # Slow to import.

    warp = found.warp
    removed = Volume(lesion, lesion, image.affine)
    outline = _outline(found, template, removed)
    level = Volume(found.level, lesion, warp.patient)
    mask = linear_on(outline, lesion.shape, image.affine) > 0.25
    points = apply_affine(image.affine, np.argwhere(mask))
    grey = image.data[mask] / interpolate(level, points)
    labels = _labels_at(warp.to_template(points), grey > np.percentile(grey, 60), atlas)
    doubts, across = _doubts(found, outline, removed)
    shape, upright = _upright_grid(warp)
    light, soft, across = (
        linear_on(replace(outline, data=each), shape, upright)
        for each in (found.level, outline.data, across)
    )
    lit = linear_on(image, shape, upright) / np.maximum(light, 1e-9)
    return Brain(
        found.likeness,
        warp,
        Volume(unmask(labels, mask), mask, image.affine),
        doubts,
        ConvexHull(outline.points[::3]).equations,
        views_of(np.minimum(lit, 1.5), soft, across, upright),
    )
