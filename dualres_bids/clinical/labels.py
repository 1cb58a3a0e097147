"""Voxelwise statements about the size of the effect, and the tissue labels.

Each voxel's posterior is taken as normal, with the mean m and the standard deviation sd. For an
effect e on the z scale,

    P(field > e) = Φ((m - e) / sd),
    inner set = {m - q sd > e},    outer set = {m + q sd > e},

where q is the 95% quantile of the largest |field - m| / sd over all voxels. A voxel is small if
P(-e < field < e) >= 0.95, and only a small voxel can be labelled inactive. The labels are ours
(docs/reference/outputs.md, "Tissue labels").
"""

import math

import numpy as np
from scipy import ndimage, special

from ..geometry.grids import Array, bounding_box, unmask, voxel_edges
from ..geometry.resampling import smooth_values
from ..model.checks.signal import Grade
from .field import CREDIBILITY, Field

# The values of the tissue labels.
NO_DATA = 0
ACTIVATED = 1
DEACTIVATED = 2
INACTIVE = 3
UNCERTAIN = 4
#: The name of each tissue label, by its value.
LABELS = ("no data", "activated", "deactivated", "inactive", "uncertain")
#: The name of each value of `credible_sets`.
CREDIBLE_SETS = ("outside the outer set", "outer set only", "inner set")

# tests/validation/claims.py chooses the next two limits from a grid, as the loosest pair at which
# inactive tissue rarely responds in unseen runs (docs/evidence/functions.md, table `inactive`).

#: Inactive tissue lies further than this from any that is marked, possible or expected.
APART_MM = 10.0
#: The local root mean square of z is at most this in inactive tissue.
MAX_RMS_Z = 1.2
#: The width of the Gaussian that makes that mean square local. It is fixed in that search.
_LOCAL_FWHM_MM = 4.0


def exceedance(field: Field, effect: float) -> Array:
    """The posterior probability (n,) that the field exceeds ``effect``."""
    return special.ndtr((field.mean - effect) / field.sd)


def simultaneous_quantile(scores: Array) -> float:
    """How many standard deviations hold the whole field at once, with 95% probability.

    ``scores`` (b, n) are standardised draws, and must be float16. A few dozen draws do not pin down
    a tail quantile, so a Gumbel law is fitted to each draw's largest absolute score by its moments:

        q = mean - beta (gamma + log(-log 0.95)),    beta = sd √6 / π,    gamma = Euler's constant.

    The result is kept between the quantile of one voxel and Bonferroni's for n voxels.
    """
    # Without their sign bit, half-precision numbers sort like integers, which is much faster.
    maxima = np.array([(row.view(np.uint16) & 0x7FFF).max() for row in scores]).view(np.float16)
    maxima = maxima.astype(float)
    scale = maxima.std(ddof=1) * math.sqrt(6) / math.pi
    gumbel = maxima.mean() - scale * (np.euler_gamma + math.log(-math.log(CREDIBILITY)))
    tail = (1 - CREDIBILITY) / 2
    one_voxel = -special.ndtri(tail)
    bonferroni = -special.ndtri(tail / scores.shape[1])
    return float(np.clip(gumbel, one_voxel, bonferroni))


def credible_sets(field: Field, effect: float, quantile: float) -> Array:
    """Label each voxel (n,): 2 in the inner set, 1 in the rest of the outer set, and 0 elsewhere.

    With 95% probability, all of the inner set exceeds ``effect`` and nothing outside the outer set
    does. ``quantile`` is the result of `simultaneous_quantile`.
    """
    margin = quantile * field.sd
    return (field.mean + margin > effect).astype(np.uint8) + (field.mean - margin > effect)


def _near(field: Field, voxels: Array, mm: float) -> Array:
    """Which voxels (n,) lie within ``mm`` of one at which ``voxels`` (n,) is true."""
    if not voxels.any():
        return voxels
    mask = field.mask[bounding_box(field.mask)]
    distance = ndimage.distance_transform_edt(~unmask(voxels, mask), voxel_edges(field.affine))
    return distance[mask] <= mm


def may_respond(field: Field, apart_mm: float = APART_MM, most_z: float = MAX_RMS_Z) -> Array:
    """The voxels (n,) in which a response cannot be ruled out, whatever the posterior says."""
    reasons = [~field.measured]
    if field.possible is not None:
        reasons.append(_near(field, field.possible, apart_mm))
    if field.adaptive and field.z is not None:
        # The adaptive prior makes the posterior too sure of a lack of response.
        mean_square = smooth_values(field.z**2, field.mask, field.affine, _LOCAL_FWHM_MM)
        reasons.append(mean_square > most_z**2)
    if field.expected is not None:
        reasons.append(_near(field, field.expected, apart_mm))
    if field.rejected is not None:
        reasons.append(field.rejected)
    if field.late:
        reasons.append(field.late.suspect)
    if field.shape:
        reasons.append(field.shape.suspect)
    return np.any(reasons, axis=0)


def is_small(field: Field, effect: float) -> Array:
    """Where (n,) the field lies within ``effect`` of zero, with 95% probability."""
    return exceedance(field, -effect) - exceedance(field, effect) >= CREDIBILITY


def tissue_labels(field: Field, marked: Array, effect: float, grade: Grade) -> Array:
    """Label each voxel (n,) as activated, deactivated, inactive or uncertain.

    Inactive needs evidence: a clear signal from data that could have shown a response, a 95%
    probability that the field lies within ``effect`` of zero, and no sign that it `may_respond`.
    Without any signal the task may simply have failed, so all is uncertain.
    """
    labels = np.full(len(marked), UNCERTAIN, np.uint8)
    if grade == "clear" and field.calibrated and field.sensitive:
        labels[is_small(field, effect) & ~may_respond(field)] = INACTIVE
    if grade != "none":
        labels[marked] = np.where(field.mean[marked] >= 0, ACTIVATED, DEACTIVATED)
    return labels
