"""The decision on a fit, its summary, and a subject's failures (docs/reference/outputs.md)."""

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
from .distortion import ShiftSummary
from .fit import Fit, FitSummary
from .quality import Registration


@dataclass(frozen=True, kw_only=True)
class Decision:
    """The marks of a fit.

    ``rule`` marks the voxels whose activation, or support, reaches ``threshold``, from 0 to 1.
    ``changes`` are what a person's edits then did, and ``discoveries`` counts the voxels that are
    marked after them.
    """

    threshold: float
    discoveries: int
    rule: RuleOptions
    changes: list[Change] | None = None

    def marking_of(self, fit: Fit) -> Marking:
        """Apply this decision's rule and changes to ``fit``."""
        return Marking(fit.under(self.rule.rule), self.rule, self.changes or ())


@dataclass(frozen=True)
class Laterality(LateralityRow):
    """The laterality index at the chosen threshold, of a ``region`` split at the ``midline``."""

    region: str
    midline: MidlineInfo


@dataclass(frozen=True)
class PartFindings:
    """A part of the lesion with its ``name`` and ``volume_mm3``.

    ``distance`` is in mm to the nearest activated voxel, and ``None`` if there is none.
    """

    name: str
    volume_mm3: float
    distance: float | None


@dataclass(frozen=True)
class LesionFindings:
    """How near the marks lie to the lesion in ``file``. Distances are in mm.

    - ``margin_measured`` is the share of the tissue around the lesion that has fine data.
    - ``distance`` is that of the nearest mark of either sign, and ``None`` without marks.
    - ``discoveries_near`` counts the marked voxels within `Summary.lesion_margin`.
    - ``range`` is what another scan may give. Only the areas rule has one.
    - ``gyri`` are those in and around the lesion, if there is an atlas.
    - ``rejected`` is the distance of the nearest voxel that a person took out.
    - ``parts`` has the distance from each named part.
    - ``carried_from`` names the other anatomical image that the lesion was drawn on, if any.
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
    """The ``contrast``'s weights by condition, and the first-level model's ``options`` by name."""

    contrast: Mapping[str, float]
    options: Mapping[str, object]


@dataclass(frozen=True)
class Provenance:
    """What a fit was made from. Files are given as paths or URIs.

    - ``sources`` are the input files, and ``anatomy`` is the anatomical image.
    - ``spatial_reference`` is the BIDS sidecars' ``SpatialReference``.
    - ``first_level`` describes the model, if the program fitted it.
    - ``title`` is the task in plain words.
    - ``language`` says whether it is a language task, and is ``None`` unless the user said.
    """

    sources: list[str]
    anatomy: str | None = None
    spatial_reference: str | None = None
    first_level: FirstLevel | None = None
    title: str | None = None
    language: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Summary(Decision, FitSummary):
    """The content of a fit's ``summary.json``: the fit, its decision, and what follows from them.

    - ``effect`` is the size on the z scale that the labels and credible sets are judged by.
    - ``lesion_margin`` is the distance in mm that counts as near the lesion.
    - ``simultaneous_quantile`` is the half-width of the credible sets, in standard deviations.
    - ``clusters`` counts the clusters. Under the areas rule, ``areas`` has their table.
    - ``label_counts`` has the number of voxels with each tissue label, by its name.
    - ``laterality`` is the index at the threshold. ``sides`` has each region's side, the whole
      brain first, and ``leading_side`` is the one that the opening table gives.
    - ``handedness`` is the patient's, if it was given.
    - ``lesion`` has the distances to the lesion.
    - ``atlas`` is the atlas that names the areas, and ``atlas_likeness`` says how well the
      installed one matches the anatomy.
    - ``comparison`` has each model's error on held-out voxels.
    - ``quality`` and ``distortion`` describe each BOLD run, and ``registration`` that of raw runs.
    - ``provenance`` is added when the fit is published.
    """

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
    distortion: list[ShiftSummary] | None = None
    atlas_likeness: float | None = None
    handedness: Handedness | None = None
    leading_side: Side | None = None


@dataclass(frozen=True)
class Findings:
    """The ``summary`` and the tables, for the report. A table that does not apply is empty.

    ``clusters`` has a row for each cluster. ``laterality`` and ``lesion_curve`` have one for each
    threshold.
    """

    summary: Summary
    clusters: list[Cluster]
    laterality: list[LateralityRow]
    lesion_curve: list[CurvePoint]


@dataclass(frozen=True)
class Failure:
    """An error's ``message``, and the ``task``, ``session``, ``run`` and ``file`` concerned."""

    message: str
    task: str | None = None
    session: str | None = None
    run: str | None = None
    file: str | None = None

    @classmethod
    def of(cls, error: DualresError) -> "Failure":
        """The record of an error."""
        return cls(str(error), error.task, error.session, error.run, error.file)


@dataclass(frozen=True)
class Failures:
    """The ``errors`` of the app's latest run on a subject, and the strays that it ``skipped``.

    ``outdated`` names the fit files that a run should have replaced, until one does.
    """

    errors: list[Failure] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    outdated: list[str] = field(default_factory=list)

    @property
    def failures(self) -> list[str]:
        """The errors' messages, each once."""
        return list(dict.fromkeys(error.message for error in self.errors))
