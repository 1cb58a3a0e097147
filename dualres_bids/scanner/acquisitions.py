"""Which files are one acquisition, however a maker or an archive split or doubled them."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .clocks import CLOCKS, COUNTERS, DAY, over_midnight, time_of_day
from .glance import File

_PLACE = "ImagePositionPatient", "ImageType", "EchoNumbers", "EchoTime"
_INSTANCE = "SOPInstanceUID", "InstanceNumber", "ImagePositionPatient"
#: The parts of one acquisition are alike in these.
_SETTINGS = (
    *("StudyInstanceUID", "SOPClassUID", "SeriesDescription", "ProtocolName"),
    *("RepetitionTime", "SliceThickness"),
)
#: The words by which an image type tells one reconstruction of a scan from another.
_RECONSTRUCTIONS = frozenset({b"NORM", b"MOCO", b"DIS2D", b"DIS3D"})
#: No scanner starts a new series within so many repetition times.
_NEXT_VOLUME = 1.6
#: A part whose counters start anew must be this close to the next volume's time, in those.
_ON_TIME = 0.1
#: A series of one volume goes on from another up to so many of them later.
_MOST_LOST = 20
#: Siemens numbers the parts of series 7 as 7001, 7002 and so on.
_SIEMENS_PARTS = 1000
_PARTS_OF = "parts of"


@dataclass(frozen=True)
class Acquisition:
    """Its ``files``, each image once, and how many more were ``repeated``."""

    files: list[File]
    repeated: int


def _once_each(files: Sequence[File]) -> list[File]:
    """Without the copies of a file. An archive may give those other UIDs, and other numbers."""
    # Of two copies of a file, the shorter one may have been cut off.
    by_size = sorted(files, key=lambda file: (file.size, file.checksum))
    instances = {file.of(_INSTANCE): file for file in by_size}.values()
    stamp = (*_PLACE, *COUNTERS, *CLOCKS)
    # Where only their numbers tell volumes apart, a blank slice is no copy of the one before.
    are_stamped = 2 * len({file.of(stamp) for file in instances}) >= len(instances)
    identity = stamp if are_stamped else (*stamp, "InstanceNumber")

    def rank(file: File) -> tuple[int, int, tuple[bytes, ...]]:
        numbers = (file.whole_number(key) or 0 for key in ("SeriesNumber", "InstanceNumber"))
        return next(numbers), next(numbers), file.of(_INSTANCE)

    images: dict[object, File] = {}
    for file in sorted(instances, key=rank):
        images.setdefault((file.of(identity), file.pixels) if file.is_mr else file.item, file)
    return list(images.values())


@dataclass(frozen=True)
class _Part:
    """The ``files`` of one series, as its UID and number define that."""

    files: list[File]

    @property
    def number(self) -> int:
        return self.files[0].whole_number("SeriesNumber") or 0

    @cached_property
    def settings(self) -> tuple[object, ...]:
        return *self.files[0].of(_SETTINGS), *sorted(self.files[0].types)

    @cached_property
    def family(self) -> tuple[object, ...]:
        """What the parts of one series share, where their maker says that they are that."""
        first = self.files[0]
        is_siemens = first.values["Manufacturer"].lower().startswith(b"siemens")
        if self.number > _SIEMENS_PARTS and (is_siemens or b"MFSPLIT" in first.types):
            return (_PARTS_OF, self.number // _SIEMENS_PARTS)
        return self.number, first.values["SeriesTime"]

    @cached_property
    def images(self) -> set[tuple[bytes, ...]]:
        """Two series that have one of these in common are repeats, and no parts."""
        positions = {file.values["ImagePositionPatient"] for file in self.files}
        is_one_slice = len(positions) == 1 and b"MOSAIC" not in self.files[0].types
        # A repeat's slices may be planned anew, so only a lone slice is known by its place.
        keys = (*_PLACE[0 if is_one_slice else 1 :], *COUNTERS, "InstanceNumber")
        return {file.of(keys) for file in self.files}

    @cached_property
    def times(self) -> np.ndarray:
        """When each volume's first slice was acquired."""
        times = over_midnight(np.array([time_of_day(file.values) for file in self.files]))
        place = self.files[int(times.argmin())].of(_PLACE)
        return times[[file.of(_PLACE) == place for file in self.files]]

    @property
    def count(self) -> int:
        """What the scanner's counters say of its first file."""
        return sum(self.files[0].whole_number(key) or 0 for key in COUNTERS)

    @property
    def is_one_epi_volume(self) -> bool:
        first = self.files[0]
        is_echo_planar = b"EP" in first.values["ScanningSequence"] or b"FMRI" in first.types
        return is_echo_planar and len(self.times) == 1

    def volumes_after(self, earlier: "_Part") -> float:
        """By the clock, the repetition times from the other's last volume to its first; or NaN."""
        with suppress(ValueError, ZeroDivisionError):
            repetition = float(self.files[0].values["RepetitionTime"]) / 1000
            return float((self.times.min() - earlier.times.max()) % DAY) / repetition
        return np.nan

    def counts_on_from(self, earlier: "_Part") -> bool:
        """Whether a counter of volumes goes on where the other's ends."""
        for key in COUNTERS:
            own, theirs = ({f.whole_number(key) or 0 for f in p.files} for p in (self, earlier))
            if len(theirs) > 1 and min(own) == max(theirs) + 1:
                return True
        return False


class _Chain:
    """The parts of one acquisition."""

    def __init__(self) -> None:
        self.parts: list[_Part] = []
        self._images: set[tuple[bytes, ...]] = set()

    def add(self, part: _Part) -> None:
        self.parts.append(part)
        self._images |= part.images

    def _counter_restarts(self, part: _Part) -> bool:
        return len(self.parts) > 1 and self.parts[0].count < self.parts[-1].count >= part.count

    def _is_later_volume(self, part: _Part) -> bool:
        """Volumes that are lost in between are for the run's timing to name."""
        last = self.parts[-1]
        is_soon = 0 < part.volumes_after(last) <= _MOST_LOST
        return part.is_one_epi_volume and last.is_one_epi_volume and is_soon

    def is_family_of(self, part: _Part) -> bool:
        if part.family != self.parts[0].family:
            return False
        is_next = part.number > self.parts[-1].number and self._is_later_volume(part)
        return self._images.isdisjoint(part.images) or is_next

    def is_continued_by(self, part: _Part) -> bool:
        last = self.parts[-1]
        is_new = self._images.isdisjoint(part.images)
        if part.family != last.family and part.family[0] == last.family[0] == _PARTS_OF:
            return False
        if is_new and part.counts_on_from(last):
            return True
        is_in_time = len(self.parts) > 1 or part.count > last.count
        if is_in_time and self._is_later_volume(part) and not self._counter_restarts(part):
            return True
        steps = part.volumes_after(last)
        if is_new or len(part.times) == len(last.times) == 1:
            return 0 < steps <= _NEXT_VOLUME
        return abs(steps - 1) <= _ON_TIME


def _parts(files: Sequence[File]) -> list[_Part]:
    series: dict[tuple[bytes, ...], list[File]] = {}
    for file in files:
        series.setdefault(file.of(("SeriesInstanceUID", "SeriesNumber")), []).append(file)
    parts: dict[object, list[File]] = {}
    for key, own in series.items():
        # Philips adds objects of its own to a series, and a console may add a picture.
        for file in [file for file in own if file.is_mr] or own:
            parts.setdefault((key, _RECONSTRUCTIONS.intersection(file.types)), []).append(file)

    def place(part: _Part) -> tuple[object, ...]:
        start = np.nan_to_num(part.times.min())
        return part.number, start, part.files[0].values["SeriesInstanceUID"], part.settings

    by_content = (_Part(sorted(own, key=lambda file: file.checksum)) for own in parts.values())
    return sorted(by_content, key=place)


def acquisitions_in(files: Sequence[File], apart: Collection[int]) -> list[Acquisition]:
    """The files of each. Siemens may write a series for each volume, and Canon for each slice.

    A series whose number is ``apart`` goes on from no earlier one.
    """
    alike: dict[tuple[object, ...], list[_Chain]] = {}
    for part in _parts(files):
        chains = alike.setdefault(part.settings, [])
        open_chains = chains if part.files[0].is_mr else []
        if starts := [number for number in apart if number <= part.number]:
            open_chains = [each for each in open_chains if each.parts[0].number >= max(starts)]
        own = [chain for chain in open_chains if chain.is_family_of(part)]
        own = own or [chain for chain in open_chains if chain.is_continued_by(part)]
        if not own:
            chains.append(_Chain())
        (own[0] if own else chains[-1]).add(part)
    found = []
    for chain in (chain for chains in alike.values() for chain in chains):
        every = [file for part in chain.parts for file in part.files]
        kept = _once_each(every)
        found.append(Acquisition(kept, len(every) - len(kept)))
    return found
