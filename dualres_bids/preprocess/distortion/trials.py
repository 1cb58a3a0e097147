"""Try a field on a run in both polarities, and let an undistorted image judge."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...geometry.grids import Array, Volume, voxel_edges
from ...geometry.information import Match
from ...geometry.register_to_anatomy import Anatomy
from ...geometry.resampling import interpolate
from ...geometry.rigid import rigid_matrix
from .shifts import Readout, Shifts

#: Of a correction: taken, or why not. It is ``reversed`` if only the other polarity would help.
Verdict = Literal["taken", "reversed", "worse", "unsettled"]
#: In standard errors: a match that trails by this is worse, and one that leads by this is better.
_WORSE, _BETTER = -1.0, 3.0


@dataclass(frozen=True)
class Trial:
    """A run's ``match`` to the judge after the ``shifts`` of this ``readout``."""

    readout: Readout
    shifts: Shifts
    match: Match


@dataclass(frozen=True)
class Trials:
    """The match of a run as it was scanned, in the ``given`` polarity, and in the ``other``."""

    before: Match
    given: Trial
    other: Trial

    @property
    def chosen(self) -> Trial:
        """The recorded polarity, or for want of one the better."""
        kept = self.given.readout.recorded or self.given.match.lead_over(self.other.match) >= 0
        return self.given if kept else self.other

    @property
    def verdict(self) -> Verdict:
        """A recorded polarity needs only to do no harm. Any other must be clearly right."""
        given, other = self.given.match, self.other.match
        lead = self.chosen.match.lead_over(self.before)
        if self.given.readout.recorded:
            if other.lead_over(given) > _BETTER and other.lead_over(self.before) > 0:
                return "reversed"
            return "worse" if lead < _WORSE else "taken"
        if lead < _WORSE:
            return "worse"
        return "taken" if lead > 0 and abs(given.lead_over(other)) > _BETTER else "unsettled"


def try_field(run: Volume, readout: Readout, field: Volume, judge: Anatomy, start: Array) -> Trials:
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

    return Trials(before, tried(readout), tried(readout.reversed()))
