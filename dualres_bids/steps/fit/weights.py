"""Build the weights that lead from the field to the voxels of each image but the fine one.

Each image has a sparse matrix (its voxels, the field's voxels). The paper's model has kriging
weights, and the adaptive one averaging weights.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.sparse

from ...errors import DataError, ParameterError
from ...files import PathLike
from ...geometry.grids import bounding_box, voxel_edges
from ...model.adaptive.prior import MAX_RANGE_MM
from ...model.algebra.averaging import averaging_weights
from ...model.algebra.kriging import kriging_weights
from ...model.algebra.problem import Coarse
from ...model.algebra.torus import embedding_shape, padded_shape
from ...model.covariance.kernels import Kernel
from ...model.paper import Images
from ...model.samplers import memory
from ...options.stages import RADIUS_EDGES, Method, SampleOptions, SamplerName, WeightsOptions
from ...records.inputs import Covariance, Prepared, SparseRows, Weights, WeightsKey
from ...records.store import load, save
from ...resources import require_memory, workers_for
from ...workers import Progress, Workers, no_progress

Matrix: TypeAlias = scipy.sparse.csr_array
#: An image is refused if fewer of its voxels have any weight.
_FEWEST_REACHED_VOXELS = 5


def resolve_radius(data: Prepared, kernel: Kernel, neighborhood: float | str | None) -> float:
    """The kriging radius in mm.

    It is the given number, the kernel's width for ``"fwhm"``, or by default `RADIUS_EDGES` times
    the longest edge of a fine voxel. Under half of its diagonal, a number is refused.
    """
    edges = voxel_edges(data.fine.affine)
    if neighborhood is None:
        return round(RADIUS_EDGES * float(edges.max()), 5)
    smallest = float(np.linalg.norm(edges)) / 2
    if neighborhood == "fwhm":
        return max(kernel.fwhm, smallest)
    if isinstance(neighborhood, str) or not smallest <= neighborhood < math.inf:
        raise ParameterError(
            f"A neighbourhood of {neighborhood} mm can miss every fine voxel; give --neighborhood "
            f"at least {math.ceil(smallest * 10) / 10}, or fwhm."
        )
    return float(neighborhood)


def require_room(
    data: Prepared,
    kernel: Kernel,
    radius: float,
    method: Method,
    options: SampleOptions,
    threads: int,
    mem_gb: float | None,
) -> None:
    """Refuse a fit that would not fit in memory."""
    fine = data.fine
    voxels = int(np.count_nonzero(data.field))
    if method == "adaptive":
        torus = padded_shape(data.field[bounding_box(data.field)].shape, fine.affine, MAX_RANGE_MM)
    else:
        torus = embedding_shape(data.field, fine.affine, kernel)
    neighbours = memory.kept_neighbours(fine.affine, fine.mask.shape, radius, kernel)
    weights = [neighbours * image.voxels for image in data.images[1:]]
    needed = memory.fit_bytes(method, options, threads, (voxels, fine.mask.shape, torus), weights)
    require_memory(needed, mem_gb, f"Fitting {data.images[0].files[0]}")


def _require_overlap(data: Prepared, matrices: list[Matrix], where: str, remedy: str) -> None:
    """Refuse an image that hardly lies ``where`` the fine one is, such as "in" it."""
    for weights, image in zip(matrices, data.images[1:], strict=True):
        if np.count_nonzero(np.diff(weights.indptr)) < _FEWEST_REACHED_VOXELS:
            raise DataError.at(
                image.files[0],
                f"fewer than {_FEWEST_REACHED_VOXELS} of its voxels lie {where} the fine image; "
                f"{remedy} or leave it out.",
            )


def averaging_matrices(data: Prepared) -> list[Matrix]:
    """The adaptive model's weights, for each image but the first."""
    affine = data.fine.affine
    matrices = [averaging_weights(data.field, affine, volume) for volume in data.volumes[1:]]
    _require_overlap(data, matrices, "in", "check its placement, give --method paper,")
    return matrices


def _kriging_matrices(
    data: Prepared, kernel: Kernel, radius: float, workers: Workers, progress: Progress
) -> list[Matrix]:
    """The weights of the paper's model, for each image but the first."""
    grid = data.field, data.fine.affine
    matrices = [
        kriging_weights(*grid, volume.points, kernel, radius, workers=workers, progress=progress)
        for volume in data.volumes[1:]
    ]
    _require_overlap(data, matrices, f"within {radius:g} mm of", "raise --neighborhood")
    return matrices


def build_weights(
    data_file: PathLike,
    covariance_file: PathLike,
    out_dir: Path,
    options: WeightsOptions,
    *,
    nsave: int | None = 2,
    sampler: SamplerName = "pathwise",
    threads: int | None = 1,
    mem_gb: float | None = None,
    progress: Progress = no_progress,
) -> dict[str, Path]:
    """Write the `Weights`: one sparse matrix for each image but the first.

    A fit that would not have the memory for its draws is refused here, before the slow stages.
    """
    data = load(data_file, Prepared)
    covariance = load(covariance_file, Covariance)
    kernel = covariance.function
    method = options.method_or(covariance.method)
    radius = resolve_radius(data, kernel, options.neighborhood)
    sampling = SampleOptions(nsave=nsave, sampler=sampler)
    with workers_for(threads) as workers:
        require_room(data, kernel, radius, method, sampling, workers.threads, mem_gb)
        if method == "adaptive":
            matrices = averaging_matrices(data)
        else:
            matrices = _kriging_matrices(data, kernel, radius, workers, progress)
    rows = [SparseRows(matrix.data, matrix.indices, matrix.indptr) for matrix in matrices]
    weights = Weights(rows, radius, WeightsKey.of(data, kernel), method)
    return {"weights": save(out_dir / "weights.npz", weights)}


@dataclass(frozen=True)
class SamplingInputs:
    """Everything that sampling needs, checked to belong together.

    The ``matrices`` are those of ``method``. The other method's are made when they are asked for.
    """

    data: Prepared
    covariance: Covariance
    radius: float
    method: Method
    matrices: list[Matrix]

    def averaging(self) -> list[Matrix]:
        """The adaptive model's weights."""
        return self.matrices if self.method == "adaptive" else averaging_matrices(self.data)

    def images(self, workers: Workers) -> Images:
        """The images for the paper's model."""
        data = self.data
        matrices = self.matrices
        if self.method != "paper":
            kernel = self.covariance.function
            matrices = _kriging_matrices(data, kernel, self.radius, workers, no_progress)
        coarse = [
            Coarse(volume.values, weights, len(image.files), image.coarser)
            for volume, image, weights in zip(
                data.volumes[1:], data.images[1:], matrices, strict=True
            )
        ]
        return Images(data.fine, data.field, coarse, len(data.images[0].files))


def load_inputs(
    data_file: PathLike, covariance_file: PathLike, weights_file: PathLike
) -> SamplingInputs:
    """Read the prepared images, the covariance and the weights, which must belong together."""
    data = load(data_file, Prepared)
    covariance = load(covariance_file, Covariance)
    weights = load(weights_file, Weights)
    if weights.key != WeightsKey.of(data, covariance.function):
        raise DataError.at(
            weights_file,
            "these weights belong to other images, masks or another kernel; build them from the "
            "same inputs.",
        )
    field_voxels = int(np.count_nonzero(data.field))
    matrices = [rows.matrix(field_voxels) for rows in weights.matrices]
    return SamplingInputs(data, covariance, weights.radius, weights.method, matrices)
