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
    return [e for e in series if not (e.get("desc") or e.get("space")) and selection.admits(e)]


def own_fmriprep(root: Path) -> list[Path]:
    """The one output of fMRIPrep in a raw dataset's derivatives folder, if there is just one.

    That may be the folder itself, or lie one level further down, as in the legacy layout.
    """

    def is_fmriprep(folder: Path) -> bool:
        named = folder.name.lower().startswith("fmriprep") or is_made_by(folder, "fmriprep")
        is_current = not any(is_backup(e) for e in (folder, folder.parent) if e != root)
        return named and is_current and any(folder.glob("sub-*/**/*_desc-preproc_bold.nii*"))

    for place in ("derivatives/[!.]*", "derivatives", "derivatives/[!.]*/fmriprep"):
        if found := list(filter(is_fmriprep, root.glob(place))):
            return found if len(found) == 1 else []
    return []


def _magnitudes(series: list[Entry], found: TaskRuns) -> list[Entry]:
    for entry in series:
        if entry.get("part") not in (None, "mag"):
            found.strays[entry.path] = DataError.at(
                entry.path,
                f"phase and complex images (part-{entry.get('part')}) are not supported; give the "
                "magnitude.",
            )
    kept = [entry for entry in series if entry.path not in found.strays]
    for entry in kept:
        if len({e.get("echo") for e in kept if e.values(IDENTITY) == entry.values(IDENTITY)}) > 1:
            raise DataError.at(
                entry.path,
                "multi-echo runs are not supported; combine the echoes with "
                "fMRIPrep and give its output with -d, or fit one by a --bids-filter-file such as "
                '{"bold": {"echo": [2, null]}}.',
            )
    return kept


def _passed_over(index: Index, run: Entry) -> list[Notice]:
    """A note on each derivative that was given, and began on this task without finishing."""
    entries = (
        e for e in index.every(run.get("sub")) if e.root in index.given and e.root != run.root
    )
    own = run.values(("ses", "task"))
    roots = {e.root for e in entries if e.suffix == "boldref" and e.values(("ses", "task")) == own}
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
    found = from_series(index, kept, replace(selection, space=None)) if kept else TaskRuns()
    passed_over = _passed_over(index, series[0])
    field_of = FieldMaps(index, series[0].get("sub"), selection).of

    def unprocessed(run: Run) -> Run:
        """Without what another tool's derivatives say of its own version of the run."""
        bare = Run(run.entry, run.path, events=run.events, sidecars=run.sidecars, raw=True)
        fieldmap, notes = field_of(run.entry) if selection.field_maps else (None, [UNCORRECTED])
        notices = [*run.notices, *notes, *passed_over]
        contrasted = replace(bare, weights=run.weights, contrast_name=run.contrast_name)
        return replace(contrasted, fieldmap=fieldmap, notices=notices)

    runs = {name: list(map(unprocessed, own)) for name, own in found.runs.items()}
    return TaskRuns(runs, refused.strays | found.strays)
