"""What the app and ``dualres exam`` are asked to do, as checked values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from ..datasets.design.contrasts import Contrast
from ..options.commands import FitOptions
from ..options.stages import FirstLevelOptions, RawOptions, ResourceOptions

#: The Nipype plugins that may run the graph.
PLUGINS = ("Linear", "MultiProc", "SLURM", "SGE")


@dataclass(frozen=True)
class Resources:
    """How the graph may run. None of this changes a result."""

    nprocs: int | None = None
    omp_nthreads: int | None = None
    mem_gb: float | None = None
    work_dir: Path | None = None
    plugin: str | None = None
    use_plugin: Path | None = None
    stop_on_first_crash: bool = False
    verbose: int = 0


@dataclass(frozen=True)
class AnalysisOptions:
    """The options from raw runs to the report.

    ``given`` has those options of a fit that the user gave. Only they overrule a saved decision.
    """

    options: FitOptions
    first_level: FirstLevelOptions
    raw: RawOptions
    resources: Resources
    given: Mapping[str, object]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Check and sort ``values`` by name, in which ``None`` stands for not given."""
        ResourceOptions.of(values)  # Refuses an impossible value before any work.
        fixed = {"fixed_high_pass": values.get("high_pass") is not None}
        first_level = FirstLevelOptions.of({**values, **fixed})
        if first_level.confounds == ["none"]:
            first_level = replace(first_level, confounds=[])
        names = (resource.name for resource in fields(Resources))
        resources = Resources(**{name: values[name] for name in names if values.get(name)})
        given = FitOptions.among(values)
        return cls(FitOptions.of(values), first_level, RawOptions.of(values), resources, given)


@dataclass(frozen=True)
class Request:
    """Which data are fitted, and where the results go. An empty list admits everything.

    - ``by_task`` has the contrasts of all tasks of a protocol.
    - ``functions`` has the brain function that a contrast or task maps, such as right-hand, by the
      name of that contrast or task.
    - With ``same_person``, the user vouches that the data are of the person whom the output has
      under that label.
    - ``dataset_names`` has the names that the user gave to derivatives, by their folders.
    """

    bids_dir: Path
    output: Path
    subjects: Sequence[str] = ()
    derivatives: Sequence[Path] = ()
    sessions: Sequence[str] = ()
    tasks: Sequence[str] = ()
    contrasts: Sequence[str] = ()
    by_task: Mapping[str, Sequence[Contrast]] = field(default_factory=dict)
    language: Sequence[str] = ()
    functions: Mapping[str, str] = field(default_factory=dict)
    space: str | None = None
    filter_file: Path | None = None
    dof: float | None = None
    dicom: Path | None = None
    #: The name of the image that an import chose as the anatomy.
    anatomy: str | None = None
    same_person: bool = False
    dataset_names: Mapping[Path, str] = field(default_factory=dict)
