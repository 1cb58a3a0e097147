"""The series among a heap's files, by their headers, and that they are of one patient."""

import hashlib
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pydicom import Dataset

from ..errors import DataError
from ..images.dicom.folders import read_header
from ..images.dicom.privacy import Identifiers
from ..notices import Notice
from .acquisitions import Acquisition, acquisitions_in
from .glance import VISIT, File
from .heap import Item
from .patient import PERSON, check_patient

#: What tells a series from any other.
SERIES = "SeriesInstanceUID", "SeriesNumber"
#: This is added to the label of a series whose number another has too.
_NEXT_LABEL = 100_000


@dataclass(frozen=True)
class SeriesFiles:
    """One acquisition's ``files``, each image once, and how many more were ``repeated``.

    ``header`` is that of a file of the usual visit. No other series has its ``label``. ``day`` is
    that of its whole study, since an anonymiser may have changed the dates of only some files.
    With ``counts_on``, its files' numbers go on from those of another series.
    """

    label: int
    header: Dataset
    files: list[File]
    repeated: int
    day: bytes
    counts_on: bool

    @cached_property
    def numbers(self) -> list[int]:
        """What the scanner calls it, and any further parts."""
        return sorted({file.whole_number("SeriesNumber") or 0 for file in self.files})

    @property
    def number(self) -> int:
        """The first of those."""
        return self.numbers[0]

    @cached_property
    def parts(self) -> int:
        """How many series the scanner made of it."""
        return len({file.of(SERIES) for file in self.files})

    @property
    def description(self) -> str:
        """As the operator typed it, which may be personal."""
        text = self.header.get("SeriesDescription") or self.header.get("ProtocolName") or ""
        return " ".join(str(text).split())

    def attribute(self, key: str, group: str) -> object:
        """An enhanced file has it in a functional ``group``, and a classic one at the top."""
        for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
            for groups in (self.header.get(name) or ())[:1]:
                if groups.get(group) and key in groups[group][0]:
                    return groups[group][0].get(key)
        return self.header.get(key)

    @cached_property
    def odd(self) -> list[File]:
        """The files that claim another visit than the rest."""
        usual = _usual_visit(self.files)
        return [file for file in self.files if file.of(VISIT) != usual]

    @property
    def size(self) -> int:
        """The bytes of its files."""
        return sum(file.size for file in self.files)

    @cached_property
    def digest(self) -> str:
        """What changes with any of its files, but not with their names or their order."""
        parts = sorted(file.checksum for file in self.files)
        return hashlib.sha256(b"".join(parts)).hexdigest()[:24]


@dataclass(frozen=True)
class Inventory:
    """The ``series`` in the scanner's order, the ``damaged`` files, and all ``others``.

    ``notices`` tell of any doubt that they are of one patient.
    """

    series: list[SeriesFiles]
    damaged: list[Item]
    others: list[Item]
    notices: list[Notice]


def _usual_visit(files: Sequence[File]) -> tuple[bytes, ...]:
    return Counter(file.of(VISIT) for file in files).most_common(1)[0][0]


def _usual_file(files: Sequence[File]) -> File:
    """A whole file of the usual visit, and if possible of the first part."""
    visit = _usual_visit(files)
    own = [file for file in files if file.of(VISIT) == visit]
    first = [file for file in own if file.of(SERIES) == own[0].of(SERIES)]
    return max(first, key=lambda file: file.size)


def _range_of_numbers(files: Sequence[File]) -> range:
    numbers = [file.whole_number("InstanceNumber") or 0 for file in files]
    return range(min(numbers), max(numbers) + 1)


def _series_of(files: Sequence[File], apart: Collection[int]) -> list[SeriesFiles]:
    dates = Counter(file.of(("StudyInstanceUID", "StudyDate")) for file in files).most_common()
    days = {study: day for (study, day), _ in reversed(dates)}

    def place(each: Acquisition) -> tuple[object, ...]:
        study, _, time = _usual_visit(each.files)
        return days[study], time, each.files[0].of(("SeriesTime", *SERIES, "ImageType"))

    acquisitions = sorted(acquisitions_in(files, apart), key=place)
    next_numbers = {_range_of_numbers(each.files).stop for each in acquisitions}
    series: dict[int, SeriesFiles] = {}
    for each in acquisitions:
        label = abs(each.files[0].whole_number("SeriesNumber") or 0)
        while label in series:
            label += _NEXT_LABEL
        usual = _usual_file(each.files)
        series[label] = SeriesFiles(
            label=label,
            header=read_header(usual.item.path) or Dataset(),
            files=each.files,
            repeated=each.repeated,
            day=days[usual.values["StudyInstanceUID"]],
            counts_on=_range_of_numbers(each.files).start in next_numbers,
        )
    return [series[label] for label in sorted(series)]


def _patients(files: Sequence[File]) -> list[tuple[str, Dataset]]:
    """A file's name and header for each way in which a study gives its patient, the usual first."""
    keys = (*PERSON, "StudyInstanceUID")
    samples = {file.of(keys): file.item for file in files}
    usual_first = (samples[own] for own, _ in Counter(f.of(keys) for f in files).most_common())
    return [(item.name, read_header(item.path) or Dataset()) for item in usual_first]


def take_inventory(
    scanner: Path,
    items: Sequence[Item],
    found: Sequence[File | bool],
    known: Identifiers,
    one_patient: bool,
    apart: Collection[int],
) -> Inventory:
    """Sort the files into series, by what a glance ``found``. ``known`` learns whose they are.

    With ``one_patient``, a person has confirmed that all studies are of one. The series with the
    numbers ``apart`` are joined to no earlier ones.
    """
    files = [each for each in found if isinstance(each, File)]
    damaged = [item for item, each in zip(items, found, strict=True) if each is True]
    others = [item for item, each in zip(items, found, strict=True) if each is False]
    if not files:
        raise DataError.at(
            scanner, "it holds no DICOM series; give the scanner's folder, or a zip of it."
        )
    patients = _patients(files)
    series = _series_of(files, apart)
    headers = [each.header for each in series]
    for header in (*(header for _, header in patients), *headers):
        known.learn(header)
    named = [(known.hidden(name), header) for name, header in patients]
    return Inventory(series, damaged, others, check_patient(scanner, named, headers, one_patient))
