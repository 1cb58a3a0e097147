"""One subject's runs of each task and contrast, from whichever source holds them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...errors import DualresError, NothingMatchedError
from ...notices import Code, Notice
from ..design.contrasts import Contrast, same_name
from ..layout.index import IDENTITY, Entry, Index, attributed
from ..layout.paths import run_stem
from ..layout.selection import Selection
from .finished import find_analyses, from_analyses
from .maps import find_maps, from_maps
from .raw import find_raw, from_raw
from .runs import Run, TaskRuns
from .series import from_series
from .spaces import identified

Reader = Callable[[Index, list[Entry], Selection], TaskRuns]


@dataclass
class Gathered:
    """Runs by task and contrast. A stray had nothing to fit; an error is a task that failed."""

    runs: dict[tuple[str, str], list[Run]] = field(default_factory=dict)
    strays: list[DualresError] = field(default_factory=list)
    errors: list[DualresError] = field(default_factory=list)


def _with_omissions(runs: list[Run], recorded: list[Entry], found: TaskRuns) -> list[Run]:
    """The runs, with a note on each recording of their task that is not among them."""
    used = [run.entry.values(IDENTITY) for run in runs]
    missing = {}
    for entry in sorted(recorded, key=lambda entry: entry.path in found.strays):
        own = entry.values(IDENTITY)
        if own not in used and (*own[:-1], "") not in used:  # FitLins drops the last, dir-.
            reason = "it has no version with the same contrast, source and space."
            text = f"{entry.path.name} was left out: {found.strays.get(entry.path, reason)}"
            missing[own] = entry.path, text
    unnamed = any(run.entry.suffix == "statmap" and "_acq-" not in run.path.name for run in runs)
    hint = ""
    if unnamed and any(acq for _, acq, *_ in missing):
        hint = (
            " If nilearn saved these maps, one replaced another: give each a prefix with its acq-."
        )
    notices = [
        Notice(Code.RUN_LEFT_OUT, text + hint, path.name, run=run_stem(path))
        for path, text in missing.values()
    ]
    return [replace(run, notices=[*run.notices, *notices]) for run in runs]


def _sources(index: Index, subject: str, selection: Selection) -> list[tuple[Reader, list[Entry]]]:
    """Each kind of input, in the order of preference."""
    series = [e for e in index.files(subject, "bold") if e.get("desc") == "preproc"]
    series = [e for e in series if e.root in index.given and selection.admits(e)]
    combined = {entry.values(IDENTITY) for entry in series if not entry.get("echo")}
    series = [e for e in series if not e.get("echo") or e.values(IDENTITY) not in combined]
    raw: tuple[Reader, list[Entry]] = from_raw, find_raw(index, subject, selection)
    if any(contrast.expression for contrast in selection.contrasts):
        return [(from_series, series), raw]
    sources: list[tuple[Reader, list[Entry]]] = [
        (from_maps, find_maps(index, subject, selection)),
        (from_analyses, find_analyses(index, subject, selection, "feat")),
        (from_series, series),
    ]
    alone = not any(entries for _, entries in sources)
    results = find_analyses(index, subject, selection, "results")
    return [
        *sources,
        (from_analyses, [entry for entry in results if alone or entry.get("task")]),
        raw,
    ]


def _all_failed(found: TaskRuns) -> bool:
    return bool(found.strays) and all(Path(key).is_dir() for key in found.strays)


def _gather(index: Index, subject: str, selection: Selection) -> Gathered:
    sources = _sources(index, subject, selection)
    result = Gathered()
    recorded = [entry for _, entries in sources for entry in entries]
    derived = {entry.get("task") or "" for _, entries in sources[:-1] for entry in entries}
    for task in sorted({e.get("task") or "" for _, entries in sources for e in entries}):
        found = TaskRuns()
        try:
            for read, entries in sources:
                own = [entry for entry in entries if (entry.get("task") or "") == task]
                # Raw runs serve a task without derivatives, or whose analyses all failed.
                passed_over = read is from_raw and task in derived and not _all_failed(found)
                if own and not found.runs and not passed_over:
                    latest = read(index, own, selection.for_task(task))
                    found = TaskRuns(latest.runs, found.strays | latest.strays)
        except DualresError as error:
            beside = derived and task not in derived and task not in selection.tasks
            (result.strays if beside else result.errors).append(attributed(error, f"task-{task}"))
            continue
        asked = task in selection.tasks and not found.runs
        strays = [attributed(stray, f"task-{task}") for stray in found.strays.values()]
        (result.errors if asked else result.strays).extend(strays)
        own = [entry for entry in recorded if (entry.get("task") or "") == task]
        own = [identified(index, e) if e.suffix == "statmap" else e for e in own]
        for name, runs in found.runs.items():
            result.runs[task, name] = _with_omissions(runs, own, found)
    return result


def _is_found(contrast: Contrast, found: Gathered) -> bool:
    """Whether a contrast got runs, by its name or by its number in an analysis."""
    numbered = contrast.name.isdecimal() and any(
        re.search(rf"(stat|spmT_0*|\[){int(contrast.name)}[.\]]", runs[0].path.name)
        for runs in found.runs.values()
    )
    return numbered or any(same_name(contrast.name, name) for _, name in found.runs)


def gather_runs(index: Index, subject: str, selection: Selection) -> Gathered:
    """A subject's runs. A contrast that was asked for must have some."""
    found = _gather(index, subject, selection)
    for contrast in selection.contrasts:
        if found.errors or _is_found(contrast, found):
            continue
        known = _gather(index, subject, replace(selection, contrasts=()))
        if not known.runs:
            break
        names = {name for (_, c), runs in known.runs.items() for name in runs[0].weights or [c]}
        kind = "BOLD runs with every condition of" if contrast.expression else "contrast"
        raise NothingMatchedError(
            f"sub-{subject} has no {kind} {contrast.expression or contrast.name!r}; its conditions "
            f"and contrasts are: {', '.join(sorted(names))}."
            + "".join(f" Skipped: {stray}" for stray in found.strays[:1])
        )
    return found


def nothing_found(index: Index, subject: str) -> NothingMatchedError:
    """Why a subject has no run at all, and what would give it some."""
    own = [entry for entry in index.every(subject) if entry.root in index.given]
    runs = index.files(subject, "bold") + [
        e for e in own if e.suffix in ("statmap", "feat", "results")
    ]
    started = [entry for entry in own if entry.get("task") and entry.suffix in ("boldref", "xfm")]
    if started and not any(entry.root in index.given for entry in runs):
        return NothingMatchedError(
            f"{started[0].root} has no preprocessed BOLD volumes of sub-{subject}, as after "
            "fMRIPrep's --level minimal or with only surface outputs; give the raw dataset as the "
            "first argument, or run fMRIPrep again with --level full --output-spaces T1w func."
        )
    tasks = sorted({entry.get("task") or "" for entry in runs} - {""})
    return NothingMatchedError(
        f"sub-{subject} has no z or t map, analysis, or BOLD run with events that matches the "
        f"selection (its tasks: {', '.join(tasks) or 'none'}); check -d, --task, --contrast, "
        "--session-label and --bids-filter-file, and give the raw dataset for its events."
    )
