"""The preprocessing of one subject's raw runs, shared by all of its contrasts."""

import zlib
from collections.abc import Sequence

from nipype import Node, Workflow

from ..datasets.layout.names import run_stem
from ..datasets.pairing import Job, Sized
from ..geometry.grids import same_grid
from ..interfaces import CorrectMotion, EstimateReference, MaskBrain, RegisterRuns
from ..options.commands import FitOptions
from .graph import Output, merged, node_name, same
from .sizing import Allowance, size_preprocessing, size_registration


class Preprocessing:
    """Adds to a subject's ``workflow`` the nodes of each raw run in ``jobs``, once.

    A repeat of a protocol is realigned to its first run, so that the two can be averaged.
    """

    def __init__(
        self, workflow: Workflow, jobs: Sequence[Job], options: FitOptions, allowance: Allowance
    ) -> None:
        self._workflow, self._options, self._allowance = workflow, options, allowance
        runs = {each.run.path: each for job in jobs for each in job.runs if each.run.raw}
        self._runs = list(runs.values())
        self._registrations: dict[str, Node] = {}
        for each in self._runs:
            self._add(each)
        stages = [
            [self.node(s, each) for s in ("reference", "mask", "motion")] for each in self._runs
        ]
        size_preprocessing(stages, [each.run for each in self._runs], allowance)

    def node(self, stage: str, each: Sized) -> Node:
        """A run's node of the stage ``reference``, ``mask`` or ``motion``."""
        return self._workflow.get_node(self._name(stage, each))

    def _name(self, stage: str, each: Sized) -> str:
        return node_name(f"{stage}_{run_stem(each.run.path)}")

    def _first_repeat(self, each: Sized) -> Sized:
        def protocol(run: Sized) -> tuple[str, ...]:
            return run.run.entry.values(("ses", "task", "acq", "ce", "dir"))

        grid = each.geometry.shape, each.geometry.affine
        alike = (other for other in self._runs if protocol(other) == protocol(each))
        return next(o for o in alike if same_grid(*grid, o.geometry.shape, o.geometry.affine))

    def _add(self, each: Sized) -> None:
        xform, bold = self._options.xform, str(each.run.path)
        sidecars = list(map(str, each.run.sidecars))
        reference = Node(
            EstimateReference(bold_file=bold, xform=xform), self._name("reference", each)
        )
        mask = Node(MaskBrain(xform=xform), self._name("mask", each))
        correction = CorrectMotion(bold_file=bold, sidecars=sidecars, xform=xform)
        motion = Node(correction, self._name("motion", each))
        self._workflow.connect([(reference, mask, same("reference_file"))])
        self._workflow.connect([(reference, motion, same("reference_file", "unsteady"))])
        if (first := self._first_repeat(each)) is not each:
            self._workflow.connect(
                self.node("reference", first), "reference_file", reference, "repeat_of"
            )

    def registration(self, job: Job) -> Node:
        """The node that registers a job's runs; jobs with the same runs share it."""
        stems = [run_stem(each.run.path) for each in job.runs]
        name = node_name(f"register_{stems[0]}_{zlib.crc32(' '.join(stems).encode()):08x}")
        if name not in self._registrations:
            options = {key: getattr(self._options, key) for key in ("xform", "check_placement")}
            anat = {"anat": str(job.anatomy.image)} if job.anatomy.image else {}
            node = self._registrations[name] = Node(RegisterRuns(**options, **anat), name=name)
            for stage in ("reference", "mask"):
                sources = [(self.node(stage, each), f"{stage}_file") for each in job.runs]
                merge = merged(self._workflow, f"{name}_{stage}s", sources)
                self._workflow.connect(merge, "out", node, f"{stage}s")
            size_registration(node, job, self._allowance)
        return self._registrations[name]

    def derivatives(self, job: Job) -> list[Output]:
        """The outputs that are published with a job."""
        kinds = {"reference": "reference_file", "mask": "mask_file", "motion": "confounds_file"}
        own = [
            (self.node(stage, each), field) for each in job.runs for stage, field in kinds.items()
        ]
        return [*own, (self.registration(job), "transforms")]
