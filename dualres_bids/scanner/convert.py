"""A series as NIfTI images, by dcm2niix. Each is converted once, and keeps nothing personal."""

import math
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import dcm2niix
import nibabel as nib
import pydicom

from ..errors import OutputError, ResourceError
from ..files import scratch, write_bytes, writing
from ..geometry.grids import Array, voxel_edges, voxel_volume
from ..images.dicom.privacy import Identifiers
from ..text import read_json, to_json
from .inventory import VISIT, File, Series

#: Of a sidecar's words, only these are kept. Its numbers all are, but for the patient's.
_TECHNICAL = (
    *("Modality", "Manufacturer", "ManufacturersModelName", "PatientPosition", "BidsGuess"),
    *("MRAcquisitionType", "ScanningSequence", "SequenceVariant", "ScanOptions", "SequenceName"),
    *("PulseSequenceType", "PulseSequenceName", "ImageType", "ImageTypeText", "AcquisitionTime"),
    *("PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection", "Units"),
    *("ReceiveCoilName", "ConversionSoftware", "ConversionSoftwareVersion"),
)
#: These too, since they tell the series apart; but an operator may have typed a name there.
_TYPED = "SeriesDescription", "ProtocolName"
#: No defaults from the user's home, no comment in the header, no compression, an anonymous sidecar.
_OPTIONS = "-g", "i", "-c", "", "-z", "n", "-b", "y", "-ba", "y", "-f", "%s"
_FAILED = "failed"


@dataclass(frozen=True)
class Converted:
    """One image of a series, which may have several, such as echoes."""

    path: Path
    keys: Mapping[str, object]

    @cached_property
    def _image(self) -> nib.Nifti1Image:
        return nib.Nifti1Image.from_filename(self.path)

    @property
    def shape(self) -> tuple[int, ...]:
        """Always four numbers, the last for the volumes."""
        shape = *self._image.shape, 1, 1
        return *shape[:3], math.prod(shape[3:])

    @property
    def affine(self) -> Array:
        """Of its own order of axes."""
        return self._image.affine

    @property
    def volumes(self) -> int:
        """How many it has."""
        return self.shape[3]

    @property
    def repetition(self) -> float:
        """The seconds from one volume to the next, or 0 if they are not known."""
        value = self.keys.get("RepetitionTime")
        return float(value) if isinstance(value, int | float) else 0.0

    @property
    def voxels(self) -> str:
        """Their size in words."""
        return " x ".join(f"{edge:.2g}" for edge in voxel_edges(self.affine)) + " mm"

    @property
    def edge(self) -> float:
        """That of a cube as large as a voxel."""
        return voxel_volume(self.affine) ** (1 / 3)

    @property
    def guess(self) -> tuple[str, str]:
        """The folder and the suffix that dcm2niix proposes, or nothing."""
        guess = self.keys.get("BidsGuess")
        folder, ending = guess if isinstance(guess, list) and len(guess) == 2 else ("", "")
        return folder, ending.rpartition("_")[2]

    @property
    def types(self) -> set[str]:
        """The words of its DICOM image type."""
        lists = (self.keys.get(key) for key in ("ImageType", "ImageTypeText"))
        return {word for own in lists if isinstance(own, list) for word in own}


def _is_numeric(value: object) -> bool:
    return (
        all(map(_is_numeric, value)) if isinstance(value, list) else isinstance(value, int | float)
    )


def _impersonal(keys: Mapping[str, object], known: Identifiers) -> dict[str, object]:
    kept = {
        key: value
        for key, value in keys.items()
        if key in _TECHNICAL or (_is_numeric(value) and not key.startswith("Patient"))
    }
    return kept | {key: known.hidden(str(keys[key])) for key in _TYPED if key in keys}


def files_behind(image: Converted, series: Series) -> list[File]:
    """The files of a magnitude image, without the series' other echoes and phases."""
    echo = str(image.keys.get("EchoNumber", "")).encode()
    own = [f for f in series.files if not {b"P", b"PHASE"} & {*f.values["ImageType"].split(b"\\")}]
    return [file for file in own if file.values["EchoNumbers"] == echo] or own or series.files


def lay_out(series: Series, files: Sequence[File], folder: Path, copy: bool = False) -> None:
    """A series' ``files`` under numbers. Those with an odd date are given that of the rest."""
    odd = {file.item for file in series.odd}
    for number, file in enumerate(files, start=1):
        path = folder / f"{number:05d}.dcm"
        if file.item in odd:
            whole = pydicom.dcmread(file.item.path, force=True)
            for key in VISIT:
                setattr(whole, key, series.header.get(key))
            whole.save_as(path)
        elif copy:
            shutil.copyfile(file.item.path, path)
        else:
            path.symlink_to(file.item.path.absolute())


def _run(series: Series, work: Path, known: Identifiers) -> Path:
    """The folder of the series' images. dcm2niix's own words may be personal, and are dropped."""
    source, made = work / "in", work / "out"
    source.mkdir()
    made.mkdir()
    lay_out(series, series.files, source)
    line = [dcm2niix.bin, *_OPTIONS, "-o", "out", "in"]
    done = subprocess.run(line, cwd=work, capture_output=True, check=False)
    if done.returncode == -9:
        raise ResourceError(f"Converting series {series.number} ran out of memory; allow more.")
    if shutil.disk_usage(made).free < 1e6:  # dcm2niix leaves an image cut short, without a word.
        raise OutputError.at(work.parent, "the disk is full; free some space.")
    for sidecar in made.glob("*.json"):
        text = sidecar.read_bytes().decode("utf-8", "replace")
        sidecar.write_text("".join(filter(str.isprintable, text)), "utf-8")
        write_bytes(sidecar, to_json(_impersonal(read_json(sidecar), known)))
    if done.returncode or any(made.glob("*_Eq_*")):  # The latter fills in for missing slices.
        (made / _FAILED).touch()
    return made


def kept_at(series: Series, store: Path) -> Path:
    """The folder in ``store`` that has a series' images, once it is converted."""
    return store / f"{series.digest}-{dcm2niix.__version__}"


def convert(series: Series, store: Path, known: Identifiers) -> list[Converted]:
    """The series' images, the largest first; none if dcm2niix could not make them whole."""
    folder = kept_at(series, store)
    if not folder.exists():
        with writing(store), scratch(store) as work:
            _run(series, work, known).replace(folder)
    if (folder / _FAILED).exists():
        return []
    sidecars = (path for path in sorted(folder.glob("*.json")) if path.with_suffix(".nii").exists())
    images = [Converted(path.with_suffix(".nii"), read_json(path)) for path in sidecars]
    return sorted(images, key=lambda image: -math.prod(image.shape))
