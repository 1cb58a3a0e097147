"""Build the weights through which each coarse image sees the field."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.sparse

from ...errors import DataError, ParameterError
from ...files import PathLike
from ...geometry.grids import bounding_box, voxel_edges
from ...model.adaptive.prior import REACH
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


def resolve_radius(data: Prepared, kernel: Kernel, neighborhood: float | str | None) -> float:
    """The radius in mm: a number, ``"fwhm"``, or by default three longest fine voxel edges."""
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
        torus = padded_shape(data.field[bounding_box(data.field)].shape, fine.affine, REACH)
    else:
        torus = embedding_shape(data.field, fine.affine, kernel)
    kept = memory.kept_neighbours(fine.affine, fine.mask.shape, radius, kernel)
    weights = [kept * image.voxels for image in data.images[1:]]
    needed = memory.fit_bytes(method, options, threads, (voxels, fine.mask.shape, torus), weights)
    require_memory(needed, mem_gb, f"Fitting {data.images[0].files[0]}")


def _reaching(data: Prepared, matrices: list[Matrix], place: str, remedy: str) -> list[Matrix]:
    for weights, image in zip(matrices, data.images[1:], strict=True):
        if np.count_nonzero(np.diff(weights.indptr)) < 5:
            raise DataError.at(
                image.files[0],
                f"fewer than 5 of its voxels lie {place} the fine image; {remedy} or leave it out.",
            )
    return matrices


def averaging_matrices(data: Prepared) -> list[Matrix]:
    """The adaptive model's weights, for each image but the first."""
    matrices = [averaging_weights(data.field, data.fine.affine, v) for v in data.volumes[1:]]
    return _reaching(data, matrices, "in", "check its placement, give --method paper,")


def _kriging_matrices(
    data: Prepared, kernel: Kernel, radius: float, workers: Workers, progress: Progress
) -> list[Matrix]:
    grid = data.field, data.fine.affine
    matrices = [
        kriging_weights(*grid, volume.points, kernel, radius, workers=workers, progress=progress)
        for volume in data.volumes[1:]
    ]
    return _reaching(data, matrices, f"within {radius:g} mm of", "raise --neighborhood")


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

    A fit that would not have the memory for its draws is refused now, before the slow stages.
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
    rows = [SparseRows(each.data, each.indices, each.indptr) for each in matrices]
    weights = Weights(rows, radius, WeightsKey.of(data, kernel), method)
    return {"weights": save(out_dir / "weights.npz", weights)}


@dataclass(frozen=True)
class Inputs:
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


def load_inputs(data_file: PathLike, covariance_file: PathLike, weights_file: PathLike) -> Inputs:
    """Read the results of the stages up to this one."""
    data = load(data_file, Prepared)
    covariance = load(covariance_file, Covariance)
    weights = load(weights_file, Weights)
    if weights.key != WeightsKey.of(data, covariance.function):
        raise DataError.at(
            weights_file,
            "these weights belong to other images, masks or another kernel; build them from the "
            "same inputs.",
        )
    matrices = [rows.matrix(int(np.count_nonzero(data.field))) for rows in weights.matrices]
    return Inputs(data, covariance, weights.radius, weights.method, matrices)
