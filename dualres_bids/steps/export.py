"""Export results as DICOM, in the study of the T1w series that they were registered to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydicom.uid import UID

from ..datasets.layout.index import attributed
from ..errors import DualresError
from ..files import scratch, writing
from ..images.dicom.destination import earlier_export, file_of, listing_of, replace_export
from ..images.dicom.privacy import Identifiers, discreetly
from ..images.dicom.segmentation import require_highdicom
from ..images.dicom.series import Series, read_series
from ..images.dicom.study import encoded
from ..records.results import Result, told_apart
from ..reports.briefing import in_own_colours
from ..reports.dicom import Placed, derived_series, short_title
from ..resources import workers_for
from .eligibility import EXPORT_CODES, place_on


@dataclass(frozen=True)
class Export:
    """The ``files``; a line about each folder; ``warnings``; and the fits that were ``refused``."""

    files: list[Path]
    listing: list[str]
    warnings: list[str]
    refused: list[DualresError]


def check_source(source: Path) -> None:
    """Refuse now a series that no fit could be exported on."""
    with discreetly() as known:
        require_highdicom()
        read_series(source, known)


def _write(
    series: Series, placed: list[Placed], missing: list[str], out_dir: Path, known: Identifiers
) -> tuple[list[Path], list[str]]:
    """The files, and a line about each folder."""
    earlier, listing = earlier_export(out_dir, series), []
    files, counts = dict[Path, Path](), dict[UID, int]()
    with scratch() as work, writing(work):
        for folder, label, datasets in derived_series(series, placed, missing):
            for number, dataset in enumerate(datasets, start=1):
                if folder == "report":
                    dataset.RelatedSeriesSequence = listing_of(dataset.StudyInstanceUID, counts)
                counts[label.uid] = number
                files[file_of(out_dir, folder, number)] = twin = work / str(len(files))
                twin.write_bytes(encoded(dataset, series.header.get("SpecificCharacterSet")))
            listing.append(f"{folder}: {known.hidden(label.name)}")
        replace_export(files, earlier)
    return list(files), listing


def export_dicom(
    readers: Sequence[Callable[[], Result]],
    source: Path,
    out_dir: Path,
    *,
    check_placement: bool = True,
    missing: Sequence[str] = (),
    partly: bool = False,
) -> Export:
    """Write all objects or none. No message has the patient's name or numbers.

    Each of ``readers`` loads one result; that waits until it is known which names to hide.
    ``missing`` says what the patient's report lacks. A fit that cannot be exported is an error; or
    with ``partly`` it joins the missing, so long as another remains.
    """
    with discreetly() as known, workers_for(1):
        require_highdicom()
        series, missing = read_series(source, known), list(missing)
        placed, refused = [], []
        for result in told_apart(in_own_colours([read() for read in readers]), short_title):
            try:
                placed.append(place_on(series, result, check_placement))
            except DualresError as error:
                if not partly:
                    raise
                refusal = type(error)(f"{known.hidden(result.title)}, {known.hidden_in(error)}")
                refused.append(attributed(refusal, result.fit_file.name if result.fit_file else ""))
                missing.append(f"{result.title} is left out: {error.cause}")
        warnings = [
            f"{known.hidden(each.result.title)}: {notice.message}"
            for each in placed
            for notice in each.result.summary.notices
            if notice.code in EXPORT_CODES
        ]
        warnings += [
            f"{name} is not a slice of the volume, and is set aside." for name in series.strays
        ]
        if placed:
            return Export(*_write(series, placed, missing, out_dir, known), warnings, refused)
    raise refused[0]
