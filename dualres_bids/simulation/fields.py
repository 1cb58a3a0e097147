"""Random fields and simple shapes."""

import numpy as np

from ..geometry.grids import Array, apply_affine, unmask
from ..model.algebra.torus import Torus, embed
from ..model.covariance.kernels import Kernel


def draw_field(rng: np.random.Generator, torus: Torus) -> Array:
    """One draw (n,) from the prior that ``torus`` embeds."""
    return torus.inverse_transform(torus.white_spectrum(rng), torus.amplitudes)


def random_volume(rng: np.random.Generator, mask: Array, affine: Array, kernel: Kernel) -> Array:
    """One draw from the Gaussian process, as a volume."""
    return unmask(draw_field(rng, embed(mask, affine, kernel)), mask)


def centred_grid(extent: tuple[float, ...], edges: tuple[float, ...]) -> tuple[Array, Array]:
    """The affine and the positions (i, j, k, 3) of a grid ``extent`` mm wide around the origin."""
    shape = np.maximum(np.ceil(np.divide(extent, edges)), 1).astype(int)
    affine = np.diag([*edges, 1.0])
    affine[:3, 3] = -(shape - 1) * np.array(edges) / 2
    return affine, apply_affine(affine, np.moveaxis(np.indices(tuple(shape)), 0, -1))


def radius(points: Array, centre: tuple[float, ...], axes: tuple[float, ...] | float) -> Array:
    """Distance from ``centre`` in units of an ellipsoid's ``axes``: below 1 inside it."""
    return np.linalg.norm((points - centre) / axes, axis=-1)
