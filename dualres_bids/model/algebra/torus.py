"""Circulant embedding: a stationary covariance applied by real float32 FFTs.

On a periodic grid, or *torus*, a stationary covariance is a circulant matrix. With the Fourier
transform F, and the eigenvalues lambda that are the transform of its first row,

    K = F^-1 diag(lambda) F.

So the FFT multiplies by it, inverts it and takes its root (the paper's section 2.3). The mask is
laid on such a grid, with a margin wide enough that no voxel feels another the wrong way round.
"""

import math
import threading
from collections.abc import Iterable

import numpy as np
import pyfftw

from ...geometry.grids import Array, bounding_box, offset_lengths, voxels_to_span
from ..covariance.kernels import Kernel

# These were set by judgement. The tests hold the embedding to dense covariances.

#: The torus exceeds the mask's box by the distance at which the correlation falls to this.
_WRAP_CORRELATION = 0.003
#: The torus grows until negative eigenvalues hold less than this share of the variance.
_MAX_CLIPPED_SHARE = 1e-3
#: So little variance is of no account on the z scale, whatever its share.
_NEGLIGIBLE_VARIANCE = 2e-4
#: A torus may grow to twice its first size, or to this many voxels if that is more.
_GROWTH_LIMIT_VOXELS = 500_000

#: The fast lengths are the even divisors of this.
_MULTIPLE_OF_FAST_LENGTHS = 2**20 * 9 * 25 * 7
#: Coprime factors of a length are merged into one axis up to this product.
_MAX_MERGED_FACTOR = 16


def fast_length(n: int) -> int:
    """The first length from ``n`` on that is 1, or even and made of small `coprime_factors`.

    >>> [fast_length(n) for n in (1, 3, 97, 105)]
    [1, 4, 100, 112]
    """
    if n == 1:
        return 1
    length = n + n % 2
    while _MULTIPLE_OF_FAST_LENGTHS % length:
        length += 2
    return length


def padded_shape(box: tuple[int, ...], affine: Array, margin: float) -> tuple[int, ...]:
    """A torus on which no two voxels of ``box`` come within ``margin`` mm the wrong way round.

    No side needs more than twice the box.
    """
    padding = np.minimum(np.ceil(voxels_to_span(affine, margin)), np.array(box) - 1)
    return tuple(fast_length(int(n + extra)) for n, extra in zip(box, padding, strict=True))


def coprime_factors(n: int) -> list[int]:
    """Factors of a `fast_length` that share no divisor, and are small enough for FFTW's kernels.

    >>> coprime_factors(70), coprime_factors(96), coprime_factors(1)
    ([10, 7], [32, 3], [1])
    """
    factors = [1]
    for prime in (2, 3, 5, 7):
        power = math.gcd(n, prime**20)
        if factors[-1] == 1 or factors[-1] * power <= _MAX_MERGED_FACTOR:
            factors[-1] *= power
        elif power > 1:
            factors.append(power)
    return factors


def _plan(source: Array, target: Array, axes: Iterable[int], direction: str) -> pyfftw.FFTW:
    """A plan that is estimated, not measured.

    Measured plans differ from run to run, and their rounding would flip Metropolis decisions and
    stopping rules for a fixed seed.
    """
    return pyfftw.FFTW(source, target, tuple(axes), f"FFTW_{direction}", ("FFTW_ESTIMATE",))


class _Workspace:
    """One thread's buffers and plans for a transform in two passes.

    The first is a real transform along each of the ``rows`` that hold voxels, which have this
    ``length``. The second is a complex one across all rows, on a grid of the shape ``factors``.
    """

    def __init__(self, factors: list[int], rows: int, length: int, columns: int) -> None:
        self.source = pyfftw.zeros_aligned((rows, length), np.float32)
        self.result = pyfftw.zeros_aligned((rows, length), np.float32)
        self.row_spectra = pyfftw.zeros_aligned((rows, columns), np.complex64)
        grid = pyfftw.zeros_aligned((*factors, columns), np.complex64)
        self.spectrum = grid.reshape(math.prod(factors), -1)

        unpadded = self.row_spectra[:, : length // 2 + 1]
        self.forward_along = _plan(self.source, unpadded, [1], "FORWARD")
        self.backward_along = _plan(unpadded, self.result, [1], "BACKWARD")
        self.forward_across = _plan(grid, grid, range(len(factors)), "FORWARD")
        self.backward_across = _plan(grid, grid, range(len(factors)), "BACKWARD")


class Fourier:
    """A torus of ``shape`` around the n voxels of ``mask``, and its Fourier transform.

    A *row* is a line of voxels along the last axis. A spectrum is a float32 array with a row for
    each frequency of the first two axes. Along a row, real and imaginary parts alternate, and only
    the non-negative frequencies are stored. Eigenvalues have the same layout, with each one given
    twice, so that a filter is a plain elementwise product. Transforms are unnormalised.

    A cycle of 70 voxels is also a grid of 10 by 7 cycles, on which voxel i lies at (i mod 10,
    i mod 7). The first two axes are split so (Good and Thomas), since FFTW transforms short axes
    several times as fast. A spectrum's rows are therefore in the order of that grid's frequencies.
    """

    def __init__(self, mask: Array, shape: tuple[int, ...]) -> None:
        # Axes of length 1 go first, so that the real transform halves a real axis.
        self._axis_order = sorted(range(3), key=lambda axis: shape[axis] > 1)
        self.shape = tuple(shape[axis] for axis in self._axis_order)
        self.size = math.prod(shape)
        splits = [(axis, n) for axis in (0, 1) for n in coprime_factors(self.shape[axis])]
        self._factors = [n for _, n in splits]

        # The rows that hold voxels, and each voxel's place in a buffer of just those rows.
        voxels = np.nonzero(mask[bounding_box(mask)].transpose(self._axis_order))
        rows = np.ravel_multi_index([voxels[axis] % n for axis, n in splits], self._factors)
        self._occupied_rows, row_in_buffer = np.unique(rows, return_inverse=True)
        self._voxel_index = row_in_buffer * self.shape[2] + voxels[2]

        # For each row of a spectrum, the row that has its frequency in an ordinary FFT.
        frequencies = np.zeros((2, *self._factors), int)
        for (axis, n), frequency in zip(splits, np.indices(self._factors), strict=True):
            frequencies[axis] += frequency * (self.shape[axis] // n)
        ordinary_rows = np.ravel_multi_index(tuple(frequencies), self.shape[:2], mode="wrap")
        self._ordinary_rows = ordinary_rows.ravel()

        # The last column is repeated up to a multiple of four, which keeps the rows aligned.
        self._stored = self.shape[2] // 2 + 1
        self._columns = np.arange(self._stored + -self._stored % 4).clip(max=self._stored - 1)
        self._per_thread = threading.local()

    def _workspace(self) -> _Workspace:
        if not hasattr(self._per_thread, "workspace"):
            self._per_thread.workspace = _Workspace(
                self._factors, len(self._occupied_rows), self.shape[2], len(self._columns)
            )
        return self._per_thread.workspace

    def _from_ordinary(self, spectrum: Array) -> Array:
        """The result of an ordinary real 3D FFT, with our order of rows and our columns."""
        rows = spectrum.reshape(len(self._ordinary_rows), -1)
        return rows[self._ordinary_rows].take(self._columns, axis=1)

    def _eigenvalues_of(self, base: Array) -> Array:
        """The eigenvalues of the circulant matrix whose symmetric first row is ``base``."""
        transform = pyfftw.builders.rfftn(base, planner_effort="FFTW_ESTIMATE", threads=1)
        return np.repeat(self._from_ordinary(transform().real), 2, axis=1)

    def eigenvalues_of_table(self, table: Array) -> Array:
        """The eigenvalues, or power spectrum, of a covariance that is given as a table.

        The ``table`` has the covariance at each offset in voxels, with zero in its middle.
        """
        table = table.transpose(self._axis_order)
        base = np.zeros(self.shape, np.float32)
        lags = [(np.arange(m) - m // 2) % n for m, n in zip(table.shape, self.shape, strict=True)]
        np.add.at(base, np.ix_(*lags), table)
        return self._eigenvalues_of(base)

    def squared_kernel(self, eigenvalues: Array) -> Array:
        """The eigenvalues of the elementwise square of the matrix that has these."""
        spectrum = eigenvalues[np.argsort(self._ordinary_rows), : 2 * self._stored : 2]
        spectrum = spectrum.reshape(*self.shape[:2], -1) + 0j
        base = pyfftw.builders.irfftn(
            spectrum, self.shape, planner_effort="FFTW_ESTIMATE", threads=1
        )()
        return self._eigenvalues_of(base * base)

    def total(self, terms: Array) -> float:
        """The sum of ``terms``, laid out as a spectrum, over both parts of all frequencies.

        Each column counts twice, for its mirror image that is not stored; but the first and the
        last are their own mirror images.
        """
        terms = terms[:, : 2 * self._stored]
        unmirrored = terms[..., :2].sum(dtype=float)
        if self.shape[2] > 1:
            unmirrored += terms[..., -2:].sum(dtype=float)
        return float(2 * terms.sum(dtype=float) - unmirrored)

    def average(self, eigenvalues: Array) -> float:
        """The mean of the ``eigenvalues``, which is each diagonal entry of their matrix."""
        return self.total(eigenvalues) / (2 * self.size)

    def white_spectrum(self, rng: np.random.Generator) -> Array:
        """A spectrum that `inverse_transform` turns into independent standard normal values."""
        shape = (*self.shape[:2], 2 * self._stored)
        spectrum = standard_normal(rng, math.prod(shape), (2 * self.size) ** -0.5)
        values = spectrum.reshape(shape).view(np.complex64)
        # The first and last columns of a real field's spectrum have Hermitian symmetry.
        for k in {0, self.shape[2] // 2}:
            mirror = np.roll(values[::-1, ::-1, k], 1, axis=(0, 1)).conj()
            values[..., k] = (values[..., k] + mirror) * np.float32(0.5**0.5)
        return self._from_ordinary(values).view(np.float32)

    def transform(self, values: Array) -> Array:
        """The spectrum of ``values`` (n,) padded with zeros.

        It lies in this thread's buffer, so the next transform in either direction overwrites it.
        """
        space = self._workspace()
        space.source.ravel()[self._voxel_index] = values
        space.forward_along.execute()
        space.row_spectra[:, self._stored :] = 0
        space.spectrum.fill(0)
        space.spectrum[self._occupied_rows] = space.row_spectra
        space.forward_across.execute()
        return space.spectrum.view(np.float32)

    def inverse_transform(
        self, spectrum: Array, other: Array | np.float32, join: np.ufunc = np.multiply
    ) -> Array:
        """The inverse transform (n,) of ``join(spectrum, other)``, at the mask's voxels.

        Joining the two here spares a copy of the spectrum.
        """
        space = self._workspace()
        join(spectrum, other, out=space.spectrum.view(np.float32))
        space.backward_across.execute()
        space.spectrum.take(self._occupied_rows, axis=0, out=space.row_spectra, mode="clip")
        space.backward_along.execute()
        return space.result.take(self._voxel_index, mode="clip")

    def filter(self, values: Array, eigenvalues: Array) -> Array:
        """Multiply ``values`` (n,) by the mask's block of the matrix with these ``eigenvalues``."""
        result = self.inverse_transform(self.transform(values), eigenvalues)
        result *= np.float32(1 / self.size)
        return result


class Torus(Fourier):
    """A torus with a kernel's ``eigenvalues``, and their roots, the ``amplitudes``.

    A kernel that is cut off at half of the torus may have negative eigenvalues. They are clipped
    to zero, which adds ``clipped_share`` of the kernel's variance.
    """

    def __init__(self, mask: Array, affine: Array, kernel: Kernel, shape: tuple[int, ...]) -> None:
        super().__init__(mask, shape)
        # Signed offsets, unlike a reflected half, are right on a sheared grid too.
        offsets = [np.fft.fftfreq(n, 1 / n).astype(np.float32) for n in self.shape]
        reordered_affine = affine[:, [*self._axis_order, 3]].astype(np.float32)
        base = kernel(offset_lengths(reordered_affine, offsets))
        eigenvalues = self._eigenvalues_of(base)
        negative = np.minimum(eigenvalues, 0)
        self.eigenvalues: Array = eigenvalues - negative
        self.amplitudes: Array = np.sqrt(self.eigenvalues)
        # Subtracting from zero, unlike negating, never gives a negative zero.
        self.clipped_share = 0.0 - self.average(negative) / kernel.variance


def standard_normal(rng: np.random.Generator, size: int, scale: float = 1.0) -> Array:
    """Float32 normal values (size,) with the SD ``scale``.

    It is Box and Muller's method, which NumPy vectorises well.
    """
    pairs = rng.random((2, (size + 1) // 2), dtype=np.float32)
    radius = np.log(np.float32(1) - pairs[0])
    radius *= np.float32(-2 * scale**2)
    np.sqrt(radius, out=radius)
    pairs[1] *= np.float32(2 * math.pi)
    np.cos(pairs[1], out=pairs[0])
    np.sin(pairs[1], out=pairs[1])
    pairs *= radius
    return pairs.ravel()[:size]


def embedding_shape(mask: Array, affine: Array, kernel: Kernel) -> tuple[int, ...]:
    """The shape of the torus that `embed` tries first."""
    return padded_shape(mask[bounding_box(mask)].shape, affine, kernel.reach(_WRAP_CORRELATION))


def _grown(shape: tuple[int, ...], affine: Array) -> tuple[int, ...]:
    """The shape, with a fifth added to the sides that are nearly the shortest in millimetres.

    Those are the ones that cut the kernel off first.
    """
    sides_mm = np.where(np.array(shape) > 1, shape / voxels_to_span(affine, 1.0), np.inf)
    is_short = sides_mm < 1.25 * sides_mm.min()
    return tuple(
        fast_length(n + math.ceil(n / 5) if short else n)
        for n, short in zip(shape, is_short, strict=True)
    )


def embed(mask: Array, affine: Array, kernel: Kernel) -> Torus:
    """The smallest adequate torus, grown while too much of its spectrum is negative.

    Growth has a limit; ``clipped_share`` then says how far the prior was changed.
    """
    shape = embedding_shape(mask, affine, kernel)
    max_voxels = max(2 * math.prod(shape), _GROWTH_LIMIT_VOXELS)
    allowed_share = max(_MAX_CLIPPED_SHARE, _NEGLIGIBLE_VARIANCE / kernel.variance)
    torus = Torus(mask, affine, kernel, shape)
    while torus.clipped_share > allowed_share:
        shape = _grown(shape, affine)
        if math.prod(shape) > max_voxels:
            break
        torus = Torus(mask, affine, kernel, shape)
    return torus
