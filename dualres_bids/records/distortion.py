"""The correction of a raw run's distortion."""

from dataclasses import dataclass, replace

from ..geometry.grids import Array, Volume
from ..preprocess.distortion.shifts import VoxelShiftMap
from ..preprocess.distortion.trials import Verdict


@dataclass(frozen=True)
class DistortionEvidence:
    """How well a run matches an undistorted image, before and after its correction.

    - ``fieldmap`` names the field map, and ``judge`` the image that the run was compared with.
    - ``direction`` is the phase-encoding direction that was used.
    - ``match_before`` and ``match_after`` are the mutual information of the two images' detail.
    - ``lead`` is the gain, in standard errors.
    """

    fieldmap: str
    judge: str
    direction: str
    match_before: float
    match_after: float
    lead: float


@dataclass(frozen=True)
class Unwarping:
    """What a correction did to a run's brain, and the ``evidence`` for it.

    - ``moved`` has, in each voxel of the brain, the distance in mm from where the uncorrected run
      would have put its tissue.
    - ``before`` is the uncorrected run's 3D brain mask, on ``before_affine`` (4, 4).
    - ``strained`` is a mask on the grid of ``moved``, of what was much squeezed or stretched.
    """

    evidence: DistortionEvidence
    moved: Volume
    before: Array
    before_affine: Array
    strained: Array

    def placed(self, motion: Array) -> "Unwarping":
        """A copy whose grids are moved by ``motion`` (4, 4), a transform of millimetres."""
        return replace(
            self, moved=self.moved.moved(motion), before_affine=motion @ self.before_affine
        )


@dataclass(frozen=True)
class Distortion:
    """The ``verdict`` on a field map for one run, with its ``evidence``.

    ``key`` is a checksum of what it holds for: the reference image, the readout, the field with its
    magnitude image, and the anatomy.
    There is no verdict if the field map could not be placed. Only a field map that was used has the
    rest:

    - ``shifts`` are the displacements along the phase-encoding axis, in our axis order.
    - ``motion`` (4, 4) takes the corrected run's millimetres to the field map's.
    - ``unwarping`` says what the correction did to the brain.
    """

    key: int
    verdict: Verdict | None = None
    evidence: DistortionEvidence | None = None
    shifts: VoxelShiftMap | None = None
    motion: Array | None = None
    unwarping: Unwarping | None = None


@dataclass(frozen=True, kw_only=True)
class ShiftSummary(DistortionEvidence):
    """How far the correction of the named ``run`` moved its brain, in mm.

    ``median`` and ``percentile_95`` are over the brain. ``near_lesion`` is the 95th percentile
    within 10 mm of the lesion, if the run has brain there.
    """

    run: str
    median: float
    percentile_95: float
    near_lesion: float | None
