"""Which runs are fitted together. Voxel volumes decide what is fine, never labels."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

from ..errors import DualresError, ParameterError
from ..geometry.grids import COARSER, voxel_edges, voxel_volume
from ..images.headers import Geometry, peek
from ..images.spaces import is_native, is_template
from ..notices import Code, Notice
from ..options.commands import FitOptions
from ..options.stages import Handedness, HeaderOptions
from .layout.belonging import as_strays
from .layout.index import ENTITIES, IDENTITY, Entry, Index, attributed
from .layout.paths import OF_SPACE
from .layout.selection import Selection
from .layout.titles import task_name, title_of
from .sources.gathering import gather_runs, nothing_found
from .sources.runs import Run
from .sources.spaces import has_other_grids
from .surroundings.anatomy import Anatomy, find_anatomy, other_session
from .surroundings.choice import brain_share
from .surroundings.lesions import FoundLesion, find_lesion
from .surroundings.parcellations import find_parcellation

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
        return "_".join([str(self.level), *self.run.entry.values(("ses", "acq", "ce"))])


@dataclass(frozen=True)
class Job:
    """One fit. ``entities`` name its outputs, and the first of ``runs`` is the fine one.

    With ``align``, the runs are of different spaces and must be registered to each other.
    ``language`` is whether a protocol calls it a language task. ``function`` is what it maps, as
    `function_of` takes it.
    """

    entities: dict[str, str]
    runs: Sequence[Sized]
    anatomy: Anatomy
    lesion: FoundLesion
    align: bool
    notices: Sequence[Notice]
    parcellation: Path | None = None
    task_name: str | None = None
    language: bool | None = None
    function: str | None = None
    handedness: Handedness | None = None

    @property
    def title(self) -> str:
        """What it is called, unless a person chose otherwise."""
        return title_of(self.name, self.task_name, self.runs[0].run.contrast_name)

    @property
    def name(self) -> str:
        """The start of its files' names."""
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    @property
    def other_anatomy(self) -> list[Path]:
        """The images that are registered to its anatomy."""
        return self.anatomy.others_for(self.lesion.mask)

    @property
    def files(self) -> list[Path]:
        """All that it is made from, but for the lesion."""
        paths = [self.anatomy.image, *self.other_anatomy, self.parcellation]
        for run in (each.run for each in self.runs):
            paths += [run.path, run.mask, run.reference, run.transform, run.target]
            paths += [run.events, run.confounds, *run.sidecars]
            if source := run.fieldmap:
                paths += [*source.files, source.magnitude, *chain(*source.sidecars)]
        return list(dict.fromkeys(filter(None, paths)))

    def with_lesion(self, lesion: FoundLesion) -> "Job":
        """The job with another lesion, and with the warnings about that one."""
        others = [notice for notice in self.notices if notice not in self.lesion.notices]
        return replace(self, lesion=lesion, notices=[*others, *lesion.notices])

    def completing(self, options: FitOptions) -> FitOptions:
        """A run's options, with what the dataset says where they are silent."""
        return replace(options, handedness=options.handedness or self.handedness)

    def is_among(self, labels: Sequence[str]) -> bool:
        """Whether one of ``labels`` is its task's or its contrast's."""
        own = {self.entities.get(key, "").lower() for key in ("task", "contrast")}
        return any(label.lower() in own for label in labels)

    def describe(self) -> str:
        """The pairing, for a person to check."""
        lines = [self.name]
        for each in self.runs:
            role = "high" if each.level == self.runs[0].level else "standard"
            size = " x ".join(f"{edge:.3g}" for edge in voxel_edges(each.geometry.affine))
            lines.append(f"  {role:9}{size + ' mm':20} {each.run.path}")
            if each.run.transform:
                lines.append(f"    {'moved by':27} {each.run.transform}")
            for path in each.run.fieldmap.files if each.run.fieldmap else ():
                lines.append(f"    {'field from':27} {path}")
        if self.runs[0].run.raw:
            lines.append("  these runs are raw, and will be realigned and registered")
        extras = {"anatomy": self.anatomy.image, "lesion": self.lesion.mask}
        extras["regions"] = self.parcellation
        lines += [f"  {role:29} {path}" for role, path in extras.items() if path]
        lines += [f"  {'other anatomy':29} {path}" for path in self.other_anatomy]
        lines += [f"  {'function':29} {self.function}"] if self.function else []
        return "\n".join(lines + [f"  note: {note.message}" for note in self.notices])


@dataclass
class Plan:
    """A subject's fits, the ``strays`` that had nothing to fit, and the tasks that failed.

    ``selection`` is what the run sets out to fit, if anything.
    """

    jobs: list[Job] = field(default_factory=list)
    strays: list[DualresError] = field(default_factory=list)
    errors: list[DualresError] = field(default_factory=list)
    selection: Selection | None = None
    #: A sentence on each whole run of an exam that no task takes.
    unassigned: list[str] = field(default_factory=list)


def _sized(runs: Sequence[Run], xform: str) -> list[Sized]:
    """The runs from fine to coarse."""
    geometries = [peek(run.path, xform) for run in runs]
    volumes = [voxel_volume(geometry.affine) for geometry in geometries]
    levels = {}
    level = -1
    start = 0.0
    for volume in sorted(volumes):
        if volume > COARSER * start:
            level = level + 1
            start = volume
        levels[volume] = level
    sized = [Sized(r, g, levels[v]) for r, g, v in zip(runs, geometries, volumes, strict=True)]
    return sorted(sized, key=lambda each: each.level)


def _filter_for(twins: list[Entry], others: list[Entry]) -> str | None:
    """A filter that keeps one of the ``twins``, and a version of every other recording."""
    for name, key in ENTITIES.items():
        own = [entry.get(key) for entry in twins]
        for value in (value for value in own if own.count(value) == 1):
            served = {e.values(IDENTITY) for e in others if e.get(key) == value}
            rest = [e.get(key) for e in others if e.values(IDENTITY) not in served]
            if not set(rest) & set(own):
                kind = "bold" if twins[0].suffix == "bold" else "statmap"
                values = list(dict.fromkeys([value, *rest]))
                return json.dumps({kind: {name: values if rest else value}})
    return None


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
        others = [each.run.entry for each in runs if each.run not in twins]
        remedy = "if they are two runs, tell them apart by acq- or run- in their names; if not, "
        if example := _filter_for(entries, others):
            remedy = f"choose with a --bids-filter-file such as {example}"
        elif len({entry.root for entry in entries}) > 1:
            remedy += "give only one of their folders"
        else:
            remedy += "move one away"
        listing = ", ".join(str(run.entry.path) for run in twins)
        error = ParameterError(f"These are versions of one run: {listing}; {remedy}.")
        raise attributed(error, entries[0].path.name)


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


def _tied(runs: list[Sized], anatomies: list[Anatomy]) -> tuple[list[Sized], list[Notice]]:
    """The runs, each with the image that it is registered to; a warning if they share no space."""
    if runs[0].run.raw:  # The app registers these itself.
        return runs, []
    if all(anatomy.registered for anatomy in anatomies):
        if is_template(runs[0].run.space):
            return runs, []
        pairs = zip(runs, anatomies, strict=True)
        return [replace(s, run=replace(s.run, target=anatomy.image)) for s, anatomy in pairs], []
    sessions = sorted({f"ses-{each.run.entry.get('ses')}" for each in runs})
    as_scanned = any(is_native(each.run.space) and not each.run.transform for each in runs)
    if len(sessions) == 1 or not (as_scanned or any(anatomy.separate for anatomy in anatomies)):
        return runs, []
    message = (
        f"Nothing shows that {' and '.join(sessions)} share a space, so their runs were aligned as "
        "by --align; check that in the report, or give fMRIPrep's transforms and anatomy with -d."
    )
    return runs, [Notice(Code.SPACES_DIFFER, message)]


def _job(
    index: Index,
    contrast: str,
    runs: list[Sized],
    selection: Selection,
    with_lesion: bool,
    xform: str,
) -> Job:
    notices = [note for each in runs for note in each.run.notices]
    untied = [each for each in runs if not each.run.transform and is_native(each.run.space)]
    if untied and any(each.run.transform for each in runs):
        notices.append(TRANSFORMS_UNUSED)
        runs = [replace(s, run=replace(s.run, transform=None, target=None)) for s in runs]
    first = runs[0].run
    probe = (max((each.run.path for each in runs), key=brain_share), xform) if first.raw else None
    anatomies = [find_anatomy(index, each.run, selection, probe) for each in runs]
    anatomy = anatomies[0]
    lesion = find_lesion(index, first, anatomy, selection) if with_lesion else FoundLesion()
    runs, apart = _tied(runs, anatomies)
    notices += [*apart, *anatomy.notices, *lesion.notices]
    notices += other_session(anatomy.image, anatomy.session, first)
    if len({each.run.entry.values(IDENTITY) for each in runs}) < len(runs):
        message = (
            "Some runs differ in neither ses-, acq- nor run-; if one is a resampled copy of "
            "another, its data count twice."
        )
        notices.append(Notice(Code.DUPLICATE_RUN, message))
    if runs[0].level == runs[-1].level:
        notices.append(
            Notice(Code.ONE_RESOLUTION, "Only one resolution was found, so it was fitted alone.")
        )
        if is_template(first.space) and len({each.group for each in runs}) > 1:
            message = (
                "The runs were resampled to one template grid, which erases their "
                "resolutions and correlates their noise; use T1w or native space."
            )
            notices.append(Notice(Code.RESAMPLED_RUNS, message))
    one_session = len({each.run.entry.get("ses") for each in runs}) == 1
    keys = ["sub", "ses", "task"] if one_session else ["sub", "task"]
    keys += OF_SPACE if has_other_grids(index, first.entry) else ["space", "cohort"]
    entities = {key: value for key in keys if (value := first.entry.get(key))}
    entities["contrast"] = contrast
    beside = find_parcellation(index, first, anatomy), task_name(index, first.entry)
    return Job(entities, runs, anatomy, lesion, bool(apart), list(dict.fromkeys(notices)), *beside)


def plan_subject(
    index: Index,
    subject: str,
    selection: Selection,
    xform: str = HeaderOptions.xform,
    with_lesion: bool = True,
) -> Plan:
    """All fits of one subject. What is wrong with one contrast leaves the others."""
    try:
        found = gather_runs(index, subject, selection)
    except DualresError as error:
        return Plan(errors=[error])
    plan = Plan([], found.strays, found.errors)
    for (task, contrast), runs in found.runs.items():
        try:
            sized = _sized(runs, xform)
            _refuse_twins(sized)
            sessions = _by_session(sized)
            plan.jobs += [
                _job(index, contrast, own, selection, with_lesion, xform) for own in sessions
            ]
        except DualresError as error:
            plan.errors.append(attributed(error, f"task-{task}"))
    if not plan.jobs and not plan.errors:
        plan = Plan(errors=plan.strays or [nothing_found(index, subject)])
    aside = [each for each in index.set_aside(subject) if selection.takes_in(each.entry.entities)]
    plan.strays += as_strays(aside)
    return plan
