"""Volumes from files, with axes turned towards RAS, and back onto the file's own grid."""

import io
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import orientations

from ..files import PathLike, write_bytes, writing
from ..geometry.grids import Array, Volume, in_c_order
from ..notices import Notice
from ..options.stages import HeaderOptions
from .formats import open_image
from .headers import Geometry, read_geometry
from .stored import Stored

_SPATIAL_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
_SLAB_VOXELS = 1 << 21
#: zlib's code for its largest window within a gzip file.
_GZIP = 31
_RAS = np.array([[0, 1], [1, 1], [2, 1]])


@dataclass(frozen=True)
class Frame:
    """What it takes to write on a file's grid: its spatial header fields, and its axis order."""

    fields: dict[str, object]
    orientation: list[list[int]]

    def inward(self, stored: Array, dtype: type | None = None) -> Array:
        """Reorder an array from the file's axes to ours."""
        return in_c_order(orientations.apply_orientation(stored, self.orientation), dtype)

    def outward(self, ours: Array) -> Array:
        """Reorder an array from our axes to the file's."""
        back = orientations.ornt_transform(_RAS, np.array(self.orientation))
        return orientations.apply_orientation(ours, back)

    def _header(self, header: nib.Nifti1Header, description: str) -> None:
        for key, value in self.fields.items():
            header[key] = value
        header["descrip"] = description.encode()[:79]

    def write_series(
        self, path: PathLike, volumes: Iterable[Array], shape: tuple[int, ...], description: str
    ) -> Path:
        """Save volumes in the file's own axis order, one at a time, as an uncompressed .nii."""
        header = nib.Nifti1Header()
        header.set_data_shape(shape)
        self._header(header, description)
        header.set_data_offset(header.single_vox_offset)
        with writing(path), open(path, "wb") as stream:
            header.write_to(stream)
            for volume in volumes:
                stream.write(volume.astype(np.float32, copy=False).tobytes("F"))
        return Path(path)

    def write(
        self, path: PathLike, data: Array, description: str = "", dtype: type | None = None
    ) -> Path:
        """Save ``data``, in our axis order, as a .nii.gz with the file's forms.

        Labels are turned as bytes, and get any wider ``dtype`` only a few slices at a time.
        """
        stored = self.outward(data.astype(np.uint8) if data.dtype == bool else data)
        stored = stored.astype(np.float32, copy=False) if stored.dtype.kind == "f" else stored
        header = nib.Nifti1Image(stored, None).header
        header.set_data_dtype(dtype or stored.dtype)
        self._header(header, description)
        header.set_data_offset(header.single_vox_offset)
        header.set_slope_inter(1, 0)
        header.write_to(start := io.BytesIO())
        packer = zlib.compressobj(1, wbits=_GZIP)
        slabs = np.array_split(in_c_order(stored.T), 1 + stored.size // _SLAB_VOXELS)
        parts = [packer.compress(start.getvalue())]
        parts += [
            packer.compress(slab.astype(dtype or slab.dtype, copy=False).data) for slab in slabs
        ]
        return write_bytes(path, b"".join([*parts, packer.flush()]))


@dataclass(frozen=True)
class Image:
    """A file's ``volume``. Its mask holds the voxels that are neither zero nor NaN."""

    path: Path
    volume: Volume
    geometry: Geometry
    frame: Frame
    notices: list[Notice]


def frame_of(image: Stored, geometry: Geometry) -> tuple[Frame, Array]:
    """A file's frame, and its affine in our axis order.

    Since files that differ only in axis order become the same array, they give the same maps.
    """
    source = image.header
    if not isinstance(source, nib.Nifti1Header):
        source = nib.Nifti1Header()
        source["pixdim"] = image.header["pixdim"]
        source["pixdim"][0] = 1
        placed = image.analyze_affine
        if placed is not None and not np.allclose(placed, image.header.get_base_affine()):
            source.set_sform(placed, "aligned")
    fields = {key: source[key].tolist() for key in _SPATIAL_FIELDS}
    fields["pixdim"] = [*source["pixdim"][:4].tolist(), 1.0, 1.0, 1.0, 1.0]
    fields["xyzt_units"] = int(source["xyzt_units"]) & 7
    fields = {key: np.nan_to_num(value).tolist() for key, value in fields.items()}
    orientation = axis_order(geometry.affine)
    affine = geometry.affine @ orientations.inv_ornt_aff(orientation, geometry.shape)
    return Frame(fields, orientation.astype(int).tolist()), affine


def axis_order(affine: Array) -> Array:
    """The world axis and direction nearest each voxel axis, whatever order those are stored in."""
    cosines = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    size = np.abs(cosines)
    result = np.zeros((3, 2))
    for _ in range(3):
        world, axis = np.unravel_index(size.argmax(), (3, 3))
        result[axis] = world, 1 if cosines[world, axis] >= 0 else -1
        size[world, :] = size[:, axis] = -1
    return result


def load_image(image: Stored, xform: str = HeaderOptions.xform) -> Image:
    """Read the data of an opened image: its one volume, or the mean of its series."""
    geometry = read_geometry(image, xform)
    frame, affine = frame_of(image, geometry)
    total = None
    for stored in image.volumes(keep_integers=len(image.blocks) == 1):
        total = stored if total is None else np.add(total, stored, out=total)
    assert total is not None
    data = frame.inward(total, np.float32)
    data = data / len(image.blocks) if image.blocks[1:] else np.require(data, requirements="W")
    mask = data != 0
    if total.dtype.kind == "f" and not (np.isfinite(data.min()) and np.isfinite(data.max())):
        mask &= np.isfinite(data)
        data[~mask] = 0
    volume = Volume(data, mask, affine)
    return Image(Path(image.path), volume, geometry, frame, geometry.notices)


def read_image(path: PathLike, xform: str = HeaderOptions.xform, average: bool = False) -> Image:
    """Read a 3D image, or with ``average`` the mean of a series."""
    return load_image(open_image(path, series=average), xform)


def read_beside(path: PathLike, xform: str) -> Image:
    """Read an image that goes with the maps, by the form that was asked for if it has that."""
    image = open_image(path, series=True)
    return load_image(image, xform if xform in read_geometry(image).forms else "auto")
