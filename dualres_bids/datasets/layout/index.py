"""The files of one or more BIDS-like folders, indexed by pybids."""

import json
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...errors import DataError, DatasetError, DualresError, MissingInputError
from ...images.spaces import template_and_cohort, with_cohort
from ...text import read_json
from .exclusions import SetAside, is_recording, sort_out, with_shared_labels
from .name_hints import is_backup, labels_of_folders
from .paths import run_stem, stem_of
from .roots import above_derivatives, has_subjects, nested_in

#: pybids' names for the entities that we read, and their keys in file names.
ENTITIES = {
    "subject": "sub",
    "session": "ses",
    "task": "task",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "run": "run",
    "echo": "echo",
    "part": "part",
    "chunk": "chunk",
    **{key: key for key in ("space", "cohort", "res", "den", "label", "desc", "from", "to")},
    **{key: key for key in ("node", "model", "contrast", "stat", "feature", "taskcontrast")},
}
#: The entities that a derivative shares with the raw recording.
RECORDING = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk")
#: What a run without one of these entities is taken to be.
_DEFAULT_LABELS = {"echo": "1", "part": "mag"}
#: The entities in which all files of one recording agree.
_REQUIRED_TO_MATCH = [key for key in RECORDING if key not in _DEFAULT_LABELS]
#: The entities that tell one recording of a task from another, and not its versions.
IDENTITY = ("ses", "acq", "ce", "run", "dir", "chunk")
#: The extensions of BOLD runs and of maps.
IMAGES = (".nii", ".nii.gz", ".hdr")
#: Masks and anatomical images also come in the formats of the tools that draw and segment.
ANY_IMAGES = (*IMAGES, ".voi", ".mgz", ".mgh", ".nrrd", ".seg.nrrd", ".nhdr", ".HEAD")
#: The names that AFNI's buckets of statistics usually have.
_AFNI_BUCKET = r"(?i:(^|[._-])(stats|bucket)(?![a-z])).*\.(HEAD|nii|nii\.gz)$"
#: Paths below a dataset that are not indexed. A FEAT directory is indexed only as a whole.
_SKIPPED_PATHS = r"/\.|^/(derivatives|sourcedata|code|stimuli|logs|work)(/|$)|/figures$|\.g?feat$"
#: An entity's label, in a file's own name. pybids' patterns match in parent folders too.
_LABEL_PATTERN = r"([^_/\\]+{})_[^/\\]*$"
#: A contrast's label runs up to the next entity, so that hand_left and hand_right stay apart.
_FURTHER_WORDS = {"contrast": r"(?:_[^_/\\-]+)*"}
#: The entities for pybids, whose own list lacks contrast and stat.
_PYBIDS_CONFIG = {
    "name": "dualres",
    "entities": [
        {
            "name": f"_{key}",
            "pattern": rf"[/\\_]{key}-" + _LABEL_PATTERN.format(_FURTHER_WORDS.get(key, "")),
        }
        for key in ENTITIES.values()
    ],
}


@dataclass(frozen=True)
class Entry:
    """One file or analysis of the dataset ``root``, with the parts of its name.

    A FEAT directory has the suffix ``feat``, and an analysis of SPM or AFNI the suffix ``results``.
    """

    path: Path
    root: Path
    entities: Mapping[str, str]
    suffix: str
    extension: str

    def get(self, key: str) -> str | None:
        """An entity's value, or ``None``."""
        return self.entities.get(key)

    @property
    def space(self) -> str | None:
        """The label of the file's space. Each cohort of a template is a space of its own."""
        return with_cohort(self.get("space"), self.get("cohort"))

    def values(self, keys: Iterable[str]) -> tuple[str, ...]:
        """Several entities, with empty strings for the absent ones."""
        return tuple(self.entities.get(key, "") for key in keys)

    def applies_to(self, other: "Entry") -> bool:
        """Whether ``other`` inherits from this file: it has its entities, and lies below it."""
        folder = self.path.parent.relative_to(self.root)
        other_path = other.path.relative_to(other.root)
        if self.root != other.root and not other_path.is_relative_to(folder):
            # A derivative may have folders above its subjects'.
            parts = other_path.parts
            start = next((k for k, part in enumerate(parts) if part.startswith("sub-")), 0)
            other_path = Path(*parts[start:])
        return other_path.is_relative_to(folder) and self.entities.items() <= other.entities.items()


def _entry(path: Path, root: Path, named: Mapping[str, str], analysis_suffix: str = "") -> Entry:
    """The entry of a file or an analysis, with the ``named`` entities and those of its folders."""
    entities = _without_leading_zeros(labels_of_folders(path, root) | dict(named))
    if analysis_suffix:
        return Entry(path, root, entities, suffix=analysis_suffix, extension="")
    stem = stem_of(path)
    return Entry(path, root, entities, stem.rpartition("_")[2], path.name[len(stem) :])


def _without_leading_zeros(entities: dict[str, str]) -> dict[str, str]:
    """The entities, with the run's number as a plain integer."""
    run = entities.get("run", "")
    return entities | ({"run": str(int(run))} if run.isdecimal() else {})


def _with_cohorts(entries: list[Entry]) -> list[Entry]:
    """A subject's files, each with its template's cohort if the subject has only one of it.

    Some tools drop the cohort from the names that they write.
    """
    cohorts: dict[str | None, set[str]] = {}
    for template, cohort in (template_and_cohort(entry.space) for entry in entries if entry.space):
        cohorts.setdefault(template, set()).update([cohort] if cohort else [])
    only_cohort = {template: seen.pop() for template, seen in cohorts.items() if len(seen) == 1}

    def completed(entry: Entry) -> Entry:
        cohort = only_cohort.get(entry.get("space"))
        return replace(entry, entities={**entry.entities, "cohort": cohort}) if cohort else entry

    return list(map(completed, entries))


def entities_in(name: str) -> dict[str, str]:
    """The known entities in a name that is not a BIDS file name, such as a FEAT directory's."""
    pairs = re.findall(r"(?:^|[_./])([a-z]+)-([A-Za-z0-9]+(?:[.+][0-9][A-Za-z0-9]*)?)", name)
    return _without_leading_zeros({key: value for key, value in pairs if key in ENTITIES.values()})


def with_task_and_session(error: DualresError, name: str = "") -> DualresError:
    """The error with the task and session of the BIDS ``name``, or else with those of its file."""
    # The folders above a subject's say nothing of it.
    of_file = entities_in("".join((error.file or "").partition("sub-")[1:]))
    entities = of_file | entities_in(name)
    error.task = entities.get("task", error.task)
    error.session = entities.get("ses", error.session)
    if error.file and "task" in of_file and re.search(r"_(bold|boldref|statmap)\.", error.file):
        error.run = run_stem(error.file)
    return error


def _analyses(root: Path) -> Iterator[Entry]:
    """FEAT directories, folders of SPM's results, and files named as AFNI's buckets are."""
    seen = set()
    for parent, folders, files in os.walk(root, followlinks=True):
        here = Path(parent)
        seen.add(here.resolve())
        paths = [here / name for name in sorted(folders) if not name.startswith(".")]
        yield from (
            _entry(path, root, entities_in(path.name), "feat")
            for path in paths
            if path.suffix == ".feat"
        )
        results = [
            here / name
            for name in sorted(files)
            if name[0] != "." and re.search(_AFNI_BUCKET, name)
        ]
        if here != root and any(name.startswith("spmT_") for name in files):
            results.append(here)
        for path in results:
            yield _entry(path, root, entities_in(path.relative_to(root).as_posix()), "results")
        folders[:] = [
            path.name
            for path in paths
            if not re.search(_SKIPPED_PATHS, "/" + path.relative_to(root).as_posix())
            and path.resolve() not in seen
        ]


def _scan(root: Path, subjects: Sequence[str], skipped: Sequence[str]) -> Iterator[Entry]:
    """The files of some ``subjects``, or of all, but for those in the ``skipped`` folders."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer  # Slow to import.

    ignore = [
        re.compile(_SKIPPED_PATHS),
        *(re.compile(f"^/{re.escape(name)}(/|$)") for name in skipped),
    ]
    if subjects:  # The first sub- in a path counts, so that a misplaced file is seen.
        labels = "|".join(map(re.escape, subjects))
        ignore.append(re.compile(rf"^((?!/sub-).)*/sub-(?!({labels})([/_. ]|$))"))
    # We read sidecars ourselves, in more encodings than pybids does.
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layout = BIDSLayout(root, validate=False, config=[_PYBIDS_CONFIG], indexer=indexer)
    for file in sorted(layout.get(), key=lambda file: file.path):
        named = {key[1:]: str(value) for key, value in file.get_entities(metadata=False).items()}
        yield _entry(Path(file.path), root, named)
    for entry in _analyses(root):
        is_wanted = not subjects or not _subjects_of(entry).isdisjoint(subjects)
        if is_wanted and entry.path.relative_to(root).parts[0] not in skipped:
            yield entry


def _subjects_of(entry: Entry) -> set[str | None]:
    """The subjects of a file's name and of its folder."""
    of_name = entry.get("sub")
    of_folder = labels_of_folders(entry.path, entry.root).get("sub", of_name)
    return {of_name, of_folder}


def description(root: Path) -> dict[str, Any]:
    """A folder's dataset description, or nothing: few tools' derivatives have a valid one."""
    with suppress(DualresError):
        return read_json(root / "dataset_description.json")
    return {}


def is_made_by(root: Path, program: str) -> bool:
    """Whether a folder's description has this ``program``, in small letters, in GeneratedBy."""
    return f'"{program}"' in json.dumps(description(root).get("GeneratedBy", "")).lower()


def may_be_raw(root: Path) -> bool:
    """Whether a folder does not call itself a derivative."""
    return description(root).get("DatasetType") != "derivative"


def _datasets_in(folder: Path) -> list[Path]:
    """A folder that was given, and if it has no subjects of its own, the datasets in it."""
    nested = [] if has_subjects(folder) else nested_in(folder)
    inputs = (dataset for dataset in nested if not (_is_skipped(dataset) or is_backup(dataset)))
    return [folder, *inputs]


def _is_skipped(nested: Path) -> bool:
    """Whether a dataset within another is no input, without any need to say so."""
    return bool(re.search(_SKIPPED_PATHS, f"/{nested.name}")) or is_made_by(nested, "dualres-bids")


def _linked_raw(root: Path) -> Path | None:
    """The raw dataset that a derivative lies in, holds, or links to by a relative path.

    An absolute link, such as a container's ``/data``, may now lead to another study's patients.
    """
    links = description(root).get("DatasetLinks")
    link = str(links.get("raw", "")) if isinstance(links, dict) else ""
    is_relative = link and not link.startswith("/") and ":" not in link
    places = [root / link] if is_relative else []
    places += [*above_derivatives(root), root / "sourcedata" / "raw"]
    return next((place.resolve() for place in places if has_subjects(place)), None)


class Index:
    """All files of ``roots``, or only those of some ``subjects`` and the shared ones.

    ``given`` are the datasets that the user named. A raw dataset that one of them points to is read
    too, for its events and anatomy, and joins them in ``roots``. Files that are no part of their
    dataset are `set_aside`. The ``orphans`` lie in a derivatives folder whose raw dataset was not
    found.
    """

    def __init__(self, roots: Sequence[Path], subjects: Sequence[str] = ()) -> None:
        for root in roots:
            if not root.exists():
                raise MissingInputError.at(root, "no such folder; check the path.")
            if not root.is_dir():
                raise DatasetError.at(root, "not a folder; give the top folder of a dataset.")
        linked = {item: _linked_raw(item) for root in roots for item in _datasets_in(root)}
        self.given = list(dict.fromkeys(root.resolve() for root in linked))
        self.roots = list(dict.fromkeys([*self.given, *filter(None, linked.values())]))
        self.orphans = [
            root.resolve() for root, raw in linked.items() if above_derivatives(root) and not raw
        ]
        self._by_subject: dict[str | None, list[Entry]] = {}
        self._aside: dict[str | None, list[SetAside]] = {}
        for root in self.roots:
            self._add(root, subjects)
        for subject, entries in self._by_subject.items():
            shared = {item.entry.path: item for item in with_shared_labels(entries)}
            self._aside.setdefault(subject, []).extend(shared.values())
            self._by_subject[subject] = _with_cohorts(
                [entry for entry in entries if entry.path not in shared]
            )

    def _add(self, root: Path, subjects: Sequence[str]) -> None:
        nested = nested_in(root)
        skipped = [
            folder.name
            for folder in nested
            if folder.resolve() in self.roots or _is_skipped(folder)
        ]
        entries = list(_scan(root, subjects, skipped))
        kept, aside = sort_out(root, entries, may_be_raw(root), [item.name for item in nested])
        for entry in kept:
            self._by_subject.setdefault(entry.get("sub"), []).append(entry)
        for item in aside:
            for subject in _subjects_of(item.entry):
                self._aside.setdefault(subject, []).append(item)

    def set_aside(self, subject: str | None) -> list[SetAside]:
        """The files of a subject, and the shared ones, that are no part of their dataset."""
        owners = dict.fromkeys([subject, None])
        return [file for owner in owners for file in self._aside.get(owner, [])]

    @property
    def subjects_set_aside(self) -> list[str]:
        """The subjects of whom all files in the given folders are set aside."""
        with_files_aside = {
            subject
            for subject, files in self._aside.items()
            if subject and any(file.entry.root in self.given for file in files)
        }
        return sorted(with_files_aside - set(self.subjects))

    def has_raw(self, subject: str) -> bool:
        """Whether a subject's raw dataset is among the roots. A derivative may copy its T1w."""
        roots = list(filter(may_be_raw, self.roots))
        not_orphans = [root for root in roots if root not in self.orphans]
        recorded = (
            entry for entry in self.every(subject) if entry.root in roots and is_recording(entry)
        )
        has_files = any(entry.root in not_orphans or entry.suffix == "bold" for entry in recorded)
        return has_files or any(map(description, not_orphans))

    @property
    def subjects(self) -> list[str]:
        """The subjects of the folders that were given."""

        def shows_one(entry: Entry) -> bool:  # A sidecar stays when its image is set aside.
            return entry.root in self.given and entry.extension != ".json"

        return sorted(
            subject
            for subject, files in self._by_subject.items()
            if subject and any(map(shows_one, files))
        )

    def files(
        self, subject: str | None, suffix: str, extensions: Sequence[str] = IMAGES
    ) -> list[Entry]:
        """A subject's files with this suffix, and one of these extensions."""
        return [
            entry
            for entry in self.every(subject)
            if entry.suffix == suffix and entry.extension in extensions
        ]

    def every(self, subject: str | None) -> list[Entry]:
        """All of a subject's files."""
        return self._by_subject.get(subject, [])

    def companions(
        self, entry: Entry, suffix: str, extensions: Sequence[str], **wanted: str | None
    ) -> list[Entry]:
        """Files made from the same recording, those in ``entry``'s own folder tree first.

        What holds for all echoes, or for magnitude and phase, may lack those entities.
        """

        def is_companion(other: Entry) -> bool:
            if other.values(_REQUIRED_TO_MATCH) != entry.values(_REQUIRED_TO_MATCH):
                return False
            suits_echo_and_part = all(
                other.get(key) in (None, entry.get(key) or default)
                for key, default in _DEFAULT_LABELS.items()
            )
            is_wanted = all(other.get(key) == value for key, value in wanted.items())
            return suits_echo_and_part and is_wanted

        def distance(other: Entry) -> tuple[bool, bool]:
            differs = other.values(_DEFAULT_LABELS) != entry.values(_DEFAULT_LABELS)
            return other.root != entry.root, differs

        candidates = self.files(entry.get("sub"), suffix, extensions)
        return sorted(filter(is_companion, candidates), key=distance)

    def inherited(self, entry: Entry, suffix: str, extension: str) -> list[Entry]:
        """The files that apply to ``entry`` by the inheritance principle, the nearest last."""
        applying = [
            other
            for subject in (None, entry.get("sub"))
            for other in self.files(subject, suffix, [extension])
            if other.applies_to(entry)
        ]

        def nearness(other: Entry) -> tuple[bool, int, int]:
            depth = len(other.path.relative_to(other.root).parts)
            return other.root == entry.root, depth, len(other.entities)

        applying.sort(key=nearness)
        if len(applying) > 1 and nearness(applying[-1]) == nearness(applying[-2]):
            raise DataError.at(
                entry.path,
                f"{applying[-1].path} and {applying[-2].path} both apply; remove or rename one.",
            )
        return applying
