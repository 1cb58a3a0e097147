"""One subject of the BIDS-App: first-level models, fits and derivatives."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from nipype import Node, Workflow

from ..datasets.layout.derivatives import bids_uri
from ..datasets.layout.paths import OUTPUTS, for_subject, stem_of
from ..datasets.pairing import Job, Sized
from ..datasets.sources.runs import Run
from ..exam.decisions import FitDecisions
from ..images.spaces import is_native, is_template
from ..images.statistics import IS_Z
from ..interfaces import FitFirstLevel
from ..interfaces.app import Gather, LabelFound, RegisterFoundAnatomy
from ..options.commands import FitOptions
from ..options.stages import FirstLevelOptions, PlaceOptions
from ..records.codec import Tree, encode
from ..records.findings import FirstLevel, Provenance
from ..stages import stages_for
from ..steps.anatomy.fit_space import Surroundings
from .graph import Output, add_stages, merged, node_name, same
from .raw import Preprocessing
from .sizing import Allowance, size_first_level, size_job, size_labels, size_other_anatomy


@dataclass(frozen=True)
class Recipe:
    """What the app does with every job. ``links`` names the source datasets by their folders.

    ``decided`` has what a person chose for each job, by its name.
    """

    links: Mapping[Path, str]
    options: FitOptions
    first_level: FirstLevelOptions
    allowance: Allowance
    decided: Mapping[str, FitDecisions]
    dof: float | None = None
    space_named: bool = False
    language: Sequence[str] = ()


def provenance_of(job: Job, recipe: Recipe) -> Provenance:
    """What a job's summary and sidecars say that it was made from."""
    runs = [each.run for each in job.runs]
    used = [p for r in runs for p in (r.path, r.mask, r.transform, r.events, r.confounds) if p]
    fields = (run.fieldmap for run in runs if run.fieldmap)
    used += [path for each in fields for path in (*each.files, each.magnitude) if path]
    used += [path for path in (job.anatomy.image, *job.other_anatomy, job.lesion.mask) if path]
    used += [job.parcellation] if job.parcellation and not recipe.options.parcellation else []
    anatomy = bids_uri(job.anatomy.image, recipe.links) if job.anatomy.image else None
    space = runs[0].space
    own = bids_uri(runs[0].path, recipe.links)
    reference = own if is_native(space) else anatomy or own
    model = FirstLevel(runs[0].weights, FirstLevelOptions.among(vars(recipe.first_level)))
    return Provenance(
        sources=[bids_uri(path, recipe.links) for path in dict.fromkeys(used)],
        anatomy=anatomy,
        spatial_reference=None if is_template(space) else reference,
        first_level=model if runs[0].events else None,
        title=recipe.decided[job.name].title or job.title,
        language=job.is_among(recipe.language) if recipe.language else job.language,
    )


def _surroundings(job: Job, recipe: Recipe) -> Surroundings:
    """What was found beside the job's runs, overridden by what the user gave."""
    found = Surroundings(
        anat=job.anatomy.image,
        registered=job.anatomy.registered,
        space=job.runs[0].run.space,
        lesion_mask=job.lesion.mask,
        lesion_transform=job.lesion.transform,
        lesion_found=bool(job.lesion.mask) and not job.lesion.required,
        parcellation=job.parcellation,
        parcellation_found=not recipe.options.parcellation,
        space_named=recipe.space_named,
        names=recipe.options.names,
    )
    given = PlaceOptions.among(vars(recipe.decided[job.name].applied_to(recipe.options)))
    for name, value in given.items():
        if isinstance(value, Path):
            given[name] = for_subject(value, job.entities["sub"])
    return found.updated(given)


def _notes(job: Job) -> list[Tree]:
    """A job's warnings for its fit. Those about the lesion go with that, since it may change."""
    return [encode(notice) for notice in job.notices if notice not in job.lesion.notices]


def _init_job_wf(job: Job, recipe: Recipe) -> Workflow:
    """From the z maps of one job to all that is published of it."""
    decided = recipe.decided[job.name]
    runs = [each.run for each in job.runs]
    options = decided.applied_to(job.completing(recipe.options))
    values = options.for_stages() | vars(_surroundings(job, recipe))
    values |= {"align": options.align or job.align, "title": job.name, "whole_page": False}
    values |= {"edits": list(map(encode, decided.edits))}
    values |= {"lesion_notices": list(map(encode, job.lesion.notices))}
    workflow = Workflow(node_name(job.name))
    made = add_stages(workflow, stages_for(values | {"run_files": runs[0].events}), values)

    inputs = workflow.get_node("prepare").inputs
    all_z = IS_Z if recipe.dof == IS_Z else None
    inputs.dofs = [
        (recipe.dof if run.entry.get("stat") == "t" else None) or run.dof or all_z for run in runs
    ]
    inputs.leave_out = values["method"] == "adaptive" and not recipe.first_level.keep_failed
    if job.function:
        inputs.function = job.function
    inputs.groups = [each.group for each in job.runs]
    if not runs[0].raw:
        workflow.get_node("locate").inputs.references = [run.reference for run in runs]
        for name in ("mask", "transform", "target", "reference"):
            setattr(inputs, f"{name}s", [getattr(run, name) for run in runs])
    if not runs[0].events:
        inputs.highres = runs[0].path
        inputs.stdres = [run.path for run in runs[1:]]
        inputs.notes = _notes(job)

    gather = Node(Gather(), "gather")
    for output in sorted(made.keys() & OUTPUTS):
        workflow.connect(*made[output], gather, output)
    size_job(workflow, job, options, recipe.allowance)
    return workflow


def _shared_name(stage: str, *inputs: object) -> str:
    """The name of a node that all jobs with the same ``inputs`` share."""
    return node_name(f"{stage}_{zlib.crc32(repr(inputs).encode()):08x}")


def _other_anatomy_node(workflow: Workflow, job: Job, recipe: Recipe) -> Node | None:
    others = job.other_anatomy
    spare = [str(path) for path in job.anatomy.spare if path not in others]
    if not (job.anatomy.image and (others or spare)):
        return None
    files = {"anat": str(job.anatomy.image), "other_anat": list(map(str, others))}
    files["spare_anat"] = spare
    if not (node := workflow.get_node(name := _shared_name("other_anatomy", files))):
        interface = RegisterFoundAnatomy(**files, other_anat_found=True, xform=recipe.options.xform)
        node = Node(interface, name)
        size_other_anatomy(node, [job.anatomy.image, *others], recipe.allowance)
    return node


def _connect_names(
    workflow: Workflow, own: Workflow, job: Job, recipe: Recipe, others: Node | None
) -> None:
    """Give a job the labels of its anatomy."""
    place = _surroundings(job, recipe)
    given = {key: getattr(place, key) for key in ("anat", "lesion_mask", "lesion_transform")}
    files = {key: str(path) for key, path in given.items() if path}
    name = _shared_name("label", files, others and others.name)
    if not (node := workflow.get_node(name)):
        interface = LabelFound(**files, lesion_found=place.lesion_found, xform=recipe.options.xform)
        size_labels(node := Node(interface, name), Path(files["anat"]), recipe.allowance)
        if others:
            workflow.connect(others, "other_anatomy_file", node, "other_anatomy_file")
    workflow.connect(node, "labelled_file", own, "locate.labelled_file")
    if job.function:
        workflow.connect(node, "labelled_file", own, "prepare.labelled_file")
    workflow.connect(node, "anatomy_files", own, "gather.anatomy_files")


def _first_level_node(run: Run, contrasts: dict[str, dict[str, float]], recipe: Recipe) -> Node:
    interface = FitFirstLevel(
        events_file=str(run.events),
        contrasts=contrasts,
        xform=recipe.options.xform,
        **FirstLevelOptions.among(vars(recipe.first_level)),
    )
    if not run.raw:
        files = {"bold_file": run.path, "mask_file": run.mask, "confounds_file": run.confounds}
        given = {name: str(path) for name, path in files.items() if path}
        interface.inputs.trait_set(sidecars=list(map(str, run.sidecars)), **given)
    node = Node(interface, name=node_name(f"glm_{stem_of(run.path)}"))
    size_first_level(node, run, recipe.allowance)
    return node


def _pick(items: list[object], place: int) -> object:
    return items[place]


def _tail(maps: list[str]) -> list[str]:
    return maps[1:]


def _connect_raw(workflow: Workflow, own: Workflow, job: Job, raw: Preprocessing) -> list[Output]:
    """Give a job its raw runs' registration, and return the outputs that hold warnings."""
    registration = raw.registration(job)
    workflow.connect(registration, "transforms", own, "prepare.transforms")
    workflow.connect(registration, "registration_file", own, "locate.registration_file")
    for stage, kind, field in (
        ("mask", "mask", "prepare.masks"),
        ("distortion", "reference", "locate.references"),
        ("distortion", "distortion", "quality.distortion_files"),
    ):
        outputs = raw.outputs(stage, f"{kind}_file", job)
        workflow.connect(merged(workflow, f"{own.name}_{kind}s", outputs), "out", own, field)
    files = merged(workflow, f"{own.name}_preprocessed", raw.derivatives(job))
    workflow.connect(files, "out", own, "gather.preprocessed")
    return raw.notices(job)


def init_subject_wf(name: str, jobs: Sequence[Job], recipe: Recipe) -> Workflow:
    """All jobs of a subject. Each BOLD run is preprocessed and modelled once, for all contrasts."""
    contrasts: dict[Path, dict[str, dict[str, float]]] = {}
    for job in jobs:
        for each in job.runs:
            contrasts.setdefault(each.run.path, {})[job.entities["contrast"]] = each.run.weights
    workflow = Workflow(name)
    raw = Preprocessing(workflow, jobs, recipe.options, recipe.allowance)
    models: dict[Path, Node] = {}

    def modelled(each: Sized, contrast: str, field: str) -> Output:
        run = each.run
        if run.path not in models:
            model = models[run.path] = _first_level_node(run, contrasts[run.path], recipe)
            if run.raw:
                series = same("bold_file", "sidecars", "confounds_file")
                workflow.connect([(raw.node("motion", each), model, series)])
                workflow.connect(raw.node("mask", each), "mask_file", model, "mask_file")
        return models[run.path], (field, _pick, sorted(contrasts[run.path]).index(contrast))

    for job in jobs:
        own = _init_job_wf(job, recipe)
        workflow.add_nodes([own])
        if others := _other_anatomy_node(workflow, job, recipe):
            workflow.connect(others, "other_anatomy_file", own, "locate.other_anatomy_file")
        if _surroundings(job, recipe).can_be_named:
            _connect_names(workflow, own, job, recipe, others)
        if not job.runs[0].run.events:
            continue
        fields = "zmaps", "noise_maps", "run_files", "contrast_notices"
        outputs = {f: [modelled(r, job.entities["contrast"], f) for r in job.runs] for f in fields}
        if job.runs[0].run.raw:
            outputs["contrast_notices"] += _connect_raw(workflow, own, job, raw)
        maps, noise, quality = (merged(workflow, f"{own.name}_{f}", outputs[f]) for f in fields[:3])
        notes = merged(workflow, f"{own.name}_notes", outputs["contrast_notices"], _notes(job))
        workflow.connect(noise, "out", own, "prepare.noise_maps")
        workflow.connect(maps, ("out", _pick, 0), own, "prepare.highres")
        workflow.connect(maps, ("out", _tail), own, "prepare.stdres")
        workflow.connect(maps, "out", own, "gather.zmaps")
        for stage in ("prepare", "quality"):
            workflow.connect(quality, "out", own, f"{stage}.run_files")
        workflow.connect(notes, "out", own, "prepare.notes")
    return workflow
