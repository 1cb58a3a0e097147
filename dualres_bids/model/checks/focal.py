"""The shift between two runs whose response is too small to show in a whole-brain correlation.

The responding voxels x of one run, with the scores b (see `signal`), are slid over the other run's
score map a. One small response cannot show a rotation, so the result is a shift d, and it holds
where the response is. The method is ours:

1. The match is a matched filter, m(d) = sum of a(x + d) sign(b) (|b| - 3)^2 over |b| > 3. It is
   searched on a coarse lattice of shifts, and then on a fine one around the best.
2. At the best shift, let h be the highest score that both runs reach at one voxel with one sign.
   There is no answer unless h makes a clear signal in two runs.
3. The likelihood of d is taken as exp(h^2 / 2 x (m(d) / max m - 1)). Its mean over the fine lattice
   is the shift, and the rms distance from that mean is the standard error.
4. A response that goes on beyond a slab also matches better when it is dragged into the slab. So a
   large shift counts only if it makes the responses correlate better where both runs have data.
"""

import numpy as np

from ...geometry.grids import Array, Volume, lookup
from ...geometry.resampling import interpolate
from .signal import CLEAR_SCORE_TWO_RUNS

# These were set by judgement. The row "one small blob" of the table `alignment` in
# docs/evidence/maps.md tests them.

#: The radius of the coarse search. Responses much further apart are taken for different ones.
_COARSE_RADIUS_MM = 18.0
#: The spacing of its shifts.
_COARSE_STEP_MM = 3.0
#: The radius of the fine search, around the best coarse shift.
_FINE_RADIUS_MM = 6.0
#: The spacing of its shifts.
_FINE_STEP_MM = 1.0
#: Only so many of the strongest voxels are slid, which bounds the work.
_MAX_VOXELS = 1000
#: A voxel counts by how far the size of its score exceeds this.
_SOFT_THRESHOLD = 3.0
#: A shift of more than this is large (step 4).
_LARGE_SHIFT_MM = 3.0
#: A large shift must raise the responses' correlation by this much.
_MIN_CORRELATION_GAIN = 0.05


def _ball_of_shifts(radius: float, step: float) -> Array:
    """The points (k, 3) within ``radius`` of the origin, on a cubic lattice of this ``step``."""
    count = 2 * round(radius / step) + 1
    shifts = np.argwhere(np.ones((count,) * 3)) * step - radius
    return shifts[np.linalg.norm(shifts, axis=1) <= radius]


def _excess(scores: Array) -> Array:
    """How far the size of each score exceeds the soft threshold, or zero."""
    return (np.abs(scores) - _SOFT_THRESHOLD).clip(0)


def _response_correlation(fine: Volume, other: Volume, shift: Array) -> float:
    """The correlation of the soft-thresholded scores where both have data, after the ``shift``."""
    points = other.points + shift
    inside = lookup(fine.mask, fine.affine, points)
    fine_scores = interpolate(fine, points[inside])
    other_scores = other.values[inside]
    a = np.sign(fine_scores) * _excess(fine_scores)
    b = np.sign(other_scores) * _excess(other_scores)
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))


def _shifted_scores(fine: Volume, points: Array, shifts: Array) -> Array:
    """The scores (k, v) of ``fine`` at ``points`` (v, 3) plus each of the ``shifts`` (k, 3)."""
    shifted = (shifts[:, None] + points).reshape(-1, 3)
    values = interpolate(fine, shifted) * lookup(fine.mask, fine.affine, shifted)
    return values.reshape(len(shifts), -1)


def focal_shift(fine: Volume, other: Volume) -> tuple[Array, float] | None:
    """The shift (3,) that lays the score map ``other`` on ``fine``, and its standard error, in mm.

    It is ``None`` if the responses cannot tell.
    """
    strongest = np.argsort(-np.abs(other.values))[:_MAX_VOXELS]
    scores = other.values[strongest]
    weights = np.sign(scores) * np.square(_excess(scores))
    responds = weights != 0
    if not responds.any():
        return None
    points = other.points[strongest][responds]
    scores = scores[responds]
    weights = weights[responds]

    # Step 1.
    coarse_shifts = _ball_of_shifts(_COARSE_RADIUS_MM, _COARSE_STEP_MM)
    coarse_match = _shifted_scores(fine, points, coarse_shifts) @ weights
    shifts = coarse_shifts[coarse_match.argmax()] + _ball_of_shifts(_FINE_RADIUS_MM, _FINE_STEP_MM)
    fine_scores = _shifted_scores(fine, points, shifts)
    match = fine_scores @ weights

    # Step 2.
    height = np.minimum(fine_scores[match.argmax()] * np.sign(scores), np.abs(scores)).max()
    if height < CLEAR_SCORE_TWO_RUNS or match.max() <= 0:
        return None

    # Step 3.
    likelihood = np.exp(height**2 / 2 * (match / match.max() - 1))
    likelihood /= likelihood.sum()
    shift = likelihood @ shifts
    error = float(np.sqrt(likelihood @ np.square(shifts - shift).sum(axis=1)))

    # Step 4.
    before = _response_correlation(fine, other, np.zeros(3))
    after = _response_correlation(fine, other, shift)
    if np.linalg.norm(shift) > _LARGE_SHIFT_MM and after - before < _MIN_CORRELATION_GAIN:
        return None
    return shift, error
