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
from ...images.dicom.study import Label, Study, shortened, valid_value
from ...processes import Helpers
from ...records.results import Result
from ..anatomy.scene import Scene
from ..findings import briefing
from ..pages.pdf import render_pdf
from .captures import Captures, surface_captures
from .close_views import close_views, near_areas
from .reformats import ALWAYS, Cutter, is_in_plane

#: Scanners number their own series far below this.
_FIRST_SERIES = 9001
_NUMBERS_FOR_EACH = 100
#: The bytes of a series' description, the fewest of those for a title, and those of a segment's.
_DESCRIPTION_BYTES = 64
_TITLE_BYTES = 28
_SEGMENT_TITLE_BYTES = 42


@dataclass(frozen=True)
class Derived:
    """A new series and its ``folder``. The content of its files is made when `files` is called."""

    folder: str
    label: Label
    files: Callable[[], Iterable[bytes]]


@dataclass(frozen=True)
class Report:
    """The last series, whose one ``document`` is made when that is called."""

    label: Label
    document: Callable[[], Dataset]


@dataclass(frozen=True)
class PlacedResult:
    """A result that belongs on a series of ``shape``.

    ``lattice`` leads there from the series' image, whose grid lies so in the result's space.
    """

    result: Result
    image_shape: tuple[int, ...]
    image_affine: Array
    lattice: Array
    shape: tuple[int, ...]

    def carried(self, data: Array, affine: Array) -> Array:
        """Labels on the series' voxels, by the same resampling as the navigation map."""
        on_image = nearest_on(data, affine, self.image_shape, self.image_affine)
        return moved_along(on_image, self.lattice, self.shape)

    def labels(self) -> Array:
        """The result's own, on the series' voxels."""
        field = self.result.field
        return self.carried(unmask(self.result.shown, field.mask), field.affine)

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


def _series_name(start: str, result: Result) -> str:
    threshold = briefing.threshold_of(result)
    room = _DESCRIPTION_BYTES - len(f"{start}  {threshold}")
    return f"{start} {shortened(result.title, max(room, _TITLE_BYTES))} {threshold}"


def _lesion_names(scene: Scene) -> Iterator[str]:
    """In the order of the scene's outlines."""
    for number, lesion in enumerate(scene.lesions, start=1):
        name = f"Lesion {number}" if scene.lesions[1:] else "Lesion"
        yield name
        yield from (f"{name}, {shortened(p.name, _SEGMENT_TITLE_BYTES)}" for p in lesion.parts)


def _segments(scene: Scene, labels: list[Array], lesions: list[Array]) -> Iterator[Segment]:
    for result, own in zip(scene.results, labels, strict=True):
        red, green, blue = colour = result.colour
        kinds = [
            ("activated", ACTIVATED, colour),
            ("deactivated", DEACTIVATED, (red // 2, green // 2, blue // 2)),
        ]
        for word, value, ink in kinds:
            name = f"{shortened(result.title, _SEGMENT_TITLE_BYTES)}, {word}"
            account = " ".join(briefing.account([result]).split())
            voxels = np.flatnonzero(own == value)
            yield Segment(name, account, ink, voxels, edited=result.marking.is_edited)
    for name, mask in zip(_lesion_names(scene), lesions, strict=True):
        account = "The mask that the fit was given."
        voxels = np.flatnonzero(mask)
        yield Segment(name, account, briefing.LESION_COLOUR, voxels, lesion=True)


def patient_words(header: Dataset) -> str:
    """Whose an exam is, and its date. Of a name's spellings, the first is in letters."""
    name, number, date = (valid_value(header, k) for k in ("PatientName", "PatientID", "StudyDate"))
    name = ", ".join(filter(None, name.strip("=").partition("=")[0].split("^")))
    parts = name, number and f"ID {number}", date and f"scanned {date[:4]}-{date[4:6]}-{date[6:]}"
    return " · ".join(filter(None, parts)) or "no name given"


def _reformatted(
    study: Study, label: Label, cutter: Cutter, plane: str, incomplete: bool
) -> Iterator[bytes]:
    stack = cutter.whole(plane)
    letters = objects.edge_letters(objects.orientation_of(stack.affine))
    pictures = Captures(cutter.scene, cutter.placed(stack), *cutter.cut(stack), letters, incomplete)
    return objects.reformatted_captures(study, label, pictures, stack.affine, pictures.spacing)


def _further_captures(
    study: Study, cutter: Cutter, first: Label, incomplete: bool
) -> Iterator[Derived]:
    """Those in each plane that the series lacks, and the close views.

    Their labels have the account of ``first``, and go on from its number and its name.
    """

    def label(offset: int, words: str) -> Label:
        return Label(first.number + offset, f"{first.name} {words}", first.account)

    for offset, plane in enumerate(ALWAYS):
        if not is_in_plane(cutter.affine, plane):
            own = label(offset, f"in colour, {plane}")
            files = partial(_reformatted, study, own, cutter, plane, incomplete)
            yield Derived(f"captures-{plane}", own, files)
    if areas := near_areas(cutter.scene):
        own = label(len(ALWAYS), "near the lesion")
        views = close_views(cutter, areas, incomplete)
        yield Derived("close-views", own, partial(objects.renderings, study, own, views))


def _on_series(
    target: Target,
    study: Study,
    first: int,
    start: str,
    lines: Sequence[str],
    incomplete: bool,
    helpers: Helpers,
) -> Iterator[Derived]:
    """The objects on one series' voxels. Their numbers count from ``first``."""
    series = target.series
    placed = target.placed
    scene = Scene([each.result for each in placed])
    grey = objects.grey_levels(series.pixels)
    labels = [each.labels() for each in placed]
    lesions = [placed[0].carried(m.view(np.uint8), affine) > 0 for m, affine in scene.outlines]
    reading = f"Activated tissue has the value {objects.MARK}."

    def marked_in(label: Label, own: Array) -> Iterator[bytes]:
        return objects.mr_series(study, label, grey, own == ACTIVATED)

    for number, (result, own) in enumerate(zip(scene.results, labels, strict=True), start=1):
        name = _series_name(start, result)
        label = Label(first + 2 + number, name, briefing.account([result], reading, *lines))
        if any((plane == ACTIVATED).any() for plane in own):
            yield Derived(f"mr-{number}", label, partial(marked_in, label, own))

    account = briefing.account(scene.results, *lines)
    colour = Label(first + 1, f"{start} in colour", account)
    segmented = Label(first + 2, f"{start} segmentation", account)
    segments = [each for each in _segments(scene, labels, lesions) if len(each.voxels)]
    headers_only = replace(study, source=replace(series, pixels=np.empty(0)))
    outlined = helpers.later(segmentation, headers_only, segmented, segments) if segments else None
    letters = objects.edge_letters(series.slices[0].orientation)
    pictures = Captures(scene, placed[0].affine, grey, labels, lesions, letters, incomplete)
    in_colour = partial(objects.captures, study, colour, pictures, pictures.spacing)
    yield Derived("captures", colour, in_colour)
    cutter = Cutter(scene, grey, series.affine, placed[0].affine)
    after_surface = Label(first + 4 + len(placed), start, account)
    yield from _further_captures(study, cutter, after_surface, incomplete)
    if outlined:
        yield Derived("segmentation", segmented, lambda: [outlined()])


def derived_series(
    targets: Sequence[Target], remarks: briefing.Remarks, revision: str, helpers: Helpers
) -> tuple[Iterator[Iterable[Derived]], Report]:
    """The new series of each target in turn, and the report. All names have the ``revision``."""
    start = f"RESEARCH fMRI {revision}"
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
    surface = Label(_FIRST_SERIES + 3 + len(main.placed), f"{start} surface", account)
    report_name = f"{start} report, approved" if remarks.approval else f"{start} report"
    report = Label(_FIRST_SERIES, report_name, account)
    pdf = helpers.later(render_pdf, patient_words(main.series.header), scene.results, remarks)
    views = helpers.later(surface_captures, scene, incomplete)

    def groups() -> Iterator[Iterable[Derived]]:
        """A series' volumes are large, so only one's are held at a time."""
        yield _on_series(main, study, _FIRST_SERIES, start, lines, incomplete, helpers)
        for k, target in enumerate(others, start=1):
            first = _FIRST_SERIES + k * _NUMBERS_FOR_EACH
            name = f"{start} on {valid_value(target.series.header, 'SeriesNumber') or k + 1}"
            own = _on_series(
                target, Study(target.series, study.now), first, name, lines, incomplete, helpers
            )
            yield [replace(each, folder=f"{each.folder}-on-{k + 1}") for each in own]
        yield [Derived("surface", surface, lambda: objects.renderings(study, surface, views()))]

    return groups(), Report(report, lambda: objects.document(study, report, pdf()))
