"""One subject's runs of each task and contrast, from whichever source holds them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...errors import DualresError, NothingMatchedError
from ...notices import Code, Notice
from ..design.contrasts import Contrast, same_name
from ..layout.index import IDENTITY, Entry, Index, with_task_and_session
from ..layout.paths import run_stem
from ..layout.selection import Selection
from .finished_analyses import find_analyses, from_analyses
from .maps import find_maps, from_maps
from .raw import find_raw, from_raw
from .runs import Run, TaskRuns
from .series import from_series
from .spaces import identified

#: Makes one task's runs from its files of one kind.
Reader = Callable[[Index, list[Entry], Selection], TaskRuns]


@dataclass
class Gathered:
    """Runs by task and contrast, why some inputs were ``skipped``, and why some tasks failed."""

    runs: dict[tuple[str, str], list[Run]] = field(default_factory=dict)
    skipped: list[DualresError] = field(default_factory=list)
    errors: list[DualresError] = field(default_factory=list)


def _with_omissions(runs: list[Run], recorded: list[Entry], task_runs: TaskRuns) -> list[Run]:
    """The runs, with a note on each recording of their task that is not among them."""
    used = [run.entry.values(IDENTITY) for run in runs]
    missing = {}
    for entry in sorted(recorded, key=lambda entry: entry.path in task_runs.skipped):
        identity = entry.values(IDENTITY)
        # A run whose name lacks the last of those entities still counts as that recording.
        if identity not in used and (*identity[:-1], "") not in used:
            reason = "it has no version with the same contrast, source and space."
            text = f"{entry.path.name} was left out: {task_runs.skipped.get(entry.path, reason)}"
            missing[identity] = entry.path, text
    maps_lack_acq = any(
        run.entry.suffix == "statmap" and "_acq-" not in run.path.name for run in runs
    )
    hint = ""
    if maps_lack_acq and any(acq for _, acq, *_ in missing):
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
    series = [entry for entry in index.files(subject, "bold") if entry.get("desc") == "preproc"]
    series = [entry for entry in series if entry.root in index.given and selection.admits(entry)]
    with_combined_echoes = {entry.values(IDENTITY) for entry in series if not entry.get("echo")}
    series = [
        entry
        for entry in series
        if not entry.get("echo") or entry.values(IDENTITY) not in with_combined_echoes
    ]
    raw: tuple[Reader, list[Entry]] = from_raw, find_raw(index, subject, selection)
    if any(contrast.expression for contrast in selection.contrasts):
        return [(from_series, series), raw]
    sources: list[tuple[Reader, list[Entry]]] = [
        (from_maps, find_maps(index, subject, selection)),
        (from_analyses, find_analyses(index, subject, selection, "feat")),
        (from_series, series),
    ]
    has_no_other_source = not any(entries for _, entries in sources)
    results = find_analyses(index, subject, selection, "results")
    return [
        *sources,
        (from_analyses, [entry for entry in results if has_no_other_source or entry.get("task")]),
        raw,
    ]


def _analyses_all_failed(task_runs: TaskRuns) -> bool:
    """Whether something was skipped, and all of that is folders of analyses."""
    return bool(task_runs.skipped) and all(Path(key).is_dir() for key in task_runs.skipped)


def _task_of(entry: Entry) -> str:
    return entry.get("task") or ""


def _read_task(
    index: Index,
    task: str,
    sources: list[tuple[Reader, list[Entry]]],
    selection: Selection,
    has_derivatives: bool,
) -> TaskRuns:
    """A task's runs from the first source that gives any, and all that was skipped up to there."""
    task_runs = TaskRuns()
    for read, entries in sources:
        # Raw runs serve a task without derivatives, or whose analyses all failed.
        if read is from_raw and has_derivatives and not _analyses_all_failed(task_runs):
            continue
        of_task = [entry for entry in entries if _task_of(entry) == task]
        if of_task and not task_runs.runs:
            latest = read(index, of_task, selection.for_task(task))
            task_runs = TaskRuns(latest.runs, task_runs.skipped | latest.skipped)
    return task_runs


def _gather(index: Index, subject: str, selection: Selection) -> Gathered:
    """The runs of each of a subject's tasks. A fault in one task leaves the others."""
    sources = _sources(index, subject, selection)
    gathered = Gathered()
    inputs = [entry for _, entries in sources for entry in entries]
    derived_tasks = {_task_of(entry) for _, entries in sources[:-1] for entry in entries}
    for task in sorted(set(map(_task_of, inputs))):
        is_asked_for = task in selection.tasks
        try:
            task_runs = _read_task(index, task, sources, selection, task in derived_tasks)
        except DualresError as error:
            # Where other tasks have derivatives, one that has only raw runs may not be wanted.
            is_incidental = derived_tasks and task not in derived_tasks and not is_asked_for
            problems = gathered.skipped if is_incidental else gathered.errors
            problems.append(with_task_and_session(error, f"task-{task}"))
            continue
        problems = gathered.errors if is_asked_for and not task_runs.runs else gathered.skipped
        problems.extend(
            with_task_and_session(cause, f"task-{task}") for cause in task_runs.skipped.values()
        )
        recorded = [
            identified(index, entry) if entry.suffix == "statmap" else entry
            for entry in inputs
            if _task_of(entry) == task
        ]
        for contrast, runs in task_runs.runs.items():
            gathered.runs[task, contrast] = _with_omissions(runs, recorded, task_runs)
    return gathered


def _is_found(contrast: Contrast, gathered: Gathered) -> bool:
    """Whether a contrast got runs, by its name or by its number in an analysis."""
    numbered = contrast.name.isdecimal() and any(
        re.search(rf"(stat|spmT_0*|\[){int(contrast.name)}[.\]]", runs[0].path.name)
        for runs in gathered.runs.values()
    )
    return numbered or any(same_name(contrast.name, name) for _, name in gathered.runs)


def gather_runs(index: Index, subject: str, selection: Selection) -> Gathered:
    """A subject's runs. A contrast that was asked for must have some."""
    gathered = _gather(index, subject, selection)
    for contrast in selection.contrasts:
        if gathered.errors or _is_found(contrast, gathered):
            continue
        unfiltered = _gather(index, subject, replace(selection, contrasts=()))
        if not unfiltered.runs:
            break
        names = {
            name
            for (_, label), runs in unfiltered.runs.items()
            for name in runs[0].weights or [label]
        }
        kind = "BOLD runs with every condition of" if contrast.expression else "contrast"
        raise NothingMatchedError(
            f"sub-{subject} has no {kind} {contrast.expression or contrast.name!r}; its conditions "
            f"and contrasts are: {', '.join(sorted(names))}."
            + "".join(f" Skipped: {error}" for error in gathered.skipped[:1])
        )
    return gathered


def nothing_found(index: Index, subject: str) -> NothingMatchedError:
    """Why a subject has no run at all, and what would give it some."""
    given = [entry for entry in index.every(subject) if entry.root in index.given]
    results = [entry for entry in given if entry.suffix in ("statmap", "feat", "results")]
    runs = index.files(subject, "bold") + results
    started = [entry for entry in given if entry.get("task") and entry.suffix in ("boldref", "xfm")]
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
