"""How much memory a fit needs, from the sizes of its parts."""

import math
from collections.abc import Sequence

from ...geometry.grids import Array
from ...options.stages import HMC_CHAINS, HMC_NSAVE, PATHWISE_CHAINS, Method, SampleOptions
from ..adaptive.posterior import draws_for
from ..algebra.kriging import expected_neighbours
from ..covariance.kernels import POWERED_EXPONENTIAL, Kernel
from . import pathwise
from .chains import KEPT_DRAWS

_INTERPRETER = 130e6
#: The field's voxels, the shape of their grid, and that of the torus.
Sizes = tuple[float, Sequence[int], Sequence[int]]


def kept_neighbours(affine: Array, shape: tuple[int, ...], radius: float, kernel: Kernel) -> float:
    """Stored weights in a row: pruning leaves about 70 for an exponential kernel, else most."""
    neighbours = expected_neighbours(affine, shape, radius)
    rough = kernel.family == POWERED_EXPONENTIAL and kernel.exponent <= 1.2
    return min(neighbours, 75) if rough else neighbours


def fit_bytes(
    method: Method, settings: SampleOptions, threads: int, sizes: Sizes, weights: Sequence[float]
) -> float:
    """Peak bytes of a fit, in which each image but the first has so many stored ``weights``."""
    voxels = sizes[0]
    grid = math.prod(sizes[1])
    torus = math.prod(sizes[2])
    if method == "adaptive":
        images = 1 + len(weights)
        kept = min(settings.nsave or draws_for(int(voxels)), KEPT_DRAWS)
        shared = (15 + 10 * images) * torus + (250 + 100 * images + 6 * kept) * voxels
        per_thread = (25 + 10 * images) * torus + 100 * voxels
        return _INTERPRETER + 15 * grid + shared + threads * per_thread
    entries = sum(weights)
    chains = (settings.chains or HMC_CHAINS) if settings.sampler == "hmc" else 0
    draws = chains * (settings.nsave or HMC_NSAVE) or settings.nsave or pathwise.MIN_DRAWS
    building = 20 * entries + 60e6 * threads
    shared = 9 * entries + 35 * torus + (100 + 6 * min(draws, KEPT_DRAWS)) * voxels
    per_thread = (45 if chains else 20) * torus + 70 * voxels
    per_chain = 10 * torus + 60 * voxels
    sampling = shared + min(threads, chains or PATHWISE_CHAINS) * per_thread + chains * per_chain
    return _INTERPRETER + 15 * grid + max(building, sampling)
