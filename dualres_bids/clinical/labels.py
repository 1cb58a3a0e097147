"""Voxelwise statements about the size of the effect, and the tissue labels."""

import math

import numpy as np
from scipy import ndimage, special

from ..geometry.grids import Array, bounding_box, unmask, voxel_edges
from ..geometry.resampling import smooth_values
from ..model.checks.signal import Grade
from .field import CREDIBILITY, Field

NO_DATA, ACTIVATED, DEACTIVATED, INACTIVE, UNCERTAIN = range(5)
LABELS = ("no data", "activated", "deactivated", "inactive", "uncertain")
CREDIBLE_SETS = ("outside the outer set", "outer set only", "inner set")
#: Inactive tissue lies this far from any that is marked, possible or expected; and the root of its
#: mean squared z within `_FWHM` is at most this. tests/validation/claims.py chooses both.
APART_MM = 10.0
MOST_Z = 1.2
_FWHM = 4.0


def exceedance(field: Field, effect: float) -> Array:
    """The posterior probability (n,) that the field exceeds ``effect``."""
    return special.ndtr((field.mean - effect) / field.sd)


def simultaneous_quantile(scores: Array) -> float:
    """How many standard deviations hold the whole field at once, with 95% probability.

    A Gumbel law is fitted to the draws' largest scores, since a few dozen draws do not pin down a
    tail quantile. The result is kept between the one-voxel and the Bonferroni value.
    """
    # Without their sign bit, half-precision numbers sort like integers, which is much faster.
    maxima = np.array([(row.view(np.uint16) & 0x7FFF).max() for row in scores]).view(np.float16)
    maxima = maxima.astype(float)
    scale = maxima.std(ddof=1) * math.sqrt(6) / math.pi
    gumbel = maxima.mean() - scale * (np.euler_gamma + math.log(-math.log(CREDIBILITY)))
    tail = (1 - CREDIBILITY) / 2
    return float(np.clip(gumbel, -special.ndtri(tail), -special.ndtri(tail / scores.shape[1])))


def credible_sets(field: Field, effect: float, quantile: float) -> Array:
    """2 in the inner set, 1 in the rest of the outer set, and 0 elsewhere.

    With 95% probability, all of the inner set exceeds ``effect`` and nothing outside the outer
    set does.
    """
    margin = quantile * field.sd
    return (field.mean + margin > effect).astype(np.uint8) + (field.mean - margin > effect)


def _near(field: Field, voxels: Array, mm: float) -> Array:
    """Which voxels (n,) lie within so many ``mm`` of some others."""
    if not voxels.any():
        return voxels
    mask = field.mask[bounding_box(field.mask)]
    distance = ndimage.distance_transform_edt(~unmask(voxels, mask), voxel_edges(field.affine))
    return distance[mask] <= mm


def may_respond(field: Field, apart_mm: float = APART_MM, most_z: float = MOST_Z) -> Array:
    """The voxels (n,) in which something speaks for a response, whatever the posterior says."""
    found = [~field.measured]
    if field.possible is not None:
        found.append(_near(field, field.possible, apart_mm))
    if field.adaptive and field.z is not None:  # Its prior makes it too sure of a lack of response.
        found.append(smooth_values(field.z**2, field.mask, field.affine, _FWHM) > most_z**2)
    if field.expected is not None:
        found.append(_near(field, field.expected, apart_mm))
    if field.rejected is not None:
        found.append(field.rejected)
    found += [known.suspect for known in (field.late, field.shape) if known]
    return np.any(found, axis=0)


def is_small(field: Field, effect: float) -> Array:
    """Where (n,) the field lies within ``effect`` of zero, with 95% probability."""
    return exceedance(field, -effect) - exceedance(field, effect) >= CREDIBILITY


def tissue_labels(field: Field, marked: Array, effect: float, grade: Grade) -> Array:
    """Label each voxel (n,).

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
