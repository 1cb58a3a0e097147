"""An export of the third release, which has no record of its fits, compared with them."""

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
from ..images.dicom.study import fitted
from ..records.results import Result
from ..reports.findings.briefing import account
from .currency import current_result
from .folder import SubjectFolder

#: DICOM rounds a slice's position, and NIfTI its affine.
_SAME_CENTRE_MM = 0.05


@dataclass(frozen=True, eq=False)
class _Segment:
    """Its ``description``, and the positions (n, 3) of its voxels in RAS millimetres."""

    description: str
    points: Array

    def has(self, points: Array) -> bool:
        """Whether these are as many voxels, with the same centre."""
        if len(points) != len(self.points):
            return False
        return bool(np.abs(points.mean(axis=0) - self.points.mean(axis=0)).max() < _SAME_CENTRE_MM)


def _segments(export: Path) -> list[_Segment]:
    if not (path := file_of(export, "segmentation", 1)).exists():
        return []
    made = pydicom.dcmread(path)
    shared = made.SharedFunctionalGroupsSequence[0]
    directions = np.array(shared.PlaneOrientationSequence[0].ImageOrientationPatient, float)
    spacing = np.array(shared.PixelMeasuresSequence[0].PixelSpacing, float)
    steps = directions.reshape(2, 3)[::-1] * spacing[:, None]  # To the next row, and column.
    frames = made.pixel_array.reshape(-1, made.Rows, made.Columns)
    points: dict[int, list[Array]] = {}
    for frame, groups in zip(frames, made.PerFrameFunctionalGroupsSequence, strict=True):
        corner = np.array(groups.PlanePositionSequence[0].ImagePositionPatient, float)
        number = groups.SegmentIdentificationSequence[0].ReferencedSegmentNumber
        points.setdefault(number, []).append(apply_affine(LPS, corner + np.argwhere(frame) @ steps))
    return [
        _Segment(each.SegmentDescription, np.concatenate(points[each.SegmentNumber]))
        for each in made.SegmentSequence
    ]


def _on_anatomy(result: Result, mask: Array, affine: Array) -> list[Array]:
    """The positions of a mask's voxels on the fit's anatomy, as a list of one; or else of none."""
    if not (anatomy := result.context.anatomy):
        return []
    voxels = np.argwhere(nearest_on(mask.view(np.uint8), affine, anatomy.shape, anatomy.affine))
    return [apply_affine(anatomy.affine, voxels)] if len(voxels) else []


def _are(segments: list[_Segment], expected: list[Array]) -> bool:
    return len(segments) == len(expected) and all(map(_Segment.has, segments, expected))


def why_unlike(export: Path, folder: SubjectFolder) -> str | None:
    """Why the export is not of the fits as they are: by titles, thresholds, sizes and centres."""
    left = _segments(export)
    lesions = []
    for names in folder.fits:
        with suppress(DataError, MissingInputError):  # Its segments then have no fit.
            result = current_result(folder, names)
            field = result.field
            lesion = result.context.lesion
            masks = (
                unmask(result.shown == label, field.mask) for label in (ACTIVATED, DEACTIVATED)
            )
            marks = [own for mask in masks for own in _on_anatomy(result, mask, field.affine)]
            _, threshold, *_ = account([result]).splitlines()
            own = [each for each in left if f" {fitted(threshold, 1024)}" in each.description]
            if own and _are(own, marks):
                left = [each for each in left if each not in own]
                lesions += _on_anatomy(result, lesion.mask, lesion.affine) if lesion else []
    all_known = all(any(map(segment.has, lesions)) for segment in left)
    all_shown = all(any(segment.has(points) for segment in left) for points in lesions)
    if not (all_known and all_shown):
        return "its marks or its lesion are not those of the fits as they are now"
    return None
