"""Each node's threads and memory, from the sizes that the images' headers give.

The figures in each function are bytes: a fixed part, and a part for each voxel. They were set by
judgement, and err high, since a queue kills a job that exceeds them. "Declared memory" in
docs/evidence/performance.md compares the figures of a fit's nodes with their measured peaks.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nipype import Node, Workflow

from ..datasets.pairing import Job
from ..datasets.sources.runs import Run
from ..errors import DualresError, ResourceError
from ..geometry.grids import Array, voxel_edges, voxel_volume
from ..images.formats import open_image
from ..model.adaptive.prior import MAX_RANGE_MM
from ..model.algebra.torus import padded_shape
from ..model.covariance.kernels import Kernel
from ..model.samplers.memory import fit_bytes, kept_neighbours
from ..options.commands import FitOptions
from ..options.stages import RADIUS_EDGES, CovarianceOptions, Method
from ..preprocess.glm import series_bytes
from ..preprocess.motion import realign_bytes
from ..preprocess.nuisance import EARLY_VOLUMES

#: No mask is known yet, so a brain is assumed to be this large.
_BRAIN_MM3 = 1.9e6
#: Where no grid is known either, the grid is assumed to be this box around the brain.
_BRAIN_BOX_MM = (150, 190, 150)
#: The paper's kernel is not estimated yet, so it is assumed to reach this far.
_PAPER_REACH_MM = 60.0
#: For the kriging radius "fwhm", the kernel is assumed to be this wide.
_WIDEST_FWHM_MM = 15.0
#: What every node's process needs before it does any work.
_ENGINE_BYTES = 3e8
#: A run's motion correction gets threads only if it has over this share of all raw runs' values.
_DOMINANT_SHARE = 0.6
#: Larger images are coarsened before most of the work on a field.
_MOST_FIELD_VOXELS = 1_500_000


class RunGrid(NamedTuple):
    """The shape and the affine (4, 4) of a run."""

    shape: tuple[int, ...]
    affine: Array


@dataclass(frozen=True)
class Allowance:
    """The threads of one node, and the memory (GB) beyond which a node refuses its work."""

    threads: int = 1
    mem_gb: float | None = None
    #: The most that the scheduler can grant. A larger estimate is cut to it, since an estimate
    #: from headers is generous and the node measures its real need before it starts.
    ceiling_gb: float = math.inf


def _assign(node: Node, needed_bytes: float, threads: int, allowance: Allowance) -> None:
    """Declare a node's needs to the scheduler, and give it its limits if it has such inputs."""
    needed_gb = (needed_bytes + _ENGINE_BYTES) / 2**30
    node._mem_gb = min(needed_gb, allowance.ceiling_gb)  # It has no setter.
    node.n_procs = threads
    if hasattr(node.inputs, "num_threads"):
        node.inputs.num_threads = threads
        if allowance.mem_gb:
            node.inputs.mem_gb = allowance.mem_gb


def require_room(job: Job, allowance: Allowance) -> None:
    """Refuse a job by its runs' headers, if one of them would not fit in the allowed memory."""
    for run in (sized.run for sized in job.runs if sized.run.events):
        shape = open_image(run.path, series=True).shape
        needed = max(series_bytes(shape), realign_bytes(shape) if run.raw else 0)
        if allowance.mem_gb and needed > allowance.mem_gb * 2**30:
            raise ResourceError.at(
                run.path,
                f"its {' x '.join(map(str, shape))} values need about {needed / 2**30:.2f} GB of "
                f"memory, but {allowance.mem_gb:.2f} GB may be used; allow more (--mem-gb, or the "
                "job's limit).",
            )


def size_first_level(node: Node, run: Run, allowance: Allowance) -> None:
    """Size the model of one BOLD run."""
    _assign(node, series_bytes(open_image(run.path, series=True).shape), 1, allowance)


def size_preprocessing(
    stages: Sequence[Sequence[Node]], runs: Sequence[Run], allowance: Allowance
) -> None:
    """Size each raw run's reference, mask and motion nodes. Only a dominant run gets threads."""
    shapes = [open_image(run.path, series=True).shape for run in runs]
    for (reference, mask, motion), shape in zip(stages, shapes, strict=True):
        dominant = math.prod(shape) > _DOMINANT_SHARE * sum(map(math.prod, shapes))
        _assign(reference, 2 * realign_bytes((*shape[:3], EARLY_VOLUMES)), 1, allowance)
        _assign(mask, 100 * math.prod(shape[:3]), 1, allowance)
        _assign(motion, realign_bytes(shape), allowance.threads if dominant else 1, allowance)


def size_field(node: Node, images: Sequence[Path], allowance: Allowance) -> None:
    """Size a node that estimates a field map, or that tries one on a run.

    An image that cannot be opened is skipped here, since the node reports it.
    """
    voxels = 0
    for path in images:
        with suppress(DualresError):
            voxels += min(math.prod(open_image(path, True).grid), _MOST_FIELD_VOXELS)
    _assign(node, 2e8 + 300 * voxels, 1, allowance)


def size_registration(node: Node, job: Job, allowance: Allowance) -> None:
    """Size the registration of a job's raw runs."""
    grids = [sized.geometry.shape for sized in job.runs]
    if job.anatomy.image:
        grids.append(open_image(job.anatomy.image, True).grid)
    _assign(node, 2e8 + 30 * sum(map(math.prod, grids)), 1, allowance)


def size_other_anatomy(node: Node, images: Sequence[Path], allowance: Allowance) -> None:
    """Size the registration of anatomical images. The node reports any broken one."""
    voxels = 0
    for path in images:
        with suppress(DualresError):
            voxels = max(voxels, math.prod(open_image(path, True).grid))
    _assign(node, 3e8 + 30 * voxels, 1, allowance)


def size_labels(node: Node, anatomy: Path, allowance: Allowance) -> None:
    """Size the labelling of an anatomical image."""
    _assign(node, 4e8 + 16 * math.prod(open_image(anatomy, True).grid), 1, allowance)


def _brain_voxels(grid: RunGrid) -> float:
    return min(math.prod(grid.shape), _BRAIN_MM3 / voxel_volume(grid.affine))


def _fit_bytes(
    fine: RunGrid, image_voxels: Sequence[float], options: FitOptions, threads: int
) -> float:
    """The memory for the weights and the sampler, given the brain voxels of each image."""
    exponent = CovarianceOptions.of(options.for_stages()).fixed["exponent"] or 2.0
    kernel = Kernel(1.0, 0.1, exponent, options.kernel)  # A stand-in for the one to be estimated.
    if options.neighborhood == "fwhm":
        radius = _WIDEST_FWHM_MM
    elif options.neighborhood:
        radius = float(options.neighborhood)
    else:
        radius = RADIUS_EDGES * voxel_edges(fine.affine).max()
    neighbours = kept_neighbours(fine.affine, fine.shape, radius, kernel)
    weights = [neighbours * voxels for voxels in image_voxels[1:]]
    methods: set[Method] = {options.method_or("adaptive")}
    if options.compare:  # That builds the paper's model too.
        methods.add("paper")
    total = 0.0
    for method in methods:
        reach = MAX_RANGE_MM if method == "adaptive" else _PAPER_REACH_MM
        torus = padded_shape(fine.shape, fine.affine, reach)
        total += fit_bytes(method, options, threads, (image_voxels[0], fine.shape, torus), weights)
    return total


def _size_stages(
    workflow: Workflow,
    grids: Sequence[RunGrid],
    image_voxels: Sequence[float],
    anatomy_voxels: int,
    options: FitOptions,
    allowance: Allowance,
) -> None:
    """Size a fit's nodes by its runs' ``grids``, and by the brain voxels of each fitted image."""
    heavy = _fit_bytes(grids[0], image_voxels, options, allowance.threads)
    light = 2e8 + 40 * sum(math.prod(grid.shape) for grid in grids) + 500 * image_voxels[0]
    for name in workflow.list_node_names():
        node = workflow.get_node(name)
        if node.name in ("weights", "sample", "compare"):
            _assign(node, heavy, allowance.threads, allowance)
        elif node.name in ("locate", "findings"):
            _assign(node, light + 40 * anatomy_voxels, 1, allowance)
        else:
            _assign(node, light, 1, allowance)


def size_job(workflow: Workflow, job: Job, options: FitOptions, allowance: Allowance) -> None:
    """Size every node of a job's workflow."""
    grids = [RunGrid(sized.geometry.shape, sized.geometry.affine) for sized in job.runs]
    # Repeats are averaged into one image, unless each has a transform of its own.
    image_voxels = {
        (sized.group, sized.run.transform): _brain_voxels(grid)
        for sized, grid in zip(job.runs, grids, strict=True)
    }
    anatomy_voxels = math.prod(open_image(job.anatomy.image, True).grid) if job.anatomy.image else 0
    _size_stages(workflow, grids, list(image_voxels.values()), anatomy_voxels, options, allowance)


def size_for_whole_brain(
    workflow: Workflow, voxel_sizes: Sequence[float], options: FitOptions, threads: int
) -> None:
    """Size the stages before any image is known, for a run of each of these sizes in mm."""
    grids = [
        RunGrid(tuple(math.ceil(mm / size) for mm in _BRAIN_BOX_MM), np.diag([size, size, size, 1]))
        for size in sorted(voxel_sizes)
    ]
    image_voxels = list(map(_brain_voxels, grids))
    _size_stages(workflow, grids, image_voxels, 0, options, Allowance(threads))
