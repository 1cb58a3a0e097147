"""A series as NIfTI images, by dcm2niix. Each is converted once, and keeps nothing personal."""

import math
import random
import re
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass
from functools import cached_property
from pathlib import Path
from typing import cast

import dcm2niix
import nibabel as nib
import pydicom
from nibabel.arrayproxy import ArrayProxy

from .. import __version__
from ..errors import ResourceError, StorageError, ended_by_signal
from ..files import digest_of_values, scratch, write_bytes, writing
from ..geometry.grids import Array, same_grid, voxel_edges, voxel_volume
from ..images.dicom.privacy import Identifiers
from ..images.dicom.study import item
from ..resources import require_memory
from ..text import read_json, to_json
from .glance import VISIT, File
from .inventory import SERIES, Series
from .overrules import Overrule
from .timeline import Timeline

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
_INCOMPLETE = (
    "it does not convert to whole volumes, so it was aborted, or files are missing; copy the "
    "series again"
)
#: dcm2niix writes six digits.
_SAME_SECONDS = 1e-4
#: The signals that a program brings on itself.
_CRASHES = signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE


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

    def shares_grid_with(self, other: "Converted") -> bool:
        """Whether their voxels are the same."""
        return same_grid(self.shape[:3], self.affine, other.shape[:3], other.affine)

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
    own = [f for f in series.files if not {b"P", b"PHASE"} & {*f.types}]
    return [file for file in own if file.values["EchoNumbers"] == echo] or own or series.files


def lay_out(series: Series, files: Sequence[File], folder: Path, renumber: bool = False) -> None:
    """Links to ``files`` under numbers, as one series of one visit.

    A file that says otherwise is copied and corrected. With ``renumber``, each gets its place among
    the ``files`` as its number.
    """
    odd = {file.item for file in series.odd}
    for number, file in enumerate(files, start=1):
        path, corrections = folder / f"{number:05d}.dcm", dict[str, object]()
        if file.item in odd:
            corrections |= {key: series.header.get(key) for key in VISIT}
        if series.parts > 1:
            corrections |= {key: series.header.get(key) for key in SERIES}
        if renumber and file.whole_number("InstanceNumber") != number:
            corrections["InstanceNumber"] = number
        if corrections:
            whole = pydicom.dcmread(file.item.path, force=True)
            whole.update(item(**corrections))
            whole.save_as(path)
        else:
            path.symlink_to(file.item.path.absolute())


def header_repetition(series: Series) -> float:
    """The seconds that a series gives as its repetition time, or 0."""
    with suppress(TypeError, ValueError):
        stated = series.attribute("RepetitionTime", "MRTimingAndRelatedParametersSequence")
        return float(str(stated)) / 1000
    return 0.0


def _is_whole(image: Path) -> bool:
    """Whether a file has all the voxels that its header promises."""
    try:
        voxels = cast(ArrayProxy, nib.Nifti1Image.from_filename(image).dataobj)
    except (nib.spatialimages.HeaderDataError, nib.wrapstruct.WrapStructError):
        return False
    return image.stat().st_size >= voxels.offset + math.prod(voxels.shape) * voxels.dtype.itemsize


def _fill(path: Path, size: int) -> None:
    """Write about so many bytes, which no file system can compress."""
    megabyte = random.randbytes(2**20)
    with path.open("wb") as stream:
        stream.writelines([megabyte] * math.ceil(size / len(megabyte)))


def _run_dcm2niix(series: Series, work: Path) -> str:
    """Convert the folder in to the folder out. Return the series' fault, if it has any.

    dcm2niix's own words may be personal, and are dropped.
    """
    line, task = [dcm2niix.bin, *_OPTIONS, "-o", "out", "in"], f"Converting series {series.number}"
    done = subprocess.run(line, cwd=work, capture_output=True, check=False)
    if done.returncode < 0 and -done.returncode not in _CRASHES:
        raise ended_by_signal(task, -done.returncode)
    if done.returncode and re.search(rb"(?i)memory|alloc", done.stdout + done.stderr):
        raise ResourceError(f"{task} ran out of memory; allow more.")
    if done.returncode < 0:
        return "dcm2niix crashed on it, for a damaged file or for lack of memory; copy it again"

    # On a full disk, dcm2niix may leave a file cut short without a word.
    images, sidecars = list(work.glob("out/*.nii")), list(work.glob("out/*.json"))
    closed = all(path.read_bytes().rstrip().endswith(b"}") for path in sidecars)
    whole = closed and all(map(_is_whole, images))
    if done.returncode or not whole or len(images) != len(sidecars):
        _fill(work / "room", series.size)  # This fails if the disk was the cause.
    if done.returncode or any(work.glob("out/*_Eq_*")):  # The latter fills in for missing slices.
        return _INCOMPLETE
    if not whole:
        raise StorageError(f"{task} was cut short, as by a full disk; free space, and run again.")
    return "" if images else _INCOMPLETE


def _make_impersonal(sidecar: Path, known: Identifiers) -> None:
    text = sidecar.read_bytes().decode("utf-8", "replace")
    sidecar.write_text("".join(filter(str.isprintable, text)), "utf-8")
    write_bytes(sidecar, to_json(_impersonal(read_json(sidecar), known)))


def _set_repetition(image: Converted, seconds: float) -> None:
    """In its sidecar and its header. Slice times that do not fit in it are dropped."""
    keys, times = {**image.keys, "RepetitionTime": seconds}, image.keys.get("SliceTiming")
    if isinstance(times, list) and max(times) >= seconds:
        del keys["SliceTiming"]
    write_bytes(image.path.with_suffix(".json"), to_json(keys))
    with image.path.open("r+b") as stream:
        header = nib.Nifti1Header.from_fileobj(stream)
        header["pixdim"][4] = seconds
        stream.seek(0)
        stream.write(header.binaryblock)


def _images_in(folder: Path) -> list[Converted]:
    sidecars = (path for path in sorted(folder.glob("*.json")) if path.with_suffix(".nii").exists())
    images = [Converted(path.with_suffix(".nii"), read_json(path)) for path in sidecars]
    return sorted(images, key=lambda image: -math.prod(image.shape))


def _correct_repetition(
    image: Converted, series: Series, timeline: Timeline, overrule: Overrule
) -> None:
    seconds = overrule.repetition_time
    if not seconds and timeline.period:
        seconds = timeline.period.nearest_stated(header_repetition(series), image.repetition)
    if not seconds and timeline.gap:  # dcm2niix would spread the gap over all volumes.
        seconds = header_repetition(series)
    if seconds and abs(seconds - image.repetition) > _SAME_SECONDS:
        _set_repetition(image, seconds)


def kept_at(series: Series, overrule: Overrule, store: Path) -> Path:
    """The folder in ``store`` that has a series' images, once it is converted."""
    reading = digest_of_values(dcm2niix.__version__, __version__, astuple(overrule))[:12]
    return store / f"{series.digest}-{reading}"


def convert(
    series: Series,
    timeline: Timeline,
    overrule: Overrule,
    store: Path,
    known: Identifiers,
    mem_gb: float | None,
) -> list[Converted] | str:
    """The series' images, the largest first; or else its fault in words.

    Only whole images are kept in ``store``, so a series that failed is tried again the next time.
    """
    folder = kept_at(series, overrule, store)
    if not folder.exists():
        require_memory(series.size, mem_gb, f"Converting series {series.number}")
        with writing(store), scratch(store) as work:
            for name in ("in", "out"):
                (work / name).mkdir()
            files = timeline.renumbered or series.files
            lay_out(series, files, work / "in", renumber=bool(timeline.renumbered))
            if fault := _run_dcm2niix(series, work):
                return fault
            for sidecar in work.glob("out/*.json"):
                _make_impersonal(sidecar, known)
            for image in _images_in(work / "out"):
                _correct_repetition(image, series, timeline, overrule)
            (work / "out").replace(folder)
    return _images_in(folder) or _INCOMPLETE
