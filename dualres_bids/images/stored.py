"""An image file of any format, as a NIfTI header and the places of its volumes."""

import bz2
import gzip
import io
import logging
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, cast

import nibabel as nib
import numpy as np
from nibabel import AnalyzeHeader

from ..errors import DataError, DualresError, raise_if_passing
from ..files import PathLike
from ..geometry.grids import Array, voxel_edges

# A header that claims more than these is refused before anything is allocated.

#: The most voxels in a volume.
MAX_VOXELS = 512**3
#: The most values in a series, which is 32 GiB as float32.
MAX_SERIES_VALUES = 2**33
#: The most volumes in a series.
_MAX_VOLUMES = 100_000

#: The first bytes of a gzip file.
_GZIP_MAGIC = b"\x1f\x8b\x08"

#: NIfTI's xform code of a grid without a position.
XFORM_UNKNOWN = 0
#: NIfTI's xform code of the scanner's coordinates.
XFORM_SCANNER = 1
#: NIfTI's xform code of Talairach coordinates.
XFORM_TALAIRACH = 3


@dataclass(frozen=True)
class StoredVolume:
    """One volume's ``offset`` in its file in bytes, its ``dtype``, and its values' scaling."""

    offset: int
    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0


@dataclass(frozen=True)
class Brick:
    """AFNI's description of a volume, which it calls a sub-brick.

    ``statistic`` is "t", "z", "F" or the like, and ``dof`` has the degrees of freedom of a t map.
    """

    label: str
    statistic: str | None = None
    dof: float | None = None


@dataclass(frozen=True)
class OpenedImage:
    """An opened image, whose data are not yet read.

    - ``path`` is what the user called it, and ``source`` is the file or the bytes with its data.
    - ``blocks`` says where each volume lies in the source.
    - ``bricks`` are AFNI's descriptions, if it has any. There is one for each block, unless another
      tool has added or dropped volumes since.
    - ``analyze_affine`` (4, 4) places an image of a .hdr and .img pair, if its header has no form.
    """

    path: PathLike
    header: AnalyzeHeader
    source: Path | bytes
    blocks: Sequence[StoredVolume]
    bricks: Sequence[Brick] = ()
    analyze_affine: Array | None = None

    @property
    def grid(self) -> tuple[int, int, int]:
        """The shape of one volume."""
        i, j, k = (*map(int, self.header.get_data_shape()), 1)[:3]
        return i, j, k

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The grid, and the number of volumes."""
        return *self.grid, len(self.blocks)

    @property
    def slice_axis(self) -> int | None:
        """The axis along which the slices were taken, if the header says."""
        if not isinstance(self.header, nib.Nifti1Header):
            return None
        return self.header.get_dim_info()[2]

    def first_volumes(self, count: int) -> list[Array]:
        """Up to ``count`` of the `volumes`, with zero for what is not finite."""
        return [
            np.nan_to_num(volume, posinf=0, neginf=0) for volume in islice(self.volumes(), count)
        ]

    def volumes(self, keep_integers: bool = False) -> Iterator[Array]:
        """Each volume as float32, or as any unscaled integers, in the stored axis order.

        The file is read once and to its end, so that gzip's checksum is verified.
        """
        with reading(self.path), open_decompressed(self.source) as stream:
            for block in self.blocks:
                stream.seek(block.offset)
                size = math.prod(self.grid) * block.dtype.itemsize
                raw = stream.read(size)
                if len(raw) < size:
                    raise EOFError("it holds fewer voxels than its header says")
                data = np.frombuffer(raw, block.dtype).reshape(self.grid, order="F")
                if not block.intercept:
                    data = _unwrapped(data)
                if (block.slope, block.intercept) != (1, 0):
                    data = data * block.slope + block.intercept
                    if block.dtype.kind != "f":  # Zero may lie between two integer levels.
                        data[np.abs(data) <= 0.51 * abs(block.slope)] = 0
                if not (keep_integers and data.dtype.kind in "iu"):
                    with np.errstate(over="ignore"):
                        data = data.astype(np.float32)
                yield data
            stream.seek(0, io.SEEK_END)


def _unwrapped(data: Array) -> Array:
    """The data as uint16 if they are unsigned numbers that were stored as int16, else unchanged.

    The brightest values of such an image wrap round to far below zero. Unlike a signed image, it
    has next to none just below zero. The limits were set by judgement.
    """
    is_int16 = data.dtype.kind == "i" and data.itemsize == 2
    if not is_int16 or data.min() > -(2**14) or data.max() < 2**14:
        return data
    just_above_zero = np.count_nonzero((data > 0) & (data < 2**12))
    just_below_zero = np.count_nonzero((data < -1) & (data >= -(2**12)))
    minimum_is_filler = np.mean(data == data.min()) > 0.01  # Some programs mark missing data so.
    if minimum_is_filler or just_below_zero >= 0.05 * just_above_zero:
        return data
    return data.astype(np.uint16)


def open_decompressed(source: Path | bytes) -> IO[bytes]:
    """A file's content, decompressed if its first bytes say so, whatever its name."""
    if isinstance(source, bytes):
        return io.BytesIO(source)
    with source.open("rb") as stream:
        start = stream.read(10)
    if start.startswith(_GZIP_MAGIC):
        return cast(IO[bytes], gzip.open(source))
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return bz2.open(source)
    if source.suffix == ".zst":
        return cast(IO[bytes], nib.openers.ImageOpener(str(source)))
    return source.open("rb")


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn the many ways in which a damaged image fails into one `DataError`."""
    logger = logging.getLogger("nibabel.global")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    of_nibabel = nib.spatialimages.HeaderDataError, nib.wrapstruct.WrapStructError
    try:
        yield
    except DualresError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        zlib.error,
        *of_nibabel,
    ) as error:
        raise_if_passing(error, path)
        cause = str(error).split("\n")[0].split(" from ")[0]
        raise DataError.at(
            path, f"the image is truncated or damaged ({cause}); copy it again."
        ) from None
    finally:
        logger.setLevel(level)


def check_size_and_type(path: PathLike, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse an image that is empty, impossibly large, or not of real numbers."""
    shape = [int(n) for n in shape]
    size = " x ".join(map(str, shape))
    if len(shape) < 2 or min(shape) < 1:
        raise DataError.at(path, f"the image is empty (its shape is {size}); give a 3D image.")
    voxels = math.prod(shape[:3])
    volumes = math.prod(shape[3:])
    if voxels > MAX_VOXELS or volumes > _MAX_VOLUMES or voxels * volumes > MAX_SERIES_VALUES:
        raise DataError.at(
            path,
            f"the header claims {size} values, over the limit of {MAX_VOXELS:,} voxels a volume "
            f"and {MAX_SERIES_VALUES:,} values a series; it is probably damaged, so convert the "
            "image again.",
        )
    if dtype.kind not in "iuf":
        raise DataError.at(path, "its voxels are not real numbers; save the image as floats.")


def blocks_of(path: PathLike, shape: Sequence[int], first: StoredVolume) -> list[StoredVolume]:
    """The volumes of an image that stores them alike, one after the other."""
    check_size_and_type(path, shape, first.dtype)
    size = math.prod(map(int, shape[:3])) * first.dtype.itemsize
    starts = (first.offset + k * size for k in range(math.prod(map(int, shape[3:]))))
    return [StoredVolume(start, first.dtype, first.slope, first.intercept) for start in starts]


def header_for(shape: Sequence[int], affine: Array, code: int) -> nib.Nifti1Header:
    """A NIfTI header for the grid of another format, with NIfTI's xform ``code`` for its space."""
    header = nib.Nifti1Header()
    header.set_data_shape((*shape, 1)[:3])
    header.set_zooms(voxel_edges(affine))
    header.set_xyzt_units("mm")
    if code != XFORM_UNKNOWN:
        header.set_sform(affine, code)
        header.set_qform(affine, code)
    return header
