"""Compare an export of the third release, which has no record of its fits, with the fits."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom

from ..clinical.labels import ACTIVATED, DEACTIVATED
from ..errors import DataError, MissingInputError
from ..geometry.grids import LPS, Array, apply_affine, unmask
from ..geometry.resampling import nearest_on
from ..images.dicom.destination import file_of
from ..images.dicom.study import truncated
from ..records.results import Result
from ..reports.findings.briefing import account
from .folder import SubjectFolder
from .staleness import current_result

#: Two centres are the same within this, since DICOM rounds a slice's position and NIfTI its affine.
#: Set by judgement.
_SAME_CENTRE_MM = 0.05
#: The most that a segment's description holds.
_DESCRIPTION_BYTES = 1024


@dataclass(frozen=True, eq=False)
class _Segment:
    """A DICOM segment's ``description``, and its voxels' ``points`` (n, 3) in RAS millimetres."""

    description: str
    points: Array

    def matches(self, points: Array) -> bool:
        """Whether ``points`` (n, 3) are as many as the segment's voxels, with the same centre."""
        if len(points) != len(self.points):
            return False
        offset = points.mean(axis=0) - self.points.mean(axis=0)
        return bool(np.abs(offset).max() < _SAME_CENTRE_MM)


def _segments(export: Path) -> list[_Segment]:
    """Read the segments of the export's Segmentation; there are none if it has none."""
    path = file_of(export, "segmentation", 1)
    if not path.exists():
        return []
    segmentation = pydicom.dcmread(path)
    shared = segmentation.SharedFunctionalGroupsSequence[0]
    directions = np.array(shared.PlaneOrientationSequence[0].ImageOrientationPatient, float)
    spacing = np.array(shared.PixelMeasuresSequence[0].PixelSpacing, float)
    steps = directions.reshape(2, 3)[::-1] * spacing[:, None]  # To the next row, and column.
    frames = segmentation.pixel_array.reshape(-1, segmentation.Rows, segmentation.Columns)
    points: dict[int, list[Array]] = {}
    for frame, groups in zip(frames, segmentation.PerFrameFunctionalGroupsSequence, strict=True):
        corner = np.array(groups.PlanePositionSequence[0].ImagePositionPatient, float)
        number = groups.SegmentIdentificationSequence[0].ReferencedSegmentNumber
        in_lps = corner + np.argwhere(frame) @ steps
        points.setdefault(number, []).append(apply_affine(LPS, in_lps))
    return [
        _Segment(segment.SegmentDescription, np.concatenate(points[segment.SegmentNumber]))
        for segment in segmentation.SegmentSequence
    ]


def _on_anatomy(result: Result, mask: Array, affine: Array) -> list[Array]:
    """Return the positions (n, 3) in millimetres of a mask's voxels on the fit's anatomy.

    They come as a list of one array. The list is empty if the export would have no such segment.
    """
    if not (anatomy := result.context.anatomy):
        return []
    voxels = np.argwhere(nearest_on(mask.view(np.uint8), affine, anatomy.shape, anatomy.affine))
    return [apply_affine(anatomy.affine, voxels)] if len(voxels) else []


def _all_match(segments: list[_Segment], expected: list[Array]) -> bool:
    return len(segments) == len(expected) and all(map(_Segment.matches, segments, expected))


def _marks_on_anatomy(result: Result) -> list[Array]:
    """Return the points of the segments that a fit gives: activation first, then deactivation."""
    field = result.field
    marks = []
    for label in (ACTIVATED, DEACTIVATED):
        mask = unmask(result.shown == label, field.mask)
        marks += _on_anatomy(result, mask, field.affine)
    return marks


def why_unlike(export: Path, folder: SubjectFolder) -> str | None:
    """Return why the export differs from the present fits, or ``None`` if it matches them.

    Segments are matched to fits by their titles, thresholds, sizes and centres. The segments that
    remain must be exactly the lesions of the fits that matched.
    """
    unmatched = _segments(export)
    lesions = []
    for paths in folder.fits:
        with suppress(DataError, MissingInputError):  # An unreadable fit matches no segment.
            result = current_result(folder, paths)
            marks = _marks_on_anatomy(result)
            _, threshold, *_ = account([result]).splitlines()
            caption = f" {truncated(threshold, _DESCRIPTION_BYTES)}"
            of_fit = [segment for segment in unmatched if caption in segment.description]
            if of_fit and _all_match(of_fit, marks):
                unmatched = [segment for segment in unmatched if segment not in of_fit]
                if lesion := result.context.lesion:
                    lesions += _on_anatomy(result, lesion.mask, lesion.affine)
    rest_are_lesions = all(any(map(segment.matches, lesions)) for segment in unmatched)
    lesions_are_shown = all(
        any(segment.matches(points) for segment in unmatched) for points in lesions
    )
    if not (rest_are_lesions and lesions_are_shown):
        return "its marks or its lesion are not those of the fits as they are now"
    return None
