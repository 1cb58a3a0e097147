"""Where an image has brain, and the removal of shading, speckle and vessels from an anatomy."""

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, bounding_box, lookup, voxel_edges, voxel_volume
from .resampling import coarsened, flattened, linear_on, nearest_on, shading

#: In an image that is `evenly_lit`, what is brighter than this is tissue, and not fluid or bone.
TISSUE_BRIGHTNESS = 0.6
#: Such an image is cut off at this brightness before it is matched, since fat is brighter.
BRIGHTEST_TISSUE = 1.4
#: The coil's shading is an image's mean under a Gaussian of this sigma.
SHADING_SIGMA_MM = 20.0

# The brain mask's constants were set by judgement. tests/geometry/test_brain.py tests them.

#: Brain has over this share of the brightness of the brain around it.
_BRAIN_SHARE = 0.5
#: It also has over this share of the whole brain's median brightness.
_DARKEST_BRAIN_SHARE = 0.15
#: What has this many times the usual brightness is left out of the estimate of the shading.
_ATYPICAL_FACTOR = 1.3
#: A smaller mask is no brain, nor a slab of one.
_LEAST_ML = 10.0
#: Bridges from the brain to the scalp and the eyes are thinner than twice this.
_BRIDGE_MM = 6.0
#: A body is kept if its core has this share of the largest one's volume.
_LARGE_BODY_SHARE = 0.3

#: Speckle departs from its neighbours by over this share of an image's range. Set by judgement.
_SPECKLE_SHARE = 0.13

# The darkening of vessels was chosen on the ten gliomas of docs/evidence/names.md.

#: An enhancing vessel is thinner than this.
_VESSEL_MM = 5.0
#: It is brighter than its sides by this share of the brain's brightness.
_VESSEL_CONTRAST = 0.15

# The measure of enhancement was set by judgement. That page's table "other_images" has its values.

#: Enhancing tissue is this many times as bright as white matter.
_ENHANCING_FACTOR = 1.3
#: So is the scalp's fat, so only what lies deeper than this counts.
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
    core = np.r_[False, sizes >= _LARGE_BODY_SHARE * sizes.max()][labels]
    return bright & (ndimage.distance_transform_edt(~core, edges) <= _BRIDGE_MM + edges.min())


def brain_mask(reference: Volume) -> Array:
    """A BOLD image's brain where it has signal; dropout and dark lesions are holes in it.

    A fixed threshold would lose the deep brain, which coils see least. So the shading is estimated
    from the mask, and the mask from the image without its shading, in turns.
    """
    data = reference.data
    edges = voxel_edges(reference.affine)
    mask = data > _BRAIN_SHARE * np.median(data[data >= min(data.mean(), data.max())])
    if not mask.any() or data.max() <= 0:
        return mask & False
    for _ in range(3):
        # A bright tumour or cavity must not raise the level for the tissue beside it.
        level = flattened(reference, mask, SHADING_SIGMA_MM).data
        typical = mask & (level < _ATYPICAL_FACTOR * np.median(level[mask]))
        bright = flattened(reference, typical, SHADING_SIGMA_MM).data > _BRAIN_SHARE
        bright &= data > _DARKEST_BRAIN_SHARE * np.median(data[mask])
        mask = without_bridges(bright, edges)
        if not mask.any():
            break
    return mask


def is_a_brain(mask: Array, affine: Array) -> bool:
    """Whether a `brain_mask` is large enough for any part of one."""
    return bool(mask.sum() * voxel_volume(affine) >= 1000 * _LEAST_ML)


def evenly_lit(head: Volume) -> Volume:
    """An anatomical image without its coil's shading, in which tissue is about 1."""
    tissue = head.data > np.median(head.data[head.data >= head.data.mean()]) / 2
    return flattened(head, tissue, SHADING_SIGMA_MM)


def without_speckle(image: Volume) -> Volume:
    """An anatomical image with its air and bone set to zero, if they are speckle.

    They are in the ratio image of an MP2RAGE. Any other image is returned as it is.
    """
    data = image.data
    sample = data[::2, ::2, ::2]
    if min(data.shape) < 8 or not sample.any():
        return image
    low, high = np.percentile(sample[sample != 0], [1, 99])
    threshold = _SPECKLE_SHARE * (high - low)
    # The six faces of the image are mostly air. Each is compared with the plane next to it.
    steps = [
        np.median(np.abs(np.diff(np.take(data, planes, axis), axis=axis)))
        for planes in ([1, 2], [-2, -3])
        for axis in range(3)
    ]
    if np.median(steps) < threshold:
        return image
    departure = np.abs(data - ndimage.uniform_filter(data, 3))
    return image.within(ndimage.uniform_filter(departure, 3) < threshold)


def without_vessels(image: Volume, level: Volume) -> Volume:
    """A T1w image in which what is thin and brighter than white matter is dark.

    Contrast agent makes the vessels and the dura bright. They lie in the sulci, which are dark in
    the template. ``level`` is the brain's local brightness, and its mask the brain.
    """
    brain = nearest_on(level.mask, level.affine, image.mask.shape, image.affine)
    if not brain.any():
        return image
    box = bounding_box(brain)
    box_affine = Volume(brain, brain, image.affine).cropped().affine
    brain = brain[box]
    data = image.data.copy()
    flat = data[box] / np.maximum(linear_on(level, brain.shape, box_affine), 1e-9)
    tissue = flat[brain & (flat > TISSUE_BRIGHTNESS)]
    if not tissue.size:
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
    tissue = evenly_lit(rough).data > TISSUE_BRIGHTNESS
    brain = ndimage.binary_fill_holes(without_bridges(tissue, edges))
    inner = ndimage.distance_transform_edt(brain, edges) > _UNDER_SCALP_MM
    if not inner.any():
        return 0.0
    heights = rough.within(inner).points[:, 2]
    inner[inner] = heights > heights.max() - _ABOVE_ORBITS_MM
    level = Volume(shading(rough, inner, SHADING_SIGMA_MM), inner, rough.affine)
    fine = coarsened(image, 1.0)
    inside = fine.within(nearest_on(inner, rough.affine, fine.mask.shape, fine.affine))
    flat = inside.values / lookup(level.data, level.affine, inside.points)
    white_matter = np.percentile(flat, 80)
    return float(np.mean(flat > _ENHANCING_FACTOR * white_matter))
