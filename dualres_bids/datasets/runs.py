"""One subject's runs of each task and contrast, from whichever source holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..errors import DataError, MissingInputError, NothingMatchedError, ParameterError
from ..notices import Code, Notice
from ..text import read_json
from . import feat
from .contrasts import Contrast, label, same_name, weights_of
from .events import read_events
from .index import IDENTITY, IMAGES, RECORDING, Entry, Index, entities_in
from .selection import Selection
from .spaces import find_transform, in_one_space


@dataclass(frozen=True)
class Run:
    """A statistic map, or a BOLD series with what its first-level model needs.

    ``weights`` is the contrast over the conditions in ``events``.
    """

    entry: Entry
    path: Path
    mask: Path | None = None
    reference: Path | None = None
    transform: Path | None = None
    target: Path | None = None
    dof: float | None = None
    events: Path | None = None
    confounds: Path | None = None
    sidecars: Sequence[Path] = ()
    weights: dict[str, float] = field(default_factory=dict)
    notices: Sequence[Notice] = ()


def _first(entries: list[Entry]) -> Path | None:
    return entries[0].path if entries else None


def _completed(index: Index, entry: Entry) -> Run:
    """A run with the mask, reference and transform that lie beside it."""
    grid = {"space": entry.get("space"), "res": entry.get("res")}
    masks = index.companions(entry, "mask", IMAGES, desc="brain", **grid)
    references = [
        other
        for desc in ("coreg", None)
        for other in index.companions(entry, "boldref", IMAGES, desc=desc, **grid)
        if other.path.exists()
    ]
    mask = _first([other for other in masks if other.root == entry.root])
    return Run(entry, entry.path, mask, _first(references), find_transform(index, entry))


def _single_runs(maps: list[Entry]) -> list[Entry]:
    """Drop t maps that have a z twin, and maps that combine runs which are there themselves."""

    def rest(entry: Entry, *keys: str) -> dict[str, str]:
        return {key: value for key, value in entry.entities.items() if key not in keys}

    def superseded(entry: Entry, other: Entry) -> bool:
        if entry.get("stat") == "t" and other.get("stat") == "z":
            return rest(entry, "stat") == rest(other, "stat")
        own, finer = rest(entry, "node").items(), rest(other, "node").items()
        if entry.get("node") != other.get("node"):
            return own < finer
        return own < finer and rest(entry) == rest(other, "run")

    return [entry for entry in maps if not any(superseded(entry, other) for other in maps)]


def _wanted_name(name: str, contrasts: Sequence[Contrast]) -> bool:
    return not contrasts or any(same_name(name, contrast.name) for contrast in contrasts)


def _from_maps(index: Index, maps: list[Entry], selection: Selection) -> dict[str, list[Run]]:
    by_contrast: dict[str, list[Entry]] = {}
    for entry in maps:
        name = label(entry.get("contrast") or "task")
        known = next((key for key in by_contrast if same_name(key, name)), name)
        if _wanted_name(name, selection.contrasts):
            by_contrast.setdefault(known, []).append(entry)

    def run(entry: Entry) -> Run:
        dof = None
        for sidecar in index.inherited(entry, "statmap", ".json") * (entry.get("stat") == "t"):
            dof = read_json(sidecar.path).get("DegreesOfFreedom", dof)
            if dof is not None and type(dof) not in (int, float):
                raise DataError(f"{sidecar.path}: DegreesOfFreedom is {dof!r}; give a number.")
        return replace(_completed(index, entry), dof=dof)

    return {
        name: [run(e) for e in in_one_space(index, entries, selection.space)]
        for name, entries in by_contrast.items()
    }


def _from_feat(folders: list[Entry], contrasts: Sequence[Contrast]) -> dict[str, list[Run]]:
    found: dict[str, list[Run]] = {}
    for entry in folders:
        names = feat.contrast_names(entry.path)
        made_from = _input_entities(entry).get("sub")
        notices = [
            Notice(
                Code.OTHER_SUBJECT,
                f"{entry.path.name} was made from data named sub-{made_from}; check whose they "
                "are.",
            )
        ]
        notices *= made_from not in (None, entry.get("sub"))
        for number, name in names.items():
            if _wanted_name(name, contrasts) or _wanted_name(str(number), contrasts):
                if sum(same_name(name, other) for other in names.values()) > 1:
                    name = f"{name} {number}"
                own = feat.read_feat(entry.path, str(number))
                run = Run(entry, own.statistic, own.mask, own.reference, own.transform, own.anat)
                known = next((key for key in found if same_name(key, name)), label(name))
                found.setdefault(known, []).append(
                    replace(run, dof=own.dof, notices=own.notices + notices)
                )
    return found


def _from_bold(index: Index, series: list[Entry], selection: Selection) -> dict[str, list[Run]]:
    tables = {entry.path: index.inherited(entry, "events", ".tsv") for entry in series}
    if not any(tables.values()) and not selection.tasks:
        return {}  # A resting run, as far as anyone can tell.
    runs, conditions = [], {}
    for entry in in_one_space(index, series, selection.space):
        if not tables[entry.path]:
            raise MissingInputError(
                f"{entry.path}: no events.tsv applies to this run; give the raw dataset as the "
                "first argument, or leave the run out with --bids-filter-file."
            )
        confounds = [
            table
            for suffix in ("timeseries", "regressors")
            for table in index.companions(entry, suffix, [".tsv"], desc="confounds")
        ]
        sidecars = [sidecar.path for sidecar in index.inherited(entry, "bold", ".json")]
        events = tables[entry.path][-1].path
        run = _completed(index, entry)
        runs.append(replace(run, events=events, confounds=_first(confounds), sidecars=sidecars))
        conditions[entry.path] = set(read_events(events).conditions)

    every = sorted(set().union(*conditions.values()))
    wanted = {name: {name: 1.0} for name in every if _wanted_name(name, selection.contrasts)}
    for contrast in selection.contrasts:
        if contrast.expression:
            wanted = {name: w for name, w in wanted.items() if not same_name(name, contrast.name)}
            wanted[contrast.name] = weights_of(contrast.expression, every)
    found: dict[str, list[Run]] = {}
    for name, weights in wanted.items():
        usable = [run for run in runs if conditions[run.path] >= set(weights)]
        if any(same_name(name, other) for other in found):
            raise ParameterError(
                f"Two contrasts would both be called {label(name)}; name them apart with "
                "--contrast NAME=EXPRESSION."
            )
        if usable:
            found[label(name)] = [replace(run, weights=weights) for run in usable]
    return found


def _input_entities(folder: Entry) -> dict[str, str]:
    """The entities of the run from which a FEAT directory was made."""
    named = entities_in(feat.setting(folder.path, "feat_files(1)").rpartition("/")[2])
    return {key: value for key, value in named.items() if key in RECORDING}


def _with_omissions(runs: list[Run], recorded: list[Entry]) -> list[Run]:
    """The runs, with a note on each recording of their task that is not among them."""
    used = {run.entry.values(IDENTITY) for run in runs}
    missing = {e.values(IDENTITY): e.path.name for e in recorded if e.values(IDENTITY) not in used}
    notices = [
        Notice(
            Code.RUN_LEFT_OUT,
            f"{name} was left out: it has no version with the same contrast, source and space.",
        )
        for name in missing.values()
    ]
    return [replace(run, notices=[*run.notices, *notices]) for run in runs]


def find_runs(index: Index, subject: str, selection: Selection) -> dict[tuple[str, str], list[Run]]:
    """A subject's runs by task and contrast.

    Finished maps come before FEAT directories, and those before BOLD series, unless a contrast
    is given as an expression.
    """
    maps = [e for e in index.files(subject, "statmap") if e.get("stat") in ("z", "t")]
    folders = [
        replace(entry, entities={**_input_entities(entry), **entry.entities})
        for entry in index.files(subject, "feat", [".feat"])
    ]
    maps, folders, series = (
        [entry for entry in entries if entry.root in index.given and selection.admits(entry)]
        for entries in (maps, folders, index.files(subject, "bold"))
    )
    raw, maps = [entry for entry in series if not entry.get("desc")], _single_runs(maps)
    sources = [maps, folders, [entry for entry in series if entry.get("desc") == "preproc"]]
    modelled = any(contrast.expression for contrast in selection.contrasts)
    found: dict[tuple[str, str], list[Run]] = {}
    for task in sorted({entry.get("task") or "" for entries in sources for entry in entries}):
        own = [[e for e in entries if (e.get("task") or "") == task] for entries in (*sources, raw)]
        runs: dict[str, list[Run]] = {}
        if not modelled:
            runs = _from_maps(index, own[0], selection) or _from_feat(own[1], selection.contrasts)
        if own[2] and not runs:
            runs = _from_bold(index, own[2], selection)
        recorded = [entry for entries in own for entry in entries]
        found |= {(task, name): _with_omissions(group, recorded) for name, group in runs.items()}
    numbers = [str(number) for entry in folders for number in feat.contrast_names(entry.path)]
    for contrast in selection.contrasts if any(sources) else ():
        if not any(same_name(contrast.name, name) for name in [*numbers, *(c for _, c in found)]):
            raise NothingMatchedError(_no_contrast(index, subject, selection, contrast))
    return found


def _no_contrast(index: Index, subject: str, selection: Selection, contrast: Contrast) -> str:
    known = find_runs(index, subject, replace(selection, contrasts=()))
    names = sorted({name for (_, c), runs in known.items() for name in runs[0].weights or [c]})
    kind = "BOLD runs with every condition of" if contrast.expression else "contrast"
    return (
        f"sub-{subject} has no {kind} {contrast.expression or contrast.name!r}; its conditions "
        f"and contrasts are: {', '.join(names) or 'none'}."
    )
