"""Whether a series lacks files. A run that lost a volume would be shifted against its task."""

import re
from collections.abc import Sequence

import numpy as np

from .convert import Converted
from .inventory import Series

_DAY = 86_400
#: A pause of this many times the usual one is a lost volume.
_PAUSE = 1.6


def _counts(series: Series, key: str) -> list[int]:
    values = {file.values[key] for file in series.files}
    return sorted({int(value) for value in values if value.isdigit()})


def _skips_files(series: Series) -> bool:
    """By their numbers, unless those are no plain count. One from 10001 has lost none before it."""
    numbers = _counts(series, "InstanceNumber")
    if not numbers or numbers[-1] - numbers[0] > 10 * len(numbers):
        return False
    return numbers[-1] - numbers[0] >= len(numbers) or numbers[0] % 1000 > 1


def _skips_volumes(series: Series, volumes: int) -> bool:
    """By the scanner's own count of them, which outlasts an archive's renumbering of the files."""
    counts = (_counts(series, key) for key in ("AcquisitionNumber", "TemporalPositionIdentifier"))
    return any(own[-1] > volumes for own in counts if len(own) == volumes > 1)


def _pauses(series: Series, repetition: float) -> bool:
    """By the clock."""
    stamps = {file.values["AcquisitionTime"] for file in series.files}
    found = filter(None, (re.fullmatch(rb"(\d\d)(\d\d)(\d\d\.?\d*)", each) for each in stamps))
    times = sorted(3600 * int(each[1]) + 60 * int(each[2]) + float(each[3]) for each in found)
    if len(times) < 3:
        return False
    gaps = np.sort(np.diff([*times, times[0] + _DAY]))[:-1]  # The longest is the rest of the day.
    return bool(gaps[-1] > _PAUSE * max(repetition, float(np.median(gaps))))


def is_whole(series: Series, images: Sequence[Converted]) -> bool:
    """Whether the ``images`` have all of a series' files, and a run all volumes up to its last.

    dcm2niix itself tells of a slice that a single volume lacks.
    """
    first = images[0]
    held = sum(each.volumes * (1 if "MOSAIC" in first.types else each.shape[2]) for each in images)
    if first.volumes == 1:
        return held >= len(series.files) - 1  # dcm2niix may set a localizer aside.
    lost = _skips_files(series) or _skips_volumes(series, first.volumes)
    return held >= len(series.files) and not lost and not _pauses(series, first.repetition)
