"""When a run's volumes were acquired. The header's repetition time is often wrong, and unused."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import DataError
from ...files import PathLike
from ...geometry.grids import Array
from ...text import read_json

#: Each key's value in the nearest sidecar that gives one, with that file.
Keys = Mapping[str, tuple[PathLike, object]]

#: The least and the most that each key may be.
_RANGES_SECONDS = {
    "RepetitionTime": (0.01, 60),
    "StartTime": (-600, 600),
    "DelayTime": (0, 60),
    "FrameAcquisitionDuration": (0, 60),
}
#: A misspelling of one of these is refused, since the run would be timed wrongly without it.
_TIMING_KEYS = (*_RANGES_SECONDS, "VolumeTiming", "SliceTiming")


def read_keys(sidecars: Sequence[PathLike]) -> Keys:
    """The keys of sidecars of which later ones override earlier. An empty list says nothing."""
    keys = {}
    for path in sidecars:
        for key, value in read_json(path).items():
            for spelling in _TIMING_KEYS:
                if key != spelling and key.strip().lower() == spelling.lower():
                    raise DataError.at(
                        path, f"the key {key!r} must be spelled {spelling}; rename it."
                    )
            if value is not None and value != []:
                keys[key] = path, value
    return keys


def _are_numbers(value: object) -> bool:
    return isinstance(value, list) and all(type(item) in (int, float) for item in value)


def _seconds(keys: Keys, key: str) -> float | None:
    """A key's value, checked against its range; or ``None`` if no sidecar gives it."""
    if key not in keys:
        return None
    path, value = keys[key]
    least, most = _RANGES_SECONDS[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise DataError.at(path, f"{key} is {value!r}; give a number of seconds.")
    return float(value)


def _listed_times(path: PathLike, value: object, volumes: int) -> Array:
    """The starts (volumes,) in seconds that ``VolumeTiming`` lists, once they are checked."""
    if not _are_numbers(value):
        raise DataError.at(path, "VolumeTiming is no list of numbers; give seconds, one a volume.")
    times = np.array(value, float)
    if len(times) != volumes:
        raise DataError.at(
            path,
            f"VolumeTiming has {len(times)} times for {volumes} volumes; give one for each volume "
            "of the run.",
        )
    steps = np.diff(times)
    least, most = _RANGES_SECONDS["RepetitionTime"]
    if not ((steps >= least).all() and np.median(steps) <= most and np.isfinite(steps).all()):
        raise DataError.at(path, "VolumeTiming must rise, in seconds; correct it.")
    return times


def volume_starts(keys: Keys, bold: PathLike, volumes: int) -> Array:
    """When each volume starts, in seconds."""
    repetition = _seconds(keys, "RepetitionTime")
    if "VolumeTiming" in keys:
        return _listed_times(*keys["VolumeTiming"], volumes)
    if repetition is None:
        raise DataError.at(
            bold,
            "no sidecar gives its RepetitionTime or VolumeTiming; add one, or give the raw "
            "dataset too.",
        )
    return repetition * np.arange(volumes)


def _slice_times(keys: Keys, step: float) -> list[float]:
    """The seconds of ``SliceTiming``, each under ``step``; or none if no sidecar gives it."""
    path, times = keys.get("SliceTiming", ("", []))
    if not _are_numbers(times) or not all(0 <= time < step for time in np.array(times)):
        raise DataError.at(
            path, f"SliceTiming must be numbers of seconds, from 0 to under {step:g}; correct it."
        )
    return np.array(times, float).tolist()


def middle_of_volume(keys: Keys, step: float) -> float:
    """How long after its start a volume is half taken. The next starts after ``step`` seconds."""
    if times := _slice_times(keys, step):
        return (min(times) + max(times)) / 2
    # AcquisitionDuration once meant one volume's, and now means the whole run's.
    _, legacy = keys.get("AcquisitionDuration", ("", None))
    of_one_volume = legacy if isinstance(legacy, int | float) and 0 < legacy <= step else None
    key = "FrameAcquisitionDuration"
    duration = _seconds(keys, key) or of_one_volume
    if not duration:
        key = "DelayTime"
        duration = step - (_seconds(keys, key) or 0)
    if not 0 < duration <= 1.01 * step:
        raise DataError.at(
            keys[key][0],
            f"{key} is {keys[key][1]}, but a volume starts every {step:g} s; correct it.",
        )
    return duration / 2


def read_times(sidecars: Sequence[PathLike], bold: PathLike, volumes: int) -> Array:
    """The time that each volume stands for: its start plus ``StartTime``, or else its middle."""
    keys = read_keys(sidecars)
    start = _seconds(keys, "StartTime")
    starts = volume_starts(keys, bold, volumes)
    if start is None:
        start = middle_of_volume(keys, float(np.diff(starts).min()))
    return start + starts


def raw_starts(keys: Keys, bold: PathLike, volumes: int) -> Array:
    """When each volume of a raw run starts, on the clock of its events."""
    return (_seconds(keys, "StartTime") or 0) + volume_starts(keys, bold, volumes)


def slices_of(
    keys: Keys, grid: Sequence[int], slice_dim: int | None, step: float
) -> tuple[int, list[float]]:
    """The axis of a run's slices, and each one's time within a volume, if the sidecars say.

    The header's ``slice_dim`` stands in for the sidecar's direction, unless the times rule it out.
    """
    times = _slice_times(keys, step)
    axis = slice_dim if slice_dim is not None and len(times) in (0, grid[slice_dim]) else 2
    path, direction = keys.get("SliceEncodingDirection", ("", "ijk"[axis]))
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise DataError.at(path, f"SliceEncodingDirection is {direction!r}; give i, j or k.")
    axis = "ijk".index(direction[0])
    if len(times) not in (0, grid[axis]):
        raise DataError.at(
            keys["SliceTiming"][0],
            f"SliceTiming must list a time for each of the {grid[axis]} slices; correct it or "
            "SliceEncodingDirection, or remove it.",
        )
    return axis, times[::-1] if direction.endswith("-") else times
