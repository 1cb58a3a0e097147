"""The series among the scanner's files, by their headers; and that they are one patient's."""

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
from .attributes import VISIT_KEYS, DicomFile
from .patient import PATIENT_KEYS, check_patient
from .unpacking import InputFile

#: What tells a series from any other.
SERIES_KEYS = "SeriesInstanceUID", "SeriesNumber"
#: This is added to the label of a series whose number another has too.
_LABEL_STEP = 100_000


@dataclass(frozen=True)
class SeriesFiles:
    """One acquisition's ``files``, each image once, and how many more were ``repeated``.

    ``header`` is that of a file of the usual visit. No other series has its ``label``. ``day`` is
    that of its whole study, since an anonymiser may have changed the dates of only some files.
    With ``counts_on``, its files' numbers go on from those of another series.
    """

    label: int
    header: Dataset
    files: list[DicomFile]
    repeated: int
    day: bytes
    counts_on: bool

    @cached_property
    def numbers(self) -> list[int]:
        """The SeriesNumber of each of its parts, in order."""
        return sorted({file.whole_number("SeriesNumber") or 0 for file in self.files})

    @property
    def number(self) -> int:
        """The SeriesNumber of its first part."""
        return self.numbers[0]

    @cached_property
    def parts(self) -> int:
        """How many series the scanner made of it."""
        return len({file.of(SERIES_KEYS) for file in self.files})

    @property
    def description(self) -> str:
        """The description as the operator typed it, which may be personal."""
        text = self.header.get("SeriesDescription") or self.header.get("ProtocolName") or ""
        return " ".join(str(text).split())

    def attribute(self, key: str, group: str) -> object:
        """An attribute, from an enhanced file's functional ``group`` or else from the top level."""
        for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
            for groups in (self.header.get(name) or ())[:1]:
                if groups.get(group) and key in groups[group][0]:
                    return groups[group][0].get(key)
        return self.header.get(key)

    @cached_property
    def odd(self) -> list[DicomFile]:
        """The files that claim another visit than the rest."""
        usual = _usual_visit(self.files)
        return [file for file in self.files if file.of(VISIT_KEYS) != usual]

    @property
    def size(self) -> int:
        """The bytes of its files."""
        return sum(file.size for file in self.files)

    @cached_property
    def digest(self) -> str:
        """A digest that changes with any of its files, but not with their names or their order."""
        parts = sorted(file.checksum for file in self.files)
        return hashlib.sha256(b"".join(parts)).hexdigest()[:24]


@dataclass(frozen=True)
class Inventory:
    """The ``series`` in the scanner's order, the ``damaged`` files, and all ``others``.

    ``notices`` tell of any doubt that they are of one patient.
    """

    series: list[SeriesFiles]
    damaged: list[InputFile]
    others: list[InputFile]
    notices: list[Notice]


def _usual_visit(files: Sequence[DicomFile]) -> tuple[bytes, ...]:
    return Counter(file.of(VISIT_KEYS) for file in files).most_common(1)[0][0]


def _usual_file(files: Sequence[DicomFile]) -> DicomFile:
    """A whole file of the usual visit, and if possible of the first part."""
    visit = _usual_visit(files)
    of_visit = [file for file in files if file.of(VISIT_KEYS) == visit]
    of_first_part = [
        file for file in of_visit if file.of(SERIES_KEYS) == of_visit[0].of(SERIES_KEYS)
    ]
    return max(of_first_part, key=lambda file: file.size)


def _range_of_numbers(files: Sequence[DicomFile]) -> range:
    """The range that the files' InstanceNumbers span."""
    numbers = [file.whole_number("InstanceNumber") or 0 for file in files]
    return range(min(numbers), max(numbers) + 1)


def _series_of(files: Sequence[DicomFile], apart: Collection[int]) -> list[SeriesFiles]:
    """One series for each acquisition. Of two with one number, the first has that as its label."""
    dates = Counter(file.of(("StudyInstanceUID", "StudyDate")) for file in files).most_common()
    days = {study: day for (study, day), _ in reversed(dates)}

    def order(acquisition: Acquisition) -> tuple[object, ...]:
        study, _, time = _usual_visit(acquisition.files)
        return days[study], time, acquisition.files[0].of(("SeriesTime", *SERIES_KEYS, "ImageType"))

    acquisitions = sorted(acquisitions_in(files, apart), key=order)
    next_numbers = {_range_of_numbers(acquisition.files).stop for acquisition in acquisitions}
    series: dict[int, SeriesFiles] = {}
    for acquisition in acquisitions:
        label = abs(acquisition.files[0].whole_number("SeriesNumber") or 0)
        while label in series:
            label += _LABEL_STEP
        usual = _usual_file(acquisition.files)
        series[label] = SeriesFiles(
            label=label,
            header=read_header(usual.item.path) or Dataset(),
            files=acquisition.files,
            repeated=acquisition.repeated,
            day=days[usual.values["StudyInstanceUID"]],
            counts_on=_range_of_numbers(acquisition.files).start in next_numbers,
        )
    return [series[label] for label in sorted(series)]


def _patients(files: Sequence[DicomFile]) -> list[tuple[str, Dataset]]:
    """A file's name and header for each way in which a study gives its patient, the usual first."""
    keys = (*PATIENT_KEYS, "StudyInstanceUID")
    samples = {file.of(keys): file.item for file in files}
    usual_first = (
        samples[values] for values, _ in Counter(file.of(keys) for file in files).most_common()
    )
    return [(item.name, read_header(item.path) or Dataset()) for item in usual_first]


def take_inventory(
    scanner: Path,
    items: Sequence[InputFile],
    attributes: Sequence[DicomFile | bool],
    identifiers: Identifiers,
    one_patient: bool,
    apart: Collection[int],
) -> Inventory:
    """Sort the ``items`` into series, by the ``attributes`` that `read_attributes` read of each.

    ``identifiers`` learns whose they are. With ``one_patient``, a person has confirmed that all
    studies are of one. The series with the numbers ``apart`` are joined to no earlier ones.
    """
    files = [result for result in attributes if isinstance(result, DicomFile)]
    damaged = [item for item, result in zip(items, attributes, strict=True) if result is True]
    others = [item for item, result in zip(items, attributes, strict=True) if result is False]
    if not files:
        raise DataError.at(
            scanner, "it holds no DICOM series; give the scanner's folder, or a zip of it."
        )
    patients = _patients(files)
    series = _series_of(files, apart)
    headers = [files_of_series.header for files_of_series in series]
    for header in (*(header for _, header in patients), *headers):
        identifiers.learn(header)
    with_hidden_names = [(identifiers.hidden(name), header) for name, header in patients]
    return Inventory(
        series, damaged, others, check_patient(scanner, with_hidden_names, headers, one_patient)
    )
