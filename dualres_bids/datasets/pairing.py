"""Which runs are fitted together. Voxel volumes decide what is fine, never labels."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors import NothingMatchedError, ParameterError
from ..geometry.grids import COARSER, voxel_edges, voxel_volume
from ..images.headers import Geometry, peek
from ..images.spaces import is_template
from ..notices import Code, Notice
from ..options.stages import HeaderOptions
from .anatomy import Anatomy, find_anatomy
from .index import ENTITIES, IDENTITY, Index
from .runs import Run, find_runs
from .selection import Selection

TRANSFORMS_UNUSED = Notice(
    Code.TRANSFORMS_UNUSED,
    "Only some runs have a transform to the anatomy, so none was used and the runs stay in scanner "
    "coordinates.",
)


@dataclass(frozen=True)
class Sized:
    """A run with its geometry and the rank of its resolution, 0 being the finest."""

    run: Run
    geometry: Geometry
    level: int

    @property
    def group(self) -> str:
        """Runs with the same value are repeats of one protocol."""
        return "_".join([str(self.level), *self.run.entry.values(("ses", "acq"))])


@dataclass(frozen=True)
class Job:
    """One fit. ``entities`` name its outputs, and the first of ``runs`` is the fine one."""

    entities: dict[str, str]
    runs: Sequence[Sized]
    anatomy: Anatomy
    notices: Sequence[Notice]

    @property
    def name(self) -> str:
        """The start of its files' names."""
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    def describe(self) -> str:
        """The pairing, for a person to check."""
        lines = [self.name]
        for each in self.runs:
            role = "high" if each.level == self.runs[0].level else "standard"
            size = " x ".join(f"{edge:.3g}" for edge in voxel_edges(each.geometry.affine))
            lines.append(f"  {role:9}{size + ' mm':20} {each.run.path}")
            if each.run.transform:
                lines.append(f"    {'moved by':27} {each.run.transform}")
        extras = {"anatomy": self.anatomy.image, "lesion": self.anatomy.lesion}
        lines += [f"  {role:29} {path}" for role, path in extras.items() if path]
        return "\n".join(lines + [f"  note: {note.message}" for note in self.notices])


def _sized(runs: Sequence[Run], xform: str) -> list[Sized]:
    """The runs from fine to coarse."""
    geometries = [peek(run.path, xform) for run in runs]
    volumes = [voxel_volume(geometry.affine) for geometry in geometries]
    levels, level, start = {}, -1, 0.0
    for volume in sorted(volumes):
        if volume > COARSER * start:
            level, start = level + 1, volume
        levels[volume] = level
    sized = [Sized(r, g, levels[v]) for r, g, v in zip(runs, geometries, volumes, strict=True)]
    return sorted(sized, key=lambda each: each.level)


def _refuse_twins(runs: Sequence[Sized]) -> None:
    """Two versions of one recording would count its data twice.

    Files of different voxel sizes pass if only a free label tells them apart; `_job` warns.
    """
    seen: dict[tuple[str, ...], list[Sized]] = {}
    for each in runs:
        seen.setdefault(each.run.entry.values(IDENTITY), []).append(each)
    for alike in seen.values():
        twins = [each.run for each in alike]
        versions = {run.entry.values(("rec", "echo", "part")) for run in twins}
        if len({each.level for each in alike}) == len(alike) and len(versions) == 1:
            continue
        entries = [run.entry for run in twins]
        differing = [n for n, key in ENTITIES.items() if len({e.get(key) for e in entries}) > 1]
        if differing:
            value = entries[0].get(ENTITIES[differing[0]])
            shown = "null" if value is None else f'"{value}"'
            kind = "bold" if entries[0].suffix == "bold" else "statmap"
            example = f'{{"{kind}": {{"{differing[0]}": {shown}}}}}'
            remedy = f"choose with a --bids-filter-file such as {example}"
        elif len({entry.root for entry in entries}) > 1:
            remedy = "give only one of their folders with -d"
        else:
            remedy = "remove one, or tell them apart by acq- or run- in their names"
        listing = ", ".join(str(run.entry.path) for run in twins)
        raise ParameterError(f"These are versions of one run: {listing}; {remedy}.")


def _by_session(runs: list[Sized]) -> list[list[Sized]]:
    """Sessions stay apart (surgery may lie between them) unless each holds one resolution."""
    sessions: dict[str | None, list[Sized]] = {}
    for each in runs:
        sessions.setdefault(each.run.entry.get("ses"), []).append(each)
    levels = {name: {each.level for each in own} for name, own in sessions.items()}
    distinct = len({each.level for each in runs})
    if distinct == 1 or any(len(own) > 1 for own in levels.values()):
        return list(sessions.values())
    if distinct < len(sessions):
        listing = ", ".join(
            f"ses-{name} ({voxel_volume(own[0].geometry.affine):.3g} mm3 voxels)"
            for name, own in sessions.items()
        )
        raise ParameterError(
            f"sub-{runs[0].run.entry.get('sub')} has one resolution in several sessions: "
            f"{listing}; choose one session for each resolution with --session-label."
        )
    return [runs]


def _job(
    index: Index, contrast: str, runs: list[Sized], selection: Selection, find_lesion: bool
) -> Job:
    notices = [note for each in runs for note in each.run.notices]
    if 0 < sum(bool(each.run.transform) for each in runs) < len(runs):
        notices.append(TRANSFORMS_UNUSED)
        runs = [replace(s, run=replace(s.run, transform=None, target=None)) for s in runs]
    first = runs[0].run.entry
    if len({each.run.entry.values(IDENTITY) for each in runs}) < len(runs):
        notices.append(
            Notice(
                Code.DUPLICATE_RUN,
                "Some runs differ in neither ses-, acq- nor run-; if one is a resampled copy of "
                "another, its data count twice.",
            )
        )
    if runs[0].level == runs[-1].level:
        notices.append(
            Notice(Code.ONE_RESOLUTION, "Only one resolution was found, so it was fitted alone.")
        )
        if is_template(first.get("space")) and len({each.group for each in runs}) > 1:
            notices.append(
                Notice(
                    Code.RESAMPLED_RUNS,
                    "The runs were resampled to one template grid, which erases their "
                    "resolutions and correlates their noise; use T1w or native space.",
                )
            )
    one_session = len({each.run.entry.get("ses") for each in runs}) == 1
    keys = ("sub", "ses", "task", "space") if one_session else ("sub", "task", "space")
    entities = {key: first.entities[key] for key in keys if key in first.entities}
    anatomy = find_anatomy(index, runs[0].run, selection, find_lesion)
    return Job(
        {**entities, "contrast": contrast},
        runs,
        anatomy,
        list(dict.fromkeys(notices + anatomy.notices)),
    )


def _nothing(index: Index, subject: str) -> NothingMatchedError:
    series = index.files(subject, "bold")
    derived = [e for e in series if e.get("desc") == "preproc"] + index.files(subject, "statmap")
    derived += index.files(subject, "feat", [".feat"])
    if series and not derived:
        raw = series[0].root
        output = raw / "derivatives" / "fmriprep"
        command = ["fmriprep", str(raw), str(output), "participant", "--participant-label", subject]
        present = ", ".join(sorted(str(p) for p in raw.glob("derivatives/*") if p.is_dir()))
        return NothingMatchedError(
            f"sub-{subject} has only raw BOLD runs. Preprocess them with `{shlex.join(command)} "
            f"--output-spaces T1w func`, then add `-d {shlex.quote(str(output))}`."
            + (f" Derivatives that -d could name now: {present}." if present else "")
        )
    tasks = sorted({entry.get("task") or "" for entry in derived} - {""})
    return NothingMatchedError(
        f"sub-{subject} has no z or t map, FEAT directory, or preprocessed run with events that "
        f"matches the selection (its tasks: {', '.join(tasks) or 'none'}); check -d, --task, "
        "--session-label and --bids-filter-file, and give the raw dataset for its events."
    )


def find_jobs(
    index: Index,
    subject: str,
    selection: Selection,
    xform: str = HeaderOptions.xform,
    find_lesion: bool = True,
) -> list[Job]:
    """All fits of one subject."""
    jobs = []
    for (_, contrast), runs in find_runs(index, subject, selection).items():
        sized = _sized(runs, xform)
        _refuse_twins(sized)
        jobs += [_job(index, contrast, own, selection, find_lesion) for own in _by_session(sized)]
    if not jobs:
        raise _nothing(index, subject)
    return jobs
