"""The preprocessing of one subject's raw runs, shared by all of its contrasts."""

import zlib
from collections.abc import Sequence
from pathlib import Path

from nipype import Node, Workflow

from ..datasets.design.readouts import ENCODING
from ..datasets.design.timing import read_keys
from ..datasets.layout.paths import run_stem
from ..datasets.pairing import Job, SizedRun
from ..datasets.surroundings.anatomy_choice import brain_share
from ..datasets.surroundings.fieldmaps import FieldMap
from ..geometry.grids import same_grid
from ..interfaces import (
    CorrectDistortion,
    CorrectMotion,
    EstimateFieldmap,
    EstimateReference,
    MaskBrain,
    RegisterRuns,
)
from ..options.commands import FitOptions
from .graph import Output, merged, node_name, same
from .sizing import Allowance, size_field, size_preprocessing, size_registration

#: A run counts as a slab if it covers less than this share of the brain that the session's largest
#: run covers. It was set by judgement.
_SLAB_SHARE = 0.75


def _protocol_of(sized: SizedRun) -> list[object]:
    """The entities and phase encoding that two runs must share, with a grid, to be repeats."""
    keys = read_keys(sized.run.sidecars)
    encoding = [keys[key][1] for key in ENCODING if key in keys]
    return [*sized.run.entry.values(("ses", "task", "acq", "ce", "dir")), *encoding]


def _are_repeats(first: SizedRun, second: SizedRun) -> bool:
    if _protocol_of(first) != _protocol_of(second):
        return False
    grid = first.geometry.shape, first.geometry.affine
    return same_grid(*grid, second.geometry.shape, second.geometry.affine)


def _node_name(stage: str, sized: SizedRun) -> str:
    return node_name(f"{stage}_{run_stem(sized.run.path)}")


class Preprocessing:
    """Adds to a subject's ``workflow`` the nodes of each raw run in ``jobs``, once.

    A run that repeats an earlier run's acquisition is realigned to the first such run, so that the
    two can be averaged.
    """

    def __init__(
        self, workflow: Workflow, jobs: Sequence[Job], options: FitOptions, allowance: Allowance
    ) -> None:
        self._workflow = workflow
        self._options = options
        self._allowance = allowance
        by_path = {
            sized.run.path: (sized, job) for job in jobs for sized in job.runs if sized.run.raw
        }
        self._runs = [sized for sized, _ in by_path.values()]
        self._registrations: dict[str, Node] = {}
        self._fields: dict[FieldMap, Node] = {}
        for sized, job in by_path.values():
            self._add_run(sized, job.anatomy.image)
        nodes = [
            [self.node(stage, sized) for stage in ("reference", "mask", "motion")]
            for sized in self._runs
        ]
        size_preprocessing(nodes, [sized.run for sized in self._runs], allowance)

    def node(self, stage: str, sized: SizedRun) -> Node:
        """A run's node of the stage ``reference``, ``distortion``, ``mask`` or ``motion``."""
        return self._workflow.get_node(_node_name(stage, sized))

    def outputs(self, stage: str, field: str, job: Job) -> list[Output]:
        """The output ``field`` of a ``stage``, for each of a job's runs."""
        return [(self.node(stage, sized), field) for sized in job.runs]

    def _field_node(self, fieldmap: FieldMap) -> Node:
        """The node that estimates a field; runs with the same field map share it."""
        if fieldmap not in self._fields:
            interface = EstimateFieldmap(
                kind=fieldmap.kind,
                in_files=list(map(str, fieldmap.files)),
                sidecars=[list(map(str, of_image)) for of_image in fieldmap.sidecars],
                xform=self._options.xform,
            )
            if fieldmap.magnitude:
                interface.inputs.magnitude = str(fieldmap.magnitude)
            node = Node(interface, node_name(f"field_{zlib.crc32(fieldmap.name.encode()):08x}"))
            size_field(node, fieldmap.files, self._allowance)
            self._fields[fieldmap] = node
        return self._fields[fieldmap]

    def _add_run(self, sized: SizedRun, anat: Path | None) -> None:
        """Add a run's four nodes. Without a field map, ``distortion`` changes nothing."""
        xform = self._options.xform
        bold = str(sized.run.path)
        sidecars = list(map(str, sized.run.sidecars))

        def new_node(stage: str, interface: object) -> Node:
            return Node(interface, _node_name(stage, sized))

        reference = new_node("reference", EstimateReference(bold_file=bold, xform=xform))
        distortion = new_node("distortion", CorrectDistortion(sidecars=sidecars, xform=xform))
        mask = new_node("mask", MaskBrain(xform=xform))
        motion = new_node("motion", CorrectMotion(bold_file=bold, sidecars=sidecars, xform=xform))
        links = [
            (reference, distortion, same("reference_file")),
            (distortion, mask, same("reference_file")),
            (reference, motion, same("reference_file", "unsteady")),
        ]
        first = next(other for other in self._runs if _are_repeats(sized, other))
        is_repeat = first is not sized
        if is_repeat:
            earlier = self.node("reference", first)
            links.append((earlier, reference, [("reference_file", "repeat_of")]))
        if fieldmap := sized.run.fieldmap:
            images = [sized.run.path, *fieldmap.files]
            if anat:
                distortion.inputs.anat = str(anat)
                images.append(anat)
            size_field(distortion, images, self._allowance)
            field_files = same("fieldmap_file", "magnitude_file", "sidecar_file")
            links.append((self._field_node(fieldmap), distortion, field_files))
            links.append((distortion, motion, same("distortion_file")))
            if is_repeat:
                earlier = self.node("distortion", first)
                links.append((earlier, distortion, [("distortion_file", "repeat_of")]))
        self._workflow.connect(links)

    def _guide(self, job: Job) -> SizedRun | None:
        """The run that guides the registration of a job whose runs are all slabs, or ``None``.

        It is the session's run that covers most brain. See `_SLAB_SHARE`.
        """
        session = job.runs[0].run.entry.get("ses")
        in_session = [sized for sized in self._runs if sized.run.entry.get("ses") == session]
        largest = max(in_session, key=lambda sized: brain_share(sized.run.path))
        most_in_job = max(brain_share(sized.run.path) for sized in job.runs)
        return largest if most_in_job < _SLAB_SHARE * brain_share(largest.run.path) else None

    def registration(self, job: Job) -> Node:
        """The node that registers a job's runs; jobs with the same runs share it."""
        stems = [run_stem(sized.run.path) for sized in job.runs]
        name = node_name(f"register_{stems[0]}_{zlib.crc32(' '.join(stems).encode()):08x}")
        if name in self._registrations:
            return self._registrations[name]
        options = self._options
        interface = RegisterRuns(xform=options.xform, check_placement=options.check_placement)
        if job.anatomy.image:
            interface.inputs.anat = str(job.anatomy.image)
        node = Node(interface, name=name)
        self._registrations[name] = node
        for stage, output, field in (
            ("distortion", "reference_file", "references"),
            ("mask", "mask_file", "masks"),
        ):
            merge = merged(self._workflow, f"{name}_{field}", self.outputs(stage, output, job))
            self._workflow.connect(merge, "out", node, field)
        if guide := self._guide(job):
            self._workflow.connect(self.node("distortion", guide), "reference_file", node, "guide")
        size_registration(node, job, self._allowance)
        return node

    def notices(self, job: Job) -> list[Output]:
        """The outputs that hold the warnings of a job's preprocessing.

        A run without a field map has no warning from ``distortion``, since the job's own warnings
        already say that it has none.
        """
        distortions = [self.node("distortion", sized) for sized in job.runs if sized.run.fieldmap]
        motions = [self.node("motion", sized) for sized in job.runs]
        return [(node, "notices") for node in (self.registration(job), *distortions, *motions)]

    def derivatives(self, job: Job) -> list[Output]:
        """The outputs that are published with a job."""
        return [
            *self.outputs("reference", "reference_file", job),
            *self.outputs("mask", "mask_file", job),
            *self.outputs("motion", "confounds_file", job),
            *self.outputs("distortion", "derivatives", job),
            (self.registration(job), "transforms"),
        ]
