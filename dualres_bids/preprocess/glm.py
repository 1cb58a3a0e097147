"""The z maps of one run, and maps of its noise alone.

A z map mixes the response with spatially correlated noise. A made-up design, fitted beside the true
one, finds no response, so its z map shows that noise by itself. Noise depends on how fast a design
changes, so the made-up ones are random series with about the true contrast's spectrum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.fft
from scipy import ndimage

from ..geometry.grids import Array
from .nuisance import basis_of, without
from .scores import quick_t_to_z

NULL_MAPS = 12
#: The made-up designs' spectrum is the contrast's, blurred by this many Hz (a standard deviation).
_BLUR_HZ = 0.008
_VOXELS_AT_ONCE = 20_000
_LAG_STEPS = {"ar1": 0.01, "ols": None}


def series_bytes(shape: Sequence[int]) -> float:
    """The most memory that modelling a series of this shape takes."""
    volumes = np.prod(shape[3:])
    return float(4e8 + 4 * np.prod(shape, dtype=float) + 80 * _VOXELS_AT_ONCE * volumes)


def made_up_designs(design: Array, contrast: Array, repetition: float, seed: int) -> Array:
    """Random regressors (volumes, `NULL_MAPS`) that change as fast as the contrast's own."""
    volumes = len(design)
    power = np.square(scipy.fft.dct(contrast @ np.linalg.pinv(design), norm="ortho"))
    power = ndimage.gaussian_filter1d(power, _BLUR_HZ * 2 * volumes * repetition)
    white = np.random.default_rng(seed).normal(size=(volumes, NULL_MAPS))
    return scipy.fft.idct(white * np.sqrt(power)[:, None], axis=0, norm="ortho")


@dataclass(frozen=True)
class Whitened:
    """The ``data`` (volumes, n) of voxels whose noise has one ``lag``, white and without nuisance.

    ``basis`` spans the whitened nuisance.
    """

    lag: float
    basis: Array
    data: Array

    def cleaned(self, columns: Array) -> Array:
        """Regressors (volumes, k), treated as the data were."""
        return without(_whiten(columns, self.lag), self.basis)

    @cached_property
    def squares(self) -> Array:
        """Each voxel's sum of squares."""
        return np.einsum("tn,tn->n", self.data, self.data) + 1e-30

    @property
    def freedom(self) -> int:
        """The degrees of freedom that the nuisance leaves."""
        return len(self.data) - self.basis.shape[1]


def _whiten(values: Array, lag: float) -> Array:
    return np.concatenate([values[:1], values[1:] - lag * values[:-1]])


def whitened(
    series: Array, nuisance: Array, task: Array, step: float | None
) -> Iterator[tuple[Array, Whitened]]:
    """The varying voxels of ``series`` (volumes, voxels) in groups, by their AR(1) coefficient.

    That is taken from what ``task`` and ``nuisance`` leave, and cut to a multiple of ``step`` as
    nilearn does. Without a step it is zero. The ``nuisance`` must hold a constant.
    """
    both = basis_of(np.c_[task, nuisance]).astype(np.float32)
    basis = cache(lambda lag: basis_of(_whiten(nuisance, lag)))
    varying = np.flatnonzero(np.isfinite(series).all(axis=0) & (np.ptp(series, axis=0) > 0))
    for start in range(0, len(varying), _VOXELS_AT_ONCE):
        part = varying[start : start + _VOXELS_AT_ONCE]
        data = series[:, part]
        lags = np.zeros(len(part))
        data = (data - data.mean(axis=0)).astype(np.float32)  # Now single precision will do.
        if step:
            rest = without(data, both)
            power = np.einsum("tn,tn->n", rest, rest) / len(rest) + 1e-30
            lags = np.einsum("tn,tn->n", rest[1:], rest[:-1]) / (len(rest) - 1) / power
            lags = np.trunc(lags.astype(float) / step) * step
        for lag in np.unique(lags).tolist():
            clean = without(_whiten(data[:, lags == lag], lag), basis(lag).astype(np.float32))
            yield part[lags == lag], Whitened(lag, basis(lag), clean)


def _scores(part: Whitened, task: Array, contrasts: Array) -> tuple[Array, Array, Array]:
    """The contrasts' z (contrasts, n), the task's basis, and the sum of squares that it leaves."""
    columns = part.cleaned(task)
    basis = basis_of(columns)
    seen = (basis.T.astype(np.float32) @ part.data).astype(float)
    left = np.maximum(part.squares - np.square(seen).sum(axis=0), 1e-6 * part.squares)
    dof = part.freedom
    estimator = contrasts @ np.linalg.pinv(columns, rcond=1e-9) @ basis
    estimator /= np.linalg.norm(estimator, axis=1, keepdims=True) + 1e-30
    dof -= basis.shape[1]
    return quick_t_to_z(estimator @ seen / np.sqrt(left / dof), dof), basis, left


def fit_series(
    series: Array,
    design: Array,
    contrasts: Sequence[Array],
    repetition: float,
    noise_model: str,
    seed: int = 0,
) -> tuple[Array, Array]:
    """The z maps (contrasts, voxels) of ``series`` (volumes, voxels), and their null maps.

    The null maps are (contrasts, `NULL_MAPS`, voxels). A voxel that does not vary gets zeros.
    """
    made_up = np.hstack([made_up_designs(design, each, repetition, seed) for each in contrasts])
    scores = np.zeros((len(contrasts), series.shape[1]), np.float32)
    nulls = np.zeros((made_up.shape[1], series.shape[1]), np.float32)
    named = np.any(contrasts, axis=0)
    task = design[:, named]
    step = _LAG_STEPS[noise_model]
    for own, part in whitened(series, design[:, ~named], task, step):
        scores[:, own], basis, left = _scores(part, task, np.array(contrasts)[:, named])
        # Each made-up regressor's t, from its partial correlation with the residuals.
        extra = without(part.cleaned(made_up), basis)
        r = (extra / np.linalg.norm(extra, axis=0)).T.astype(np.float32) @ part.data / np.sqrt(left)
        dof = part.freedom - basis.shape[1] - 1
        nulls[:, own] = quick_t_to_z(r * np.sqrt(dof / np.maximum(1 - r * r, 1e-12)), dof)
    return scores, nulls.reshape(len(contrasts), NULL_MAPS, -1)


def fit_tasks(
    series: Array, tasks: Sequence[Array], nuisance: Array, contrasts: Array, noise_model: str
) -> tuple[Array, Array]:
    """The z maps (contrasts, tasks, voxels) under each of some alike ``tasks`` (volumes, k).

    Also how well each fits (tasks, voxels), as twice the log of its likelihood ratio. The middle
    one gives the noise of all.
    """
    scores = np.zeros((len(contrasts), len(tasks), series.shape[1]), np.float32)
    fits = np.zeros(scores.shape[1:], np.float32)
    step = _LAG_STEPS[noise_model] and 0.05
    for own, part in whitened(series, nuisance, tasks[len(tasks) // 2], step):
        for k, task in enumerate(tasks):
            scores[:, k, own], _, left = _scores(part, task, contrasts)
            fits[k, own] = part.freedom * np.log(part.squares / left)
    return scores, fits
