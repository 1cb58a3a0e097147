"""Registration of a patient's T1w image to the template, and its checks (docs/names.md).

An affine transform finds the head, by mutual information. A deformation then matches the folds.
Nothing rests on what the image shows within the lesion.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .brain import evenly_lit, without_bridges
from .grids import Array, Volume, apply_affine, voxel_edges
from .information import Level, brightness
from .resampling import blurred, coarsened, linear_on, shading, smooth
from .rigid import rigid_matrix
from .warps import Warp, deformation

#: The blur in mm and the number of samples of the affine search's two levels.
_COARSE, _FINE = (4.0, 3_000), (2.0, 20_000)
#: The search starts from these heights in mm and nods in radians, with a usual brain's size,
#: and without a nod also with small ones.
_HEIGHTS, _NODS, _USUAL_SIZE, _SMALL_SIZES = (-15, 10), (-0.45, 0, 0.45), 0.92, (0.78, 0.67)
#: A brain's size along any axis, over the template's.
_SIZES = 0.6, 1.2
#: The image must be this long in mm, have no larger voxels, and hold this share of the brain.
_SHORTEST_MM, _COARSEST_MM, _LEAST_SEEN = 90.0, 4.0, 0.75
#: The least correlation of the images' detail: before the deformation, after it, and locally.
_FOUND, _MATCHED, _LOCALLY = 0.2, 0.6, 0.3
#: The scales of that detail. After the deformation it is the folds, which a blurred image lacks.
_DETAIL_MM, _FOLDS_MM, _LOCAL_MM = 8.0, 3.0, 8.0
#: The deformation follows the skull too, which keeps the brain's edge from the scalp.
_AROUND_MM = 14.0
#: Tissue is doubtful where the warp changes its volume by more than this factor.
_STRAINED = 2.5


class MismatchError(Exception):
    """The image could not be registered. Its text is the reason, as a clause."""


@dataclass(frozen=True)
class Normalisation:
    """The ``warp``, and the ``likeness`` that it gives.

    On the warp's grid: the local brightness of the brain (its ``level``), the image over that
    (``flat``), and the places where the match is ``poor``.
    """

    warp: Warp
    likeness: float
    level: Array
    flat: Array
    poor: Array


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


def _details(images: tuple[Array, Array], where: Volume, sigma: float = _DETAIL_MM) -> list[Array]:
    """Each image less its average around each place, in the mask of ``where``."""
    parts = [replace(where, data=data * where.mask) for data in images]
    return [(part.data - smooth(part, sigma)) * where.mask for part in parts]


def _correlation(own: Array, other: Array) -> float:
    return float(np.vdot(own, other) / (np.linalg.norm(own) * np.linalg.norm(other) + 1e-30))


def _locally(own: Array, other: Array, grid: Volume) -> Array:
    shared, a, b = (
        blurred(replace(grid, data=each), _LOCAL_MM) for each in (own * other, own**2, other**2)
    )
    return shared / (np.sqrt(a * b) + 1e-30)


def register_to_template(image: Volume, lesion: Array, template: Volume) -> Normalisation:
    """Register a head or a brain that is `without_lesion`, or raise `MismatchError`.

    ``lesion`` is on the image's grid. The template's data go on beyond its mask, the brain.
    """
    _require_a_head(image)
    head = evenly_lit(small := coarsened(image, 2.0))
    matrix = _affine(head, template)
    unlike = "it does not look like the T1-weighted image of a brain in its header's orientation"
    sizes = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if not _SIZES[0] < sizes.min() <= sizes.max() < _SIZES[1]:
        raise MismatchError(unlike)

    shape, grid, edges = template.mask.shape, matrix @ template.affine, voxel_edges(template.affine)
    lit, raw = (linear_on(each, shape, grid) for each in (head, small))
    hidden = linear_on(Volume(lesion, lesion, image.affine), shape, grid) > 0
    seen = linear_on(replace(head, data=np.ones_like(head.data)), shape, grid) > 0
    inner = replace(template, mask=ndimage.binary_erosion(template.mask, iterations=2))
    brain_only = template.data * template.mask / np.median(template.values)
    usable = replace(inner, mask=inner.mask & seen & ~hidden)
    if _correlation(*_details((np.minimum(lit, 1.4), brain_only), usable)) < _FOUND:
        raise MismatchError(unlike)
    if (share := (seen & (lit > 0.05))[template.mask].mean()) < _LEAST_SEEN:
        raise MismatchError(f"it holds only {share:.0%} of the brain")

    tissue = template.mask & (lit > 0.6)
    level = shading(Volume(raw, tissue, grid), tissue, 15.0)
    flat = raw / level
    fixed, moving = np.minimum(flat, 1.4), template.data / np.median(template.values)
    beyond = ndimage.distance_transform_edt(~template.mask, edges) > _AROUND_MM
    warp = Warp(grid, template.affine, deformation(fixed, moving, hidden | ~seen | beyond))

    usable = replace(inner, mask=(warp.pulled(inner.mask.astype("f4")) > 0.5) & seen & ~hidden)
    images = fixed, warp.pulled(brain_only)
    if (likeness := _correlation(*_details(images, usable, _FOLDS_MM))) < _MATCHED:
        raise MismatchError(f"its folds do not match the template's (likeness {likeness:.2f})")
    (own, other), stretch = _details(images, usable), warp.stretch
    strain = smooth(replace(usable, data=np.log(stretch.clip(0.01)) * usable.mask), 4.0)
    poor = (_locally(own, other, template) < _LOCALLY) | (np.abs(strain) > np.log(_STRAINED))
    return Normalisation(warp, likeness, level, flat, poor | (stretch <= 0) | ~seen)
