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
from .nifti import Frame, Image, axis_order, read_beside, read_image

#: Whole numbers up to this are labels: nobody scales a soft mask so coarsely.
_MOST_LABELS = 16


def is_label_image(volume: Volume) -> bool:
    """Whether the positive values are a few whole numbers."""
    levels = np.unique(volume.data[volume.data > 0])
    whole = np.abs(levels - np.rint(levels)) < 1e-3
    return bool(len(levels) and whole.all() and (levels[-1] <= _MOST_LABELS or len(levels) <= 3))


def _lowest_label(volume: Volume) -> float:
    """The least value that fills a region of its own, and is no fading edge; else the largest."""
    volume = volume.cropped(1)
    data = volume.data
    top = float(volume.data.max())
    levels = np.unique(data[data > 0])
    if is_label_image(volume):
        return float(levels[0])
    whole = np.abs(levels - np.rint(levels)) < 1e-3
    alike = sum(
        np.abs(np.roll(data, step, axis) - data) < 1e-3 for axis in range(3) for step in (-1, 1)
    )
    for level in levels[whole & (levels > 0.5) & (levels < top / 2)][:_MOST_LABELS]:
        own = np.abs(data - level) < 1e-3
        if own.sum() >= 20 and np.mean(np.asarray(alike)[own] >= 5) > 0.4:
            return float(level)
    return top


def marked(volume: Volume) -> Array:
    """A drawn region: a soft mask from half its maximum up, or all of a label image's labels."""
    data = volume.data
    corners = data[np.ix_(*[[0, -1]] * 3)]
    if 0 < corners.min() == corners.max() < data.max() / 2:  # A background that is not zero.
        data = np.maximum(data - corners.min(), 0)
    if not (data > 0).any():
        return volume.mask
    return data >= _lowest_label(Volume(data, data > 0, volume.affine)) / 2


def _brain(volume: Volume) -> Array:
    """As `marked`, but an image of intensities also serves, by its non-zero voxels."""
    if not (volume.data > 0).any():
        return volume.mask
    values = volume.values
    high = values[values >= values.max() / 2]
    plateau = len(high) > 0.02 * len(values) and np.mean(np.abs(high / np.median(high) - 1) < 0.02)
    fractions = values.min() > 0 and values.max() <= 1.001
    return marked(volume) if fractions or plateau > 0.5 else volume.mask


def on_grid(
    mask: Image, shape: tuple[int, ...], forms: Iterable[Array], data: bool = False
) -> Array | None:
    """An image's mask, or its ``data``, in the stored axis order of a grid; ``None`` on another.

    The mask may be stored in any axis order. It fits if any of its forms matches any of the
    grid's, since tools copy one or the other.
    """
    stored = mask.frame.outward(mask.volume.data if data else mask.volume.mask)
    for target in forms:
        for own in mask.geometry.forms.values():
            turn = axis_order(np.linalg.inv(target) @ own)
            turned = orientations.apply_orientation(stored, turn)
            affine = own @ orientations.inv_ornt_aff(turn, stored.shape)
            if same_grid(turned.shape, affine, shape, target):
                return turned
    return None


def read_region(path: PathLike, xform: str) -> Image:
    """Read a drawn region, on any grid."""
    image = read_beside(path, xform)
    region = image.volume.mask & marked(image.volume)
    return replace(image, volume=Volume(region, region, image.volume.affine))


def read_labels(path: PathLike, xform: str) -> Image:
    """Read an image of whole-numbered labels, on any grid."""
    image = read_beside(path, xform)
    labels = np.rint(image.volume.data)
    if (
        np.abs(labels - image.volume.data).max() > 1e-3
        or not 0 <= labels.min() <= labels.max() < 2**31
    ):
        raise DataError.at(
            path,
            "its values are not labels, which are whole numbers from 0; if it was resampled, do "
            "that again by nearest neighbour.",
        )
    return replace(image, volume=Volume(labels.astype(np.int32), labels > 0, image.volume.affine))


def read_mask(path: PathLike, geometry: Geometry, frame: Frame, owner: PathLike) -> Array:
    """Read a brain mask of the image ``owner``, in our axis order."""
    mask = read_image(path)
    mask = replace(mask, volume=mask.volume.within(_brain(mask.volume)))
    stored = on_grid(mask, geometry.shape, [geometry.affine, *geometry.forms.values()])
    if stored is None:
        raise DataError.at(
            path,
            f"the mask is in another space or on another grid than {owner} (shapes "
            f"{mask.geometry.shape} and {geometry.shape}); resample it onto that image.",
        )
    if not stored.any():
        raise DataError.at(path, "the mask is empty; give one that marks the brain.")
    return frame.inward(stored)


def read_mask_on(path: PathLike, frame: Frame, shape: tuple[int, ...]) -> Array:
    """Read back a mask that was written with ``frame``, as an array of ``shape``."""
    (stored,) = open_image(path).volumes()
    mask = frame.inward(stored) > 0
    if mask.shape != shape:
        raise DataError.at(path, "this mask belongs to another fit; threshold this one again.")
    return mask
