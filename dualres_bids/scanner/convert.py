"""A series as NIfTI images, by dcm2niix. Each is converted once, and keeps nothing personal."""

import math
import os
import random
import re
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import cast

import dcm2niix
import nibabel as nib
import pydicom
from nibabel.arrayproxy import ArrayProxy

from .. import __version__
from ..errors import ResourceError, StorageError, ended_by_signal
from ..files import digest_of_values, scratch, write_bytes, writing
from ..images.dicom.privacy import Identifiers
from ..images.dicom.study import item
from ..resources import require_memory
from ..text import read_json, to_json
from .attributes import VISIT_KEYS, DicomFile
from .converted import ConvertedImage, images_in, join_pieces, set_repetition
from .inventory import SERIES_KEYS, SeriesFiles
from .series_overrides import SeriesOverride
from .timeline import TagCorrections, Timeline

#: Of a sidecar's words, only these are kept. Its numbers all are, but for the patient's.
_TECHNICAL_KEYS = (
    *("Modality", "Manufacturer", "ManufacturersModelName", "PatientPosition", "BidsGuess"),
    *("MRAcquisitionType", "ScanningSequence", "SequenceVariant", "ScanOptions", "SequenceName"),
    *("PulseSequenceType", "PulseSequenceName", "ImageType", "ImageTypeText", "AcquisitionTime"),
    *("PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection", "Units"),
    *("ReceiveCoilName", "ConversionSoftware", "ConversionSoftwareVersion"),
)
#: These are kept too, since they tell series apart. An operator may have typed a name there.
_TYPED_KEYS = "SeriesDescription", "ProtocolName"
#: No defaults from the user's home, no comment in the header, no compression, an anonymous sidecar.
#: An image is named by the number of its first file.
_DCM2NIIX_OPTIONS = "-g", "i", "-c", "", "-z", "n", "-b", "y", "-ba", "y", "-f", "%r"
#: The fault of a series of which dcm2niix makes no whole image.
_INCOMPLETE = (
    "it does not convert to whole volumes, so it was aborted, or files are missing; copy the "
    "series again"
)
#: How many files dcm2niix can take from a list. Links would cost a second for an exam's 8,000.
_MOST_LISTED_FILES = 24_000
#: A path that dcm2niix can read from a list: short, in ASCII, and without a backslash.
_PLAIN_PATH = re.compile(r"[ -\[\]-~]{1,500}")
#: Repetition times that differ by less are the same, since dcm2niix writes six digits.
SAME_REPETITION_SECONDS = 1e-4
#: The signals that a program brings on itself.
_CRASHES = signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE


def _is_numeric(value: object) -> bool:
    return (
        all(map(_is_numeric, value)) if isinstance(value, list) else isinstance(value, int | float)
    )


def _impersonal(keys: Mapping[str, object], identifiers: Identifiers) -> dict[str, object]:
    """A sidecar's keys, without any that may identify the patient."""
    kept = {
        key: value
        for key, value in keys.items()
        if key in _TECHNICAL_KEYS or (_is_numeric(value) and not key.startswith("Patient"))
    }
    return kept | {key: identifiers.hidden(str(keys[key])) for key in _TYPED_KEYS if key in keys}


def files_of_image(image: ConvertedImage, series: SeriesFiles) -> list[DicomFile]:
    """The files of a magnitude image, without the series' other echoes and phases."""
    echo = str(image.keys.get("EchoNumber", "")).encode()
    magnitudes = [file for file in series.files if {b"P", b"PHASE"}.isdisjoint(file.types)]
    of_echo = [file for file in magnitudes if file.values["EchoNumbers"] == echo]
    return of_echo or magnitudes or series.files


def as_one_series(
    series: SeriesFiles,
    files: Sequence[DicomFile],
    folder: Path,
    retagged: TagCorrections | None = None,
) -> list[Path]:
    """The paths of ``files``, as one series of one visit.

    A file that says otherwise, or that is to be ``retagged``, is corrected in ``folder``.
    """
    odd = {file.item for file in series.odd}
    paths = []
    for number, file in enumerate(files):
        path = file.item.path
        corrections = {**(retagged or {}).get(file.item, {})}
        if odd and file.item in odd:
            corrections |= {key: series.header.get(key) for key in VISIT_KEYS}
        if series.parts > 1:
            corrections |= {key: series.header.get(key) for key in SERIES_KEYS}
        if corrections:
            dataset = pydicom.dcmread(path, force=True)
            dataset.update(item(**corrections))
            path = folder / f"{series.label}-{number}.dcm"
            dataset.save_as(path)
        paths.append(path)
    return paths


def _input_for(paths: Sequence[Path], work: Path) -> list[str]:
    """dcm2niix's last arguments: a list of the files if it can read that, or else links to them."""
    names = list(map(os.path.abspath, paths))
    if len(names) < _MOST_LISTED_FILES and all(map(_PLAIN_PATH.fullmatch, names)):
        (work / "in.txt").write_text("".join(f"{name}\n" for name in names))
        return ["-s", "y", "in.txt"]
    (work / "in").mkdir()
    for number, name in enumerate(names):
        (work / f"in/{number:06d}.dcm").symlink_to(name)
    return ["in"]


def header_repetition(series: SeriesFiles) -> float:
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


def _run_dcm2niix(series: SeriesFiles, paths: Sequence[Path], work: Path) -> str:
    """Convert a series' ``paths`` into ``work/out``, and return its fault or an empty string.

    dcm2niix's own words may be personal, and are dropped.
    """
    command = [dcm2niix.bin, *_DCM2NIIX_OPTIONS, "-o", "out", *_input_for(paths, work)]
    task = f"Converting series {series.number}"
    process = subprocess.run(command, cwd=work, capture_output=True, check=False)
    if process.returncode < 0 and -process.returncode not in _CRASHES:
        raise ended_by_signal(task, -process.returncode)
    if process.returncode and re.search(
        rb"(?i)memory|alloc(?!ated)", process.stdout + process.stderr
    ):
        raise ResourceError(f"{task} ran out of memory; allow more.")
    if process.returncode < 0:
        return "dcm2niix crashed on it, for a damaged file or for lack of memory; copy it again"

    # On a full disk, dcm2niix may leave a file cut short without a word.
    images = list(work.glob("out/*.nii"))
    sidecars = list(work.glob("out/*.json"))
    sidecars_are_closed = all(path.read_bytes().rstrip().endswith(b"}") for path in sidecars)
    are_whole = sidecars_are_closed and all(map(_is_whole, images))
    if process.returncode or not are_whole or len(images) != len(sidecars):
        _fill(work / "room", series.size)  # This fails if the disk was the cause.
    if process.returncode or any(
        work.glob("out/*_Eq_*")
    ):  # The latter fills in for missing slices.
        return _INCOMPLETE
    if not are_whole:
        raise StorageError(f"{task} was cut short, as by a full disk; free space, and run again.")
    return "" if images else _INCOMPLETE


def _make_impersonal(sidecar: Path, identifiers: Identifiers) -> None:
    """Rewrite one of dcm2niix's sidecars as valid JSON, without anything personal."""
    text = sidecar.read_bytes().decode("utf-8", "replace")
    text = "".join(filter(str.isprintable, text))
    # dcm2niix breaks off its list of the volumes' times at midnight, and leaves it invalid.
    sidecar.write_text(re.sub(r'"FrameTimesStart": *\[[^]]*\],', "", text), "utf-8")
    write_bytes(sidecar, to_json(_impersonal(read_json(sidecar), identifiers)))


def _correct_repetition(
    image: ConvertedImage, series: SeriesFiles, timeline: Timeline, override: SeriesOverride
) -> None:
    """Give an image the protocol's repetition time, or else the one that the clocks bear out."""
    seconds = override.repetition_time
    if not seconds and timeline.period:
        seconds = timeline.period.nearest_stated(header_repetition(series), image.repetition)
    if not seconds and timeline.gap:  # dcm2niix would spread the gap over all volumes.
        seconds = header_repetition(series)
    if seconds and abs(seconds - image.repetition) > SAME_REPETITION_SECONDS:
        set_repetition(image, seconds)


def cache_folder_of(series: SeriesFiles, override: SeriesOverride, store: Path) -> Path:
    """The folder in ``store`` that has a series' images, once it is converted."""
    settings = digest_of_values(dcm2niix.__version__, __version__, astuple(override))[:12]
    return store / f"{series.digest}-{settings}"


def convert(
    series: SeriesFiles,
    timeline: Timeline,
    override: SeriesOverride,
    store: Path,
    identifiers: Identifiers,
    mem_gb: float | None,
) -> list[ConvertedImage] | str:
    """The series' images, the largest first; or else its fault in words.

    Only whole images are kept in ``store``, so a series that failed is tried again the next time.
    """
    folder = cache_folder_of(series, override, store)
    if not folder.exists():
        require_memory(series.size, mem_gb, f"Converting series {series.number}")
        with writing(store), scratch(store) as work:
            (work / "out").mkdir()
            files = [file for file in series.files if file.item not in timeline.left_out]
            paths = as_one_series(series, files, work, timeline.retagged)
            fault = _run_dcm2niix(series, paths, work)
            if fault:
                return fault
            for sidecar in work.glob("out/*.json"):
                _make_impersonal(sidecar, identifiers)
            if "PerFrameFunctionalGroupsSequence" in series.header:
                join_pieces(work / "out")
            for image in images_in(work / "out"):
                _correct_repetition(image, series, timeline, override)
            (work / "out").replace(folder)
    return images_in(folder) or _INCOMPLETE
