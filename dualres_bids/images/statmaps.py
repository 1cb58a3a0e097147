"""Statistic maps on the z scale, whether stored as z or as t."""

import math
import re
from dataclasses import replace
from itertools import islice

import numpy as np

from ..errors import DataError, ParameterError
from ..files import PathLike
from ..geometry.grids import Array, Volume, same_grid
from ..options.stages import HeaderOptions
from ..preprocess.scores import t_to_z
from .headers import open_image, read_geometry
from .nifti import Image, read_image, stored_volumes

_MOST_NOISE_MAPS = 24
_T_INTENT, _Z_INTENT = 3, 5
_OTHER_INTENTS = {2: "correlation", 4: "F", 6: "chi-squared", 22: "p-value", 23: "log p-value"}


def _declared(image: Image) -> tuple[str | None, float | None]:
    """The statistic and the degrees of freedom that the header declares, if any."""
    header = image.header
    description = header["descrip"].tobytes().split(b"\0")[0].decode("latin-1")
    if match := re.search(r"SPM\{([TF])_\[([0-9.]+)", description):
        return ("t" if match[1] == "T" else "F"), float(match[2].rstrip(".") or 0) or None
    intent = int(header["intent_code"]) if "intent_code" in header else 0
    if intent == _T_INTENT:
        dof = float(header["intent_p1"])
        return "t", dof if dof > 0 else None
    return ("z" if intent == _Z_INTENT else _OTHER_INTENTS.get(intent)), None


def _with_rounded_zeros(volume: Volume) -> Volume:
    """Count zeros amid data as data: in a map stored as integers they are small values."""
    padded = np.pad(volume.mask, 1).astype(np.int8)
    axes = [axis for axis in range(3) if volume.mask.shape[axis] > 1]
    around = sum(np.roll(padded, step, axis) for axis in axes for step in (-1, 1))
    return replace(volume, mask=volume.mask | (np.asarray(around)[1:-1, 1:-1, 1:-1] > len(axes)))


def read_zmap(path: PathLike, xform: str = HeaderOptions.xform, dof: float | None = None) -> Image:
    """Read a z map, or a t map whose degrees of freedom are ``dof`` or stand in its header."""
    if dof is not None and not (math.isfinite(dof) and dof > 0):
        raise ParameterError(f"{path}: {dof:g} degrees of freedom are impossible; give over 0.")
    image = read_image(path, xform)
    volume = image.volume
    if not volume.mask.any():
        raise DataError(f"{path}: the image is empty (all zero or NaN); give a z map with data.")
    if image.header.get_data_dtype().kind != "f":
        volume = _with_rounded_zeros(volume)
    statistic, own_dof = _declared(image)
    if statistic not in ("t", "z", None):
        raise DataError(f"{path}: the header says that this is a {statistic} map; give z or t.")
    named_t = re.search(r"_stat-t_|^tstat\d|^spmT_", image.path.name)
    is_t = statistic == "t" or (statistic is None and named_t)
    if is_t and not (dof or own_dof):
        raise DataError(f"{path}: this t map has no degrees of freedom; give them with --dof.")
    named_z = re.search(r"_stat-z_|(^|_)zstat\d*\.", image.path.name)
    if dof and (statistic == "z" or (statistic is None and named_z)):
        raise ParameterError(f"{path}: this is a z map already; give its --dof as none.")
    if degrees := dof or own_dof:
        volume = volume.filled(t_to_z(volume.values, degrees).astype(np.float32))
    return replace(image, volume=volume)


def read_noise_maps(path: PathLike, owner: Image, mask: Array) -> Array:
    """A series of z maps on the grid of ``owner``, at the voxels of ``mask`` (maps, voxels)."""
    image = open_image(path, series=True)
    geometry, grid = read_geometry(image, path, HeaderOptions.xform), owner.geometry
    if not any(
        same_grid(geometry.shape, own, grid.shape, form)
        for own in (geometry.affine, *geometry.forms.values())
        for form in (grid.affine, *grid.forms.values())
    ):
        raise DataError(
            f"{path}: these noise maps lie on another grid than {owner.path}, or have another axis "
            "order; give those of the same run, stored as it is."
        )
    volumes = islice(stored_volumes(image, path), _MOST_NOISE_MAPS)
    maps = np.array([owner.frame.inward(volume)[mask] for volume in volumes])
    return np.where(np.abs(maps) < 1e4, maps, 0)
