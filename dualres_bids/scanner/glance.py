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
from .heap import Item
from .patient import PERSON

MR = uid.MRImageStorage, uid.EnhancedMRImageStorage, uid.LegacyConvertedEnhancedMRImageStorage
#: dcm2niix splits a series whose files differ in these.
VISIT = "StudyInstanceUID", "StudyDate", "StudyTime"
_KEYS = (
    *(*PERSON, *VISIT, *COUNTERS, *CLOCKS),
    *("SOPClassUID", "SOPInstanceUID", "InstanceNumber", "ImagePositionPatient", "ImageType"),
    *("SeriesInstanceUID", "SeriesNumber", "SeriesTime", "SeriesDescription", "ProtocolName"),
    *("Manufacturer", "RepetitionTime", "SliceThickness", "EchoNumbers", "EchoTime"),
    *("ImageOrientationPatient", "ScanningSequence"),
)
_TAGS = {tag_for_keyword(key) or 0x0021105E: key for key in _KEYS}
_DICOMDIR = uid.MediaStorageDirectoryStorage.encode()
_PIXEL_DATA_TAG = b"\xe0\x7f\x10\x00"
_FILES_IN_A_BATCH = 250


@dataclass(frozen=True)
class File:
    """A DICOM file. ``checksum`` is of all of it, and ``pixels`` is that of its pixel data."""

    item: Item
    size: int
    checksum: bytes
    pixels: bytes
    values: dict[str, bytes]

    def of(self, keys: Sequence[str]) -> tuple[bytes, ...]:
        """Some of its attributes."""
        return tuple(map(self.values.__getitem__, keys))

    def whole_number(self, key: str) -> int | None:
        """An attribute that is one, if the file has it."""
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
        return self.values["SOPClassUID"].decode("latin-1") in MR


def _glance(item: Item) -> File | None:
    with open(item.path, "rb", buffering=0) as stream:
        if not looks_like_dicom(stream.read(132)):
            return None
        stream.seek(0)
        content = stream.readall()
    found = values_in(content, _TAGS.keys())
    if found.get(MEDIA_CLASS, b"").strip(b" \0") == _DICOMDIR:
        return None
    values = {key: found.get(tag, b"").strip(b" \0") for tag, key in _TAGS.items()}
    if not values["Manufacturer"].upper().startswith(b"GE"):
        values[RTIA_TIMER] = b""
    header_size = max(content.rfind(_PIXEL_DATA_TAG), 0)
    pixels = hashlib.sha256(memoryview(content)[header_size:]).digest()
    checksum = hashlib.sha256(content[:header_size] + pixels).digest()
    return File(item, len(content), checksum, pixels, values)


def _glances(items: Sequence[Item]) -> list[File | bool]:
    found: list[File | bool] = []
    with silenced():
        for item in items:
            try:
                file = None if item.damaged else _glance(item)
                whole = file and file.values["SeriesInstanceUID"]
                found.append(file if file and whole else bool(file) or item.damaged)
            except Exception as error:  # pydicom has no one kind of error for a damaged file.
                raise_if_passing(error, item.name)
                found.append(True)
    return found


def glance_at(
    items: Sequence[Item], cores: int, meanwhile: Callable[[], None]
) -> list[File | bool]:
    """Each file's attributes; or else whether it is DICOM all the same, and so damaged.

    If other processes can read some, this one first does what it can do ``meanwhile``.
    """
    batches = [items[k : k + _FILES_IN_A_BATCH] for k in range(0, len(items), _FILES_IN_A_BATCH)]
    with helpers(min(cores, len(batches) // 4) - 1, "read the headers") as others:
        if not others.pool:
            return _glances(items)
        futures = [others.pool.submit(_glances, batch) for batch in batches]
        meanwhile()
        from_the_end = [
            _glances(batch) if future.cancel() else future.result()
            for batch, future in zip(batches[::-1], futures[::-1], strict=True)
        ]
    return [each for batch in from_the_end[::-1] for each in batch]
