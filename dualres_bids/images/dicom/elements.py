"""The undecoded values of a DICOM file's first attributes.

pydicom takes a millisecond for a file, and an exam may have 50,000. The usual encodings are
therefore walked here, several times as fast; pydicom reads any other.
"""

import io
import struct
from collections.abc import Set

from pydicom import uid
from pydicom.filereader import read_partial

#: The tag of the file's own SOP class, MediaStorageSOPClassUID, which alone tells a DICOMDIR.
MEDIA_CLASS = 0x00020002
#: The tag of TransferSyntaxUID.
_SYNTAX = 0x00020010
#: Every tag of the file meta information is below this.
_AFTER_META = 0x00030000
#: The offset of the first element, after the preamble and "DICM".
_FIRST_ELEMENT = 132
#: The group of the tags of items and delimiters, which have no value representation.
_DELIMITER_GROUP = 0xFFFE
#: The tag that ends an item of undefined length.
_ITEM_END = 0xFFFEE00D
#: The tag that ends a sequence of undefined length.
_SEQUENCE_END = 0xFFFEE0DD
#: The length that says that a delimiter ends the value.
_UNDEFINED_LENGTH = 0xFFFFFFFF
#: The transfer syntaxes that are left to pydicom.
_UNUSUAL = uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian
#: The value representations whose length takes two bytes (PS3.5, 7.1.2).
_SHORT = frozenset(b"AE AS AT CS DA DS DT FL FD IS LO LT PN SH SL SS ST TM UI UL US".split())
#: The value representations whose length takes four bytes.
_LONG = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())
#: Reads an element's group, number, value representation and short length at an offset.
_explicit_head = struct.Struct("<HH2sH").unpack_from
#: Reads a length of four bytes at an offset.
_length_at = struct.Struct("<I").unpack_from


class _UnusualError(Exception):
    """The file is for pydicom to read."""


def _walk(
    content: bytes, offset: int, last: int, wanted: Set[int], is_implicit: bool
) -> tuple[dict[int, bytes], int]:
    """Read elements from ``offset`` up to the tag ``last``.

    Returns the ``wanted`` values outside any sequence, by tag, and the offset of the next element.
    """
    values = {}
    depth = 0
    size = len(content)
    while offset < size:
        group, element, vr, length = _explicit_head(content, offset)
        tag = group << 16 | element
        if tag > last and not depth:
            break
        if is_implicit or group == _DELIMITER_GROUP:
            length = _length_at(content, offset + 4)[0]
            offset = offset + 8
        elif vr in _SHORT:
            offset += 8
        elif vr in _LONG:
            length = _length_at(content, offset + 8)[0]
            offset = offset + 12
            if length == _UNDEFINED_LENGTH and vr != b"SQ":
                raise _UnusualError
        else:
            raise _UnusualError
        if length == _UNDEFINED_LENGTH:  # A sequence or an item, whose end is marked.
            depth += 1
        elif depth and tag in (_ITEM_END, _SEQUENCE_END):
            depth -= 1
        else:
            if tag in wanted and not depth:
                values[tag] = content[offset : offset + length]
            offset += length
    if offset > size or depth:
        raise _UnusualError
    return values, offset


def _by_walking(content: bytes, wanted: Set[int]) -> dict[int, bytes]:
    if content[128:_FIRST_ELEMENT] != b"DICM":
        raise _UnusualError
    meta, offset = _walk(
        content, _FIRST_ELEMENT, _AFTER_META, {MEDIA_CLASS, _SYNTAX}, is_implicit=False
    )
    syntax = meta.get(_SYNTAX, b"").strip(b" \0").decode("latin-1")
    is_implicit = syntax == uid.ImplicitVRLittleEndian
    looks_explicit = content[offset + 4 : offset + 6] in _SHORT | _LONG
    if not syntax or syntax in _UNUSUAL or is_implicit == looks_explicit:
        raise _UnusualError
    return meta | _walk(content, offset, max(wanted), wanted, is_implicit)[0]


def _by_pydicom(content: bytes, wanted: Set[int]) -> dict[int, bytes]:
    last = max(wanted)
    dataset = read_partial(io.BytesIO(content), lambda tag, *_: int(tag) > last, force=True)
    raw = {tag: getattr(dataset.get_item(tag), "value", None) for tag in wanted}
    values = {tag: value for tag, value in raw.items() if isinstance(value, bytes)}
    return values | {
        MEDIA_CLASS: str(dataset.file_meta.get("MediaStorageSOPClassUID", "")).encode()
    }


def values_in(content: bytes, wanted: Set[int]) -> dict[int, bytes]:
    """The raw values by tag of the ``wanted`` top-level attributes, and of `MEDIA_CLASS`."""
    try:
        return _by_walking(content, wanted)
    except (_UnusualError, struct.error):
        return _by_pydicom(content, wanted)
