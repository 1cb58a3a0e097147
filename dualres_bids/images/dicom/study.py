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

#: The attributes of the patient and the study that must be present, if only empty. Anonymisers
#: remove them, or put words in their place.
_REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber"),
)
#: The attributes that are copied from the source only if they have a valid value.
_OPTIONAL = ("IssuerOfPatientID", "StudyDescription", "PatientAge")
#: The value representations that SpecificCharacterSet applies to.
_TEXT = ("LO", "LT", "PN", "SH", "ST", "UT")
#: The character sets that have one byte for each character.
_SINGLE_BYTES = [f"ISO_IR {n}" for n in (100, 101, 109, 110, 126, 127, 138, 144, 148, 166)]
#: Turns typographic minus signs and quotes into ASCII, so that Latin-1 can hold our text.
_TO_ASCII = str.maketrans("−’‘“”", "-''\"\"")


def new_uid() -> UID:
    """A UID that needs no registered root."""
    return generate_uid(None)


def truncated(text: str, size: int) -> str:
    """``text`` in at most ``size`` bytes, without the backslash that separates values.

    >>> truncated("Sprache über alles", 12)
    'Sprache ...'
    """
    raw = text.translate(_TO_ASCII).replace("\\", "/").encode("utf-8", "replace")
    return (raw if len(raw) <= size else raw[: size - 3] + b"...").decode("utf-8", "ignore")


def shortened(name: str, size: int) -> str:
    """A name on one line of ``size`` bytes. It keeps its end, which may tell left from right.

    >>> shortened("Sequential finger opposition: left hand", 27)
    'Sequentia...tion: left hand'
    """
    raw = truncated(" ".join(name.split()), 10_000).encode()
    if len(raw) > size:
        start = (size - 3) * 2 // 5
        raw = raw[:start] + b"..." + raw[start + 3 - size :]
    return raw.decode("utf-8", "ignore")


def decimals(values: Iterable[float]) -> list[DSfloat]:
    """Numbers in the 16 characters that DICOM allows."""
    return [DSfloat(round(float(value), 9), auto_format=True) for value in values]


def valid_value(header: Dataset, key: str) -> str:
    """An attribute of the source as text, or "" if it is absent or not valid for its VR."""
    vr = dictionary_VR(key)
    with contextlib.suppress(ValueError, TypeError):
        stored = header.get(key) or ""
        value = "\\".join(map(str, stored)) if isinstance(stored, MultiValue) else str(stored)
        if vr not in _TEXT:
            validate_value(vr, value, config.RAISE)
        # Parsing raises for a date or a time that has the right form, but cannot be.
        if vr == "DA":
            DA(value)
        if vr == "TM":
            TM(value)
        if key != "PatientSex" or value in ("M", "F", "O"):
            return value
    return ""


def _method_of_removal(header: Dataset) -> list[str]:
    """The DeidentificationMethod of an anonymised source, which DICOM requires of each object."""
    methods = [text for text in valid_value(header, "DeidentificationMethod").split("\\") if text]
    if not methods:
        codes = header.get("DeidentificationMethodCodeSequence") or ()
        meanings = [str(code.get("CodeMeaning", "")) for code in codes]
        methods = [meaning for meaning in meanings if meaning] or ["as in the source series"]
    return [truncated(method, 64) for method in methods]


def item(**attributes: object) -> Dataset:
    """A data set of these attributes, by their DICOM keywords."""
    dataset = Dataset()
    for key, value in attributes.items():
        setattr(dataset, key, value)
    return dataset


def reference_to(header: Dataset, frame: int | None = None) -> Dataset:
    """An item that refers to a file, or to one of its frames."""
    return item(
        ReferencedSOPClassUID=header.SOPClassUID,
        ReferencedSOPInstanceUID=header.SOPInstanceUID,
        **({"ReferencedFrameNumber": frame} if frame else {}),
    )


@dataclass(frozen=True)
class SeriesLabel:
    """A new series: its ``number``, its ``name`` in a PACS's list, and its ``uid``.

    ``account`` is the full description, with the thresholds and the caveats.
    """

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
        """The source's SpecificCharacterSet, in which its values fit."""
        return self.source.header.get("SpecificCharacterSet")

    def patient_and_study(self) -> Dataset:
        """The attributes of the patient and of the study, copied from the source."""
        header = self.source.header
        dataset = item(**{key: valid_value(header, key) for key in _REQUIRED})
        for key in _OPTIONAL:
            if value := valid_value(header, key):
                setattr(dataset, key, value)
        dataset.StudyInstanceUID = header.StudyInstanceUID
        if valid_value(header, "PatientIdentityRemoved") == "YES":
            dataset.PatientIdentityRemoved = "YES"
            dataset.DeidentificationMethod = _method_of_removal(header)
        return dataset

    @cached_property
    def lossy_attributes(self) -> Dataset:
        """The attributes that say that the source was once compressed with loss, if it was."""
        headers = (image.header for image in self.source.slices)
        lossy = (header for header in headers if header.get("LossyImageCompression") == "01")
        header = next(lossy, None)
        if not header:
            return Dataset()
        keys = "LossyImageCompressionRatio", "LossyImageCompressionMethod"
        details = {key: header.get(key) for key in keys if header.get(key)}
        return item(LossyImageCompression="01", **details)

    def frame_of_reference(self) -> Dataset:
        """The source's frame of reference. If it has none, the new objects at least share one."""
        header = self.source.header
        return item(
            FrameOfReferenceUID=header.get("FrameOfReferenceUID") or self._spare_frame,
            PositionReferenceIndicator=valid_value(header, "PositionReferenceIndicator"),
        )

    def sources(self) -> list[Dataset]:
        """An item that refers to each of the source's files."""
        headers = {id(image.header): image.header for image in self.source.slices}
        return list(map(reference_to, headers.values()))

    def series_attributes(self, label: SeriesLabel) -> Dataset:
        """The attributes of the series ``label``, which say that it is derived and for research."""
        date = f"{self.now:%Y%m%d}"
        time = f"{self.now:%H%M%S}"
        return item(
            SeriesInstanceUID=label.uid,
            SeriesNumber=label.number,
            SeriesDescription=truncated(label.name, 64),
            SeriesDate=date,
            SeriesTime=time,
            ContentDate=date,
            ContentTime=time,
            ContentQualification="RESEARCH",
            DerivationDescription=truncated(" ".join(label.account.split()), 1024),
            ImageComments=truncated(label.account.replace("\n", "\r\n"), 10240),
            BodyPartExamined="BRAIN",
            Manufacturer=MAKER,
            ManufacturerModelName=MAKER,
            SoftwareVersions=full_version(),
        )

    def instance(
        self, sop_class: UID, label: SeriesLabel, number: int, **attributes: object
    ) -> Dataset:
        """A new object of the series ``label``."""
        dataset = item(
            SOPClassUID=sop_class, SOPInstanceUID=new_uid(), InstanceNumber=number, **attributes
        )
        dataset.update(self.patient_and_study())
        dataset.update(self.series_attributes(label))
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        return dataset


def _character_set(text: str, preferred: object) -> str:
    """The SpecificCharacterSet in which to encode ``text``.

    That is Latin-1 if it fits, since old systems read it too. Next comes the ``preferred`` set if
    that has single bytes, and last UTF-8.
    """
    for name in ("ISO_IR 100", preferred):
        if name in _SINGLE_BYTES:
            with contextlib.suppress(UnicodeError):
                if not re.search(rb"[\x7f-\x9f]", text.encode(python_encoding[str(name)])):
                    return str(name)
    return "ISO_IR 192"


def encoded(dataset: Dataset, preferred: object = None) -> bytes:
    """A file's content. ``preferred`` is the source's character set, in which its values fit."""
    text = "".join(str(element.value or "") for element in dataset.iterall() if element.VR in _TEXT)
    dataset.SpecificCharacterSet = _character_set(text, preferred)
    if dataset.SpecificCharacterSet == "ISO_IR 192" and "StudyDescription" in dataset:
        dataset.StudyDescription = truncated(dataset.StudyDescription, 64)  # Some count its bytes.
    buffer = io.BytesIO()
    dataset.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()
