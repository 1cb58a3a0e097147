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
from .study import Label, Study, decimals, encoded, fitted, item, new_uid, reference_to


@dataclass(frozen=True)
class Segment:
    """Some of the source's ``voxels``, by their flat indices in rising order.

    A ``lesion`` was drawn by someone. An ``edited`` one was computed, and then changed by hand.
    """

    name: str
    description: str
    colour: tuple[int, int, int]
    voxels: Array
    lesion: bool = False
    edited: bool = False


def require_highdicom() -> ModuleType:
    """One of highdicom's requirements has no wheel for Python 3.14, and we do not need that one."""
    try:
        import highdicom
    except ImportError:
        line = shlex.join([sys.executable, "-m", "pip", "install", "--no-deps", "highdicom"])
        raise MissingInputError(f"The export needs highdicom; run `{line}`.") from None
    return highdicom


def check_highdicom() -> None:
    """Refuse now what `require_highdicom` would, without the time of its import."""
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
        SliceThickness=decimals([study.source.distance]),
        SpacingBetweenSlices=decimals([study.source.distance]),
        LossyImageCompression="00",
    )
    shared.update(study.belonging())
    shared.update(study.frame_of_reference())
    for source in study.source.slices:
        made = item(SOPInstanceUID=new_uid(), ImagePositionPatient=decimals(source.position))
        made.update(shared)
        made.file_meta = FileMetaDataset()
        made.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        yield made


def _described(number: int, segment: Segment) -> Dataset:
    from pydicom.sr.codedict import codes  # Slow to import.

    highdicom = require_highdicom()
    terms = codes.SCT
    method = highdicom.AlgorithmIdentificationSequence(
        MAKER, codes.DCM.NeighborhoodAnalysis, full_version()
    )
    computed = "SEMIAUTOMATIC" if segment.edited else "AUTOMATIC"
    kind = (
        (terms.MorphologicallyAbnormalStructure, terms.Lesion, "MANUAL")
        if segment.lesion
        else (terms.AnatomicalStructure, terms.Brain, computed, method)
    )
    colour = highdicom.color.CIELabColor.from_rgb(*segment.colour)
    made = highdicom.seg.SegmentDescription(
        number, fitted(segment.name, 64), *kind, display_color=colour
    )
    made.SegmentDescription = fitted(segment.description, 1024)
    return made


def load_highdicom() -> None:
    """That takes over a second, with its tables of the standard."""
    require_highdicom().spatial.is_multiframe_image(item(SOPClassUID=uid.MRImageStorage))


def segmentation(study: Study, label: Label, segments: Sequence[Segment]) -> bytes:
    """The file of a binary Segmentation, in which segments may overlap."""
    header = study.source.header
    area = header.Rows * header.Columns
    # highdicom would add up the empty slices too.
    first = min(each.voxels[0] for each in segments) // area
    span = slice(first, max(each.voxels[-1] for each in segments) // area + 1)
    slices = study.source.slices[span]
    stand_ins = list(_stand_ins(study))[span]
    # Each mask stays whole in memory, where highdicom reads and sums them several times faster.
    masks = np.zeros((len(segments), len(slices), header.Rows, header.Columns), bool)
    for mask, segment in zip(masks, segments, strict=True):
        mask.flat[segment.voxels - first * area] = True
    made = require_highdicom().seg.Segmentation(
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
        content_description=fitted(label.name, 64),
    )
    made.update(study.belonging())
    made.update(study.marks(label))
    made.update(study.losses)
    real = {s.SOPInstanceUID: each for s, each in zip(stand_ins, slices, strict=True)}
    for groups in made.PerFrameFunctionalGroupsSequence:
        reference = groups.DerivationImageSequence[0].SourceImageSequence[0]
        if source := real.get(reference.ReferencedSOPInstanceUID):  # Frames may share the item.
            reference.update(reference_to(source.header, source.frame))
    made.SourceImageSequence = study.sources()
    made.ReferencedSeriesSequence[0].ReferencedInstanceSequence = study.sources()
    return encoded(made, study.character_set)
