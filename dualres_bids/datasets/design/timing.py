"""When a run's volumes were acquired. The header's repetition time is often wrong, and unused."""

from collections.abc import Sequence

import numpy as np

from ...errors import DataError
from ...files import PathLike
from ...geometry.grids import Array
from ...text import read_json

_RANGES = {"RepetitionTime": (0.01, 60), "StartTime": (-600, 600)}


def _listed_times(path: PathLike, value: object, volumes: int) -> Array:
    if not isinstance(value, list) or any(type(each) not in (int, float) for each in value):
        raise DataError.at(path, "VolumeTiming is no list of numbers; give seconds, one a volume.")
    if len(value) != volumes:
        raise DataError.at(
            path,
            f"VolumeTiming has {len(value)} times for {volumes} volumes; give one for each volume "
            "of the run.",
        )
    steps, (least, most) = np.diff(value), _RANGES["RepetitionTime"]
    if not ((steps >= least).all() and np.median(steps) <= most and np.isfinite(steps).all()):
        raise DataError.at(path, "VolumeTiming must rise, in seconds; correct it.")
    return np.array(value, float)


def read_times(sidecars: Sequence[PathLike], bold: PathLike, volumes: int) -> Array:
    """Each volume's time in seconds, from sidecars of which later ones override earlier."""
    values: dict[str, float] = {}
    listed = None
    for path in sidecars:
        content = read_json(path)
        for key in (*_RANGES, "VolumeTiming"):
            for found in content:
                if found != key and found.strip().lower() == key.lower():
                    raise DataError.at(path, f"the key {found!r} must be spelled {key}; rename it.")
        for key, (least, most) in _RANGES.items():
            if (value := content.get(key)) is None:
                continue
            if type(value) not in (int, float) or not least <= value <= most:
                raise DataError.at(path, f"{key} is {value!r}; give a number of seconds.")
            values[key] = float(value)
        if content.get("VolumeTiming") is not None:
            listed = path, content["VolumeTiming"]
    start = values.get("StartTime", 0.0)
    if listed:
        return start + _listed_times(*listed, volumes)
    if "RepetitionTime" not in values:
        raise DataError.at(
            bold,
            "no sidecar gives its RepetitionTime or VolumeTiming; add one, or give the raw "
            "dataset too.",
        )
    return start + values["RepetitionTime"] * np.arange(volumes)


def read_slice_times(
    sidecars: Sequence[PathLike], grid: Sequence[int], repetition: float
) -> tuple[int, list[float] | None]:
    """The axis of a run's slices, and each one's time within a volume, if the sidecars say."""
    found = {
        key: (path, value)
        for path in sidecars
        for key, value in read_json(path).items()
        if value is not None
    }
    path, direction = found.get("SliceEncodingDirection", ("", "k"))
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise DataError.at(path, f"SliceEncodingDirection is {direction!r}; give i, j or k.")
    axis = "ijk".index(direction[0])
    if "SliceTiming" not in found:
        return axis, None
    path, times = found["SliceTiming"]
    if not isinstance(times, list) or len(times) != grid[axis]:
        raise DataError.at(
            path,
            f"SliceTiming must list a time for each of the {grid[axis]} slices; correct it or "
            "SliceEncodingDirection, or remove it.",
        )
    if not all(type(time) in (int, float) and 0 <= time < repetition for time in times):
        raise DataError.at(
            path,
            f"SliceTiming must be numbers of seconds, from 0 to under {repetition:g}; correct it.",
        )
    return axis, list(map(float, times[::-1] if direction.endswith("-") else times))
