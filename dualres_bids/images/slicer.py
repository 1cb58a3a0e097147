"""The named segments of 3D Slicer's NRRD files."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from ..errors import DataError
from ..geometry.grids import Array
from .stored import reading


@dataclass(frozen=True)
class SlicerSegment:
    """A segment's ``name``, and its 3D ``mask`` in the file's axis order."""

    name: str
    mask: Array


def _fields(path: Path) -> Mapping[str, object]:
    """The header's fields if the file is NRRD, and otherwise none."""
    with suppress(OSError), path.open("rb") as stream:
        if stream.read(7) == b"NRRD000":
            import nrrd

            stream.seek(0)
            # pynrrd drops all letters but ASCII's, and Slicer writes UTF-8.
            lines = takewhile(bytes.strip, stream)
            with suppress(nrrd.NRRDError, ValueError):
                return nrrd.read_header(line.decode("utf-8", "replace") for line in lines)
    return {}


def segment_names(path: Path) -> list[str]:
    """The names of the segments in a file of 3D Slicer. Any other file has none."""
    fields = _fields(path)
    keys = takewhile(fields.__contains__, (f"Segment{number}_Name" for number in count()))
    return [str(fields[key]) for key in keys]


def _segment_mask(fields: dict, layers: Array, number: int, total: int) -> Array:
    """The mask of one of ``total`` segments, from the file's ``layers`` (l, i, j, k).

    Segments that overlap lie in different layers. Before Slicer 4.11 the header gave no layers or
    label values: each segment had a layer of its own, or else the label after its number.
    """
    value = fields.get(f"Segment{number}_LabelValue")
    default_layer = number if value is None and len(layers) > 1 else 0
    layer = layers[int(fields.get(f"Segment{number}_Layer", default_layer))]
    if value is None and len(layers) < total:
        value = number + 1
    return layer > 0 if value is None else layer == int(value)


def read_segments(path: Path) -> list[SlicerSegment]:
    """The segments in a file of 3D Slicer. Any other file has none."""
    names = segment_names(path)
    if not names:
        return []
    import nrrd

    with reading(path):
        data, fields = nrrd.read(str(path))
    is_spatial = np.isfinite(fields.get("space directions", np.eye(data.ndim))).all(axis=1)
    layers = data[None] if data.ndim == 3 else np.moveaxis(data, int(is_spatial.argmin()), 0)
    segments = []
    for number, name in enumerate(names):
        try:
            segments.append(SlicerSegment(name, _segment_mask(fields, layers, number, len(names))))
        except (ValueError, IndexError):
            raise DataError.at(
                path, f"its segment {name!r} has no valid layer or label; save it again in Slicer."
            ) from None
    return segments
