"""Which files in a dataset's folder are set aside as no part of it, and why.

A file is set aside if it lies in another dataset or another subject's folder, is named as a copy or
as a bad run, is listed in .bidsignore, or lies where BIDS does not keep it. The rules are in
docs/reference/inputs.md.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ...errors import DataError
from ...text import encoding_of
from .name_hints import (
    DATATYPES,
    is_backup,
    is_copy,
    is_marked_bad,
    labels_of_folders,
    numbered_label,
)

if TYPE_CHECKING:
    from .index import Entry

#: The suffixes of field maps.
_FIELD_MAPS = ("epi", "phasediff", "phase1", "phase2", "fieldmap")
#: The datatypes in which BIDS keeps each kind of recording that we read.
_DATATYPES_OF = {
    **dict.fromkeys(("T1w", "UNIT1"), ("anat",)),
    **dict.fromkeys((*_FIELD_MAPS, "magnitude", "magnitude1", "magnitude2"), ("fmap",)),
    "bold": ("func",),
    "sbref": ("func", "dwi"),
    "dwi": ("dwi",),
    "m0scan": ("fmap", "perf"),
    "events": tuple(DATATYPES),
}
#: The suffixes that `Entry` gives to maps and to finished analyses.
_RESULT_SUFFIXES = ("statmap", "feat", "results")
#: The user is told of these when they are passed over.
_WORTH_NAMING = {
    *_DATATYPES_OF,
    *_RESULT_SUFFIXES,
    "roi",
    "seg",
    "mask",
    "dseg",
    "xfm",
    "timeseries",
}
#: BIDS has no place for a lesion, so people make one.
_MASK_FOLDERS = r"(?i)lesion|tumou?r|mask|roi|seg|label"


class SetAside(NamedTuple):
    """A file that is not read. Its ``cause`` ends with the remedy."""

    entry: "Entry"
    cause: str


def _folders(entry: "Entry") -> tuple[str, ...]:
    """The names of the folders from a file's dataset down to the file."""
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
    return len(folders) == 1 and folders[0] in _DATATYPES_OF.get(entry.suffix, DATATYPES)


def is_recording(entry: "Entry") -> bool:
    """Whether it is what a scanner or an experiment gives, and not derived from that."""
    return entry.suffix in _DATATYPES_OF and not (entry.get("desc") or entry.get("space"))


def _kind(entry: "Entry") -> tuple[str, ...]:
    """What files that can stand in for each other have in common."""
    return entry.suffix, entry.extension, *entry.values(("space", "label", "desc", "stat"))


def _why_a_copy(entry: "Entry") -> str:
    """Why a file is taken for a copy or a backup, or an empty string."""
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


def _name_marked_bad(entry: "Entry") -> str | None:
    """The first name in a file's path that has a word such as bad or failed."""
    return next(filter(is_marked_bad, entry.path.relative_to(entry.root).parts), None)


def _is_same_label(key: str, first: str, second: str) -> bool:
    return first == second or (key == "ses" and first.lstrip("0") == second.lstrip("0"))


def _why_misplaced(entry: "Entry") -> str:
    """Why a file's subject or session contradicts its folder's, or an empty string."""
    for folder in _folders(entry):
        key, _, of_folder = folder.partition("-")
        label = entry.get(key)
        if key not in ("sub", "ses") or not label:
            continue
        # A file's name has its label only up to an underscore.
        starts = (re.split(r"[_. ]", text)[0] for text in (label, of_folder))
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
    start, *further_parts = re.sub(r"_run-0+(?=\d)", "_run-", whole).split("_")
    # In sub-01_task-a, the rest is an entity that the file has too.
    entities = {f"{name}-{value}" for name, value in entry.entities.items()}
    return (
        label if _is_same_label(key, label, start) and entities.issuperset(further_parts) else whole
    )


def with_shared_labels(entries: Sequence["Entry"]) -> list[SetAside]:
    """The files of a subject whose label, as BIDS reads it, is another person's or visit's too.

    sub-pat_01 and sub-pat_02 both read as sub-pat, and would give one map of two people.
    """
    set_aside = []
    for key in ("sub", "ses"):
        by_label: dict[str | None, dict[str, list[Entry]]] = {}
        for entry in entries:
            by_whole = by_label.setdefault(entry.get(key), {})
            by_whole.setdefault(_whole_label(entry, key), []).append(entry)
        for label, by_whole in by_label.items():
            if not label or len(by_whole) == 1:
                continue
            names = " and ".join(f"{key}-{whole}" for whole in sorted(by_whole))
            cause = (
                f"the files of {names} are all named {key}-{label}; give each its own label, of "
                "letters and digits only."
            )
            others = (files for whole, files in by_whole.items() if whole != label)
            set_aside += [SetAside(entry, cause) for files in others for entry in files]
    return set_aside


def _extra_folders(entry: "Entry") -> tuple[str, ...]:
    """The folders above a file's parent that are no subject's or session's, such as a site's."""
    return tuple(name for name in _folders(entry)[:-1] if not name.startswith(("sub-", "ses-")))


class _BidsIgnore:
    """What a dataset's .bidsignore lists. As for the validator, its patterns are git's."""

    def __init__(self, root: Path) -> None:
        self._patterns = None
        file = root / ".bidsignore"
        if file.is_file():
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

    def lists_folder_of(self, entry: "Entry") -> bool:
        folders = _folders(entry)
        return any(self._lists("/".join(folders[: k + 1]) + "/") for k in range(len(folders)))

    def lists_file(self, entry: "Entry") -> bool:
        path = entry.path.relative_to(entry.root).as_posix()
        return self.lists_folder_of(entry) or self._lists(path if entry.extension else f"{path}/")


class _Dataset:
    """Judges the ``entries`` of one folder. Sidecars go with their images, and are not judged."""

    def __init__(self, root: Path, entries: Sequence["Entry"], may_be_raw: bool) -> None:
        self._ignored = _BidsIgnore(root)
        self._by_kind: dict[tuple[str | None, ...], list[Entry]] = {}
        self._extra_folders: dict[str | None, set[tuple[str, ...]]] = {}
        for entry in entries:
            self._by_kind.setdefault((entry.get("sub"), *_kind(entry)), []).append(entry)
            if is_recording(entry) and entry.path.parent.name in _DATATYPES_OF[entry.suffix]:
                self._extra_folders.setdefault(entry.get("sub"), set()).add(_extra_folders(entry))
        self._bad_recordings = {_recording(entry) for entry in entries if self._is_bad_run(entry)}
        is_described = (root / "dataset_description.json").exists()
        follows_bids = is_described or any(map(_in_datatype, entries))
        recorded = {entry.suffix for entry in entries if is_recording(entry)}
        # A lab's folder of maps may well have a T1w image, and no description.
        has_results = any(entry.suffix in _RESULT_SUFFIXES for entry in entries)
        has_recordings = "bold" in recorded or (bool(recorded) and not has_results)
        self._is_raw = may_be_raw and follows_bids and has_recordings

    def _of_same_kind(self, entry: "Entry") -> list["Entry"]:
        return self._by_kind[entry.get("sub"), *_kind(entry)]

    def _is_ignored(self, entry: "Entry") -> bool:
        """Whether .bidsignore sets a file aside.

        That list also holds what BIDS merely has no name for: maps, transforms, lesions,
        spreadsheets. So such a file is set aside only if others of its kind are not listed.
        """
        is_spreadsheet = entry.extension in (".csv", ".txt")
        if self._is_raw and is_recording(entry) and not is_spreadsheet:
            return self._ignored.lists_file(entry)
        if self._is_raw and _in_datatype(entry) and self._ignored.lists_folder_of(entry):
            return True
        rules = [self._ignored.lists_folder_of]
        if entry.suffix in (*_DATATYPES_OF, *_RESULT_SUFFIXES, "roi"):
            rules.append(self._ignored.lists_file)
        return any(
            lists(entry) and not all(map(lists, self._of_same_kind(entry))) for lists in rules
        )

    def _is_in_wrong_folder(self, entry: "Entry") -> bool:
        """Whether a file lies outside its datatype's folder, and seems put there on purpose."""
        folders = _below_session(entry)
        if not folders or _in_datatype(entry):
            return False
        rightly_placed = [other for other in self._of_same_kind(entry) if _in_datatype(other)]
        # Two places, such as preop/func and postop/func, may be two visits or two people.
        in_only_place = self._extra_folders.get(entry.get("sub")) == {_extra_folders(entry)}
        if entry.suffix in _DATATYPES_OF:
            is_outside_datatype = not (folders[-1] in _DATATYPES_OF[entry.suffix] and in_only_place)
            return bool(rightly_placed) or (
                self._is_raw and is_recording(entry) and is_outside_datatype
            )
        if any(other.path.name == entry.path.name for other in rightly_placed):
            return True
        of_anatomy = not entry.get("task") and entry.suffix not in (*_RESULT_SUFFIXES, "xfm")
        is_for_masks = any(re.search(_MASK_FOLDERS, folder) for folder in folders)
        in_only_anat = folders[-1] == "anat" and in_only_place
        return self._is_raw and of_anatomy and not (is_for_masks or in_only_anat)

    def _is_bad_run(self, entry: "Entry") -> bool:
        """Whether it is called bad, or the like, while others of its task and contrast are not."""
        if entry.suffix not in ("bold", *_RESULT_SUFFIXES):
            return False
        keys = "ses", "task", "contrast"
        repeats = (
            other for other in self._of_same_kind(entry) if other.values(keys) == entry.values(keys)
        )
        return bool(_name_marked_bad(entry)) and not all(map(_name_marked_bad, repeats))

    def why_bad(self, entry: "Entry") -> str:
        """Why a file is set aside with a bad run, or an empty string.

        Such a run takes along all files of its recording that are called bad, sidecars too.
        """
        name = _name_marked_bad(entry)
        if name and _recording(entry) in self._bad_recordings:
            return f"the name {name} sets it aside; to use it, rename that."
        return ""

    def why_aside(self, entry: "Entry") -> str:
        """Why .bidsignore or its folder sets a file aside, or an empty string."""
        faults = {}
        if self._is_ignored(entry):
            faults[".bidsignore lists it"] = "take it off that list"
        if self._is_in_wrong_folder(entry):
            datatype = "func" if entry.get("task") else _DATATYPES_OF.get(entry.suffix, ["anat"])[0]
            place = "/".join(_folders(entry))
            faults[f"BIDS does not keep it in {place}"] = f"move it to {datatype}"
        remedy = " and ".join(faults.values())
        return f"{', and '.join(faults)}; to use it, {remedy}." if faults else ""


def sort_out(
    root: Path, entries: Sequence["Entry"], may_be_raw: bool, nested: Collection[str]
) -> tuple[list["Entry"], list[SetAside]]:
    """The ``entries`` that belong to the dataset ``root``, and the others.

    ``nested`` are the names of its folders that hold other datasets.
    """

    def why_foreign(entry: "Entry") -> str:
        top = entry.path.relative_to(root).parts[0]
        if top in nested:
            return f"{top} is a dataset of its own; to use it, give it with -d."
        return _why_misplaced(entry) or _why_a_copy(entry)

    causes = {entry.path: why_foreign(entry) for entry in entries}
    judged = [entry for entry in entries if not causes[entry.path] and entry.extension != ".json"]
    dataset = _Dataset(root, judged, may_be_raw)
    causes |= {entry.path: dataset.why_aside(entry) for entry in judged}
    causes |= {entry.path: dataset.why_bad(entry) for entry in entries if not causes[entry.path]}
    kept = [entry for entry in entries if not causes[entry.path]]
    return kept, [SetAside(entry, causes[entry.path]) for entry in entries if causes[entry.path]]


def set_aside_messages(files: Sequence[SetAside]) -> Iterator[DataError]:
    """The messages about ``files``: one for all those of a dataset that have the same cause."""

    def group(file: SetAside) -> tuple[Path, str]:
        return file.entry.root, file.cause

    worth_naming = (
        file
        for file in files
        if file.entry.suffix in _WORTH_NAMING and file.entry.extension != ".json"
    )
    for (_, cause), alike in groupby(sorted(worth_naming, key=group), group):
        first, *others = (file.entry.path for file in alike)
        more = [path.name for path in others[:3]]
        more += [f"{len(others) - 3} more"] if others[3:] else []
        also = f" The same holds for {', '.join(more)}." if more else ""
        yield DataError.at(first, cause + also)
