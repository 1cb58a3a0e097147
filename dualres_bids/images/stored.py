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

#: Larger claims are refused before anything is allocated: 512 cubed, and 32 GiB as float32.
MAX_VOXELS = 512**3
MAX_SERIES_VALUES = 2**33
_MAX_VOLUMES = 100_000
GZIP = b"\x1f\x8b\x08"


@dataclass(frozen=True)
class StoredVolume:
    """Where one volume starts in its file, and how its numbers are stored."""

    offset: int
    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0


@dataclass(frozen=True)
class Brick:
    """What AFNI says that a volume holds: "t", "z", "F" or the like, or ``None``."""

    label: str
    statistic: str | None = None
    dof: float | None = None


@dataclass(frozen=True)
class Stored:
    """The image that the user calls ``path``, whose ``blocks`` lie in ``source``.

    ``bricks`` are AFNI's descriptions, if it has any. They are one for each block, unless another
    tool has added or dropped volumes since. ``analyze_affine`` places an image of that old format.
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
        known = isinstance(self.header, nib.Nifti1Header)
        return cast(nib.Nifti1Header, self.header).get_dim_info()[2] if known else None

    def first_volumes(self, count: int) -> list[Array]:
        """Up to ``count`` of the `volumes`, with zero for what is not finite."""
        return [np.nan_to_num(v, posinf=0, neginf=0) for v in islice(self.volumes(), count)]

    def volumes(self, keep_integers: bool = False) -> Iterator[Array]:
        """Each volume as float32, or as any unscaled integers, in the stored axis order.

        The file is read once and to its end, so that gzip's checksum is verified.
        """
        with reading(self.path), unpacked(self.source) as stream:
            for block in self.blocks:
                stream.seek(block.offset)
                size = math.prod(self.grid) * block.dtype.itemsize
                if len(raw := stream.read(size)) < size:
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
    """Unsigned 16-bit numbers that were stored as signed ones, as they were meant.

    Their brightest values lie far below zero, and unlike a signed image they have none just below.
    """
    if data.dtype.kind != "i" or data.itemsize != 2 or data.min() > -(2**14) or data.max() < 2**14:
        return data
    above, below = (np.count_nonzero((side > 0) & (side < 2**12)) for side in (data, ~data))
    filler = np.mean(data == data.min()) > 0.01  # Some programs mark missing data so.
    return data if filler or below >= 0.05 * above else data.astype(np.uint16)


def unpacked(source: Path | bytes) -> IO[bytes]:
    """A file's content, decompressed if its first bytes say so, whatever its name."""
    if isinstance(source, bytes):
        return io.BytesIO(source)
    with source.open("rb") as stream:
        start = stream.read(10)
    if start.startswith(GZIP):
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
    nibabel = nib.spatialimages.HeaderDataError, nib.wrapstruct.WrapStructError
    try:
        yield
    except DualresError:
        raise
    except (OSError, EOFError, ValueError, LookupError, TypeError, zlib.error, *nibabel) as error:
        raise_if_passing(error, path)
        cause = str(error).split("\n")[0].split(" from ")[0]
        raise DataError.at(
            path, f"the image is truncated or damaged ({cause}); copy it again."
        ) from None
    finally:
        logger.setLevel(level)


def check_claims(path: PathLike, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse an image that is empty, impossibly large, or not of real numbers."""
    shape = [int(n) for n in shape]
    size = " x ".join(map(str, shape))
    if len(shape) < 2 or min(shape) < 1:
        raise DataError.at(path, f"the image is empty (its shape is {size}); give a 3D image.")
    claims = math.prod(shape[:3]), math.prod(shape[3:]), math.prod(shape)
    if any(map(int.__gt__, claims, (MAX_VOXELS, _MAX_VOLUMES, MAX_SERIES_VALUES))):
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
    check_claims(path, shape, first.dtype)
    size = math.prod(map(int, shape[:3])) * first.dtype.itemsize
    starts = (first.offset + k * size for k in range(math.prod(map(int, shape[3:]))))
    return [StoredVolume(start, first.dtype, first.slope, first.intercept) for start in starts]


def header_for(shape: Sequence[int], affine: Array, code: int) -> nib.Nifti1Header:
    """The NIfTI header of a grid of another format. The ``code`` 0 says that it has no position."""
    header = nib.Nifti1Header()
    header.set_data_shape((*shape, 1)[:3])
    header.set_zooms(voxel_edges(affine))
    header.set_xyzt_units("mm")
    if code:
        header.set_sform(affine, code)
        header.set_qform(affine, code)
    return header
