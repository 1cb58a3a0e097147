"""Many files that differ in a few attributes. What they share is encoded once."""

import io
from copy import copy

from pydicom import Dataset, dcmread
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element, write_file_meta_info

from ...geometry.grids import Array
from .study import encoded

_PREAMBLE = bytes(128) + b"DICM"


def _buffer() -> DicomBytesIO:
    """An empty buffer for the transfer syntax Explicit VR Little Endian."""
    buffer = DicomBytesIO()
    buffer.is_little_endian = True
    buffer.is_implicit_VR = False
    return buffer


def _elements(dataset: Dataset) -> dict[int, bytes]:
    """Each element's bytes, by its tag. Any text must be encoded already, or be ASCII."""
    elements = {}
    for element in dataset.elements():
        buffer = _buffer()
        write_data_element(buffer, element)
        elements[int(element.tag)] = buffer.getvalue()
    return elements


class Template:
    """The encoded attributes that the images of a series share.

    ``shared`` is one whole image. ``preferred`` is the source's character set.
    """

    def __init__(self, shared: Dataset, preferred: object) -> None:
        written = dcmread(io.BytesIO(encoded(shared, preferred)))
        self._pixels = copy(written["PixelData"])
        del written.PixelData
        self._meta = written.file_meta
        self._elements = _elements(written)

    def filled(self, attributes: Dataset, pixels: Array) -> bytes:
        """The file of one image, with its ``pixels`` and the ``attributes`` in which it differs."""
        self._meta.MediaStorageSOPInstanceUID = attributes.SOPInstanceUID
        self._pixels.value = pixels.tobytes()
        buffer = _buffer()
        buffer.write(_PREAMBLE)
        write_file_meta_info(buffer, self._meta)
        for _, element in sorted((self._elements | _elements(attributes)).items()):
            buffer.write(element)
        write_data_element(buffer, self._pixels)
        return buffer.getvalue()
