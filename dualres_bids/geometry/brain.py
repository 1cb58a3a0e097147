"""Where an image has brain."""

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, voxel_edges, voxel_volume
from .resampling import flattened

#: Tissue has this share of the brightness of the brain around it.
_BRIGHT = 0.5
_SHADING_MM, _LEAST_ML = 20.0, 10.0
#: Bridges from the brain to the scalp and the eyes are thinner than twice this.
_BRIDGE_MM = 6.0
#: Speckle departs from its neighbours by over this share of an image's range.
_SPECKLE = 0.13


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
    data, edges = reference.data, voxel_edges(reference.affine)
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
