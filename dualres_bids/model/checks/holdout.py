"""Compare methods by how well they predict blocks of the fine image that they did not see.

This is blocked cross-validation, since neighbouring voxels share their noise. The fine image is cut
into blocks of about 6 mm. Each of three folds hides another tenth of them, and each method predicts
those from the rest and from the whole coarse images. Over the N hidden voxels y, a method has

    MSE = mean (y - prediction)^2,    R^2 = 1 - MSE / var(y).

Its *excess* is the mean of d, which is its squared error less the first method's. With the blocks
taken as independent, the standard error of that is

    sqrt(sum over blocks of (sum over the block of (d - mean d))^2) / N.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypedDict

import numpy as np

from ...errors import ParameterError
from ...geometry.grids import Array, Volume, unmask, voxel_edges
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

# These were set by judgement. The table `held-out` of docs/evidence/maps.md shows what they give.

#: The edge of a block, which is rounded to whole voxels.
_BLOCK_MM = 6.0
#: The number of folds.
_FOLDS = 3
#: Each fold hides this share of the blocks.
_HIDDEN_SHARE = 0.1
#: The widths of the plain Gaussian smoothing that the models are compared with.
_SMOOTHING_FWHMS_MM = (4, 6, 8)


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

    With ``scans``, the adaptive model is tried too, and comes first. ``order`` says whether the
    paper's models hold the fine image to be the noisiest.
    """
    fine = images.fine
    block = _block_of_each(fine)
    blocks = int(block.max()) + 1
    if blocks < 3 * _FOLDS / _HIDDEN_SHARE:
        raise ParameterError(f"The fine image holds only {blocks} blocks to hide; omit --compare.")
    rank = np.random.default_rng([seed, 3]).permutation(blocks)
    fold_of_block = (rank / (_HIDDEN_SHARE * blocks)).astype(int)
    torus = embed(images.field, fine.affine, kernel)

    def predict(fold: int) -> dict[str, Array]:
        """Each method's prediction at the fine voxels, which is zero where they are not hidden."""
        hidden = fold_of_block[block] == fold
        training = replace(images, fine=fine.within(~fine.filled(hidden).data))
        predictions = list(_predictions(training, kernel, torus, seed, order))
        if scans:
            predictions.insert(0, ("Adaptive", _adaptive_prediction(scans, training.fine, hidden)))
        return {method: volume[fine.mask] * hidden for method, volume in predictions}

    folds = list(workers.map(predict, range(_FOLDS)))
    tested = fold_of_block[block] < _FOLDS
    predicted = {
        method: np.sum([fold[method] for fold in folds], axis=0)[tested] for method in folds[0]
    }
    return _error_rows(fine.values[tested].astype(float), predicted, block[tested])


def _block_of_each(fine: Volume) -> Array:
    """The number (m,) of the block that each voxel lies in, counted from 0."""
    voxels_per_edge = np.maximum(np.rint(_BLOCK_MM / voxel_edges(fine.affine)), 1).astype(int)
    cells = tuple((np.argwhere(fine.mask) // voxels_per_edge).T)
    return np.unique(np.ravel_multi_index(cells, fine.mask.shape), return_inverse=True)[1]


def _adaptive_prediction(scans: Scans, training: Volume, hidden: Array) -> Array:
    """The adaptive mean on the fine grid, from a fine image that lacks the ``hidden`` voxels."""
    whole, *others = scans.images
    nulls = None if whole.nulls is None else whole.nulls[:, ~hidden]
    fine = fine_scan(training, scans.field, whole.runs, nulls)
    return unmask(adaptive_mean(replace(scans, images=[fine, *others])), scans.field)


def _predictions(
    images: Images, kernel: Kernel, torus: Torus, seed: int, order: bool
) -> Iterator[tuple[str, Array]]:
    """The name and the prediction on the fine grid of each paper's model, and of each smoothing."""
    models = ("dual", "high", "naive") if images.coarse else ("high",)
    for model in models:
        problem = images.problem(model, kernel)
        solver = Solver(problem, torus, guess_noise(problem))
        noise, _ = likeliest_noise(solver, NoiseModel.of(problem, order), seed, SERIAL)
        yield model.capitalize(), unmask(conditional_mean(solver, noise).mean.field, images.field)
    for fwhm in _SMOOTHING_FWHMS_MM:
        yield f"Gaussian {fwhm} mm", smooth(images.fine, fwhm / FWHM_PER_SIGMA, reach=8)


def _error_rows(y: Array, predicted: dict[str, Array], block: Array) -> list[HeldOutError]:
    """Each method's errors at the hidden values ``y`` (N,), which lie in the ``block`` (N,)."""
    first_prediction = next(iter(predicted.values()))
    first_squared = (y - first_prediction) ** 2
    rows: list[HeldOutError] = []
    for method, prediction in predicted.items():
        squared = (y - prediction) ** 2
        excess = squared - first_squared
        block_sums = np.bincount(block, excess - excess.mean())
        rows.append(
            {
                "method": method,
                "mse": float(squared.mean()),
                "r_squared": float(1 - squared.mean() / y.var()),
                "excess_mse": float(excess.mean()),
                "excess_se": float(np.linalg.norm(block_sums) / len(y)),
            }
        )
    return rows
