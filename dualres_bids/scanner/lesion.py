"""An exam's lesion: a mask or a DICOM Segmentation, given or found among the scanner's files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np
from pydicom import Dataset, uid

from ..datasets.layout.index import ANY_IMAGES
from ..datasets.surroundings.lesions import hints_at_a_lesion, names_a_lesion
from ..errors import DataError, DualresError, raise_if_passing
from ..files import digest_of
from ..geometry.grids import LPS, Array, Volume, voxel_volume
from ..images.dicom.folders import read_header
from ..images.dicom.privacy import Identifiers
from ..images.dicom.segmentation import require_highdicom
from ..images.lesions import Outline, read_lesion
from ..notices import Code, Notice
from .heap import Item
from .kinds import Kind, Scan
from .patient import difference

_PARTS = r"(?i)(?<![a-z])(mass(?![\W_]*effect)|neoplasm|necrosis)(?![a-z])"
_AROUND = r"(?i)edema|(?<![a-z])(core|(non.?)?enhancing)(?![a-z])"
_DRAWN = r"(?i)(?<![a-z])(mask|roi|seg|voi)"
_MOST_ML = 500
_EMPTY = "the lesion is empty; draw it, or give --lesion-mask none."


@dataclass(frozen=True)
class Drawn:
    """A lesion's ``outline``, and its ``source`` in words.

    A Segmentation tells the ``frame`` of reference and the ``series`` that it was drawn on, by
    the digests of their UIDs. If it was among the scanner's files, it is that ``scan``.
    """

    outline: Outline
    source: str
    frame: str | None = None
    series: tuple[str, ...] = ()
    scan: Scan | None = None

    @property
    def mask(self) -> Volume:
        """The whole lesion."""
        return self.outline.volume


def digest_of_uid(header: Dataset, key: str) -> str | None:
    """What stands for a UID in our records."""
    return digest_of(str(header.get(key)).encode()) if header.get(key) else None


def _is_lesion(name: str) -> bool:
    name = re.sub(r"(?i)brain[\W_]*(?=tumo|lesion)", "", name)
    return names_a_lesion(name) or bool(re.search(_PARTS, name))


def _labels(header: Dataset) -> dict[int, str]:
    segments = header.get("SegmentSequence") or ()
    return {each.SegmentNumber: str(each.get("SegmentLabel")) for each in segments}


def _lesion_segments(header: Dataset) -> list[int]:
    """Those whose label says so, or failing any, whose coded type does; and their other parts."""
    coded = [
        each.SegmentNumber
        for each in header.get("SegmentSequence") or ()
        for code in each.get("SegmentedPropertyTypeCodeSequence") or ()
        if _is_lesion(str(code.get("CodeMeaning")))
    ]
    labels = _labels(header)
    named = [number for number, label in labels.items() if _is_lesion(label)] or coded
    parts = [number for number, label in labels.items() if re.search(_AROUND, label)]
    return sorted({*named, *parts}) if named else []


def _segmentation(
    item: Item, header: Dataset, numbers: Sequence[int], source: str, known: Identifiers
) -> Drawn:
    labels = {number: repr(known.hidden(label)) for number, label in _labels(header).items()}
    rest = ", ".join(label for number, label in labels.items() if number not in numbers)
    source += f", segment {' and '.join(labels[n] for n in numbers)}" + (
        rest and f" but not {rest}"
    )
    try:
        volume = require_highdicom().seg.segread(item.path).get_volume(segment_numbers=numbers)
    except DualresError:
        raise
    except Exception as error:  # highdicom has no one kind for a file that it cannot place.
        raise_if_passing(error, item.name)
        raise DataError.at(
            item.name,
            "this Segmentation is damaged, or its frames form no even stack; save the lesion as "
            "a NIfTI or NRRD mask.",
        ) from None
    if not volume.array.any():
        raise DataError.at(item.name, _EMPTY)
    # With a margin, a lesion of one slice is still a volume.
    masks: dict[str, Array] = {}
    for number, segment in zip(numbers, np.moveaxis(volume.array >= 0.5, 3, 0), strict=True):
        name = known.hidden(_labels(header)[number])
        masks[name] = np.pad(segment, 1) | masks.get(name, False)
    affine = LPS @ volume.affine
    affine[:3, 3] -= affine[:3, :3].sum(axis=1)
    referenced = header.get("ReferencedSeriesSequence") or ()
    series = tuple(filter(None, (digest_of_uid(each, "SeriesInstanceUID") for each in referenced)))
    return Drawn(
        Outline.of_parts(masks, affine),
        source,
        digest_of_uid(header, "FrameOfReferenceUID"),
        series,
    )


def _mask(item: Item, source: str, known: Identifiers) -> Drawn:
    image, outline = read_lesion(item.path, "auto")
    if doubt := image.geometry.doubt:
        raise DataError.at(
            item.name, f"the mask cannot be placed, because {doubt}; draw it on the T1w image."
        )
    if not image.volume.mask.any():
        raise DataError.at(item.name, _EMPTY)
    if (ml := image.volume.mask.sum() * voxel_volume(image.volume.affine) / 1000) > _MOST_ML:
        raise DataError.at(
            item.name,
            f"it marks {ml:.0f} ml, and so is no mask of a lesion; give one with --lesion-mask, or "
            "the word none.",
        )
    parts: dict[str, list[int]] = {}
    for name, values in outline.parts.items():
        parts.setdefault(known.hidden(name), []).extend(values)
    return Drawn(replace(outline, parts=parts, drawn_on=()), source)


def given_lesion(path: Path, patient: Dataset, known: Identifiers) -> Drawn:
    """The lesion in a file that the user named. ``patient`` is a header of the exam."""
    item, header = Item(path, str(path)), read_header(path)
    if not header:
        return _mask(item, "--lesion-mask", known)
    known.learn(header)
    if header.get("SOPClassUID") != uid.SegmentationStorage:
        raise DataError.at(path, "this DICOM file is no Segmentation; give one, or a mask.")
    if difference([patient, header]):
        raise DataError.at(path, "this Segmentation is of another patient; give the right one.")
    numbers, every = _lesion_segments(header), list(_labels(header))
    if not numbers and len(every) != 1:
        raise DataError.at(
            path, f"none of its {len(every)} segments is called a lesion or a tumour; name it so."
        )
    return _segmentation(item, header, numbers or every, "--lesion-mask", known)


def _images(others: Sequence[Item]) -> dict[Item, str]:
    names = {item: PurePosixPath(item.name).name for item in others}
    return {item: name for item, name in names.items() if name.endswith(ANY_IMAGES)}


def found_lesion(
    scanner: Path, scans: Sequence[Scan], others: Sequence[Item], known: Identifiers
) -> Drawn | None:
    """The one Segmentation or mask among the scanner's files that is named as a lesion."""
    masks = {item: name for item, name in _images(others).items() if _is_lesion(name)}
    drawn = [s for s in scans if s.kind is Kind.SEGMENTATION and _lesion_segments(s.series.header)]
    if len(masks) + sum(len(scan.series.files) for scan in drawn) > 1:
        raise DataError.at(
            scanner, "it holds several masks of a lesion; choose one with --lesion-mask."
        )
    for scan in drawn:
        header, item = scan.series.header, scan.series.files[0].item
        found = _segmentation(item, header, _lesion_segments(header), scan.name, known)
        return replace(found, scan=scan)
    return next((_mask(item, known.hidden(name), known) for item, name in masks.items()), None)


def unused_drawings(
    scans: Sequence[Scan], others: Sequence[Item], known: Identifiers
) -> list[Notice]:
    """For an exam without a lesion, a warning on each file that may be one all the same."""
    names = [scan.name for scan in scans if scan.kind is Kind.SEGMENTATION]
    images = _images(others).values()
    names += [known.hidden(n) for n in images if hints_at_a_lesion(n) or re.search(_DRAWN, n)]
    remedy = "since its name does not say so; if it is, give it with --lesion-mask"
    return [
        Notice(Code.MASK_UNUSED, f"{name} is not taken for the lesion, {remedy}.") for name in names
    ]
