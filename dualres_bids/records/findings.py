"""What a threshold makes of a fit. docs/reference/outputs.md explains the summary's fields."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ..clinical.clusters import Cluster
from ..clinical.edits import Change, Marking
from ..clinical.laterality import LateralityRow
from ..clinical.lesion import CurvePoint, DistanceRange
from ..clinical.sides import Side
from ..errors import DualresError
from ..model.checks.holdout import HeldOutError
from ..options.stages import Handedness, RuleOptions
from ..preprocess.quality import RunQuality
from .context import MidlineInfo, Withheld
from .distortion import Movement
from .fit import Fit, FitSummary
from .quality import Registration


@dataclass(frozen=True, kw_only=True)
class Decision:
    """The least activation, or support, that ``rule`` marked, and how many voxels are marked.

    That count is after the ``changes`` that a person made.
    """

    threshold: float
    discoveries: int
    rule: RuleOptions
    changes: list[Change] | None = None

    def marking_of(self, fit: Fit) -> Marking:
        """What this marks in a fit."""
        return Marking(fit.under(self.rule.rule), self.rule, self.changes or ())


@dataclass(frozen=True)
class Laterality(LateralityRow):
    """The laterality index at the chosen threshold."""

    region: str
    midline: MidlineInfo


@dataclass(frozen=True)
class PartFindings:
    """A part of the lesion, and the ``distance`` in mm of the nearest activated voxel."""

    name: str
    volume_mm3: float
    distance: float | None


@dataclass(frozen=True)
class LesionFindings:
    """The ``distance`` in mm of the nearest discovery, and how many lie within the margin.

    Only the areas rule gives a ``range``, and only an atlas the ``gyri`` in and around it.
    ``rejected`` is the distance of the nearest voxel that a person took out.
    """

    file: str
    margin_measured: float
    distance: float | None
    discoveries_near: int
    range: DistanceRange | None = None
    gyri: list[str] | None = None
    rejected: float | None = None
    parts: list[PartFindings] | None = None
    carried_from: str | None = None


@dataclass(frozen=True)
class FirstLevel:
    """The contrast's weights by condition, and the first-level model's options."""

    contrast: Mapping[str, float]
    options: Mapping[str, object]


@dataclass(frozen=True)
class Provenance:
    """The files that a fit was made from, as paths or URIs, and its ``title`` in plain words.

    ``language`` is whether it is of a language task, if the user said so.
    """

    sources: list[str]
    anatomy: str | None = None
    spatial_reference: str | None = None
    first_level: FirstLevel | None = None
    title: str | None = None
    language: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Summary(Decision, FitSummary):
    """A fit's summary. It gets its ``provenance`` when it is published."""

    effect: float
    lesion_margin: float
    simultaneous_quantile: float
    clusters: int
    label_counts: dict[str, int]
    laterality: Laterality | Withheld
    lesion: LesionFindings | None
    atlas: str | None
    comparison: list[HeldOutError] | None
    provenance: Provenance | None = None
    quality: list[RunQuality] | None = None
    registration: Registration | None = None
    sides: list[Side] | None = None
    areas: list[Cluster] | None = None
    distortion: list[Movement] | None = None
    atlas_likeness: float | None = None
    handedness: Handedness | None = None
    leading_side: Side | None = None


@dataclass(frozen=True)
class Findings:
    """The summary and the tables, for the report. A table that does not apply is empty."""

    summary: Summary
    clusters: list[Cluster]
    laterality: list[LateralityRow]
    lesion_curve: list[CurvePoint]


@dataclass(frozen=True)
class Failure:
    """The ``message`` of an error, and what it concerns."""

    message: str
    task: str | None = None
    session: str | None = None
    run: str | None = None
    file: str | None = None

    @classmethod
    def of(cls, error: DualresError) -> "Failure":
        """That of an error."""
        return cls(str(error), error.task, error.session, error.run, error.file)


@dataclass(frozen=True)
class Failures:
    """What went wrong in a subject's latest run, and which strays it ``skipped``.

    ``outdated`` names the fit files that a run should have replaced, until one does.
    """

    errors: list[Failure] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    outdated: list[str] = field(default_factory=list)

    @property
    def failures(self) -> list[str]:
        """The errors' messages, each once."""
        return list(dict.fromkeys(error.message for error in self.errors))
