"""Registration of a patient's T1w image to the template, and its checks (docs/clinic/names.md).

An affine transform finds the head, by mutual information. A deformation then matches the folds.
Nothing rests on what the image shows within the lesion.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .brain import evenly_lit, without_bridges, without_vessels
from .grids import Array, Volume, apply_affine, voxel_edges
from .information import Level, brightness
from .resampling import coarsened, linear_on, shading
from .rigid import rigid_matrix
from .template_likeness import DETAIL_MM, FOLDS_MM, Comparison
from .warps import Warp, deformation

#: The blur in mm and the number of samples of the affine search's two levels.
_COARSE = (4.0, 3_000)
_FINE = (2.0, 20_000)
#: The search starts from these heights in mm and nods in radians, with a usual brain's size,
#: and without a nod also with small ones.
_HEIGHTS = (-15, 10)
_NODS = (-0.45, 0, 0.45)
_USUAL_SIZE = 0.92
_SMALL_SIZES = (0.78, 0.67)
#: A brain's size along any axis, over the template's.
_SIZES = 0.6, 1.2
#: The image must be this long in mm, have no larger voxels, and hold this share of the brain.
_SHORTEST_MM = 90.0
_COARSEST_MM = 4.0
_LEAST_SEEN = 0.75
#: No wrong image has reached this likeness. Below it, thick slices, contrast agent or a tumour may
#: be the cause, so the image must have this lead over its own reverse.
_SURE = 0.6
_LEAD = 0.1
#: What stands in for the likeness of a reverse in which no brain is found.
_MOST_WHEN_NOT_FOUND = 0.35
#: The least `Comparison.sharpness` and `Comparison.white_over_grey`.
_LEAST_SHARPNESS = 0.42
_LEAST_CONTRAST = 0.045
#: Under these local likenesses, a name is uncertain, and withheld.
_POOR_LOCALLY = 0.45
_UNMATCHED_LOCALLY = 0.25
#: The deformation follows the skull too, which keeps the brain's edge from the scalp.
_AROUND_MM = 14.0
#: Tissue is doubtful where the warp changes its volume by more than this factor.
_STRAINED = 2.5
_UNLIKE = "it does not look like the T1-weighted image of a brain in its header's orientation"


class MismatchError(Exception):
    """The image could not be registered. Its text is the reason, as a clause."""


@dataclass(frozen=True)
class Normalisation:
    """The ``warp``, and the ``likeness`` that it gives.

    On the warp's grid: the local brightness of the brain (its ``level``), the image over that
    (``flat``), the places where the match is ``poor``, and those of them that are ``unmatched``.
    """

    warp: Warp
    likeness: float
    level: Array
    flat: Array
    poor: Array
    unmatched: Array


def without_lesion(image: Volume, lesion: Array) -> Volume:
    """The image with the lesion, and the voxels that touch it, as bright as the tissue around."""
    if not lesion.any():
        return image
    hidden = ndimage.binary_dilation(lesion)
    ring = ndimage.binary_dilation(hidden, iterations=4) & ~hidden
    fill = np.percentile(image.data[ring], 60) if ring.any() else 0
    return Volume(np.where(hidden, np.float32(fill), image.data), image.mask | hidden, image.affine)


def _require_a_head(image: Volume) -> None:
    edges = voxel_edges(image.affine)
    if edges.max() > _COARSEST_MM:
        raise MismatchError(f"its voxels of {edges.max():.1f} mm are too coarse to show the gyri")
    if (edges * image.mask.shape).min() < _SHORTEST_MM:
        raise MismatchError("it is too small to hold a whole brain")
    if not image.data.max() > max(image.data.mean(), 0):
        raise MismatchError("it is blank")


def _affine(head: Volume, template: Volume) -> Array:
    """The matrix (4, 4) from the template's millimetres to the head's."""
    head = replace(head, data=np.minimum(head.data, 1.5))  # Fat is brighter.
    rough = coarsened(head, 4.0)
    body = apply_affine(
        rough.affine, np.argwhere(without_bridges(rough.data > 0.6, voxel_edges(rough.affine)))
    )
    if len(body) < 1000:
        raise MismatchError("no head was found in it")
    near = replace(template, mask=ndimage.binary_dilation(template.mask, iterations=2))
    coarse, fine = (
        Level.of_brightness(near, sigma, count, brightness(source, sigma))
        for source, (sigma, count) in ((rough, _COARSE), (head, _FINE))
    )
    middle = template.points.mean(axis=0)

    def start(height: float, nod: float, size: float) -> Array:
        centre = body[body[:, 2] > body[:, 2].max() - 130 * size].mean(axis=0)  # Without the neck.
        centred = np.diag([size, size, size, 1.0])
        centred[:3, 3] = centre - size * middle
        return rigid_matrix(np.r_[0, 0, height, nod, 0, 0], centre) @ centred

    poses = [*((nod, _USUAL_SIZE) for nod in _NODS), *((0, size) for size in _SMALL_SIZES)]
    starts = (start(height, *pose) for height in _HEIGHTS for pose in poses)
    ends = sorted(map(coarse.climb, starts), key=lambda end: -end[0])
    best = max((coarse.climb(each, rigid=False) for _, each in ends[:3]), key=lambda end: end[0])
    return fine.climb(best[1], rigid=False)[1]


@dataclass(frozen=True)
class _Aligned:
    """An image on the template's ``grid``, where the affine transform lays that in the patient.

    ``flat`` is the image without its vessels, over the ``level`` of the brain around each voxel.
    The image has data where it is ``seen``, and its lesion is ``hidden``.
    """

    grid: Array
    level: Array
    flat: Array
    seen: Array
    hidden: Array

    @property
    def fixed(self) -> Array:
        """What is matched. Fat is brighter than this."""
        return np.minimum(self.flat, 1.4)


def _aligned(image: Volume, lesion: Array, template: Volume) -> _Aligned:
    small = coarsened(image, 2.0)
    head = evenly_lit(small)
    matrix = _affine(head, template)
    sizes = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if not _SIZES[0] < sizes.min() <= sizes.max() < _SIZES[1]:
        raise MismatchError(_UNLIKE)

    shape = template.mask.shape
    grid = matrix @ template.affine
    lit = linear_on(head, shape, grid)
    hidden = linear_on(Volume(lesion, lesion, image.affine), shape, grid) > 0
    seen = linear_on(replace(head, data=np.ones_like(head.data)), shape, grid) > 0
    usable = _inner(template) & seen & ~hidden
    unwarped = Comparison(np.minimum(lit, 1.4), _brain_only(template), usable, template.affine)
    if unwarped.likeness(DETAIL_MM) <= 0:
        raise MismatchError(_UNLIKE)
    if (share := (seen & (lit > 0.05))[template.mask].mean()) < _LEAST_SEEN:
        raise MismatchError(f"it holds only {share:.0%} of the brain")

    tissue = template.mask & (lit > 0.6)
    level = shading(Volume(linear_on(small, shape, grid), tissue, grid), tissue, 15.0)
    unenhanced = without_vessels(image, Volume(level, template.mask, grid))
    flat = linear_on(coarsened(unenhanced, 2.0), shape, grid) / level
    return _Aligned(grid, level, flat, seen, hidden)


def _inner(template: Volume) -> Array:
    """The template's brain without its rim, which any brain would match."""
    return ndimage.binary_erosion(template.mask, iterations=2)


def _brain_only(template: Volume) -> Array:
    return template.data * template.mask / np.median(template.values)


def _warped(aligned: _Aligned, template: Volume) -> tuple[Warp, Comparison]:
    """The warp, and the two images under it."""
    edges = voxel_edges(template.affine)
    beyond = ndimage.distance_transform_edt(~template.mask, edges) > _AROUND_MM
    ignored = aligned.hidden | ~aligned.seen
    moving = template.data / np.median(template.values)
    warp = Warp(aligned.grid, template.affine, deformation(aligned.fixed, moving, ignored | beyond))
    usable = (warp.pulled(_inner(template).astype(np.float32)) > 0.5) & ~ignored
    expected = warp.pulled(_brain_only(template))
    return warp, Comparison(aligned.fixed, expected, usable, template.affine)


def _likeness_when_reversed(image: Volume, lesion: Array, template: Volume) -> float:
    """The likeness that a warp reaches by chance: for the same image, turned back to front."""
    try:
        aligned = _aligned(image.moved(np.diag([1.0, -1, 1, 1])), lesion, template)
    except MismatchError:
        return _MOST_WHEN_NOT_FOUND
    return _warped(aligned, template)[1].likeness(FOLDS_MM)


def register_to_template(image: Volume, lesion: Array, template: Volume) -> Normalisation:
    """Register a head or a brain that is `without_lesion`, or raise `MismatchError`.

    ``lesion`` is on the image's grid. The template's data go on beyond its mask, the brain.
    """
    _require_a_head(image)
    aligned = _aligned(image, lesion, template)
    warp, images = _warped(aligned, template)
    likeness = images.likeness(FOLDS_MM)
    if images.sharpness < _LEAST_SHARPNESS:
        raise MismatchError("it is too blurred to show the gyri")
    if likeness < _SURE:
        if images.white_over_grey < _LEAST_CONTRAST:
            raise MismatchError(_UNLIKE)
        by_chance = _likeness_when_reversed(image, lesion, template)
        if likeness < by_chance + _LEAD:
            raise MismatchError(
                f"its folds match the template's by {likeness:.2f}, and by {by_chance:.2f} with "
                "front and back exchanged"
            )

    local = images.local_likeness()
    stretch = warp.stretch
    strain = images.averaged(np.log(stretch.clip(0.01)), 4.0)
    unmatched = ((local < _UNMATCHED_LOCALLY) & ~aligned.hidden) | ~aligned.seen
    poor = (local < _POOR_LOCALLY) | (np.abs(strain) > np.log(_STRAINED)) | (stretch <= 0)
    return Normalisation(warp, likeness, aligned.level, aligned.flat, poor | unmatched, unmatched)
