"""Whether correcting a run for a field makes it match an undistorted image better.

That image is the *judge*: the anatomy, or else the field map's own image. The run is registered to
it as scanned, corrected in both polarities, and corrected by half and by twice as much. The matches
are compared by their mutual information (docs/method/distortion.md). The method is ours.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from ...geometry.grids import Array, Volume, voxel_edges
from ...geometry.information import Match
from ...geometry.register_to_anatomy import RegistrationTarget
from ...geometry.resampling import interpolate
from ...geometry.rigid import translation
from .shifts import Readout, VoxelShiftMap

#: What became of a correction. The first three are applied.
#:
#: - "taken": it improves the match.
#: - "rough": it does, but half or twice of it would be clearly better.
#: - "unconfirmed": it improves the match to the field map's magnitude, but not to the anatomy.
#: - "reversed": the opposite of the recorded polarity is clearly better.
#: - "useless": it does not improve the match.
#: - "unsettled": no polarity is recorded, and neither is clearly the better.
Verdict = Literal["taken", "rough", "unconfirmed", "reversed", "useless", "unsettled"]

# These are round numbers, set with the two heads of docs/evidence/distortion.md in view. Its tables
# "real" and "faults" test them.

#: A match is better than another if it leads by so many standard errors.
_BETTER_STANDARD_ERRORS = 1.0
#: It is clearly better if it leads by so many.
_CLEAR_ERRORS = 3.0


@dataclass(frozen=True)
class Trial:
    """A run's ``match`` to the judge, once the ``shifts`` of this ``readout`` are undone."""

    readout: Readout
    shifts: VoxelShiftMap
    match: Match


@dataclass(frozen=True)
class Outcome:
    """A run's match ``before`` any correction, the ``chosen`` correction, and its ``verdict``."""

    before: Match
    chosen: Trial
    verdict: Verdict

    @property
    def is_applied(self) -> bool:
        """Whether the run is to be corrected."""
        return self.verdict in ("taken", "rough", "unconfirmed")

    @property
    def lead(self) -> float:
        """By how many standard errors the correction improves the match."""
        return self.chosen.match.lead_over(self.before)

    def with_second_opinion(self, other: Callable[[], "Outcome"]) -> "Outcome":
        """This outcome, after a second opinion on a correction that seems useless but not harmful.

        ``other`` runs the trial with another judge. If that clearly takes the same correction, the
        verdict becomes "unconfirmed".
        """
        if self.verdict != "useless" or self.lead < -_CLEAR_ERRORS:
            return self
        second = other()
        is_clearly_taken = second.verdict == "taken" and second.lead > _CLEAR_ERRORS
        if is_clearly_taken and second.chosen.readout == self.chosen.readout:
            return replace(self, verdict="unconfirmed")
        return self


def try_field(
    run: Volume, readout: Readout, field: Volume, judge: RegistrationTarget, start: Array
) -> Outcome:
    """Try the corrections of a run's reference image for a ``field`` in Hz, and give the verdict.

    The ``judge`` is the undistorted image that the ``run`` is matched to, and the field is in its
    space. ``start`` (4, 4) is the rigid motion from which that match is sought.
    """
    match = judge.matcher(run)
    before = match(lambda points: points, start)
    pe_vector = run.affine[:3, readout.pe_axis] / voxel_edges(run.affine)[readout.pe_axis]

    def trial_of(readout: Readout) -> Trial:
        # Registering the distorted run has already taken up its mean displacement.
        inverse = VoxelShiftMap.of(field, run, readout, before.motion).inverse_mm(run.affine)
        mean_mm = inverse.data[run.mask].mean()
        motion = before.motion @ translation(-mean_mm * pe_vector)
        inverse = VoxelShiftMap.of(field, run, readout, motion).inverse_mm(run.affine)

        def unwarp(points: Array) -> Array:
            return points + interpolate(inverse, points)[:, None] * pe_vector

        after = match(unwarp, motion)
        return Trial(readout, VoxelShiftMap.of(field, run, readout, after.motion), after)

    given = trial_of(readout)
    flipped = trial_of(readout.scaled(-1))
    lead_of_given = given.match.lead_over(flipped.match)
    chosen = given if readout.recorded or lead_of_given >= 0 else flipped

    lead_of_flipped = min(-lead_of_given, flipped.match.lead_over(before))
    if readout.recorded and lead_of_flipped > _CLEAR_ERRORS:
        return Outcome(before, chosen, "reversed")
    if chosen.match.lead_over(before) < _BETTER_STANDARD_ERRORS:
        return Outcome(before, chosen, "useless")
    if not readout.recorded and abs(lead_of_given) < _CLEAR_ERRORS:
        return Outcome(before, chosen, "unsettled")
    for factor in (0.5, 2):
        rescaled = trial_of(chosen.readout.scaled(factor))
        if rescaled.match.lead_over(chosen.match) > _CLEAR_ERRORS:
            return Outcome(before, chosen, "rough")
    return Outcome(before, chosen, "taken")
