"""What every derived object says: whose it is, where it belongs, and that it is for research."""

import contextlib
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

from pydicom import Dataset, config
from pydicom.charset import python_encoding
from pydicom.datadict import dictionary_VR
from pydicom.dataset import FileMetaDataset
from pydicom.multival import MultiValue
from pydicom.uid import UID, ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import DA, TM, DSfloat, validate_value

from ...version import full_version
from .folders import MAKER
from .series import Series

#: These must be present, if only empty. Anonymisers remove them, or put words in their place.
_REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber"),
)
_OPTIONAL = ("IssuerOfPatientID", "StudyDescription", "PatientAge")
_TEXT = ("LO", "LT", "PN", "SH", "ST", "UT")
_SINGLE_BYTES = [f"ISO_IR {n}" for n in (100, 101, 109, 110, 126, 127, 138, 144, 148, 166)]
_TYPEWRITER = str.maketrans("−’‘“”", "-''\"\"")


def new_uid() -> UID:
    """A UID that needs no registered root."""
    return generate_uid(None)


def fitted(text: str, size: int) -> str:
    """``text`` in at most ``size`` bytes, without the backslash that separates values.

    >>> fitted("Sprache über alles", 12)
    'Sprache ...'
    """
    raw = text.translate(_TYPEWRITER).replace("\\", "/").encode("utf-8", "replace")
    return (raw if len(raw) <= size else raw[: size - 3] + b"...").decode("utf-8", "ignore")


def shortened(name: str, size: int) -> str:
    """A name on one line of ``size`` bytes. It keeps its end, which may tell left from right.

    >>> shortened("Sequential finger opposition: left hand", 27)
    'Sequentia...tion: left hand'
    """
    raw = fitted(" ".join(name.split()), 10_000).encode()
    if len(raw) > size:
        start = (size - 3) * 2 // 5
        raw = raw[:start] + b"..." + raw[start + 3 - size :]
    return raw.decode("utf-8", "ignore")


def decimals(values: Iterable[float]) -> list[DSfloat]:
    """Numbers in the 16 characters that DICOM allows."""
    return [DSfloat(round(float(value), 9), auto_format=True) for value in values]


def valid_value(header: Dataset, key: str) -> str:
    """An attribute of the source as text, or nothing if it is absent or not of its kind."""
    kind = dictionary_VR(key)
    with contextlib.suppress(ValueError, TypeError):
        stored = header.get(key) or ""
        value = "\\".join(map(str, stored)) if isinstance(stored, MultiValue) else str(stored)
        if kind not in _TEXT:
            validate_value(kind, value, config.RAISE)
            {"DA": DA, "TM": TM}.get(kind, str)(value)
        return value if key != "PatientSex" or value in ("M", "F", "O") else ""
    return ""


def _method_of_removal(header: Dataset) -> list[str]:
    """How a source was anonymised, which DICOM wants to know of every such object."""
    codes = (
        str(c.get("CodeMeaning", ""))
        for c in header.get("DeidentificationMethodCodeSequence") or ()
    )
    words = valid_value(header, "DeidentificationMethod").split("\\")
    methods = list(filter(None, words)) or list(filter(None, codes)) or ["as in the source series"]
    return [fitted(each, 64) for each in methods]


def item(**attributes: object) -> Dataset:
    """A data set of these attributes."""
    made = Dataset()
    for key, value in attributes.items():
        setattr(made, key, value)
    return made


def reference_to(header: Dataset, frame: int | None = None) -> Dataset:
    """An item that refers to a file, or to one of its frames."""
    return item(
        ReferencedSOPClassUID=header.SOPClassUID,
        ReferencedSOPInstanceUID=header.SOPInstanceUID,
        **({"ReferencedFrameNumber": frame} if frame else {}),
    )


@dataclass(frozen=True)
class Label:
    """A new series: its ``number``, the ``name`` in a PACS's list, and the whole ``account``."""

    number: int
    name: str
    account: str
    uid: UID = field(default_factory=new_uid)


@dataclass(frozen=True)
class Study:
    """The study of ``source``, as one export adds to it."""

    source: Series
    now: datetime = field(default_factory=datetime.now)
    _spare_frame: UID = field(default_factory=new_uid)

    @property
    def character_set(self) -> object:
        """The source's, in which its values fit."""
        return self.source.header.get("SpecificCharacterSet")

    def belonging(self) -> Dataset:
        """The patient and the study."""
        header = self.source.header
        made = item(**{key: valid_value(header, key) for key in _REQUIRED})
        made.update(
            item(**{key: value for key in _OPTIONAL if (value := valid_value(header, key))})
        )
        made.StudyInstanceUID = header.StudyInstanceUID
        if valid_value(header, "PatientIdentityRemoved") == "YES":
            made.PatientIdentityRemoved = "YES"
            made.DeidentificationMethod = _method_of_removal(header)
        return made

    @cached_property
    def losses(self) -> Dataset:
        """What says that the source's pixels were once compressed with loss, if they were."""
        lossy = (
            s.header for s in self.source.slices if s.header.get("LossyImageCompression") == "01"
        )
        if not (header := next(lossy, None)):
            return Dataset()
        keys = "LossyImageCompressionRatio", "LossyImageCompressionMethod"
        return item(LossyImageCompression="01", **{k: header.get(k) for k in keys if header.get(k)})

    def frame_of_reference(self) -> Dataset:
        """The source's. If it has none, the new objects at least share one."""
        header = self.source.header
        return item(
            FrameOfReferenceUID=header.get("FrameOfReferenceUID") or self._spare_frame,
            PositionReferenceIndicator=valid_value(header, "PositionReferenceIndicator"),
        )

    def sources(self) -> list[Dataset]:
        """An item for each of the source's files."""
        headers = {id(each.header): each.header for each in self.source.slices}
        return list(map(reference_to, headers.values()))

    def marks(self, label: Label) -> Dataset:
        """What says that an object is derived and for research, with its thresholds and caveats."""
        date = f"{self.now:%Y%m%d}"
        time = f"{self.now:%H%M%S}"
        return item(
            SeriesInstanceUID=label.uid,
            SeriesNumber=label.number,
            SeriesDescription=fitted(label.name, 64),
            SeriesDate=date,
            SeriesTime=time,
            ContentDate=date,
            ContentTime=time,
            ContentQualification="RESEARCH",
            DerivationDescription=fitted(" ".join(label.account.split()), 1024),
            ImageComments=fitted(label.account.replace("\n", "\r\n"), 10240),
            BodyPartExamined="BRAIN",
            Manufacturer=MAKER,
            ManufacturerModelName=MAKER,
            SoftwareVersions=full_version(),
        )

    def instance(self, kind: UID, label: Label, number: int, **attributes: object) -> Dataset:
        """A new object of the series ``label``."""
        made = item(SOPClassUID=kind, SOPInstanceUID=new_uid(), InstanceNumber=number, **attributes)
        made.update(self.belonging())
        made.update(self.marks(label))
        made.file_meta = FileMetaDataset()
        made.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        return made


def _character_set(text: str, preferred: object) -> str:
    """Latin-1, which old systems also read; else a source's own set of single bytes; else UTF-8."""
    for name in ("ISO_IR 100", preferred):
        if name in _SINGLE_BYTES:
            with contextlib.suppress(UnicodeError):
                if not re.search(rb"[\x7f-\x9f]", text.encode(python_encoding[str(name)])):
                    return str(name)
    return "ISO_IR 192"


def encoded(dataset: Dataset, preferred: object = None) -> bytes:
    """A file's content. ``preferred`` is the source's character set, in which its values fit."""
    text = "".join(str(each.value or "") for each in dataset.iterall() if each.VR in _TEXT)
    dataset.SpecificCharacterSet = _character_set(text, preferred)
    if dataset.SpecificCharacterSet == "ISO_IR 192" and "StudyDescription" in dataset:
        dataset.StudyDescription = fitted(dataset.StudyDescription, 64)  # Some count its bytes.
    buffer = io.BytesIO()
    dataset.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()
