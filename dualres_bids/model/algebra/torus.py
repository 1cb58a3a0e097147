"""Circulant embedding: a stationary covariance applied by real float32 FFTs.

On a periodic grid a stationary covariance is a convolution, so the FFT multiplies by it, inverts it
and takes its root. The mask is laid on such a grid, with a margin wide enough that no voxel feels
another the wrong way round.
"""

import math
import threading
from collections.abc import Iterable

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
    """The first length from ``n`` on that is 1, or even and made of small `coprime_factors`.

    >>> [fast_length(n) for n in (1, 3, 97, 105)]
    [1, 4, 100, 112]
    """
    if n == 1:
        return 1
    length = n + n % 2
    while (2**20 * 9 * 25 * 7) % length:
        length += 2
    return length


def padded_shape(box: tuple[int, ...], affine: Array, margin: float) -> tuple[int, ...]:
    """A torus on which no two voxels of ``box`` come within ``margin`` mm the wrong way round."""
    padding = np.minimum(np.ceil(voxels_to_span(affine, margin)), np.array(box) - 1)
    return tuple(fast_length(int(n + extra)) for n, extra in zip(box, padding, strict=True))


def coprime_factors(n: int) -> list[int]:
    """Factors of a `fast_length` that share no divisor, and are small enough for FFTW's kernels.

    >>> coprime_factors(70), coprime_factors(96), coprime_factors(1)
    ([10, 7], [32, 3], [1])
    """
    factors = [1]
    for power in (math.gcd(n, prime**20) for prime in (2, 3, 5, 7)):
        if factors[-1] == 1 or factors[-1] * power <= 16:
            factors[-1] *= power
        elif power > 1:
            factors.append(power)
    return factors


class _Workspace:
    """One thread's buffers and plans: for the ``rows`` that hold voxels, and across all rows.

    Plans are estimated, not measured: measured plans differ from run to run, and their rounding
    would flip Metropolis decisions and stopping rules for a fixed seed.
    """

    def __init__(self, factors: list[int], rows: int, length: int, columns: int) -> None:
        self.source, self.result = (pyfftw.zeros_aligned((rows, length), "f4") for _ in range(2))
        self.rows = pyfftw.zeros_aligned((rows, columns), np.complex64)
        whole = pyfftw.zeros_aligned((*factors, columns), "c8")
        half = self.rows[:, : length // 2 + 1]
        self.spectrum = whole.reshape(math.prod(factors), -1)
        across = range(len(factors))

        def plan(source: Array, target: Array, axes: Iterable[int], way: str) -> pyfftw.FFTW:
            return pyfftw.FFTW(source, target, tuple(axes), f"FFTW_{way}", ("FFTW_ESTIMATE",))

        self.along = plan(self.source, half, [1], "FORWARD")
        self.back_along = plan(half, self.result, [1], "BACKWARD")
        self.across, self.back_across = (
            plan(whole, whole, across, w) for w in ("FORWARD", "BACKWARD")
        )


class Fourier:
    """A periodic grid of ``shape`` around the n voxels of ``mask``.

    Spectra are float32 arrays in which real and imaginary parts alternate along the last axis,
    so that filters are plain elementwise products. Transforms are unnormalised.

    A cycle of 70 voxels is also a grid of 10 by 7 cycles, on which voxel i lies at (i mod 10,
    i mod 7). The first two axes are split so (Good and Thomas), since FFTW transforms short axes
    several times as fast. A spectrum therefore has a row for each frequency of that grid.
    """

    def __init__(self, mask: Array, shape: tuple[int, ...]) -> None:
        cropped = mask[bounding_box(mask)]
        # Axes of length 1 go first, so that the real transform halves a real axis.
        order = self._order = sorted(range(3), key=lambda axis: shape[axis] > 1)
        self.shape = tuple(shape[axis] for axis in order)
        self.size = math.prod(shape)
        cropped = cropped.transpose(order)
        parts = [(axis, n) for axis in (0, 1) for n in coprime_factors(self.shape[axis])]
        self._factors = [n for _, n in parts]
        *places, along = np.nonzero(cropped)
        rows = np.ravel_multi_index([places[axis] % n for axis, n in parts], self._factors)
        self._rows, rank = np.unique(rows, return_inverse=True)
        self._index = rank * self.shape[2] + along
        usual = np.zeros((2, *self._factors), int)
        for (axis, n), frequency in zip(parts, np.indices(self._factors), strict=True):
            usual[axis] += frequency * (self.shape[axis] // n)
        self._usual = np.ravel_multi_index(tuple(usual), self.shape[:2], mode="wrap").ravel()
        self._half = self.shape[2] // 2 + 1
        # The last column is repeated up to a multiple of four, which keeps the rows aligned.
        self._columns = np.arange(self._half + -self._half % 4).clip(max=self._half - 1)
        self._local = threading.local()

    def _workspace(self) -> _Workspace:
        if not hasattr(self._local, "workspace"):
            sizes = len(self._rows), self.shape[2], len(self._columns)
            self._local.workspace = _Workspace(self._factors, *sizes)
        return self._local.workspace

    def _in_rows(self, spectrum: Array) -> Array:
        """A spectrum of the usual three axes, in our rows."""
        return spectrum.reshape(len(self._usual), -1)[self._usual].take(self._columns, axis=1)

    def filter_of(self, base: Array) -> Array:
        """The eigenvalues of the circulant matrix whose symmetric first row is ``base``."""
        transform = pyfftw.builders.rfftn(base, planner_effort="FFTW_ESTIMATE", threads=1)
        return np.repeat(self._in_rows(transform().real), 2, axis=1)

    def gain_of(self, table: Array) -> Array:
        """The filter of a covariance by voxel offset, with zero in the table's middle."""
        table = table.transpose(self._order)
        base = np.zeros(self.shape, np.float32)
        places = [(np.arange(m) - m // 2) % n for m, n in zip(table.shape, self.shape, strict=True)]
        np.add.at(base, np.ix_(*places), table)
        return self.filter_of(base)

    def squared_kernel(self, gain: Array) -> Array:
        """The filter whose kernel is the elementwise square of the kernel of ``gain``."""
        half = gain[np.argsort(self._usual), : 2 * self._half : 2].reshape(*self.shape[:2], -1) + 0j
        base = pyfftw.builders.irfftn(half, self.shape, planner_effort="FFTW_ESTIMATE", threads=1)()
        return self.filter_of(base * base)

    def total(self, terms: Array) -> float:
        """Sum over all frequencies of both parts, counting the half that is not stored."""
        terms = terms[:, : 2 * self._half]
        own_mirror = terms[..., :2].sum(dtype=float)
        if self.shape[2] > 1:
            own_mirror += terms[..., -2:].sum(dtype=float)
        return float(2 * terms.sum(dtype=float) - own_mirror)

    def average(self, gain: Array) -> float:
        """Mean of a filter over all frequencies: the diagonal of its matrix."""
        return self.total(gain) / (2 * self.size)

    def white_spectrum(self, rng: np.random.Generator) -> Array:
        """A spectrum that `gather` turns into independent standard normal values."""
        stored = (*self.shape[:2], 2 * self._half)
        spectrum = standard_normal(rng, math.prod(stored), (2 * self.size) ** -0.5)
        spectrum = spectrum.reshape(stored)
        values = spectrum.view(np.complex64)
        for k in {0, self.shape[2] // 2}:
            mirror = np.roll(values[::-1, ::-1, k], 1, axis=(0, 1)).conj()
            values[..., k] = (values[..., k] + mirror) * np.float32(0.5**0.5)
        return self._in_rows(values).view(np.float32)

    def transform(self, values: Array) -> Array:
        """Spectrum of ``values`` (n,) padded with zeros, valid until this thread's next call."""
        space = self._workspace()
        space.source.ravel()[self._index] = values
        space.along.execute()
        space.rows[:, self._half :] = 0
        space.spectrum.fill(0)
        space.spectrum[self._rows] = space.rows
        space.across.execute()
        return space.spectrum.view(np.float32)

    def gather(
        self, spectrum: Array, other: Array | np.float32, join: np.ufunc = np.multiply
    ) -> Array:
        """The field (n,) at the mask's voxels whose spectrum is ``join(spectrum, other)``."""
        space = self._workspace()
        join(spectrum, other, out=space.spectrum.view(np.float32))
        space.back_across.execute()
        space.spectrum.take(self._rows, axis=0, out=space.rows, mode="clip")
        space.back_along.execute()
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
        eigenvalues = self.filter_of(base)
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
