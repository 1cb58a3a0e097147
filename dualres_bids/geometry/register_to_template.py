"""Registration of a patient's T1w image to the template, and its checks (docs/method/names.md).

An affine transform finds the head, by mutual information (`information.py`). A deformation then
matches the folds, by local correlation (`warps.py`). Nothing rests on what the image shows within
the lesion.

The result is judged by its *likeness*: the correlation of the two images' folds in the brain
(`template_likeness.py`). A deformation gives any head some likeness. So a middling one must beat
that of the same image with front and back exchanged. The method is ours.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .brain import BRIGHTEST_TISSUE, TISSUE_BRIGHTNESS, evenly_lit, without_bridges, without_vessels
from .grids import Array, Volume, apply_affine, voxel_edges
from .information import Level, Sampling, binned_brightness
from .resampling import coarsened, linear_on, shading
from .rigid import rigid_matrix
from .template_likeness import DETAIL_MM, FOLDS_MM, Comparison
from .warps import Warp, deformation

# The search's constants were set by judgement.

#: The two levels of the affine search.
_COARSE = Sampling(sigma_mm=4.0, points=3_000)
_FINE = Sampling(sigma_mm=2.0, points=20_000)
#: That search starts from each of these heights above the head's centre.
_START_HEIGHTS_MM = (-15, 10)
#: At each, it starts from these pitches with a brain of the usual size,
_START_PITCHES_RADIANS = (-0.45, 0, 0.45)
#: which is this many times the template's,
_USUAL_SCALE = 0.92
#: and without a pitch from these smaller sizes.
_SMALL_SCALES = (0.78, 0.67)
#: So many of the best rigid results go on to the affine search.
_AFFINE_STARTS = 3
#: The deformation matches the head up to this far outside the brain. It so follows the skull too,
#: which keeps the brain's edge from the scalp.
_SURROUND_MM = 14.0

# The checks' thresholds were set by judgement on the heads and the gliomas of
# docs/evidence/names.md.

#: The image must be this long along each axis.
_SHORTEST_MM = 90.0
#: Its voxels must have no longer edge.
_COARSEST_MM = 4.0
#: It must hold this share of the brain.
_LEAST_BRAIN_SHARE = 0.75
#: Along any axis, a brain is over this many times the template's size,
_SMALLEST_SCALE = 0.6
#: and under this many times.
_LARGEST_SCALE = 1.2
#: No wrong image has reached this likeness.
_SURE_LIKENESS = 0.6
#: Below it, thick slices, contrast agent or a tumour may be the cause. The image must then have
#: this much more likeness than its own reverse.
_LEAD_OVER_REVERSE = 0.1
#: The likeness that is assumed for a reverse in which no brain is found.
_LIKENESS_OF_FAILED_REVERSE = 0.35
#: The least `Comparison.sharpness`.
_LEAST_SHARPNESS = 0.42
#: The least `Comparison.white_over_grey`, for an image whose likeness is not sure.
_LEAST_CONTRAST = 0.045
#: Under this local likeness, the name of a gyrus is uncertain.
_POOR_LOCAL_LIKENESS = 0.45
#: Under this one, it is withheld.
_UNMATCHED_LOCAL_LIKENESS = 0.25
#: It is also uncertain where the warp changes the tissue's volume by more than this factor.
_MOST_VOLUME_FACTOR = 2.5

_UNLIKE = "it does not look like the T1-weighted image of a brain in its header's orientation"


class MismatchError(Exception):
    """The image could not be registered. Its text is the reason, as a clause."""


@dataclass(frozen=True)
class Normalisation:
    """The ``warp``, and the ``likeness`` that it gives.

    The arrays are on the warp's grid in the patient. ``level`` is the local brightness of the
    brain, and ``flat`` the image divided by that. The mask ``poor`` is where the match is doubtful,
    and ``unmatched`` the part of that where there is none.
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
    """Raise `MismatchError` if the image is too coarse, too small or blank."""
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
    tissue = without_bridges(rough.data > TISSUE_BRIGHTNESS, voxel_edges(rough.affine))
    head_points = apply_affine(rough.affine, np.argwhere(tissue))
    if len(head_points) < 1000:
        raise MismatchError("no head was found in it")

    # The template is the moving image, so that only the brain and its rim are sampled.
    brain = replace(template, mask=ndimage.binary_dilation(template.mask, iterations=2))
    coarse = Level.of_brightness(brain, _COARSE, binned_brightness(rough, _COARSE.sigma_mm))
    fine = Level.of_brightness(brain, _FINE, binned_brightness(head, _FINE.sigma_mm))
    starts = _starts(head_points, template.points.mean(axis=0))
    peaks = sorted(map(coarse.maximise, starts), key=lambda peak: -peak.information)
    matrix = coarse.best_motion([peak.motion for peak in peaks[:_AFFINE_STARTS]], rigid=False)
    return fine.maximise(matrix, rigid=False).motion


def _starts(head_points: Array, template_centre: Array) -> list[Array]:
    """The matrices (4, 4) from which the search starts, for a head at ``head_points`` (n, 3)."""
    heights = head_points[:, 2]
    poses = [(pitch, _USUAL_SCALE) for pitch in _START_PITCHES_RADIANS]
    poses += [(0, scale) for scale in _SMALL_SCALES]
    starts = []
    for height in _START_HEIGHTS_MM:
        for pitch, scale in poses:
            above_neck = heights > heights.max() - 130 * scale
            centre = head_points[above_neck].mean(axis=0)
            centred = np.diag([scale, scale, scale, 1.0])
            centred[:3, 3] = centre - scale * template_centre
            starts.append(rigid_matrix(np.r_[0, 0, height, pitch, 0, 0], centre) @ centred)
    return starts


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
        """The fixed image of the deformation, in which fat is no brighter than tissue."""
        return np.minimum(self.flat, BRIGHTEST_TISSUE)


def _aligned(image: Volume, lesion: Array, template: Volume) -> _Aligned:
    """Find the affine transform, and resample the image by it; or raise `MismatchError`."""
    small = coarsened(image, 2.0)
    head = evenly_lit(small)
    matrix = _affine(head, template)
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if not _SMALLEST_SCALE < scales.min() <= scales.max() < _LARGEST_SCALE:
        raise MismatchError(_UNLIKE)

    shape = template.mask.shape
    grid = matrix @ template.affine
    lit = linear_on(head, shape, grid)
    hidden = linear_on(Volume(lesion, lesion, image.affine), shape, grid) > 0
    seen = linear_on(replace(head, data=np.ones_like(head.data)), shape, grid) > 0
    usable = _inner(template) & seen & ~hidden
    without_fat = np.minimum(lit, BRIGHTEST_TISSUE)
    unwarped = Comparison(without_fat, _brain_only(template), usable, template.affine)
    if unwarped.likeness(DETAIL_MM) <= 0:
        raise MismatchError(_UNLIKE)
    share = (seen & (lit > 0.05))[template.mask].mean()
    if share < _LEAST_BRAIN_SHARE:
        raise MismatchError(f"it holds only {share:.0%} of the brain")

    tissue = template.mask & (lit > TISSUE_BRIGHTNESS)
    level = shading(Volume(linear_on(small, shape, grid), tissue, grid), tissue, 15.0)
    unenhanced = without_vessels(image, Volume(level, template.mask, grid))
    flat = linear_on(coarsened(unenhanced, 2.0), shape, grid) / level
    return _Aligned(grid, level, flat, seen, hidden)


def _inner(template: Volume) -> Array:
    """The template's brain without its rim, which any brain would match."""
    return ndimage.binary_erosion(template.mask, iterations=2)


def _brain_only(template: Volume) -> Array:
    """The template with a median of 1 in its brain, and zero outside."""
    return template.data * template.mask / np.median(template.values)


def _warped(aligned: _Aligned, template: Volume) -> tuple[Warp, Comparison]:
    """Find the warp, and compare the image with the template under it."""
    edges = voxel_edges(template.affine)
    beyond = ndimage.distance_transform_edt(~template.mask, edges) > _SURROUND_MM
    ignored = aligned.hidden | ~aligned.seen
    moving = template.data / np.median(template.values)
    warp = Warp(aligned.grid, template.affine, deformation(aligned.fixed, moving, ignored | beyond))
    usable = (warp.onto_patient(_inner(template).astype(np.float32)) > 0.5) & ~ignored
    expected = warp.onto_patient(_brain_only(template))
    return warp, Comparison(aligned.fixed, expected, usable, template.affine)


def _likeness_when_reversed(image: Volume, lesion: Array, template: Volume) -> float:
    """The likeness that a warp reaches by chance: for the same image, turned back to front."""
    try:
        aligned = _aligned(image.moved(np.diag([1.0, -1, 1, 1])), lesion, template)
    except MismatchError:
        return _LIKENESS_OF_FAILED_REVERSE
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
    if likeness < _SURE_LIKENESS:
        if images.white_over_grey < _LEAST_CONTRAST:
            raise MismatchError(_UNLIKE)
        by_chance = _likeness_when_reversed(image, lesion, template)
        if likeness < by_chance + _LEAD_OVER_REVERSE:
            raise MismatchError(
                f"its folds match the template's by {likeness:.2f}, and by {by_chance:.2f} with "
                "front and back exchanged"
            )

    poor, unmatched = _doubtful(aligned, warp, images)
    return Normalisation(warp, likeness, aligned.level, aligned.flat, poor, unmatched)


def _doubtful(aligned: _Aligned, warp: Warp, images: Comparison) -> tuple[Array, Array]:
    """The masks of where the match is poor or worse, and of where there is none."""
    local_likeness = images.local_likeness()
    jacobian = warp.jacobian
    log_jacobian = images.averaged(np.log(jacobian.clip(0.01)), 4.0)
    is_strained = np.abs(log_jacobian) > np.log(_MOST_VOLUME_FACTOR)
    is_folded = jacobian <= 0
    unmatched = ((local_likeness < _UNMATCHED_LOCAL_LIKENESS) & ~aligned.hidden) | ~aligned.seen
    poor = (local_likeness < _POOR_LOCAL_LIKENESS) | is_strained | is_folded | unmatched
    return poor, unmatched
