"""Statistic maps on the z scale, whether stored as z or as t."""

from dataclasses import replace
from itertools import islice

import numpy as np

from ..errors import DataError, ParameterError
from ..files import PathLike
from ..geometry.grids import Array, Volume, same_grid
from ..options.stages import HeaderOptions
from ..preprocess.scores import t_to_z
from .afni import contrasts_in
from .formats import only_volume, open_image, require_single
from .headers import read_geometry
from .nifti import Image, load_image
from .statistics import IS_Z, degrees_of_freedom
from .stored import OpenedImage

#: No more of a series of noise maps are read.
_MAX_NOISE_MAPS = 24
#: A value of a noise map counts as missing unless its size is below this.
_MAX_NOISE_Z = 1e4


def _with_rounded_zeros(volume: Volume) -> Volume:
    """Count zeros amid data as data: in a map stored as integers they are small values.

    A zero is amid data if over half of its face neighbours are not zero.
    """
    padded = np.pad(volume.mask, 1).astype(np.int8)
    axes = [axis for axis in range(3) if volume.mask.shape[axis] > 1]
    neighbours = sum(np.roll(padded, step, axis) for axis in axes for step in (-1, 1))
    amid_data = np.asarray(neighbours)[1:-1, 1:-1, 1:-1] > len(axes)
    return replace(volume, mask=volume.mask | amid_data)


def _one_map(path: PathLike) -> OpenedImage:
    """The map in a file, which may be a bucket with one contrast."""
    image = open_image(path, series=True)
    contrasts = contrasts_in(image)
    if len(contrasts) > 1:
        listing = ", ".join(f"[{index}] ({name})" for index, name in contrasts.items())
        raise ParameterError.at(
            path, f"this AFNI bucket has several contrasts; end its name in one of {listing}."
        )
    if not contrasts and len(image.blocks) > 1 and any(brick.statistic for brick in image.bricks):
        raise DataError.at(
            path,
            "this AFNI bucket has no sub-brick that is marked as t or z; run 3dDeconvolve or "
            "3dREMLfit with -tout, or pick a volume by ending the name in [N].",
        )
    return only_volume(image, min(contrasts)) if contrasts else require_single(image)


def read_zmap(path: PathLike, xform: str = HeaderOptions.xform, dof: float | None = None) -> Image:
    """Read a z map, or a t map whose degrees of freedom are ``dof`` or stand in its header."""
    stored = _one_map(path)
    image = load_image(stored, xform)
    volume = image.volume
    if not volume.mask.any():
        raise DataError.at(path, "the image is empty (all zero or NaN); give a z map with data.")
    if stored.blocks[0].dtype.kind != "f":
        volume = _with_rounded_zeros(volume)
    dof, notices = degrees_of_freedom(stored, dof)
    if dof != IS_Z:
        volume = volume.filled(t_to_z(volume.values, dof).astype(np.float32))
    return replace(image, volume=volume, notices=[*image.notices, *notices])


def read_noise_maps(path: PathLike, owner: Image, mask: Array) -> Array:
    """Read a series of z maps on the grid of ``owner``. Returns (maps, voxels of ``mask``)."""
    image = open_image(path, series=True)
    geometry = read_geometry(image)
    owner_geometry = owner.geometry
    if not any(
        same_grid(geometry.shape, form, owner_geometry.shape, owner_form)
        for form in (geometry.affine, *geometry.forms.values())
        for owner_form in (owner_geometry.affine, *owner_geometry.forms.values())
    ):
        raise DataError.at(
            path,
            f"these noise maps lie on another grid than {owner.path}, or have another axis order; "
            "give those of the same run, stored as it is.",
        )
    volumes = islice(image.volumes(), _MAX_NOISE_MAPS)
    maps = np.array([owner.frame.from_file_order(volume)[mask] for volume in volumes])
    return np.where(np.abs(maps) < _MAX_NOISE_Z, maps, 0)
