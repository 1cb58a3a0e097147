"""Masks as people draw, resample and save them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from nibabel import orientations

from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, Volume, same_grid
from .formats import open_image
from .headers import Geometry
from .nifti import Frame, Image, axis_order, read_companion, read_image

# The limits that tell labels, soft masks and intensities apart were set by judgement.

#: Values this near to each other are equal, and a value this near to a whole number is whole.
_TOLERANCE = 1e-3
#: Whole numbers up to this are labels: nobody scales a soft mask so coarsely.
_MAX_LABEL = 16
#: So few distinct whole numbers are labels, however large they are.
_FEW_LEVELS = 3
#: In a resampled label image, a label has at least this many voxels.
_MIN_LABEL_VOXELS = 20
#: Over this share of a label's voxels equal five or six of their neighbours, unlike an edge's.
_MIN_INTERIOR_SHARE = 0.4


def _is_whole(values: Array) -> Array:
    return np.abs(values - np.rint(values)) < _TOLERANCE


def is_label_image(volume: Volume) -> bool:
    """Whether the positive values are a few whole numbers."""
    levels = np.unique(volume.data[volume.data > 0])
    if not len(levels) or not _is_whole(levels).all():
        return False
    return bool(levels[-1] <= _MAX_LABEL or len(levels) <= _FEW_LEVELS)


def _lowest_label(volume: Volume) -> float:
    """The lowest value that is a label, or the maximum if the image is a soft mask.

    Interpolation blurs the edges of labels. A label is then a whole number that fills a region.
    """
    volume = volume.cropped(1)
    data = volume.data
    maximum = float(data.max())
    levels = np.unique(data[data > 0])
    if is_label_image(volume):
        return float(levels[0])
    equal_neighbours = sum(
        np.abs(np.roll(data, step, axis) - data) < _TOLERANCE
        for axis in range(3)
        for step in (-1, 1)
    )
    candidates = levels[_is_whole(levels) & (levels > 0.5) & (levels < maximum / 2)]
    for level in candidates[:_MAX_LABEL]:
        at_level = np.abs(data - level) < _TOLERANCE
        if at_level.sum() < _MIN_LABEL_VOXELS:
            continue
        if np.mean(np.asarray(equal_neighbours)[at_level] >= 5) > _MIN_INTERIOR_SHARE:
            return float(level)
    return maximum


def drawn_mask(volume: Volume) -> Array:
    """The 3D mask that was drawn: a soft mask from half its maximum up, or else all labels."""
    data = volume.data
    corners = data[np.ix_(*[[0, -1]] * 3)]
    if 0 < corners.min() == corners.max() < data.max() / 2:  # A background that is not zero.
        data = np.maximum(data - corners.min(), 0)
    if not (data > 0).any():
        return volume.mask
    return data >= _lowest_label(Volume(data, data > 0, volume.affine)) / 2


def _has_plateau(values: Array) -> bool:
    """Whether most of the high ``values`` (n,) are equal to within 2%, as in a scaled mask."""
    high = values[values >= values.max() / 2]
    if len(high) <= 0.02 * len(values):
        return False
    return bool(np.mean(np.abs(high / np.median(high) - 1) < 0.02) > 0.5)


def _brain_voxels(volume: Volume) -> Array:
    """The 3D brain mask in an image.

    A mask is thresholded by `drawn_mask`. An image of intensities also serves, by its non-zero
    voxels.
    """
    if not (volume.data > 0).any():
        return volume.mask
    values = volume.values
    are_fractions = values.min() > 0 and values.max() <= 1.001
    return drawn_mask(volume) if are_fractions or _has_plateau(values) else volume.mask


def on_grid(
    mask: Image, shape: tuple[int, ...], forms: Iterable[Array], data: bool = False
) -> Array | None:
    """An image's mask, or its ``data``, in the stored axis order of a grid; ``None`` on another.

    The mask may be stored in any axis order. It fits if any of its forms matches any of the
    grid's, since tools copy one or the other.
    """
    stored = mask.frame.to_file_order(mask.volume.data if data else mask.volume.mask)
    for target in forms:
        for form in mask.geometry.forms.values():
            reorientation = axis_order(np.linalg.inv(target) @ form)
            reoriented = orientations.apply_orientation(stored, reorientation)
            affine = form @ orientations.inv_ornt_aff(reorientation, stored.shape)
            if same_grid(reoriented.shape, affine, shape, target):
                return reoriented
    return None


def read_region(path: PathLike, xform: str) -> Image:
    """Read a drawn region, on any grid."""
    image = read_companion(path, xform)
    region = image.volume.mask & drawn_mask(image.volume)
    return replace(image, volume=Volume(region, region, image.volume.affine))


def read_labels(path: PathLike, xform: str) -> Image:
    """Read an image of whole-numbered labels, on any grid."""
    image = read_companion(path, xform)
    labels = np.rint(image.volume.data)
    has_fractions = np.abs(labels - image.volume.data).max() > _TOLERANCE
    if has_fractions or not 0 <= labels.min() <= labels.max() < 2**31:
        raise DataError.at(
            path,
            "its values are not labels, which are whole numbers from 0; if it was resampled, do "
            "that again by nearest neighbour.",
        )
    return replace(image, volume=Volume(labels.astype(np.int32), labels > 0, image.volume.affine))


def read_mask(path: PathLike, geometry: Geometry, frame: Frame, owner: PathLike) -> Array:
    """Read a brain mask of the image ``owner``, in our axis order."""
    mask = read_image(path)
    mask = replace(mask, volume=mask.volume.within(_brain_voxels(mask.volume)))
    stored = on_grid(mask, geometry.shape, [geometry.affine, *geometry.forms.values()])
    if stored is None:
        raise DataError.at(
            path,
            f"the mask is in another space or on another grid than {owner} (shapes "
            f"{mask.geometry.shape} and {geometry.shape}); resample it onto that image.",
        )
    if not stored.any():
        raise DataError.at(path, "the mask is empty; give one that marks the brain.")
    return frame.from_file_order(stored)


def read_mask_on(path: PathLike, frame: Frame, shape: tuple[int, ...]) -> Array:
    """Read back a mask that was written with ``frame``, as an array of ``shape``."""
    (stored,) = open_image(path).volumes()
    mask = frame.from_file_order(stored) > 0
    if mask.shape != shape:
        raise DataError.at(path, "this mask belongs to another fit; threshold this one again.")
    return mask
