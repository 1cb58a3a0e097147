"""What sampling starts from: the prepared images, their covariance and their weights."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse

from ..clinical.expected import Expected
from ..clinical.functions import Function
from ..files import PathLike
from ..geometry.grids import Array, Volume, unmask
from ..geometry.placement import Placement
from ..images.nifti import Frame
from ..model.adaptive.parameters import Parameters
from ..model.adaptive.scans import Scans, scans_of
from ..model.checks.pairs import PairAlignment
from ..model.covariance.kernels import Kernel
from ..model.repeats import NoiseSource
from ..notices import Code, Notice
from ..options.stages import Method, Xform
from ..preprocess.lateness import Late
from ..preprocess.shapes import Shape


@dataclass(frozen=True)
class ImageInfo:
    """One image of a fit: the average of ``files``, with ``voxels`` that have data.

    ``measured_noise`` says what shows its noise apart from its signal, if anything does.
    """

    files: list[str]
    voxel_size: list[float]
    voxels: int
    coarser: bool
    measured_noise: NoiseSource | None = None


@dataclass(frozen=True)
class MovedBy:
    """Whether given transforms, and our own registration, moved the images."""

    transforms: bool
    aligned: bool


@dataclass(frozen=True)
class FineHeader:
    """The fine image's file: ``xform`` chose one of its header's ``forms`` (4, 4)."""

    frame: Frame
    forms: list[Array]
    xform: Xform


@dataclass(frozen=True)
class LeftOut:
    """The given run of this ``number``, from 0, which failed for the ``cause`` with that code."""

    number: int
    run: str
    cause: Code
    placement: Placement


@dataclass(frozen=True)
class Prepared:
    """The images of one fit in a common space, the fine one first.

    ``field`` marks the n voxels of the fine grid to fit. ``placements`` has one for each run that
    is not ``left_out``, and ``numbers`` says which of the given runs those are. ``nulls`` has each
    image's maps (b, m) of its noise alone, or ``None``. ``space`` is the common space as far as the
    files show it. ``repeats`` has the maps (r, m) that an image is the average of, or ``None``.
    ``late``, ``shape`` and the runs' combined ``score`` are over the field. So is where a task's
    ``function`` is ``expected``, if an atlas shows that; ``strength_anywhere`` is then the signal's
    without it. Format 1 had only the fine run's placement, and no field with a default.
    """

    volumes: list[Volume]
    images: list[ImageInfo]
    field: Array
    header: FineHeader
    placements: list[Placement]
    moved_by: MovedBy
    alignment: list[PairAlignment]
    notices: list[Notice]
    signal_strength: float | None = None
    nulls: list[Array | None] | None = None
    space: str | None = None
    check_placement: bool = True
    repeats: list[Array | None] | None = None
    numbers: list[int] | None = None
    left_out: list[LeftOut] | None = None
    late: Late | None = None
    shape: Shape | None = None
    score: Array | None = None
    function: Function | None = None
    expected: Expected | None = None
    strength_anywhere: float | None = None

    @property
    def fine(self) -> Volume:
        """The high-resolution image."""
        return self.volumes[0]

    @property
    def placement(self) -> Placement:
        """That of the fine run."""
        return self.placements[0]

    @property
    def standard(self) -> int:
        """Which image is the standard one: the first that is coarser, else the last."""
        coarser = [image.coarser for image in self.images]
        return coarser.index(True) if any(coarser) else len(coarser) - 1

    def runs_of(self, k: int) -> list[tuple[str, Volume, int]]:
        """The k-th image's runs, each with its name and the number of runs that it stands for.

        That is one, unless an earlier format kept only their average.
        """
        volume = self.volumes[k]
        names = self.images[k].files
        if (maps := self.repeats[k] if self.repeats else None) is None:
            return [(" + ".join(names), volume, len(names))]
        own = (volume.filled(values.astype(np.float32)) for values in maps)
        return [(n, run.within(run.data != 0), 1) for n, run in zip(names, own, strict=True)]

    def scans(self, weights: Sequence[scipy.sparse.csr_array]) -> Scans:
        """The images as the adaptive model takes them."""
        given = self.nulls or [None] * len(self.volumes)
        nulls = [None if maps is None else maps.astype(np.float32) for maps in given]
        runs = [len(image.files) for image in self.images]
        return scans_of(self.volumes, self.field, runs, nulls, weights)

    def write_map(self, path: PathLike, values: Array, description: str) -> Path:
        """Save ``values`` (n,) on the fine input's grid, with its header's forms."""
        return self.header.frame.write(path, unmask(values, self.field), description)

    def geometry_checksum(self) -> int:
        """A checksum of where every voxel lies."""
        parts = [self.field, *(p for v in self.volumes for p in (v.mask, v.affine.round(4) + 0.0))]
        return zlib.crc32(b"".join(part.tobytes() for part in parts))

    def checksum(self) -> int:
        """A checksum of the values too."""
        parts = [*(volume.values for volume in self.volumes), *(self.nulls or ())]
        content = b"".join(part.tobytes() for part in parts if part is not None)
        return zlib.crc32(content, self.geometry_checksum())


@dataclass(frozen=True)
class KernelEstimate:
    """A kernel of the family ``kernel``, and which parameters were ``estimated`` from ``image``."""

    kernel: str
    variance: float
    bandwidth: float
    exponent: float
    fwhm: float
    estimated: list[str]
    image: str

    @property
    def function(self) -> Kernel:
        """The kernel itself."""
        return Kernel(self.variance, self.bandwidth, self.exponent, self.kernel)


@dataclass(frozen=True)
class AdaptiveCovariance:
    """The adaptive model's ``parameters``, which hold only for the images of this ``checksum``."""

    parameters: Parameters
    checksum: int


@dataclass(frozen=True)
class Covariance(KernelEstimate):
    """The covariance stage's result, with the warnings about its images.

    The paper's kernel is always there, since a later stage may still select that model.
    """

    notices: list[Notice]
    adaptive: AdaptiveCovariance | None = None

    @property
    def method(self) -> Method:
        """The method that it was estimated for."""
        return "adaptive" if self.adaptive else "paper"


@dataclass(frozen=True)
class WeightsKey:
    """All that the weights depend on, so that those of other inputs are refused."""

    geometry: int
    kernel: str
    bandwidth: float
    exponent: float

    @classmethod
    def of(cls, data: Prepared, kernel: Kernel) -> "WeightsKey":
        """The key of these inputs."""
        return cls(data.geometry_checksum(), kernel.family, kernel.bandwidth, kernel.exponent)


@dataclass(frozen=True)
class SparseRows:
    """A matrix in SciPy's compressed row format."""

    data: Array
    indices: Array
    indptr: Array

    def matrix(self, columns: int) -> scipy.sparse.csr_array:
        """The matrix itself."""
        parts = self.data, self.indices, self.indptr
        return scipy.sparse.csr_array(parts, shape=(len(self.indptr) - 1, columns))


@dataclass(frozen=True)
class Weights:
    """For each image but the first, the matrix (m, n) from the field to its m voxels."""

    matrices: list[SparseRows]
    radius: float
    key: WeightsKey
    method: Method = "paper"
