"""Runs from preprocessed BOLD series, each with a contrast that its design can estimate."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...errors import (
    DataError,
    DualresError,
    MissingInputError,
    NoEventsError,
    ParameterError,
    ShortRunError,
)
from ...images.formats import open_image
from ...notices import Code
from ..design.contrasts import label, same_name, weights_of
from ..design.designs import LEAST_VOLUMES, RunDesign, read_design
from ..design.events import UNTYPED, is_baseline, read_events
from ..layout.index import Entry, Index
from ..layout.selection import Selection
from .runs import Run, TaskRuns, completed
from .spaces import in_one_space

#: A condition with one of these in its name is probably a task's control.
_CONTROL_WORDS = r"(?i)control|ctrl|sham|scrambl|revers|noise|passive|neutral|^(0|na|\W+)$|0.?back"


def _events_of(index: Index, entry: Entry) -> Entry | None:
    """The nearest table of events that a run inherits, if any."""
    tables = (index.inherited(entry, "events", ending) for ending in (".tsv", ".csv", ".txt"))
    return next((inherited[-1] for inherited in tables if inherited), None)


def _require_own_events(index: Index, entry: Entry, events: Entry) -> None:
    """A run whose own events were passed over must not inherit those of other runs."""
    for aside, cause in index.set_aside(entry.get("sub")):
        is_table = aside.suffix == "events" and aside.extension != ".json"
        names_the_run = aside.entities.items() <= entry.entities.items()
        if is_table and names_the_run and len(aside.entities) > len(events.entities):
            raise MissingInputError.at(
                entry.path,
                f"its events {aside.path.name} are passed over, and {events.path.name} may be "
                f"other runs'. If those are right, move its own away; else {cause}",
            )


def _run(index: Index, entry: Entry, events: Path) -> Run:
    """The run of a series, with its ``events``, its confounds and its sidecars."""
    confounds = (
        table.path
        for suffix in ("timeseries", "regressors")
        for table in index.companions(entry, suffix, [".tsv"], desc="confounds")
    )
    inherited = index.inherited(entry, "bold", ".json")
    sidecars = [
        sidecar.path for sidecar in inherited if entry.get("desc") or sidecar.root == entry.root
    ]
    run = completed(index, entry)
    return replace(run, events=events, confounds=next(confounds, None), sidecars=sidecars)


def _designs(runs: list[Run], selection: Selection, task_runs: TaskRuns) -> dict[Path, RunDesign]:
    """Each run's design, where it can be read. An aborted run among whole ones is skipped."""
    designs = {}
    faults = []
    short: dict[Path | str, DualresError] = {}
    for run in runs:
        with suppress(DualresError):  # The first-level model names any other fault.
            volumes = len(open_image(run.path, series=True).blocks)
            try:
                designs[run.path] = read_design(
                    run.path, volumes, str(run.events), run.sidecars, selection.model
                )
            except ShortRunError as error:
                short[run.path] = error
                if volumes >= LEAST_VOLUMES:
                    faults.append(error)
    if faults and not designs:
        raise faults[0]
    task_runs.skipped.update(short if designs else {})
    return designs


def _wanted_contrasts(conditions: set[str], selection: Selection) -> dict[str, dict[str, float]]:
    """The weights of each selected contrast, by its name. An expression replaces a condition."""
    wanted = {name: {name: 1.0} for name in sorted(conditions) if selection.wants(name)}
    for contrast in selection.contrasts:
        if contrast.expression:
            wanted = {
                name: weights
                for name, weights in wanted.items()
                if not same_name(name, contrast.name)
            }
            wanted[contrast.name] = weights_of(contrast.expression, conditions)
    return wanted


def _with_contrast(run: Run, weights: dict[str, float], design: RunDesign | None) -> Run:
    """The run with a contrast, and the note if that needs the baseline. It may be refused."""
    notices = design.for_contrast(weights).notices if design else []
    baseline = [notice for notice in notices if notice.code is Code.BASELINE_USED]
    return replace(run, weights=weights, notices=[*run.notices, *baseline])


def _conditions_of(index: Index, entry: Entry, events: Entry, selection: Selection) -> set[str]:
    """The conditions in a run's ``events``. Rest alone is refused, unless a contrast is given."""
    _require_own_events(index, entry, events)
    conditions = set(read_events(events.path, selection.model.condition_column).conditions)
    is_resting = conditions == {UNTYPED} and (entry.get("task") or "").lower().startswith("rest")
    if (is_resting or all(map(is_baseline, conditions))) and not selection.contrasts:
        raise NoEventsError.at(events.path, "it lists nothing but rest; give the task's events.")
    return conditions


def _is_control(condition: str) -> bool:
    return bool(re.search(_CONTROL_WORDS, condition) or is_baseline(condition))


def from_series(index: Index, series: list[Entry], selection: Selection) -> TaskRuns:
    """One task's series by contrast. By default that is each condition but the baseline."""
    task_runs = TaskRuns()
    tables = {entry.path: _events_of(index, entry) for entry in series}
    if not any(tables.values()) and not selection.tasks:
        return task_runs  # A resting run, as far as anyone can tell.
    conditions: dict[Path, set[str]] = {}
    events_files: dict[Path, Path] = {}
    for entry in series:
        try:
            table = tables[entry.path]
            if not table:
                raise MissingInputError.at(
                    entry.path,
                    "no events.tsv applies to this run; add one, or give the raw dataset as the "
                    "first argument.",
                )
            conditions[entry.path] = _conditions_of(index, entry, table, selection)
            events_files[entry.path] = table.path
        except (NoEventsError, MissingInputError) as error:
            task_runs.skipped[entry.path] = error
    usable = [entry for entry in series if entry.path in conditions]
    chosen = in_one_space(index, usable, selection.space) if usable else []
    runs = [_run(index, entry, events_files[entry.path]) for entry in chosen]
    designs = _designs(runs, selection, task_runs)
    runs = [run for run in runs if run.path not in task_runs.skipped]

    _add_contrasts(task_runs, runs, conditions, designs, selection)
    return task_runs


def _add_contrasts(
    task_runs: TaskRuns,
    runs: list[Run],
    conditions: dict[Path, set[str]],
    designs: dict[Path, RunDesign],
    selection: Selection,
) -> None:
    """Add each selected contrast to ``task_runs``, with the runs that have all its conditions.

    A contrast that a design refuses is an error if it was asked for, or if no other is left.
    """
    refused: dict[str, DataError] = {}
    all_conditions = set().union(*(conditions[run.path] for run in runs))
    for name, weights in _wanted_contrasts(all_conditions, selection).items():
        if any(same_name(name, other) for other in task_runs.runs):
            raise ParameterError(
                f"Two contrasts would both be called {label(name)}; name them apart with "
                "--contrast NAME=EXPRESSION."
            )
        suitable = [
            replace(run, contrast_name=name) for run in runs if conditions[run.path] >= set(weights)
        ]
        if not suitable:
            continue
        try:
            task_runs.runs[label(name)] = [
                _with_contrast(run, weights, designs.get(run.path)) for run in suitable
            ]
        except DataError as error:
            refused[name] = error
    fitted = [run for of_contrast in task_runs.runs.values() for run in of_contrast]
    notices = [notice for run in fitted for notice in run.notices]
    if not selection.contrasts and any(notice.code is Code.BASELINE_USED for notice in notices):
        for name in filter(is_baseline, all_conditions):
            task_runs.runs.pop(label(name), None)
            refused.pop(name, None)
    if refused and (selection.contrasts or not task_runs.runs):
        # The remedy subtracts the others from this one, so it should not be the control.
        raise refused[min(refused, key=_is_control)]
    task_runs.skipped.update(refused)
