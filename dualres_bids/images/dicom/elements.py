"""The undecoded values of a DICOM file's first attributes.

pydicom takes a millisecond for a file, and an exam may have 50,000. The usual encodings are
therefore walked here, several times as fast; pydicom reads any other.
"""

import io
import struct
from collections.abc import Set

from pydicom import uid
from pydicom.filereader import read_partial

#: The file's own SOP class, which alone tells a DICOMDIR.
MEDIA_CLASS = 0x00020002
_SYNTAX = 0x00020010
_AFTER_META = 0x00030000
_PREAMBLE = 132
_ITEM_END = 0xFFFEE00D
_SEQUENCE_END = 0xFFFEE0DD
_UNDEFINED = 0xFFFFFFFF
_UNUSUAL = uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian
#: The value representations whose length takes two bytes, and four (PS3.5, 7.1.2).
_SHORT = frozenset(b"AE AS AT CS DA DS DT FL FD IS LO LT PN SH SL SS ST TM UI UL US".split())
_LONG = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())
_explicit_head = struct.Struct("<HH2sH").unpack_from
_length_at = struct.Struct("<I").unpack_from


class _UnusualError(Exception):
    """The file is for pydicom to read."""


def _walk(
    content: bytes, at: int, last: int, wanted: Set[int], is_implicit: bool
) -> tuple[dict[int, bytes], int]:
    """The ``wanted`` values from the offset ``at`` up to the tag ``last``, and the next offset."""
    values = {}
    depth = 0
    size = len(content)
    while at < size:
        group, element, kind, length = _explicit_head(content, at)
        tag = group << 16 | element
        if tag > last and not depth:
            break
        if is_implicit or group == 0xFFFE:
            length = _length_at(content, at + 4)[0]
            at = at + 8
        elif kind in _SHORT:
            at += 8
        elif kind in _LONG:
            length = _length_at(content, at + 8)[0]
            at = at + 12
            if length == _UNDEFINED and kind != b"SQ":
                raise _UnusualError
        else:
            raise _UnusualError
        if length == _UNDEFINED:  # A sequence or an item, whose end is marked.
            depth += 1
        elif depth and tag in (_ITEM_END, _SEQUENCE_END):
            depth -= 1
        else:
            if tag in wanted and not depth:
                values[tag] = content[at : at + length]
            at += length
    if at > size or depth:
        raise _UnusualError
    return values, at


def _by_walking(content: bytes, wanted: Set[int]) -> dict[int, bytes]:
    if content[128:_PREAMBLE] != b"DICM":
        raise _UnusualError
    meta, at = _walk(content, _PREAMBLE, _AFTER_META, {MEDIA_CLASS, _SYNTAX}, is_implicit=False)
    syntax = meta.get(_SYNTAX, b"").strip(b" \0").decode("latin-1")
    is_implicit = syntax == uid.ImplicitVRLittleEndian
    looks_explicit = content[at + 4 : at + 6] in _SHORT | _LONG
    if not syntax or syntax in _UNUSUAL or is_implicit == looks_explicit:
        raise _UnusualError
    return meta | _walk(content, at, max(wanted), wanted, is_implicit)[0]


def _by_pydicom(content: bytes, wanted: Set[int]) -> dict[int, bytes]:
    last = max(wanted)
    found = read_partial(io.BytesIO(content), lambda tag, *_: int(tag) > last, force=True)
    raw = {tag: getattr(found.get_item(tag), "value", None) for tag in wanted}
    values = {tag: value for tag, value in raw.items() if isinstance(value, bytes)}
    return values | {MEDIA_CLASS: str(found.file_meta.get("MediaStorageSOPClassUID", "")).encode()}


def values_in(content: bytes, wanted: Set[int]) -> dict[int, bytes]:
    """Those of the ``wanted`` tags that a file has outside its sequences, and its `MEDIA_CLASS`."""
    try:
        return _by_walking(content, wanted)
    except (_UnusualError, struct.error):
        return _by_pydicom(content, wanted)
