"""Runs from z and t maps with BIDS-like names."""

from dataclasses import replace

from ...errors import DataError
from ...images.statistics import UNSIGNED_FAULT, is_of_f_test
from ...text import read_json
from ..layout.index import Entry, Index
from ..layout.selection import Selection
from .runs import Run, TaskRuns, completed, known_as
from .spaces import identified, in_one_space


def _single_runs(maps: list[Entry]) -> list[Entry]:
    """Drop t maps that have a z twin, and maps that combine runs which are there themselves."""

    def rest(entry: Entry, *keys: str) -> dict[str, str]:
        return {key: value for key, value in entry.entities.items() if key not in keys}

    def superseded(entry: Entry, other: Entry) -> bool:
        if entry.get("stat") == "t" and other.get("stat") == "z":
            return rest(entry, "stat") == rest(other, "stat")
        if entry.get("taskcontrast") and entry.get("model") and not other.get("model"):
            return rest(entry, "model", "contrast").items() <= other.entities.items()
        own = rest(entry, "node").items()
        finer = rest(other, "node").items()
        if entry.get("node") != other.get("node"):
            return own < finer
        return own < finer and rest(entry) == rest(other, "run")

    return [entry for entry in maps if not any(superseded(entry, other) for other in maps)]


def find_maps(index: Index, subject: str, selection: Selection) -> list[Entry]:
    """The subject's maps of single runs that were asked for."""
    maps = [e for e in index.files(subject, "statmap") if e.get("stat") in ("z", "t")]
    return _single_runs([e for e in maps if e.root in index.given and selection.admits(e)])


def _run(index: Index, entry: Entry) -> Run:
    dof = None
    sidecars = index.inherited(entry, "statmap", ".json") if entry.get("stat") == "t" else []
    for sidecar in sidecars:
        dof = read_json(sidecar.path).get("DegreesOfFreedom", dof)
        if dof is not None and type(dof) not in (int, float):
            raise DataError.at(sidecar.path, f"DegreesOfFreedom is {dof!r}; give a number.")
    return replace(completed(index, entry), dof=dof)


def from_maps(index: Index, maps: list[Entry], selection: Selection) -> TaskRuns:
    """One task's maps by contrast."""
    found = TaskRuns()
    by_contrast: dict[str, list[Entry]] = {}
    for entry in maps:
        name = entry.get("taskcontrast") or entry.get("contrast") or "task"
        if entry.get("feature") and not entry.get("taskcontrast"):
            fault = "this feature of HALFpipe is no contrast of a task; give one that is"
            found.strays[name] = DataError.at(entry.path, f"{fault}.")
        elif selection.wants(name) and is_of_f_test(entry.path):
            found.strays[name] = DataError.at(entry.path, f"{UNSIGNED_FAULT}.")
        elif selection.wants(name):
            by_contrast.setdefault(known_as(name, list(by_contrast)), []).append(entry)
    for name, entries in by_contrast.items():
        chosen = in_one_space(index, [identified(index, e) for e in entries], selection.space)
        found.runs[name] = [_run(index, entry) for entry in chosen]
    return found
