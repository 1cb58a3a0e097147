"""The images of an adaptive fit, each with the weights through which it sees the field."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ...geometry.grids import Array, Volume, bounding_box, unmask, voxel_edges, voxel_volume
from ...geometry.resampling import smooth_values
from ..algebra.torus import Fourier, fast_length
from .prior import REACH, lag_counts, lag_distances, shared_parts

#: In an image of this many millilitres, the median is as likely to be response as noise.
_SMALL_ML = 150.0
_LARGEST_OFFSET = 1.0


@dataclass(frozen=True)
class Scan:
    """An image of m voxels, the average of ``runs`` runs. ``weights`` is its W (m, n).

    ``nulls`` (b, m) are maps of its noise alone, if that was measured.
    """

    volume: Volume
    weights: scipy.sparse.csr_array
    runs: int = 1
    nulls: Array | None = None

    @cached_property
    def values(self) -> Array:
        """The data (m,), less their `offset`."""
        return (self.volume.values - self.offset).astype(np.float32)

    @cached_property
    def offset(self) -> float:
        """The level that breathing and motion add to the whole map."""
        return float(self.offsets_of(self.volume.values))

    def offsets_of(self, maps: Array) -> Array:
        """The offset of each of ``maps`` (..., m): most of its median, in a large image."""
        ml = maps.shape[-1] * voxel_volume(self.volume.affine) / 1000
        return (
            np.median(maps, axis=-1).clip(-_LARGEST_OFFSET, _LARGEST_OFFSET) * ml / (ml + _SMALL_ML)
        )

    @cached_property
    def distances(self) -> Array:
        """The lengths of the offsets in this image's tables of covariance."""
        return lag_distances(self.volume.mask, self.volume.affine)

    @cached_property
    def voxel_share(self) -> float:
        """How much of white noise's variance on the fine grid is left in a voxel."""
        return float(np.square(self.weights.data).sum() / self.weights.shape[0])

    def fourier(self, margin: float = REACH) -> Fourier:
        """A torus around the image."""
        return fourier_around(self.volume.mask, self.volume.affine, margin)

    def signal_parts(self, fine_affine: Array) -> Array:
        """About the covariances (..., 4) of W f's parts on this image's grid."""
        own, fine = (np.square(voxel_edges(a)).sum() for a in (self.volume.affine, fine_affine))
        return shared_parts(self.distances, (max(own - fine, 0) / 6) ** 0.5, self.voxel_share)

    def smoothed(self, values: Array, fwhm: float) -> Array:
        """``values`` (m,) smoothed within the image."""
        return smooth_values(values, self.volume.mask, self.volume.affine, fwhm)


def fourier_around(mask: Array, affine: Array, margin: float) -> Fourier:
    """A torus that holds covariances up to ``margin`` mm exactly."""
    sides = mask[bounding_box(mask)].shape + lag_counts(mask, affine, margin)
    return Fourier(mask, tuple(fast_length(int(side)) for side in sides))


def fine_scan(fine: Volume, field: Array, runs: int = 1, nulls: Array | None = None) -> Scan:
    """The image on the field's own grid, which sees each of its voxels directly."""
    identity = scipy.sparse.eye_array(np.count_nonzero(field), dtype=np.float32, format="csr")
    return Scan(fine.cropped(), identity[np.flatnonzero(fine.mask[field])], runs, nulls)


def coarse_scan(
    volume: Volume, weights: scipy.sparse.csr_array, runs: int = 1, nulls: Array | None = None
) -> Scan:
    """Another image, without the voxels that lie outside the field."""
    reached = np.diff(weights.indptr) > 0
    inside = volume.within(unmask(reached, volume.mask)).cropped()
    return Scan(inside, weights[reached], runs, None if nulls is None else nulls[:, reached])


@dataclass(frozen=True)
class Scans:
    """The n voxels of ``field`` on the grid ``affine``, and its images, the fine one first."""

    field: Array
    affine: Array
    images: Sequence[Scan]

    def smoothed(self, values: Array, fwhm: float) -> Array:
        """``values`` (n,) smoothed within the field."""
        return smooth_values(values, self.field, self.affine, fwhm)


def scans_of(
    volumes: Sequence[Volume],
    field: Array,
    runs: Sequence[int],
    nulls: Sequence[Array | None],
    weights: Sequence[scipy.sparse.csr_array],
) -> Scans:
    """The scans of ``volumes``, the fine one first. Only the others have ``weights``."""
    fine, *others = volumes
    coarse = [coarse_scan(*each) for each in zip(others, weights, runs[1:], nulls[1:], strict=True)]
    return Scans(field, fine.affine, [fine_scan(fine, field, runs[0], nulls[0]), *coarse])
