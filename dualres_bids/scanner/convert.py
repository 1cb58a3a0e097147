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
from .converted import Converted, images_in, join_pieces, set_repetition
from .glance import VISIT, File
from .inventory import SERIES, SeriesFiles
from .overrules import Overrule
from .timeline import Retagged, Timeline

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
#: An image is named by the number of its first file.
_OPTIONS = "-g", "i", "-c", "", "-z", "n", "-b", "y", "-ba", "y", "-f", "%r"
_INCOMPLETE = (
    "it does not convert to whole volumes, so it was aborted, or files are missing; copy the "
    "series again"
)
#: What dcm2niix can take from a list. Links would cost a second for an exam's 8,000 files.
_MOST_LISTED = 24_000
_PLAIN_PATH = re.compile(r"[ -\[\]-~]{1,500}")
#: dcm2niix writes six digits.
_SAME_SECONDS = 1e-4
#: The signals that a program brings on itself.
_CRASHES = signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE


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


def files_behind(image: Converted, series: SeriesFiles) -> list[File]:
    """The files of a magnitude image, without the series' other echoes and phases."""
    echo = str(image.keys.get("EchoNumber", "")).encode()
    own = [f for f in series.files if not {b"P", b"PHASE"} & {*f.types}]
    return [file for file in own if file.values["EchoNumbers"] == echo] or own or series.files


def as_one_series(
    series: SeriesFiles, files: Sequence[File], folder: Path, retagged: Retagged | None = None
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
            corrections |= {key: series.header.get(key) for key in VISIT}
        if series.parts > 1:
            corrections |= {key: series.header.get(key) for key in SERIES}
        if corrections:
            whole = pydicom.dcmread(path, force=True)
            whole.update(item(**corrections))
            whole.save_as(path := folder / f"{series.label}-{number}.dcm")
        paths.append(path)
    return paths


def _input_for(paths: Sequence[Path], work: Path) -> list[str]:
    """dcm2niix's last arguments: a list of the files if it can read that, or else links to them."""
    names = list(map(os.path.abspath, paths))
    if len(names) < _MOST_LISTED and all(map(_PLAIN_PATH.fullmatch, names)):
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
    """Convert its files to the folder out. Return the series' fault, if it has any.

    dcm2niix's own words may be personal, and are dropped.
    """
    line = [dcm2niix.bin, *_OPTIONS, "-o", "out", *_input_for(paths, work)]
    task = f"Converting series {series.number}"
    done = subprocess.run(line, cwd=work, capture_output=True, check=False)
    if done.returncode < 0 and -done.returncode not in _CRASHES:
        raise ended_by_signal(task, -done.returncode)
    if done.returncode and re.search(rb"(?i)memory|alloc(?!ated)", done.stdout + done.stderr):
        raise ResourceError(f"{task} ran out of memory; allow more.")
    if done.returncode < 0:
        return "dcm2niix crashed on it, for a damaged file or for lack of memory; copy it again"

    # On a full disk, dcm2niix may leave a file cut short without a word.
    images = list(work.glob("out/*.nii"))
    sidecars = list(work.glob("out/*.json"))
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
    text = "".join(filter(str.isprintable, text))
    # dcm2niix breaks off its list of the volumes' times at midnight, and leaves it invalid.
    sidecar.write_text(re.sub(r'"FrameTimesStart": *\[[^]]*\],', "", text), "utf-8")
    write_bytes(sidecar, to_json(_impersonal(read_json(sidecar), known)))


def _correct_repetition(
    image: Converted, series: SeriesFiles, timeline: Timeline, overrule: Overrule
) -> None:
    seconds = overrule.repetition_time
    if not seconds and timeline.period:
        seconds = timeline.period.nearest_stated(header_repetition(series), image.repetition)
    if not seconds and timeline.gap:  # dcm2niix would spread the gap over all volumes.
        seconds = header_repetition(series)
    if seconds and abs(seconds - image.repetition) > _SAME_SECONDS:
        set_repetition(image, seconds)


def kept_at(series: SeriesFiles, overrule: Overrule, store: Path) -> Path:
    """The folder in ``store`` that has a series' images, once it is converted."""
    reading = digest_of_values(dcm2niix.__version__, __version__, astuple(overrule))[:12]
    return store / f"{series.digest}-{reading}"


def convert(
    series: SeriesFiles,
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
            (work / "out").mkdir()
            files = [file for file in series.files if file.item not in timeline.left_out]
            paths = as_one_series(series, files, work, timeline.retagged)
            if fault := _run_dcm2niix(series, paths, work):
                return fault
            for sidecar in work.glob("out/*.json"):
                _make_impersonal(sidecar, known)
            if "PerFrameFunctionalGroupsSequence" in series.header:
                join_pieces(work / "out")
            for image in images_in(work / "out"):
                _correct_repetition(image, series, timeline, overrule)
            (work / "out").replace(folder)
    return images_in(folder) or _INCOMPLETE
