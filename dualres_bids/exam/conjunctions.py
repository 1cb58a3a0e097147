"""The conjunction masks of a subject's language tasks. Each lasts only as long as its fits do."""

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
from .folder import SubjectFolder
from .staleness import why_outdated

#: How the name of a conjunction mask ends.
_ENDING = "desc-conjunction_mask.nii.gz"


def _on_disk(folder: SubjectFolder) -> list[Path]:
    return sorted((folder.root / folder.name).glob(f"**/func/*_task-language_*{_ENDING}"))


def _is_current(folder: SubjectFolder, path: Path) -> bool:
    """Whether each fit that a mask's sidecar names is unchanged and current."""
    try:
        # If the sidecar names no fit, the empty key matches none, and the mask counts as stale.
        made_from = dict(read_json(sidecar(path)).get("FitStates") or {"": ""})
    except DualresError:
        return False
    states = folder.states()
    return all(
        states.get(key) == state and not why_outdated(folder, key)
        for key, state in made_from.items()
    )


def drop_stale_conjunctions(folder: SubjectFolder) -> None:
    """Remove each mask of which a fit has changed, is out of date or is gone."""
    stale = [path for path in _on_disk(folder) if not _is_current(folder, path)]
    folder.replace_shared({}, stale)


def _contents(folder: SubjectFolder, conjunction: Conjunction, work: Path) -> Contents:
    """Write a conjunction's mask in ``work``; return it and its sidecar by their final paths."""
    files = [Path(str(task.fit_file)) for task in conjunction.tasks]
    fits = [paths for file in files for paths in folder.fits if paths.path("fit") == file]
    entities = entities_in(fits[0].prefix.name) | {"task": "language"}
    entities["space"] = space_in(fits[0].prefix.name) or ""
    parts = [
        f"{key}-{entities[key]}" for key in ("sub", "ses", "task", "space") if entities.get(key)
    ]
    path = place_in_bids(folder.root, "_".join([*parts, _ENDING]))
    decisions = [f"bids::{folder.place(paths.path('decision'))}" for paths in fits]
    states = folder.states()
    description = {
        "Description": "The tissue that at least two language tasks activate",
        "Type": "ROI",
        "Sources": decisions,
        "SpatialReference": decisions[0],
        "FitStates": {paths.key: states.get(paths.key) for paths in fits},
    }
    data = load(files[0], Prepared)
    image = data.write_map(work / path.name, conjunction.mask, "dualres conjunction")
    return {path: image, sidecar(path): json_of(description)}


def write_conjunctions(folder: SubjectFolder, results: Sequence[Result]) -> None:
    """Replace the subject's conjunction masks by those of these results."""
    conjunctions = [shared for agreement in agreements(results) for shared in agreement.shared]
    with scratch() as work:
        contents: Contents = {}
        for conjunction in conjunctions:
            contents |= _contents(folder, conjunction, work)
        folder.replace_shared(contents, _on_disk(folder))
