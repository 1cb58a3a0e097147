"""The first-level general linear model: the z maps of one run, and null maps of its noise alone.

Each voxel's series is y = X b + e, with AR(1) noise e[t] = rho e[t - 1] + white noise. As in
nilearn, to whose z tests/preprocess/test_glm.py holds ours:

1. rho is the lag-1 autocorrelation of the residuals of ordinary least squares, cut to a multiple of
   a step, so that the voxels fall into few groups.
2. In each group, y and X are prewhitened: v[t] becomes v[t] - rho v[t - 1].
3. Least squares on those gives a contrast c its t = c'b / sqrt(s^2 c'(X'X)^-1 c), where s^2 is the
   residual variance. The z has the same tail probability.

The columns of X that no contrast weights are the *nuisance*. They are projected out of y and of the
other columns, the *task*, which leaves each t as it is. So one prewhitening serves many designs.

The null maps are our own. A z map mixes the response with spatially correlated noise. A random
regressor, fitted beside the true design, finds no response, so its z map shows that noise by
itself. Noise depends on frequency, so these regressors have about the spectrum of the true
contrast.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from ..geometry.grids import Array
from .nuisance import orthonormal_basis, without
from .scores import quick_t_to_z

#: The number of null maps of each contrast.
NULL_MAPS = 12
#: The null regressors' spectrum is the contrast's under a Gaussian of this sigma. Set by judgement.
_SPECTRUM_BLUR_HZ = 0.008
#: So many voxels are fitted at a time, which bounds the memory.
_VOXELS_AT_ONCE = 20_000
#: For each model of the noise, the step of the AR(1) coefficient. That of "ar1" is nilearn's.
_AR_STEPS = {"ar1": 0.01, "ols": None}
#: The step when several designs are compared. It is coarser, to leave fewer groups.
_COARSE_AR_STEP = 0.05


def series_bytes(shape: Sequence[int]) -> float:
    """The most memory that modelling a series of this ``shape`` (x, y, z, volumes) takes."""
    volumes = np.prod(shape[3:])
    return float(4e8 + 4 * np.prod(shape, dtype=float) + 80 * _VOXELS_AT_ONCE * volumes)


def null_regressors(design: Array, contrast: Array, repetition: float, seed: int) -> Array:
    """Random regressors (volumes, `NULL_MAPS`) with about the spectrum of a contrast's estimator.

    ``design`` is (volumes, columns), ``contrast`` (columns,), and ``repetition`` is in seconds.
    """
    volumes = len(design)
    estimator = contrast @ np.linalg.pinv(design)
    power = np.square(scipy.fft.dct(estimator, norm="ortho"))
    sigma_in_cosines = _SPECTRUM_BLUR_HZ * 2 * volumes * repetition
    power = ndimage.gaussian_filter1d(power, sigma_in_cosines)
    white = np.random.default_rng(seed).normal(size=(volumes, NULL_MAPS))
    return scipy.fft.idct(white * np.sqrt(power)[:, None], axis=0, norm="ortho")


@dataclass(frozen=True)
class Prewhitened:
    """A group of voxels whose noise has the same AR(1) coefficient ``rho``.

    Their ``data`` (volumes, n) are prewhitened, and have the nuisance projected out.
    ``nuisance_basis`` (volumes, rank) is an orthonormal basis of the prewhitened nuisance.
    """

    rho: float
    nuisance_basis: Array
    data: Array

    def prewhiten(self, regressors: Array) -> Array:
        """Prewhiten ``regressors`` (volumes, k) and project the nuisance out, as for the data."""
        return without(_ar1_filter(regressors, self.rho), self.nuisance_basis)

    @cached_property
    def sum_of_squares(self) -> Array:
        """Each voxel's residual sum of squares (n,) under the nuisance alone."""
        return np.einsum("tn,tn->n", self.data, self.data) + 1e-30

    @property
    def dof(self) -> int:
        """The degrees of freedom that the nuisance leaves."""
        return len(self.data) - self.nuisance_basis.shape[1]


def _ar1_filter(values: Array, rho: float) -> Array:
    """v[t] - rho v[t - 1], along the first axis. The first row stays as it is."""
    return np.concatenate([values[:1], values[1:] - rho * values[:-1]])


def _lag_1_autocorrelation(residuals: Array) -> Array:
    """The autocorrelation (n,) of each column of ``residuals`` (volumes, n), at a lag of one."""
    volumes = len(residuals)
    variance = np.einsum("tn,tn->n", residuals, residuals) / volumes + 1e-30
    covariance = np.einsum("tn,tn->n", residuals[1:], residuals[:-1]) / (volumes - 1)
    return covariance / variance


def prewhitened_groups(
    series: Array, nuisance: Array, task: Array, ar_step: float | None
) -> Iterator[tuple[Array, Prewhitened]]:
    """Group the voxels of ``series`` (volumes, voxels) by their AR(1) coefficient, and prewhiten.

    Yields the indices of each group's voxels, and the group. A voxel that is constant or not finite
    is in none. The coefficient is that of the residuals of ``task`` and ``nuisance`` together,
    which are both (volumes, columns). It is cut towards zero to a multiple of ``ar_step``, and is
    zero if there is no step. The ``nuisance`` must hold a constant.
    """
    design_basis = orthonormal_basis(np.c_[task, nuisance]).astype(np.float32)

    @cache
    def nuisance_basis(rho: float) -> Array:
        return orthonormal_basis(_ar1_filter(nuisance, rho))

    varying = np.flatnonzero(np.isfinite(series).all(axis=0) & (np.ptp(series, axis=0) > 0))
    for start in range(0, len(varying), _VOXELS_AT_ONCE):
        voxels = varying[start : start + _VOXELS_AT_ONCE]
        data = series[:, voxels]
        # Without the mean, single precision is enough.
        data = (data - data.mean(axis=0)).astype(np.float32)
        rhos = np.zeros(len(voxels))
        if ar_step:
            rhos = _lag_1_autocorrelation(without(data, design_basis))
            rhos = np.trunc(rhos.astype(float) / ar_step) * ar_step
        for rho in np.unique(rhos).tolist():
            members = rhos == rho
            basis = nuisance_basis(rho)
            white = without(_ar1_filter(data[:, members], rho), basis.astype(np.float32))
            yield voxels[members], Prewhitened(rho, basis, white)


class _TaskFit(NamedTuple):
    """The contrasts' ``z`` (contrasts, n) in one group of voxels.

    ``basis`` (volumes, rank) spans the prewhitened task, which leaves ``residual_squares`` (n,).
    """

    z: Array
    basis: Array
    residual_squares: Array


def _fit_task(group: Prewhitened, task: Array, contrasts: Array) -> _TaskFit:
    """Fit ``task`` (volumes, k) by least squares, and test the ``contrasts`` (contrasts, k)."""
    regressors = group.prewhiten(task)
    basis = orthonormal_basis(regressors)
    coordinates = (basis.T.astype(np.float32) @ group.data).astype(float)
    explained_squares = np.square(coordinates).sum(axis=0)
    # In single precision, a smaller remainder than this would be rounding.
    floor = 1e-6 * group.sum_of_squares
    residual_squares = np.maximum(group.sum_of_squares - explained_squares, floor)
    dof = group.dof - basis.shape[1]
    # A row takes the coordinates to a contrast's estimate. At length 1, that has variance s^2.
    estimator = contrasts @ np.linalg.pinv(regressors, rcond=1e-9) @ basis
    estimator /= np.linalg.norm(estimator, axis=1, keepdims=True) + 1e-30
    t = estimator @ coordinates / np.sqrt(residual_squares / dof)
    return _TaskFit(quick_t_to_z(t, dof), basis, residual_squares)


def _z_of_added_regressors(group: Prewhitened, fit: _TaskFit, regressors: Array) -> Array:
    """The z (k, n) that each of the ``regressors`` (volumes, k) has, if it alone joins the design.

    It follows from the regressor's partial correlation r with the data:
    t = r sqrt(dof / (1 - r^2)).
    """
    added = without(group.prewhiten(regressors), fit.basis)
    added = added / np.linalg.norm(added, axis=0)
    r = added.T.astype(np.float32) @ group.data / np.sqrt(fit.residual_squares)
    dof = group.dof - fit.basis.shape[1] - 1
    return quick_t_to_z(r * np.sqrt(dof / np.maximum(1 - r * r, 1e-12)), dof)


def fit_series(
    series: Array,
    design: Array,
    contrasts: Sequence[Array],
    repetition: float,
    noise_model: str,
    seed: int = 0,
) -> tuple[Array, Array]:
    """The z maps (contrasts, voxels) of ``series`` (volumes, voxels), and their null maps.

    ``design`` is (volumes, columns), and each contrast weights its columns. ``repetition`` is in
    seconds, and ``noise_model`` is "ar1" or "ols". The null maps are (contrasts, `NULL_MAPS`,
    voxels). A voxel that does not vary gets zeros.
    """
    random_regressors = np.hstack(
        [null_regressors(design, contrast, repetition, seed) for contrast in contrasts]
    )
    z_maps = np.zeros((len(contrasts), series.shape[1]), np.float32)
    null_maps = np.zeros((random_regressors.shape[1], series.shape[1]), np.float32)
    is_task = np.any(contrasts, axis=0)
    task = design[:, is_task]
    nuisance = design[:, ~is_task]
    task_contrasts = np.array(contrasts)[:, is_task]
    for voxels, group in prewhitened_groups(series, nuisance, task, _AR_STEPS[noise_model]):
        fit = _fit_task(group, task, task_contrasts)
        z_maps[:, voxels] = fit.z
        null_maps[:, voxels] = _z_of_added_regressors(group, fit, random_regressors)
    return z_maps, null_maps.reshape(len(contrasts), NULL_MAPS, -1)


def fit_tasks(
    series: Array, tasks: Sequence[Array], nuisance: Array, contrasts: Array, noise_model: str
) -> tuple[Array, Array]:
    """Fit each of some variants of a task (volumes, k) to ``series`` (volumes, voxels) by itself.

    Returns the z maps (contrasts, tasks, voxels) of the ``contrasts`` (contrasts, k), and twice the
    log of each task's likelihood ratio (tasks, voxels) over the ``nuisance`` alone. So that those
    can be compared, all use the AR(1) coefficients of the task in the middle of the list.
    """
    z_maps = np.zeros((len(contrasts), len(tasks), series.shape[1]), np.float32)
    fits = np.zeros(z_maps.shape[1:], np.float32)
    ar_step = _COARSE_AR_STEP if _AR_STEPS[noise_model] else None
    middle_task = tasks[len(tasks) // 2]
    for voxels, group in prewhitened_groups(series, nuisance, middle_task, ar_step):
        for index, task in enumerate(tasks):
            fit = _fit_task(group, task, contrasts)
            z_maps[:, index, voxels] = fit.z
            fits[index, voxels] = group.dof * np.log(group.sum_of_squares / fit.residual_squares)
    return z_maps, fits
