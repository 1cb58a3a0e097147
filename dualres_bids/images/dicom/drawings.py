"""The outlines in a DICOM Segmentation or an RT Structure Set, as masks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import Dataset, dcmread, uid

from ...geometry.contours import Contour, fill_contours, plane_of, slice_distance
from ...geometry.grids import LPS, Array
from ..lesion_names import is_lesion_segment
from .segmentation import require_highdicom

#: The SOP class of a label map Segmentation.
_LABEL_MAP = uid.UID("1.2.840.10008.5.1.4.1.1.66.7")
#: The SOP classes that hold outlines.
DRAWINGS = uid.SegmentationStorage, _LABEL_MAP, uid.RTStructureSetStorage
#: The geometric type of a closed contour that is combined with the others by exclusive or.
_CLOSED_XOR = "CLOSEDPLANAR_XOR"
#: The geometric types of the contours that enclose an area.
_CLOSED = "CLOSED_PLANAR", _CLOSED_XOR
#: A stated slice spacing of over this many slice thicknesses is not believed. It was measured
#: across the empty slices between two foci.
_MAX_SPACING_IN_THICKNESSES = 2.0


@dataclass(frozen=True)
class Drawing:
    """A Segmentation or an RT Structure Set, by its ``header``."""

    header: Dataset

    @property
    def has_contours(self) -> bool:
        """Whether it is a Structure Set."""
        return self.header.get("SOPClassUID") == uid.RTStructureSetStorage

    @property
    def kind(self) -> str:
        """The name of its kind of object, for messages."""
        return "Structure Set" if self.has_contours else "Segmentation"

    @property
    def names(self) -> dict[int, str]:
        """The names of its segments, by their numbers. A label map's background is no segment."""
        if self.has_contours:
            regions = self.header.get("StructureSetROISequence") or ()
            return {int(region.ROINumber): str(region.get("ROIName")) for region in regions}
        background = self.header.get("PixelPaddingValue", 0)
        segments = self.header.get("SegmentSequence") or ()
        names = {segment.SegmentNumber: str(segment.get("SegmentLabel")) for segment in segments}
        return {number: name for number, name in names.items() if number != background}

    @property
    def coded_as_lesion(self) -> list[int]:
        """The numbers of the segments whose coded type is a lesion's."""
        if self.has_contours:
            return [
                int(observation.ReferencedROINumber)
                for observation in self.header.get("RTROIObservationsSequence") or ()
                if observation.get("RTROIInterpretedType") == "GTV"
            ]
        return [
            segment.SegmentNumber
            for segment in self.header.get("SegmentSequence") or ()
            for code in segment.get("SegmentedPropertyTypeCodeSequence") or ()
            if is_lesion_segment(str(code.get("CodeMeaning")))
        ]

    def frames(self, numbers: Sequence[int]) -> set[str]:
        """The UIDs of these segments' frames of reference, or else the UID of the file's."""
        frames = [
            region.get("ReferencedFrameOfReferenceUID")
            for region in self.header.get("StructureSetROISequence") or ()
            if region.ROINumber in numbers
        ]
        if not any(frames):
            frames = [self.header.get("FrameOfReferenceUID")]
        return {str(frame) for frame in frames if frame}

    @property
    def series(self) -> list[str]:
        """The UIDs of the series that it was drawn on, if it says."""
        references = [
            reference
            for frame in self.header.get("ReferencedFrameOfReferenceSequence") or ()
            for study in frame.get("RTReferencedStudySequence") or ()
            for reference in study.get("RTReferencedSeriesSequence") or ()
        ]
        references = references or list(self.header.get("ReferencedSeriesSequence") or ())
        uids = [reference.get("SeriesInstanceUID") for reference in references]
        return [str(series_uid) for series_uid in uids if series_uid]

    def contours(self, numbers: Sequence[int]) -> dict[int, list[Contour]]:
        """The closed contours of the segments with these ``numbers``, in RAS millimetres."""
        contours: dict[int, list[Contour]] = {number: [] for number in numbers}
        for region in self.header.get("ROIContourSequence") or ():
            number = int(region.ReferencedROINumber)
            if number not in contours:
                continue
            for contour in region.get("ContourSequence") or ():
                points = np.array(contour.ContourData, float).reshape(-1, 3) @ LPS[:3, :3]
                kind = contour.ContourGeometricType
                if kind in _CLOSED and len(points) > 2:
                    contours[number].append(Contour(points, exclusive=kind == _CLOSED_XOR))
        return contours

    def masks(
        self, numbers: Sequence[int], grid: Array | None
    ) -> tuple[Mapping[int, Array], Array]:
        """The 3D masks of the segments with these ``numbers``, and their affine (4, 4) to RAS.

        ``grid`` is the affine of the image under them, if known. A `ValueError` says that the
        slices cannot be placed.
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
    """Write the true SpacingBetweenSlices into a Segmentation that states none, or a wrong one.

    Empty frames may be left out, so the least step between the others may be many slices. highdicom
    would take that step for the spacing.
    """
    shared = segmentation.SharedFunctionalGroupsSequence[0]
    frames = segmentation.PerFrameFunctionalGroupsSequence

    def first(group: str) -> Dataset:
        return (shared.get(group) or frames[0].get(group))[0]

    measures = first("PixelMeasuresSequence")
    thickness = float(measures.get("SliceThickness") or 0)
    stated = abs(float(measures.get("SpacingBetweenSlices") or 0))
    if stated and (not thickness or stated <= _MAX_SPACING_IN_THICKNESSES * thickness):
        return
    axes = np.array(first("PlaneOrientationSequence").ImageOrientationPatient, float).reshape(2, 3)
    normal = np.cross(*axes)
    positions = (
        frame.get("PlanePositionSequence") or shared.PlanePositionSequence for frame in frames
    )
    offsets = np.array([position[0].ImagePositionPatient for position in positions], float) @ normal
    plane = plane_of(grid, LPS[:3, :3] @ normal) if grid is not None else None
    distance = slice_distance(offsets, plane.distance if plane else thickness or 1.0)
    for groups in (shared, *frames):
        for pixel_measures in groups.get("PixelMeasuresSequence") or ():
            pixel_measures.SpacingBetweenSlices = f"{distance:.6f}"
