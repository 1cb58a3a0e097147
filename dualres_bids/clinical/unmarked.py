"""Responses that a decision rule leaves out.

Under the relative rule, one very strong region raises the threshold for the rest. The areas rule
calls what it leaves out possible, but may find no area at all in a weak or diffuse response.
"""

import math

import numpy as np

from ..geometry.grids import Array, voxel_volume
from ..model.areas import DEFAULT_THRESHOLD
from ..notices import Code, Notice
from ..options.stages import RuleOptions
from .clusters import cluster_members
from .field import CREDIBILITY, Field
from .labels import exceedance

# A credible response that is left unmarked gets a warning only if it has both of these sizes, which
# were set by judgement.

#: The smallest volume that gets a warning.
_MIN_MISSED_ML = 0.1
#: The fewest voxels that get a warning.
_MIN_MISSED_VOXELS = 3


def unmarked_notices(field: Field, marked: Array, effect: float, rule: RuleOptions) -> list[Notice]:
    """The warnings about a clear signal that ``rule`` leaves unmarked."""
    if rule.rule == "areas":
        return no_firm_area(field, marked)
    if not field.calibrated or rule.discoveries:
        return []
    return _below_threshold(field, marked, effect, rule)


def no_firm_area(field: Field, marked: Array) -> list[Notice]:
    """A warning unless some of the activated marks would also stand at the usual threshold."""
    firm = (
        field.without_accepted(marked) & (field.mean >= 0) & (field.activation >= DEFAULT_THRESHOLD)
    )
    if firm.any():
        return []
    message = (
        "The runs respond to the task, but no firm area of activation is marked. Any that a high "
        "k1 adds may be noise, and unmarked tissue may still work; look at the possible tissue on "
        "the web page, or repeat the task."
    )
    return [Notice(Code.NO_FIRM_AREA, message)]


def _missed_clusters(field: Field, marked: Array, effect: float) -> list[Array]:
    """The clusters beyond ±``effect`` with 95% probability that have no mark, the largest first.

    A cluster that a person rejected was not missed.
    """
    credible = np.maximum(exceedance(field, effect), 1 - exceedance(field, -effect)) >= CREDIBILITY
    voxel_ml = voxel_volume(field.affine) / 1000
    min_voxels = max(_MIN_MISSED_VOXELS, _MIN_MISSED_ML / voxel_ml)
    noticed = marked if field.rejected is None else marked | field.rejected
    return [
        cluster
        for cluster in cluster_members(field, credible)
        if len(cluster) >= min_voxels and not noticed[cluster].any()
    ]


def _below_threshold(field: Field, marked: Array, effect: float, rule: RuleOptions) -> list[Notice]:
    """A warning if a cluster lies beyond ``effect`` with 95% probability, and none of it is marked.

    It names the k1 that would mark at least half of each such cluster, by solving
    threshold = (1 + k2 + t) / (2 + k1 + k2) at the lowest of their median activations.
    """
    missed = _missed_clusters(field, marked, effect)
    if not missed:
        return []
    medians = [float(np.sort(field.activation[cluster])[len(cluster) // 2]) for cluster in missed]
    k1 = math.ceil((1 + rule.k2 + rule.t) / min(medians) - 2 - rule.k2)
    largest = missed[0]
    largest_ml = len(largest) * (voxel_volume(field.affine) / 1000)
    x, y, z = field.points[largest[np.abs(field.mean[largest]).argmax()]]
    others = f", and {len(missed) - 1} smaller," if len(missed) > 1 else ""
    message = (
        f"A credible response of {largest_ml:.1f} ml at ({x:.0f}, {y:.0f}, {z:.0f}) mm"
        f"{others} lies below the threshold, because a stronger response raised it; --k1 {k1} "
        f"would include {'them' if others else 'it'}."
    )
    return [Notice(Code.BELOW_THRESHOLD, message)]
