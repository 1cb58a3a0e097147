"""Stage 3: the kriging weights from the field to each coarse image."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import DataError, ParameterError
from ..files import PathLike
from ..geometry.grids import Array, voxel_edges
from ..model.algebra.kriging import kriging_weights
from ..model.algebra.problem import Coarse
from ..model.algebra.torus import embedding_shape
from ..model.covariance.kernels import Kernel
from ..model.paper import Images
from ..model.samplers import memory
from ..model.samplers.chains import Settings
from ..resources import require_memory, workers_for
from ..workers import Progress, no_progress
from . import archive
from .stored import Data, kernel_from, load_data


def resolve_radius(data: Data, kernel: Kernel, neighborhood: float | str | None) -> float:
    """The radius in mm: a number, ``"fwhm"``, or by default three longest fine voxel edges."""
    edges = voxel_edges(data.fine.affine)
    if neighborhood is None:
        return round(3 * float(edges.max()), 5)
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
    data: Data,
    kernel: Kernel,
    radius: float,
    sampler: str,
    settings: Settings,
    threads: int,
    mem_gb: float | None,
) -> float:
    """Refuse a fit that would not fit in memory; otherwise return its estimate in bytes."""
    fine = data.fine
    kept = memory.kept_neighbours(fine.affine, fine.mask.shape, radius, kernel)
    needed = memory.fit_bytes(
        grid=fine.mask.size,
        voxels=int(np.count_nonzero(data.field)),
        torus=math.prod(embedding_shape(data.field, fine.affine, kernel)),
        entries=kept * sum(image["Voxels"] for image in data.meta["Images"][1:]),
        sampler=sampler,
        settings=settings,
        threads=threads,
    )
    require_memory(needed, mem_gb, f"Fitting {data.meta['Images'][0]['Files'][0]}")
    return needed


def _key(data: Data, kernel: Kernel) -> list[Any]:
    return [data.geometry_checksum(), kernel.family, kernel.bandwidth, kernel.exponent]


def build_weights(
    data_file: PathLike,
    covariance_file: PathLike,
    out_file: PathLike,
    *,
    neighborhood: float | str | None = None,
    threads: int | None = 1,
    mem_gb: float | None = None,
    progress: Progress = no_progress,
) -> Path:
    """Write one sparse matrix for each image but the first."""
    data, kernel = load_data(data_file), kernel_from(archive.read_record(covariance_file))
    radius = resolve_radius(data, kernel, neighborhood)
    arrays: dict[str, Array] = {}
    with workers_for(threads) as workers:
        require_room(data, kernel, radius, "pathwise", Settings(nsave=1), workers.threads, mem_gb)
        for k, volume in enumerate(data.volumes[1:], start=1):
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
                    f"{data.meta['Images'][k]['Files'][0]}: fewer than 5 of its voxels lie within "
                    f"{radius:g} mm of the fine image; raise --neighborhood or leave it out."
                )
            arrays |= {f"{part}{k}": getattr(weights, part) for part in _PARTS}
    return archive.save(out_file, "weights", {"Radius": radius, "Key": _key(data, kernel)}, arrays)


_PARTS = ("data", "indices", "indptr")


@dataclass(frozen=True)
class Inputs:
    """Everything that sampling needs, checked to belong together."""

    data: Data
    covariance: dict[str, Any]
    kernel: Kernel
    radius: float
    images: Images


def load_inputs(data_file: PathLike, covariance_file: PathLike, weights_file: PathLike) -> Inputs:
    """Read the results of the first three stages."""
    data, record = load_data(data_file), archive.read_record(covariance_file)
    kernel = kernel_from(record)
    meta, arrays = archive.load(weights_file, "weights")
    if meta["Key"] != _key(data, kernel):
        raise DataError(
            f"{weights_file}: these weights belong to other images, masks or another kernel; "
            "build them from the same inputs."
        )
    size, described = np.count_nonzero(data.field), data.meta["Images"]
    coarse = []
    for k, (volume, image) in list(enumerate(zip(data.volumes, described, strict=True)))[1:]:
        parts = tuple(arrays[f"{part}{k}"] for part in _PARTS)
        weights = scipy.sparse.csr_array(parts, shape=(image["Voxels"], size))
        coarse.append(Coarse(volume.values, weights, len(image["Files"]), image["Coarser"]))
    images = Images(data.fine, data.field, coarse, len(described[0]["Files"]))
    return Inputs(data, record, kernel, meta["Radius"], images)
