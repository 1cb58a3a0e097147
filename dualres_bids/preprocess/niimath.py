"""Running niimath on arrays."""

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

from ..errors import DataError, MissingInputError, ResourceError, StorageError, ended_by_signal
from ..geometry.grids import Array

#: The release that the user is told to install.
REQUIREMENT = "niimath==1.0.20261016"


def centred_affine(shape: Sequence[int], edges: Array) -> Array:
    """The affine of an upright grid with voxels of these ``edges``, centred on the origin."""
    return nib.affines.from_matvec(np.diag(edges), -edges * (np.array(shape) - 1) / 2)


def _program(name: str) -> str:
    """The path of niimath. If it is missing, the error blames the image ``name``."""
    try:
        import niimath
    except ImportError:
        # niimath has no wheel for Python 3.14, but any of its wheels holds the same program.
        command = [sys.executable, "-m", "pip", "install", "--no-deps", "--python-version", "3.13"]
        command += ["--target", sysconfig.get_path("platlib"), REQUIREMENT]
        raise MissingInputError.at(
            name, f"a raw run needs niimath, which is not installed; run `{shlex.join(command)}`."
        ) from None
    return str(niimath.bin)


@dataclass(frozen=True)
class Niimath:
    """Work on the image ``name``, whose voxels have these ``edges``, in a temporary ``folder``."""

    name: str
    edges: Array
    folder: Path
    threads: int = 1

    def write(self, name: str, volumes: Iterable[Array], repetition: float = 1.0) -> None:
        """Write ``volumes`` to the file ``name`` in the folder, ``repetition`` seconds apart.

        The grid is upright and centred, since only there are niimath's motion parameters plain.
        """
        header = nib.Nifti1Header()
        count = 0
        with (self.folder / name).open("wb") as stream:
            stream.seek(header.single_vox_offset)
            for volume in volumes:
                stream.write(np.nan_to_num(volume, posinf=0, neginf=0).astype("f4").tobytes("F"))
                count += 1
            header.set_data_shape((*volume.shape, count))
            header.set_qform(centred_affine(volume.shape, self.edges), 1)
            header.set_zooms((*self.edges, repetition))
            header.set_xyzt_units("mm", "sec")
            header.set_data_offset(header.single_vox_offset)
            stream.seek(0)
            header.write_to(stream)

    def read(self, name: str) -> Array:
        """The data of the file ``name``. They are mapped, so last only as long as the folder."""
        return np.asanyarray(nib.Nifti1Image.from_filename(self.folder / name).dataobj)

    def run(self, source: str, *operations: str, failure: str) -> None:
        """Run niimath's ``operations`` on the file ``source``.

        ``failure`` tells the user what to do if the data are at fault, with ``{}`` for the cause.
        """
        command = [_program(self.name), source, "-gz", "0", "-p", str(self.threads), *operations]
        # niimath takes the format of its output from FSL's variable, whatever -gz says.
        env = os.environ | {"FSLOUTPUTTYPE": "NIFTI"}
        process = subprocess.run(
            command, cwd=self.folder, env=env, capture_output=True, text=True, check=False
        )
        last_line = (process.stderr + process.stdout).strip().rpartition("\n")[2]
        cause = last_line or str(process.returncode)
        if process.returncode < 0:
            raise ended_by_signal(f"Preprocessing {self.name}", -process.returncode)
        if process.returncode and "memory" in cause.lower():
            raise ResourceError(f"Preprocessing {self.name} ran out of memory; allow more.")
        if process.returncode and "writ" in cause.lower():
            raise StorageError(f"The work folder cannot be written ({cause}); free space.")
        if process.returncode:
            raise DataError.at(self.name, failure.format(cause))

    def unwrap(self, phase: Array, magnitude: Array, mask: Array) -> Array:
        """Unwrap a ``phase`` in radians within the ``mask``, by ROMEO (Dymerska et al. 2021)."""
        for name, image in {"in": phase, "magnitude": magnitude, "mask": mask}.items():
            self.write(f"{name}.nii", [image])
        options = "-romeo", "magnitude.nii", "-k", "mask.nii", "-no-phase-rescale", "out.nii"
        self.run("in.nii", *options, failure="its phase could not be unwrapped ({}); check it.")
        return np.array(self.read("out.nii")).reshape(phase.shape)
