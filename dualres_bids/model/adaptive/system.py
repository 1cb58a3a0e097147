"""The posterior mean given the parameters, by preconditioned conjugate gradients.

With all images stacked as y = B (a f) + e, the mean is ``a K a B' C^-1 y``. That is equation (M1)
of docs/method/paper.md, in which the error e now holds the noise and each run's own change. C, the
data's covariance, is only ever multiplied, by FFTs on the fine grid and on each image's own.

The preconditioner treats each image alone and as if the strength were the same everywhere, which an
FFT can invert. Scaling each voxel before and after makes up for most of the strength's variation.
At the mask's edge it gets the correction of `Solver.prepare`, which saves up to half of the work.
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

#: How much of the edge's leak is closed, and until which iteration. With smooth noise, too much
#: leaves the preconditioner indefinite; the solve then goes on with the next.
_EDGE_SHARES = (0.88, 30), (0.6, 60), (0.0, 300)
#: A small torus is enough for a preconditioner.
_PRECONDITIONER_MARGIN = 5.0


class _Image:
    """One image's filters, which do not depend on the strength."""

    def __init__(self, scan: Scan, gain: float, noise: Noise, shared: Array) -> None:
        self.weights = scan.weights * np.float32(gain)
        self.transposed = self.weights.T
        self.gain = gain
        self.runs = scan.runs
        self.fourier = scan.fourier()
        self.small = scan.fourier(_PRECONDITIONER_MARGIN)
        table = noise.table(scan.distances)
        self.noise = self.fourier.gain_of(table).clip(0)
        self.small_noise = self.small.gain_of(table).clip(0.1 * noise.variance)
        signal = shared + run_covariance(scan.distances) / scan.runs
        self.small_signal = self.small.gain_of(gain**2 * signal).clip(0)

    def preconditioner(self, strength: Array) -> tuple[Callable[[Array], Array], Array]:
        """An approximate inverse of this image's block of C, and its leak at each voxel."""
        own = self.weights @ strength / np.float32(self.gain)
        inverse = 1 / (self.small_noise + np.sqrt(np.square(own).mean()) * self.small_signal)
        noise, signal = (
            self.small.average(p * inverse) for p in (self.small_noise, self.small_signal)
        )
        scale = (noise + signal * own) ** -0.5
        leak = scale**2 * (self.small.filter(np.ones_like(scale), inverse) - inverse.flat[0])
        return lambda residual: scale * self.small.filter(scale * residual, inverse), leak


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
        own = self._fourier.gain_of(run_covariance(distances)).clip(0)
        self._own = {image.runs: own / image.runs for image in self._images}

    def set_strength(self, strength: Array) -> None:
        """Take the prior variance (n,)."""
        strength = strength.astype(np.float32)
        self._scale = np.sqrt(strength)
        parts = [image.preconditioner(strength) for image in self._images]
        self._blocks = [block for block, _ in parts]
        self._leak = np.concatenate([leak for _, leak in parts])
        emphasis = np.concatenate([image.weights @ strength for image in self._images]) ** 3
        self._emphasis = emphasis / emphasis.mean()

    def _multiply(self, x: Array) -> tuple[Array, Array]:
        """C times ``x``, and the load (n,) that ``x`` puts on f."""
        fourier = self._fourier
        parts = np.split(x, self._cuts)
        loads = [self._scale * (i.transposed @ p) for i, p in zip(self._images, parts, strict=True)]
        shared = np.zeros_like(self._shared)
        changes = []
        products = []
        for image, load in zip(self._images, loads, strict=True):
            spectrum = fourier.transform(load)
            shared += spectrum
            changes.append(spectrum * self._own[image.runs])
        shared *= self._shared
        for image, part, change in zip(self._images, parts, changes, strict=True):
            field = self._scale / fourier.size * fourier.gather(change, shared, np.add)
            products.append(image.weights @ field + image.fourier.filter(part, image.noise))
        return np.concatenate(products), reduce(np.add, loads)

    def _precondition(self, residual: Array, edge: float) -> tuple[Array, float]:
        """The preconditioned residual, and its squared norm without the edge's correction.

        Strong tissue converges last, but is too small a part to show in that norm. So the norm is
        raised to one that weighs such tissue most.
        """
        parts = zip(self._blocks, np.split(residual, self._cuts), strict=True)
        plain = np.concatenate([block(part) for block, part in parts])
        norm = max(float(residual @ plain), float((residual * self._emphasis) @ plain))
        return plain - np.float32(edge) * self._leak * residual, norm

    def solve(self, data: Sequence[Array], tolerance: float) -> Solved:
        """The mean of the field given each image's ``data``.

        Data drawn from the model have a squared norm of about one per voxel; ``tolerance`` is
        relative to that.
        """
        residual = np.concatenate(data)
        load = np.zeros_like(self._scale)
        goal = tolerance**2 * len(residual)
        iterations = 0
        for edge, limit in _EDGE_SHARES:
            direction, norm = self._precondition(residual, edge)
            size = float(residual @ direction)
            while norm > goal and size > 0 and iterations < limit:
                product, change = self._multiply(direction)
                step = np.float32(size / float(direction @ product))
                load += step * change
                residual -= step * product
                preconditioned, norm = self._precondition(residual, edge)
                size, previous = float(residual @ preconditioned), size
                direction = preconditioned + np.float32(size / previous) * direction
                iterations += 1
            if norm <= goal:
                break
        field = self._scale * self._fourier.filter(load, self._shared)
        return Solved(field, iterations, norm <= goal)

    def draw_prior(self, rng: np.random.Generator) -> tuple[Array, list[Array]]:
        """A field (n,) from the prior, and the images that it would give."""

        def draw(fourier: Fourier, power: Array) -> Array:
            return fourier.gather(fourier.white_spectrum(rng), np.sqrt(power))

        field = self._scale * draw(self._fourier, self._shared)
        data = []
        for image in self._images:
            own = self._scale * draw(self._fourier, self._own[image.runs])
            data.append(image.weights @ (field + own) + draw(image.fourier, image.noise))
        return field, data
