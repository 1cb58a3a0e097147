"""One subject of the BIDS-App: first-level models, fits and derivatives."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from nipype import Node, Workflow

from ..datasets.layout.derivatives import bids_uri
from ..datasets.layout.paths import OUTPUTS, for_subject, stem_of
from ..datasets.pairing import Job, SizedRun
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
    """What the app does with every job.

    ``links`` names the source datasets by their folders. ``decided`` has what a person chose for
    each job, by its name. ``dof`` is the degrees of freedom that the user gave for t maps,
    ``space_named`` says whether they chose the space, and ``language`` lists their language tasks.
    """

    links: Mapping[Path, str]
    options: FitOptions
    first_level: FirstLevelOptions
    allowance: Allowance
    decided: Mapping[str, FitDecisions]
    dof: float | None = None
    space_named: bool = False
    language: Sequence[str] = ()


def _source_files(job: Job, recipe: Recipe) -> list[Path]:
    """The datasets' files that a job reads, each once."""
    runs = [sized.run for sized in job.runs]
    files: list[Path | None] = []
    for run in runs:
        files += [run.path, run.mask, run.transform, run.events, run.confounds]
    for run in runs:
        if run.fieldmap:
            files += [*run.fieldmap.files, run.fieldmap.magnitude]
    files += [job.anatomy.image, *job.other_anatomy, job.lesion.mask]
    if not recipe.options.parcellation:
        files.append(job.parcellation)
    return list(dict.fromkeys(filter(None, files)))


def provenance_of(job: Job, recipe: Recipe) -> Provenance:
    """What a job's summary and sidecars say that it was made from."""
    first = job.runs[0].run
    anatomy = bids_uri(job.anatomy.image, recipe.links) if job.anatomy.image else None
    first_uri = bids_uri(first.path, recipe.links)
    reference = anatomy if anatomy and not is_native(first.space) else first_uri
    model = FirstLevel(first.weights, FirstLevelOptions.among(vars(recipe.first_level)))
    return Provenance(
        sources=[bids_uri(path, recipe.links) for path in _source_files(job, recipe)],
        anatomy=anatomy,
        spatial_reference=None if is_template(first.space) else reference,
        first_level=model if first.events else None,
        title=recipe.decided[job.name].title or job.title,
        language=job.is_among(recipe.language) if recipe.language else job.language,
    )


def _surroundings(job: Job, recipe: Recipe) -> Surroundings:
    """What was found beside the job's runs, overridden by what the user gave."""
    in_dataset = Surroundings(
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
    options = recipe.decided[job.name].applied_to(recipe.options)
    given = PlaceOptions.among(vars(options))
    for name, value in given.items():
        if isinstance(value, Path):
            given[name] = for_subject(value, job.entities["sub"])
    return in_dataset.updated(given)


def _notes(job: Job) -> list[Tree]:
    """A job's warnings that are stored with its fit, which are all but those about the lesion.

    The lesion's warnings are passed as ``lesion_notices``, so that they are replaced along with the
    lesion if a person gives another.
    """
    return [encode(notice) for notice in job.notices if notice not in job.lesion.notices]


def _dof_of(run: Run, given: float | None) -> float | None:
    """A map's degrees of freedom, or ``None`` if they are not known.

    The ``given`` value of ``--dof`` overrides that of a map whose name has ``stat-t``. `IS_Z` is
    infinity, and says that a map is z already. ``--dof none`` gives that value, which then also
    applies to any other map that has no degrees of freedom of its own.
    """
    if given and run.entry.get("stat") == "t":
        return given
    return run.dof or (IS_Z if given == IS_Z else None)


def _init_job_wf(job: Job, recipe: Recipe) -> Workflow:
    """The workflow from the z maps of one job to all that is published of it."""
    decided = recipe.decided[job.name]
    runs = [sized.run for sized in job.runs]
    options = decided.applied_to(job.completing(recipe.options))
    values = options.for_stages() | vars(_surroundings(job, recipe))
    values |= {
        "align": options.align or job.align,
        "title": job.name,
        "whole_page": False,
        "edits": list(map(encode, decided.edits)),
        "lesion_notices": list(map(encode, job.lesion.notices)),
    }
    workflow = Workflow(node_name(job.name))
    # ``run_files`` are outputs of the first-level model, which the app fits only to runs with
    # events. They do not exist yet, so the events stand in for them to choose the stages.
    stages = stages_for(values | {"run_files": runs[0].events})
    output_of = add_stages(workflow, stages, values)

    prepare = workflow.get_node("prepare").inputs
    prepare.dofs = [_dof_of(run, recipe.dof) for run in runs]
    prepare.leave_out = values["method"] == "adaptive" and not recipe.first_level.keep_failed
    if job.function:
        prepare.function = job.function
    prepare.groups = [sized.group for sized in job.runs]
    if not runs[0].raw:
        workflow.get_node("locate").inputs.references = [run.reference for run in runs]
        prepare.masks = [run.mask for run in runs]
        prepare.transforms = [run.transform for run in runs]
        prepare.targets = [run.target for run in runs]
        prepare.references = [run.reference for run in runs]
    if not runs[0].events:
        prepare.highres = runs[0].path
        prepare.stdres = [run.path for run in runs[1:]]
        prepare.notes = _notes(job)

    gather = Node(Gather(), "gather")
    for output in sorted(output_of.keys() & OUTPUTS):
        workflow.connect(*output_of[output], gather, output)
    size_job(workflow, job, options, recipe.allowance)
    return workflow


def _shared_name(stage: str, *inputs: object) -> str:
    """The name of a node that all jobs with the same ``inputs`` share."""
    return node_name(f"{stage}_{zlib.crc32(repr(inputs).encode()):08x}")


def _other_anatomy_node(workflow: Workflow, job: Job, recipe: Recipe) -> Node | None:
    """The shared node that registers a job's other anatomical images, if it has any.

    The node also records the grids of the images that are not registered (`Anatomy.spare`), so that
    a lesion that is later drawn on one of them can be recognized.
    """
    others = job.other_anatomy
    unregistered = [str(path) for path in job.anatomy.spare if path not in others]
    if not (job.anatomy.image and (others or unregistered)):
        return None
    files = {
        "anat": str(job.anatomy.image),
        "other_anat": list(map(str, others)),
        "spare_anat": unregistered,
    }
    name = _shared_name("other_anatomy", files)
    node = workflow.get_node(name)
    if not node:
        interface = RegisterFoundAnatomy(**files, other_anat_found=True, xform=recipe.options.xform)
        node = Node(interface, name)
        size_other_anatomy(node, [job.anatomy.image, *others], recipe.allowance)
    return node


def _connect_labels(
    workflow: Workflow, job_wf: Workflow, job: Job, recipe: Recipe, other_anatomy: Node | None
) -> None:
    """Give a job the labels of its anatomy, from a node that jobs with the same inputs share."""
    surroundings = _surroundings(job, recipe)
    given = {
        "anat": surroundings.anat,
        "lesion_mask": surroundings.lesion_mask,
        "lesion_transform": surroundings.lesion_transform,
    }
    files = {field: str(path) for field, path in given.items() if path}
    name = _shared_name("label", files, other_anatomy and other_anatomy.name)
    node = workflow.get_node(name)
    if not node:
        interface = LabelFound(
            **files, lesion_found=surroundings.lesion_found, xform=recipe.options.xform
        )
        node = Node(interface, name)
        size_labels(node, Path(files["anat"]), recipe.allowance)
        if other_anatomy:
            workflow.connect(other_anatomy, "other_anatomy_file", node, "other_anatomy_file")
    workflow.connect(node, "labelled_file", job_wf, "locate.labelled_file")
    if job.function:
        workflow.connect(node, "labelled_file", job_wf, "prepare.labelled_file")
    workflow.connect(node, "anatomy_files", job_wf, "gather.anatomy_files")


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


def _pick(items: list[object], index: int) -> object:
    return items[index]


def _tail(maps: list[str]) -> list[str]:
    return maps[1:]


class _FirstLevels:
    """Adds to a subject's ``workflow`` one first-level node for each run, for all contrasts."""

    def __init__(
        self, workflow: Workflow, jobs: Sequence[Job], recipe: Recipe, raw: Preprocessing
    ) -> None:
        self._workflow = workflow
        self._recipe = recipe
        self._raw = raw
        self._nodes: dict[Path, Node] = {}
        self._contrasts: dict[Path, dict[str, dict[str, float]]] = {}
        for job in jobs:
            for sized in job.runs:
                of_run = self._contrasts.setdefault(sized.run.path, {})
                of_run[job.entities["contrast"]] = sized.run.weights

    def _node(self, sized: SizedRun) -> Node:
        run = sized.run
        if run.path not in self._nodes:
            node = _first_level_node(run, self._contrasts[run.path], self._recipe)
            self._nodes[run.path] = node
            if run.raw:
                series = same("bold_file", "sidecars", "confounds_file")
                self._workflow.connect([(self._raw.node("motion", sized), node, series)])
                self._workflow.connect(
                    self._raw.node("mask", sized), "mask_file", node, "mask_file"
                )
        return self._nodes[run.path]

    def outputs(self, field: str, job: Job) -> list[Output]:
        """For each of a job's runs, its contrast's entry in the output ``field``."""
        outputs: list[Output] = []
        for sized in job.runs:
            index = sorted(self._contrasts[sized.run.path]).index(job.entities["contrast"])
            outputs.append((self._node(sized), (field, _pick, index)))
        return outputs


def _connect_raw(workflow: Workflow, job_wf: Workflow, job: Job, raw: Preprocessing) -> None:
    """Give a job its raw runs' registration, masks, references and distortions."""
    registration = raw.registration(job)
    workflow.connect(registration, "transforms", job_wf, "prepare.transforms")
    workflow.connect(registration, "registration_file", job_wf, "locate.registration_file")
    for stage, kind, field in (
        ("mask", "mask", "prepare.masks"),
        ("distortion", "reference", "locate.references"),
        ("distortion", "distortion", "quality.distortion_files"),
    ):
        merge = merged(workflow, f"{job_wf.name}_{kind}s", raw.outputs(stage, f"{kind}_file", job))
        workflow.connect(merge, "out", job_wf, field)
    files = merged(workflow, f"{job_wf.name}_preprocessed", raw.derivatives(job))
    workflow.connect(files, "out", job_wf, "gather.preprocessed")


def _connect_runs(
    workflow: Workflow, job_wf: Workflow, job: Job, first_levels: _FirstLevels, raw: Preprocessing
) -> None:
    """Give a job the results and the warnings of its runs' first-level models and preprocessing."""
    notices = first_levels.outputs("contrast_notices", job)
    if job.runs[0].run.raw:
        _connect_raw(workflow, job_wf, job, raw)
        notices += raw.notices(job)

    def of_all_runs(field: str) -> Node:
        return merged(workflow, f"{job_wf.name}_{field}", first_levels.outputs(field, job))

    zmaps = of_all_runs("zmaps")
    noise_maps = of_all_runs("noise_maps")
    run_files = of_all_runs("run_files")
    notes = merged(workflow, f"{job_wf.name}_notes", notices, _notes(job))
    workflow.connect(noise_maps, "out", job_wf, "prepare.noise_maps")
    workflow.connect(zmaps, ("out", _pick, 0), job_wf, "prepare.highres")
    workflow.connect(zmaps, ("out", _tail), job_wf, "prepare.stdres")
    workflow.connect(zmaps, "out", job_wf, "gather.zmaps")
    workflow.connect(run_files, "out", job_wf, "prepare.run_files")
    workflow.connect(run_files, "out", job_wf, "quality.run_files")
    workflow.connect(notes, "out", job_wf, "prepare.notes")


def init_subject_wf(name: str, jobs: Sequence[Job], recipe: Recipe) -> Workflow:
    """The workflow of all of a subject's jobs.

    Each BOLD run is preprocessed and modelled once, for all contrasts, and each anatomical image is
    labelled once.
    """
    workflow = Workflow(name)
    raw = Preprocessing(workflow, jobs, recipe.options, recipe.allowance)
    first_levels = _FirstLevels(workflow, jobs, recipe, raw)
    for job in jobs:
        job_wf = _init_job_wf(job, recipe)
        workflow.add_nodes([job_wf])
        other_anatomy = _other_anatomy_node(workflow, job, recipe)
        if other_anatomy:
            workflow.connect(
                other_anatomy, "other_anatomy_file", job_wf, "locate.other_anatomy_file"
            )
        if _surroundings(job, recipe).can_be_named:
            _connect_labels(workflow, job_wf, job, recipe, other_anatomy)
        if job.runs[0].run.events:
            _connect_runs(workflow, job_wf, job, first_levels, raw)
    return workflow
