"""Circulant embedding: a stationary covariance applied by real float32 FFTs.

On a periodic grid a stationary covariance is a convolution, so the FFT multiplies by it, inverts it
and takes its root. The mask is laid on such a grid, with a margin wide enough that no voxel feels
another the wrong way round.
"""

import math
import threading

import numpy as np
import pyfftw

from ...geometry.grids import Array, bounding_box, offset_lengths, voxels_to_span
from ..covariance.kernels import Kernel

#: The torus exceeds the mask's box by the distance at which the correlation falls to this.
WRAP_CORRELATION = 0.003
#: The torus grows until negative eigenvalues hold less than this share of the variance.
CLIPPED_SHARE = 1e-3
#: So little variance is of no account on the z scale, whatever its share.
CLIPPED_VARIANCE = 2e-4


def fast_length(n: int) -> int:
    """The first length from ``n`` on that is 1, or even with no prime factor above 7.

    >>> [fast_length(n) for n in (1, 3, 105, 110)]
    [1, 4, 108, 112]
    """
    if n == 1:
        return 1
    length = n + n % 2
    while pow(210, 40, length):
        length += 2
    return length


def padded_shape(box: tuple[int, ...], affine: Array, margin: float) -> tuple[int, ...]:
    """A torus on which no two voxels of ``box`` come within ``margin`` mm the wrong way round."""
    padding = np.minimum(np.ceil(voxels_to_span(affine, margin)), np.array(box) - 1)
    return tuple(fast_length(int(n + extra)) for n, extra in zip(box, padding, strict=True))


class _Workspace:
    """One thread's buffers and plans, one axis at a time so that the padding is skipped.

    Plans are estimated, not measured: measured plans differ from run to run, and their rounding
    would flip Metropolis decisions and stopping rules for a fixed seed.
    """

    def __init__(self, shape: tuple[int, ...], box: tuple[int, ...]) -> None:
        self.source = pyfftw.zeros_aligned((*box[:2], shape[2]), np.float32)
        self.result = pyfftw.zeros_aligned(self.source.shape, np.float32)
        self.spectrum = pyfftw.zeros_aligned((*shape[:2], shape[2] // 2 + 1), np.complex64)
        slab, rod = self.spectrum[: box[0]], self.spectrum[: box[0], : box[1]]

        def plan(source: Array, target: Array, axis: int, direction: str) -> pyfftw.FFTW:
            return pyfftw.FFTW(source, target, (axis,), direction, ("FFTW_ESTIMATE",))

        passes = [(slab, slab, 1), (self.spectrum, self.spectrum, 0)]
        self.forward = [plan(*p, "FFTW_FORWARD") for p in [(self.source, rod, 2), *passes]]
        self.backward = [plan(*p, "FFTW_BACKWARD") for p in [*passes[::-1], (rod, self.result, 2)]]


class Fourier:
    """A periodic grid of ``shape`` around the n voxels of ``mask``.

    Spectra are float32 arrays in which real and imaginary parts alternate along the last axis,
    so that filters are plain elementwise products. Transforms are unnormalised.
    """

    def __init__(self, mask: Array, shape: tuple[int, ...]) -> None:
        cropped = mask[bounding_box(mask)]
        # Axes of length 1 go first, so that the real transform halves a real axis.
        order = self._order = sorted(range(3), key=lambda axis: shape[axis] > 1)
        self.shape = tuple(shape[axis] for axis in order)
        self.size = math.prod(shape)
        cropped = cropped.transpose(order)
        self._box = cropped.shape
        self._index = np.ravel_multi_index(np.nonzero(cropped), (*self._box[:2], self.shape[2]))
        self._local = threading.local()

    def _workspace(self) -> _Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = _Workspace(self.shape, self._box)
        return self._local.workspace

    def spectrum_of(self, base: Array) -> Array:
        """Real eigenvalues of the circulant matrix whose symmetric first row is ``base``."""
        transform = pyfftw.builders.rfftn(base, planner_effort="FFTW_ESTIMATE", threads=1)
        return transform().real

    def gain_of(self, table: Array) -> Array:
        """The filter of a covariance by voxel offset, with zero in the table's middle."""
        table, base = table.transpose(self._order), np.zeros(self.shape, np.float32)
        places = [(np.arange(m) - m // 2) % n for m, n in zip(table.shape, self.shape, strict=True)]
        np.add.at(base, np.ix_(*places), table)
        return np.repeat(self.spectrum_of(base), 2, axis=2)

    def squared_kernel(self, gain: Array) -> Array:
        """The filter whose kernel is the elementwise square of the kernel of ``gain``."""
        half = gain[..., ::2].astype(np.complex64)
        base = pyfftw.builders.irfftn(half, self.shape, planner_effort="FFTW_ESTIMATE", threads=1)()
        return np.repeat(self.spectrum_of(base * base), 2, axis=2)

    def total(self, terms: Array) -> float:
        """Sum over all frequencies of both parts, counting the half that is not stored."""
        own_mirror = terms[..., :2].sum(dtype=float)
        if self.shape[2] > 1:
            own_mirror += terms[..., -2:].sum(dtype=float)
        return float(2 * terms.sum(dtype=float) - own_mirror)

    def average(self, gain: Array) -> float:
        """Mean of a filter over all frequencies: the diagonal of its matrix."""
        return self.total(gain) / (2 * self.size)

    def white_spectrum(self, rng: np.random.Generator) -> Array:
        """A spectrum that `gather` turns into independent standard normal values."""
        stored = (*self.shape[:2], 2 * (self.shape[2] // 2 + 1))
        spectrum = standard_normal(rng, math.prod(stored), (2 * self.size) ** -0.5)
        spectrum = spectrum.reshape(stored)
        values = spectrum.view(np.complex64)
        for k in {0, self.shape[2] // 2}:
            mirror = np.roll(values[::-1, ::-1, k], 1, axis=(0, 1)).conj()
            values[..., k] = (values[..., k] + mirror) * np.float32(0.5**0.5)
        return spectrum

    def transform(self, values: Array) -> Array:
        """Spectrum of ``values`` (n,) padded with zeros, valid until this thread's next call."""
        space = self._workspace()
        space.source.ravel()[self._index] = values
        space.spectrum[self._box[0] :] = 0
        space.spectrum[: self._box[0], self._box[1] :] = 0
        for plan in space.forward:
            plan.execute()
        return space.spectrum.view(np.float32)

    def gather(self, spectrum: Array, gain: Array | np.float32) -> Array:
        """The field (n,) at the mask's voxels whose spectrum is ``spectrum * gain``."""
        space = self._workspace()
        np.multiply(spectrum, gain, out=space.spectrum.view(np.float32))
        for plan in space.backward:
            plan.execute()
        return space.result.take(self._index, mode="clip")

    def filter(self, values: Array, gain: Array) -> Array:
        """Multiply ``values`` (n,) by the mask's block of the matrix with eigenvalues ``gain``."""
        result = self.gather(self.transform(values), gain)
        result *= np.float32(1 / self.size)
        return result


class Torus(Fourier):
    """A periodic grid with a kernel's eigenvalues."""

    def __init__(self, mask: Array, affine: Array, kernel: Kernel, shape: tuple[int, ...]) -> None:
        super().__init__(mask, shape)
        # Signed offsets, unlike a reflected half, are right on a sheared grid too.
        signed = [np.fft.fftfreq(n, 1 / n).astype(np.float32) for n in self.shape]
        base = kernel(offset_lengths(affine[:, [*self._order, 3]].astype(np.float32), signed))
        eigenvalues = np.repeat(self.spectrum_of(base), 2, axis=2)
        negative = np.minimum(eigenvalues, 0)
        self.eigenvalues: Array = eigenvalues - negative
        self.amplitudes: Array = np.sqrt(self.eigenvalues)
        self.clipped_share = 0.0 - self.average(negative) / kernel.variance


def standard_normal(rng: np.random.Generator, size: int, scale: float = 1.0) -> Array:
    """Float32 normal values by Box and Muller's method, which NumPy vectorises well."""
    pairs = rng.random((2, -(-size // 2)), dtype=np.float32)
    radius = np.log(np.float32(1) - pairs[0])
    radius *= np.float32(-2 * scale**2)
    np.sqrt(radius, out=radius)
    pairs[1] *= np.float32(2 * math.pi)
    np.cos(pairs[1], out=pairs[0])
    np.sin(pairs[1], out=pairs[1])
    pairs *= radius
    return pairs.ravel()[:size]


def embedding_shape(mask: Array, affine: Array, kernel: Kernel) -> tuple[int, ...]:
    """The torus that `embed` tries first."""
    return padded_shape(mask[bounding_box(mask)].shape, affine, kernel.reach(WRAP_CORRELATION))


def embed(mask: Array, affine: Array, kernel: Kernel) -> Torus:
    """The smallest adequate torus, grown while too much of its spectrum is negative.

    Growth ends at twice the first size (or half a million voxels, if more); ``clipped_share``
    then says what was lost.
    """
    shape = embedding_shape(mask, affine, kernel)
    limit = max(2 * math.prod(shape), 500_000)
    torus = Torus(mask, affine, kernel, shape)
    while torus.clipped_share > max(CLIPPED_SHARE, CLIPPED_VARIANCE / kernel.variance):
        # The side that is shortest in millimetres cuts the kernel off first.
        sides = np.where(np.array(shape) > 1, shape / voxels_to_span(affine, 1.0), np.inf)
        short = (sides < 1.25 * sides.min()).tolist()
        shape = tuple(fast_length(n + -(-n // 5) * s) for n, s in zip(shape, short, strict=True))
        if math.prod(shape) > limit:
            break
        torus = Torus(mask, affine, kernel, shape)
    return torus
