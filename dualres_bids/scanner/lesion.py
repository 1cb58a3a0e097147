"""An exam's lesion: a mask or a DICOM drawing, given or found among the scanner's files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np
from pydicom import Dataset

from ..datasets.layout.index import ANY_IMAGES
from ..errors import DataError, DualresError, raise_if_passing
from ..files import digest_of
from ..geometry.contours import normal_of, plane_of
from ..geometry.grids import Array, Volume, voxel_volume
from ..images.dicom.drawings import DRAWINGS, Drawing
from ..images.dicom.folders import read_header
from ..images.dicom.privacy import Identifiers
from ..images.lesion_names import (
    hints_at_a_lesion,
    is_lesion_segment,
    lesion_segments,
    may_be_lesion_segments,
)
from ..images.lesions import Outline, read_lesion
from ..images.slicer import segment_names
from ..notices import Code, Notice
from .kinds import ConvertedSeries, Kind
from .patient import difference
from .unpacking import InputFile

#: An image with one of these in its name may be a drawn mask.
_MASK_WORDS = r"(?i)(?<![a-z])(mask|roi|seg|voi)"
#: A mask of more millilitres is of the brain or the head, and of no lesion. Set by judgement.
_MOST_ML = 500
_EMPTY = "the lesion is empty; draw it, or give --lesion-mask none."


@dataclass(frozen=True)
class DrawnLesion:
    """A lesion's ``outline``, and its ``source`` in words.

    A DICOM drawing tells the ``frame`` of reference and the ``series`` that it was drawn on, by
    the digests of their UIDs. If it was among the scanner's files, it is that ``scan``.
    """

    outline: Outline
    source: str
    frame: str | None = None
    series: tuple[str, ...] = ()
    scan: ConvertedSeries | None = None

    @property
    def mask(self) -> Volume:
        """The whole lesion."""
        return self.outline.volume


@dataclass(frozen=True)
class SeriesGrid:
    """A 3D series' ``affine``, with the digests of its UIDs."""

    affine: Array
    series: str | None
    frame: str | None


def _digest(uid: object) -> str:
    return digest_of(str(uid).encode())


def digest_of_uid(header: Dataset, key: str) -> str | None:
    """What stands for a UID in our records."""
    return _digest(header.get(key)) if header.get(key) else None


def grids_of(scans: Sequence[ConvertedSeries]) -> list[SeriesGrid]:
    """The grids of the series that a lesion may be drawn on."""
    keys = "SeriesInstanceUID", "FrameOfReferenceUID"
    return [
        SeriesGrid(scan.image.affine, *(digest_of_uid(scan.series.header, key) for key in keys))
        for scan in scans
        if scan.kind in (Kind.ANATOMY, Kind.FLAIR, Kind.T2W) and scan.images
    ]


def _segments_of_lesion(drawing: Drawing) -> list[int]:
    return lesion_segments(drawing.names, drawing.coded_as_lesion)


def _grids_under(
    drawing: Drawing, numbers: Sequence[int], frame: str | None, grids: Sequence[SeriesGrid]
) -> list[SeriesGrid]:
    """The grids of the series that a drawing names, or else in whose slices its contours lie."""
    if drawing.series:
        named = list(map(_digest, drawing.series))
        return [grid for grid in grids if grid.series in named]
    contours = [contour for segment in drawing.contours(numbers).values() for contour in segment]
    if not contours:
        return []
    points = np.concatenate([contour.points for contour in contours])
    normal = normal_of(contours)
    planes = ((grid, plane_of(grid.affine, normal)) for grid in grids if grid.frame == frame)
    return [grid for grid, plane in planes if plane and plane.holds(points)]


def _from_drawing(
    item: InputFile,
    drawing: Drawing,
    numbers: Sequence[int],
    source: str,
    identifiers: Identifiers,
    grids: Sequence[SeriesGrid],
) -> DrawnLesion:
    """The lesion that some segments of a drawing make up."""
    names = {number: identifiers.hidden(name) for number, name in drawing.names.items()}
    frames = list(map(_digest, drawing.frames(numbers)))
    frame = frames[0] if frames else None
    try:
        if len(frames) > 1:
            raise ValueError("the segments have several frames of reference")
        under = _grids_under(drawing, numbers, frame, grids)
        segments, affine = drawing.masks(numbers, under[0].affine if under else None)
    except DualresError:
        raise
    except Exception as error:  # highdicom has no one kind for a file that it cannot place.
        raise_if_passing(error, item.name)
        raise DataError.at(
            item.name,
            f"this {drawing.kind} is damaged, or its slices form no even stack; save the lesion "
            "as a NIfTI or NRRD mask.",
        ) from None
    if not any(mask.any() for mask in segments.values()):
        raise DataError.at(item.name, _EMPTY)
    # With a margin, a lesion of one slice is still a volume.
    masks: dict[str, Array] = {}
    for number, segment in segments.items():
        masks[names[number]] = np.pad(segment, 1) | masks.get(names[number], False)
    affine[:3, 3] -= affine[:3, :3].sum(axis=1)
    others = [name for number, name in names.items() if number not in numbers]
    outline = replace(Outline.of_parts(masks, affine), segments=list(masks), left_out=others)
    _require_a_lesions_size(item, outline)
    series = list(map(_digest, drawing.series)) or [grid.series for grid in under if grid.series]
    return DrawnLesion(outline, f"{source}, {outline.segments_in_words}", frame, tuple(series))


def _require_a_lesions_size(item: InputFile, outline: Outline) -> None:
    millilitres = outline.volume.mask.sum() * voxel_volume(outline.volume.affine) / 1000
    if millilitres > _MOST_ML:
        raise DataError.at(
            item.name,
            f"it marks {millilitres:.0f} ml, and so is no mask of a lesion; give one with "
            "--lesion-mask, or the word none.",
        )


def _from_mask(item: InputFile, source: str, identifiers: Identifiers) -> DrawnLesion:
    """The lesion in an image file, with nothing personal in the names of its parts."""
    image, outline = read_lesion(item.path, "auto")
    if doubt := image.geometry.doubt:
        raise DataError.at(
            item.name, f"the mask cannot be placed, because {doubt}; draw it on the T1w image."
        )
    if not image.volume.mask.any():
        raise DataError.at(item.name, _EMPTY)
    _require_a_lesions_size(item, outline)
    parts: dict[str, list[int]] = {}
    for name, values in outline.parts.items():
        parts.setdefault(identifiers.hidden(name), []).extend(values)
    segments = list(map(identifiers.hidden, outline.segments))
    left_out = list(map(identifiers.hidden, outline.left_out))
    outline = replace(outline, parts=parts, drawn_on=(), segments=segments, left_out=left_out)
    return DrawnLesion(outline, f"{source}, {outline.segments_in_words}" if segments else source)


def given_lesion(
    path: Path, patient: Dataset, identifiers: Identifiers, grids: Sequence[SeriesGrid] = ()
) -> DrawnLesion:
    """The lesion in a file that the user named. ``patient`` is a header of the exam."""
    item = InputFile(path, str(path))
    header = read_header(path)
    if not header:
        return _from_mask(item, "--lesion-mask", identifiers)
    identifiers.learn(header)
    if header.get("SOPClassUID") not in DRAWINGS:
        raise DataError.at(
            path, "this DICOM file is no Segmentation or Structure Set; give one, or a mask."
        )
    drawing = Drawing(header)
    if difference(patient, header):
        raise DataError.at(path, f"this {drawing.kind} is of another patient; give the right one.")
    numbers = _segments_of_lesion(drawing)
    if not numbers and len(drawing.names) == 1:
        numbers = may_be_lesion_segments(drawing.names)
    if not numbers:
        raise DataError.at(path, "none of its segments is called a lesion or a tumour; name it so.")
    return _from_drawing(item, drawing, numbers, "--lesion-mask", identifiers, grids)


def _image_names(others: Sequence[InputFile]) -> dict[InputFile, str]:
    """The name of each of the files that is an image, by its extension."""
    names = {item: PurePosixPath(item.name).name for item in others}
    return {item: name for item, name in names.items() if name.endswith(ANY_IMAGES)}


def _holds_a_lesion(item: InputFile, name: str) -> bool:
    return any(map(is_lesion_segment, (name, *segment_names(item.path))))


def _lesion_drawings(
    scans: Sequence[ConvertedSeries],
) -> list[tuple[ConvertedSeries, InputFile, Drawing]]:
    """Each DICOM drawing that has a segment of a lesion, with its series and its file."""
    drawings = []
    for scan in scans:
        if scan.kind is not Kind.DRAWING:
            continue
        for file in scan.series.files:
            drawing = Drawing(read_header(file.item.path) or Dataset())
            if _segments_of_lesion(drawing):
                drawings.append((scan, file.item, drawing))
    return drawings


def found_lesion(
    scanner: Path,
    scans: Sequence[ConvertedSeries],
    others: Sequence[InputFile],
    identifiers: Identifiers,
) -> DrawnLesion | None:
    """The one drawing or mask among the scanner's files that is named as a lesion."""
    images = _image_names(others)
    masks = {item: name for item, name in images.items() if _holds_a_lesion(item, name)}
    drawings = _lesion_drawings(scans)
    if len(masks) + len(drawings) > 1:
        names = [*(scan.name for scan, _, _ in drawings), *map(identifiers.hidden, masks.values())]
        raise DataError.at(
            scanner,
            f"it holds several masks of a lesion ({', '.join(names)}); choose one with "
            "--lesion-mask.",
        )
    if drawings:
        scan, item, drawing = drawings[0]
        numbers = _segments_of_lesion(drawing)
        lesion = _from_drawing(item, drawing, numbers, scan.name, identifiers, grids_of(scans))
        return replace(lesion, scan=scan)
    if masks:
        ((item, name),) = masks.items()
        return _from_mask(item, identifiers.hidden(name), identifiers)
    return None


def unused_drawings(
    scans: Sequence[ConvertedSeries], others: Sequence[InputFile], identifiers: Identifiers
) -> list[Notice]:
    """For an exam without a lesion, a warning on each file that may be one all the same."""
    names = [scan.name for scan in scans if scan.kind is Kind.DRAWING]
    images = _image_names(others).values()
    names += [
        identifiers.hidden(name)
        for name in images
        if hints_at_a_lesion(name) or re.search(_MASK_WORDS, name)
    ]
    remedy = "since its name does not say so; if it is, give it with --lesion-mask"
    return [
        Notice(Code.MASK_UNUSED, f"{name} is not taken for the lesion, {remedy}.") for name in names
    ]
