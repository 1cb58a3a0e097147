"""The offset between two runs whose response is too small to show in a whole-brain correlation.

Only the responding voxels of one run are slid over the other. One small response cannot show a
rotation, so the result is a shift, and it holds where the response is.
"""

import numpy as np

from ...geometry.grids import Array, Volume, lookup
from ...geometry.resampling import interpolate
from .signal import CONFIRMS, IN_BOTH

#: Responses further apart than this many millimetres are taken for different ones.
_REACH = 18.0
_MOST_VOXELS = 1000


def _lattice(reach: float, step: float) -> Array:
    count = 2 * round(reach / step) + 1
    shifts = np.argwhere(np.ones((count,) * 3)) * step - reach
    return shifts[np.linalg.norm(shifts, axis=1) <= reach]


def focal_shift(fine: Volume, other: Volume) -> tuple[Array, float] | None:
    """The shift (3,) that lays the score map ``other`` on ``fine``, and its standard error in mm.

    ``None`` says that no shift makes them share a response.
    """
    strongest = np.argsort(-np.abs(other.values))[:_MOST_VOXELS]
    points, scores = other.points[strongest], other.values[strongest]
    weights = np.sign(scores) * np.square((np.abs(scores) - CONFIRMS).clip(0))
    points, scores, weights = (part[weights != 0] for part in (points, scores, weights))
    if not len(points):
        return None

    def seen(shifts: Array) -> Array:
        """The fine run's scores (shifts, voxels) under the responding voxels."""
        places = (shifts[:, None] + points).reshape(-1, 3)
        values = interpolate(fine, places) * lookup(fine.mask, fine.affine, places)
        return values.reshape(len(shifts), -1)

    shifts = _lattice(_REACH, 3.0)
    shifts = shifts[(seen(shifts) @ weights).argmax()] + _lattice(6.0, 1.0)
    found = seen(shifts)
    match = found @ weights
    shared = np.minimum(found[match.argmax()] * np.sign(scores), np.abs(scores)).max()
    if shared < IN_BOTH or match.max() <= 0:
        return None
    # The match, scaled to the response's height over the noise of both runs, is a log likelihood.
    likelihood = np.exp(shared**2 / 2 * (match / match.max() - 1))
    shift = likelihood @ shifts / likelihood.sum()
    return shift, float(
        np.sqrt(likelihood @ np.square(shifts - shift).sum(axis=1) / likelihood.sum())
    )
