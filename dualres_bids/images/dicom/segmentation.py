"""The Segmentation object."""

import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from types import ModuleType

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from ...errors import MissingInputError
from ...geometry.grids import Array
from ...version import full_version
from .folders import MAKER
from .series import Slice
from .study import SeriesLabel, Study, decimals, encoded, item, new_uid, reference_to, truncated


@dataclass(frozen=True)
class Segment:
    """One segment of a Segmentation, with its RGB ``colour``.

    ``voxels`` has flat indices into the source's (slices, rows, columns), in rising order. A
    ``lesion`` was drawn by someone. An ``edited`` segment was computed, and then changed by hand.
    """

    name: str
    description: str
    colour: tuple[int, int, int]
    voxels: Array
    lesion: bool = False
    edited: bool = False


def require_highdicom() -> ModuleType:
    """Import highdicom, or raise an error that says how to install it.

    It is installed without its requirements, since one that we do not need has no wheel for Python
    3.14.
    """
    try:
        import highdicom
    except ImportError:
        command = shlex.join([sys.executable, "-m", "pip", "install", "--no-deps", "highdicom"])
        raise MissingInputError(f"The export needs highdicom; run `{command}`.") from None
    return highdicom


def check_highdicom() -> None:
    """Raise the error of `require_highdicom` if it is missing, without the time of its import."""
    if not find_spec("highdicom"):
        require_highdicom()


def _stand_ins(study: Study) -> Iterator[Dataset]:
    """A valid classic header for each slice, since highdicom trips over anonymised ones."""
    first = study.source.slices[0]
    shared = item(
        SOPClassUID=uid.MRImageStorage,
        SeriesInstanceUID=first.header.SeriesInstanceUID,
        Modality="MR",
        Rows=first.header.Rows,
        Columns=first.header.Columns,
        ImageOrientationPatient=decimals(first.orientation),
        PixelSpacing=decimals(first.spacing),
        SliceThickness=decimals([study.source.slice_spacing]),
        SpacingBetweenSlices=decimals([study.source.slice_spacing]),
        LossyImageCompression="00",
    )
    shared.update(study.patient_and_study())
    shared.update(study.frame_of_reference())
    for source in study.source.slices:
        stand_in = item(SOPInstanceUID=new_uid(), ImagePositionPatient=decimals(source.position))
        stand_in.update(shared)
        stand_in.file_meta = FileMetaDataset()
        stand_in.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        yield stand_in


def _described(number: int, segment: Segment) -> Dataset:
    """A segment's item of the SegmentSequence, with its codes and its colour."""
    from pydicom.sr.codedict import codes  # Slow to import.

    highdicom = require_highdicom()
    algorithm = None
    if segment.lesion:
        category = codes.SCT.MorphologicallyAbnormalStructure
        property_type = codes.SCT.Lesion
        algorithm_type = "MANUAL"
    else:
        category = codes.SCT.AnatomicalStructure
        property_type = codes.SCT.Brain
        algorithm_type = "SEMIAUTOMATIC" if segment.edited else "AUTOMATIC"
        algorithm = highdicom.AlgorithmIdentificationSequence(
            MAKER, codes.DCM.NeighborhoodAnalysis, full_version()
        )
    description = highdicom.seg.SegmentDescription(
        number,
        truncated(segment.name, 64),
        category,
        property_type,
        algorithm_type,
        algorithm,
        display_color=highdicom.color.CIELabColor.from_rgb(*segment.colour),
    )
    description.SegmentDescription = truncated(segment.description, 1024)
    return description


def load_highdicom() -> None:
    """Load highdicom and its tables of the standard ahead of need. That takes over a second."""
    require_highdicom().spatial.is_multiframe_image(item(SOPClassUID=uid.MRImageStorage))


def _refer_to_source(
    dataset: Dataset, study: Study, stand_ins: Sequence[Dataset], slices: Sequence[Slice]
) -> None:
    """Make a Segmentation refer to the source's ``slices``, in place of their ``stand_ins``."""
    slice_of = {
        stand_in.SOPInstanceUID: source for stand_in, source in zip(stand_ins, slices, strict=True)
    }
    for groups in dataset.PerFrameFunctionalGroupsSequence:
        reference = groups.DerivationImageSequence[0].SourceImageSequence[0]
        if source := slice_of.get(reference.ReferencedSOPInstanceUID):  # Frames may share the item.
            reference.update(reference_to(source.header, source.frame))
    dataset.SourceImageSequence = study.sources()
    dataset.ReferencedSeriesSequence[0].ReferencedInstanceSequence = study.sources()


def segmentation(study: Study, label: SeriesLabel, segments: Sequence[Segment]) -> bytes:
    """The file of a binary Segmentation, in which segments may overlap."""
    header = study.source.header
    pixels_per_slice = header.Rows * header.Columns
    # highdicom gets only the slices from the first to the last that has a segment, since it would
    # add up the empty ones too.
    first = min(segment.voxels[0] for segment in segments) // pixels_per_slice
    last = max(segment.voxels[-1] for segment in segments) // pixels_per_slice
    slices = study.source.slices[first : last + 1]
    stand_ins = list(_stand_ins(study))[first : last + 1]
    # Each mask stays whole in memory, where highdicom reads and sums them several times faster.
    masks = np.zeros((len(segments), len(slices), header.Rows, header.Columns), bool)
    for mask, segment in zip(masks, segments, strict=True):
        mask.flat[segment.voxels - first * pixels_per_slice] = True
    dataset = require_highdicom().seg.Segmentation(
        stand_ins,
        np.moveaxis(masks, 0, -1),
        "BINARY",
        [_described(number, segment) for number, segment in enumerate(segments, start=1)],
        series_instance_uid=label.uid,
        series_number=label.number,
        sop_instance_uid=new_uid(),
        instance_number=1,
        manufacturer=MAKER,
        manufacturer_model_name=MAKER,
        software_versions=full_version(),
        device_serial_number="none",
        content_label="FMRI_RESEARCH",
        content_description=truncated(label.name, 64),
    )
    dataset.update(study.patient_and_study())
    dataset.update(study.series_attributes(label))
    dataset.update(study.lossy_attributes)
    _refer_to_source(dataset, study, stand_ins, slices)
    return encoded(dataset, study.character_set)
