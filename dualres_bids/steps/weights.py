"""Build the kriging weights from the field to each coarse image."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import DataError, ParameterError
from ..files import PathLike
from ..geometry.grids import voxel_edges
from ..model.algebra.kriging import kriging_weights
from ..model.algebra.problem import Coarse
from ..model.algebra.torus import embedding_shape
from ..model.covariance.kernels import Kernel
from ..model.paper import Images
from ..model.samplers import memory
from ..options.stages import RADIUS_EDGES, SampleOptions, WeightsOptions
from ..records.inputs import Covariance, Prepared, SparseRows, Weights, WeightsKey
from ..records.store import load, save
from ..resources import require_memory, workers_for
from ..workers import Progress, no_progress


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
    options: SampleOptions,
    threads: int,
    mem_gb: float | None,
) -> None:
    """Refuse a fit that would not fit in memory."""
    fine = data.fine
    kept = memory.kept_neighbours(fine.affine, fine.mask.shape, radius, kernel)
    needed = memory.fit_bytes(
        grid=fine.mask.size,
        voxels=int(np.count_nonzero(data.field)),
        torus=math.prod(embedding_shape(data.field, fine.affine, kernel)),
        entries=kept * sum(image.voxels for image in data.images[1:]),
        settings=options,
        threads=threads,
    )
    require_memory(needed, mem_gb, f"Fitting {data.images[0].files[0]}")


def build_weights(
    data_file: PathLike,
    covariance_file: PathLike,
    out_file: PathLike,
    options: WeightsOptions,
    *,
    threads: int | None = 1,
    mem_gb: float | None = None,
    progress: Progress = no_progress,
) -> Path:
    """Write the `Weights`: one sparse matrix for each image but the first."""
    data, kernel = load(data_file, Prepared), load(covariance_file, Covariance).function
    radius = resolve_radius(data, kernel, options.neighborhood)
    matrices = []
    with workers_for(threads) as workers:
        require_room(data, kernel, radius, SampleOptions(nsave=2), workers.threads, mem_gb)
        for volume, image in zip(data.volumes[1:], data.images[1:], strict=True):
            weights = kriging_weights(
                data.field,
                data.fine.affine,
                volume.points,
                kernel,
                radius,
                workers=workers,
                progress=progress,
            )
            if np.count_nonzero(np.diff(weights.indptr)) < 5:
                raise DataError(
                    f"{image.files[0]}: fewer than 5 of its voxels lie within {radius:g} mm of "
                    "the fine image; raise --neighborhood or leave it out."
                )
            matrices.append(SparseRows(weights.data, weights.indices, weights.indptr))
    return save(out_file, Weights(matrices, radius, WeightsKey.of(data, kernel)))


@dataclass(frozen=True)
class Inputs:
    """Everything that sampling needs, checked to belong together."""

    data: Prepared
    covariance: Covariance
    radius: float
    images: Images


def load_inputs(data_file: PathLike, covariance_file: PathLike, weights_file: PathLike) -> Inputs:
    """Read the results of the stages up to this one."""
    data, covariance = load(data_file, Prepared), load(covariance_file, Covariance)
    weights = load(weights_file, Weights)
    if weights.key != WeightsKey.of(data, covariance.function):
        raise DataError(
            f"{weights_file}: these weights belong to other images, masks or another kernel; "
            "build them from the same inputs."
        )
    size = int(np.count_nonzero(data.field))
    others = zip(data.volumes[1:], data.images[1:], weights.matrices, strict=True)
    coarse = [
        Coarse(volume.values, rows.matrix(size), len(image.files), image.coarser)
        for volume, image, rows in others
    ]
    images = Images(data.fine, data.field, coarse, len(data.images[0].files))
    return Inputs(data, covariance, weights.radius, images)
