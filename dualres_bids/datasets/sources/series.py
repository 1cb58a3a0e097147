"""Runs from preprocessed BOLD series, each with a contrast that its design can bear."""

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

_CONTROL = r"(?i)control|ctrl|sham|scrambl|revers|noise|passive|neutral|^(0|na|\W+)$|0.?back"


def _events_of(index: Index, entry: Entry) -> Entry | None:
    tables = (index.inherited(entry, "events", ending) for ending in (".tsv", ".csv", ".txt"))
    return next((found[-1] for found in tables if found), None)


def _require_own_events(index: Index, entry: Entry, events: Entry) -> None:
    """A run whose own events were passed over must not inherit those of other runs."""
    for own, cause in index.set_aside(entry.get("sub")):
        is_table = own.suffix == "events" and own.extension != ".json"
        names_the_run = own.entities.items() <= entry.entities.items()
        if is_table and names_the_run and len(own.entities) > len(events.entities):
            raise MissingInputError.at(
                entry.path,
                f"its events {own.path.name} are passed over, and {events.path.name} may be other "
                f"runs'. If those are right, move its own away; else {cause}",
            )


def _run(index: Index, entry: Entry, events: Path) -> Run:
    confounds = (
        table.path
        for suffix in ("timeseries", "regressors")
        for table in index.companions(entry, suffix, [".tsv"], desc="confounds")
    )
    inherited = index.inherited(entry, "bold", ".json")
    sidecars = [each.path for each in inherited if entry.get("desc") or each.root == entry.root]
    run = completed(index, entry)
    return replace(run, events=events, confounds=next(confounds, None), sidecars=sidecars)


def _designs(runs: list[Run], selection: Selection, found: TaskRuns) -> dict[Path, RunDesign]:
    """Each run's design, where it can be read. An aborted run among whole ones is a stray."""
    designs = {}
    faults = []
    short: dict[Path | str, DualresError] = {}
    for run in runs:
        with suppress(DualresError):  # The first-level model names any other fault.
            volumes = len(open_image(run.path, series=True).blocks)
            try:
                model = volumes, str(run.events), run.sidecars, selection.model
                designs[run.path] = read_design(run.path, *model)
            except ShortRunError as error:
                short[run.path] = error
                if volumes >= LEAST_VOLUMES:
                    faults.append(error)
    if faults and not designs:
        raise faults[0]
    found.strays.update(short if designs else {})
    return designs


def _wanted(conditions: set[str], selection: Selection) -> dict[str, dict[str, float]]:
    wanted = {name: {name: 1.0} for name in sorted(conditions) if selection.wants(name)}
    for contrast in selection.contrasts:
        if contrast.expression:
            wanted = {name: w for name, w in wanted.items() if not same_name(name, contrast.name)}
            wanted[contrast.name] = weights_of(contrast.expression, conditions)
    return wanted


def _checked(run: Run, weights: dict[str, float], design: RunDesign | None) -> Run:
    """The run with a contrast, and the note if that needs the baseline. It may be refused."""
    notices = design.for_contrast(weights).notices if design else []
    baseline = [notice for notice in notices if notice.code is Code.BASELINE_USED]
    return replace(run, weights=weights, notices=[*run.notices, *baseline])


def from_series(index: Index, series: list[Entry], selection: Selection) -> TaskRuns:
    """One task's series by contrast. By default that is each condition but the baseline."""
    found = TaskRuns()
    tables = {entry.path: _events_of(index, entry) for entry in series}
    if not any(tables.values()) and not selection.tasks:
        return found  # A resting run, as far as anyone can tell.
    conditions: dict[Path, set[str]] = {}
    own_events: dict[Path, Path] = {}
    for entry in series:
        try:
            if not (table := tables[entry.path]):
                raise MissingInputError.at(
                    entry.path,
                    "no events.tsv applies to this run; add one, or give the raw dataset as the "
                    "first argument.",
                )
            _require_own_events(index, entry, table)
            events = own_events[entry.path] = table.path
            listed = set(read_events(events, selection.model.condition_column).conditions)
            resting = listed == {UNTYPED} and (entry.get("task") or "").lower().startswith("rest")
            if (resting or all(map(is_baseline, listed))) and not selection.contrasts:
                raise NoEventsError.at(events, "it lists nothing but rest; give the task's events.")
            conditions[entry.path] = listed
        except (NoEventsError, MissingInputError) as error:
            found.strays[entry.path] = error
    usable = [entry for entry in series if entry.path in conditions]
    chosen = in_one_space(index, usable, selection.space) if usable else []
    runs = [_run(index, entry, own_events[entry.path]) for entry in chosen]
    designs = _designs(runs, selection, found)
    runs = [run for run in runs if run.path not in found.strays]

    refused: dict[str, DataError] = {}
    every = set().union(*(conditions[run.path] for run in runs))
    for name, weights in _wanted(every, selection).items():
        if any(same_name(name, other) for other in found.runs):
            raise ParameterError(
                f"Two contrasts would both be called {label(name)}; name them apart with "
                "--contrast NAME=EXPRESSION."
            )
        own = [
            replace(run, contrast_name=name) for run in runs if conditions[run.path] >= set(weights)
        ]
        try:
            if own:
                found.runs[label(name)] = [_checked(r, weights, designs.get(r.path)) for r in own]
        except DataError as error:
            refused[name] = error
    notices = [notice for own in found.runs.values() for run in own for notice in run.notices]
    if not selection.contrasts and any(notice.code is Code.BASELINE_USED for notice in notices):
        for name in filter(is_baseline, every):
            found.runs.pop(label(name), None)
            refused.pop(name, None)
    if refused and (selection.contrasts or not found.runs):
        # The remedy subtracts the others from this one, so it should not be the control.
        raise refused[
            min(refused, key=lambda name: bool(re.search(_CONTROL, name) or is_baseline(name)))
        ]
    found.strays.update(refused)
    return found
