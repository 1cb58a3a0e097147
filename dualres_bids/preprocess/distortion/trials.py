"""Try a field on a run in both polarities and three sizes, and let an undistorted image judge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...geometry.grids import Array, Volume, voxel_edges
from ...geometry.information import Match
from ...geometry.register_to_anatomy import RegistrationTarget
from ...geometry.resampling import interpolate
from ...geometry.rigid import rigid_matrix
from .shifts import Readout, Shifts

#: Of a correction. One that is ``rough`` is made, though half or twice of it would be better.
#: So is one that is ``unconfirmed``, which only the field map's own image bears out.
#: It is ``reversed`` if only the other polarity would help.
Verdict = Literal["taken", "rough", "unconfirmed", "reversed", "useless", "unsettled"]
#: In standard errors: the lead from which a match is better, and from which it clearly is.
_BETTER = 1.0
_CLEARLY = 3.0


@dataclass(frozen=True)
class Trial:
    """A run's ``match`` to the judge after the ``shifts`` of this ``readout``."""

    readout: Readout
    shifts: Shifts
    match: Match


@dataclass(frozen=True)
class Outcome:
    """The match of a run as it was scanned, the ``chosen`` correction, and its ``verdict``."""

    before: Match
    chosen: Trial
    verdict: Verdict

    @property
    def made(self) -> bool:
        """Whether the run is to be corrected."""
        return self.verdict in ("taken", "rough", "unconfirmed")

    @property
    def lead(self) -> float:
        """By how many standard errors the correction improves the match."""
        return self.chosen.match.lead_over(self.before)

    def seconded(self, other: Callable[[], "Outcome"]) -> "Outcome":
        """If this judge is not clear either way, an ``other`` that is may let the correction by."""
        if self.verdict != "useless" or self.lead < -_CLEARLY:
            return self
        second = other()
        clear = second.verdict == "taken" and second.lead > _CLEARLY
        agreed = clear and second.chosen.readout == self.chosen.readout
        return replace(self, verdict="unconfirmed") if agreed else self


def try_field(
    run: Volume, readout: Readout, field: Volume, judge: RegistrationTarget, start: Array
) -> Outcome:
    """``field`` is in Hz, and lies on the ``judge``. The ``run`` nearly does after ``start``."""
    match = judge.matcher(run)
    before = match(lambda points: points, start)
    along = run.affine[:3, readout.axis] / voxel_edges(run.affine)[readout.axis]

    def tried(readout: Readout) -> Trial:
        # Registering the distorted run has already taken up its mean displacement.
        mean = (
            Shifts.of(field, run, readout, before.motion).returns(run.affine).data[run.mask].mean()
        )
        motion = before.motion @ rigid_matrix(np.r_[-mean * along, 0, 0, 0], np.zeros(3))
        back = Shifts.of(field, run, readout, motion).returns(run.affine)
        found = match(lambda points: points + interpolate(back, points)[:, None] * along, motion)
        return Trial(readout, Shifts.of(field, run, readout, found.motion), found)

    given = tried(readout)
    other = tried(readout.scaled(-1))
    margin = given.match.lead_over(other.match)
    chosen = given if readout.recorded or margin >= 0 else other
    if readout.recorded and min(-margin, other.match.lead_over(before)) > _CLEARLY:
        return Outcome(before, chosen, "reversed")
    if chosen.match.lead_over(before) < _BETTER:
        return Outcome(before, chosen, "useless")
    if not readout.recorded and abs(margin) < _CLEARLY:
        return Outcome(before, chosen, "unsettled")
    rivals = (tried(chosen.readout.scaled(factor)).match for factor in (0.5, 2))
    rough = any(each.lead_over(chosen.match) > _CLEARLY for each in rivals)
    return Outcome(before, chosen, "rough" if rough else "taken")
