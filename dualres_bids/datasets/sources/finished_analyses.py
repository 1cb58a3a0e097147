"""Runs from the analyses of FEAT, SPM and AFNI that lie in a dataset."""

from dataclasses import replace
from pathlib import Path

from ...errors import DataError, MissingInputError, ParameterError
from ...images.spaces import is_template
from ...notices import Code, Notice
from ..analyses import feat
from ..analyses.results import contrast_names, is_analysis, read_analysis
from ..design.contrasts import same_name
from ..layout.index import IDENTITY, RECORDING, Entry, Index, entities_in
from ..layout.paths import OF_SPACE
from ..layout.selection import Selection
from .runs import Run, TaskRuns, completed, known_as
from .spaces import in_one_space


def _input_entities(entry: Entry) -> dict[str, str]:
    """The entities of the run from which a FEAT directory was made."""
    named = entities_in(feat.input_name(entry.path)) if entry.suffix == "feat" else {}
    return {key: value for key, value in named.items() if key in (*RECORDING, *OF_SPACE)}


def find_analyses(index: Index, subject: str, selection: Selection, kind: str) -> list[Entry]:
    """The subject's analyses of one ``kind`` that were asked for."""
    entries = (entry for entry in index.files(subject, kind, [""]) if entry.root in index.given)
    named = (
        replace(entry, entities={**_input_entities(entry), **entry.entities}) for entry in entries
    )
    return [entry for entry in named if selection.admits(entry) and is_analysis(entry.path)]


def _is_later(path: Path, other: Path) -> bool:
    """Whether a tool wrote ``path`` to improve on ``other``: FEAT adds a +, and AFNI adds _REML."""
    again = path.suffix == ".feat" and path.stem.rstrip("+") == other.stem.rstrip("+")
    better = again or path.name.replace("_REML", "") == other.name
    return better and path.parent == other.parent and len(path.name) > len(other.name)


def _latest(runs: list[Run]) -> list[Run]:
    """The runs whose analyses were not redone, each with a note on any that it replaces."""
    kept = []
    for run in runs:
        path = run.entry.path
        if not any(_is_later(other.entry.path, path) for other in runs):
            earlier = [other.entry.path.name for other in runs if _is_later(path, other.entry.path)]
            message = f"{path.name} was used, and not the earlier {', '.join(earlier)}."
            notices = [Notice(Code.RUN_LEFT_OUT, message, path.name)] if earlier else []
            kept.append(replace(run, notices=[*run.notices, *notices]))
    return kept


def _refuse_unnamed(runs: list[Run]) -> None:
    """Refuse results without a task in their paths, which may be of any two tasks."""
    unnamed = [
        run.entry for run in runs if run.entry.suffix == "results" and not run.entry.get("task")
    ]
    if len({entry.values(IDENTITY) for entry in unnamed}) < len(unnamed):
        others = ", ".join(str(entry.path) for entry in unnamed[1:])
        raise ParameterError.at(
            unnamed[0].path,
            f"nothing says that it and {others} are of one "
            "task; put task-LABEL and acq-LABEL in their names, or give two to `dualres fit`.",
        )


def _run(index: Index, entry: Entry, number: int) -> Run:
    """The run of the contrast with this ``number`` in the analysis ``entry``."""
    analysis = read_analysis(entry.path, number)
    made_from = _input_entities(entry).get("sub")
    notices = list(analysis.notices)
    name = entry.path.name
    if made_from not in (None, entry.get("sub")):
        message = f"{name} was made from data named sub-{made_from}; check whose they are."
        notices.append(Notice(Code.OTHER_SUBJECT, message, name))
    if not analysis.dof:  # As a t map, it takes the degrees of freedom that --dof gives.
        run_entry = replace(entry, entities={**entry.entities, "stat": "t"})
    else:
        run_entry = entry
    return Run(
        entry=run_entry,
        path=analysis.statistic,
        space=entry.space,
        mask=analysis.mask or completed(index, entry).mask,
        reference=analysis.reference,
        transform=analysis.transform,
        target=analysis.anat,
        dof=analysis.dof,
        notices=notices,
    )


def from_analyses(index: Index, entries: list[Entry], selection: Selection) -> TaskRuns:
    """One task's analyses by contrast."""
    task_runs = TaskRuns()
    for entry in entries:
        try:
            names = contrast_names(entry.path)
            for number, name in names.items():
                if selection.wants(name) or selection.wants(str(number)):
                    is_ambiguous = sum(same_name(name, other) for other in names.values()) > 1
                    key = known_as(
                        f"{name} {number}" if is_ambiguous else name, list(task_runs.runs)
                    )
                    typed = None if is_ambiguous else name
                    run = replace(_run(index, entry, number), contrast_name=typed)
                    task_runs.runs.setdefault(key, []).append(run)
        except (DataError, MissingInputError) as error:
            task_runs.skipped[entry.path] = error
    for name, runs in task_runs.runs.items():
        spaces = {run.space for run in runs}
        # A directory's own registration takes it to the anatomy, whatever --space says.
        if len(spaces) > 1 or (selection.space and all(map(is_template, spaces))):
            maps = [replace(run.entry, path=run.path) for run in runs]
            chosen = [entry.path for entry in in_one_space(index, maps, selection.space)]
            runs = [run for run in runs if run.path in chosen]
        task_runs.runs[name] = _latest(runs)
        _refuse_unnamed(task_runs.runs[name])
    return task_runs
