"""The preprocessing of one subject's raw runs, shared by all of its contrasts."""

import zlib
from collections.abc import Sequence
from pathlib import Path

from nipype import Node, Workflow

from ..datasets.design.readouts import ENCODING
from ..datasets.design.timing import read_keys
from ..datasets.layout.paths import run_stem
from ..datasets.pairing import Job, Sized
from ..datasets.surroundings.choice import brain_share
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

#: A run is a slab beside another if it holds under this share of as much brain.
_SLAB = 0.75


class Preprocessing:
    """Adds to a subject's ``workflow`` the nodes of each raw run in ``jobs``, once.

    A repeat of a protocol is realigned to its first run, so that the two can be averaged.
    """

    def __init__(
        self, workflow: Workflow, jobs: Sequence[Job], options: FitOptions, allowance: Allowance
    ) -> None:
        self._workflow = workflow
        self._options = options
        self._allowance = allowance
        runs = {each.run.path: (each, job) for job in jobs for each in job.runs if each.run.raw}
        self._runs = [each for each, _ in runs.values()]
        self._registrations: dict[str, Node] = {}
        self._fields: dict[FieldMap, Node] = {}
        for each, job in runs.values():
            self._add(each, job.anatomy.image)
        stages = [
            [self.node(s, each) for s in ("reference", "mask", "motion")] for each in self._runs
        ]
        size_preprocessing(stages, [each.run for each in self._runs], allowance)

    def node(self, stage: str, each: Sized) -> Node:
        """A run's node of the stage ``reference``, ``distortion``, ``mask`` or ``motion``."""
        return self._workflow.get_node(self._name(stage, each))

    def outputs(self, stage: str, field: str, job: Job) -> list[Output]:
        """One output of that stage for each of a job's runs."""
        return [(self.node(stage, each), field) for each in job.runs]

    def _name(self, stage: str, each: Sized) -> str:
        return node_name(f"{stage}_{run_stem(each.run.path)}")

    def _first_repeat(self, each: Sized) -> Sized:
        def protocol(run: Sized) -> list[object]:
            keys = read_keys(run.run.sidecars)
            encoding = [keys[key][1] for key in ENCODING if key in keys]
            return [*run.run.entry.values(("ses", "task", "acq", "ce", "dir")), *encoding]

        grid = each.geometry.shape, each.geometry.affine
        alike = (other for other in self._runs if protocol(other) == protocol(each))
        return next(o for o in alike if same_grid(*grid, o.geometry.shape, o.geometry.affine))

    def _field(self, source: FieldMap) -> Node:
        """The node that estimates a field; runs with the same field map share it."""
        if source not in self._fields:
            interface = EstimateFieldmap(
                kind=source.kind,
                in_files=list(map(str, source.files)),
                sidecars=[list(map(str, own)) for own in source.sidecars],
                xform=self._options.xform,
                **({"magnitude": str(source.magnitude)} if source.magnitude else {}),
            )
            node = Node(interface, node_name(f"field_{zlib.crc32(source.name.encode()):08x}"))
            size_field(node, source.files, self._allowance)
            self._fields[source] = node
        return self._fields[source]

    def _add(self, each: Sized, anat: Path | None) -> None:
        xform = self._options.xform
        bold = str(each.run.path)
        run = {"sidecars": list(map(str, each.run.sidecars)), "xform": xform}
        stages = {
            "reference": EstimateReference(bold_file=bold, xform=xform),
            "distortion": CorrectDistortion(**run),
            "mask": MaskBrain(xform=xform),
            "motion": CorrectMotion(bold_file=bold, **run),
        }
        reference, distortion, mask, motion = (
            Node(interface, self._name(stage, each)) for stage, interface in stages.items()
        )
        links = [
            (reference, distortion, same("reference_file")),
            (distortion, mask, same("reference_file")),
            (reference, motion, same("reference_file", "unsteady")),
        ]
        if (first := self._first_repeat(each)) is not each:
            links.append(
                (self.node("reference", first), reference, [("reference_file", "repeat_of")])
            )
        if source := each.run.fieldmap:
            distortion.inputs.trait_set(**({"anat": str(anat)} if anat else {}))
            size_field(
                distortion, [each.run.path, *source.files, *filter(None, [anat])], self._allowance
            )
            links.append(
                (
                    self._field(source),
                    distortion,
                    same("fieldmap_file", "magnitude_file", "sidecar_file"),
                )
            )
            links.append((distortion, motion, same("distortion_file")))
            if first is not each:
                links.append(
                    (self.node("distortion", first), distortion, [("distortion_file", "repeat_of")])
                )
        self._workflow.connect(links)

    def _guide(self, job: Job) -> Sized | None:
        """The session's run that holds most brain, if the job's own are slabs beside it."""
        session = job.runs[0].run.entry.get("ses")
        runs = [each for each in self._runs if each.run.entry.get("ses") == session]
        largest = max(runs, key=lambda each: brain_share(each.run.path))
        own = max(brain_share(each.run.path) for each in job.runs)
        return largest if own < _SLAB * brain_share(largest.run.path) else None

    def registration(self, job: Job) -> Node:
        """The node that registers a job's runs; jobs with the same runs share it."""
        stems = [run_stem(each.run.path) for each in job.runs]
        name = node_name(f"register_{stems[0]}_{zlib.crc32(' '.join(stems).encode()):08x}")
        if name not in self._registrations:
            options = {key: getattr(self._options, key) for key in ("xform", "check_placement")}
            anat = {"anat": str(job.anatomy.image)} if job.anatomy.image else {}
            node = self._registrations[name] = Node(RegisterRuns(**options, **anat), name=name)
            for stage, kind in (("distortion", "reference"), ("mask", "mask")):
                sources = self.outputs(stage, f"{kind}_file", job)
                merge = merged(self._workflow, f"{name}_{kind}s", sources)
                self._workflow.connect(merge, "out", node, f"{kind}s")
            if guide := self._guide(job):
                self._workflow.connect(
                    self.node("distortion", guide), "reference_file", node, "guide"
                )
            size_registration(node, job, self._allowance)
        return self._registrations[name]

    def notices(self, job: Job) -> list[Output]:
        """The outputs that hold a job's warnings. Its plan has those of runs with no field map."""
        fields = [self.node("distortion", each) for each in job.runs if each.run.fieldmap]
        nodes = [self.registration(job), *fields, *(self.node("motion", r) for r in job.runs)]
        return [(node, "notices") for node in nodes]

    def derivatives(self, job: Job) -> list[Output]:
        """The outputs that are published with a job."""
        kinds = {"reference": "reference_file", "mask": "mask_file", "motion": "confounds_file"}
        kinds["distortion"] = "derivatives"
        own = [each for stage, field in kinds.items() for each in self.outputs(stage, field, job)]
        return [*own, (self.registration(job), "transforms")]
