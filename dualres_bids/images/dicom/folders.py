"""The DICOM images in a folder, and the one series that they must belong to."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import pydicom
from pydicom import Dataset

from ...errors import DataError, DualresError, MissingInputError, raise_if_passing
from ...files import require_file
from .privacy import Identifiers

#: The manufacturer's model name of what we write.
MAKER = "dualres-bids"
#: The first two bytes of a file without the usual preamble: the number of its first group.
_BARE_STARTS = (b"\x08\x00", b"\x02\x00")
#: The attributes in which all files of a series must agree.
_ALIKE = ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID")


def files_in(folder: Path) -> Iterator[Path]:
    """All files below ``folder``, but for hidden ones."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = sorted(
            name for name in folders if name[0] != "." and Path(parent, name).resolve() not in seen
        )
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def looks_like_dicom(start: bytes) -> bool:
    """Whether a file that starts with these 132 bytes may be DICOM."""
    return start[128:] == b"DICM" or start.startswith(_BARE_STARTS)


def rarest(headers: Sequence[Dataset], key: str) -> Dataset:
    """A file with the least usual value of an attribute."""
    counts = Counter(str(header.get(key)) for header in headers)
    return min(headers, key=lambda header: counts[str(header.get(key))])


def safe_file_name(header: Dataset, known: Identifiers) -> str:
    """A file's name for a message, with the patient's identifiers hidden."""
    return known.hidden(Path(header.filename).name)


def read_header(path: Path) -> Dataset | None:
    """A file's attributes, or ``None`` if it is not DICOM. Its pixels are read on demand."""
    if path.exists() and not path.stat().st_size:
        return None
    with require_file(path).open("rb") as stream:
        start = stream.read(132)
    if not looks_like_dicom(start):
        return None
    try:
        header = pydicom.dcmread(path, defer_size=4096, force=True)
        name = header.get_item("PatientName")
        if name and "\ufffd" in str(header.PatientName):  # It is not in the declared encoding.
            header.PatientName = bytes(name.value or b"").decode("latin-1").strip()
    except Exception as error:  # pydicom has no one kind of error for a damaged file.
        raise_if_passing(error, path)
        raise DataError.at(path, "this DICOM file is damaged; copy the series again.") from None
    if "TransferSyntaxUID" not in header.file_meta:
        implicit = pydicom.uid.ImplicitVRLittleEndian
        explicit = pydicom.uid.ExplicitVRLittleEndian
        header.file_meta.TransferSyntaxUID = implicit if header.original_encoding[0] else explicit
    return header


def _images(folder: Path, known: Identifiers) -> list[Dataset]:
    """The headers of the images below ``folder``, whose identifiers ``known`` learns.

    An error is raised only after all files are read, since they tell what to hide in its message.
    """
    images = []
    faults = []
    for path in files_in(folder):
        try:
            header = read_header(path)
        except DualresError as error:
            faults.append(error)
            continue
        if header:
            known.learn(header)
            images.append(header)
    if faults:
        raise faults[0]
    return [header for header in images if "Rows" in header]


def _require_one_series(folder: Path, images: Sequence[Dataset], known: Identifiers) -> None:
    """Refuse images of several series, patients, studies or frames of reference."""
    series = Counter(
        (image.get("SeriesInstanceUID"), str(image.get("SeriesNumber"))) for image in images
    )
    if len(series) > 1:
        listing = [f"number {n} with {count} files" for (_, n), count in series.most_common(6)]
        stray = safe_file_name(rarest(images, "SeriesInstanceUID"), known)
        raise DataError.at(
            folder,
            f"it mixes {len(series)} series ({', '.join(listing)}; the smallest has {stray}); give "
            "a folder with only the T1w series.",
        )
    for key in _ALIKE:
        if len({str(image.get(key)) for image in images}) > 1:
            raise DataError.at(
                folder,
                f"it mixes series, since its files differ in their {key}, as "
                f"{safe_file_name(rarest(images, key), known)} does; give a folder with only the "
                "T1w series.",
            )


def _require_usable_source(folder: Path, images: Sequence[Dataset]) -> None:
    """Refuse a series that is not MR, is one of our exports, or lacks the UIDs to refer to."""
    if (images[0].get("Modality") or "MR") != "MR":
        raise DataError.at(folder, "this series is not of an MR scanner; give the T1w series.")
    if images[0].get("ManufacturerModelName") == MAKER:
        raise DataError.at(
            folder, "this series is an earlier export; give the scanner's own T1w series."
        )
    for key in ("StudyInstanceUID", "SeriesInstanceUID", "SOPClassUID", "SOPInstanceUID"):
        if not all(image.get(key) for image in images):
            raise DataError.at(
                folder,
                f"its files lack their {key}, so nothing can be added to their study; give the "
                "series as the scanner wrote it, or anonymise it without removing UIDs.",
            )


def one_series(folder: Path, known: Identifiers) -> list[Dataset]:
    """The headers of the images of the folder's only series, without duplicates."""
    if not folder.exists():
        raise MissingInputError.at(folder, "no such folder; check the path.")
    if folder.is_dir():
        images = _images(folder, known)
    else:  # An enhanced series is one file.
        header = read_header(folder) or Dataset()
        images = [header] if "Rows" in header else []
        known.learn(header)
    if not images:
        raise DataError.at(
            folder,
            "it holds no DICOM image; give the folder with the T1w series as the scanner wrote "
            "it, unpacked.",
        )
    _require_one_series(folder, images, known)
    _require_usable_source(folder, images)
    distinct = {
        (image.SOPInstanceUID, str(image.get("ImagePositionPatient"))): image for image in images
    }
    return list(distinct.values())
