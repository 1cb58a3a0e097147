"""The z maps of one run, and maps of its noise alone.

A z map mixes the response with spatially correlated noise. A made-up design, fitted beside the true
one, finds no response, so its z map shows that noise by itself. Noise depends on how fast a design
changes, so the made-up ones are random series with about the true contrast's spectrum.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from ..geometry.grids import Array
from .scores import t_to_z

NULL_MAPS = 12
#: The made-up designs' spectrum is the contrast's, blurred by this many Hz (a standard deviation).
_BLUR_HZ = 0.008
_VOXELS_AT_ONCE = 20_000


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


def _lag_one(data: Array, design: Array) -> Array:
    """The residuals' autocorrelation in whole hundredths, as nilearn's slower `run_glm` has it."""
    rest = data - design @ (np.linalg.pinv(design) @ data)
    lag = (rest[1:] * rest[:-1]).mean(axis=0) / (np.square(rest).mean(axis=0) + 1e-300)
    return np.trunc(100 * lag) / 100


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
    from nilearn.glm import ARModel

    made_up = np.hstack([made_up_designs(design, each, repetition, seed) for each in contrasts])
    scores = np.zeros((len(contrasts), series.shape[1]), np.float32)
    nulls = np.zeros((made_up.shape[1], series.shape[1]), np.float32)
    varying = np.flatnonzero(np.isfinite(series).all(axis=0) & (np.ptp(series, axis=0) > 0))
    for start in range(0, len(varying), _VOXELS_AT_ONCE):
        part = varying[start : start + _VOXELS_AT_ONCE]
        data = series[:, part].astype(float)
        lags = _lag_one(data, design) if noise_model == "ar1" else np.zeros(len(part))
        for lag in np.unique(lags):
            model, own = ARModel(design, lag), lags == lag
            fitted = model.fit(data[:, own])
            for row, contrast in zip(scores, contrasts, strict=True):
                row[part[own]] = t_to_z(fitted.Tcontrast(contrast).t.ravel(), model.df_residuals)
            # Each made-up regressor's t, from its partial correlation with the residuals.
            residuals = fitted.whitened_residuals
            extra = model.whiten(made_up)
            extra = extra - model.whitened_design @ (model.calc_beta @ extra)
            r = (extra / np.linalg.norm(extra, axis=0)).T @ residuals
            r /= np.linalg.norm(residuals, axis=0) + 1e-300
            dof = model.df_residuals - 1
            nulls[:, part[own]] = t_to_z(r * np.sqrt(dof / (1 - r * r + 1e-12)), dof)
    return scores, nulls.reshape(len(contrasts), NULL_MAPS, -1)
