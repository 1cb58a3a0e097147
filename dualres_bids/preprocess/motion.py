"""Reference images, slice timing and motion correction, by niimath.

Arrays have their slices along the last spatial axis. A motion (4, 4) here is in voxels: it takes a
point of the head in the reference to where a volume has it.
"""

import math
import os
import shlex
import subprocess
import sys
import sysconfig
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from ..errors import DataError, MissingInputError, OutputError, ResourceError
from ..geometry.grids import Array, bounding_box

REQUIREMENT = "niimath==1.0.20261016"
_AVERAGED = 11
_MARGIN_MM = 12.0


@dataclass(frozen=True)
class SliceTiming:
    """Each slice's time in a volume that lasts ``repetition`` seconds."""

    times: Sequence[float]
    repetition: float

    @property
    def middle(self) -> float:
        """The time to which all slices are moved."""
        return (min(self.times) + max(self.times)) / 2


def _centred(shape: Sequence[int], edges: Array) -> Array:
    return nib.affines.from_matvec(np.diag(edges), -edges * (np.array(shape) - 1) / 2)


def _write(path: Path, volumes: Iterable[Array], edges: Array, repetition: float = 1.0) -> None:
    """Write upright and centred, the one geometry in which niimath's parameters are plain."""
    header, count = nib.Nifti1Header(), 0
    with path.open("wb") as stream:
        stream.seek(header.single_vox_offset)
        for volume in volumes:
            stream.write(np.nan_to_num(volume, posinf=0, neginf=0).astype("f4").tobytes("F"))
            count += 1
        header.set_data_shape((*volume.shape, count))
        header.set_qform(_centred(volume.shape, edges), 1)
        header.set_zooms((*edges, repetition))
        header.set_xyzt_units("mm", "sec")
        header.set_data_offset(header.single_vox_offset)
        stream.seek(0)
        header.write_to(stream)


def _motions(path: Path, shape: Sequence[int], edges: Array) -> Array:
    from scipy.spatial.transform import Rotation

    # These are the corrections, in degrees and mm: about and along up, left and back.
    roll, pitch, yaw, up, left, back = np.loadtxt(path, ndmin=2).T
    motions = np.tile(np.eye(4), (len(roll), 1, 1))
    turns = Rotation.from_euler("ZXY", np.c_[-roll, pitch, yaw], degrees=True)
    motions[:, :3, :3], motions[:, :3, 3] = turns.as_matrix(), turns.apply(np.c_[left, back, -up])
    grid = _centred(shape, edges)
    return np.linalg.inv(grid) @ motions @ grid


def _head_box(image: Array, edges: Array) -> tuple[slice, ...]:
    """All slices, and within them the head and a margin. The air beyond only costs time."""
    head = image >= 0.1 * np.percentile(image, 99)
    box, margins = bounding_box(head), np.ceil(_MARGIN_MM / edges).astype(int)
    ends = (slice(max(s.start - m, 0), s.stop + m) for s, m in zip(box[:2], margins, strict=False))
    return *ends, slice(0, None)


def _program(name: str) -> str:
    """niimath has no wheel for Python 3.14, but any of its wheels holds the same program."""
    try:
        import niimath
    except ImportError:
        line = [sys.executable, "-m", "pip", "install", "--no-deps", "--python-version", "3.13"]
        line += ["--target", sysconfig.get_path("platlib"), REQUIREMENT]
        raise MissingInputError.at(
            name, f"a raw run needs niimath, which is not installed; run `{shlex.join(line)}`."
        ) from None
    return str(niimath.bin)


def realign_bytes(shape: Sequence[int]) -> float:
    """The most memory that realigning a series of this shape takes."""
    return float(2e8 + 9 * np.prod(shape, dtype=float))


@dataclass(frozen=True)
class Niimath:
    """Work on the run ``name``, whose voxels have these ``edges``, in a temporary ``folder``."""

    name: str
    edges: Array
    folder: Path
    threads: int = 1

    def _run(self, *operations: str) -> None:
        line = [_program(self.name), "in.nii", "-gz", "0", "-p", str(self.threads), *operations]
        # niimath takes the format of its output from FSL's variable, whatever -gz says.
        env = os.environ | {"FSLOUTPUTTYPE": "NIFTI"}
        done = subprocess.run(
            line, cwd=self.folder, env=env, capture_output=True, text=True, check=False
        )
        cause = (done.stderr + done.stdout).strip().rpartition("\n")[2] or str(done.returncode)
        if done.returncode == -9 or (done.returncode and "memory" in cause.lower()):
            raise ResourceError(f"Realigning {self.name} ran out of memory; allow more.")
        if done.returncode and "writ" in cause.lower():
            raise OutputError(f"The work folder cannot be written ({cause}); free space.")
        if done.returncode:
            raise DataError.at(
                self.name,
                f"its motion could not be estimated ({cause}); give a BOLD run of a head, with "
                "several slices.",
            )

    def _read(self, name: str) -> Array:
        return np.asanyarray(nib.Nifti1Image.from_filename(self.folder / name).dataobj)

    def reference(self, volumes: Sequence[Array]) -> Array:
        """The median of the first few ``volumes``, once they are realigned."""
        volumes = volumes[:_AVERAGED]
        image = np.median(volumes, axis=0).astype(np.float32)
        series, box, _ = self.realign(volumes, image)
        image[box] = np.where(series.all(axis=3), np.median(series, axis=3), image[box])
        return image

    def realign(
        self, volumes: Iterable[Array], reference: Array, timing: SliceTiming | None = None
    ) -> tuple[Array, tuple[slice, ...], Array]:
        """Shift the slices in time, then move each volume onto ``reference`` by one interpolation.

        Returns the series (x, y, z, volumes) within a box, that box, and the motions
        (volumes, 4, 4). The series lasts as long as the folder.
        """
        box, repetition = _head_box(reference, self.edges), timing.repetition if timing else 1.0
        _write(self.folder / "in.nii", (each[box] for each in volumes), self.edges, repetition)
        _write(self.folder / "ref.nii", [reference[box]], self.edges)
        shift = []
        if timing and not math.isclose(min(timing.times), max(timing.times)):
            listed = ",".join(map(repr, timing.times))
            shift = ["-stc", "--slicetiming", listed, "-tzero", repr(timing.middle)]
        self._run(*shift, "-moco", "-ref", "ref.nii", "-1Dfile", "motion.1D", "out.nii")
        (self.folder / "in.nii").unlink()
        series = self._read("out.nii")
        motions = _motions(self.folder / "motion.1D", series.shape[:3], self.edges)
        corner = nib.affines.from_matvec(np.eye(3), [s.start for s in box])
        return series, box, corner @ motions @ np.linalg.inv(corner)
