"""The maps of what a subject's language tasks share. Each lasts only as long as its fits do."""

from collections.abc import Sequence
from pathlib import Path

from ..datasets.layout.index import entities_in
from ..datasets.layout.paths import place_in_bids, sidecar
from ..errors import DualresError
from ..files import scratch
from ..images.spaces import space_in
from ..records.inputs import Prepared
from ..records.results import Result
from ..records.store import json_of, load
from ..reports.findings.language import Conjunction, agreements
from ..steps.findings.publish import Contents
from ..text import read_json
from .currency import why_outdated
from .folder import SubjectFolder

_ENDING = "desc-conjunction_mask.nii.gz"


def _on_disk(folder: SubjectFolder) -> list[Path]:
    return sorted((folder.root / folder.name).glob(f"**/func/*_task-language_*{_ENDING}"))


def _is_current(folder: SubjectFolder, path: Path) -> bool:
    try:
        made_from = dict(read_json(sidecar(path)).get("FitStates") or {"": ""})
    except DualresError:
        return False
    states = folder.states()
    return all(
        states.get(key) == state and not why_outdated(folder, key)
        for key, state in made_from.items()
    )


def drop_stale_conjunctions(folder: SubjectFolder) -> None:
    """Remove each map of which a fit has changed, is out of date or is gone."""
    stale = [path for path in _on_disk(folder) if not _is_current(folder, path)]
    folder.replace_shared({}, stale)


def _contents(folder: SubjectFolder, conjunction: Conjunction, work: Path) -> Contents:
    files = [Path(str(task.fit_file)) for task in conjunction.tasks]
    fits = [names for file in files for names in folder.fits if names.path("fit") == file]
    own = entities_in(fits[0].prefix.name) | {"task": "language"}
    own["space"] = space_in(fits[0].prefix.name) or ""
    parts = [f"{key}-{own[key]}" for key in ("sub", "ses", "task", "space") if own.get(key)]
    path = place_in_bids(folder.root, "_".join([*parts, _ENDING]))
    decisions = [f"bids::{folder.place(names.path('decision'))}" for names in fits]
    states = folder.states()
    description = {
        "Description": "The tissue that at least two language tasks activate",
        "Type": "ROI",
        "Sources": decisions,
        "SpatialReference": decisions[0],
        "FitStates": {names.key: states.get(names.key) for names in fits},
    }
    data = load(files[0], Prepared)
    image = data.write_map(work / path.name, conjunction.mask, "dualres conjunction")
    return {path: image, sidecar(path): json_of(description)}


def write_conjunctions(folder: SubjectFolder, results: Sequence[Result]) -> None:
    """Replace the maps by those of these results."""
    found = [each for table in agreements(results) for each in table.shared]
    with scratch() as work:
        contents: Contents = {}
        for conjunction in found:
            contents |= _contents(folder, conjunction, work)
        folder.replace_shared(contents, _on_disk(folder))
