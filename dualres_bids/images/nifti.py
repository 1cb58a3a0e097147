"""Volumes from files, with axes turned towards RAS, and back onto the file's own grid."""

import gzip
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import nibabel as nib
import numpy as np
from nibabel import AnalyzeHeader, AnalyzeImage, orientations
from nibabel.arrayproxy import ArrayProxy

from ..errors import DataError
from ..files import PathLike, write_bytes
from ..geometry.grids import Array, Volume, same_grid
from ..options.stages import HeaderOptions
from .headers import Geometry, open_image, read_geometry, reading

_SPATIAL_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
_RAS = np.array([[0, 1], [1, 1], [2, 1]])


@dataclass(frozen=True)
class Frame:
    """What it takes to write on a file's grid: its spatial header fields, and its axis order."""

    fields: dict[str, object]
    orientation: list[list[int]]

    def inward(self, stored: Array) -> Array:
        """Reorder an array from the file's axes to ours."""
        return np.ascontiguousarray(orientations.apply_orientation(stored, self.orientation))

    def outward(self, ours: Array) -> Array:
        """Reorder an array from our axes to the file's."""
        back = orientations.ornt_transform(_RAS, np.array(self.orientation))
        return orientations.apply_orientation(ours, back)

    def write(self, path: PathLike, data: Array, description: str = "") -> Path:
        """Save ``data``, in our axis order, as a .nii.gz with the file's forms."""
        stored = self.outward(data.astype(np.uint8) if data.dtype == bool else data)
        stored = stored.astype(np.float32, copy=False) if stored.dtype.kind == "f" else stored
        image = nib.Nifti1Image(stored, None)
        header = image.header
        for key, value in self.fields.items():
            header[key] = value
        header["descrip"] = description.encode()[:79]
        return write_bytes(path, gzip.compress(image.to_bytes(), compresslevel=1, mtime=0))


@dataclass(frozen=True)
class Image:
    """A file's ``volume``. Its mask holds the voxels that are neither zero nor NaN."""

    path: Path
    volume: Volume
    geometry: Geometry
    frame: Frame
    header: AnalyzeHeader


def frame_of(image: AnalyzeImage, geometry: Geometry) -> tuple[Frame, Array]:
    """A file's frame, and its affine in our axis order.

    Since files that differ only in axis order become the same array, they give the same maps.
    """
    source = image.header
    if not isinstance(source, nib.Nifti1Header):
        source = nib.Nifti1Header()
        source["pixdim"] = image.header["pixdim"]
        source["pixdim"][0] = 1
        if not np.allclose(image.affine, image.header.get_base_affine()):
            source.set_sform(image.affine, "aligned")
    fields = {key: source[key].tolist() for key in _SPATIAL_FIELDS}
    fields["pixdim"] = [*source["pixdim"][:4].tolist(), 1.0, 1.0, 1.0, 1.0]
    fields["xyzt_units"] = int(source["xyzt_units"]) & 7
    fields = {key: np.nan_to_num(value).tolist() for key, value in fields.items()}
    orientation = _orientation(geometry.affine)
    affine = geometry.affine @ orientations.inv_ornt_aff(orientation, geometry.shape)
    return Frame(fields, orientation.astype(int).tolist()), affine


def _orientation(affine: Array) -> Array:
    """The world axis and direction nearest each voxel axis, whatever order those are stored in."""
    cosines = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    size, result = np.abs(cosines), np.zeros((3, 2))
    for _ in range(3):
        world, axis = np.unravel_index(size.argmax(), (3, 3))
        result[axis] = world, 1 if cosines[world, axis] >= 0 else -1
        size[world, :] = size[:, axis] = -1
    return result


def stored_volumes(image: AnalyzeImage, path: PathLike) -> Iterator[Array]:
    """Each volume as float32, in the stored axis order.

    The file is read once and to its end, so that gzip's checksum is verified.
    """
    proxy = cast(ArrayProxy, image.dataobj)
    shape = (*image.shape, 1)[:3]
    size = math.prod(shape) * proxy.dtype.itemsize
    with reading(path), nib.openers.ImageOpener(proxy.file_like) as stream:
        stream.seek(proxy.offset)
        for _ in range(math.prod(image.shape[3:])):
            raw = stream.read(size)
            if len(raw) < size:
                raise EOFError("it holds fewer voxels than its header says")
            data = np.frombuffer(raw, proxy.dtype).reshape(shape, order="F")
            if (proxy.slope, proxy.inter) != (1, 0):
                data = data * float(proxy.slope) + float(proxy.inter)
                if proxy.dtype.kind != "f":  # Zero may lie between two integer levels.
                    data[np.abs(data) <= 0.51 * abs(proxy.slope)] = 0
            with np.errstate(over="ignore"):
                data = data.astype(np.float32)
            yield data
        stream.read(1024)


def read_image(path: PathLike, xform: str = HeaderOptions.xform, average: bool = False) -> Image:
    """Read a 3D image, or with ``average`` the mean of a series."""
    image = open_image(path, series=average)
    geometry = read_geometry(image, path, xform)
    frame, affine = frame_of(image, geometry)
    total = None
    for stored in stored_volumes(image, path):
        total = stored if total is None else np.add(total, stored, out=total)
    assert total is not None
    data = frame.inward(total / math.prod(image.shape[3:]))
    mask = np.isfinite(data) & (data != 0)
    volume = Volume(np.where(mask, data, np.float32(0)), mask, affine)
    return Image(Path(path), volume, geometry, frame, image.header)


def on_grid(mask: Image, shape: tuple[int, ...], forms: Iterable[Array]) -> Array | None:
    """``mask`` in the stored axis order of a grid, or ``None`` if it lies on another.

    The mask may be stored in any axis order. It fits if any of its forms matches any of the
    grid's, since tools copy one or the other.
    """
    stored = mask.frame.outward(binary(mask.volume))
    for target in forms:
        for own in mask.geometry.forms.values():
            turn = _orientation(np.linalg.inv(target) @ own)
            turned = orientations.apply_orientation(stored, turn)
            affine = own @ orientations.inv_ornt_aff(turn, stored.shape)
            if same_grid(turned.shape, affine, shape, target):
                return turned
    return None


def read_mask(path: PathLike, geometry: Geometry, frame: Frame, owner: PathLike) -> Array:
    """Read a mask of the image ``owner``, in our axis order."""
    mask = read_image(path)
    stored = on_grid(mask, geometry.shape, [geometry.affine, *geometry.forms.values()])
    if stored is None:
        raise DataError(
            f"{path}: the mask is in another space or on another grid than {owner} (shapes "
            f"{mask.geometry.shape} and {geometry.shape}); resample it onto that image."
        )
    if not stored.any():
        raise DataError(f"{path}: the mask is empty; give one that marks the brain.")
    return frame.inward(stored)


def read_mask_on(path: PathLike, frame: Frame, shape: tuple[int, ...]) -> Array:
    """Read back a mask that was written with ``frame``, as an array of ``shape``."""
    (stored,) = stored_volumes(open_image(path), path)
    mask = frame.inward(stored) > 0
    if mask.shape != shape:
        raise DataError(f"{path}: this mask belongs to another fit; threshold this one again.")
    return mask


def binary(volume: Volume) -> Array:
    """Non-zero voxels; for fractions between 0 and 1, those from half of the largest up."""
    values = volume.values
    if len(values) and values.min() > 0 and values.max() <= 1.001:
        return volume.data >= values.max() / 2
    return volume.mask
