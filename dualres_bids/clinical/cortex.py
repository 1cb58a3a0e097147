"""A patient's brain mask, labels, midline and surface, from the registration to the template.

The method is ours. docs/method/names.md describes it, and lists where a name is uncertain.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, apply_affine, grid_points, lookup, unmask, voxel_edges
from ..geometry.register_to_template import Normalisation
from ..geometry.resampling import interpolate, linear_on
from ..geometry.surface import View, views_of
from ..geometry.warps import Warp
from .freesurfer import LEFT_CORTEX, RIGHT_CORTEX, WHITE_MATTER, is_cortex
from .gyri import NEAR_MM, UNCERTAIN_NAME, UNCERTAIN_SIDE, UNMATCHED
from .laterality import MIDLINE_STRIP_MM, Midline

# The brain mask's constants and the limits of the checks were set by judgement, on the heads of
# docs/evidence/names.md. Its tables `freesurfer` and `with_lesions` test them.

#: The midline counts as shifted where it lies further than this from its plane.
_SHIFTED_MM = 4.0
#: A voxel is on the midline if it is nearer than this to x = 0 in the template.
_ON_MIDLINE_MM = 1.5
#: Fluid is darker than this, relative to the brain around it.
_MAX_FLUID_INTENSITY = 0.4
#: Cortex is brighter than this, relative to the brain around it.
_MIN_CORTEX_INTENSITY = 0.55
#: Cortex is darker than this, relative to the brain around it. The scalp is brighter.
_MAX_CORTEX_INTENSITY = 1.1
#: Brain above this percentile of the bias-corrected intensity counts as white matter.
_WHITE_PERCENTILE = 60
#: White matter without a label takes that of cortex within this distance.
_WHITE_REACH_MM = 3.0
#: Other tissue without a label takes the nearest one within this distance.
_GREY_REACH_MM = 7.0

#: Depths are computed for about this many points at a time, to bound the memory.
_CHUNK_POINTS = 4096


@dataclass(frozen=True)
class Brain:
    """What the atlas shows of an anatomical image. The fields are stored by name.

    - ``likeness`` is the correlation of the image's folds with the template's, after the ``warp``.
    - ``labels`` has FreeSurfer's numbers on the image's grid, and its mask is the brain mask.
    - ``doubts`` has the bit flags `UNCERTAIN_NAME`, `UNCERTAIN_SIDE` and `UNMATCHED`, on the warp's
      grid.
    - ``hull`` (k, 4) has the outward unit normal and the offset in mm of each plane of the brain's
      convex hull.
    - ``views`` are the renderings of the cortical surface.
    """

    likeness: float
    warp: Warp
    labels: Volume
    doubts: Array
    hull: Array
    views: list[View]

    def doubts_at(self, points: Array) -> Array:
        """The bit flags (n,) of ``doubts``, at ``points`` (n, 3) in mm."""
        return lookup(self.doubts, self.warp.patient, points)

    def depth_at(self, points: Array) -> Array:
        """The depth (n,) in mm of ``points`` (n, 3) below the brain's convex hull; 0 outside it.

        The hull stands in for the skull, since both bridge the sulci and the cisterns.
        """
        normals = self.hull[:, :3].T.astype(np.float32)
        offsets = self.hull[:, 3].astype(np.float32)
        chunks = np.array_split(points.astype(np.float32), 1 + len(points) // _CHUNK_POINTS)
        depths = [-(chunk @ normals + offsets).max(axis=1) for chunk in chunks]
        return np.concatenate(depths).clip(0)


def midline_of(warp: Warp) -> Midline:
    """The template's plane x = 0, carried to the patient by the affine part of ``warp`` alone."""
    *normal, shift = (warp.template @ np.linalg.inv(warp.patient))[0]
    length = np.linalg.norm(normal)
    return Midline(np.array(normal) / length, float(-shift / length))


def _upright_grid(warp: Warp) -> tuple[tuple[int, ...], Array]:
    """The shape and affine of a 1 mm grid around the brain, along the template's axes."""
    u, _, vt = np.linalg.svd(warp.patient[:3, :3])
    size = np.array(warp.shifts.shape[1:]) - 1
    shape = np.ceil(size * voxel_edges(warp.patient)).astype(int)
    affine = np.eye(4)
    affine[:3, :3] = u @ vt  # The nearest orthogonal matrix.
    affine[:3, 3] = apply_affine(warp.patient, size / 2) - affine[:3, :3] @ (shape - 1) / 2
    return tuple(shape.tolist()), affine


def _soft_brain_mask(registration: Normalisation, template: Volume, lesion: Volume) -> Volume:
    """The brain's mask from 0 to 1 on the warp's grid: the template's, with adjoining cortex."""
    warp = registration.warp
    intensity = registration.flat
    template_brain = warp.onto_patient(
        ndimage.gaussian_filter(template.mask.astype(np.float32), 0.7)
    )
    in_lesion = linear_on(lesion, template_brain.shape, warp.patient) > 0.5
    like_cortex = (intensity > _MIN_CORTEX_INTENSITY) & (intensity < _MAX_CORTEX_INTENSITY)
    tissue = ndimage.binary_opening(like_cortex | in_lesion)
    brain = ndimage.binary_dilation(template_brain > 0.5, iterations=2, mask=tissue)
    # The template's mask has fluid around the cortex, which would make every area seem deeper. So
    # the outer two voxels stay only where they are near tissue.
    not_fluid = (intensity > _MAX_FLUID_INTENSITY) | in_lesion
    tissue_share = ndimage.gaussian_filter(not_fluid * brain * np.float32(1), 1.0)
    brain = ndimage.binary_erosion(brain, iterations=2) | (brain & (tissue_share > 0.35))
    soft = ndimage.gaussian_filter(ndimage.binary_fill_holes(brain).astype(np.float32), 1.0)
    return Volume(soft, soft > 0.5, warp.patient)


def _labels_at(template_points: Array, is_white: Array, atlas: Volume) -> Array:
    """Label (n,) the brain's voxels, which lie at ``template_points`` (n, 3) in mm.

    One brain's cortex is thicker here and thinner there than the atlas's. So a voxel takes the
    nearest label of its hemisphere within a reach that depends on whether it ``is_white`` (n,).
    Beyond that it is labelled as white matter. The ``atlas`` must have RAS voxels of 1 mm.
    """
    labels = np.zeros(len(template_points), np.int16)
    midline_column = round(-atlas.affine[0, 3])
    halves = slice(None, midline_column + 1), slice(midline_column, None)
    for side, half, white_label in zip((-1, 1), halves, WHITE_MATTER, strict=True):
        on_side = side * template_points[:, 0] >= 0
        hemisphere = atlas.data[half]
        # The column on the midline belongs to both sides, and may hold either's label.
        base = LEFT_CORTEX if side < 0 else RIGHT_CORTEX
        hemisphere = np.where(is_cortex(hemisphere), hemisphere % 1000 + base, hemisphere)
        voxels = apply_affine(np.linalg.inv(atlas.affine), template_points[on_side])
        voxels = np.rint(voxels).astype(np.intp)
        voxels = (voxels - (half.start or 0, 0, 0)).clip(0, np.array(hemisphere.shape) - 1).T
        nearest = ndimage.distance_transform_edt(
            hemisphere == 0, return_distances=False, return_indices=True
        )[:, *voxels]
        distance = np.linalg.norm(nearest - voxels, axis=0)
        nearest_label = hemisphere[tuple(nearest)]
        reach = np.where(is_white[on_side], _WHITE_REACH_MM, _GREY_REACH_MM)
        reach[is_white[on_side] & ~is_cortex(nearest_label)] = 0
        labels[on_side] = np.where(distance <= reach, nearest_label, white_label)
    return labels


def _doubts(registration: Normalisation, brain: Volume, lesion: Volume) -> tuple[Array, Array]:
    """Each voxel's bit flags of doubt, and its x in the template in mm, on the warp's grid."""
    warp = registration.warp
    shape = brain.mask.shape
    edges = voxel_edges(brain.affine)

    def near(mask: Array) -> Array:
        return ndimage.distance_transform_edt(~mask, edges) <= NEAR_MM if mask.any() else mask

    points = grid_points(shape, warp.patient)
    plane = midline_of(warp)
    template_x = warp.to_template(points)[:, 0].reshape(shape).astype(np.float32)
    from_plane = (points @ plane.normal - plane.offset).reshape(shape)
    on_midline = (np.abs(template_x) < _ON_MIDLINE_MM) & brain.mask
    near_shift = near(on_midline & (np.abs(from_plane) > _SHIFTED_MM))
    near_lesion = near(linear_on(lesion, shape, warp.patient) > 0)
    name_in_doubt = registration.poor | near_lesion | near_shift
    # The warp follows a bend only in part, so a hemisphere may reach further across there.
    strip_mm = np.where(near_shift, 2 * MIDLINE_STRIP_MM, MIDLINE_STRIP_MM)
    between_midline_and_plane = template_x * from_plane < 0
    side_in_doubt = (np.abs(template_x) <= strip_mm) | between_midline_and_plane
    flags = (
        UNCERTAIN_NAME * name_in_doubt
        + UNCERTAIN_SIDE * side_in_doubt
        + UNMATCHED * registration.unmatched
    )
    return flags.astype(np.uint8), template_x


def _surface_views(
    image: Volume, registration: Normalisation, brain: Volume, template_x: Array
) -> list[View]:
    """Render the cortex from the bias-corrected ``image``, on an upright grid."""
    shape, affine = _upright_grid(registration.warp)

    def upright(on_warp_grid: Array) -> Array:
        return linear_on(replace(brain, data=on_warp_grid), shape, affine)

    bias = upright(registration.level)
    corrected = linear_on(image, shape, affine) / np.maximum(bias, 1e-9)
    return views_of(np.minimum(corrected, 1.5), upright(brain.data), upright(template_x), affine)


def brain_of(
    image: Volume, lesion: Array, registration: Normalisation, template: Volume, atlas: Volume
) -> Brain:
    """Mask, label and render the brain in an ``image`` that was registered to the ``template``.

    ``lesion`` is a mask on the image's grid, and the labels are returned on that grid too.
    """
    from scipy.spatial import ConvexHull  # Slow to import.

    warp = registration.warp
    lesion_volume = Volume(lesion, lesion, image.affine)
    brain = _soft_brain_mask(registration, template, lesion_volume)
    bias = Volume(registration.level, lesion, warp.patient)
    mask = linear_on(brain, lesion.shape, image.affine) > 0.25
    points = apply_affine(image.affine, np.argwhere(mask))
    intensity = image.data[mask] / interpolate(bias, points)
    is_white = intensity > np.percentile(intensity, _WHITE_PERCENTILE)
    labels = _labels_at(warp.to_template(points), is_white, atlas)
    doubts, template_x = _doubts(registration, brain, lesion_volume)
    return Brain(
        likeness=registration.likeness,
        warp=warp,
        labels=Volume(unmask(labels, mask), mask, image.affine),
        doubts=doubts,
        hull=ConvexHull(brain.points[::3]).equations,
        views=_surface_views(image, registration, brain, template_x),
    )
