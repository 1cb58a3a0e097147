"""How a B0 field displaces an echo-planar image, and how the image is unwarped.

Tissue at voxel i appears at i + vsm(i) along the phase-encoding (PE) axis. The voxel shift map is

    vsm = field in Hz * readout time in seconds, signed by the polarity

and the unwarped image is I(i + vsm(i)) J(i), with the Jacobian J = 1 + d vsm / di along that axis.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...geometry.grids import Array, Volume, grid_points, voxel_edges
from ...geometry.resampling import interpolate

# These were set by judgement.

#: Tissue that was compressed or stretched by over this factor is never labelled inactive.
DOUBTFUL_JACOBIAN = 1.3
#: Tissue that was compressed or stretched by over this factor has no data.
LOST_JACOBIAN = 2.0
#: Two PE directions count as parallel if the cosine of their angle is over this.
_PARALLEL_COSINE = 0.85


@dataclass(frozen=True)
class Readout:
    """An image's phase encoding: its ``pe_axis``, and its total ``readout_time`` in seconds.

    A field of 1 Hz moves tissue by that many voxels along the axis. The time's sign is the
    polarity, which is a guess unless it is ``recorded``.
    """

    pe_axis: int
    readout_time: float
    recorded: bool = True

    def mm_per_hz(self, affine: Array) -> Array:
        """The vector (3,) in mm by which 1 Hz displaces tissue, on a grid with this ``affine``."""
        return self.readout_time * affine[:3, self.pe_axis]

    def scaled(self, factor: float) -> "Readout":
        """This readout with its time multiplied by ``factor``. At -1, the polarity is reversed."""
        return replace(self, readout_time=factor * self.readout_time)

    def from_file_order(self, orientation: list[list[int]]) -> "Readout":
        """Convert from the axes of a file with this ``orientation`` to our RAS voxel axes."""
        axis, sign = orientation[self.pe_axis]
        return replace(self, pe_axis=axis, readout_time=sign * self.readout_time)

    def direction(self, orientation: list[list[int]]) -> str:
        """The BIDS PhaseEncodingDirection, for a file whose axes have this ``orientation``.

        >>> Readout(1, 0.03).direction([[0, 1], [2, 1], [1, -1]])
        'k-'
        """
        file_axis = [axis for axis, _ in orientation].index(self.pe_axis)
        is_negative = orientation[file_axis][1] * self.readout_time < 0
        return "ijk"[file_axis] + ("-" if is_negative else "")


def are_opposed(first: Readout, first_affine: Array, second: Readout, second_affine: Array) -> bool:
    """Whether two readouts are opposed. If a polarity is not recorded, one PE axis is enough."""
    a = first.mm_per_hz(first_affine)
    b = second.mm_per_hz(second_affine)
    cosine = a @ b / (np.linalg.norm(a) * np.linalg.norm(b))
    if first.recorded and second.recorded:
        return bool(-cosine > _PARALLEL_COSINE)
    return bool(abs(cosine) > _PARALLEL_COSINE)


@dataclass(frozen=True)
class VoxelShiftMap:
    """A voxel shift map.

    The distorted image shows the tissue of each voxel so many ``voxels`` (x, y, z) further along
    the PE ``axis``.
    """

    voxels: Array
    axis: int

    @classmethod
    def of(cls, field: Volume, run: Volume, readout: Readout, motion: Array) -> "VoxelShiftMap":
        """The shifts on a run's grid, from a ``field`` in Hz onto which ``motion`` takes it."""
        hertz = interpolate(field, grid_points(run.data.shape, motion @ run.affine))
        voxels = (readout.readout_time * hertz).astype(np.float32)
        return cls(voxels.reshape(run.data.shape), readout.pe_axis)

    @property
    def jacobian(self) -> Array:
        """How many voxels of the distorted image each voxel of tissue fills (x, y, z)."""
        return 1 + np.gradient(self.voxels, axis=self.axis)

    def beyond(self, factor: float) -> Array:
        """Where (x, y, z) the tissue was compressed or stretched by over this ``factor``."""
        jacobian = self.jacobian
        return (jacobian > factor) | (jacobian < 1 / factor)

    @property
    def sources(self) -> Array:
        """The voxel coordinates (3, x, y, z) at which the distorted image shows each voxel."""
        sources = np.indices(self.voxels.shape, np.float32)
        sources[self.axis] += self.voxels
        return sources

    @property
    def in_view(self) -> Array:
        """Where (x, y, z) the tissue was not displaced out of the field of view."""
        centre = (self.voxels.shape[self.axis] - 1) / 2
        return np.abs(self.sources[self.axis] - centre) <= centre + 0.5

    def unwarped(self, image: Array, order: int = 3) -> Array:
        """Unwarp an ``image`` by splines of this ``order``, and modulate it by the Jacobian."""
        moved = ndimage.map_coordinates(image, self.sources, order=order, mode="nearest")
        return np.maximum(moved * self.jacobian * self.in_view, 0).astype(np.float32)

    def inverse_mm(self, affine: Array) -> Volume:
        """At each voxel of the distorted image, the mm along the PE axis to where its tissue is."""
        shown_at = np.moveaxis(self.sources[self.axis], self.axis, -1)
        indices = np.arange(shown_at.shape[-1])
        # A line that folds has no inverse, so it is first made monotonic.
        lines = np.maximum.accumulate(shown_at.reshape(-1, len(indices)), axis=1)
        inverse = np.array([np.interp(indices, line, indices - line) for line in lines], np.float32)
        data = np.moveaxis(inverse.reshape(shown_at.shape), -1, self.axis)
        return Volume(data * voxel_edges(affine)[self.axis], np.ones(data.shape, bool), affine)
