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
from .belonging import SetAside, is_recording, sort_out, with_shared_labels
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
_USUAL = {"echo": "1", "part": "mag"}
_WHOLE = [key for key in RECORDING if key not in _USUAL]
#: Those that tell one recording of a task from another, rather than its versions.
IDENTITY = ("ses", "acq", "ce", "run", "dir", "chunk")
IMAGES = (".nii", ".nii.gz", ".hdr")
#: Masks and anatomical images also come in the formats of the tools that draw and segment.
ANY_IMAGES = (*IMAGES, ".voi", ".mgz", ".mgh", ".nrrd", ".seg.nrrd", ".nhdr", ".HEAD")
_BUCKET = r"(?i:(^|[._-])(stats|bucket)(?![a-z])).*\.(HEAD|nii|nii\.gz)$"
_SKIPPED = r"/\.|^/(derivatives|sourcedata|code|stimuli|logs|work)(/|$)|/figures$|\.g?feat$"
# pybids' own patterns lack contrast and stat, and some match in the names of parent folders.
# A contrast runs up to the next entity, so that hand_left and hand_right stay apart.
_LABEL = r"([^_/\\]+{})_[^/\\]*$"
_MORE = {"contrast": r"(?:_[^_/\\-]+)*"}
_CONFIG = {
    "name": "dualres",
    "entities": [
        {"name": f"_{key}", "pattern": rf"[/\\_]{key}-" + _LABEL.format(_MORE.get(key, ""))}
        for key in ENTITIES.values()
    ],
}


@dataclass(frozen=True)
class Entry:
    """One file, or an analysis: that has the suffix ``feat``, or for SPM and AFNI ``results``."""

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
        """The label of its space. Each cohort of a template is one of its own."""
        return with_cohort(self.get("space"), self.get("cohort"))

    def values(self, keys: Iterable[str]) -> tuple[str, ...]:
        """Several entities, with empty strings for the absent ones."""
        return tuple(self.entities.get(key, "") for key in keys)

    def applies_to(self, other: "Entry") -> bool:
        """Whether ``other`` inherits from this file: it has its entities, and lies below it."""
        own = self.path.parent.relative_to(self.root)
        theirs = other.path.relative_to(other.root)
        if self.root != other.root:  # A derivative may have folders above its subjects'.
            start = next((k for k, p in enumerate(theirs.parts) if p.startswith("sub-")), 0)
            theirs = theirs if theirs.is_relative_to(own) else Path(*theirs.parts[start:])
        return theirs.is_relative_to(own) and self.entities.items() <= other.entities.items()


def _entry(path: Path, root: Path, named: Mapping[str, str], kind: str = "") -> Entry:
    entities = labels_of_folders(path, root) | dict(named)
    stem = stem_of(path)
    own = stem.rpartition("_")[2], path.name[len(stem) :]
    return Entry(path, root, _plain(entities), *((kind, "") if kind else own))


def _plain(entities: dict[str, str]) -> dict[str, str]:
    """Runs without leading zeros."""
    run = entities.get("run", "")
    return entities | ({"run": str(int(run))} if run.isdecimal() else {})


def _with_cohorts(entries: list[Entry]) -> list[Entry]:
    """A subject's files. Tools drop the cohort, which is known if the template has only one."""
    cohorts: dict[str | None, set[str]] = {}
    for template, cohort in (template_and_cohort(e.space) for e in entries if e.space):
        cohorts.setdefault(template, set()).update([cohort] if cohort else [])
    only = {template: own.pop() for template, own in cohorts.items() if len(own) == 1}

    def completed(entry: Entry) -> Entry:
        own = only.get(entry.get("space"))
        return replace(entry, entities={**entry.entities, "cohort": own}) if own else entry

    return list(map(completed, entries))


def entities_in(name: str) -> dict[str, str]:
    """The known entities in a name that is not a BIDS file name, such as a FEAT directory's."""
    pairs = re.findall(r"(?:^|[_./])([a-z]+)-([A-Za-z0-9]+(?:[.+][0-9][A-Za-z0-9]*)?)", name)
    return _plain({key: value for key, value in pairs if key in ENTITIES.values()})


def attributed(error: DualresError, name: str = "") -> DualresError:
    """The error with the task and session of the BIDS ``name``, or else with those of its file."""
    # The folders above a subject's say nothing of it.
    own = entities_in("".join((error.file or "").partition("sub-")[1:]))
    known = own | entities_in(name)
    error.task, error.session = known.get("task", error.task), known.get("ses", error.session)
    if error.file and "task" in own and re.search(r"_(bold|boldref|statmap)\.", error.file):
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
            _entry(p, root, entities_in(p.name), "feat") for p in paths if p.suffix == ".feat"
        )
        results = [
            here / name for name in sorted(files) if name[0] != "." and re.search(_BUCKET, name)
        ]
        if here != root and any(name.startswith("spmT_") for name in files):
            results.append(here)
        for path in results:
            yield _entry(path, root, entities_in(path.relative_to(root).as_posix()), "results")
        folders[:] = [
            path.name
            for path in paths
            if not re.search(_SKIPPED, "/" + path.relative_to(root).as_posix())
            and path.resolve() not in seen
        ]


def _scan(root: Path, subjects: Sequence[str], skipped: Sequence[str]) -> Iterator[Entry]:
    """The files of some ``subjects``, or of all, but for those in the ``skipped`` folders."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer  # Slow to import.

    ignore = [re.compile(_SKIPPED), *(re.compile(f"^/{re.escape(name)}(/|$)") for name in skipped)]
    if subjects:  # The first sub- in a path counts, so that a misplaced file is seen.
        labels = "|".join(map(re.escape, subjects))
        ignore.append(re.compile(rf"^((?!/sub-).)*/sub-(?!({labels})([/_. ]|$))"))
    # We read sidecars ourselves, in more encodings than pybids does.
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layout = BIDSLayout(root, validate=False, config=[_CONFIG], indexer=indexer)
    for file in sorted(layout.get(), key=lambda file: file.path):
        named = {key[1:]: str(value) for key, value in file.get_entities(metadata=False).items()}
        yield _entry(Path(file.path), root, named)
    for entry in _analyses(root):
        is_wanted = not subjects or not _owners(entry).isdisjoint(subjects)
        if is_wanted and entry.path.relative_to(root).parts[0] not in skipped:
            yield entry


def _owners(entry: Entry) -> set[str | None]:
    """The subjects of a file's name and of its folder."""
    return {
        entry.get("sub"),
        labels_of_folders(entry.path, entry.root).get("sub", entry.get("sub")),
    }


def description(root: Path) -> dict[str, Any]:
    """A folder's dataset description, or nothing: few tools' derivatives have a valid one."""
    with suppress(DualresError):
        return read_json(root / "dataset_description.json")
    return {}


def is_made_by(root: Path, program: str) -> bool:
    """Whether a folder's description names this ``program``, in small letters, as a maker."""
    return f'"{program}"' in json.dumps(description(root).get("GeneratedBy", "")).lower()


def may_be_raw(root: Path) -> bool:
    """Whether a folder does not call itself a derivative."""
    return description(root).get("DatasetType") != "derivative"


def _datasets_in(folder: Path) -> list[Path]:
    """A folder that was given. Without subjects of its own, it stands for the datasets in it."""
    nested = [] if has_subjects(folder) else nested_in(folder)
    inputs = (each for each in nested if not (_is_skipped(each) or is_backup(each)))
    return [folder, *inputs]


def _is_skipped(nested: Path) -> bool:
    """Whether a dataset within another is no input, without any need to say so."""
    return bool(re.search(_SKIPPED, f"/{nested.name}")) or is_made_by(nested, "dualres-bids")


def _linked_raw(root: Path) -> Path | None:
    """The raw dataset that a derivative lies in, holds, or links to by a relative path.

    An absolute link, such as a container's ``/data``, may now lead to another study's patients.
    """
    links = description(root).get("DatasetLinks")
    link = str(links.get("raw", "")) if isinstance(links, dict) else ""
    places = [root / link] if link and not link.startswith("/") and ":" not in link else []
    places += [*above_derivatives(root), root / "sourcedata" / "raw"]
    return next((place.resolve() for place in places if has_subjects(place)), None)


class Index:
    """All files of ``roots``, or only those of some ``subjects`` and the shared ones.

    A raw dataset that one of the roots points to is read too, for its events and anatomy. Files
    that are no part of their dataset are `set_aside`. An ``orphan`` is a root in a derivatives
    folder whose raw dataset was not found.
    """

    def __init__(self, roots: Sequence[Path], subjects: Sequence[str] = ()) -> None:
        for root in roots:
            if not root.exists():
                raise MissingInputError.at(root, "no such folder; check the path.")
            if not root.is_dir():
                raise DatasetError.at(root, "not a folder; give the top folder of a dataset.")
        linked = {each: _linked_raw(each) for root in roots for each in _datasets_in(root)}
        self.given = list(dict.fromkeys(root.resolve() for root in linked))
        self.roots = list(dict.fromkeys([*self.given, *filter(None, linked.values())]))
        self.orphans = [
            r.resolve() for r, raw in linked.items() if above_derivatives(r) and not raw
        ]
        self._by_subject: dict[str | None, list[Entry]] = {}
        self._aside: dict[str | None, list[SetAside]] = {}
        for root in self.roots:
            self._add(root, subjects)
        for subject, entries in self._by_subject.items():
            shared = {each.entry.path: each for each in with_shared_labels(entries)}
            self._aside.setdefault(subject, []).extend(shared.values())
            self._by_subject[subject] = _with_cohorts([e for e in entries if e.path not in shared])

    def _add(self, root: Path, subjects: Sequence[str]) -> None:
        nested = nested_in(root)
        skipped = [e.name for e in nested if e.resolve() in self.roots or _is_skipped(e)]
        entries = list(_scan(root, subjects, skipped))
        kept, aside = sort_out(root, entries, may_be_raw(root), [each.name for each in nested])
        for entry in kept:
            self._by_subject.setdefault(entry.get("sub"), []).append(entry)
        for each in aside:
            for subject in _owners(each.entry):
                self._aside.setdefault(subject, []).append(each)

    def set_aside(self, subject: str | None) -> list[SetAside]:
        """The files of a subject, and the shared ones, that are no part of their dataset."""
        return [each for own in dict.fromkeys([subject, None]) for each in self._aside.get(own, [])]

    @property
    def subjects_set_aside(self) -> list[str]:
        """Those of whom the folders that were given have nothing else."""
        groups = self._aside.items()
        own = {s for s, files in groups if s and any(e.entry.root in self.given for e in files)}
        return sorted(own - set(self.subjects))

    def has_raw(self, subject: str) -> bool:
        """Whether a subject's raw dataset is among the roots. A derivative may copy its T1w."""
        roots = list(filter(may_be_raw, self.roots))
        apart = [root for root in roots if root not in self.orphans]
        recorded = (e for e in self.every(subject) if e.root in roots and is_recording(e))
        has_files = any(entry.root in apart or entry.suffix == "bold" for entry in recorded)
        return has_files or any(map(description, apart))

    @property
    def subjects(self) -> list[str]:
        """The subjects of the folders that were given."""

        def shows_one(entry: Entry) -> bool:  # A sidecar stays when its image is set aside.
            return entry.root in self.given and entry.extension != ".json"

        return sorted(
            s for s, files in self._by_subject.items() if s and any(map(shows_one, files))
        )

    def files(
        self, subject: str | None, suffix: str, extensions: Sequence[str] = IMAGES
    ) -> list[Entry]:
        """A subject's files of one kind."""
        return [e for e in self.every(subject) if e.suffix == suffix and e.extension in extensions]

    def every(self, subject: str | None) -> list[Entry]:
        """All of a subject's files."""
        return self._by_subject.get(subject, [])

    def companions(
        self, entry: Entry, suffix: str, extensions: Sequence[str], **wanted: str | None
    ) -> list[Entry]:
        """Files made from the same recording, those in ``entry``'s own folder tree first.

        What holds for all echoes, or for magnitude and phase, may lack those entities.
        """
        found = [
            other
            for other in self.files(entry.get("sub"), suffix, extensions)
            if other.values(_WHOLE) == entry.values(_WHOLE)
            and all(other.get(key) in (None, entry.get(key) or _USUAL[key]) for key in _USUAL)
            and all(other.get(key) == value for key, value in wanted.items())
        ]
        return sorted(
            found, key=lambda o: (o.root != entry.root, o.values(_USUAL) != entry.values(_USUAL))
        )

    def inherited(self, entry: Entry, suffix: str, extension: str) -> list[Entry]:
        """The files that apply to ``entry`` by the inheritance principle, the nearest last."""
        found = [
            other
            for subject in (None, entry.get("sub"))
            for other in self.files(subject, suffix, [extension])
            if other.applies_to(entry)
        ]

        def nearness(other: Entry) -> tuple[bool, int, int]:
            depth = len(other.path.relative_to(other.root).parts)
            return other.root == entry.root, depth, len(other.entities)

        found.sort(key=nearness)
        if len(found) > 1 and nearness(found[-1]) == nearness(found[-2]):
            raise DataError.at(
                entry.path,
                f"{found[-1].path} and {found[-2].path} both apply; remove or rename one.",
            )
        return found
