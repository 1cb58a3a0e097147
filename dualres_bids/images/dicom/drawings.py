"""The outlines in a DICOM Segmentation or an RT Structure Set, as masks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import Dataset, dcmread, uid

from ...geometry.contours import Contour, fill_contours, plane_of, slice_distance
from ...geometry.grids import LPS, Array
from ..lesion_names import is_lesion_segment
from .segmentation import require_highdicom

_LABEL_MAP = uid.UID("1.2.840.10008.5.1.4.1.1.66.7")
DRAWINGS = uid.SegmentationStorage, _LABEL_MAP, uid.RTStructureSetStorage
_CLOSED = "CLOSED_PLANAR", "CLOSEDPLANAR_XOR"
#: A stated distance of over so many thicknesses was measured between foci.
_MOST_THICKNESSES = 2.0


@dataclass(frozen=True)
class Drawing:
    """A file of one of those kinds, by its ``header``."""

    header: Dataset

    @property
    def has_contours(self) -> bool:
        """Whether it is a Structure Set."""
        return self.header.get("SOPClassUID") == uid.RTStructureSetStorage

    @property
    def kind(self) -> str:
        """What messages call it."""
        return "Structure Set" if self.has_contours else "Segmentation"

    @property
    def names(self) -> dict[int, str]:
        """Those of its segments, by their numbers. A label map's background is none."""
        if self.has_contours:
            regions = self.header.get("StructureSetROISequence") or ()
            return {int(each.ROINumber): str(each.get("ROIName")) for each in regions}
        background = self.header.get("PixelPaddingValue", 0)
        segments = self.header.get("SegmentSequence") or ()
        names = {each.SegmentNumber: str(each.get("SegmentLabel")) for each in segments}
        return {number: name for number, name in names.items() if number != background}

    @property
    def coded_as_lesion(self) -> list[int]:
        """The segments whose coded type is a lesion's."""
        if self.has_contours:
            observations = self.header.get("RTROIObservationsSequence") or ()
            tumours = (e for e in observations if e.get("RTROIInterpretedType") == "GTV")
            return [int(each.ReferencedROINumber) for each in tumours]
        return [
            each.SegmentNumber
            for each in self.header.get("SegmentSequence") or ()
            for code in each.get("SegmentedPropertyTypeCodeSequence") or ()
            if is_lesion_segment(str(code.get("CodeMeaning")))
        ]

    def frames(self, numbers: Sequence[int]) -> set[str]:
        """The UIDs of these segments' frames of reference."""
        regions = self.header.get("StructureSetROISequence") or ()
        own = (e.get("ReferencedFrameOfReferenceUID") for e in regions if e.ROINumber in numbers)
        return set(
            map(
                str,
                list(filter(None, own)) or filter(None, [self.header.get("FrameOfReferenceUID")]),
            )
        )

    @property
    def series(self) -> list[str]:
        """The UIDs of those that it was drawn on, if it says."""
        listed = [
            each
            for frame in self.header.get("ReferencedFrameOfReferenceSequence") or ()
            for study in frame.get("RTReferencedStudySequence") or ()
            for each in study.get("RTReferencedSeriesSequence") or ()
        ]
        listed = listed or list(self.header.get("ReferencedSeriesSequence") or ())
        return [str(each.SeriesInstanceUID) for each in listed if each.get("SeriesInstanceUID")]

    def contours(self, numbers: Sequence[int]) -> dict[int, list[Contour]]:
        """The closed ones of some segments, in RAS millimetres."""
        found: dict[int, list[Contour]] = {number: [] for number in numbers}
        for region in self.header.get("ROIContourSequence") or ():
            own = found.get(int(region.ReferencedROINumber))
            for each in (region.get("ContourSequence") or ()) if own is not None else ():
                points = np.array(each.ContourData, float).reshape(-1, 3) @ LPS[:3, :3]
                if own is not None and each.ContourGeometricType in _CLOSED and len(points) > 2:
                    own.append(Contour(points, exclusive=each.ContourGeometricType == _CLOSED[1]))
        return found

    def masks(
        self, numbers: Sequence[int], grid: Array | None
    ) -> tuple[Mapping[int, Array], Array]:
        """Those of some segments, and their affine. ``grid`` is that of the image under them.

        A ValueError says that the slices cannot be placed.
        """
        if self.has_contours:
            return fill_contours(self.contours(numbers), grid)
        whole = dcmread(self.header.filename)
        _settle_slice_distance(whole, grid)
        segmentation = require_highdicom().seg.Segmentation.from_dataset(whole, copy=False)
        volume = segmentation.get_volume(segment_numbers=numbers)
        masks = np.moveaxis(volume.array >= 0.5, 3, 0)
        return dict(zip(numbers, masks, strict=True)), LPS @ volume.affine


def _settle_slice_distance(segmentation: Dataset, grid: Array | None) -> None:
    """Empty frames may be left out, so the least step between the others may be many slices.

    highdicom would take that for the slices' distance, if the file does not state one.
    """
    shared = segmentation.SharedFunctionalGroupsSequence[0]
    frames = segmentation.PerFrameFunctionalGroupsSequence

    def first(group: str) -> Dataset:
        return (shared.get(group) or frames[0].get(group))[0]

    measures = first("PixelMeasuresSequence")
    thickness = float(measures.get("SliceThickness") or 0)
    stated = abs(float(measures.get("SpacingBetweenSlices") or 0))
    if stated and (not thickness or stated <= _MOST_THICKNESSES * thickness):
        return
    axes = np.array(first("PlaneOrientationSequence").ImageOrientationPatient, float).reshape(2, 3)
    normal = np.cross(*axes)
    places = (
        frame.get("PlanePositionSequence") or shared.PlanePositionSequence for frame in frames
    )
    offsets = np.array([place[0].ImagePositionPatient for place in places], float) @ normal
    plane = plane_of(grid, LPS[:3, :3] @ normal) if grid is not None else None
    distance = slice_distance(offsets, plane.distance if plane else thickness or 1.0)
    for groups in (shared, *frames):
        for each in groups.get("PixelMeasuresSequence") or ():
            each.SpacingBetweenSlices = f"{distance:.6f}"
