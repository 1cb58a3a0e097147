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
    """Its ``mask`` has the file's order of axes."""

    name: str
    mask: Array


def _fields(path: Path) -> Mapping[str, object]:
    """The header of a NRRD file, and nothing for any other."""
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
    """Those of Slicer's file. Any other has none."""
    fields = _fields(path)
    keys = takewhile(fields.__contains__, (f"Segment{number}_Name" for number in count()))
    return [str(fields[key]) for key in keys]


def read_segments(path: Path) -> list[SlicerSegment]:
    """Segments that overlap lie in layers. Before version 4.11, each had a layer of its own."""
    if not (names := segment_names(path)):
        return []
    import nrrd

    with reading(path):
        data, fields = nrrd.read(str(path))
    is_spatial = np.isfinite(fields.get("space directions", np.eye(data.ndim))).all(axis=1)
    layers = data[None] if data.ndim == 3 else np.moveaxis(data, int(is_spatial.argmin()), 0)
    segments = []
    for number, name in enumerate(names):
        value = fields.get(f"Segment{number}_LabelValue")
        try:
            own = number if value is None and len(layers) > 1 else 0
            layer = layers[int(fields.get(f"Segment{number}_Layer", own))]
            if value is None and len(layers) < len(names):
                value = number + 1
            segments.append(
                SlicerSegment(name, layer > 0 if value is None else layer == int(value))
            )
        except (ValueError, IndexError):
            raise DataError.at(
                path, f"its segment {name!r} has no valid layer or label; save it again in Slicer."
            ) from None
    return segments
