"""The grey MR series, the colour captures and the PDF, as DICOM objects."""

from collections.abc import Iterable, Iterator
from itertools import starmap

import numpy as np
from pydicom import Dataset, uid

from ...geometry.grids import Array, apply_affine, voxel_edges
from .series import LPS, Slice
from .study import (
    SeriesLabel,
    Study,
    decimals,
    encoded,
    item,
    new_uid,
    reference_to,
    truncated,
    valid_value,
)
from .template import Template

#: The pixel value of activated voxels, which is the highest of 12 bits.
MARK = 4095
#: The highest pixel value of the anatomy.
BRIGHTEST = 3000
#: The ImageType of all our images.
_DERIVED = ["DERIVED", "SECONDARY", "OTHER"]
#: For each of DICOM's axes, the letters of the directions in which it falls and rises.
_LETTERS = ("RL", "AP", "FH")


def grey_levels(pixels: Array) -> Array:
    """Scale ``pixels`` (slices, rows, columns) to uint16 from 0 to `BRIGHTEST`.

    The 99.5th percentile of the foreground becomes the brightest. All slices share the scale, so
    that none flickers.
    """
    low = max(float(pixels.min()), 0)
    sparse = pixels.ravel()[::7]
    sample = sparse[sparse > low] if (sparse > low).any() else pixels[pixels > low]
    high = float(np.percentile(sample, 99.5))
    grey = np.empty(pixels.shape, "<u2")
    for grey_plane, plane in zip(grey, pixels, strict=True):
        grey_plane[:] = np.clip((plane.astype(np.float32) - low) / (high - low), 0, 1) * BRIGHTEST
    return grey


def edge_letters(orientation: Array) -> tuple[str, str]:
    """The patient's directions at a slice's left and right edges, and at its top and bottom.

    >>> edge_letters(np.array([1, 0, 0, 0, 1, 0]))
    ('RL', 'AP')
    """

    def letters(direction: Array) -> str:
        axis = np.abs(direction).argmax()
        return _LETTERS[axis] if direction[axis] > 0 else _LETTERS[axis][::-1]

    across, down = orientation.reshape(2, 3)
    return letters(across), letters(down)


def orientation_of(affine: Array) -> Array:
    """The ImageOrientationPatient (6,) of an ``affine`` from (slice, row, column) to RAS."""
    return ((LPS @ affine)[:3, :3] / voxel_edges(affine))[:, [2, 1]].T.ravel()


def _like_source(
    study: Study, sop_class: uid.UID, label: SeriesLabel, **attributes: object
) -> Dataset:
    """The attributes that all images of a series in the source's frame of reference share."""
    first = study.source.slices[0]
    shared = study.instance(
        sop_class,
        label,
        1,
        Modality="MR",
        ImageType=_DERIVED,
        BurnedInAnnotation="NO",
        SliceThickness=decimals([round(study.source.slice_spacing, 4)]),
        SpacingBetweenSlices=decimals([round(study.source.slice_spacing, 4)]),
        PatientPosition=valid_value(first.header, "PatientPosition"),
        **attributes,
    )
    shared.update(study.frame_of_reference())
    shared.update(study.lossy_attributes)
    return shared


def _in_plane_of(source: Slice, number: int, position: Array) -> Dataset:
    """The attributes of one image in the plane of a source slice, at ``position`` (3,) in LPS."""
    return item(
        SOPInstanceUID=new_uid(),
        InstanceNumber=number,
        SourceImageSequence=[reference_to(source.header, source.frame)],
        ImagePositionPatient=decimals(position),
        ImageOrientationPatient=decimals(source.orientation),
    )


def mr_series(study: Study, label: SeriesLabel, grey: Array, activated: Array) -> Iterator[bytes]:
    """The files of MR images of ``grey``, in which the ``activated`` voxels alone have `MARK`."""
    first = study.source.slices[0]
    shared = _like_source(
        study,
        uid.MRImageStorage,
        label,
        PixelSpacing=decimals(first.spacing),
        ScanningSequence="RM",
        SequenceVariant="NONE",
        ScanOptions=None,
        MRAcquisitionType=valid_value(first.header, "MRAcquisitionType"),
        RepetitionTime=None,
        EchoTime=None,
        EchoTrainLength=None,
        WindowCenter=0.6 * BRIGHTEST,
        WindowWidth=1.2 * BRIGHTEST,
    )
    shared.set_pixel_data(grey[0], "MONOCHROME2", 12, generate_instance_uid=False)
    template = Template(shared, study.character_set)
    for k, source in enumerate(study.source.slices):
        pixels = grey[k].copy()
        pixels[activated[k]] = MARK
        yield template.filled(_in_plane_of(source, k + 1, source.position), pixels)


def _capture_files(
    study: Study, shared: Dataset, images: Iterable[tuple[Dataset, Array]]
) -> Iterator[bytes]:
    """The file of each of the ``images``, given as its attributes and its RGB picture."""
    template = None
    for attributes, picture in images:
        if not template:
            shared.set_pixel_data(picture, "RGB", 8, generate_instance_uid=False)
            template = Template(shared, study.character_set)
        yield template.filled(attributes, picture)


def _of_captures(study: Study, label: SeriesLabel, orientation: Array, spacing: float) -> Dataset:
    """The attributes that a series of captures with square pixels of ``spacing`` mm shares."""
    return _like_source(
        study,
        uid.SecondaryCaptureImageStorage,
        label,
        ConversionType="WSD",
        PixelSpacing=decimals([spacing, spacing]),
        PatientOrientation=[letters[1] for letters in edge_letters(orientation)],
    )


def captures(
    study: Study, label: SeriesLabel, pictures: Iterable[Array], spacing: float
) -> Iterator[bytes]:
    """The file of a secondary capture for each slice of the source.

    Each of the ``pictures`` (rows, columns, 3) starts at its slice's corner, and has square pixels
    of ``spacing`` mm. DICOM locates the first pixel's centre, which therefore shifts.
    """

    def attributes_of(k: int, source: Slice) -> Dataset:
        shift = (spacing - source.spacing[::-1]) / 2 @ source.orientation.reshape(2, 3)
        return _in_plane_of(source, k + 1, source.position + shift)

    slices = study.source.slices
    shared = _of_captures(study, label, slices[0].orientation, spacing)
    images = zip(starmap(attributes_of, enumerate(slices)), pictures, strict=True)
    return _capture_files(study, shared, images)


def reformatted_captures(
    study: Study, label: SeriesLabel, pictures: Iterable[Array], affine: Array, spacing: float
) -> Iterator[bytes]:
    """The file of a secondary capture for each slice of another grid than the source's.

    ``affine`` leads from that grid's (slice, row, column) to RAS, and its pixels must be square.
    Each of the ``pictures`` (rows, columns, 3) starts at its slice's corner, with pixels of
    ``spacing`` mm.
    """
    edges = voxel_edges(affine)
    orientation = orientation_of(affine)
    shared = _of_captures(study, label, orientation, spacing)
    shared.ImageOrientationPatient = decimals(orientation)
    shared.SliceThickness = shared.SpacingBetweenSlices = decimals([round(edges[0], 4)])
    corner = (spacing / edges[1] - 1) / 2

    def attributes_of(k: int) -> Dataset:
        position = decimals(apply_affine(LPS @ affine, np.array([k, corner, corner])))
        return item(SOPInstanceUID=new_uid(), InstanceNumber=k + 1, ImagePositionPatient=position)

    images = ((attributes_of(k), picture) for k, picture in enumerate(pictures))
    return _capture_files(study, shared, images)


def renderings(study: Study, label: SeriesLabel, pictures: Iterable[Array]) -> Iterator[bytes]:
    """The file of a capture of each picture, which lies in no plane and has no scale."""
    for number, picture in enumerate(pictures, start=1):
        capture = study.instance(
            uid.SecondaryCaptureImageStorage,
            label,
            number,
            Modality="MR",
            ImageType=_DERIVED,
            ConversionType="WSD",
            BurnedInAnnotation="NO",
            PatientOrientation=None,
        )
        capture.update(study.lossy_attributes)
        capture.set_pixel_data(picture, "RGB", 8, generate_instance_uid=False)
        yield encoded(capture, study.character_set)


def document(study: Study, label: SeriesLabel, pdf: bytes) -> Dataset:
    """An encapsulated PDF, which names the patient."""
    return study.instance(
        uid.EncapsulatedPDFStorage,
        label,
        1,
        Modality="DOC",
        ConversionType="WSD",
        AcquisitionDateTime=None,
        BurnedInAnnotation="YES",
        DocumentTitle=truncated(label.name, 1024),
        ConceptNameCodeSequence=[],
        VerificationFlag="UNVERIFIED",
        SourceInstanceSequence=study.sources(),
        MIMETypeOfEncapsulatedDocument="application/pdf",
        EncapsulatedDocument=pdf + b"\0" * (len(pdf) % 2),
        EncapsulatedDocumentLength=len(pdf),
    )
