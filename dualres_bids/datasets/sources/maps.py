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
    """The maps, less t maps that are there as z maps too, and less those that combine others."""

    def entities_without(entry: Entry, *keys: str) -> dict[str, str]:
        return {key: value for key, value in entry.entities.items() if key not in keys}

    def is_superseded(entry: Entry, other: Entry) -> bool:
        if entry.get("stat") == "t" and other.get("stat") == "z":
            return entities_without(entry, "stat") == entities_without(other, "stat")
        # HALFpipe gives a model to the maps that combine runs.
        if entry.get("taskcontrast") and entry.get("model") and not other.get("model"):
            return entities_without(entry, "model", "contrast").items() <= other.entities.items()
        # A map that combines others lacks some of their entities.
        entities = entities_without(entry, "node").items()
        other_entities = entities_without(other, "node").items()
        if entry.get("node") != other.get("node"):
            return entities < other_entities
        return entities < other_entities and entities_without(entry) == entities_without(
            other, "run"
        )

    return [entry for entry in maps if not any(is_superseded(entry, other) for other in maps)]


def find_maps(index: Index, subject: str, selection: Selection) -> list[Entry]:
    """The subject's maps of single runs that were asked for."""
    maps = [entry for entry in index.files(subject, "statmap") if entry.get("stat") in ("z", "t")]
    return _single_runs(
        [entry for entry in maps if entry.root in index.given and selection.admits(entry)]
    )


def _run(index: Index, entry: Entry) -> Run:
    """The run of a map. A t map gets the degrees of freedom of its nearest sidecar that has any."""
    dof = None
    sidecars = index.inherited(entry, "statmap", ".json") if entry.get("stat") == "t" else []
    for sidecar in sidecars:
        dof = read_json(sidecar.path).get("DegreesOfFreedom", dof)
        if dof is not None and type(dof) not in (int, float):
            raise DataError.at(sidecar.path, f"DegreesOfFreedom is {dof!r}; give a number.")
    return replace(completed(index, entry), dof=dof)


def from_maps(index: Index, maps: list[Entry], selection: Selection) -> TaskRuns:
    """One task's maps by contrast."""
    task_runs = TaskRuns()
    by_contrast: dict[str, list[Entry]] = {}
    for entry in maps:
        name = entry.get("taskcontrast") or entry.get("contrast") or "task"
        if entry.get("feature") and not entry.get("taskcontrast"):
            fault = "this feature of HALFpipe is no contrast of a task; give one that is"
            task_runs.skipped[name] = DataError.at(entry.path, f"{fault}.")
        elif selection.wants(name) and is_of_f_test(entry.path):
            task_runs.skipped[name] = DataError.at(entry.path, f"{UNSIGNED_FAULT}.")
        elif selection.wants(name):
            by_contrast.setdefault(known_as(name, list(by_contrast)), []).append(entry)
    for name, entries in by_contrast.items():
        chosen = in_one_space(
            index, [identified(index, entry) for entry in entries], selection.space
        )
        task_runs.runs[name] = [_run(index, entry) for entry in chosen]
    return task_runs
