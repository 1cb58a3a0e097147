"""What each series is, by its headers and its images alone."""

import filecmp
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

from pydicom import uid

from ..datasets.design.designs import LEAST_VOLUMES
from ..images.dicom.folders import MAKER
from ..images.dicom.privacy import Identifiers
from ..images.roles import role_in
from ..workers import Workers
from .convert import Converted, convert
from .inventory import MR, Series
from .wholeness import is_whole

_OTHER_CONTRASTS = {"DIFFUSION": "diffusion", "ASL": "perfusion", "PERFUSION": "perfusion"}
_GUESSED = {"dwi": "diffusion", "perf": "perfusion"}
_NOT_MAGNITUDE = {"PHASE", "P", "REAL", "IMAGINARY"}
_LOCALIZER = r"(?i)locali[sz]er|scout|survey|3.?pl|calibration"
_T1W = r"(?i)t1|mp.?rage|spgr|bravo"
_INCOMPLETE = "some of its files are missing, damaged or there twice; copy it again"
#: The suffixes of the images of a measured field map.
MEASURED = "phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2"


class Kind(Enum):
    """What a series may serve as. A ``SHORT`` one is echo-planar, but too short for a run."""

    ANATOMY = auto()
    FLAIR = auto()
    T2W = auto()
    RUN = auto()
    SHORT = auto()
    SINGLE_BAND = auto()
    FIELD_MAP = auto()
    SEGMENTATION = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Scan:
    """A series with its ``images``, and its ``title`` without anything personal.

    One with a ``fault`` cannot serve; that is said in words. A protocol can overrule its kind, but
    not its ``gaps``.
    """

    series: Series
    title: str
    kind: Kind
    images: Sequence[Converted] = ()
    fault: str = ""
    gaps: str = ""

    @property
    def image(self) -> Converted:
        """The largest."""
        return self.images[0]

    @property
    def description(self) -> str:
        """What a protocol's pattern is matched to. dcm2niix may find one in private attributes."""
        return self.series.description or self.title

    @property
    def name(self) -> str:
        """How messages call it."""
        return f"series {self.series.number}" + (f" ({self.title})" if self.title else "")


def _unconverted(series: Series) -> tuple[Kind, str] | None:
    """What a series is, if it needs no converting to tell."""
    header = series.header
    if header.get("ManufacturerModelName") == MAKER:
        return Kind.OTHER, "an earlier export"
    if header.get("SOPClassUID") == uid.SegmentationStorage:
        return Kind.SEGMENTATION, ""
    if header.get("SOPClassUID") not in MR:
        return Kind.OTHER, "not an MR image"
    found = (
        words for key, words in _OTHER_CONTRASTS.items() if key in (header.get("ImageType") or ())
    )
    return next(((Kind.OTHER, words) for words in found), None)


def _by_images(images: Sequence[Converted], title: str) -> tuple[Kind, str]:
    """What a converted series is. A name counts only where dcm2niix has no guess."""
    first = images[0]
    (folder, suffix), types = first.guess, first.types
    echo_planar = (
        folder == "func" or suffix == "epi" or "EP" in str(first.keys.get("ScanningSequence"))
    )
    # dcm2niix takes Philips' spoiled gradient echo for the magnitude of a field map.
    is_lone_magnitude = suffix.startswith("magnitude") and not images[1:]
    if is_lone_magnitude and re.search(_T1W, title):
        folder, suffix = "anat", "T1w"
    if folder == "fmap" and suffix in MEASURED:
        return Kind.FIELD_MAP, ""
    if folder in _GUESSED and "FMRI" not in types:
        return Kind.OTHER, _GUESSED[folder]
    if all(image.types & _NOT_MAGNITUDE for image in images):
        return Kind.OTHER, "a phase image"
    if "MOCO" in types or re.search("(?i)mocoseries", title):
        return Kind.OTHER, "the scanner's motion-corrected copy"
    if "DERIVED" in types and (echo_planar or first.volumes > 1):
        return Kind.OTHER, "a map or a copy that the scanner computed"
    if suffix == "sbref" or re.search("(?i)sbref$", title):
        return Kind.SINGLE_BAND, ""
    if echo_planar or (first.volumes > 1 and not folder):
        return Kind.RUN if first.volumes >= LEAST_VOLUMES and suffix != "epi" else Kind.SHORT, ""
    if suffix == "localizer" or "LOCALIZER" in types or re.search(_LOCALIZER, title):
        return Kind.OTHER, "a localizer"
    if first.volumes == 1 and (
        suffix in ("T1w", "UNIT1") or (not folder and re.search(_T1W, title))
    ):
        return Kind.ANATOMY, ""
    role = suffix if folder else role_in(title)
    if first.volumes == 1 and role in ("FLAIR", "T2w"):
        is_t1_flair = role_in(title) in ("T1w", "contrast")
        return Kind.ANATOMY if is_t1_flair else Kind.FLAIR if role == "FLAIR" else Kind.T2W, ""
    return Kind.OTHER, f"a {suffix} image" if folder == "anat" else "of no kind that is used"


def _scan(series: Series, store: Path, known: Identifiers, mem_gb: float | None) -> Scan:
    title = known.hidden(series.description)
    if plain := _unconverted(series):
        return Scan(series, title, plain[0], fault=plain[1])
    if isinstance(images := convert(series, store, known, mem_gb), str):
        return Scan(series, title, Kind.RUN, fault=images)
    title = title or str(images[0].keys.get("ProtocolName", ""))
    kind, fault = _by_images(images, series.description or title)
    gaps = "" if is_whole(series, images) else _INCOMPLETE
    if kind is not Kind.FIELD_MAP:
        images = [each for each in images if not each.types & _NOT_MAGNITUDE] or images
    return Scan(series, title, kind, images, fault or gaps, gaps)


def scans_of(
    series: Sequence[Series],
    store: Path,
    known: Identifiers,
    workers: Workers,
    mem_gb: float | None,
) -> list[Scan]:
    """Each series, converted into ``store`` unless it is there already."""
    scans: list[Scan] = []
    for scan in workers.map(lambda each: _scan(each, store, known, mem_gb), series):
        sound = (each for each in scans if each.images and not each.fault)
        # An archive may send a series twice, under new UIDs.
        twins = (
            e for e in sound if scan.images and filecmp.cmp(e.image.path, scan.image.path, False)
        )
        if twin := next(twins, None):
            scan = replace(scan, kind=Kind.OTHER, fault=f"a copy of series {twin.series.number}")
        scans.append(scan)
    return scans
