"""The posterior mean given the parameters, by preconditioned conjugate gradients.

Stack all images, less their offsets, as y, and their g_k W_k as B. Let A be the diagonal matrix of
a, and K, K_run and N_k the covariances of f, of one run's f_k and of n_k. Then the data have the
covariance

    C = B A K A B' + blockdiag(g_k^2 W_k A K_run A W_k' / runs_k + N_k),

and the posterior mean of the field is

    A K alpha,    with the *coefficients* alpha = A B' C^-1 y.

That is equation (M1) of docs/method/paper.md, with each run's own change counted as noise. C is
only ever multiplied, by FFTs on the fine grid and on each image's own.

The preconditioner treats each image alone and as if the strength were the same everywhere, which an
FFT can invert. Scaling each voxel before and after makes up for most of the strength's variation.
At the mask's edge, that filter takes missing neighbours for zeros, and so answers a constant map
otherwise than it does within the mask. Most of this difference, the *leak*, is subtracted on the
diagonal, which saves up to half of the work. The paper's model does the same in `Solver.prepare`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...geometry.grids import Array
from ..algebra.torus import Fourier
from .noise import Noise
from .parameters import Parameters
from .prior import MAX_RANGE_MM, lag_distances, run_covariance, shared_parts
from .scans import Scan, Scans, fourier_around

# These decide how fast a solve converges, and were set by judgement. docs/evidence/performance.md
# has the iterations that they give.

#: The share of the leak that is subtracted, and the iteration up to which. With smooth noise, too
#: much leaves the preconditioner indefinite; the solve then restarts with the next share.
_EDGE_STAGES = ((0.88, 30), (0.6, 60), (0.0, 300))
#: The margin of the preconditioner's torus. It need not hold the covariances exactly.
_PRECONDITIONER_MARGIN_MM = 5.0
#: On that torus, the noise's power is kept above this share of its variance.
_PRECONDITIONER_MIN_POWER_SHARE = 0.1
#: The second norm that a solve must bring down weights each voxel by this power of its strength.
_NORM_STRENGTH_EXPONENT = 3


class _ImageBlock:
    """The factors of one image's block of C that do not depend on the strength.

    ``weights`` is g_k W_k. ``fourier`` is the torus that holds the image's noise exactly, and
    ``small`` is the preconditioner's. ``shared`` is the table of the covariance of W_k f.
    """

    def __init__(self, scan: Scan, gain: float, noise: Noise, shared: Array) -> None:
        self.weights = scan.weights * np.float32(gain)
        self.transposed = self.weights.T
        self.gain = gain
        self.runs = scan.runs
        self.fourier = scan.fourier()
        self.small = scan.fourier(_PRECONDITIONER_MARGIN_MM)
        noise_table = noise.table(scan.distances)
        self.noise_power = self.fourier.eigenvalues_of_table(noise_table).clip(0)
        least_power = _PRECONDITIONER_MIN_POWER_SHARE * noise.variance
        self._small_noise_power = self.small.eigenvalues_of_table(noise_table).clip(least_power)
        signal_table = shared + run_covariance(scan.distances) / scan.runs
        self._small_signal_power = self.small.eigenvalues_of_table(gain**2 * signal_table).clip(0)

    def preconditioner(self, strength: Array) -> tuple[Callable[[Array], Array], Array]:
        """An approximate inverse of this block at the ``strength`` (n,), and its leak (m,)."""
        local_strength = self.weights @ strength / np.float32(self.gain)
        rms_strength = np.sqrt(np.square(local_strength).mean())
        inverse = 1 / (self._small_noise_power + rms_strength * self._small_signal_power)
        # With this scale, the diagonal of the preconditioned block is about one at every voxel.
        noise_part = self.small.average(self._small_noise_power * inverse)
        signal_part = self.small.average(self._small_signal_power * inverse)
        scale = (noise_part + signal_part * local_strength) ** -0.5
        leak = scale**2 * (self.small.filter(np.ones_like(scale), inverse) - inverse.flat[0])
        return lambda residual: scale * self.small.filter(scale * residual, inverse), leak


@dataclass(frozen=True)
class Solved:
    """A posterior mean ``field`` (n,), and how it was reached."""

    field: Array
    iterations: int
    converged: bool


class System:
    """Solves and draws for one set of images. Call `set_strength` first."""

    def __init__(self, scans: Scans, parameters: Parameters) -> None:
        self._images = [
            _ImageBlock(scan, gain, noise, scan.signal_parts(scans.affine) @ parameters.shares)
            for scan, gain, noise in zip(
                scans.images, parameters.gains, parameters.noises, strict=True
            )
        ]
        self._image_starts = np.cumsum([len(scan.values) for scan in scans.images])[:-1]
        self._fourier = fourier_around(scans.field, scans.affine, MAX_RANGE_MM)
        distances = lag_distances(scans.field, scans.affine)
        shared_table = shared_parts(distances) @ parameters.shares
        self._shared_power = self._fourier.eigenvalues_of_table(shared_table).clip(0)
        run_power = self._fourier.eigenvalues_of_table(run_covariance(distances)).clip(0)
        self._change_power_by_runs = {image.runs: run_power / image.runs for image in self._images}

    def set_strength(self, strength: Array) -> None:
        """Take the prior variance (n,), and build the preconditioner for it."""
        strength = strength.astype(np.float32)
        self._prior_sd = np.sqrt(strength)
        preconditioners = [image.preconditioner(strength) for image in self._images]
        self._block_inverses = [inverse for inverse, _ in preconditioners]
        self._leak = np.concatenate([leak for _, leak in preconditioners])
        norm_weights = np.concatenate([image.weights @ strength for image in self._images])
        norm_weights = norm_weights**_NORM_STRENGTH_EXPONENT
        self._norm_weights = norm_weights / norm_weights.mean()

    def _multiply(self, x: Array) -> tuple[Array, Array]:
        """``C x``, and the coefficients ``A B' x`` (n,)."""
        fourier = self._fourier
        parts = np.split(x, self._image_starts)
        coefficients = [
            self._prior_sd * (image.transposed @ part)
            for image, part in zip(self._images, parts, strict=True)
        ]

        # In Fourier space, K acts on the sum of all images' coefficients, and K_run on each one's.
        shared = np.zeros_like(self._shared_power)
        changes = []
        for image, image_coefficients in zip(self._images, coefficients, strict=True):
            spectrum = fourier.transform(image_coefficients)
            shared += spectrum
            changes.append(spectrum * self._change_power_by_runs[image.runs])
        shared *= self._shared_power

        products = []
        for image, part, change in zip(self._images, parts, changes, strict=True):
            field = (
                self._prior_sd / fourier.size * fourier.inverse_transform(change, shared, np.add)
            )
            products.append(image.weights @ field + image.fourier.filter(part, image.noise_power))
        return np.concatenate(products), reduce(np.add, coefficients)

    def _precondition(self, residual: Array, edge_share: float) -> tuple[Array, float]:
        """The preconditioned residual, and the squared norm that decides convergence.

        The norm leaves out the edge's correction, with which it could be negative. Strong tissue
        converges last, but is too small a part to show in it. So the larger of it and of one that
        weights such tissue most is returned.
        """
        parts = zip(self._block_inverses, np.split(residual, self._image_starts), strict=True)
        uncorrected = np.concatenate([inverse(part) for inverse, part in parts])
        norm = float(residual @ uncorrected)
        weighted_norm = float((residual * self._norm_weights) @ uncorrected)
        corrected = uncorrected - np.float32(edge_share) * self._leak * residual
        return corrected, max(norm, weighted_norm)

    def solve(self, data: Sequence[Array], tolerance: float) -> Solved:
        """The mean of the field given each image's ``data`` (m,).

        Data drawn from the model have a squared norm of about one per voxel; ``tolerance`` is
        relative to that.
        """
        residual = np.concatenate(data)
        coefficients = np.zeros_like(self._prior_sd)
        target_norm = tolerance**2 * len(residual)
        iterations = 0
        for edge_share, max_iterations in _EDGE_STAGES:
            direction, norm = self._precondition(residual, edge_share)
            # This is positive, unless the preconditioner is indefinite.
            rho = float(residual @ direction)
            while norm > target_norm and rho > 0 and iterations < max_iterations:
                product, direction_coefficients = self._multiply(direction)
                step = np.float32(rho / float(direction @ product))
                coefficients += step * direction_coefficients
                residual -= step * product
                preconditioned, norm = self._precondition(residual, edge_share)
                previous_rho = rho
                rho = float(residual @ preconditioned)
                direction = preconditioned + np.float32(rho / previous_rho) * direction
                iterations += 1
            if norm <= target_norm:
                break
        field = self._prior_sd * self._fourier.filter(coefficients, self._shared_power)
        return Solved(field, iterations, norm <= target_norm)

    def draw_prior(self, rng: np.random.Generator) -> tuple[Array, list[Array]]:
        """A field (n,) from the prior, and the data (m,) that it would give in each image."""

        def draw(fourier: Fourier, power: Array) -> Array:
            return fourier.inverse_transform(fourier.white_spectrum(rng), np.sqrt(power))

        field = self._prior_sd * draw(self._fourier, self._shared_power)
        data = []
        for image in self._images:
            change = self._prior_sd * draw(self._fourier, self._change_power_by_runs[image.runs])
            data.append(image.weights @ (field + change) + draw(image.fourier, image.noise_power))
        return field, data
