"""The clocks and counters that a scanner stamps on each volume of a run."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..datasets.design.designs import LEAST_VOLUMES
from ..geometry.grids import Array

#: The scanner's own counts of a run's volumes.
COUNTERS = "TemporalPositionIdentifier", "AcquisitionNumber"
#: GE's private clock of a real-time run, in seconds. Other makers use its tag for other things.
RTIA_TIMER = "RTIATimer"
CLOCKS = "AcquisitionTime", "AcquisitionDateTime", "TriggerTime", RTIA_TIMER
DAY = 86_400
#: A volume's attributes by their keywords.
Stamp = Mapping[str, bytes]
#: No run's volumes follow each other faster, or on average more slowly, in seconds.
_LEAST_PERIOD = 0.2
_MOST_PERIOD = 30.0
_TIME_OF_DAY = re.compile(rb"(\d\d):?(\d\d):?(\d\d(?:\.\d*)?)")
_SECONDS_PER_UNIT = {"TriggerTime": 1e-3, RTIA_TIMER: 1.0}
_DATE_DIGITS = 8


@dataclass(frozen=True)
class Witness:
    """What the attribute ``name`` says of each volume: its number, or its time in seconds."""

    name: str
    values: Array

    @property
    def is_clock(self) -> bool:
        """If not, it counts."""
        return self.name in CLOCKS

    @property
    def tick(self) -> float:
        """A clock's resolution. DICOM allows whole seconds."""
        counts_seconds = self.name not in _SECONDS_PER_UNIT and not (self.values % 1).any()
        return 1.0 if counts_seconds else 0.01

    def in_order(self, order: Array) -> "Witness":
        """With its volumes so ordered."""
        return Witness(self.name, self.values[order])


def time_of_day(stamp: Stamp) -> float:
    """The seconds from midnight to the acquisition, or NaN. Enhanced files have a date with it."""
    text = stamp.get("AcquisitionTime") or stamp.get("AcquisitionDateTime", b"")[_DATE_DIGITS:]
    found = _TIME_OF_DAY.match(text)
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else np.nan


def over_midnight(times: Array) -> Array:
    """Times of day, with those after midnight continued beyond it.

    The dates are not used, since anonymisers change them, and some scanners keep the first.

    >>> over_midnight(np.array([86398, 0, 2])).tolist()
    [86398, 86400, 86402]
    """
    spans_midnight = np.ptp(times) > DAY / 2
    return np.where(times < DAY / 2, times + DAY, times) if spans_midnight else times


def _numbers(stamps: Sequence[Stamp], key: str) -> Array:
    try:
        return np.array([float(stamp.get(key, b"")) for stamp in stamps])
    except ValueError:
        return np.full(len(stamps), np.nan)


def _runs(seconds: Array) -> bool:
    """Whether a clock follows the volumes. Many makers give all of them the series' start."""
    if len(seconds) < LEAST_VOLUMES or not np.isfinite(seconds).all():
        return False
    readings = np.unique(seconds)
    moves_often = len(readings) > _LEAST_PERIOD * len(seconds)
    moves_far = np.ptp(seconds) >= _LEAST_PERIOD * (len(seconds) - 1)
    return bool(moves_often and moves_far and np.median(np.diff(readings)) <= _MOST_PERIOD)


def clocks_in(stamps: Sequence[Stamp]) -> list[Witness]:
    """The clocks that run, the finest first."""
    readings = {"AcquisitionTime": over_midnight(np.array(list(map(time_of_day, stamps))))}
    readings |= {key: unit * _numbers(stamps, key) for key, unit in _SECONDS_PER_UNIT.items()}
    running = (Witness(key, seconds) for key, seconds in readings.items() if _runs(seconds))
    return sorted(running, key=lambda clock: clock.tick)


def counters_in(stamps: Sequence[Stamp]) -> list[Witness]:
    """The counters that count volumes. Philips, for one, counts series in AcquisitionNumber."""
    counts = (Witness(key, _numbers(stamps, key)) for key in COUNTERS)
    given = (each for each in counts if np.isfinite(each.values).all())
    return [each for each in given if len(np.unique(each.values)) >= max(len(stamps) / 2, 2)]


def file_numbers(stamps: Sequence[Stamp]) -> Witness:
    """The files' own numbers, which an archive may have changed."""
    return Witness("InstanceNumber", np.nan_to_num(_numbers(stamps, "InstanceNumber")))
