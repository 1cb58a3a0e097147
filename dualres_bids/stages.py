"""The stages of a fit, in the one order that the commands and the Nipype graphs follow.

A step returns its results by name. Its parameter ``x`` or ``x_file`` gets the result ``x`` of the
latest stage before it. One whose type is a class of `Options` gets its share of the options.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from .notices import Notice
from .options.spec import Options
from .steps.anatomy.label import label_anatomy
from .steps.anatomy.locate import locate_anatomy
from .steps.anatomy.other_anatomy import register_other_anatomy
from .steps.findings.edit import apply_edits
from .steps.findings.quality import collect_quality
from .steps.findings.report import write_report
from .steps.findings.summary import derive_findings
from .steps.findings.threshold import threshold_fit
from .steps.fit.compare import compare_methods
from .steps.fit.covariance import estimate_covariance
from .steps.fit.prepare import prepare_images
from .steps.fit.sample import sample_posterior
from .steps.fit.weights import build_weights

R = TypeVar("R")
#: Options or results, by name.
Values = Mapping[str, Any]
Warn = Callable[[Sequence[Notice]], None]


@dataclass(frozen=True)
class Stage:
    """A ``step``, and the class in `interfaces` that wraps it, as "module.Class".

    If ``fusion`` is true, the stage is part of `init_dualres_wf`. ``only_with`` names an option or
    an input, and the stage then runs only if that has a true value.
    """

    name: str
    step: Callable[..., Values]
    interface: str
    fusion: bool = False
    only_with: str | None = None

    def reads(self, earlier: Iterable[str]) -> dict[str, str]:
        """For each of the step's parameters that takes one of the ``earlier`` results, its name."""
        parameters = inspect.signature(self.step).parameters
        return {name: result_in(name) for name in parameters if result_in(name) in earlier}


# These two need no fit, so the app runs them once for all fits that share an anatomical image.
OTHER_ANATOMY = Stage(
    "other_anatomy", register_other_anatomy, "app.RegisterFoundAnatomy", only_with="other_anat"
)
LABEL = Stage("label", label_anatomy, "app.LabelFound", only_with="label")
#: A stored fit goes through this again if it is given another anatomy or other masks.
LOCATE = Stage("locate", locate_anatomy, "app.LocateFound")
STAGES = (
    OTHER_ANATOMY,
    LABEL,
    Stage("prepare", prepare_images, "inputs.PrepareImages", fusion=True),
    LOCATE,  # Early, to refuse a wrong mask at once.
    Stage("covariance", estimate_covariance, "model.EstimateCovariance", fusion=True),
    Stage("weights", build_weights, "model.BuildWeights", fusion=True),
    Stage("sample", sample_posterior, "model.SamplePosterior", fusion=True),
    Stage("quality", collect_quality, "clinical.CollectQuality", only_with="run_files"),
    Stage("compare", compare_methods, "app.CompareMethods", only_with="compare"),
    Stage("threshold", threshold_fit, "model.ThresholdDecision", fusion=True),
    Stage("edit", apply_edits, "app.ApplyEdits", only_with="edits"),
    Stage("findings", derive_findings, "clinical.ClinicalDerivatives"),
    Stage("report", write_report, "clinical.WriteReport", only_with="report"),
)


def result_in(name: str) -> str:
    """The name of the result that a parameter, or a field of an interface, holds."""
    return name.removesuffix("_file")


def stages_for(values: Values, start: str = STAGES[0].name) -> list[Stage]:
    """The stages that these options ask for, from the one called ``start`` on."""
    first = [stage.name for stage in STAGES].index(start)
    return [stage for stage in STAGES[first:] if not stage.only_with or values.get(stage.only_with)]


def call(step: Callable[..., R], values: Values) -> R:
    """Run a step on those of ``values`` that it takes."""
    arguments = {}
    for name, parameter in inspect.signature(step).parameters.items():
        kind = parameter.annotation
        if inspect.isclass(kind) and issubclass(kind, Options):
            arguments[name] = kind.of(values)
        elif name in values:
            arguments[name] = values[name]
    return step(**arguments)


def run_stages(
    stages: Iterable[Stage], values: Values, earlier: Values, work: Path, warn: Warn
) -> dict[str, Any]:
    """Run stages without a workflow engine, each in its own folder in ``work``.

    Returns the ``earlier`` results with those of every stage. ``warn`` gets each stage's warnings.
    """
    results = dict(earlier)
    for stage in stages:
        inputs = {name: results[result] for name, result in stage.reads(results).items()}
        folder = work / stage.name
        folder.mkdir(exist_ok=True)
        results |= call(stage.step, {**values, **inputs, "out_dir": folder})
        warn(results.pop("notices", ()))
    return results
