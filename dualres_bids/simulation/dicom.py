"""Simulated images as a scanner writes them: classic files of one slice, or one enhanced file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from ..files import write_bytes
from ..geometry.grids import LPS, Array, apply_affine, voxel_edges
from ..images.dicom.study import decimals, encoded, item, new_uid


def visit(name: str, number: str) -> Dataset:
    """What all series of one patient's visit share."""
    return item(
        PatientName=name,
        PatientID=number,
        StudyInstanceUID=new_uid(),
        FrameOfReferenceUID=new_uid(),
        StudyDate="20000101",
        StudyTime="120000",
        Modality="MR",
        Manufacturer="dualres demo",
        PatientPosition="HFS",
    )


def _file(shared: Dataset, sop_class: uid.UID, number: int, pixels: Array) -> Dataset:
    file = item(SOPClassUID=sop_class, SOPInstanceUID=new_uid(), InstanceNumber=number)
    file.update(shared)
    file.file_meta = FileMetaDataset()
    file.set_pixel_data(
        np.ascontiguousarray(pixels, "<u2"), "MONOCHROME2", 16, generate_instance_uid=False
    )
    return file


def series_of(shared: Dataset, data: Array, affine: Array, enhanced: bool) -> Iterator[Dataset]:
    """The files of ``data`` (columns, rows, slices). An ``enhanced`` one may also have volumes."""
    to_lps = LPS @ affine
    edges = voxel_edges(affine)
    slices = data.shape[2]
    orientation = item(ImageOrientationPatient=decimals((to_lps[:3, :2] / edges[:2]).T.ravel()))
    measures = item(
        PixelSpacing=decimals(edges[1::-1]),
        SliceThickness=decimals(edges[2:]),
        SpacingBetweenSlices=decimals(edges[2:]),
    )
    positions = [
        item(ImagePositionPatient=decimals(apply_affine(to_lps, np.array([0, 0, k]))))
        for k in range(slices)
    ]
    if not enhanced:
        for k, position in enumerate(positions):
            file = _file(shared, uid.MRImageStorage, k + 1, data[..., k].T)
            for part in (orientation, measures, position):
                file.update(part)
            yield file
        return
    frames = data.T.reshape(-1, *data.shape[1::-1])
    volumes = len(frames) // slices
    file = _file(shared, uid.EnhancedMRImageStorage, 1, frames)
    file.SharedFunctionalGroupsSequence = [
        item(PlaneOrientationSequence=[orientation], PixelMeasuresSequence=[measures])
    ]
    file.PerFrameFunctionalGroupsSequence = [
        item(
            FrameContentSequence=[
                item(
                    StackID="1",
                    InStackPositionNumber=k + 1,
                    TemporalPositionIndex=t + 1,
                    DimensionIndexValues=[1, k + 1, t + 1],
                )
            ],
            PlanePositionSequence=[positions[k]],
        )
        for t, k in np.ndindex(volumes, slices)
    ]
    yield file


def write_series(
    folder: Path, shared: Dataset, data: Array, affine: Array, **attributes: object
) -> None:
    """Write a new series with further DICOM ``attributes``. One with volumes is enhanced."""
    series = item(SeriesInstanceUID=new_uid(), ImageType=["ORIGINAL", "PRIMARY", "M"])
    series.update(shared)
    series.update(item(**attributes))
    for number, file in enumerate(series_of(series, data, affine, data.ndim > 3), start=1):
        write_bytes(folder / f"{number:04d}.dcm", encoded(file))
