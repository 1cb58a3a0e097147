"""Which files in a dataset's folder are no part of it, and why (docs/research/inputs.md)."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ...errors import DataError
from ...text import encoding_of
from .name_hints import DATATYPES, is_backup, is_copy, is_doubted, labels_of_folders, numbered_label

if TYPE_CHECKING:
    from .index import Entry

_FIELD_MAPS = ("epi", "phasediff", "phase1", "phase2", "fieldmap")
#: The datatypes in which BIDS keeps each kind of recording that we read.
_HOMES = {
    **dict.fromkeys(("T1w", "UNIT1"), ("anat",)),
    **dict.fromkeys((*_FIELD_MAPS, "magnitude", "magnitude1", "magnitude2"), ("fmap",)),
    "bold": ("func",),
    "sbref": ("func", "dwi"),
    "dwi": ("dwi",),
    "m0scan": ("fmap", "perf"),
    "events": tuple(DATATYPES),
}
_RESULTS = ("statmap", "feat", "results")
#: The user is told of these when they are passed over.
_WORTH_NAMING = {*_HOMES, *_RESULTS, "roi", "seg", "mask", "dseg", "xfm", "timeseries"}
#: BIDS has no place for a lesion, so people make one.
_FOR_MASKS = r"(?i)lesion|tumou?r|mask|roi|seg|label"


class SetAside(NamedTuple):
    """A file that is not read. Its ``cause`` ends with the remedy."""

    entry: "Entry"
    cause: str


def _folders(entry: "Entry") -> tuple[str, ...]:
    return entry.path.relative_to(entry.root).parts[:-1]


def _below_session(entry: "Entry") -> tuple[str, ...]:
    """The folders below the subject's and the session's. All, if it does not lie in those."""
    folders = _folders(entry)
    for key in ("sub", "ses"):
        if folders and folders[0].startswith(f"{key}-"):
            folders = folders[1:]
    return folders


def _in_datatype(entry: "Entry") -> bool:
    """Whether it lies in the folder that BIDS has for it."""
    folders = _below_session(entry)
    return len(folders) == 1 and folders[0] in _HOMES.get(entry.suffix, DATATYPES)


def is_recording(entry: "Entry") -> bool:
    """Whether it is what a scanner or an experiment gives, and not derived from that."""
    return entry.suffix in _HOMES and not (entry.get("desc") or entry.get("space"))


def _kind(entry: "Entry") -> tuple[str, ...]:
    return entry.suffix, entry.extension, *entry.values(("space", "label", "desc", "stat"))


def _why_a_copy(entry: "Entry") -> str:
    folders = _folders(entry)
    for depth in range(1, len(folders) + 1):
        is_its_label = folders[depth - 1] in entry.values(("task", "contrast"))
        if is_backup(entry.root.joinpath(*folders[:depth])) and not is_its_label:
            place = "/".join(folders[:depth])
            return f"{place} is named as a backup is; if it is none, rename it."
    has_any_name = entry.suffix == "results" and entry.path.is_dir()  # As SPM's folders do.
    copied = is_backup(entry.path) if has_any_name else is_copy(entry.path.name)
    return "it is named as a copy is; if it is none, rename it." if copied else ""


def _recording(entry: "Entry") -> tuple[str, ...]:
    return entry.values(("sub", "ses", "task", "acq", "run"))


def _doubted_name(entry: "Entry") -> str | None:
    return next(filter(is_doubted, entry.path.relative_to(entry.root).parts), None)


def _is_same_label(key: str, first: str, second: str) -> bool:
    return first == second or (key == "ses" and first.lstrip("0") == second.lstrip("0"))


def _why_misplaced(entry: "Entry") -> str:
    for folder in _folders(entry):
        key, _, of_folder = folder.partition("-")
        if key not in ("sub", "ses") or not (label := entry.get(key)):
            continue
        # A file's name has its label only up to an underscore.
        starts = (re.split(r"[_. ]", each)[0] for each in (label, of_folder))
        if not _is_same_label(key, *starts):
            return (
                f"its name says {key}-{label}, and its folder {folder}; find out which is right, "
                "and rename or move it."
            )
    return ""


def _whole_label(entry: "Entry", key: str) -> str:
    """The label as its folder or its name writes it, which may go on after an underscore."""
    label = entry.get(key) or ""
    of_folder = labels_of_folders(entry.path, entry.root).get(key)
    whole = of_folder or numbered_label(entry.path.name, key) or label
    start, *more = re.sub(r"_run-0+(?=\d)", "_run-", whole).split("_")
    # In sub-01_task-a, the rest is an entity that the file has too.
    entities = {f"{name}-{value}" for name, value in entry.entities.items()}
    return label if _is_same_label(key, label, start) and entities.issuperset(more) else whole


def with_shared_labels(entries: Sequence["Entry"]) -> list[SetAside]:
    """Those of a subject's files whose label, as BIDS reads it, is another person's or visit's too.

    sub-pat_01 and sub-pat_02 both read as sub-pat, and would give one map of two people.
    """
    found = []
    for key in ("sub", "ses"):
        wholes: dict[str | None, dict[str, list[Entry]]] = {}
        for entry in entries:
            wholes.setdefault(entry.get(key), {}).setdefault(_whole_label(entry, key), []).append(
                entry
            )
        for label, by_whole in wholes.items():
            if not label or len(by_whole) == 1:
                continue
            names = " and ".join(f"{key}-{whole}" for whole in sorted(by_whole))
            cause = (
                f"the files of {names} are all named {key}-{label}; give each its own label, of "
                "letters and digits only."
            )
            others = (files for whole, files in by_whole.items() if whole != label)
            found += [SetAside(entry, cause) for files in others for entry in files]
    return found


def _place(entry: "Entry") -> tuple[str, ...]:
    """The folders above its own that are no subject's or session's, such as a site's."""
    return tuple(name for name in _folders(entry)[:-1] if not name.startswith(("sub-", "ses-")))


class _Ignored:
    """What a dataset's .bidsignore lists. As for the validator, its patterns are git's."""

    def __init__(self, root: Path) -> None:
        self._patterns = None
        if (file := root / ".bidsignore").is_file():
            from pathspec import GitIgnoreSpec

            raw = file.read_bytes()
            text = raw.decode(encoding_of(raw), "replace").lstrip("\ufeff")
            self._patterns = GitIgnoreSpec([])
            for line in text.splitlines():
                try:
                    self._patterns += GitIgnoreSpec.from_lines([line])
                except ValueError:  # For git too, a faulty pattern matches nothing.
                    continue

    def _lists(self, path: str) -> bool:
        return bool(self._patterns and self._patterns.match_file(path))

    def folder_of(self, entry: "Entry") -> bool:
        folders = _folders(entry)
        return any(self._lists("/".join(folders[: k + 1]) + "/") for k in range(len(folders)))

    def file(self, entry: "Entry") -> bool:
        path = entry.path.relative_to(entry.root).as_posix()
        return self.folder_of(entry) or self._lists(path if entry.extension else f"{path}/")


class _Dataset:
    """Judges the ``entries`` of one folder. Sidecars go with their images, and are not judged."""

    def __init__(self, root: Path, entries: Sequence["Entry"], may_be_raw: bool) -> None:
        self._ignored = _Ignored(root)
        self._kinds: dict[tuple[str | None, ...], list[Entry]] = {}
        self._places: dict[str | None, set[tuple[str, ...]]] = {}
        for entry in entries:
            self._kinds.setdefault((entry.get("sub"), *_kind(entry)), []).append(entry)
            if is_recording(entry) and entry.path.parent.name in _HOMES[entry.suffix]:
                self._places.setdefault(entry.get("sub"), set()).add(_place(entry))
        self._disowned = {_recording(entry) for entry in entries if self._is_disowned_run(entry)}
        is_described = (root / "dataset_description.json").exists()
        follows_bids = is_described or any(map(_in_datatype, entries))
        recorded = {entry.suffix for entry in entries if is_recording(entry)}
        # A lab's folder of maps may well have a T1w image, and no description.
        has_results = any(entry.suffix in _RESULTS for entry in entries)
        has_recordings = "bold" in recorded or (bool(recorded) and not has_results)
        self._is_raw = may_be_raw and follows_bids and has_recordings

    def _alike(self, entry: "Entry") -> list["Entry"]:
        return self._kinds[entry.get("sub"), *_kind(entry)]

    def _is_ignored(self, entry: "Entry") -> bool:
        """Whether .bidsignore disowns a file.

        It also lists what BIDS merely has no name for: maps, transforms, lesions, spreadsheets. So
        of those, it disowns only some that it tells from others of their kind.
        """
        is_spreadsheet = entry.extension in (".csv", ".txt")
        if self._is_raw and is_recording(entry) and not is_spreadsheet:
            return self._ignored.file(entry)
        if self._is_raw and _in_datatype(entry) and self._ignored.folder_of(entry):
            return True
        ways = [self._ignored.folder_of]
        ways += [self._ignored.file] if entry.suffix in (*_HOMES, *_RESULTS, "roi") else []
        return any(lists(entry) and not all(map(lists, self._alike(entry))) for lists in ways)

    def _is_astray(self, entry: "Entry") -> bool:
        """Whether it lies in another folder than BIDS has for it, where that shows a purpose."""
        folders = _below_session(entry)
        if not folders or _in_datatype(entry):
            return False
        at_home = [other for other in self._alike(entry) if _in_datatype(other)]
        # Two places, such as preop/func and postop/func, may be two visits or two people.
        in_only_place = self._places.get(entry.get("sub")) == {_place(entry)}
        if entry.suffix in _HOMES:
            is_homeless = not (folders[-1] in _HOMES[entry.suffix] and in_only_place)
            return bool(at_home) or (self._is_raw and is_recording(entry) and is_homeless)
        if any(other.path.name == entry.path.name for other in at_home):
            return True
        of_anatomy = not entry.get("task") and entry.suffix not in (*_RESULTS, "xfm")
        is_for_masks = any(re.search(_FOR_MASKS, folder) for folder in folders)
        in_own_anat = folders[-1] == "anat" and in_only_place
        return self._is_raw and of_anatomy and not (is_for_masks or in_own_anat)

    def _is_disowned_run(self, entry: "Entry") -> bool:
        """Whether it is called bad, or the like, while others of its task and contrast are not."""
        if entry.suffix not in ("bold", *_RESULTS):
            return False
        keys = "ses", "task", "contrast"
        repeats = (e for e in self._alike(entry) if e.values(keys) == entry.values(keys))
        return bool(_doubted_name(entry)) and not all(map(_doubted_name, repeats))

    def why_disowned(self, entry: "Entry") -> str:
        """Such a run takes along all files of its recording that are called so, sidecars too."""
        if (name := _doubted_name(entry)) and _recording(entry) in self._disowned:
            return f"the name {name} sets it aside; to use it, rename that."
        return ""

    def why_aside(self, entry: "Entry") -> str:
        faults = {}
        if self._is_ignored(entry):
            faults[".bidsignore lists it"] = "take it off that list"
        if self._is_astray(entry):
            home = "func" if entry.get("task") else _HOMES.get(entry.suffix, ["anat"])[0]
            place = "/".join(_folders(entry))
            faults[f"BIDS does not keep it in {place}"] = f"move it to {home}"
        remedy = " and ".join(faults.values())
        return f"{', and '.join(faults)}; to use it, {remedy}." if faults else ""


def sort_out(
    root: Path, entries: Sequence["Entry"], may_be_raw: bool, nested: Collection[str]
) -> tuple[list["Entry"], list[SetAside]]:
    """The ``entries`` that belong to the dataset ``root``, and the others.

    ``nested`` are the names of its folders that hold other datasets.
    """

    def why_foreign(entry: "Entry") -> str:
        if (top := entry.path.relative_to(root).parts[0]) in nested:
            return f"{top} is a dataset of its own; to use it, give it with -d."
        return _why_misplaced(entry) or _why_a_copy(entry)

    causes = {entry.path: why_foreign(entry) for entry in entries}
    rest = [entry for entry in entries if not causes[entry.path] and entry.extension != ".json"]
    dataset = _Dataset(root, rest, may_be_raw)
    causes |= {entry.path: dataset.why_aside(entry) for entry in rest}
    causes |= {e.path: dataset.why_disowned(e) for e in entries if not causes[e.path]}
    kept = [entry for entry in entries if not causes[entry.path]]
    return kept, [SetAside(entry, causes[entry.path]) for entry in entries if causes[entry.path]]


def as_strays(files: Sequence[SetAside]) -> Iterator[DataError]:
    """What the user is told of some files: one sentence for those of a dataset with one cause."""

    def group(each: SetAside) -> tuple[Path, str]:
        return each.entry.root, each.cause

    named = (e for e in files if e.entry.suffix in _WORTH_NAMING and e.entry.extension != ".json")
    for (_, cause), alike in groupby(sorted(named, key=group), group):
        first, *others = (each.entry.path for each in alike)
        more = [path.name for path in others[:3]]
        more += [f"{len(others) - 3} more"] if others[3:] else []
        also = f" The same holds for {', '.join(more)}." if more else ""
        yield DataError.at(first, cause + also)
