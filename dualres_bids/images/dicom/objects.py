"""The grey MR series, the colour captures and the PDF, as DICOM objects."""

from collections.abc import Iterable, Iterator

import numpy as np
from pydicom import Dataset, uid

from ...geometry.grids import Array
from .series import Slice
from .study import Label, Study, decimals, fitted, item, reference_to, valid_value

#: The value of activated voxels, and the highest one of the anatomy.
MARK, BRIGHTEST = 4095, 3000
_DERIVED = ["DERIVED", "SECONDARY", "OTHER"]
#: The letters of the directions in which DICOM's axes fall and rise.
_LETTERS = ("RL", "AP", "FH")


def grey_levels(pixels: Array) -> Array:
    """A volume from 0 to `BRIGHTEST`. All slices share the scale, so none flickers."""
    low = max(float(pixels.min()), 0)
    sample = pixels[pixels > low][::7]
    high = float(np.percentile(sample, 99.5))
    planes = (np.clip((plane - low) / (high - low), 0, 1) * BRIGHTEST for plane in pixels)
    return np.stack([plane.astype("<u2") for plane in planes])


def edge_letters(orientation: Array) -> tuple[str, str]:
    """The patient's directions at a slice's left and right edges, and at its top and bottom.

    >>> edge_letters(np.array([1, 0, 0, 0, 1, 0]))
    ('RL', 'AP')
    """
    across, down = (
        _LETTERS[axis][:: 1 if vector[axis] > 0 else -1]
        for vector in orientation.reshape(2, 3)
        for axis in [np.abs(vector).argmax()]
    )
    return across, down


def _image(study: Study, kind: uid.UID, label: Label, number: int, source: Slice) -> Dataset:
    """An image without pixels, in the plane of a slice."""
    made = study.instance(
        kind,
        label,
        number,
        ImageType=_DERIVED,
        BurnedInAnnotation="NO",
        SourceImageSequence=[reference_to(source.header, source.frame)],
        ImagePositionPatient=decimals(source.position),
        ImageOrientationPatient=decimals(source.orientation),
        PixelSpacing=decimals(source.spacing),
        SliceThickness=decimals([round(study.source.distance, 4)]),
        SpacingBetweenSlices=decimals([round(study.source.distance, 4)]),
        PatientPosition=valid_value(source.header, "PatientPosition"),
    )
    made.update(study.frame_of_reference())
    made.update(study.losses)
    return made


def mr_series(study: Study, label: Label, grey: Array, activated: Array) -> Iterator[Dataset]:
    """Classic MR images of ``grey``, in which the ``activated`` voxels alone have `MARK`."""
    for number, source in enumerate(study.source.slices):
        made = _image(study, uid.MRImageStorage, label, number + 1, source)
        made.update(
            item(
                Modality="MR",
                ScanningSequence="RM",
                SequenceVariant="NONE",
                ScanOptions=None,
                MRAcquisitionType=valid_value(source.header, "MRAcquisitionType"),
                RepetitionTime=None,
                EchoTime=None,
                EchoTrainLength=None,
                WindowCenter=0.6 * BRIGHTEST,
                WindowWidth=1.2 * BRIGHTEST,
            )
        )
        pixels = np.where(activated[number], MARK, grey[number]).astype("<u2")
        made.set_pixel_data(pixels, "MONOCHROME2", 12, generate_instance_uid=False)
        yield made


def captures(
    study: Study, label: Label, pictures: Iterable[Array], spacing: float
) -> Iterator[Dataset]:
    """A secondary capture of each slice, whose picture has its corner and pixels of ``spacing``."""
    for number, (source, picture) in enumerate(zip(study.source.slices, pictures, strict=True)):
        made = _image(study, uid.SecondaryCaptureImageStorage, label, number + 1, source)
        shift = (spacing - source.spacing[::-1]) / 2 @ source.orientation.reshape(2, 3)
        made.update(
            item(
                Modality="MR",
                ConversionType="WSD",
                ImagePositionPatient=decimals(source.position + shift),
                PixelSpacing=decimals([spacing, spacing]),
                PatientOrientation=[letters[1] for letters in edge_letters(source.orientation)],
            )
        )
        made.set_pixel_data(picture, "RGB", 8, generate_instance_uid=False)
        yield made


def renderings(study: Study, label: Label, pictures: Iterable[Array]) -> Iterator[Dataset]:
    """A secondary capture of each picture, which lies in no plane and has no scale."""
    for number, picture in enumerate(pictures, start=1):
        made = study.instance(
            uid.SecondaryCaptureImageStorage,
            label,
            number,
            Modality="MR",
            ImageType=_DERIVED,
            ConversionType="WSD",
            BurnedInAnnotation="NO",
            PatientOrientation=None,
        )
        made.update(study.losses)
        made.set_pixel_data(picture, "RGB", 8, generate_instance_uid=False)
        yield made


def document(study: Study, label: Label, pdf: bytes) -> Dataset:
    """An encapsulated PDF, which names the patient."""
    return study.instance(
        uid.EncapsulatedPDFStorage,
        label,
        1,
        Modality="DOC",
        ConversionType="WSD",
        AcquisitionDateTime=None,
        BurnedInAnnotation="YES",
        DocumentTitle=fitted(label.name, 1024),
        ConceptNameCodeSequence=[],
        VerificationFlag="UNVERIFIED",
        SourceInstanceSequence=study.sources(),
        MIMETypeOfEncapsulatedDocument="application/pdf",
        EncapsulatedDocument=pdf + b"\0" * (len(pdf) % 2),
        EncapsulatedDocumentLength=len(pdf),
    )
