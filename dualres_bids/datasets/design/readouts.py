"""What sidecars say of an image's phase encoding and its echoes."""

import math
from collections.abc import Sequence

from ...errors import DataError
from ...files import PathLike
from ...preprocess.distortion.shifts import Readout
from .timing import Keys

#: The units that BIDS allows for a field map. The tesla's is the proton's gyromagnetic ratio.
_HERTZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}
#: Our import sets this key where only a series' name gave the sign of PhaseEncodingDirection.
POLARITY_GUESSED = "PhaseEncodingPolarityGuessed"
#: The keys that give the phase encoding. The first has its sign, and the second only its axis.
_DIRECTION_KEYS = ("PhaseEncodingDirection", "PhaseEncodingAxis")
#: The keys that give the readout's length, the best first. The estimates are dcm2niix's.
_READOUT_KEYS = (
    *("TotalReadoutTime", "EffectiveEchoSpacing"),
    *("EstimatedTotalReadoutTime", "EstimatedEffectiveEchoSpacing"),
)
#: The keys that say how a field distorts a run.
ENCODING = (*_DIRECTION_KEYS, *_READOUT_KEYS)


def _seconds(keys: Keys, key: str, least: float, most: float) -> float:
    """A key's value, which must be a number of seconds from ``least`` to ``most``."""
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
    """The phase encoding's axis and the readout time of an image, by its stored axes."""
    is_guessed = POLARITY_GUESSED in keys and keys[POLARITY_GUESSED][1] is True
    direction_keys = ("PhaseEncodingAxis",) if is_guessed else _DIRECTION_KEYS
    key = next((key for key in direction_keys if key in keys), None)
    if not key:
        raise DataError.at(image, "no sidecar gives its PhaseEncodingDirection; add that.")
    path, direction = keys[key]
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise DataError.at(
            path, f"{key} is {direction!r}; give i, j or k, with a - after it or not."
        )
    axis = "ijk".index(direction[0])
    time_key = next((key for key in _READOUT_KEYS if key in keys), None)
    if not time_key:
        raise DataError.at(image, "no sidecar gives its TotalReadoutTime; add that.")
    if time_key.endswith("Spacing"):
        seconds = _seconds(keys, time_key, 2e-5, 3e-3) * (shape[axis] - 1)
    else:
        seconds = _seconds(keys, time_key, 1e-3, 0.3)
    signed_seconds = -seconds if direction.endswith("-") else seconds
    is_sign_recorded = key == "PhaseEncodingDirection"
    return Readout(axis, signed_seconds, is_sign_recorded)


def _echo_time(keys: Keys, key: str, image: PathLike) -> float:
    if key not in keys:
        raise DataError.at(image, f"no sidecar gives its {key}; add that, in seconds.")
    return _seconds(keys, key, 1e-4, 0.1)


def echo_gap(kind: str, files: Sequence[PathLike], keys: Sequence[Keys]) -> float:
    """The seconds from the first echo to the second, of the kind ``phasediff`` or ``phases``."""
    if kind == "phasediff":
        first = _echo_time(keys[0], "EchoTime1", files[0])
        second = _echo_time(keys[0], "EchoTime2", files[0])
    else:
        first, second = (
            _echo_time(sidecar, "EchoTime", file) for sidecar, file in zip(keys, files, strict=True)
        )
    if abs(second - first) < 1e-4 or (kind == "phasediff" and second < first):
        raise DataError.at(
            files[0], f"its echo times are {first:g} and {second:g}; give the two, in their order."
        )
    return second - first


def hertz_per_unit(keys: Keys, image: PathLike) -> float:
    """The factor that turns the values of a ready field map into Hz."""
    path, units = keys.get("Units", (image, None))
    if str(units).lower() not in _HERTZ_PER_UNIT:
        fault = "no sidecar gives its Units" if units is None else f"Units is {units!r}"
        raise DataError.at(path, f"{fault}; give Hz, rad/s or T.")
    return _HERTZ_PER_UNIT[str(units).lower()]
