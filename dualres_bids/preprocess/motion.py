"""Reference images, slice timing and motion correction, by niimath.

Arrays have their slices along the last spatial axis. A motion (4, 4) here is in voxels: it takes a
point of the head in the reference to where a volume has it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from ..geometry.grids import Array, bounding_box
from .distortion.shifts import VoxelShiftMap
from .niimath import Niimath, centred_affine

#: The reference image is the median of so many volumes.
_REFERENCE_VOLUMES = 11
#: A run is realigned within the head and this margin around it.
_MARGIN_MM = 12.0
#: The message if niimath fails, with its cause for the braces.
_FAILURE = "its motion could not be estimated ({}); give a BOLD run of a head, with several slices."


@dataclass(frozen=True)
class SliceTiming:
    """Each slice's time in a volume that lasts ``repetition`` seconds."""

    times: Sequence[float]
    repetition: float

    @property
    def middle(self) -> float:
        """The time to which all slices are moved."""
        return (min(self.times) + max(self.times)) / 2

    def operations(self, padding: int = 0) -> list[str]:
        """niimath's arguments for slice-timing correction, or none if all slices have one time.

        The image has ``padding`` copies of its first and of its last slice.
        """
        if math.isclose(min(self.times), max(self.times)):
            return []
        listed = ",".join(map(repr, np.pad(self.times, padding, "edge").tolist()))
        return ["-stc", "--slicetiming", listed, "-tzero", repr(self.middle)]


def _read_motions(path: Path, shape: Sequence[int], edges: Array) -> Array:
    """The motions (volumes, 4, 4) in niimath's table, for a grid of this ``shape``."""
    from scipy.spatial.transform import Rotation

    # These are the corrections, in degrees and mm: about and along up, left and back.
    roll, pitch, yaw, up, left, back = np.loadtxt(path, ndmin=2).T
    motions = np.tile(np.eye(4), (len(roll), 1, 1))
    rotations = Rotation.from_euler("ZXY", np.c_[-roll, pitch, yaw], degrees=True)
    motions[:, :3, :3] = rotations.as_matrix()
    motions[:, :3, 3] = rotations.apply(np.c_[left, back, -up])
    grid = centred_affine(shape, edges)
    return np.linalg.inv(grid) @ motions @ grid


def _head_box(image: Array, edges: Array) -> tuple[slice, ...]:
    """A box with all slices, and in them the head and a margin. The air beyond only costs time."""
    head = image >= 0.1 * np.percentile(image, 99)
    margins = np.ceil(_MARGIN_MM / edges).astype(int)
    in_plane = [
        slice(max(span.start - margin, 0), span.stop + margin)
        for span, margin in zip(bounding_box(head)[:2], margins[:2], strict=True)
    ]
    return *in_plane, slice(0, None)


def realign_bytes(shape: Sequence[int]) -> float:
    """The most memory that realigning a series of this shape takes."""
    return float(2e8 + 9 * np.prod(shape, dtype=float))


def reference_of(job: Niimath, volumes: Sequence[Array]) -> Array:
    """The median of the first few ``volumes``, once they are realigned."""
    volumes = volumes[:_REFERENCE_VOLUMES]
    image = np.median(volumes, axis=0).astype(np.float32)
    series, box, _ = realign(job, volumes, image)
    image[box] = np.where(series.all(axis=3), np.median(series, axis=3), image[box])
    return image


def _unwarped(job: Niimath, timing: SliceTiming, shifts: VoxelShiftMap) -> Array:
    """The job's series, with its motions and the ``shifts`` undone in one interpolation."""
    # niimath gives zero just beyond the outermost voxels' centres, so those are repeated.
    volumes = (np.pad(volume, 1, "edge") for volume in np.moveaxis(job.read("in.nii"), 3, 0))
    job.write("padded.nii", volumes, timing.repetition)
    job.write("shifts.nii", [np.pad(shifts.voxels, 1, "edge")])
    moves = "-hmc", "motion.1D", "-vsm", "shifts.nii", "ijk"[shifts.axis], "-jacobian"
    operations = *timing.operations(1), "-resample", "shifts.nii", *moves, "out.nii"
    job.run("padded.nii", *operations, failure=_FAILURE)
    (job.folder / "padded.nii").unlink()
    return job.read("out.nii")[1:-1, 1:-1, 1:-1]


def realign(
    job: Niimath,
    volumes: Iterable[Array],
    reference: Array,
    timing: SliceTiming | None = None,
    shifts: VoxelShiftMap | None = None,
) -> tuple[Array, tuple[slice, ...], Array]:
    """Shift the slices in time, then move each volume onto ``reference`` by one interpolation.

    That also undoes the reference's ``shifts``, which move with the head. Returns the series
    (x, y, z, volumes) within a box, that box, and the motions (volumes, 4, 4). The series lasts as
    long as the job's folder.
    """
    extent = np.maximum(reference, shifts.unwarped(reference, 1)) if shifts else reference
    box = _head_box(extent, job.edges)
    timing = timing or SliceTiming([0.0], 1.0)
    job.write("in.nii", (volume[box] for volume in volumes), timing.repetition)
    job.write("ref.nii", [reference[box]])
    # With shifts, the first pass only estimates the motion, and `_unwarped` resamples.
    outputs = ("-estimate", "motion.1D") if shifts else ("-1Dfile", "motion.1D", "out.nii")
    job.run("in.nii", *timing.operations(), "-moco", "-ref", "ref.nii", *outputs, failure=_FAILURE)
    if shifts:
        series = _unwarped(job, timing, VoxelShiftMap(shifts.voxels[box], shifts.axis))
    else:
        series = job.read("out.nii")
    (job.folder / "in.nii").unlink()
    motions = _read_motions(job.folder / "motion.1D", series.shape[:3], job.edges)
    corner = nib.affines.from_matvec(np.eye(3), [span.start for span in box])
    return series, box, corner @ motions @ np.linalg.inv(corner)
