"""Opening an image file. Its format is told by its content, or by its name where it must be."""

import glob
import io
import re
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.freesurfer.mghformat import MGHHeader

from ..errors import DataError, ParameterError
from ..files import PathLike, require_file
from ..geometry.grids import LPS, Array
from . import afni
from .stored import (
    XFORM_SCANNER,
    XFORM_UNKNOWN,
    OpenedImage,
    StoredVolume,
    blocks_of,
    check_size_and_type,
    header_for,
    open_decompressed,
    reading,
)

#: The NIfTI intent codes that CIFTI reserves.
_CIFTI_INTENTS = range(3000, 3100)
#: The matrix from each of NRRD's anatomical spaces to RAS.
_NRRD_SPACES = {"ras": np.eye(4), "las": np.diag([-1.0, 1, 1, 1]), "lps": LPS}
#: Formats that we do not read: the offset of the magic bytes, those bytes, a name, and the remedy.
_UNREAD_FORMATS = (
    (128, b"DICM", "DICOM", "convert its series with dcm2niix"),
    (0, b"\x89HDF", "MINC or other HDF5", "convert it to NIfTI, as mnc2nii does"),
    (0, b"CDF", "MINC", "convert it to NIfTI with mnc2nii"),
    (0, b"mrtrix image", "MRtrix", "convert it to NIfTI with mrconvert"),
    (0, b"ObjectType", "MetaImage", "save it as NIfTI or NRRD"),
    (0, b"MATLAB", "MATLAB", "give an image, or the folder of SPM's results"),
    (0, b"<?xml", "GIFTI or other XML", "give a volume, not a surface"),
    (0, b"PK\x03\x04", "ZIP", "unpack it"),
)


def split_selector(path: PathLike) -> tuple[Path, str | None]:
    """A path, and the volume that AFNI's brackets pick from it.

    >>> split_selector("stats+orig[2]")[1]
    '2'
    """
    path = Path(path)
    match = None if path.exists() else re.fullmatch(r"(.+?)\[(.+)\]", path.name)
    return (path.with_name(match[1]), match[2]) if match else (path, None)


def files_of(path: PathLike) -> list[Path]:
    """The files that reading ``path`` may open: some formats take several, named alike."""
    file = split_selector(path)[0]
    stem = re.sub(r"\.([A-Za-z]+(\.gz|\.bz2)?)?$", "", file.name)
    parts = {file, *file.parent.glob(f"{glob.escape(stem)}.*")}
    if file.suffix == ".nhdr" and file.is_file():
        named = re.findall(r"(?m)^data ?file: *(.+?)\s*$", file.read_text("utf-8", "replace"))
        parts |= {file.parent / name for name in named}
    return sorted(filter(Path.is_file, parts))


def _first_block(proxy: ArrayProxy) -> StoredVolume:
    return StoredVolume(proxy.offset, proxy.dtype, float(proxy.slope), float(proxy.inter))


def _open_nifti(path: PathLike, file: Path, kind: type[nib.Nifti1Header]) -> OpenedImage:
    with open_decompressed(file) as stream:
        header = kind.from_fileobj(stream)
    if int(header["intent_code"]) in _CIFTI_INTENTS:
        raise DataError.at(path, "this is CIFTI, not a NIfTI volume; give a volume.")
    blocks = blocks_of(path, header.get_data_shape(), _first_block(ArrayProxy(file, header)))
    return OpenedImage(path, header, file, blocks, afni.bricks_in(header))


def _open_analyze(path: PathLike, file: Path) -> OpenedImage:
    """Open the .hdr and .img pair of Analyze or NIfTI, whose halves only their names can join."""
    image = nib.load(file, mmap=False)
    assert isinstance(image, nib.AnalyzeImage)
    source = require_file(str(image.file_map["image"].filename))
    assert isinstance(image.dataobj, ArrayProxy)
    blocks = blocks_of(path, image.shape, _first_block(image.dataobj))
    return OpenedImage(path, image.header, source, blocks, analyze_affine=image.affine)


def _is_mgh(start: bytes) -> bool:
    """Whether a file starts as MGH does: with version 1 and a small width, both big-endian."""
    return start[:1] == b"\0" and start[3:5] == b"\1\0" and len(start) > 284


def _open_mgh(path: PathLike, file: Path, start: bytes) -> OpenedImage:
    """Open FreeSurfer's .mgh or .mgz, whose header is in its first bytes ``start``."""
    mgh = MGHHeader.from_fileobj(io.BytesIO(start))
    shape = mgh.get_data_shape()
    has_position = start[28:30] != b"\0\0"  # The field goodRASFlag.
    blocks = blocks_of(path, shape, StoredVolume(mgh.get_data_offset(), mgh.get_data_dtype()))
    header = header_for(shape, mgh.get_affine(), XFORM_SCANNER if has_position else XFORM_UNKNOWN)
    return OpenedImage(path, header, file, blocks)


def _read_nrrd(path: PathLike, file: Path) -> tuple[dict, Array]:
    """The header's fields and the data of a NRRD file."""
    import nrrd

    try:
        with open_decompressed(file) as stream:
            content = io.BytesIO(stream.read())
        fields = nrrd.read_header(content)
        check_size_and_type(path, sorted(fields["sizes"], reverse=True), np.dtype(float))
        is_detached = "data file" in fields or "datafile" in fields
        if fields["encoding"] == "raw" and not is_detached:
            # The library reads raw data from a file on disk only.
            return fields, nrrd.read(str(file))[0]
        return fields, nrrd.read_data(fields, content, str(file))
    except nrrd.NRRDError as error:
        raise ValueError(error) from None


def _nrrd_to_ras(space: str) -> Array | None:
    """The matrix (4, 4) to RAS from a space such as "LPS" or "left-posterior-superior"."""
    words = re.split("[-_ ]", space.lower())
    letters = words[0] if len(words) < 3 else "".join(word[0] for word in words[:3])
    return _NRRD_SPACES.get(letters)


def _open_nrrd(path: PathLike, file: Path) -> OpenedImage:
    """Open a NRRD file, whose data are then held in memory."""
    fields, data = _read_nrrd(path, file)
    from_spacings = np.diag(np.nan_to_num(fields.get("spacings", np.ones(data.ndim)), nan=1))
    directions = np.asarray(fields.get("space directions", from_spacings))
    is_spatial = np.isfinite(directions).all(axis=1)
    if directions[is_spatial].shape != (3, 3) or data.ndim > 4:
        raise DataError.at(path, "this NRRD file is no 3D image; export it as a NIfTI volume.")
    to_ras = _nrrd_to_ras(fields.get("space", ""))
    origin = fields.get("space origin", np.zeros(3))
    affine = nib.affines.from_matvec(directions[is_spatial].T, origin)
    if to_ras is not None:
        affine = to_ras @ affine
    has_position = to_ras is not None and {"space directions", "space origin"} <= fields.keys()

    data = np.moveaxis(data, np.flatnonzero(is_spatial).tolist(), range(3))
    if any(key.startswith("Segment") for key in fields) and data.ndim == 4:
        data = data.max(axis=3)  # 3D Slicer keeps overlapping segments in layers.
    header = header_for(data.shape, affine, XFORM_SCANNER if has_position else XFORM_UNKNOWN)
    blocks = blocks_of(path, data.shape, StoredVolume(0, data.dtype))
    return OpenedImage(path, header, data.tobytes("F"), blocks)


def _open(path: PathLike, file: Path) -> OpenedImage:
    """Open ``file`` by the reader of its format. ``path`` is what messages call it."""
    if pair := afni.pair_of(file):
        return afni.open_pair(path, *pair)
    with open_decompressed(require_file(file)) as stream:
        start = stream.read(1024)
    if start[344:348] == b"n+1\0":
        return _open_nifti(path, file, nib.Nifti1Header)
    if start[4:8] == b"n+2\0":
        return _open_nifti(path, file, nib.Nifti2Header)
    if start.startswith(b"NRRD000"):
        return _open_nrrd(path, file)
    if re.search(r"\.(hdr|img)(\.gz)?$", file.name, re.IGNORECASE):
        try:
            return _open_analyze(path, file)
        except nib.filebasedimages.ImageFileError:
            require_file(file.with_suffix(".hdr"))
    elif _is_mgh(start):
        return _open_mgh(path, file, start)
    for offset, magic, name, remedy in _UNREAD_FORMATS:
        if start[offset:].startswith(magic):
            raise DataError.at(path, f"this is a {name} file, not a NIfTI image; {remedy}.")
    raise DataError.at(
        path,
        "not a NIfTI image, or truncated within its header; give a whole NIfTI, Analyze, AFNI, "
        "MGH or NRRD file.",
    )


def only_volume(image: OpenedImage, index: int) -> OpenedImage:
    """The image reduced to the volume with this ``index``."""
    described = len(image.bricks) == len(image.blocks)
    bricks = image.bricks[index : index + 1] if described else image.bricks
    return replace(image, blocks=image.blocks[index : index + 1], bricks=bricks)


def _selected(image: OpenedImage, selector: str) -> OpenedImage:
    """The volume that AFNI's brackets pick, by its index or by its label."""
    count = len(image.blocks)
    labels = [brick.label for brick in image.bricks] if len(image.bricks) == count else []
    if selector.isdecimal() and int(selector) < count:
        return only_volume(image, int(selector))
    if labels.count(selector) == 1:
        return only_volume(image, labels.index(selector))
    raise ParameterError.at(
        image.path,
        f"[{selector}] picks no single volume; give a number from 0 to {count - 1}"
        + (f", or one of {', '.join(labels)}." if labels else "."),
    )


def require_single(image: OpenedImage) -> OpenedImage:
    """Refuse a series where one volume is needed."""
    if len(image.blocks) > 1:
        raise DataError.at(
            image.path,
            f"this is a 4D series of {len(image.blocks)} volumes, not a single map; give one 3D "
            "image, or end the name in [0] for its first volume (for BOLD data, fit a first-level "
            "model or use dualres-bids).",
        )
    return image


def open_image(path: PathLike, series: bool = False) -> OpenedImage:
    """Read a header and check its claims. Except for NRRD's, the data stay on disk."""
    file, selector = split_selector(path)
    with reading(path):
        image = _open(path, file)
    image = image if selector is None else _selected(image, selector)
    return image if series else require_single(image)
