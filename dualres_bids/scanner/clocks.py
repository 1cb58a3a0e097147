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
#: The attributes that may time a run's volumes.
CLOCKS = "AcquisitionTime", "AcquisitionDateTime", "TriggerTime", RTIA_TIMER
SECONDS_PER_DAY = 86_400
#: A volume's attributes by their keywords.
Stamp = Mapping[str, bytes]
#: No run's volumes follow each other faster than this.
_LEAST_PERIOD_SECONDS = 0.2
#: No run's volumes usually follow each other more slowly than this.
_MOST_PERIOD_SECONDS = 30.0
#: DICOM's HHMMSS.FFFFFF, in which old files have colons.
_TIME_OF_DAY = re.compile(rb"(\d\d):?(\d\d):?(\d\d(?:\.\d*)?)")
#: The clocks that count from a run's start, with the seconds in their units.
_SECONDS_PER_UNIT = {"TriggerTime": 1e-3, RTIA_TIMER: 1.0}
#: The length of YYYYMMDD, with which an AcquisitionDateTime starts.
_DATE_DIGITS = 8


@dataclass(frozen=True)
class TimingAttribute:
    """The ``values`` (volumes,) of the DICOM attribute ``name``: counts, or times in seconds."""

    name: str
    values: Array

    @property
    def is_clock(self) -> bool:
        """Whether the attribute times the volumes. If not, it counts them."""
        return self.name in CLOCKS

    @property
    def tick(self) -> float:
        """A clock's resolution in seconds. DICOM allows whole seconds."""
        counts_seconds = self.name not in _SECONDS_PER_UNIT and not (self.values % 1).any()
        return 1.0 if counts_seconds else 0.01

    def in_order(self, order: Array) -> "TimingAttribute":
        """The attribute with its volumes in this ``order``."""
        return TimingAttribute(self.name, self.values[order])


def time_of_day(stamp: Stamp) -> float:
    """The seconds from midnight to the acquisition, or NaN. Enhanced files have a date with it."""
    text = stamp.get("AcquisitionTime") or stamp.get("AcquisitionDateTime", b"")[_DATE_DIGITS:]
    match = _TIME_OF_DAY.match(text)
    if not match:
        return np.nan
    hours, minutes, seconds = match.groups()
    return 3600 * int(hours) + 60 * int(minutes) + float(seconds)


def over_midnight(times: Array) -> Array:
    """Times of day, with those after midnight continued beyond it.

    The dates are not used, since anonymisers change them, and some scanners keep the first.

    >>> over_midnight(np.array([86398, 0, 2])).tolist()
    [86398, 86400, 86402]
    """
    spans_midnight = np.ptp(times) > SECONDS_PER_DAY / 2
    return (
        np.where(times < SECONDS_PER_DAY / 2, times + SECONDS_PER_DAY, times)
        if spans_midnight
        else times
    )


def _numbers(stamps: Sequence[Stamp], key: str) -> Array:
    """An attribute of each volume as a number. All are NaN if any is no number."""
    try:
        return np.array([float(stamp.get(key, b"")) for stamp in stamps])
    except ValueError:
        return np.full(len(stamps), np.nan)


def _is_running(seconds: Array) -> bool:
    """Whether a clock follows the volumes. Many makers give all of them the series' start."""
    if len(seconds) < LEAST_VOLUMES or not np.isfinite(seconds).all():
        return False
    readings = np.unique(seconds)
    moves_often = len(readings) > _LEAST_PERIOD_SECONDS * len(seconds)
    moves_far = np.ptp(seconds) >= _LEAST_PERIOD_SECONDS * (len(seconds) - 1)
    return bool(moves_often and moves_far and np.median(np.diff(readings)) <= _MOST_PERIOD_SECONDS)


def clocks_in(stamps: Sequence[Stamp]) -> list[TimingAttribute]:
    """The clocks that run, the finest first."""
    readings = {"AcquisitionTime": over_midnight(np.array(list(map(time_of_day, stamps))))}
    readings |= {key: unit * _numbers(stamps, key) for key, unit in _SECONDS_PER_UNIT.items()}
    running = (
        TimingAttribute(key, seconds) for key, seconds in readings.items() if _is_running(seconds)
    )
    return sorted(running, key=lambda clock: clock.tick)


def counters_in(stamps: Sequence[Stamp]) -> list[TimingAttribute]:
    """The counters that count volumes. Philips, for one, counts series in AcquisitionNumber."""
    counts = (TimingAttribute(key, _numbers(stamps, key)) for key in COUNTERS)
    given = (counter for counter in counts if np.isfinite(counter.values).all())
    return [
        counter for counter in given if len(np.unique(counter.values)) >= max(len(stamps) / 2, 2)
    ]


def file_numbers(stamps: Sequence[Stamp]) -> TimingAttribute:
    """The files' own numbers, which an archive may have changed."""
    return TimingAttribute("InstanceNumber", np.nan_to_num(_numbers(stamps, "InstanceNumber")))
