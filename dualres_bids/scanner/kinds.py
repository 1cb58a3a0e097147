"""What each series is, by its headers, its geometry, its name and dcm2niix's guess."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path

from ..datasets.design.designs import LEAST_VOLUMES
from ..images.dicom.drawings import DRAWINGS
from ..images.dicom.folders import MAKER
from ..images.dicom.privacy import Identifiers
from ..images.roles import role_in
from ..text import as_word
from ..workers import Workers
from .attributes import MR_CLASSES
from .convert import SAME_REPETITION_SECONDS, convert, header_repetition
from .converted import ConvertedImage
from .inventory import SeriesFiles
from .protocol import Protocol
from .sections import SeriesSelector
from .series_overrides import SeriesOverride
from .timeline import Timeline, timeline_of

#: Words of an image type that show a series to be of no use, with what it then is.
_OTHER_CONTRASTS = {"DIFFUSION": "diffusion", "ASL": "perfusion", "PERFUSION": "perfusion"}
#: Words of an image type that mark a phase or a complex part.
_NOT_MAGNITUDE = {"PHASE", "P", "REAL", "IMAGINARY"}
#: Words in the name of a localizer.
_LOCALIZER = r"(?i)locali[sz]er|scout|survey|3.?pl|calibration"
#: Words in the name of a T1w series.
_T1W = r"(?i)t1|mp.?rage|spgr|bravo"
#: A spoiled gradient echo with one of these in its name is no anatomy.
_NOT_ANATOMY = as_word(r"b[01]|f(ield)?.?map\w*|tof|mr[av]|angio\w*|swi\w*|pca|ref\w*|sense")
#: With one of these in a series' name, dcm2niix guesses diffusion whatever the headers say.
_MISLEADING = as_word("fa|adc|tracew?|tensor|colfa|expadc|s0.?map")
#: Words in the name of a diffusion series.
_DIFFUSION = as_word(r"dwi|dti|diff\w*|adc|trace\w*|tensor")
#: No T1-weighted gradient echo has a longer echo time, in seconds.
_LONGEST_T1W_ECHO_SECONDS = 0.01
#: The fault of a series whose images do not hold all its files.
_INCOMPLETE = "some of its files are missing, damaged or there twice; copy the series again"
#: The suffixes of the images of a measured field map.
MEASURED_SUFFIXES = (
    "phasediff",
    "phase1",
    "phase2",
    "fieldmap",
    "magnitude",
    "magnitude1",
    "magnitude2",
)


class Kind(Enum):
    """What a series may serve as.

    A ``SHORT`` one is echo-planar, but too short for a run. A ``DRAWING`` may outline the lesion.
    No protocol can use a ``FOREIGN`` one.
    """

    ANATOMY = auto()
    FLAIR = auto()
    T2W = auto()
    RUN = auto()
    SHORT = auto()
    SINGLE_BAND = auto()
    FIELD_MAP = auto()
    DRAWING = auto()
    COPY = auto()
    COMPUTED = auto()
    FOREIGN = auto()
    OTHER = auto()


@dataclass(frozen=True)
class ConvertedSeries:
    """A series with its ``images``, and its ``title`` without anything personal.

    One with a ``fault`` cannot serve, and that says why in words. ``gaps`` is the part of the fault
    that comes of missing files or of the timing. A protocol can overrule the ``kind``, but not the
    gaps.
    """

    series: SeriesFiles
    title: str
    kind: Kind
    images: Sequence[ConvertedImage] = ()
    fault: str = ""
    gaps: str = ""
    timeline: Timeline = field(default_factory=Timeline)
    override: SeriesOverride = field(default_factory=SeriesOverride)

    @property
    def image(self) -> ConvertedImage:
        """The largest of its images."""
        return self.images[0]

    @property
    def description(self) -> str:
        """What a protocol's pattern is matched to. dcm2niix may find one in private attributes."""
        return self.series.description or self.title

    @property
    def name(self) -> str:
        """The series' name in messages."""
        return f"series {self.series.number}" + (f" ({self.title})" if self.title else "")

    def is_among(self, selector: SeriesSelector | None) -> bool:
        """Whether a protocol's ``selector`` takes the series."""
        numbers = self.series.numbers
        return bool(
            selector and any(selector.takes(number, self.description) for number in numbers)
        )

    @property
    def corrections(self) -> list[str]:
        """In words, how it was read otherwise than its files' numbers and repetition time say."""
        corrections = []
        if self.timeline.ordered_by:
            corrections.append(f"its volumes are ordered by their {self.timeline.ordered_by}")
        if self.timeline.left_out:
            corrections.append("its last volume is not whole, and is left out")
        stated = header_repetition(self.series)
        period = self.timeline.period
        given = self.override.repetition_time
        may_be_retimed = self.images and (given or period)
        if may_be_retimed and abs(self.image.repetition - stated) > SAME_REPETITION_SECONDS:
            source = period.clock if period and not given else "protocol"
            corrections.append(
                f"its volumes are {self.image.repetition:g} s apart by the {source}, where its "
                + (f"header has {stated:g} s" if stated else "header does not say")
            )
        return corrections


def _unconverted(series: SeriesFiles, is_wanted: bool) -> tuple[Kind, str] | None:
    """The kind and the fault of a series that need not be converted, or else ``None``.

    One that the protocol wants by its number is converted whatever its image type.
    """
    header = series.header
    if header.get("ManufacturerModelName") == MAKER:
        return Kind.FOREIGN, "an earlier export"
    if header.get("SOPClassUID") in DRAWINGS:
        return Kind.DRAWING, ""
    if header.get("SOPClassUID") not in MR_CLASSES:
        return Kind.FOREIGN, "not an MR image"
    types = () if is_wanted else header.get("ImageType") or ()
    return next(
        ((Kind.OTHER, words) for key, words in _OTHER_CONTRASTS.items() if key in types), None
    )


def guess_for(image: ConvertedImage) -> tuple[str, str]:
    """dcm2niix's datatype and suffix, unless a word in the series' name has misled it."""
    names = " ".join(str(image.keys.get(key)) for key in ("SeriesDescription", "ProtocolName"))
    is_misled = image.guess[0] in ("dwi", "derived") and re.search(_MISLEADING, names)
    return ("", "") if is_misled else image.guess


def _is_echo_planar(series: SeriesFiles, image: ConvertedImage) -> bool:
    datatype, suffix = guess_for(image)
    sequence = " ".join(str(image.keys.get(key)) for key in ("SequenceName", "PulseSequenceName"))
    return bool(
        datatype == "func"
        or suffix == "epi"
        or "EP" in str(image.keys.get("ScanningSequence"))
        or series.header.get("EchoPlanarPulseSequence") == "YES"
        or re.search("(?i)ep(i|fid|se)", sequence)
    )


def _is_diffusion(series: SeriesFiles, image: ConvertedImage, title: str) -> bool:
    if "FMRI" in image.types:
        return False
    weighting = series.attribute("DiffusionBValue", "MRDiffusionSequence")
    is_weighted = isinstance(weighting, float) and weighting > 0
    is_weighted |= image.path.with_suffix(".bval").exists()
    is_gradient_echo = "GR" in str(image.keys.get("ScanningSequence"))
    is_named = bool(re.search(_DIFFUSION, title)) and image.guess[0] == "dwi"
    return is_weighted or guess_for(image)[0] == "dwi" or (is_named and not is_gradient_echo)


def _is_3d_gradient_echo(image: ConvertedImage, title: str) -> bool:
    """Whether it has the headers of an MPRAGE, an SPGR or a T1-FFE, and no other's name."""
    echo = image.keys.get("EchoTime")
    return (
        image.keys.get("MRAcquisitionType") == "3D"
        and "GR" in str(image.keys.get("ScanningSequence"))
        and isinstance(echo, float)
        and echo < _LONGEST_T1W_ECHO_SECONDS
        and not re.search(_NOT_ANATOMY, title)
    )


def _of_one_volume(image: ConvertedImage, title: str) -> tuple[Kind, str]:
    """The kind and the fault of a single volume that is not echo-planar."""
    datatype, suffix = guess_for(image)
    if suffix == "localizer" or "LOCALIZER" in image.types or re.search(_LOCALIZER, title):
        return Kind.OTHER, "a localizer"
    role = suffix if datatype else role_in(title)
    if role in ("FLAIR", "T2w"):
        if role_in(title) in ("T1w", "contrast"):  # A T1-weighted FLAIR.
            return Kind.ANATOMY, ""
        return (Kind.FLAIR if role == "FLAIR" else Kind.T2W), ""
    seems_t1w = re.search(_T1W, title) or _is_3d_gradient_echo(image, title)
    if suffix in ("T1w", "UNIT1") or (not datatype and seems_t1w):
        return Kind.ANATOMY, ""
    return Kind.OTHER, f"a {suffix} image" if datatype == "anat" else "of no kind that is used"


def _by_images(
    series: SeriesFiles, images: Sequence[ConvertedImage], title: str
) -> tuple[Kind, str]:
    """The kind and the fault of a converted series. Its headers count before its name."""
    first = images[0]
    datatype, suffix = guess_for(first)
    is_echo_planar = _is_echo_planar(series, first)
    is_time_series = first.volumes >= LEAST_VOLUMES
    if datatype == "fmap" and suffix in MEASURED_SUFFIXES and not is_time_series:
        return Kind.FIELD_MAP, ""
    if _is_diffusion(series, first, title):
        return Kind.OTHER, "diffusion"
    if datatype == "perf" and "FMRI" not in first.types:
        return Kind.OTHER, "perfusion"
    if all(image.types & _NOT_MAGNITUDE for image in images):
        return Kind.OTHER, "a phase image"
    if "MOCO" in first.types or re.search("(?i)mocoseries", title):
        return Kind.COMPUTED, "the scanner's motion-corrected copy"
    if "DERIVED" in first.types and (is_echo_planar or first.volumes > 1):
        return Kind.COMPUTED, "a map or a copy that the scanner computed"
    if suffix == "sbref" or re.search("(?i)sbref$", title):
        return Kind.SINGLE_BAND, ""
    is_bold_weighted = suffix == "T2starw" or "FMRI" in first.types
    if (
        is_echo_planar
        or (first.volumes > 1 and not datatype)
        or (is_time_series and is_bold_weighted)
    ):
        return (Kind.RUN if is_time_series and suffix != "epi" else Kind.SHORT), ""
    if first.volumes > 1:
        return Kind.OTHER, "of no kind that is used"
    return _of_one_volume(first, title)


def _holds_all_files(files: int, images: Sequence[ConvertedImage]) -> bool:
    """Whether the images have a slice or a mosaic for each of so many ``files``.

    A single volume may have one less, since dcm2niix may set a localizer aside, and itself tells of
    a slice that is missing.
    """
    is_mosaic = "MOSAIC" in images[0].types
    held = sum(image.volumes * (1 if is_mosaic else image.shape[2]) for image in images)
    return held >= files - (1 if images[0].volumes == 1 else 0)


def _converted(
    series: SeriesFiles,
    override: SeriesOverride,
    store: Path,
    identifiers: Identifiers,
    mem_gb: float | None,
) -> ConvertedSeries:
    """A series with its images, its kind and any fault."""
    title = identifiers.hidden(series.description)
    timeline = timeline_of(series, override)
    images = convert(series, timeline, override, store, identifiers, mem_gb)
    if isinstance(images, str):
        fault = timeline.fault or images
        return ConvertedSeries(series, title, Kind.RUN, fault=fault, gaps=fault, override=override)
    title = title or str(images[0].keys.get("ProtocolName", ""))
    kind, fault = _by_images(series, images, series.description or title)
    gaps = timeline.fault if images[0].volumes > 1 else ""
    files = len(series.files) - len(timeline.left_out)
    gaps = gaps or ("" if _holds_all_files(files, images) else _INCOMPLETE)
    if kind is not Kind.FIELD_MAP:
        images = [image for image in images if not image.types & _NOT_MAGNITUDE] or images
    return ConvertedSeries(series, title, kind, images, fault or gaps, gaps, timeline, override)


def _is_lone_magnitude(scan: ConvertedSeries) -> bool:
    is_alone = scan.kind is Kind.FIELD_MAP and len(scan.images) == 1
    return is_alone and scan.image.guess[1].startswith("magnitude") and scan.image.volumes == 1


def _with_t1_ffe(scans: Sequence[ConvertedSeries]) -> list[ConvertedSeries]:
    """The scans, with Philips' T1-FFE series as anatomy.

    dcm2niix takes each of Philips' spoiled gradient echoes for the magnitude of a field map.
    """
    phases = [
        scan for scan in scans if scan.kind is Kind.FIELD_MAP and not _is_lone_magnitude(scan)
    ]

    def is_anatomy(scan: ConvertedSeries) -> bool:
        has_phase = any(scan.image.shares_grid_with(phase.image) for phase in phases)
        seems_t1w = not has_phase and _is_3d_gradient_echo(scan.image, scan.description)
        is_localizer = re.search(_LOCALIZER, scan.description)
        return bool(re.search(_T1W, scan.description) or seems_t1w) and not is_localizer

    return [
        replace(scan, kind=Kind.ANATOMY) if _is_lone_magnitude(scan) and is_anatomy(scan) else scan
        for scan in scans
    ]


def scans_of(
    series: Sequence[SeriesFiles],
    protocol: Protocol | None,
    store: Path,
    identifiers: Identifiers,
    workers: Workers,
    mem_gb: float | None,
) -> list[ConvertedSeries]:
    """Each series, converted into ``store`` unless it is there already."""
    overrides = protocol.overrides if protocol else {}
    wanted = protocol.numbers if protocol else set()

    def scan_of(files: SeriesFiles) -> ConvertedSeries:
        is_wanted = not wanted.isdisjoint(files.numbers)
        if unconverted := _unconverted(files, is_wanted):
            kind, fault = unconverted
            return ConvertedSeries(files, identifiers.hidden(files.description), kind, fault=fault)
        given = (overrides[number] for number in files.numbers if number in overrides)
        return _converted(files, next(given, SeriesOverride()), store, identifiers, mem_gb)

    return _with_t1_ffe(list(workers.map(scan_of, series)))
