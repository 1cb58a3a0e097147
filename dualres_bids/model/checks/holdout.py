"""Compare methods by how well they predict blocks of the fine image that they did not see."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypedDict

import numpy as np

from ...errors import ParameterError
from ...geometry.grids import Array, unmask, voxel_edges
from ...geometry.resampling import FWHM_PER_SIGMA, smooth
from ...workers import SERIAL, Workers
from ..adaptive.posterior import adaptive_mean
from ..adaptive.scans import Scans, fine_scan
from ..algebra.solver import Solver
from ..algebra.torus import Torus, embed
from ..covariance.kernels import Kernel
from ..paper import Images
from ..samplers.noise import NoiseModel
from ..samplers.start import conditional_mean, guess_noise, likeliest_noise

BLOCK_MM = 6.0
FOLDS = 3
#: Each fold hides this share of the blocks.
HIDDEN = 0.1
SMOOTHING_MM = (4, 6, 8)


class HeldOutError(TypedDict):
    """One method's errors. It is a dictionary, since Nipype nodes take and give it as one."""

    method: str
    mse: float
    r_squared: float
    excess_mse: float
    excess_se: float


def held_out_errors(
    images: Images,
    kernel: Kernel,
    seed: int,
    order: bool = True,
    workers: Workers = SERIAL,
    scans: Scans | None = None,
) -> list[HeldOutError]:
    """One row a method: its squared error, and how far that exceeds the first method's.

    With ``scans``, the adaptive model comes first. The standard error of the excess treats blocks
    as independent.
    """
    fine = images.fine
    sides = np.maximum(np.rint(BLOCK_MM / voxel_edges(fine.affine)), 1).astype(int)
    cells = tuple((np.argwhere(fine.mask) // sides).T)
    block = np.unique(np.ravel_multi_index(cells, fine.mask.shape), return_inverse=True)[1]
    blocks = int(block.max()) + 1
    if blocks < 3 * FOLDS / HIDDEN:
        raise ParameterError(f"The fine image holds only {blocks} blocks to hide; omit --compare.")
    fold = (np.random.default_rng([seed, 3]).permutation(blocks) / (HIDDEN * blocks)).astype(int)
    torus = embed(images.field, fine.affine, kernel)

    def predict(number: int) -> dict[str, Array]:
        hidden = fold[block] == number
        seen = replace(images, fine=fine.within(~fine.filled(hidden).data))
        found = list(_predictions(seen, kernel, torus, seed, order))
        if scans:
            whole, *others = scans.images
            nulls = None if whole.nulls is None else whole.nulls[:, ~hidden]
            rest = [fine_scan(seen.fine, scans.field, whole.runs, nulls), *others]
            mean = adaptive_mean(replace(scans, images=rest))
            found.insert(0, ("Adaptive", unmask(mean, scans.field)))
        return {name: volume[fine.mask] * hidden for name, volume in found}

    folds = list(workers.map(predict, range(FOLDS)))
    tested = fold[block] < FOLDS
    y = fine.values[tested].astype(float)
    block = block[tested]
    predicted = {name: np.sum([f[name] for f in folds], axis=0)[tested] for name in folds[0]}
    first = (y - next(iter(predicted.values()))) ** 2
    rows: list[HeldOutError] = []
    for name, values in predicted.items():
        squared = (y - values) ** 2
        excess = squared - first
        spread = np.linalg.norm(np.bincount(block, excess - excess.mean())) / len(y)
        rows.append(
            {
                "method": name,
                "mse": float(squared.mean()),
                "r_squared": float(1 - squared.mean() / y.var()),
                "excess_mse": float(excess.mean()),
                "excess_se": float(spread),
            }
        )
    return rows


def _predictions(
    images: Images, kernel: Kernel, torus: Torus, seed: int, order: bool
) -> Iterator[tuple[str, Array]]:
    for model in ("dual", "high", "naive") if images.coarse else ("high",):
        problem = images.problem(model, kernel)
        solver = Solver(problem, torus, guess_noise(problem))
        noise, _ = likeliest_noise(solver, NoiseModel.of(problem, order), seed, SERIAL)
        yield model.capitalize(), unmask(conditional_mean(solver, noise).mean.field, images.field)
    for fwhm in SMOOTHING_MM:
        yield f"Gaussian {fwhm} mm", smooth(images.fine, fwhm / FWHM_PER_SIGMA, reach=8)
