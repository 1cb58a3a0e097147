"""How much memory a fit needs, from the sizes of its parts.

The estimate is linear in the voxels of the field, of its grid and of the torus, and in the stored
weights. The coefficients are bytes for each of those. How they were found is not on record; the
table under "Declared memory" in docs/evidence/performance.md compares them with measured peaks.
"""

import math
from collections.abc import Sequence

from ...geometry.grids import Array
from ...options.stages import HMC_CHAINS, HMC_NSAVE, PATHWISE_CHAINS, Method, SampleOptions
from ..adaptive.posterior import draws_for
from ..algebra.kriging import expected_neighbours
from ..covariance.kernels import POWERED_EXPONENTIAL, Kernel
from . import pathwise
from .chains import KEPT_DRAWS

#: What Python and the libraries take.
_INTERPRETER_BYTES = 130e6
#: What the images and masks take, for each voxel of the fine grid.
_BYTES_PER_GRID_VOXEL = 15
#: What a kept draw takes for each voxel: once in single precision, and once in half.
_BYTES_PER_KEPT_VALUE = 6
#: A powered exponential kernel is rough up to this exponent. Its far weights are negligible.
_MAX_ROUGH_EXPONENT = 1.2
#: Pruning then leaves about 70 weights in a row.
_ROUGH_KERNEL_WEIGHTS = 75

#: The field's voxels, the shape of their grid, and that of the torus.
Sizes = tuple[float, Sequence[int], Sequence[int]]


def kept_neighbours(affine: Array, shape: tuple[int, ...], radius: float, kernel: Kernel) -> float:
    """About how many weights a row of the kriging matrix stores, at a ``radius`` in mm."""
    neighbours = expected_neighbours(affine, shape, radius)
    is_rough = kernel.family == POWERED_EXPONENTIAL and kernel.exponent <= _MAX_ROUGH_EXPONENT
    return min(neighbours, _ROUGH_KERNEL_WEIGHTS) if is_rough else neighbours


def _adaptive_bytes(
    settings: SampleOptions, voxels: float, torus: int, images: int
) -> tuple[float, float]:
    """The bytes that an adaptive fit's threads share, and those that each takes."""
    kept = min(settings.nsave or draws_for(int(voxels)), KEPT_DRAWS)
    per_voxel = 250 + 100 * images + _BYTES_PER_KEPT_VALUE * kept
    shared = (15 + 10 * images) * torus + per_voxel * voxels
    per_thread = (25 + 10 * images) * torus + 100 * voxels
    return shared, per_thread


def _paper_sampling_bytes(
    settings: SampleOptions, threads: int, voxels: float, torus: int, entries: float
) -> float:
    """The bytes that sampling the paper's model takes, if W has so many ``entries``."""
    if settings.sampler == "hmc":
        chains = settings.chains or HMC_CHAINS
        draws = chains * (settings.nsave or HMC_NSAVE)
        busy_threads = min(threads, chains)
        per_thread = 45 * torus + 70 * voxels
        states = chains * (10 * torus + 60 * voxels)
    else:
        draws = settings.nsave or pathwise.MIN_DRAWS
        busy_threads = min(threads, PATHWISE_CHAINS)
        per_thread = 20 * torus + 70 * voxels
        states = 0
    per_voxel = 100 + _BYTES_PER_KEPT_VALUE * min(draws, KEPT_DRAWS)
    shared = 9 * entries + 35 * torus + per_voxel * voxels
    return shared + busy_threads * per_thread + states


def fit_bytes(
    method: Method, settings: SampleOptions, threads: int, sizes: Sizes, weights: Sequence[float]
) -> float:
    """Peak bytes of a fit, in which each image but the first has so many stored ``weights``."""
    voxels, grid_shape, torus_shape = sizes
    torus = math.prod(torus_shape)
    base = _INTERPRETER_BYTES + _BYTES_PER_GRID_VOXEL * math.prod(grid_shape)
    if method == "adaptive":
        shared, per_thread = _adaptive_bytes(settings, voxels, torus, 1 + len(weights))
        return base + shared + threads * per_thread
    entries = sum(weights)
    building_weights = 20 * entries + 60e6 * threads
    sampling = _paper_sampling_bytes(settings, threads, voxels, torus, entries)
    return base + max(building_weights, sampling)
