"""What sidecars say of an image's phase encoding and its echoes."""

import math
from collections.abc import Sequence

from ...errors import DataError
from ...files import PathLike
from ...preprocess.distortion.shifts import Readout
from .timing import Keys

_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}
#: Our import sets this key where only a series' name gave the sign of PhaseEncodingDirection.
GUESSED = "PhaseEncodingPolarityGuessed"
#: The keys that say how a field distorts a run.
ENCODING = (
    *("PhaseEncodingDirection", "PhaseEncodingAxis", "TotalReadoutTime", "EffectiveEchoSpacing"),
    *("EstimatedTotalReadoutTime", "EstimatedEffectiveEchoSpacing"),
)


def _seconds(keys: Keys, key: str, least: float, most: float) -> float:
    path, value = keys[key]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise DataError.at(path, f"{key} is {value!r}; give a number of seconds.")
    if not least <= value <= most:
        slip = ", which looks like milliseconds" if least <= value / 1000 <= most else ""
        raise DataError.at(
            path, f"{key} is {value:g}{slip}; give seconds, from {least:g} to {most:g}."
        )
    return float(value)


def read_readout(keys: Keys, image: PathLike, shape: tuple[int, ...]) -> Readout:
    """An image's readout, by its stored axes. The keys that start with Estimated are dcm2niix's."""
    is_guessed = GUESSED in keys and keys[GUESSED][1] is True
    ways = ENCODING[1:2] if is_guessed else ENCODING[:2]
    key = next((key for key in ways if key in keys), None)
    if not key:
        raise DataError.at(image, "no sidecar gives its PhaseEncodingDirection; add that.")
    path, way = keys[key]
    if way not in ("i", "j", "k", "i-", "j-", "k-"):
        raise DataError.at(path, f"{key} is {way!r}; give i, j or k, with a - after it or not.")
    axis = "ijk".index(way[0])
    timed = next((key for key in ENCODING[2:] if key in keys), None)
    if not timed:
        raise DataError.at(image, "no sidecar gives its TotalReadoutTime; add that.")
    if timed.endswith("Spacing"):
        seconds = _seconds(keys, timed, 2e-5, 3e-3) * (shape[axis] - 1)
    else:
        seconds = _seconds(keys, timed, 1e-3, 0.3)
    return Readout(axis, -seconds if way.endswith("-") else seconds, key == ENCODING[0])


def _echo_time(keys: Keys, key: str, image: PathLike) -> float:
    if key not in keys:
        raise DataError.at(image, f"no sidecar gives its {key}; add that, in seconds.")
    return _seconds(keys, key, 1e-4, 0.1)


def echo_gap(kind: str, files: Sequence[PathLike], keys: Sequence[Keys]) -> float:
    """The seconds from the first echo to the second, of the kind ``phasediff`` or ``phases``."""
    if kind == "phasediff":
        first, second = (_echo_time(keys[0], f"EchoTime{k}", files[0]) for k in (1, 2))
    else:
        first, second = (_echo_time(own, "EchoTime", f) for own, f in zip(keys, files, strict=True))
    if abs(second - first) < 1e-4 or (kind == "phasediff" and second < first):
        raise DataError.at(
            files[0], f"its echo times are {first:g} and {second:g}; give the two, in their order."
        )
    return second - first


def hertz_per_unit(keys: Keys, image: PathLike) -> float:
    """What turns the values of a ready field map into Hz."""
    path, units = keys.get("Units", (image, None))
    if str(units).lower() not in _HERTZ:
        fault = "no sidecar gives its Units" if units is None else f"Units is {units!r}"
        raise DataError.at(path, f"{fault}; give Hz, rad/s or T.")
    return _HERTZ[str(units).lower()]
