"""The images of an adaptive fit, each with its weights W_k and its offset c_k.

The offset is most of the map's median. For an image of V ml,

    c_k = clip(median, -1, 1) x V / (V + 150 ml),

since the median of a small image may well be response.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ...geometry.grids import Array, Volume, bounding_box, unmask, voxel_edges, voxel_volume
from ...geometry.resampling import smooth_values
from ..algebra.torus import Fourier, fast_length
from .prior import MAX_RANGE_MM, lag_counts, lag_distances, shared_parts

# The package's docstring says how these were chosen.

#: In an image of this volume, the median is taken to be half response and half offset.
_HALF_OFFSET_ML = 150.0
#: The largest size of an offset, on the z scale.
_MAX_OFFSET = 1.0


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
        """The level c_k that breathing and motion add to the whole map."""
        return float(self.offsets_of(self.volume.values))

    def offsets_of(self, maps: Array) -> Array:
        """The offset (...) of each of ``maps`` (..., m) on this image's grid."""
        ml = maps.shape[-1] * voxel_volume(self.volume.affine) / 1000
        median = np.median(maps, axis=-1).clip(-_MAX_OFFSET, _MAX_OFFSET)
        return median * ml / (ml + _HALF_OFFSET_ML)

    @cached_property
    def distances(self) -> Array:
        """The length in mm of each lag in this image's tables of covariance."""
        return lag_distances(self.volume.mask, self.volume.affine)

    @cached_property
    def voxel_share(self) -> float:
        """The share of the variance of white noise on the fine grid that W leaves in a voxel.

        It is about the volume of a fine voxel over that of this image's.
        """
        return float(np.square(self.weights.data).sum() / self.weights.shape[0])

    def fourier(self, margin: float = MAX_RANGE_MM) -> Fourier:
        """A torus around the image, which holds covariances up to ``margin`` mm exactly."""
        return fourier_around(self.volume.mask, self.volume.affine, margin)

    def signal_parts(self, fine_affine: Array) -> Array:
        """About the tables (..., 4) of the covariance that each of f's parts has in W f."""
        squared_edges = np.square(voxel_edges(self.volume.affine)).sum()
        fine_squared_edges = np.square(voxel_edges(fine_affine)).sum()
        # Two points in a box lie a mean squared distance of its squared edges over 6 apart.
        blur = (max(squared_edges - fine_squared_edges, 0) / 6) ** 0.5
        return shared_parts(self.distances, blur, self.voxel_share)

    def smoothed(self, values: Array, fwhm: float) -> Array:
        """``values`` (m,), smoothed within the image to ``fwhm`` mm."""
        return smooth_values(values, self.volume.mask, self.volume.affine, fwhm)


def fourier_around(mask: Array, affine: Array, margin: float) -> Fourier:
    """A torus around ``mask`` that holds covariances up to ``margin`` mm exactly."""
    sides = mask[bounding_box(mask)].shape + lag_counts(mask, affine, margin)
    return Fourier(mask, tuple(fast_length(int(side)) for side in sides))


def fine_scan(fine: Volume, field: Array, runs: int = 1, nulls: Array | None = None) -> Scan:
    """The image on the field's own grid. Its W picks out the voxels at which it has data."""
    identity = scipy.sparse.eye_array(np.count_nonzero(field), dtype=np.float32, format="csr")
    observed = np.flatnonzero(fine.mask[field])
    return Scan(fine.cropped(), identity[observed], runs, nulls)


def _coarse_scan(
    volume: Volume, weights: scipy.sparse.csr_array, runs: int, nulls: Array | None
) -> Scan:
    """Another image, without the voxels whose row of W is empty, as they lie outside the field."""
    in_field = np.diff(weights.indptr) > 0
    volume = volume.within(unmask(in_field, volume.mask)).cropped()
    return Scan(volume, weights[in_field], runs, None if nulls is None else nulls[:, in_field])


@dataclass(frozen=True)
class Scans:
    """The n voxels of the mask ``field`` on the grid ``affine``, and its images, the fine first."""

    field: Array
    affine: Array
    images: Sequence[Scan]

    def smoothed(self, values: Array, fwhm: float) -> Array:
        """``values`` (n,), smoothed within the field to ``fwhm`` mm."""
        return smooth_values(values, self.field, self.affine, fwhm)


def scans_of(
    volumes: Sequence[Volume],
    field: Array,
    runs: Sequence[int],
    nulls: Sequence[Array | None],
    weights: Sequence[scipy.sparse.csr_array],
) -> Scans:
    """The scans of ``volumes``, the fine one first.

    ``runs`` and ``nulls`` have an entry for each image, and ``weights`` for each but the fine one.
    """
    fine, *others = volumes
    images = [fine_scan(fine, field, runs[0], nulls[0])]
    for volume, matrix, count, maps in zip(others, weights, runs[1:], nulls[1:], strict=True):
        images.append(_coarse_scan(volume, matrix, count, maps))
    return Scans(field, fine.affine, images)
