"""Which files are one acquisition, however a maker or an archive split or doubled them."""

import itertools
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .attributes import DicomFile
from .clocks import CLOCKS, COUNTERS, SECONDS_PER_DAY, over_midnight, time_of_day

#: These tell one image of a volume from the others. The position comes first.
_IMAGE_KEYS = "ImagePositionPatient", "ImageType", "EchoNumbers", "EchoTime"
#: A file that is there twice has the same of these.
_INSTANCE_KEYS = "SOPInstanceUID", "InstanceNumber", "ImagePositionPatient"
#: The parts of one acquisition are alike in these.
_SETTING_KEYS = (
    *("StudyInstanceUID", "SOPClassUID", "SeriesDescription", "ProtocolName"),
    *("RepetitionTime", "SliceThickness"),
)
#: The words by which an image type tells one reconstruction of a scan from another.
_RECONSTRUCTIONS = frozenset({b"NORM", b"MOCO", b"DIS2D", b"DIS3D"})
# These three are in repetition times (TRs), and were set by judgement.
#: No scanner starts a new series so soon after a volume, so what follows is the next volume.
_NEXT_VOLUME_TRS = 1.6
#: A part whose counters start again must be this close to the time of the next volume.
_ON_TIME_TRS = 0.1
#: A series of one volume continues another if it follows within this time.
_LONGEST_GAP_TRS = 20
#: Siemens numbers the parts of series 7 as 7001, 7002 and so on.
SIEMENS_PARTS = 1000
#: Marks the `_Part.family` of a series that its maker numbers as a part.
_PARTS_OF = "parts of"


@dataclass(frozen=True)
class Acquisition:
    """The ``files`` of one acquisition, each image once, and how many more were ``repeated``."""

    files: list[DicomFile]
    repeated: int


def _without_copies(files: Sequence[DicomFile]) -> list[DicomFile]:
    """The files, each image once. An archive may give a copy other UIDs, and other numbers."""
    # Of two copies of a file, the shorter one may have been cut off.
    by_size = sorted(files, key=lambda file: (file.size, file.checksum))
    instances = {file.of(_INSTANCE_KEYS): file for file in by_size}.values()
    stamp = (*_IMAGE_KEYS, *COUNTERS, *CLOCKS)
    # Where only their numbers tell volumes apart, a blank slice is no copy of the one before.
    are_stamped = 2 * len({file.of(stamp) for file in instances}) >= len(instances)
    identity = stamp if are_stamped else (*stamp, "InstanceNumber")

    def rank(file: DicomFile) -> tuple[int, int, tuple[bytes, ...]]:
        series_number = file.whole_number("SeriesNumber") or 0
        instance_number = file.whole_number("InstanceNumber") or 0
        return series_number, instance_number, file.of(_INSTANCE_KEYS)

    images: dict[object, DicomFile] = {}
    for file in sorted(instances, key=rank):
        image = (file.of(identity), file.pixels) if file.is_mr else file.item
        images.setdefault(image, file)
    return list(images.values())


@dataclass(frozen=True)
class _Part:
    """The ``files`` of one series, as its UID and number define that."""

    files: list[DicomFile]

    @property
    def number(self) -> int:
        return self.files[0].whole_number("SeriesNumber") or 0

    @cached_property
    def settings(self) -> tuple[object, ...]:
        return *self.files[0].of(_SETTING_KEYS), *sorted(self.files[0].types)

    @cached_property
    def family(self) -> tuple[object, ...]:
        """What the parts of one series share, where their maker says that they are that."""
        first = self.files[0]
        is_siemens = first.values["Manufacturer"].lower().startswith(b"siemens")
        if self.number > SIEMENS_PARTS and (is_siemens or b"MFSPLIT" in first.types):
            return (_PARTS_OF, self.number // SIEMENS_PARTS)
        return self.number, first.values["SeriesTime"]

    @cached_property
    def images(self) -> set[tuple[bytes, ...]]:
        """What identifies each image. Two series that share one are repeats, and no parts."""
        positions = {file.values["ImagePositionPatient"] for file in self.files}
        is_one_slice = len(positions) == 1 and b"MOSAIC" not in self.files[0].types
        # A repeat's slices may be planned again, so only a lone slice is known by its position.
        image_keys = _IMAGE_KEYS if is_one_slice else _IMAGE_KEYS[1:]
        keys = (*image_keys, *COUNTERS, "InstanceNumber")
        return {file.of(keys) for file in self.files}

    @cached_property
    def times(self) -> np.ndarray:
        """The seconds since midnight (volumes,) at which each volume's first slice was acquired."""
        times = over_midnight(np.array([time_of_day(file.values) for file in self.files]))
        place = self.files[int(times.argmin())].of(_IMAGE_KEYS)
        return times[[file.of(_IMAGE_KEYS) == place for file in self.files]]

    @property
    def counter_sum(self) -> int:
        """The sum of the scanner's counters of volumes, in the first file."""
        return sum(self.files[0].whole_number(key) or 0 for key in COUNTERS)

    @property
    def is_one_epi_volume(self) -> bool:
        first = self.files[0]
        is_echo_planar = b"EP" in first.values["ScanningSequence"] or b"FMRI" in first.types
        return is_echo_planar and len(self.times) == 1

    def volumes_after(self, earlier: "_Part") -> float:
        """The repetition times from the last volume of ``earlier`` to this part's first; or NaN."""
        with suppress(ValueError, ZeroDivisionError):
            repetition = float(self.files[0].values["RepetitionTime"]) / 1000
            return float((self.times.min() - earlier.times.max()) % SECONDS_PER_DAY) / repetition
        return np.nan

    def counts_on_from(self, earlier: "_Part") -> bool:
        """Whether a counter of volumes goes on where that of ``earlier`` ends."""
        for key in COUNTERS:
            counts = {file.whole_number(key) or 0 for file in self.files}
            earlier_counts = {file.whole_number(key) or 0 for file in earlier.files}
            if len(earlier_counts) > 1 and min(counts) == max(earlier_counts) + 1:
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
        """Whether the counters have risen from part to part, and do not rise with ``part``."""
        last = self.parts[-1].counter_sum
        have_risen = len(self.parts) > 1 and self.parts[0].counter_sum < last
        return have_risen and part.counter_sum <= last

    def _is_later_volume(self, part: _Part) -> bool:
        """Whether ``part`` is one more volume. Any lost in between are for the timeline to name."""
        last = self.parts[-1]
        is_soon = 0 < part.volumes_after(last) <= _LONGEST_GAP_TRS
        return part.is_one_epi_volume and last.is_one_epi_volume and is_soon

    def is_family_of(self, part: _Part) -> bool:
        """Whether the maker marks ``part`` as one of this acquisition's, and it is no repeat."""
        if part.family != self.parts[0].family:
            return False
        is_next = part.number > self.parts[-1].number and self._is_later_volume(part)
        return self._images.isdisjoint(part.images) or is_next

    def is_continued_by(self, part: _Part) -> bool:
        """Whether ``part`` goes on where this acquisition ends, by a counter or by the clock."""
        last = self.parts[-1]
        is_new = self._images.isdisjoint(part.images)
        if part.family != last.family and part.family[0] == last.family[0] == _PARTS_OF:
            return False
        if is_new and part.counts_on_from(last):
            return True
        is_in_time = len(self.parts) > 1 or part.counter_sum > last.counter_sum
        if is_in_time and self._is_later_volume(part) and not self._counter_restarts(part):
            return True
        steps = part.volumes_after(last)
        if is_new or len(part.times) == len(last.times) == 1:
            return 0 < steps <= _NEXT_VOLUME_TRS
        return abs(steps - 1) <= _ON_TIME_TRS


def _parts(files: Sequence[DicomFile]) -> list[_Part]:
    """The files by series and reconstruction, in the order of the series' numbers and times."""
    series: dict[tuple[bytes, ...], list[DicomFile]] = {}
    for file in files:
        series.setdefault(file.of(("SeriesInstanceUID", "SeriesNumber")), []).append(file)
    parts: dict[object, list[DicomFile]] = {}
    for key, members in series.items():
        # Philips adds objects of its own to a series, and a console may add a picture.
        for file in [file for file in members if file.is_mr] or members:
            parts.setdefault((key, _RECONSTRUCTIONS.intersection(file.types)), []).append(file)

    def order(part: _Part) -> tuple[object, ...]:
        start = np.nan_to_num(part.times.min())
        return part.number, start, part.files[0].values["SeriesInstanceUID"], part.settings

    by_content = (
        _Part(sorted(members, key=lambda file: file.checksum)) for members in parts.values()
    )
    return sorted(by_content, key=order)


def acquisitions_in(files: Sequence[DicomFile], apart: Collection[int]) -> list[Acquisition]:
    """The acquisitions that ``files`` make up.

    Siemens may write a series for each volume, and Canon one for each slice. A series whose number
    is in ``apart`` continues no earlier one.
    """
    by_settings: dict[tuple[object, ...], list[_Chain]] = {}
    for part in _parts(files):
        chains = by_settings.setdefault(part.settings, [])
        open_chains = chains if part.files[0].is_mr else []
        if starts := [number for number in apart if number <= part.number]:
            open_chains = [chain for chain in open_chains if chain.parts[0].number >= max(starts)]
        matches = [chain for chain in open_chains if chain.is_family_of(part)]
        matches = matches or [chain for chain in open_chains if chain.is_continued_by(part)]
        if not matches:
            chains.append(_Chain())
        (matches[0] if matches else chains[-1]).add(part)
    acquisitions = []
    for chain in itertools.chain.from_iterable(by_settings.values()):
        every = [file for part in chain.parts for file in part.files]
        kept = _without_copies(every)
        acquisitions.append(Acquisition(kept, len(every) - len(kept)))
    return acquisitions
