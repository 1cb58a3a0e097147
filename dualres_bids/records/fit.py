"""A fit: the posterior, with all that a new threshold or report needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..clinical.clusters import RunScore
from ..clinical.field import Field
from ..geometry.grids import Array
from ..model.areas import Evidence, Marks, find_areas, gather_evidence
from ..model.checks.pairs import PairAlignment
from ..model.checks.signal import GRADE_WORDS, Grade, at_points, grade_of, scored
from ..model.samplers.chains import Diagnostics
from ..notices import Code, Notice
from ..options.stages import Method, Model, Rule, SamplerName
from .adaptive import AdaptiveSummary
from .inputs import ImageInfo, KernelEstimate, MovedBy, Prepared


def map_title(name: str, grade: Grade) -> str:
    """A map's header description, which carries the gravest warning wherever the file goes."""
    return f"dualres {name}" + ("" if grade == "clear" else f" ({GRADE_WORDS[grade]})")


@dataclass(frozen=True, kw_only=True)
class FitSummary:
    """The part of the summary that no threshold changes. docs/reference/outputs.md explains each field."""

    method: Method = "paper"
    model: Model
    covariance: KernelEstimate
    noise_variance: list[float]
    noise_order: bool
    neighborhood: float
    sampler: SamplerName
    seed: int
    diagnostics: Diagnostics
    voxels: int
    predicted_voxels: int
    peak_score: float
    clear_signal: bool
    weak_signal: bool = False
    signal_strength: float | None = None
    function: str | None = None
    adaptive: AdaptiveSummary | None = None
    images: list[ImageInfo]
    placement: MovedBy
    alignment: list[PairAlignment]
    notices: list[Notice]
    version: str

    @property
    def grade(self) -> Grade:
        """Whether the task worked."""
        if self.clear_signal:
            return "clear"
        return "weak" if self.weak_signal else "none"

    @property
    def has_signal(self) -> bool:
        """Whether there is a map to show: a clear one, or a weak one."""
        return self.grade != "none"


@dataclass(frozen=True)
class Fit:
    """Maps (n,) over the field's voxels; ``scores`` and ``trace`` are as in `Posterior`.

    ``residuals`` has each fitted image's data less the mean, with NaN beyond the field's reach.
    Only HMC gives ``rhat`` and ``ess``. The ``marks`` of the areas rule are kept if it is the
    `usual_rule`, so that a later release shows what was decided.
    """

    data: Prepared
    summary: FitSummary
    mean: Array
    variance: Array
    activation: Array
    scores: Array
    trace: Array
    residuals: list[Array]
    rhat: Array | None = None
    ess: Array | None = None
    marks: Marks | None = None

    @cached_property
    def field(self) -> Field:
        """The posterior as the clinical measures take it, under the relative rule."""
        codes = {notice.code for notice in self.summary.notices}
        is_efficient = codes.isdisjoint({Code.INEFFICIENT_CONTRAST, Code.DESIGN_FAILED})
        anywhere = self.data.strength_anywhere
        return Field(
            mask=self.data.field,
            affine=self.data.fine.affine,
            mean=self.mean,
            sd=np.sqrt(self.variance),
            activation=self.activation,
            measured=self.data.fine.mask[self.data.field],
            scores=self.scores,
            calibrated=self.summary.model in ("dual", "high") and Code.RUNS_UNEQUAL not in codes,
            adaptive=self.summary.method == "adaptive",
            late=self.data.late,
            shape=self.data.shape,
            score=self.data.score,
            z=self.data.fine.data[self.data.field],
            sensitive=is_efficient and (anywhere is None or grade_of(anywhere) == "clear"),
            weak=self.summary.weak_signal,
            expected=self.data.expected.inside if self.data.expected else None,
        )

    @property
    def usual_rule(self) -> Rule:
        """The rule that holds unless another is asked for."""
        return "areas" if self.summary.method == "adaptive" else "relative"

    @property
    def fitted_images(self) -> range:
        """Which of the images the posterior rests on."""
        return range(1 if self.summary.model == "high" else len(self.data.images))

    @property
    def evidence(self) -> Evidence:
        """What the areas rule decides by."""
        data = self.data
        images = [(data.volumes[k], len(data.images[k].files)) for k in self.fitted_images]
        return gather_evidence(images, data.field, self.mean, self.field.sd)

    @property
    def run_scores(self) -> list[RunScore]:
        """What each fitted run shows by itself."""
        runs = (run for k in self.fitted_images for run in self.data.runs_of(k))
        points = self.field.points
        return [RunScore(name, *at_points(scored(v, n).score, points)) for name, v, n in runs]

    @cached_property
    def areas(self) -> Marks:
        """What the areas rule finds."""
        return self.marks or find_areas(self.evidence, region=self.field.expected)

    def under(self, rule: Rule | None) -> Field:
        """The `field` as ``rule`` ranks its voxels."""
        if (rule or self.usual_rule) == "relative":
            return self.field
        return replace(self.field, activation=self.areas.support, possible=self.areas.possible)

    def write_map(self, folder: Path, name: str, values: Array) -> Path:
        """Save ``values`` (n,) as ``name``.nii.gz on the fine input's grid."""
        title = map_title(name, self.summary.grade)
        return self.data.write_map(folder / f"{name}.nii.gz", values, title)
