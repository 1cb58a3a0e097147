"""Runs from raw BOLD series, which the app preprocesses itself."""

from dataclasses import replace
from pathlib import Path

from ...errors import DataError, NothingMatchedError
from ...images.spaces import is_anatomical, is_native
from ...notices import Code, Notice
from ..layout.index import IDENTITY, Entry, Index, is_made_by, may_be_raw
from ..layout.name_hints import is_backup
from ..layout.selection import Selection
from ..surroundings.fieldmaps import UNCORRECTED, FieldMaps
from .runs import Run, TaskRuns
from .series import from_series


def find_raw(index: Index, subject: str, selection: Selection) -> list[Entry]:
    """The subject's raw series that were asked for."""
    roots = list(filter(may_be_raw, index.given))
    series = (entry for entry in index.files(subject, "bold") if entry.root in roots)
    return [
        entry
        for entry in series
        if not (entry.get("desc") or entry.get("space")) and selection.admits(entry)
    ]


def find_fmriprep(root: Path) -> list[Path]:
    """The one output of fMRIPrep in a raw dataset's derivatives folder, if there is just one.

    That may be the folder itself, or lie one level further down, as in the legacy layout.
    """

    def is_fmriprep(folder: Path) -> bool:
        named = folder.name.lower().startswith("fmriprep") or is_made_by(folder, "fmriprep")
        is_current = not any(is_backup(path) for path in (folder, folder.parent) if path != root)
        return named and is_current and any(folder.glob("sub-*/**/*_desc-preproc_bold.nii*"))

    for place in ("derivatives/[!.]*", "derivatives", "derivatives/[!.]*/fmriprep"):
        if outputs := list(filter(is_fmriprep, root.glob(place))):
            return outputs if len(outputs) == 1 else []
    return []


def _magnitudes(series: list[Entry], task_runs: TaskRuns) -> list[Entry]:
    """The series that are magnitude images. The others are skipped, and multi-echo runs refused."""
    for entry in series:
        if entry.get("part") not in (None, "mag"):
            task_runs.skipped[entry.path] = DataError.at(
                entry.path,
                f"phase and complex images (part-{entry.get('part')}) are not supported; give the "
                "magnitude.",
            )
    kept = [entry for entry in series if entry.path not in task_runs.skipped]
    for entry in kept:
        identity = entry.values(IDENTITY)
        echoes = {other.get("echo") for other in kept if other.values(IDENTITY) == identity}
        if len(echoes) > 1:
            raise DataError.at(
                entry.path,
                "multi-echo runs are not supported; combine the echoes with "
                "fMRIPrep and give its output with -d, or fit one by a --bids-filter-file such as "
                '{"bold": {"echo": [2, null]}}.',
            )
    return kept


def _unfinished_derivatives(index: Index, run: Entry) -> list[Notice]:
    """A note on each derivative that was given, and began on this task without finishing."""
    entries = (
        entry
        for entry in index.every(run.get("sub"))
        if entry.root in index.given and entry.root != run.root
    )
    session_and_task = run.values(("ses", "task"))
    roots = {
        entry.root
        for entry in entries
        if entry.suffix == "boldref" and entry.values(("ses", "task")) == session_and_task
    }
    message = (
        "has no preprocessed volumes of this task, so the raw runs were used; to use fMRIPrep's, "
        "run it with --level full --output-spaces T1w func."
    )
    return [Notice(Code.RAW_INSTEAD, f"{root.name} {message}") for root in sorted(roots)]


def from_raw(index: Index, series: list[Entry], selection: Selection) -> TaskRuns:
    """One task's raw series by contrast."""
    if not (is_native(selection.space) or is_anatomical(selection.space)):
        raise NothingMatchedError.at(
            series[0].path,
            "raw runs are fitted in the patient's own space; omit --space, or give fMRIPrep's "
            f"output in {selection.space} with -d.",
        )
    refused = TaskRuns()
    kept = _magnitudes(series, refused)
    task_runs = from_series(index, kept, replace(selection, space=None)) if kept else TaskRuns()
    passed_over = _unfinished_derivatives(index, series[0])
    field_of = FieldMaps(index, series[0].get("sub"), selection).of

    def unprocessed(run: Run) -> Run:
        """The run with its field map, and without any file that another tool derived from it."""
        fieldmap, notes = field_of(run.entry) if selection.field_maps else (None, [UNCORRECTED])
        return Run(
            run.entry,
            run.path,
            events=run.events,
            sidecars=run.sidecars,
            weights=run.weights,
            notices=[*run.notices, *notes, *passed_over],
            raw=True,
            fieldmap=fieldmap,
            contrast_name=run.contrast_name,
        )

    runs = {
        name: list(map(unprocessed, of_contrast)) for name, of_contrast in task_runs.runs.items()
    }
    return TaskRuns(runs, refused.skipped | task_runs.skipped)
