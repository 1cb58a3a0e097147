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
from .layout.exclusions import set_aside_messages
from .layout.index import ENTITIES, IDENTITY, Entry, Index, with_task_and_session
from .layout.paths import OF_SPACE
from .layout.selection import Selection
from .layout.titles import task_name, title_of
from .sources.gathering import gather_runs, nothing_found
from .sources.runs import Run
from .sources.spaces import has_other_grids
from .surroundings.anatomy import Anatomy, find_anatomy, other_session
from .surroundings.anatomy_choice import brain_share
from .surroundings.lesions import FoundLesion, find_lesion
from .surroundings.parcellations import find_parcellation

#: The warning for a fit of which only some runs have a transform.
TRANSFORMS_UNUSED = Notice(
    Code.TRANSFORMS_UNUSED,
    "Only some runs have a transform to the anatomy, so none was used and the runs stay in scanner "
    "coordinates.",
)


@dataclass(frozen=True)
class SizedRun:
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
    runs: Sequence[SizedRun]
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
        """The fit's title, unless a person chose another."""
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
        """All input files of the fit, but for the lesion."""
        paths = [self.anatomy.image, *self.other_anatomy, self.parcellation]
        for run in (sized.run for sized in self.runs):
            paths += [run.path, run.mask, run.reference, run.transform, run.target]
            paths += [run.events, run.confounds, *run.sidecars]
            if fieldmap := run.fieldmap:
                paths += [*fieldmap.files, fieldmap.magnitude, *chain(*fieldmap.sidecars)]
        return list(dict.fromkeys(filter(None, paths)))

    def with_lesion(self, lesion: FoundLesion) -> "Job":
        """The job with another lesion, and with the warnings about that one."""
        others = [notice for notice in self.notices if notice not in self.lesion.notices]
        return replace(self, lesion=lesion, notices=[*others, *lesion.notices])

    def completing(self, options: FitOptions) -> FitOptions:
        """``options``, with the dataset's handedness if they give none."""
        return replace(options, handedness=options.handedness or self.handedness)

    def is_among(self, labels: Sequence[str]) -> bool:
        """Whether one of ``labels`` is its task's or its contrast's."""
        labels_of_fit = {self.entities.get(key, "").lower() for key in ("task", "contrast")}
        return any(label.lower() in labels_of_fit for label in labels)

    def describe(self) -> str:
        """The pairing, for a person to check."""
        lines = [self.name]
        for sized in self.runs:
            role = "high" if sized.level == self.runs[0].level else "standard"
            size = " x ".join(f"{edge:.3g}" for edge in voxel_edges(sized.geometry.affine))
            lines.append(f"  {role:9}{size + ' mm':20} {sized.run.path}")
            if sized.run.transform:
                lines.append(f"    {'moved by':27} {sized.run.transform}")
            for path in sized.run.fieldmap.files if sized.run.fieldmap else ():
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
    """A subject's fits, and what has none.

    ``skipped`` say why some inputs were skipped, and ``errors`` why some tasks failed.
    ``selection`` is what the run sets out to fit, if anything.
    """

    jobs: list[Job] = field(default_factory=list)
    skipped: list[DualresError] = field(default_factory=list)
    errors: list[DualresError] = field(default_factory=list)
    selection: Selection | None = None
    #: A sentence on each whole run of an exam that no task takes.
    unassigned: list[str] = field(default_factory=list)


def _by_resolution(runs: Sequence[Run], xform: str) -> list[SizedRun]:
    """The runs from fine to coarse."""
    geometries = [peek(run.path, xform) for run in runs]
    volumes = [voxel_volume(geometry.affine) for geometry in geometries]
    levels = {}
    level = -1
    smallest_of_level = 0.0
    for volume in sorted(volumes):
        if volume > COARSER * smallest_of_level:
            level += 1
            smallest_of_level = volume
        levels[volume] = level
    sized_runs = [
        SizedRun(run, geometry, levels[volume])
        for run, geometry, volume in zip(runs, geometries, volumes, strict=True)
    ]
    return sorted(sized_runs, key=lambda sized: sized.level)


def _filter_for(versions: list[Entry], others: list[Entry]) -> str | None:
    """A filter, as JSON, that keeps one of a run's ``versions`` and one of each other recording."""
    for name, key in ENTITIES.items():
        labels = [entry.get(key) for entry in versions]
        unique_labels = [label for label in labels if labels.count(label) == 1]
        for label in unique_labels:
            kept = {entry.values(IDENTITY) for entry in others if entry.get(key) == label}
            also_needed = [entry.get(key) for entry in others if entry.values(IDENTITY) not in kept]
            if set(also_needed).isdisjoint(labels):
                kind = "bold" if versions[0].suffix == "bold" else "statmap"
                values = list(dict.fromkeys([label, *also_needed]))
                return json.dumps({kind: {name: values if also_needed else label}})
    return None


def _refuse_versions(runs: Sequence[SizedRun]) -> None:
    """Refuse two versions of one recording, which would count its data twice.

    Files of different voxel sizes pass if only a free label tells them apart. Those get a warning
    from `_resolution_notices`.
    """
    by_recording: dict[tuple[str, ...], list[SizedRun]] = {}
    for sized in runs:
        by_recording.setdefault(sized.run.entry.values(IDENTITY), []).append(sized)
    for alike in by_recording.values():
        versions = [sized.run for sized in alike]
        variants = {run.entry.values(("rec", "echo", "part")) for run in versions}
        if len({sized.level for sized in alike}) == len(alike) and len(variants) == 1:
            continue
        entries = [run.entry for run in versions]
        others = [sized.run.entry for sized in runs if sized.run not in versions]
        remedy = "if they are two runs, tell them apart by acq- or run- in their names; if not, "
        if example := _filter_for(entries, others):
            remedy = f"choose with a --bids-filter-file such as {example}"
        elif len({entry.root for entry in entries}) > 1:
            remedy += "give only one of their folders"
        else:
            remedy += "move one away"
        listing = ", ".join(str(run.entry.path) for run in versions)
        error = ParameterError(f"These are versions of one run: {listing}; {remedy}.")
        raise with_task_and_session(error, entries[0].path.name)


def _by_session(runs: list[SizedRun]) -> list[list[SizedRun]]:
    """The runs of each fit.

    Sessions stay apart, since surgery may lie between them, unless each holds one resolution.
    """
    sessions: dict[str | None, list[SizedRun]] = {}
    for sized in runs:
        sessions.setdefault(sized.run.entry.get("ses"), []).append(sized)
    levels = {name: {sized.level for sized in of_session} for name, of_session in sessions.items()}
    resolutions = len({sized.level for sized in runs})
    if resolutions == 1 or any(len(of_session) > 1 for of_session in levels.values()):
        return list(sessions.values())
    if resolutions < len(sessions):
        listing = ", ".join(
            f"ses-{name} ({voxel_volume(of_session[0].geometry.affine):.3g} mm3 voxels)"
            for name, of_session in sessions.items()
        )
        raise ParameterError(
            f"sub-{runs[0].run.entry.get('sub')} has one resolution in several sessions: "
            f"{listing}; choose one session for each resolution with --session-label."
        )
    return [runs]


def _with_targets(
    runs: list[SizedRun], anatomies: list[Anatomy]
) -> tuple[list[SizedRun], list[Notice]]:
    """The runs, each with the image that it is registered to; a warning if they share no space."""
    if runs[0].run.raw:  # The app registers these itself.
        return runs, []
    if all(anatomy.registered for anatomy in anatomies):
        if is_template(runs[0].run.space):
            return runs, []
        with_targets = [
            replace(sized, run=replace(sized.run, target=anatomy.image))
            for sized, anatomy in zip(runs, anatomies, strict=True)
        ]
        return with_targets, []
    sessions = sorted({f"ses-{sized.run.entry.get('ses')}" for sized in runs})
    as_scanned = any(is_native(sized.run.space) and not sized.run.transform for sized in runs)
    if len(sessions) == 1 or not (as_scanned or any(anatomy.separate for anatomy in anatomies)):
        return runs, []
    message = (
        f"Nothing shows that {' and '.join(sessions)} share a space, so their runs were aligned as "
        "by --align; check that in the report, or give fMRIPrep's transforms and anatomy with -d."
    )
    return runs, [Notice(Code.SPACES_DIFFER, message)]


def _resolution_notices(runs: list[SizedRun]) -> list[Notice]:
    """The warnings that a fit's runs may be copies of each other, or have only one resolution."""
    notices = []
    if len({sized.run.entry.values(IDENTITY) for sized in runs}) < len(runs):
        message = (
            "Some runs differ in neither ses-, acq- nor run-; if one is a resampled copy of "
            "another, its data count twice."
        )
        notices.append(Notice(Code.DUPLICATE_RUN, message))
    if runs[0].level == runs[-1].level:
        notices.append(
            Notice(Code.ONE_RESOLUTION, "Only one resolution was found, so it was fitted alone.")
        )
        if is_template(runs[0].run.space) and len({sized.group for sized in runs}) > 1:
            message = (
                "The runs were resampled to one template grid, which erases their "
                "resolutions and correlates their noise; use T1w or native space."
            )
            notices.append(Notice(Code.RESAMPLED_RUNS, message))
    return notices


def _output_entities(index: Index, runs: list[SizedRun], contrast: str) -> dict[str, str]:
    """The entities that name a fit's outputs, in their order."""
    entry = runs[0].run.entry
    is_one_session = len({sized.run.entry.get("ses") for sized in runs}) == 1
    keys = ["sub", "ses", "task"] if is_one_session else ["sub", "task"]
    keys += OF_SPACE if has_other_grids(index, entry) else ["space", "cohort"]
    entities = {key: entry.entities[key] for key in keys if entry.get(key)}
    return entities | {"contrast": contrast}


def _job(
    index: Index,
    contrast: str,
    runs: list[SizedRun],
    selection: Selection,
    with_lesion: bool,
    xform: str,
) -> Job:
    """The fit of ``runs``, with their anatomy, lesion and parcellation."""
    notices = [notice for sized in runs for notice in sized.run.notices]
    lack_transform = any(not sized.run.transform and is_native(sized.run.space) for sized in runs)
    if lack_transform and any(sized.run.transform for sized in runs):
        notices.append(TRANSFORMS_UNUSED)
        runs = [
            replace(sized, run=replace(sized.run, transform=None, target=None)) for sized in runs
        ]
    fine = runs[0].run
    probe = None
    if fine.raw:
        widest = max((sized.run.path for sized in runs), key=brain_share)
        probe = widest, xform
    anatomies = [find_anatomy(index, sized.run, selection, probe) for sized in runs]
    anatomy = anatomies[0]
    lesion = find_lesion(index, fine, anatomy, selection) if with_lesion else FoundLesion()
    runs, spaces_differ = _with_targets(runs, anatomies)
    notices += [*spaces_differ, *anatomy.notices, *lesion.notices]
    notices += other_session(anatomy.image, anatomy.session, fine)
    notices += _resolution_notices(runs)
    return Job(
        entities=_output_entities(index, runs, contrast),
        runs=runs,
        anatomy=anatomy,
        lesion=lesion,
        align=bool(spaces_differ),
        notices=list(dict.fromkeys(notices)),
        parcellation=find_parcellation(index, fine, anatomy),
        task_name=task_name(index, fine.entry),
    )


def plan_subject(
    index: Index,
    subject: str,
    selection: Selection,
    xform: str = HeaderOptions.xform,
    with_lesion: bool = True,
) -> Plan:
    """All fits of one subject. What is wrong with one contrast leaves the others."""
    try:
        gathered = gather_runs(index, subject, selection)
    except DualresError as error:
        return Plan(errors=[error])
    plan = Plan([], gathered.skipped, gathered.errors)
    for (task, contrast), runs in gathered.runs.items():
        try:
            sized = _by_resolution(runs, xform)
            _refuse_versions(sized)
            sessions = _by_session(sized)
            plan.jobs += [
                _job(index, contrast, of_fit, selection, with_lesion, xform) for of_fit in sessions
            ]
        except DualresError as error:
            plan.errors.append(with_task_and_session(error, f"task-{task}"))
    if not plan.jobs and not plan.errors:
        plan = Plan(errors=plan.skipped or [nothing_found(index, subject)])
    aside = [file for file in index.set_aside(subject) if selection.takes_in(file.entry.entities)]
    plan.skipped += set_aside_messages(aside)
    return plan
