"""Where an image has brain."""

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, bounding_box, lookup, voxel_edges, voxel_volume
from .resampling import coarsened, flattened, linear_on, nearest_on, shading

#: Tissue has this share of the brightness of the brain around it.
_BRIGHT = 0.5
_SHADING_MM = 20.0
_LEAST_ML = 10.0
#: Bridges from the brain to the scalp and the eyes are thinner than twice this.
_BRIDGE_MM = 6.0
#: Speckle departs from its neighbours by over this share of an image's range.
_SPECKLE = 0.13
#: An enhancing vessel is thinner than this, and brighter than its sides by this share of the brain.
_VESSEL_MM = 5.0
_VESSEL_CONTRAST = 0.15
#: Enhancing tissue is this many times as bright as white matter. So is fat, which lies less deep.
_ENHANCING = 1.3
_UNDER_SCALP_MM = 18.0
#: From there down, so much of the brain lies above the fat of the orbits and the skull's base.
_ABOVE_ORBITS_MM = 60.0


def without_bridges(bright: Array, edges: Array) -> Array:
    """The large bodies of a mask with voxels of these ``edges``, less what hangs on them thinly."""
    filled = ndimage.binary_fill_holes(bright)
    labels = ndimage.label(ndimage.distance_transform_edt(filled, edges) > _BRIDGE_MM)[0]
    sizes = np.bincount(labels.ravel())[1:]
    if not len(sizes):
        return bright
    core = np.r_[False, sizes >= 0.3 * sizes.max()][labels]
    return bright & (ndimage.distance_transform_edt(~core, edges) <= _BRIDGE_MM + edges.min())


def brain_mask(reference: Volume) -> Array:
    """A BOLD image's brain where it has signal; dropout and dark lesions are holes in it.

    A fixed threshold would lose the deep brain, which coils see least. So the shading is estimated
    from the mask, and the mask from the image without its shading, in turns.
    """
    data = reference.data
    edges = voxel_edges(reference.affine)
    mask = data > _BRIGHT * np.median(data[data >= min(data.mean(), data.max())])
    if not mask.any() or data.max() <= 0:
        return mask & False
    for _ in range(3):
        # A bright tumour or cavity must not raise the level for the tissue beside it.
        level = flattened(reference, mask, _SHADING_MM).data
        typical = mask & (level < 1.3 * np.median(level[mask]))
        bright = flattened(reference, typical, _SHADING_MM).data > _BRIGHT
        bright &= data > 0.15 * np.median(data[mask])
        if not (mask := without_bridges(bright, edges)).any():
            break
    return mask


def is_a_brain(mask: Array, affine: Array) -> bool:
    """Whether a `brain_mask` is large enough for any part of one."""
    return bool(mask.sum() * voxel_volume(affine) >= 1000 * _LEAST_ML)


def evenly_lit(head: Volume) -> Volume:
    """An anatomical image without its coil's shading, in which tissue is about 1."""
    tissue = head.data > np.median(head.data[head.data >= head.data.mean()]) / 2
    return flattened(head, tissue, _SHADING_MM)


def without_speckle(image: Volume) -> Volume:
    """An anatomical image with dark air and bone, if they are noise as in an MP2RAGE's ratio."""
    data = image.data
    sample = data[::2, ::2, ::2]
    if min(data.shape) < 8 or not sample.any():
        return image
    low, high = np.percentile(sample[sample != 0], [1, 99])
    rough = _SPECKLE * (high - low)
    faces = [np.take(data, [1, 2], k) for k in range(3)] + [
        np.take(data, [-2, -3], k) for k in range(3)
    ]
    steps = [np.median(np.abs(np.diff(face, axis=k % 3))) for k, face in enumerate(faces)]
    if np.median(steps) < rough:
        return image
    departure = np.abs(data - ndimage.uniform_filter(data, 3))
    return image.within(ndimage.uniform_filter(departure, 3) < rough)


def without_vessels(image: Volume, level: Volume) -> Volume:
    """A T1w image in which what is thin and brighter than white matter is dark.

    Contrast agent makes the vessels and the dura bright. They lie in the sulci, which are dark in
    the template. ``level`` is the brain's local brightness, and its mask the brain.
    """
    brain = nearest_on(level.mask, level.affine, image.mask.shape, image.affine)
    if not brain.any():
        return image
    box = bounding_box(brain)
    placed = Volume(brain, brain, image.affine).cropped().affine
    brain = brain[box]
    data = image.data.copy()
    flat = data[box] / np.maximum(linear_on(level, brain.shape, placed), 1e-9)
    if not (tissue := flat[brain & (flat > 0.6)]).size:
        return image
    usual, white = np.percentile(tissue, [50, 85])
    brighter_than_white = flat > white + (white - usual)
    width = 2 * (_VESSEL_MM / 2 / voxel_edges(image.affine)).astype(int) + 1
    thin = flat - ndimage.grey_opening(flat, width) > _VESSEL_CONTRAST
    vessels = brain & brighter_than_white & thin
    data[box][vessels] = ndimage.grey_erosion(data[box], width)[vessels]
    return Volume(data, image.mask, image.affine)


def enhancement(image: Volume) -> float:
    """The share of a T1w image's brain that is far brighter than white matter.

    Contrast agent raises it. So does the inflow of blood, so compare only images of one head.
    """
    rough = coarsened(image, 3.0)
    edges = voxel_edges(rough.affine)
    brain = ndimage.binary_fill_holes(without_bridges(evenly_lit(rough).data > 0.6, edges))
    inner = ndimage.distance_transform_edt(brain, edges) > _UNDER_SCALP_MM
    if not inner.any():
        return 0.0
    heights = rough.within(inner).points[:, 2]
    inner[inner] = heights > heights.max() - _ABOVE_ORBITS_MM
    level = Volume(shading(rough, inner, _SHADING_MM), inner, rough.affine)
    fine = coarsened(image, 1.0)
    inside = fine.within(nearest_on(inner, rough.affine, fine.mask.shape, fine.affine))
    flat = inside.values / lookup(level.data, level.affine, inside.points)
    return float(np.mean(flat > _ENHANCING * np.percentile(flat, 80)))
