"""The few attributes that are read of every file. They stay undecoded, as there may be 50,000."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from pydicom import uid
from pydicom.datadict import tag_for_keyword

from ..errors import raise_if_passing
from ..images.dicom.elements import MEDIA_CLASS, values_in
from ..images.dicom.folders import looks_like_dicom
from ..images.dicom.privacy import silenced
from ..processes import helpers
from .clocks import CLOCKS, COUNTERS, RTIA_TIMER
from .patient import PATIENT_KEYS
from .unpacking import InputFile

#: The SOP classes of MR images.
MR_CLASSES = (
    uid.MRImageStorage,
    uid.EnhancedMRImageStorage,
    uid.LegacyConvertedEnhancedMRImageStorage,
)
#: dcm2niix splits a series whose files differ in these.
VISIT_KEYS = "StudyInstanceUID", "StudyDate", "StudyTime"
#: The attributes that are read of every file.
_KEYS = (
    *(*PATIENT_KEYS, *VISIT_KEYS, *COUNTERS, *CLOCKS),
    *("SOPClassUID", "SOPInstanceUID", "InstanceNumber", "ImagePositionPatient", "ImageType"),
    *("SeriesInstanceUID", "SeriesNumber", "SeriesTime", "SeriesDescription", "ProtocolName"),
    *("Manufacturer", "RepetitionTime", "SliceThickness", "EchoNumbers", "EchoTime"),
    *("ImageOrientationPatient", "ScanningSequence"),
)
#: The tag of `RTIA_TIMER`, which is private and so has no keyword.
_RTIA_TIMER_TAG = 0x0021105E
#: The keyword of each tag that is read.
_TAGS = {tag_for_keyword(key) or _RTIA_TIMER_TAG: key for key in _KEYS}
#: The SOP class of a DICOMDIR, which only lists other files.
_DICOMDIR = uid.MediaStorageDirectoryStorage.encode()
#: The tag (7FE0,0010), as a little-endian file has it.
_PIXEL_DATA_TAG = b"\xe0\x7f\x10\x00"
#: A helper process is given so many files at a time.
_FILES_IN_A_BATCH = 250


@dataclass(frozen=True)
class DicomFile:
    """A DICOM file, with the undecoded ``values`` of some attributes by their keywords.

    ``checksum`` is the digest of the whole file, and ``pixels`` that of its pixel data.
    """

    item: InputFile
    size: int
    checksum: bytes
    pixels: bytes
    values: dict[str, bytes]

    def of(self, keys: Sequence[str]) -> tuple[bytes, ...]:
        """The values of these attributes."""
        return tuple(map(self.values.__getitem__, keys))

    def whole_number(self, key: str) -> int | None:
        """An attribute as an integer, or ``None`` if it is none."""
        with suppress(ValueError):
            return int(self.values[key])
        return None

    @property
    def types(self) -> list[bytes]:
        """The words of its image type."""
        return self.values["ImageType"].split(b"\\")

    @property
    def is_mr(self) -> bool:
        """Whether it is an MR image."""
        return self.values["SOPClassUID"].decode("latin-1") in MR_CLASSES


def _read_file(item: InputFile) -> DicomFile | None:
    """A file's attributes, or ``None`` if it is no DICOM file or is a DICOMDIR."""
    with open(item.path, "rb", buffering=0) as stream:
        if not looks_like_dicom(stream.read(132)):
            return None
        stream.seek(0)
        content = stream.readall()
    by_tag = values_in(content, _TAGS.keys())
    if by_tag.get(MEDIA_CLASS, b"").strip(b" \0") == _DICOMDIR:
        return None
    values = {key: by_tag.get(tag, b"").strip(b" \0") for tag, key in _TAGS.items()}
    if not values["Manufacturer"].upper().startswith(b"GE"):
        values[RTIA_TIMER] = b""
    header_size = max(content.rfind(_PIXEL_DATA_TAG), 0)
    pixels = hashlib.sha256(memoryview(content)[header_size:]).digest()
    checksum = hashlib.sha256(content[:header_size] + pixels).digest()
    return DicomFile(item, len(content), checksum, pixels, values)


def _read_files(items: Sequence[InputFile]) -> list[DicomFile | bool]:
    """For each file, its attributes; else ``True`` if it is damaged, ``False`` if not DICOM."""
    results: list[DicomFile | bool] = []
    with silenced():
        for item in items:
            if item.damaged:
                results.append(True)
                continue
            try:
                file = _read_file(item)
            except Exception as error:  # pydicom has no one kind of error for a damaged file.
                raise_if_passing(error, item.name)
                results.append(True)
                continue
            if file is None:
                results.append(False)
            else:
                results.append(file if file.values["SeriesInstanceUID"] else True)
    return results


def read_attributes(
    items: Sequence[InputFile], cores: int, meanwhile: Callable[[], None]
) -> list[DicomFile | bool]:
    """For each file, its attributes; else ``True`` if it is damaged, ``False`` if not DICOM.

    If helper processes can read some, this one first does what it can do ``meanwhile``. It then
    takes over their batches from the end.
    """
    batches = [items[k : k + _FILES_IN_A_BATCH] for k in range(0, len(items), _FILES_IN_A_BATCH)]
    with helpers(min(cores, len(batches) // 4) - 1, "read the headers") as others:
        if not others.pool:
            return _read_files(items)
        futures = [others.pool.submit(_read_files, batch) for batch in batches]
        meanwhile()
        from_the_end = [
            _read_files(batch) if future.cancel() else future.result()
            for batch, future in zip(batches[::-1], futures[::-1], strict=True)
        ]
    return [result for batch in from_the_end[::-1] for result in batch]
