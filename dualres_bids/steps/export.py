"""Export results as DICOM, in the study of the T1w series that they were registered to."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom import Dataset

from ..clinical.labels import ACTIVATED, DEACTIVATED
from ..errors import DualresError, OutputError
from ..files import publish, require_writable, scratch, writing
from ..geometry.grids import Array, lookup, unmask
from ..geometry.resampling import nearest_on
from ..geometry.sameness import moved_along
from ..images.dicom import objects
from ..images.dicom.folders import files_in, read_header
from ..images.dicom.privacy import discreetly
from ..images.dicom.segmentation import Segment, require_highdicom, segmentation
from ..images.dicom.series import Series, read_series
from ..images.dicom.study import MAKER, Label, Study, encoded, fitted, valid_value
from ..records.context import AnatomyGrid
from ..records.results import Result
from ..reports import briefing
from ..reports.captures import Captures
from ..reports.pdf import render_pdf
from ..reports.scene import Scene
from ..resources import workers_for
from .eligibility import lattice_to, trusted_anatomy

#: Scanners number their own series far below this.
_FIRST_SERIES = 9001
_OWN_FILE = r"(mr-\d+|segmentation|captures|report)/\d+\.dcm"
_LAST = Path("report/0001.dcm")


@dataclass(frozen=True)
class Export:
    """The ``files``; a line about each folder; ``warnings``; and the fits that were ``refused``."""

    files: list[Path]
    listing: list[str]
    warnings: list[str]
    refused: list[DualresError]


@dataclass(frozen=True)
class _Placed:
    """A result that belongs on a series of ``shape``, by way of its ``anatomy``."""

    result: Result
    anatomy: AnatomyGrid
    lattice: Array
    shape: tuple[int, ...]

    def carried(self, data: Array, affine: Array) -> Array:
        """Labels on the series' voxels, by the same resampling as the navigation map."""
        on_anatomy = nearest_on(data, affine, self.anatomy.shape, self.anatomy.affine)
        return moved_along(on_anatomy, self.lattice, self.shape)

    def is_cut_off(self) -> bool:
        """Whether some marked tissue lies beyond the anatomical image."""
        whole, marked = (
            np.ones(self.anatomy.shape, bool),
            self.result.field.points[self.result.marked],
        )
        return not lookup(whole, self.anatomy.affine, marked).all()


def _earlier_export(folder: Path, series: Series) -> list[Path]:
    """The files that this export replaces. All of a folder gets sent, so it holds nothing else."""
    if folder.resolve().is_relative_to(series.folder.resolve()):
        raise OutputError(f"{folder}: this lies in the folder of the source; choose another one.")
    require_writable(folder)
    files = list(files_in(folder))
    for path in files:
        header = re.fullmatch(_OWN_FILE, path.relative_to(folder).as_posix()) and read_header(path)
        if not header or header.get("ManufacturerModelName") != MAKER:
            raise OutputError(f"{folder}: it holds other files; choose an empty or new folder.")
        if header.get("StudyInstanceUID") != series.header.StudyInstanceUID:
            raise OutputError(
                f"{folder}: it holds the export of another study; choose a new folder."
            )
    return files


def _apart(results: list[Result]) -> list[Result]:
    """The results with colours and titles of their own, even if they are of several folders."""
    if len({result.place for result in results}) < len(results):
        results = [replace(result, place=place) for place, result in enumerate(results)]
    titles = [result.title for result in results]
    return [
        replace(result, title=result.title + f" ({number})" * (titles.count(result.title) > 1))
        for number, result in enumerate(results, start=1)
    ]


def _segments(scene: Scene, labels: list[Array], lesions: list[Array]) -> Iterator[Segment]:
    for result, own in zip(scene.results, labels, strict=True):
        red, green, blue = colour = briefing.colour_of(result)
        kinds = [
            ("activated", ACTIVATED, colour),
            ("deactivated", DEACTIVATED, (red // 2, green // 2, blue // 2)),
        ]
        for word, value, ink in kinds:
            ending = f", {word}"
            name = fitted(result.title, 64 - len(ending)) + ending
            yield Segment(name, " ".join(briefing.account([result]).split()), ink, own == value)
    for number, mask in enumerate(lesions, start=1):
        name = "Lesion" + f" {number}" * (len(lesions) > 1)
        yield Segment(name, "The mask that the fit was given.", briefing.LESION_COLOUR, mask, True)


def _patient(series: Series) -> str:
    """Whose the PDF is. A name may have several spellings, of which the first is in letters."""
    name, number, date = (
        valid_value(series.header, k) for k in ("PatientName", "PatientID", "StudyDate")
    )
    name = ", ".join(filter(None, name.strip("=").partition("=")[0].split("^")))
    parts = name, number and f"ID {number}", date and f"scanned {date[:4]}-{date[4:6]}-{date[6:]}"
    return " · ".join(filter(None, parts)) or "no name given"


def _objects(
    series: Series, placed: list[_Placed], missing: list[str], warnings: list[str]
) -> Iterator[tuple[str, Label, Iterable[Dataset]]]:
    """Each new series, with its folder. ``warnings`` gains what is left out here."""
    study, scene = Study(series), Scene([each.result for each in placed])
    grey = objects.grey_levels(series.pixels)
    labels = [
        p.carried(unmask(r.shown, r.field.mask), r.field.affine)
        for p, r in zip(placed, scene.results, strict=True)
    ]
    lesions = [placed[0].carried(m.mask.view(np.uint8), m.affine) > 0 for m in scene.lesions]
    for number, (result, own) in enumerate(zip(scene.results, labels, strict=True), start=1):
        if not (own == ACTIVATED).any():
            warnings.append(f"{result.title} has no activated voxel, and so no MR series.")
            continue
        ending = f" {briefing.threshold_of(result)}"
        name = fitted(f"RESEARCH fMRI {result.title}", max(64 - len(ending), 24)) + ending
        reading = f"Activated tissue has the value {objects.MARK}."
        label = Label(_FIRST_SERIES + 2 + number, name, briefing.account([result], reading))
        yield f"mr-{number}", label, objects.mr_series(study, label, grey, own == ACTIVATED)

    account = briefing.account(scene.results, *missing, *warnings)
    report, colour, segmented = (
        Label(_FIRST_SERIES + k, f"RESEARCH fMRI {name}", account)
        for k, name in enumerate(("report", "in colour", "segmentation"))
    )
    if segments := [each for each in _segments(scene, labels, lesions) if each.mask.any()]:
        yield "segmentation", segmented, [segmentation(study, segmented, segments)]
    letters = objects.edge_letters(series.slices[0].orientation)
    pictures = Captures(
        scene, series.affine, grey, labels, lesions, letters, bool(missing or warnings)
    )
    yield "captures", colour, objects.captures(study, colour, pictures, pictures.spacing)
    pdf = render_pdf(_patient(series), scene.results, [*missing, *warnings])
    yield str(_LAST.parent), report, [objects.document(study, report, pdf)]


def export_dicom(
    readers: Sequence[Callable[[], Result]],
    source: Path,
    out_dir: Path,
    *,
    check_placement: bool = True,
    missing: Sequence[str] | None = None,
) -> Export:
    """Write all objects or none. No message has the patient's name or numbers.

    Each of ``readers`` loads one result; that waits until it is known which names to hide. A fit
    that cannot be exported is an error. With ``missing``, which says what else the patient's report
    lacks, such a fit is left out instead, so long as another remains.
    """
    with discreetly() as known, workers_for(1):
        require_highdicom()
        series = read_series(source, known)
        stale, placed, refused = _earlier_export(out_dir, series), [], []
        lacking = list(missing or ())
        for result in _apart([read() for read in readers]):
            try:
                anatomy = trusted_anatomy(result, check_placement)
                lattice = lattice_to(series, anatomy, result)
                placed.append(_Placed(result, anatomy, lattice, series.pixels.shape))
            except DualresError as error:
                if missing is None:
                    raise
                refused.append(error)
                lacking.append(f"{result.title} is left out: {str(error).partition(': ')[2]}")
        if not placed:
            raise refused[0]
        warnings = [
            f"Some marked tissue of {each.result.title} lies beyond the T1w image, and is missing."
            for each in placed
            if each.is_cut_off()
        ]
        if not series.header.get("FrameOfReferenceUID"):
            warnings.append(
                "The T1w series has no frame of reference, so viewers may not link to it."
            )
        files: dict[Path, Path | bytes] = {}
        listing = []
        with scratch() as work, writing(work):
            for folder, label, datasets in _objects(series, placed, lacking, warnings):
                for number, dataset in enumerate(datasets, start=1):
                    files[out_dir / folder / f"{number:04d}.dcm"] = twin = work / str(len(files))
                    twin.write_bytes(encoded(dataset))
                listing.append(f"{folder}: {known.hidden(label.name)}")
            publish(files, out_dir / _LAST, stale)
        with writing(out_dir):
            for emptied in {path.parent for path in stale}:
                if not any(emptied.iterdir()):
                    emptied.rmdir()
        hidden = [known.hidden_in(error) for error in refused]
        return Export(list(files), listing, list(map(known.hidden, warnings)), hidden)
