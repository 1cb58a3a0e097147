"""A run's noise: stationary, but correlated, and differently so along each axis.

Neighbours in a slice share noise through the scanner's reconstruction, and distant voxels through
breathing, motion and the resting brain. So the covariance is free at short offsets, and a sum of
spherical functions beyond, where each offset alone is too poorly measured.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...geometry.grids import Array, bounding_box
from ..algebra.torus import Fourier
from .moments import Moments, moments
from .prior import REACH, spherical
from .scans import Scan

#: The free part fades out between these distances, in mm.
_FREE = 3.6, 8.4
_TAIL_RANGES = 0.4 * REACH, 0.65 * REACH, REACH
#: No frequency is taken to have less than this share of the noise's variance. Smoothing empties the
#: high ones, which would otherwise pass for exact data and stall the solver.
_LEAST_POWER = 0.15
_LEAST_VARIANCE = 0.01
#: At no frequency is more than this share of a map's covariance given to the signal.
_MOST_REMOVED = 0.9
#: A z map's noise has at most this variance at the two longer ranges; more is a broad response.
_MOST_BROAD = 0.5


@dataclass(frozen=True)
class Noise:
    """A covariance: the spherical functions' weights ``tail``, plus the table ``near``."""

    near: list[list[list[float]]]
    tail: list[float]

    def table(self, distances: Array) -> Array:
        """The covariance at the offsets whose lengths are ``distances``."""
        table = _tails(distances) @ self.tail
        near = np.array(self.near)
        table[_middle(table.shape, near.shape)] += near
        return table

    def of_neighbours(self, distances: Array) -> list[float]:
        """The correlation with the next voxel along each axis, or zero if there is none."""
        table = np.pad(self.table(distances), 1) / self.variance
        return table[tuple(np.array(table.shape)[:, None] // 2 + np.eye(3, dtype=int))].tolist()

    @property
    def variance(self) -> float:
        """The covariance at zero."""
        near = np.array(self.near)
        return float(near.flat[near.size // 2]) + sum(self.tail)


def _middle(shape: tuple[int, ...], part: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, part, strict=True))


def _tails(distances: Array) -> Array:
    return np.stack([spherical(distances, reach) for reach in _TAIL_RANGES], axis=-1)


def _regular(found: Moments) -> Noise:
    tails = _tails(found.distances)
    tail = found.fit(tails, _FREE[0])
    free = np.clip((_FREE[1] - found.distances) / (_FREE[1] - _FREE[0]), 0, 1)
    near = ((found.table - tails @ tail) * free)[bounding_box(free > 0)]
    return Noise(near.tolist(), tail.tolist())


def _without_broad_response(found: Moments) -> Moments:
    tails = _tails(np.maximum(found.distances, _FREE[0]))  # Such a response has no cusp at zero.
    broad = found.fit(tails, _FREE[0]) * (0, 1, 1)
    excess = 1 - _MOST_BROAD / max(broad.sum(), _MOST_BROAD)
    shared = found.table[found.distances > 0].max(initial=0)
    return replace(found, table=found.table - excess * np.minimum(tails @ broad, shared))


def _valid(noise: Noise, scan: Scan, fourier: Fourier) -> Noise:
    """``noise``, moved towards its tails plus white noise until no frequency is too weak."""
    variance = max(noise.variance, _LEAST_VARIANCE / scan.runs)
    near = np.array(noise.near)
    floor = _LEAST_POWER * variance
    tail = np.array(noise.tail) * min(1, (variance - 2 * floor) / max(sum(noise.tail), 1e-30))
    white = np.zeros_like(near)
    white.flat[white.size // 2] = variance - tail.sum()
    own, safe = (
        fourier.gain_of(each.table(scan.distances))
        for each in (noise, Noise(white.tolist(), tail.tolist()))
    )
    lacking = own < floor
    kept = ((safe - floor)[lacking] / np.maximum(safe - own, 1e-30)[lacking]).min(initial=1).clip(0)
    pairs = (near, white), (np.array(noise.tail), tail)
    return Noise(*((kept * a + (1 - kept) * b).tolist() for a, b in pairs))


def estimate_noise(scan: Scan, quiet: Array, signal: Array) -> Noise:
    """The noise of the null maps, or else of the image itself where it is ``quiet`` (m,).

    The image's own covariance is lessened by the table ``signal``, which is what the other runs
    confirm. With no other run all of it counts as noise, which errs on the side of caution.
    """
    fourier = scan.fourier()
    if scan.nulls is not None:
        found = moments(
            scan, np.ones(len(quiet)), scan.nulls - scan.offsets_of(scan.nulls)[:, None]
        )
    else:
        found = moments(scan, quiet, scan.values[None])
        if signal.any():
            power = fourier.gain_of(_regular(found).table(scan.distances))
            room = np.quantile(power / np.maximum(fourier.gain_of(signal), 1e-9), 0.001)
            removed = np.clip(_MOST_REMOVED * room, 0, 1) * signal
            found = replace(found, table=found.table - removed)
        found = _without_broad_response(found)
    return _valid(_regular(found), scan, fourier)
