"""An image's noise n_k: stationary, but correlated, and differently so along each axis.

Neighbours in a slice share noise through the scanner's reconstruction, and distant voxels through
breathing, motion and the resting brain. So the covariance is free at short lags h, and a sum of
spherical functions beyond, where each lag alone is too poorly measured:

    cov(h) = near(h) + sum over j of tail_j spherical(|h|, range_j),

with ranges of 12.8, 20.8 and 32 mm. `estimate_noise` finds it in three steps:

1. It takes the empirical covariance C(h) of the null maps, which hold noise alone (see `repeats`).
   Without any, it takes that of the image itself where that is quiet, and subtracts what looks like
   response: the part that the other images share, and any excess at long range.
2. The tail is fitted to C at lags of 3.6 mm or more. The near part is C less the tail, tapered
   from all of it at 3.6 mm to nothing at 8.4 mm.
3. The result need not be a valid covariance. So it is mixed with a valid one, until every frequency
   has at least 15% of the variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...geometry.grids import Array, bounding_box
from ..algebra.torus import Fourier
from .moments import Moments, moments
from .prior import MAX_RANGE_MM, spherical
from .scans import Scan

# The package's docstring says how these were chosen.

#: Up to this distance the covariance is wholly free. The tail is fitted from here on.
_TAPER_START_MM = 3.6
#: From this distance on, the covariance is the tail alone.
_TAPER_END_MM = 8.4
#: The ranges of the tail's spherical functions.
_TAIL_RANGES_MM = (0.4 * MAX_RANGE_MM, 0.65 * MAX_RANGE_MM, MAX_RANGE_MM)
#: No frequency is taken to have less than this share of the noise's variance. Smoothing empties the
#: high ones, which would otherwise pass for exact data and stall the solver.
_MIN_POWER_SHARE = 0.15
#: The least variance of one run's noise.
_MIN_VARIANCE = 0.01
#: At hardly any frequency is more than this share of a map's power put down to the signal.
_MAX_SIGNAL_SHARE = 0.9
#: This share of the frequencies is exempt from that, so that a few weak ones do not decide.
_EXEMPT_FREQUENCY_SHARE = 0.001
#: A z map's noise has at most this variance at the two longer ranges; more is a broad response.
_MAX_BROAD_VARIANCE = 0.5


@dataclass(frozen=True)
class Noise:
    """A noise covariance, on the z scale. It is stored with a fit.

    ``near`` is the table of the free part, with the zero lag in the middle. ``tail`` has the
    variance of each spherical function.
    """

    near: list[list[list[float]]]
    tail: list[float]

    def table(self, distances: Array) -> Array:
        """The covariance at each lag of a table, given the lags' lengths ``distances`` in mm."""
        table = _tail_functions(distances) @ self.tail
        near = np.array(self.near)
        table[_centred_slices(table.shape, near.shape)] += near
        return table

    def of_neighbours(self, distances: Array) -> list[float]:
        """The correlation with the next voxel along each axis, or zero if there is none."""
        correlation = np.pad(self.table(distances), 1) / self.variance
        middle = np.array(correlation.shape)[:, None] // 2
        neighbours = middle + np.eye(3, dtype=int)
        return correlation[tuple(neighbours)].tolist()

    @property
    def variance(self) -> float:
        """The covariance at the zero lag."""
        near = np.array(self.near)
        return float(near.flat[near.size // 2]) + sum(self.tail)


def _centred_slices(shape: tuple[int, ...], part: tuple[int, ...]) -> tuple[slice, ...]:
    """The slices that cut an array of the shape ``part`` from the middle of one of ``shape``."""
    return tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, part, strict=True))


def _tail_functions(distances: Array) -> Array:
    """The tail's spherical functions (..., 3) at ``distances`` in mm."""
    return np.stack([spherical(distances, reach) for reach in _TAIL_RANGES_MM], axis=-1)


def _fit_noise(empirical: Moments) -> Noise:
    """Step 2: split an empirical covariance into a fitted tail and a tapered near part."""
    functions = _tail_functions(empirical.distances)
    tail = empirical.fit(functions, _TAPER_START_MM)
    taper = np.clip((_TAPER_END_MM - empirical.distances) / (_TAPER_END_MM - _TAPER_START_MM), 0, 1)
    near = (empirical.table - functions @ tail) * taper
    return Noise(near[bounding_box(taper > 0)].tolist(), tail.tolist())


def _without_shared_signal(empirical: Moments, signal: Array, fourier: Fourier) -> Moments:
    """The covariance less the table ``signal``, or less as much of it as leaves room for noise."""
    power = fourier.eigenvalues_of_table(_fit_noise(empirical).table(empirical.distances))
    power_over_signal = power / np.maximum(fourier.eigenvalues_of_table(signal), 1e-9)
    room = np.quantile(power_over_signal, _EXEMPT_FREQUENCY_SHARE)
    removed = np.clip(_MAX_SIGNAL_SHARE * room, 0, 1) * signal
    return replace(empirical, table=empirical.table - removed)


def _without_broad_response(empirical: Moments) -> Moments:
    """The covariance, less what it has at the two longer ranges beyond what noise can have."""
    # The functions are held level at short lags, since a broad response has no cusp at zero.
    functions = _tail_functions(np.maximum(empirical.distances, _TAPER_START_MM))
    broad = empirical.fit(functions, _TAPER_START_MM) * (0, 1, 1)
    excess_share = 1 - _MAX_BROAD_VARIANCE / max(broad.sum(), _MAX_BROAD_VARIANCE)
    most_between_voxels = empirical.table[empirical.distances > 0].max(initial=0)
    removed = excess_share * np.minimum(functions @ broad, most_between_voxels)
    return replace(empirical, table=empirical.table - removed)


def _with_power_floor(noise: Noise, scan: Scan, fourier: Fourier) -> Noise:
    """Step 3: the mixture with the most of ``noise`` in which no frequency is too weak.

    The other ingredient is its tail plus white noise, which has twice the least power or more.
    """
    variance = max(noise.variance, _MIN_VARIANCE / scan.runs)
    floor = _MIN_POWER_SHARE * variance
    near = np.array(noise.near)
    tail = np.array(noise.tail)

    safe_tail = tail * min(1, (variance - 2 * floor) / max(sum(noise.tail), 1e-30))
    safe_near = np.zeros_like(near)
    safe_near.flat[safe_near.size // 2] = variance - safe_tail.sum()
    safe = Noise(safe_near.tolist(), safe_tail.tolist())

    power = fourier.eigenvalues_of_table(noise.table(scan.distances))
    safe_power = fourier.eigenvalues_of_table(safe.table(scan.distances))
    too_weak = power < floor
    limits = (safe_power - floor)[too_weak] / np.maximum(safe_power - power, 1e-30)[too_weak]
    kept = limits.min(initial=1).clip(0)
    return Noise(
        (kept * near + (1 - kept) * safe_near).tolist(),
        (kept * tail + (1 - kept) * safe_tail).tolist(),
    )


def estimate_noise(scan: Scan, quiet: Array, signal: Array) -> Noise:
    """The noise of the scan's null maps, or else of the image itself.

    ``quiet`` (m,) weights its voxels, from 1 with no response towards 0 with a strong one.
    ``signal`` is the table of the covariance that the other images share. With no other image it is
    zero, and nearly all of the image's covariance counts as noise, which errs on the safe side.
    """
    fourier = scan.fourier()
    if scan.nulls is not None:
        everywhere = np.ones(len(quiet))
        empirical = moments(scan, everywhere, scan.nulls - scan.offsets_of(scan.nulls)[:, None])
    else:
        empirical = moments(scan, quiet, scan.values[None])
        if signal.any():
            empirical = _without_shared_signal(empirical, signal, fourier)
        empirical = _without_broad_response(empirical)
    return _with_power_floor(_fit_noise(empirical), scan, fourier)
