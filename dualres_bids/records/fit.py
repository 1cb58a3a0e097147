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
    """The part of the summary that no threshold changes (docs/reference/outputs.md).

    The model:

    - ``method``, ``model``, ``sampler`` and ``seed`` are the options of those names.
    - ``covariance`` is the prior's kernel, and ``adaptive`` has the adaptive method's estimates.
    - ``noise_variance`` has one value for each fitted image, the fine one first, on the squared z
      scale. ``noise_order`` says whether the fine image was held to be the noisiest.
    - ``neighborhood`` is the radius of the weights in mm, and 0 for the adaptive method.

    The result:

    - ``voxels`` counts the field's voxels, and ``predicted_voxels`` those without fine data.
    - ``peak_score`` is the largest mean, in posterior standard deviations.
    - ``clear_signal`` and ``weak_signal`` give the `grade`, which follows from ``signal_strength``.
    - ``diagnostics`` are the sampler's, and ``notices`` the warnings.

    The inputs:

    - ``images`` describes each image, ``placement`` what moved them, and ``alignment`` how well
      they lie on each other.
    - ``function`` names what the task maps, and ``version`` is the program's.
    """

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
        """How well the task worked: whether its signal is clear, weak or absent."""
        if self.clear_signal:
            return "clear"
        return "weak" if self.weak_signal else "none"

    @property
    def has_signal(self) -> bool:
        """Whether there is a map to show: a clear one, or a weak one."""
        return self.grade != "none"


@dataclass(frozen=True)
class Fit:
    """The posterior over the n voxels of the field of ``data``, with its ``summary``.

    - ``mean`` (n,) is on the z scale, and ``variance`` (n,) on its square.
    - ``activation`` (n,) is the paper's f̄, from 0 to 1, which the relative rule thresholds.
    - ``scores`` (b, n) are standardised draws. ``trace`` has a row for each draw, with the noise
      variances and a few voxels.
    - ``residuals`` has each fitted image's data less the mean, with NaN beyond the field's reach.
    - ``rhat`` (n,) and ``ess`` (n,) are R-hat and the effective sample size. Only HMC gives them.
    - ``marks`` are those of the areas rule. They are kept if that is the `usual_rule`, so that a
      later release shows what was decided.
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
        strength = self.data.strength_anywhere
        is_clear_anywhere = strength is None or grade_of(strength) == "clear"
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
            sensitive=is_efficient and is_clear_anywhere,
            weak=self.summary.weak_signal,
            expected=self.data.expected.inside if self.data.expected else None,
        )

    @property
    def usual_rule(self) -> Rule:
        """The rule that holds unless another is asked for."""
        return "areas" if self.summary.method == "adaptive" else "relative"

    @property
    def fitted_images(self) -> range:
        """The indices of the images that the posterior rests on."""
        return range(1 if self.summary.model == "high" else len(self.data.images))

    @property
    def evidence(self) -> Evidence:
        """The maps by which the areas rule decides."""
        data = self.data
        images = [(data.volumes[k], len(data.images[k].files)) for k in self.fitted_images]
        return gather_evidence(images, data.field, self.mean, self.field.sd)

    @property
    def run_scores(self) -> list[RunScore]:
        """Each fitted run's score at the field's voxels, from that run alone."""
        scores = []
        for k in self.fitted_images:
            for name, volume, run_count in self.data.runs_of(k):
                score, has_data = at_points(scored(volume, run_count).score, self.field.points)
                scores.append(RunScore(name, score, has_data))
        return scores

    @cached_property
    def areas(self) -> Marks:
        """The support and the possible voxels of the areas rule: as stored, or else computed."""
        return self.marks or find_areas(self.evidence, region=self.field.expected)

    def under(self, rule: Rule | None) -> Field:
        """The `field` with the activation that ``rule`` thresholds. ``None`` means `usual_rule`."""
        if (rule or self.usual_rule) == "relative":
            return self.field
        return replace(self.field, activation=self.areas.support, possible=self.areas.possible)

    def write_map(self, folder: Path, name: str, values: Array) -> Path:
        """Save ``values`` (n,) as ``name``.nii.gz on the fine input's grid."""
        title = map_title(name, self.summary.grade)
        return self.data.write_map(folder / f"{name}.nii.gz", values, title)
