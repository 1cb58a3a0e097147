"""An exam's lesion: a mask or a DICOM Segmentation, given or found among the scanner's files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
from pydicom import Dataset, uid

from ..datasets.layout.index import ANY_IMAGES
from ..datasets.surroundings.lesions import names_a_lesion
from ..errors import DataError, DualresError
from ..geometry.grids import LPS, Volume
from ..images.dicom.folders import read_header
from ..images.dicom.privacy import Identifiers
from ..images.dicom.segmentation import require_highdicom
from ..images.masks import read_region
from .heap import Item
from .kinds import Kind, Scan

_CODED = r"(?i)\b(mass|neoplasm)\b"


@dataclass(frozen=True)
class Drawn:
    """A lesion's ``mask``, and its ``source`` in words.

    A Segmentation tells the ``frame`` of reference and the ``series`` that it was drawn on, by
    their UIDs. If it was among the scanner's files, it is that ``scan``.
    """

    mask: Volume
    source: str
    frame: str | None = None
    series: tuple[str, ...] = ()
    scan: Scan | None = None


def _lesion_segments(header: Dataset) -> list[int]:
    def words(segment: Dataset) -> list[str]:
        codes = segment.get("SegmentedPropertyTypeCodeSequence") or ()
        return [str(segment.get("SegmentLabel")), *(str(code.get("CodeMeaning")) for code in codes)]

    def is_lesion(label: str, *types: str) -> bool:
        return names_a_lesion(label) or any(
            re.search(_CODED, each) or names_a_lesion(each) for each in (label, *types)
        )

    segments = header.get("SegmentSequence") or ()
    return [each.SegmentNumber for each in segments if is_lesion(*words(each))]


def _segmentation(item: Item, header: Dataset, numbers: Sequence[int], source: str) -> Drawn:
    try:
        volume = require_highdicom().seg.segread(item.path).get_volume(segment_numbers=numbers)
    except DualresError:
        raise
    except Exception:  # highdicom has no one kind of error for a file that it cannot place.
        raise DataError.at(
            item.name,
            "this Segmentation is damaged, or its frames form no even stack; save the lesion as "
            "a NIfTI or NRRD mask.",
        ) from None
    # One slice has no neighbour to tell its thickness, which highdicom then takes from the header.
    mask = np.pad((volume.array >= 0.5).any(axis=3), 1)
    affine = LPS @ volume.affine
    affine[:3, 3] -= affine[:3, :3].sum(axis=1)
    series = (
        str(each.get("SeriesInstanceUID")) for each in header.get("ReferencedSeriesSequence") or ()
    )
    return Drawn(Volume(mask, mask, affine), source, header.get("FrameOfReferenceUID"), (*series,))


def _mask(item: Item, source: str) -> Drawn:
    image = read_region(item.path, "auto")
    if doubt := image.geometry.doubt:
        raise DataError.at(
            item.name, f"the mask cannot be placed, because {doubt}; draw it on the T1w image."
        )
    return Drawn(image.volume, source)


def given_lesion(path: Path, patient: Dataset, known: Identifiers) -> Drawn:
    """The lesion in a file that the user named. ``patient`` is a header of the exam."""
    item, header = Item(path, str(path)), read_header(path)
    if not header:
        return _mask(item, "--lesion-mask")
    known.learn(header)
    numbers, segments = _lesion_segments(header), list(header.get("SegmentSequence") or ())
    if header.get("SOPClassUID") != uid.SegmentationStorage:
        raise DataError.at(path, "this DICOM file is no Segmentation; give one, or a mask.")
    if any(
        header.get(k) and patient.get(k) not in ("", None, header.get(k))
        for k in ("PatientID", "PatientName")
    ):
        raise DataError.at(path, "this Segmentation is of another patient; give the right one.")
    if not numbers and len(segments) != 1:
        raise DataError.at(
            path,
            f"none of its {len(segments)} segments is called a lesion or a tumour; name it so.",
        )
    return _segmentation(item, header, numbers or [segments[0].SegmentNumber], "--lesion-mask")


def found_lesion(scanner: Path, scans: Sequence[Scan], others: Sequence[Item]) -> Drawn | None:
    """The one Segmentation or mask among the scanner's files that is named as a lesion."""
    names = {item: PurePosixPath(item.name).name for item in others}
    masks = [i for i, name in names.items() if name.endswith(ANY_IMAGES) and names_a_lesion(name)]
    drawn = [s for s in scans if s.kind is Kind.SEGMENTATION and _lesion_segments(s.series.header)]
    if len(masks) + sum(len(scan.series.files) for scan in drawn) > 1:
        raise DataError.at(
            scanner, "it holds several masks of a lesion; choose one with --lesion-mask."
        )
    for scan in drawn:
        header, item = scan.series.header, scan.series.files[0].item
        found = _segmentation(item, header, _lesion_segments(header), scan.name)
        return Drawn(found.mask, found.source, found.frame, found.series, scan)
    return _mask(masks[0], "a mask among the scanner's files") if masks else None
