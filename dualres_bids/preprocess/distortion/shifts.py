"""How a field displaces an echo-planar image, and the way back."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...geometry.grids import Array, Volume, grid_points, voxel_edges
from ...geometry.resampling import interpolate

#: Tissue that was squeezed or stretched by this factor is never called inactive, or has no data.
STRAINED = 1.3
LOST = 2.0
_PARALLEL = 0.85


@dataclass(frozen=True)
class Readout:
    """A hertz moves tissue by ``seconds`` voxels along the phase-encoding ``axis``.

    Their sign is the polarity, which is a guess unless it is ``recorded``.
    """

    axis: int
    seconds: float
    recorded: bool = True

    def way(self, affine: Array) -> Array:
        """The displacement (3,) in mm for each hertz."""
        return self.seconds * affine[:3, self.axis]

    def scaled(self, factor: float) -> "Readout":
        """So many times as long; or for -1, in the other polarity."""
        return replace(self, seconds=factor * self.seconds)

    def inward(self, orientation: list[list[int]]) -> "Readout":
        """By our axes, from a file's whose axes have this ``orientation``."""
        axis, sign = orientation[self.axis]
        return replace(self, axis=axis, seconds=sign * self.seconds)

    def direction(self, orientation: list[list[int]]) -> str:
        """As the sidecar of such a file has it.

        >>> Readout(1, 0.03).direction([[0, 1], [2, 1], [1, -1]])
        'k-'
        """
        stored = [axis for axis, _ in orientation].index(self.axis)
        return "ijk"[stored] + ("-" if orientation[stored][1] * self.seconds < 0 else "")


def are_opposed(first: Readout, own: Array, second: Readout, theirs: Array) -> bool:
    """Whether two readouts, on grids with these affines, are opposed as far as is recorded."""
    a = first.way(own)
    b = second.way(theirs)
    cosine = a @ b / (np.linalg.norm(a) * np.linalg.norm(b))
    return bool((-cosine if first.recorded and second.recorded else abs(cosine)) > _PARALLEL)


@dataclass(frozen=True)
class Shifts:
    """How many ``voxels`` further along ``axis`` an image shows the tissue of each voxel."""

    voxels: Array
    axis: int

    @classmethod
    def of(cls, field: Volume, run: Volume, readout: Readout, motion: Array) -> "Shifts":
        """Those on a run's grid, from a field in Hz onto which ``motion`` (4, 4) takes the run."""
        hertz = interpolate(field, grid_points(run.data.shape, motion @ run.affine))
        voxels = (readout.seconds * hertz).astype(np.float32)
        return cls(voxels.reshape(run.data.shape), readout.axis)

    @property
    def stretch(self) -> Array:
        """How many voxels of the image each voxel of tissue fills."""
        return 1 + np.gradient(self.voxels, axis=self.axis)

    def beyond(self, factor: float) -> Array:
        """Where the tissue was squeezed or stretched by over this ``factor``."""
        stretch = self.stretch
        return (stretch > factor) | (stretch < 1 / factor)

    @property
    def sources(self) -> Array:
        """Where the image shows each voxel's tissue (3, x, y, z)."""
        sources = np.indices(self.voxels.shape, np.float32)
        sources[self.axis] += self.voxels
        return sources

    @property
    def shown(self) -> Array:
        """The voxels whose tissue stayed in the image."""
        centre = (self.voxels.shape[self.axis] - 1) / 2
        return np.abs(self.sources[self.axis] - centre) <= centre + 0.5

    def restored(self, image: Array, order: int = 3) -> Array:
        """The image with its tissue in place, and as bright as it would have been there."""
        moved = ndimage.map_coordinates(image, self.sources, order=order, mode="nearest")
        return np.maximum(moved * self.stretch * self.shown, 0).astype(np.float32)

    def returns(self, affine: Array) -> Volume:
        """At each voxel of the distorted image, the mm along the axis to where its tissue is."""
        places = np.moveaxis(self.sources[self.axis], self.axis, -1)
        own = np.arange(places.shape[-1])
        lines = np.maximum.accumulate(places.reshape(-1, len(own)), axis=1)
        back = np.array([np.interp(own, line, own - line) for line in lines], np.float32)
        data = np.moveaxis(back.reshape(places.shape), -1, self.axis)
        return Volume(data * voxel_edges(affine)[self.axis], np.ones(data.shape, bool), affine)
