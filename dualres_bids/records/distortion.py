"""The correction of a raw run's distortion."""

from dataclasses import dataclass, replace

from ..geometry.grids import Array, Volume
from ..preprocess.distortion.shifts import Shifts
from ..preprocess.distortion.trials import Verdict


@dataclass(frozen=True)
class DistortionEvidence:
    """The mutual information of a run's detail with the image ``judge``, before and after.

    The ``lead`` is the gain in standard errors. ``direction`` is the phase encoding that was used.
    """

    fieldmap: str
    judge: str
    direction: str
    match_before: float
    match_after: float
    lead: float


@dataclass(frozen=True)
class Unwarping:
    """What a correction did to a run's brain.

    ``moved`` has the mm from where the uncorrected run would have put each voxel's tissue, and
    ``before`` is that run's brain, on ``before_affine``. ``strained`` is on the grid of ``moved``.
    """

    evidence: DistortionEvidence
    moved: Volume
    before: Array
    before_affine: Array
    strained: Array

    def placed(self, motion: Array) -> "Unwarping":
        """The same, after a transform (4, 4) of millimetres."""
        return replace(
            self, moved=self.moved.moved(motion), before_affine=motion @ self.before_affine
        )


@dataclass(frozen=True)
class Distortion:
    """The ``verdict`` on a field map for the reference image, readout and anatomy of this ``key``.

    Without a verdict, the field map could not be placed. Only one that was used has the rest.
    ``shifts`` are in our axis order, and ``motion`` (4, 4) takes the corrected run to the field.
    """

    key: int
    verdict: Verdict | None = None
    evidence: DistortionEvidence | None = None
    shifts: Shifts | None = None
    motion: Array | None = None
    unwarping: Unwarping | None = None


@dataclass(frozen=True, kw_only=True)
class Movement(DistortionEvidence):
    """How far the correction of a ``run`` moved its brain, in mm.

    ``near_lesion`` is the 95th percentile within 10 mm of the lesion, if the run has brain there.
    """

    run: str
    median: float
    percentile_95: float
    near_lesion: float | None
