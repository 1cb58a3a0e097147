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
    """One image of a fit, which is the average of the runs in ``files``.

    - ``voxel_size`` (3,) is in mm, and ``voxels`` counts those that have data.
    - ``coarser`` says that its resolution is lower than the fine image's.
    - ``measured_noise`` says what shows its noise apart from its signal, if anything does.
    """

    files: list[str]
    voxel_size: list[float]
    voxels: int
    coarser: bool
    measured_noise: NoiseSource | None = None


@dataclass(frozen=True)
class MovedBy:
    """Whether given ``transforms`` moved the images, and whether we ``aligned`` them ourselves."""

    transforms: bool
    aligned: bool


@dataclass(frozen=True)
class FineHeader:
    """The header of the fine image's file, on whose grid the maps are written by ``frame``.

    ``forms`` are its affines (4, 4), such as the sform and the qform, and ``xform`` is the option
    that chose among them.
    """

    frame: Frame
    forms: list[Array]
    xform: Xform


@dataclass(frozen=True)
class LeftOut:
    """A run that failed, and so is not fitted.

    ``number`` is its index among the given runs, and ``run`` its name. ``cause`` is the code of the
    reason, and ``placement`` says where it would lie.
    """

    number: int
    run: str
    cause: Code
    placement: Placement


@dataclass(frozen=True)
class Prepared:
    """The images of one fit in a common space, the fine one first.

    For each image, which has m voxels with data:

    - ``volumes`` has its z map, and ``images`` its description.
    - ``nulls`` has b maps (b, m) of its noise alone, or ``None``.
    - ``repeats`` has the r maps (r, m) that it is the average of, or ``None``.

    Where they lie:

    - ``header`` is the fine image's, and ``space`` the common space as far as the files show it.
    - ``placements`` has one for each run that is not ``left_out``, and ``numbers`` has those runs'
      indices among the given ones.
    - ``moved_by`` says what moved the images, and ``alignment`` how well they lie on each other.
    - ``check_placement`` is the option of that name.

    Over the n voxels to fit, which the 3D mask ``field`` marks on the fine grid:

    - ``score`` (n,) is the runs' combined score, and ``signal_strength`` grades the signal.
    - ``late`` and ``shape`` say where the response is delayed, or is not sustained.
    - ``expected`` is the region of the task's ``function``, if an atlas shows it.
      ``strength_anywhere`` is then the signal's strength without the help of that region.

    ``notices`` are the warnings about the images. Format 1 had only the fine run's placement, and
    none of the fields that have a default.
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
        """The placement of the fine run."""
        return self.placements[0]

    @property
    def standard(self) -> int:
        """The index of the standard image: the first that is coarser, else the last."""
        coarser = [image.coarser for image in self.images]
        return coarser.index(True) if any(coarser) else len(coarser) - 1

    def runs_of(self, k: int) -> list[tuple[str, Volume, int]]:
        """The k-th image's runs, each with its name and the number of runs that it stands for.

        That is one, unless an earlier format kept only their average.
        """
        volume = self.volumes[k]
        names = self.images[k].files
        maps = self.repeats[k] if self.repeats else None
        if maps is None:
            return [(" + ".join(names), volume, len(names))]
        runs = []
        for name, values in zip(names, maps, strict=True):
            run = volume.filled(values.astype(np.float32))
            runs.append((name, run.within(run.data != 0), 1))
        return runs

    def scans(self, weights: Sequence[scipy.sparse.csr_array]) -> Scans:
        """The images as the adaptive model takes them."""
        stored_nulls = self.nulls or [None] * len(self.volumes)
        nulls = [None if maps is None else maps.astype(np.float32) for maps in stored_nulls]
        run_counts = [len(image.files) for image in self.images]
        return scans_of(self.volumes, self.field, run_counts, nulls, weights)

    def write_map(self, path: PathLike, values: Array, description: str) -> Path:
        """Save ``values`` (n,) on the fine input's grid, with its header's forms."""
        return self.header.frame.write(path, unmask(values, self.field), description)

    def geometry_checksum(self) -> int:
        """A checksum of where every voxel lies."""
        parts = [self.field]
        for volume in self.volumes:
            parts += [volume.mask, volume.affine.round(4) + 0.0]  # Adding 0 turns -0.0 into 0.0.
        return zlib.crc32(b"".join(part.tobytes() for part in parts))

    def checksum(self) -> int:
        """A checksum of where every voxel lies, of its value, and of the noise maps."""
        parts = [*(volume.values for volume in self.volumes), *(self.nulls or ())]
        content = b"".join(part.tobytes() for part in parts if part is not None)
        return zlib.crc32(content, self.geometry_checksum())


@dataclass(frozen=True)
class KernelEstimate:
    """The prior's covariance function, of the family ``kernel``.

    ``variance``, ``bandwidth`` and ``exponent`` are the tau2, psi and nu of `Kernel`, for z values
    and distances in mm. ``fwhm`` is its width in mm. ``estimated`` names the parameters that were
    not given, but estimated from ``image``.
    """

    kernel: str
    variance: float
    bandwidth: float
    exponent: float
    fwhm: float
    estimated: list[str]
    image: str

    @property
    def function(self) -> Kernel:
        """The `Kernel` with these parameters."""
        return Kernel(self.variance, self.bandwidth, self.exponent, self.kernel)


@dataclass(frozen=True)
class AdaptiveCovariance:
    """The adaptive model's ``parameters``, which hold only for the images of this ``checksum``."""

    parameters: Parameters
    checksum: int


@dataclass(frozen=True)
class Covariance(KernelEstimate):
    """The covariance stage's result, with the ``notices`` about its images.

    ``adaptive`` has the adaptive method's estimate. The paper's kernel is always there too, since a
    later stage may still select that model.
    """

    notices: list[Notice]
    adaptive: AdaptiveCovariance | None = None

    @property
    def method(self) -> Method:
        """The method that it was estimated for."""
        return "adaptive" if self.adaptive else "paper"


@dataclass(frozen=True)
class WeightsKey:
    """All that the weights depend on, so that those of other inputs are refused.

    ``geometry`` is the images' `Prepared.geometry_checksum`. ``kernel`` is the kernel's family,
    with its ``bandwidth`` and ``exponent``.
    """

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
    """The arrays of a matrix in compressed sparse row format, under SciPy's names."""

    data: Array
    indices: Array
    indptr: Array

    def matrix(self, columns: int) -> scipy.sparse.csr_array:
        """The SciPy matrix, which has this many ``columns``."""
        parts = self.data, self.indices, self.indptr
        return scipy.sparse.csr_array(parts, shape=(len(self.indptr) - 1, columns))


@dataclass(frozen=True)
class Weights:
    """The weights by which the field's n voxels predict those of the other images.

    ``matrices`` has one (m, n) for each image but the first, whose m voxels have data. ``radius``
    is the neighbourhood's in mm. ``key`` and ``method`` say what they were built for.
    """

    matrices: list[SparseRows]
    radius: float
    key: WeightsKey
    method: Method = "paper"
