"""The posterior mean given the parameters, by preconditioned conjugate gradients.

With all images stacked as y = B (a f) + e, the mean is ``a K a B' C^-1 y``: equation (M1) of
docs/paper-method.md, in which the error e now holds the noise and each run's own change. C, the data's
covariance, is only ever multiplied, by FFTs on the fine grid and on each image's own.

The preconditioner treats each image alone and as if the strength were the same everywhere, which an
FFT can invert. Scaling each voxel before and after makes up for most of the strength's variation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...geometry.grids import Array
from ..algebra.torus import Fourier
from .noise import Noise
from .parameters import Parameters
from .prior import REACH, lag_distances, run_covariance, shared_parts
from .scans import Scan, Scans, fourier_around

_MAX_ITERATIONS = 300
#: A small torus is enough for a preconditioner.
_PRECONDITIONER_MARGIN = 10.0


class _Image:
    """One image's filters, which do not depend on the strength."""

    def __init__(self, scan: Scan, gain: float, noise: Noise, shared: Array) -> None:
        self.weights = scan.weights * np.float32(gain)
        self.transposed = self.weights.T
        self.gain, self.runs = gain, scan.runs
        self.fourier, self.small = scan.fourier(), scan.fourier(_PRECONDITIONER_MARGIN)
        table = noise.table(scan.distances)
        self.noise = self.fourier.gain_of(table).clip(0)
        self.small_noise = self.small.gain_of(table).clip(0.1 * noise.variance)
        signal = shared + run_covariance(scan.distances) / scan.runs
        self.small_signal = self.small.gain_of(gain**2 * signal).clip(0)

    def preconditioner(self, strength: Array) -> Callable[[Array], Array]:
        """An approximate inverse of this image's block of C."""
        own = self.weights @ strength / np.float32(self.gain)
        inverse = 1 / (self.small_noise + np.exp(np.log(own).mean()) * self.small_signal)
        noise, signal = (
            self.small.average(p * inverse) for p in (self.small_noise, self.small_signal)
        )
        scale = (noise + signal * own) ** -0.5
        return lambda residual: scale * self.small.filter(scale * residual, inverse)


@dataclass(frozen=True)
class Solved:
    """A posterior mean (n,), and how it was reached."""

    field: Array
    iterations: int
    converged: bool


class System:
    """Solves and draws for one set of images. Call `set_strength` first."""

    def __init__(self, scans: Scans, parameters: Parameters) -> None:
        each = zip(scans.images, parameters.gains, parameters.noises, strict=True)
        self._images = [
            _Image(scan, gain, noise, scan.signal_parts(scans.affine) @ parameters.shares)
            for scan, gain, noise in each
        ]
        self._cuts = np.cumsum([len(scan.values) for scan in scans.images])[:-1]
        self._fourier = fourier_around(scans.field, scans.affine, REACH)
        distances = lag_distances(scans.field, scans.affine)
        self._shared = self._fourier.gain_of(shared_parts(distances) @ parameters.shares).clip(0)
        self._own = self._fourier.gain_of(run_covariance(distances)).clip(0)

    def set_strength(self, strength: Array) -> None:
        """Take the prior variance (n,)."""
        strength = strength.astype(np.float32)
        self._scale = np.sqrt(strength)
        self._blocks = [image.preconditioner(strength) for image in self._images]

    def _multiply(self, x: Array) -> tuple[Array, Array]:
        """C times ``x``, and the load (n,) that ``x`` puts on f."""
        fourier, parts = self._fourier, np.split(x, self._cuts)
        loads = [self._scale * (i.transposed @ p) for i, p in zip(self._images, parts, strict=True)]
        spectra = [fourier.transform(load).copy() for load in loads]
        shared, products = reduce(np.add, spectra) * self._shared, []
        for image, part, spectrum in zip(self._images, parts, spectra, strict=True):
            spectrum *= self._own if image.runs == 1 else self._own / image.runs
            spectrum += shared
            field = self._scale * fourier.gather(spectrum, np.float32(1 / fourier.size))
            products.append(image.weights @ field + image.fourier.filter(part, image.noise))
        return np.concatenate(products), reduce(np.add, loads)

    def _precondition(self, residual: Array) -> Array:
        parts = zip(self._blocks, np.split(residual, self._cuts), strict=True)
        return np.concatenate([block(part) for block, part in parts])

    def solve(self, data: Sequence[Array], tolerance: float) -> Solved:
        """The mean of the field given each image's ``data``.

        Data drawn from the model have a squared norm of about one per voxel; ``tolerance`` is
        relative to that.
        """
        residual, load = np.concatenate(data), np.zeros_like(self._scale)
        direction = self._precondition(residual)
        size, goal, iterations = float(residual @ direction), tolerance**2 * len(residual), 0
        while size > goal and iterations < _MAX_ITERATIONS:
            product, change = self._multiply(direction)
            step = np.float32(size / float(direction @ product))
            load += step * change
            residual -= step * product
            preconditioned = self._precondition(residual)
            size, previous = float(residual @ preconditioned), size
            direction = preconditioned + np.float32(size / previous) * direction
            iterations += 1
        return Solved(
            self._scale * self._fourier.filter(load, self._shared), iterations, size <= goal
        )

    def draw_prior(self, rng: np.random.Generator) -> tuple[Array, list[Array]]:
        """A field (n,) from the prior, and the images that it would give."""

        def draw(fourier: Fourier, power: Array) -> Array:
            return fourier.gather(fourier.white_spectrum(rng), np.sqrt(power))

        field, data = self._scale * draw(self._fourier, self._shared), []
        for image in self._images:
            own = self._scale * draw(self._fourier, self._own / image.runs)
            data.append(image.weights @ (field + own) + draw(image.fourier, image.noise))
        return field, data
