"""The offset between two runs whose response is too small to show in a whole-brain correlation.

Only the responding voxels of one run are slid over the other. One small response cannot show a
rotation, so the result is a shift, and it holds where the response is.
"""

import numpy as np

from ...geometry.grids import Array, Volume, lookup
from ...geometry.resampling import interpolate
from .signal import IN_BOTH

#: Responses further apart than this many millimetres are taken for different ones.
_REACH = 18.0
_MOST_VOXELS = 1000
_RESPONDS = 3.0
#: A shift of more than the first, in mm, must raise the maps' likeness by the second.
_SMALL_SHIFT = 3.0
_GAIN = 0.05


def _lattice(reach: float, step: float) -> Array:
    count = 2 * round(reach / step) + 1
    shifts = np.argwhere(np.ones((count,) * 3)) * step - reach
    return shifts[np.linalg.norm(shifts, axis=1) <= reach]


def _likeness(fine: Volume, other: Volume, shift: Array) -> float:
    """The correlation of the two responses, where both runs have data after the ``shift``."""
    places = other.points + shift
    inside = lookup(fine.mask, fine.affine, places)
    pair = interpolate(fine, places[inside]), other.values[inside]
    a, b = (np.sign(scores) * (np.abs(scores) - _RESPONDS).clip(0) for scores in pair)
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))


def focal_shift(fine: Volume, other: Volume) -> tuple[Array, float] | None:
    """The shift (3,) that lays the score map ``other`` on ``fine``, and its standard error in mm.

    ``None`` says that the responses show no shift.
    """
    strongest = np.argsort(-np.abs(other.values))[:_MOST_VOXELS]
    points = other.points[strongest]
    scores = other.values[strongest]
    weights = np.sign(scores) * np.square((np.abs(scores) - _RESPONDS).clip(0))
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
    likelihood /= likelihood.sum()
    shift = likelihood @ shifts
    # A response that goes on beyond a slab also matches better when it is dragged into the slab.
    gain = _likeness(fine, other, shift) - _likeness(fine, other, np.zeros(3))
    if np.linalg.norm(shift) > _SMALL_SHIFT and gain < _GAIN:
        return None
    return shift, float(np.sqrt(likelihood @ np.square(shifts - shift).sum(axis=1)))
