"""The series among a heap's files, by their headers, and that they are of one patient."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pydicom import Dataset, uid
from pydicom.datadict import tag_for_keyword
from pydicom.filereader import read_partial
from pydicom.tag import Tag

from ..errors import DataError
from ..images.dicom.folders import looks_like_dicom, read_header
from ..images.dicom.privacy import Identifiers, silenced
from .heap import Item

MR = uid.MRImageStorage, uid.EnhancedMRImageStorage, uid.LegacyConvertedEnhancedMRImageStorage
_PERSON = "PatientID", "PatientName", "PatientBirthDate"
#: dcm2niix splits a series whose files differ in these.
VISIT = "StudyInstanceUID", "StudyDate", "StudyTime"
_IMAGE = "SOPInstanceUID", "InstanceNumber", "ImagePositionPatient"
_KEYS = *_PERSON, *VISIT, *_IMAGE, "SOPClassUID", "SeriesInstanceUID", "SeriesNumber"
_TAGS = {key: Tag(tag_for_keyword(key) or 0) for key in _KEYS}
_LAST, _BATCH = int(max(_TAGS.values())), 250


@dataclass(frozen=True)
class File:
    """A DICOM file, with the bytes of the few attributes that are read of all of them."""

    item: Item
    size: int
    values: dict[str, bytes]

    def of(self, keys: Sequence[str]) -> tuple[bytes, ...]:
        """Some of those."""
        return tuple(self.values[key] for key in keys)


@dataclass(frozen=True)
class Series:
    """A series' ``files``, each image once, and how many more were ``repeated``.

    ``header`` is that of a file of the usual visit. No other series has its ``label``. ``day`` is
    that of its whole study, since an anonymiser may have changed the dates of only some files.
    """

    label: int
    header: Dataset
    files: list[File]
    repeated: int
    day: bytes

    @property
    def number(self) -> int:
        """What the scanner calls it."""
        return _whole(self.files[0].values["SeriesNumber"]) or 0

    @property
    def description(self) -> str:
        """As the operator typed it, which may be personal."""
        text = self.header.get("SeriesDescription") or self.header.get("ProtocolName") or ""
        return " ".join(str(text).split())

    @cached_property
    def odd(self) -> list[File]:
        """The files that claim another visit than the rest."""
        usual = _usual(self.files).of(VISIT)
        return [file for file in self.files if file.of(VISIT) != usual]

    @property
    def missing(self) -> int:
        """How many files are lacking before the last one, as far as their numbers tell."""
        numbers = {_whole(file.values["InstanceNumber"]) for file in self.files}
        known = sorted(number for number in numbers if number is not None)
        if len(known) < 2 or known[-1] > 10 * len(known):  # Those are no plain count.
            return 0
        return known[-1] - min(known[0], 1) + 1 - len(known)

    @property
    def digest(self) -> str:
        """What changes with any of its files, but not with their names or their order."""
        parts = sorted(repr((*file.of(_IMAGE), file.size)) for file in self.files)
        return hashlib.sha256("".join(parts).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Inventory:
    """The ``series`` in the scanner's order, the ``damaged`` DICOM files, and all ``others``."""

    series: list[Series]
    damaged: list[Item]
    others: list[Item]


def _whole(text: bytes) -> int | None:
    with suppress(ValueError):
        return int(text)
    return None


def _usual(files: Sequence[File]) -> File:
    visit = Counter(file.of(VISIT) for file in files).most_common(1)[0][0]
    return max((file for file in files if file.of(VISIT) == visit), key=lambda file: file.size)


def _glance(item: Item) -> File | None:
    """A DICOM file's first attributes, undecoded, since an exam may have 50,000 files."""
    with item.path.open("rb") as stream:
        if not looks_like_dicom(stream.read(132)):
            return None
        stream.seek(0)
        found = read_partial(
            stream, lambda tag, *_: int(tag) > _LAST, None, True, [*_TAGS.values()]
        )
    if found.file_meta.get("MediaStorageSOPClassUID") == uid.MediaStorageDirectoryStorage:
        return None
    raw = {key: getattr(found.get_item(tag), "value", b"") for key, tag in _TAGS.items()}
    values = {k: v.strip(b" \0") if isinstance(v, bytes) else b"" for k, v in raw.items()}
    return File(item, item.path.stat().st_size, values)


def _require_one_patient(scanner: Path, files: Sequence[File], known: Identifiers) -> None:
    """Each of a name, an ID and a date of birth may be lacking, but none may differ."""
    samples = {file.of(_PERSON): file for file in files}
    headers = {own: read_header(file.item.path) or Dataset() for own, file in samples.items()}
    for header in headers.values():
        known.learn(header)
    for key in _PERSON:
        said = {
            own: re.sub(r"\W", "", str(h.get(key) or "")).casefold() for own, h in headers.items()
        }
        counts = Counter(said[file.of(_PERSON)] for file in files)
        del counts[""]
        if len(counts) > 1:
            rarest = counts.most_common()[-1][0]
            example = next(file for file in files if said[file.of(_PERSON)] == rarest)
            raise DataError.at(
                scanner,
                f"it holds {len(counts)} patients, since its files differ in their {key} (the "
                f"rarest is in {counts[rarest]} files, such as {known.hidden(example.item.name)}); "
                "give each patient a folder of their own.",
            )


def _require_one_study_if_nameless(scanner: Path, series: Sequence[Series]) -> None:
    studies: dict[str, bool] = {}
    for each in series:
        study, named = str(each.header.get("StudyInstanceUID")), map(each.header.get, _PERSON[:2])
        studies[study] = studies.get(study, False) or any(named)
    if len(studies) > 1 and not all(studies.values()):
        raise DataError.at(
            scanner,
            f"it holds {len(studies)} studies, and without a name or an ID they may be of two "
            "patients; give a folder with one study.",
        )


def _series_of(files: Sequence[File]) -> list[Series]:
    groups: dict[tuple[bytes, ...], list[File]] = {}
    for file in files:
        groups.setdefault(file.of(("SeriesInstanceUID", "SeriesNumber")), []).append(file)
    series: dict[int, Series] = {}
    dates = Counter(file.of(VISIT[:2]) for file in files).most_common()
    days = {study: day for (study, day), _ in reversed(dates)}
    for (_, number), own in sorted(groups.items(), key=lambda g: (g[1][0].of(VISIT[1:]), g[0])):
        # Philips adds objects of its own to a series, and a console may add a picture.
        own = [file for file in own if file.values["SOPClassUID"].decode("latin-1") in MR] or own
        # Of two copies of a file, the shorter one may have been cut off.
        once = {file.of(_IMAGE): file for file in sorted(own, key=lambda file: file.size)}
        kept = sorted(once.values(), key=lambda f: (_whole(f.of(_IMAGE)[1]) or 0, f.of(_IMAGE)))
        label = abs(_whole(number) or 0)
        while label in series:
            label += 100_000
        usual = _usual(kept)
        header, day = read_header(usual.item.path) or Dataset(), days[usual.values[VISIT[0]]]
        series[label] = Series(label, header, kept, len(own) - len(kept), day)
    return [series[label] for label in sorted(series)]


def _glances(items: Sequence[Item]) -> list[File | bool]:
    """Each file's attributes; or else whether it is DICOM all the same, and so damaged."""
    found: list[File | bool] = []
    with silenced():
        for item in items:
            try:
                file = _glance(item)
                found.append(file if file and file.values["SeriesInstanceUID"] else bool(file))
            except Exception:  # pydicom has no one kind of error for a damaged file.
                found.append(True)
    return found


def take_inventory(
    scanner: Path, items: Sequence[Item], known: Identifiers, cores: int
) -> Inventory:
    """Sort the files into series. ``known`` learns whose they are."""
    batches = [items[k : k + _BATCH] for k in range(0, len(items), _BATCH)]
    if min(cores, len(batches) // 4) > 1:  # Processes, since pydicom holds Python's lock.
        with ProcessPoolExecutor(min(cores, len(batches) // 4)) as pool:
            found = [each for batch in pool.map(_glances, batches) for each in batch]
    else:
        found = _glances(items)
    files = [each for each in found if isinstance(each, File)]
    damaged, others = (
        [item for item, each in zip(items, found, strict=True) if each is kind]
        for kind in (True, False)
    )
    if not files:
        raise DataError.at(
            scanner, "it holds no DICOM series; give the scanner's folder, or a zip of it."
        )
    _require_one_patient(scanner, files, known)
    series = _series_of(files)
    for each in series:
        known.learn(each.header)
    _require_one_study_if_nameless(scanner, series)
    return Inventory(series, damaged, others)
