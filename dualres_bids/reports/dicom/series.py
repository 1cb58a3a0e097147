"""The content and the words of each DICOM series that an export writes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydicom import Dataset

from ...clinical.labels import ACTIVATED, DEACTIVATED
from ...geometry.grids import Array, unmask
from ...geometry.resampling import nearest_on
from ...geometry.sameness import moved_along
from ...images.dicom import objects
from ...images.dicom.segmentation import Segment, segmentation
from ...images.dicom.series import Series
from ...images.dicom.study import SeriesLabel, Study, shortened, valid_value
from ...processes import Helpers
from ...records.results import Result
from ..anatomy.scene import Scene
from ..findings import briefing
from ..pages.pdf import render_pdf
from .captures import Captures, surface_captures
from .close_views import close_views, near_areas
from .reformats import REQUIRED_PLANES, Reslicer, is_in_plane

#: Scanners number their own series far below this.
_FIRST_SERIES = 9001
#: The series that are derived from one target are numbered within a block of this size.
_NUMBERS_PER_TARGET = 100
#: DICOM allows a series' description so many bytes.
_DESCRIPTION_BYTES = 64
#: A task's title keeps at least so many of those.
_TITLE_BYTES = 28
#: A title has at most so many bytes in the name of a segment.
_SEGMENT_TITLE_BYTES = 42


@dataclass(frozen=True)
class DerivedSeries:
    """A new series and its ``folder``. The content of its files is made when `files` is called."""

    folder: str
    label: SeriesLabel
    files: Callable[[], Iterable[bytes]]


@dataclass(frozen=True)
class Report:
    """The series that holds the PDF. It is written last, and made when ``document`` is called."""

    label: SeriesLabel
    document: Callable[[], Dataset]


@dataclass(frozen=True)
class PlacedResult:
    """A result, and where the DICOM series of its anatomical image lies in its space.

    Attributes:
        image_shape: The shape of the series, read as an image.
        image_affine: From that image's voxels to the result's millimetres.
        lattice: The matrix of whole numbers from that image's voxels to the series' own.
        shape: The series' slices, rows and columns.
    """

    result: Result
    image_shape: tuple[int, ...]
    image_affine: Array
    lattice: Array
    shape: tuple[int, ...]

    def resampled(self, data: Array, affine: Array) -> Array:
        """Resample labels onto the series' voxels, in the same way as the navigation map."""
        on_image = nearest_on(data, affine, self.image_shape, self.image_affine)
        return moved_along(on_image, self.lattice, self.shape)

    def labels(self) -> Array:
        """The result's tissue labels on the series' voxels."""
        field = self.result.field
        return self.resampled(unmask(self.result.shown, field.mask), field.affine)

    @property
    def affine(self) -> Array:
        """From the series' voxels to the result's millimetres."""
        return self.image_affine @ np.linalg.inv(self.lattice)


@dataclass(frozen=True)
class Target:
    """A ``series`` for navigation, and the results that are ``placed`` on it."""

    series: Series
    placed: list[PlacedResult]


def short_title(title: str) -> str:
    """A task's title as short as the name of a series may need it."""
    return shortened(title, _TITLE_BYTES)


def _series_name(prefix: str, result: Result) -> str:
    threshold = briefing.threshold_of(result)
    room = _DESCRIPTION_BYTES - len(f"{prefix}  {threshold}")
    return f"{prefix} {shortened(result.title, max(room, _TITLE_BYTES))} {threshold}"


def _lesion_names(scene: Scene) -> Iterator[str]:
    """The name of each lesion and of each of its parts, in the order of `Scene.outlines`."""
    for number, lesion in enumerate(scene.lesions, start=1):
        name = f"Lesion {number}" if scene.lesions[1:] else "Lesion"
        yield name
        yield from (f"{name}, {shortened(p.name, _SEGMENT_TITLE_BYTES)}" for p in lesion.parts)


def _segments(scene: Scene, labels: list[Array], lesions: list[Array]) -> Iterator[Segment]:
    """Each task's activated and deactivated tissue, and then the lesions. Some may be empty."""
    for result, task_labels in zip(scene.results, labels, strict=True):
        red, green, blue = result.colour
        kinds = [
            ("activated", ACTIVATED, result.colour),
            ("deactivated", DEACTIVATED, (red // 2, green // 2, blue // 2)),
        ]
        account = " ".join(briefing.account([result]).split())
        for kind, label, colour in kinds:
            name = f"{shortened(result.title, _SEGMENT_TITLE_BYTES)}, {kind}"
            voxels = np.flatnonzero(task_labels == label)
            yield Segment(name, account, colour, voxels, edited=result.marking.is_edited)
    for name, mask in zip(_lesion_names(scene), lesions, strict=True):
        account = "The mask that the fit was given."
        voxels = np.flatnonzero(mask)
        yield Segment(name, account, briefing.LESION_COLOUR, voxels, lesion=True)


def patient_words(header: Dataset) -> str:
    """The patient's name and ID, and the date of the exam, as far as the header has them."""
    # A name may be spelled in several scripts, with "=" between them. The alphabetic one is first.
    spelling = valid_value(header, "PatientName").strip("=").partition("=")[0]
    name = ", ".join(filter(None, spelling.split("^")))
    parts = [name] if name else []
    if patient_id := valid_value(header, "PatientID"):
        parts.append(f"ID {patient_id}")
    if date := valid_value(header, "StudyDate"):
        parts.append(f"scanned {date[:4]}-{date[4:6]}-{date[6:]}")
    return " · ".join(parts) or "no name given"


def _reformatted(
    study: Study, label: SeriesLabel, reslicer: Reslicer, plane: str, incomplete: bool
) -> Iterator[bytes]:
    stack = reslicer.whole(plane)
    letters = objects.edge_letters(objects.orientation_of(stack.affine))
    grey, labels, lesions = reslicer.cut(stack)
    affine = reslicer.affine_in_scene(stack)
    pictures = Captures(reslicer.scene, affine, grey, labels, lesions, letters, incomplete)
    return objects.reformatted_captures(study, label, pictures, stack.affine, pictures.spacing)


def _further_captures(
    study: Study, reslicer: Reslicer, first: SeriesLabel, incomplete: bool
) -> Iterator[DerivedSeries]:
    """The captures in each required plane that the series is not in, and the close views.

    Their labels have the account of ``first``, and go on from its number and its name.
    """

    def labelled(offset: int, words: str) -> SeriesLabel:
        return SeriesLabel(first.number + offset, f"{first.name} {words}", first.account)

    for offset, plane in enumerate(REQUIRED_PLANES):
        if not is_in_plane(reslicer.affine, plane):
            label = labelled(offset, f"in colour, {plane}")
            files = partial(_reformatted, study, label, reslicer, plane, incomplete)
            yield DerivedSeries(f"captures-{plane}", label, files)
    if areas := near_areas(reslicer.scene):
        label = labelled(len(REQUIRED_PLANES), "near the lesion")
        views = close_views(reslicer, areas, incomplete)
        yield DerivedSeries("close-views", label, partial(objects.renderings, study, label, views))


def _derived_from(
    target: Target,
    study: Study,
    first: int,
    prefix: str,
    remarks: Sequence[str],
    incomplete: bool,
    helpers: Helpers,
) -> Iterator[DerivedSeries]:
    """The new series of one target, whose names start with ``prefix``.

    With n tasks, their numbers are ``first`` plus: 1 for the captures, 2 for the segmentation, 3
    to n + 2 for the MR series, and n + 4 onwards for further captures. The offsets 0 and n + 3
    are kept for the report and the surface.
    """
    series = target.series
    placed = target.placed
    scene = Scene([each.result for each in placed])
    grey = objects.grey_levels(series.pixels)
    labels = [each.labels() for each in placed]
    lesions = [
        placed[0].resampled(mask.view(np.uint8), affine) > 0 for mask, affine in scene.outlines
    ]
    key = f"Activated tissue has the value {objects.MARK}."

    def burned_in(label: SeriesLabel, task_labels: Array) -> Iterator[bytes]:
        return objects.mr_series(study, label, grey, task_labels == ACTIVATED)

    for number, (result, task_labels) in enumerate(zip(scene.results, labels, strict=True), 1):
        name = _series_name(prefix, result)
        label = SeriesLabel(first + 2 + number, name, briefing.account([result], key, *remarks))
        if any((plane == ACTIVATED).any() for plane in task_labels):
            yield DerivedSeries(f"mr-{number}", label, partial(burned_in, label, task_labels))

    account = briefing.account(scene.results, *remarks)
    # A helper process encodes the segmentation while the captures are drawn here.
    segmentation_label = SeriesLabel(first + 2, f"{prefix} segmentation", account)
    segments = [segment for segment in _segments(scene, labels, lesions) if len(segment.voxels)]
    encoded = None
    if segments:
        headers_only = replace(study, source=replace(series, pixels=np.empty(0)))
        encoded = helpers.later(segmentation, headers_only, segmentation_label, segments)

    captures_label = SeriesLabel(first + 1, f"{prefix} in colour", account)
    letters = objects.edge_letters(series.slices[0].orientation)
    pictures = Captures(scene, placed[0].affine, grey, labels, lesions, letters, incomplete)
    captures = partial(objects.captures, study, captures_label, pictures, pictures.spacing)
    yield DerivedSeries("captures", captures_label, captures)

    reslicer = Reslicer(scene, grey, series.affine, placed[0].affine)
    after_surface = SeriesLabel(first + 4 + len(placed), prefix, account)
    yield from _further_captures(study, reslicer, after_surface, incomplete)
    if encoded:
        yield DerivedSeries("segmentation", segmentation_label, lambda: [encoded()])


def derived_series(
    targets: Sequence[Target], remarks: briefing.Remarks, revision: str, helpers: Helpers
) -> tuple[Iterator[Iterable[DerivedSeries]], Report]:
    """The new series of each target in turn, and the report. All names have the ``revision``."""
    prefix = f"RESEARCH fMRI {revision}"
    incomplete = bool(remarks.missing or remarks.decisions)
    lines = [
        remarks.approval or briefing.NOT_APPROVED,
        remarks.made_from,
        *remarks.missing,
        *remarks.decisions,
    ]
    main, *others = targets
    study = Study(main.series)
    scene = Scene([each.result for each in main.placed])
    account = briefing.account(scene.results, *lines)
    surface = SeriesLabel(_FIRST_SERIES + 3 + len(main.placed), f"{prefix} surface", account)
    report_name = f"{prefix} report, approved" if remarks.approval else f"{prefix} report"
    report = SeriesLabel(_FIRST_SERIES, report_name, account)
    pdf = helpers.later(render_pdf, patient_words(main.series.header), scene.results, remarks)
    views = helpers.later(surface_captures, scene, incomplete)

    def groups() -> Iterator[Iterable[DerivedSeries]]:
        """A series' volumes are large, so only one's are held at a time."""
        yield _derived_from(main, study, _FIRST_SERIES, prefix, lines, incomplete, helpers)
        for k, target in enumerate(others, start=1):
            first = _FIRST_SERIES + k * _NUMBERS_PER_TARGET
            name = f"{prefix} on {valid_value(target.series.header, 'SeriesNumber') or k + 1}"
            derived = _derived_from(
                target, Study(target.series, study.now), first, name, lines, incomplete, helpers
            )
            yield [replace(each, folder=f"{each.folder}-on-{k + 1}") for each in derived]
        yield [
            DerivedSeries("surface", surface, lambda: objects.renderings(study, surface, views()))
        ]

    return groups(), Report(report, lambda: objects.document(study, report, pdf()))
