"""The folder of an export. All of it gets sent, so it must hold nothing else."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from pydicom import Dataset
from pydicom.dataelem import RawDataElement
from pydicom.uid import UID

from ...errors import DataError, MissingInputError, OutputError
from ...files import digest_of, digest_of_values, publish, require_writable, writing
from .elements import values_in
from .folders import MAKER, read_header
from .series import Series
from .study import item

#: The names of the folders in an export, one for each series.
_SERIES_FOLDER = (
    r"(mr-\d+|segmentation|captures(-axial|-coronal)?|close-views)(-on-\d+)?|surface|report"
)
#: The names of the files that file managers, and our own interrupted runs, leave behind.
_LITTER = r"\.DS_Store|\._.*|Thumbs\.db|\.partial-.*"
#: The private group of the report that holds the export's record.
_PRIVATE_GROUP = 0x0009
#: The record's element within our private block.
_RECORD_ELEMENT = 0x01
#: The tag of ManufacturerModelName.
_MODEL_TAG = 0x00081090
#: The tag of StudyInstanceUID.
_STUDY_TAG = 0x0020000D
#: Those two attributes are first looked for in this many bytes from a file's start.
_START_BYTES = 1 << 14


def file_of(folder: Path, series: str, number: int) -> Path:
    """The path of a series' object with this number. No name tells anything of the patient."""
    return folder / series / f"{number:04d}.dcm"


def _export_files(folder: Path) -> dict[Path, str] | None:
    """An export's files with their studies' UIDs, or ``None`` if the folder holds any other."""
    files = {}
    for path in sorted(folder.rglob("*")):
        if re.fullmatch(_LITTER, path.name) or (path.is_dir() and not path.is_symlink()):
            continue
        has_our_name = re.fullmatch(
            rf"({_SERIES_FOLDER})/\d+\.dcm", path.relative_to(folder).as_posix()
        )
        model, study = _model_and_study(path) if has_our_name and path.is_file() else ("", "")
        if model != MAKER:
            return None
        files[path] = study
    return files


def _model_and_study(path: Path) -> tuple[str, str]:
    """A file's ManufacturerModelName and StudyInstanceUID.

    An export has hundreds of files, so only a file's start is read if that has both.
    """
    with suppress(Exception), path.open("rb") as stream:  # `read_header` names any fault.
        values = values_in(stream.read(_START_BYTES), {_MODEL_TAG, _STUDY_TAG})
        model = values[_MODEL_TAG].strip(b" \0").decode()
        study = values[_STUDY_TAG].strip(b" \0").decode()
        return model, study
    header = read_header(path) or Dataset()
    return str(header.get("ManufacturerModelName")), str(header.get("StudyInstanceUID"))


def earlier_export(folder: Path, series: Series) -> list[Path]:
    """The files in ``folder`` that a new export on ``series`` replaces."""
    destination = folder.resolve()
    source = series.folder.resolve()
    if destination.is_relative_to(source) or source.is_relative_to(destination):
        raise OutputError.at(
            folder, "this lies in the folder of the source, or holds it; choose another one."
        )
    require_writable(folder)
    files = _export_files(folder)
    if files is None:
        raise OutputError.at(folder, "it holds other files; choose an empty or new folder.")
    if any(study != series.header.StudyInstanceUID for study in files.values()):
        raise OutputError.at(
            folder, "it holds the export of another study; move it, or choose another."
        )
    return list(files)


def listing_of(study: str, counts: Mapping[UID, int]) -> list[Dataset]:
    """The items of the report's RelatedSeriesSequence, which count each other series' files."""
    return [
        item(
            StudyInstanceUID=study,
            SeriesInstanceUID=series,
            PurposeOfReferenceCodeSequence=[],
            NumberOfSeriesRelatedInstances=count,
        )
        for series, count in counts.items()
    ]


def attach_record(report: Dataset, record: bytes) -> None:
    """Put what the export was made from in a private attribute, so that every copy has it."""
    block = report.private_block(_PRIVATE_GROUP, MAKER, create=True)
    block.add_new(_RECORD_ELEMENT, "OB", record + b" " * (len(record) % 2))


def record_in(folder: Path) -> bytes | None:
    """What `attach_record` put in an export's report. Those of earlier releases have none."""
    path = file_of(folder, "report", 1)
    with suppress(KeyError):
        report = read_header(path) if path.is_file() else None
        if report:
            return report.private_block(_PRIVATE_GROUP, MAKER)[_RECORD_ELEMENT].value
    return None


def digest_of_objects(objects: Mapping[str, str], report: Dataset) -> str:
    """One digest of a whole export: of the ``report``'s PDF, and of all other files.

    ``objects`` has the digest of each of those by its name.
    """
    return digest_of_values(objects, digest_of(report.EncapsulatedDocument))


def _is_whole(header: Dataset) -> bool:
    """Whether a file holds all the bytes of its last attribute, and so was not cut off."""
    keys = (key for key in ("PixelData", "EncapsulatedDocumentLength") if key in header)
    content = next((header.get_item(key, keep_deferred=True) for key in keys), None)
    size = Path(header.filename).stat().st_size
    return isinstance(content, RawDataElement) and content.value_tell + content.length <= size


def exported_files(folder: Path) -> list[tuple[Path, UID]]:
    """The files of a whole export, each with its SOP class. The report comes last.

    The report lists how many files each series has, and an export that differs is refused.
    """
    if not folder.is_dir():
        raise MissingInputError.at(folder, "no such folder; check the path.")
    paths = _export_files(folder)
    if paths is None:
        raise DataError.at(
            folder, "it holds other files than an export's; give an export's folder."
        )
    headers = {path: read_header(path) or Dataset() for path in paths}
    report = file_of(folder, "report", 1)
    listing = headers[report].get("RelatedSeriesSequence") if report in headers else None
    listed = {
        series.SeriesInstanceUID: series.NumberOfSeriesRelatedInstances for series in listing or ()
    }
    present = Counter(headers[path].SeriesInstanceUID for path in headers if path != report)
    if present != listed or not listed or not all(map(_is_whole, headers.values())):
        raise DataError.at(
            folder,
            "it is not one whole export of this release, or a file is cut off; run `dualres "
            "export` again.",
        )
    report_last = sorted(headers, key=lambda path: path == report)
    return [(path, headers[path].SOPClassUID) for path in report_last]


def replace_export(files: Mapping[Path, Path], earlier: Sequence[Path]) -> None:
    """Move the ``files`` into place, all or none, and leave nothing of the ``earlier`` ones."""
    *_, last = files
    publish(files, last, earlier, move=True)
    for folder in {path.parent for path in earlier}:
        with writing(folder):
            if not any(folder.iterdir()):
                folder.rmdir()
