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
from .stored import OpenedImage

#: The header's fields that hold the qform and the sform.
_SPATIAL_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
#: An image is converted and compressed in slabs of about this many voxels, to bound the memory.
_SLAB_VOXELS = 1 << 21
#: zlib's code for its largest window within a gzip file.
_GZIP_WBITS = 31
#: Our axis order, as nibabel writes an orientation.
_RAS = np.array([[0, 1], [1, 1], [2, 1]])


@dataclass(frozen=True)
class Frame:
    """What it takes to write on a file's grid. The fields are stored by name.

    ``fields`` has the spatial fields of its NIfTI header. ``orientation`` (3, 2) has, for each of
    its voxel axes, the nearest world axis and the direction (1 or -1) along that.
    """

    fields: dict[str, object]
    orientation: list[list[int]]

    def from_file_order(self, stored: Array, dtype: type | None = None) -> Array:
        """Reorder an array from the file's axes to ours."""
        return in_c_order(orientations.apply_orientation(stored, self.orientation), dtype)

    def to_file_order(self, ours: Array) -> Array:
        """Reorder an array from our axes to the file's."""
        back = orientations.ornt_transform(_RAS, np.array(self.orientation))
        return orientations.apply_orientation(ours, back)

    def _fill_header(self, header: nib.Nifti1Header, description: str) -> None:
        for key, value in self.fields.items():
            header[key] = value
        header["descrip"] = description.encode()[:79]

    def write_series(
        self, path: PathLike, volumes: Iterable[Array], shape: tuple[int, ...], description: str
    ) -> Path:
        """Save volumes in the file's own axis order, one at a time, as an uncompressed .nii."""
        header = nib.Nifti1Header()
        header.set_data_shape(shape)
        self._fill_header(header, description)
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

        To save memory, labels are reoriented in their own type, and are converted to any wider
        ``dtype`` only a few slices at a time.
        """
        stored = self.to_file_order(data.astype(np.uint8) if data.dtype == bool else data)
        if stored.dtype.kind == "f":
            stored = stored.astype(np.float32, copy=False)
        header = nib.Nifti1Image(stored, None).header
        header.set_data_dtype(dtype or stored.dtype)
        self._fill_header(header, description)
        header.set_data_offset(header.single_vox_offset)
        header.set_slope_inter(1, 0)
        header_bytes = io.BytesIO()
        header.write_to(header_bytes)
        compressor = zlib.compressobj(1, wbits=_GZIP_WBITS)
        slabs = np.array_split(in_c_order(stored.T), 1 + stored.size // _SLAB_VOXELS)
        parts = [compressor.compress(header_bytes.getvalue())]
        parts += [
            compressor.compress(slab.astype(dtype or slab.dtype, copy=False).data) for slab in slabs
        ]
        return write_bytes(path, b"".join([*parts, compressor.flush()]))


@dataclass(frozen=True)
class Image:
    """A file's ``volume`` in our axis order, whose mask has the finite voxels that are not zero.

    ``geometry`` is in the file's axis order, and ``frame`` leads between the two.
    """

    path: Path
    volume: Volume
    geometry: Geometry
    frame: Frame
    notices: list[Notice]


def frame_of(image: OpenedImage, geometry: Geometry) -> tuple[Frame, Array]:
    """A file's frame, and its affine in our axis order.

    Since files that differ only in axis order become the same array, they give the same maps.
    """
    header = image.header
    if not isinstance(header, nib.Nifti1Header):
        header = nib.Nifti1Header()
        header["pixdim"] = image.header["pixdim"]
        header["pixdim"][0] = 1
        analyze_affine = image.analyze_affine
        if analyze_affine is not None and not np.allclose(
            analyze_affine, image.header.get_base_affine()
        ):
            header.set_sform(analyze_affine, "aligned")
    fields = {key: header[key].tolist() for key in _SPATIAL_FIELDS}
    fields["pixdim"] = [*header["pixdim"][:4].tolist(), 1.0, 1.0, 1.0, 1.0]
    fields["xyzt_units"] = int(header["xyzt_units"]) & 7
    fields = {key: np.nan_to_num(value).tolist() for key, value in fields.items()}
    orientation = axis_order(geometry.affine)
    affine = geometry.affine @ orientations.inv_ornt_aff(orientation, geometry.shape)
    return Frame(fields, orientation.astype(int).tolist()), affine


def axis_order(affine: Array) -> Array:
    """The orientation (3, 2) of ``affine``: each voxel axis's nearest world axis and direction.

    The best-aligned pair is matched first, so the result does not depend on the stored axis order.
    """
    cosines = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    alignment = np.abs(cosines)
    orientation = np.zeros((3, 2))
    for _ in range(3):
        world, axis = np.unravel_index(alignment.argmax(), (3, 3))
        orientation[axis] = world, 1 if cosines[world, axis] >= 0 else -1
        alignment[world, :] = alignment[:, axis] = -1
    return orientation


def load_image(image: OpenedImage, xform: str = HeaderOptions.xform) -> Image:
    """Read the data of an opened image: its one volume, or the mean of its series."""
    geometry = read_geometry(image, xform)
    frame, affine = frame_of(image, geometry)
    total = None
    for stored in image.volumes(keep_integers=len(image.blocks) == 1):
        total = stored if total is None else np.add(total, stored, out=total)
    assert total is not None
    data = frame.from_file_order(total, np.float32)
    count = len(image.blocks)
    data = data / count if count > 1 else np.require(data, requirements="W")
    mask = data != 0
    if total.dtype.kind == "f" and not (np.isfinite(data.min()) and np.isfinite(data.max())):
        mask &= np.isfinite(data)
        data[~mask] = 0
    volume = Volume(data, mask, affine)
    return Image(Path(image.path), volume, geometry, frame, geometry.notices)


def read_image(path: PathLike, xform: str = HeaderOptions.xform, average: bool = False) -> Image:
    """Read a 3D image, or with ``average`` the mean of a series."""
    return load_image(open_image(path, series=average), xform)


def read_companion(path: PathLike, xform: str) -> Image:
    """Read an image that goes with the maps, such as an anatomy or a mask. A series is averaged.

    The form ``xform`` is used if the image has it. Otherwise the form is chosen as usual.
    """
    image = open_image(path, series=True)
    return load_image(image, xform if xform in read_geometry(image).forms else "auto")
