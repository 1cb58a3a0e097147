"""Responses that a decision rule leaves out.

Under the relative rule, one very strong region raises the bar for the rest. The areas rule calls
what it leaves out possible, but may find no area at all in a weak or diffuse response.
"""

import math

import numpy as np

from ..geometry.grids import Array, voxel_volume
from ..model.areas import USUAL
from ..notices import Code, Notice
from ..options.stages import RuleOptions
from .clusters import cluster_members
from .field import CREDIBILITY, Field
from .labels import exceedance

_LEAST_ML = 0.1
_LEAST_VOXELS = 3


def unmarked_notices(field: Field, marked: Array, effect: float, rule: RuleOptions) -> list[Notice]:
    """The warnings about a clear signal that ``rule`` leaves unmarked."""
    if rule.rule == "areas":
        return no_firm_area(field, marked)
    if not field.calibrated or rule.discoveries:
        return []
    return _below_threshold(field, marked, effect, rule)


def no_firm_area(field: Field, marked: Array) -> list[Notice]:
    """A warning unless some of the activated marks would also stand at the usual threshold."""
    if (field.earned(marked) & (field.mean >= 0) & (field.activation >= USUAL)).any():
        return []
    message = (
        "The runs respond to the task, but no firm area of activation is marked. Any that a high "
        "k1 adds may be noise, and unmarked tissue may still work; look at the possible tissue on "
        "the web page, or repeat the task."
    )
    return [Notice(Code.NO_FIRM_AREA, message)]


def _below_threshold(field: Field, marked: Array, effect: float, rule: RuleOptions) -> list[Notice]:
    """A warning if a region lies beyond ``effect`` with 95% probability, and none of it is marked.

    It names the k1 that would mark at least half of each such region.
    """
    beyond = np.maximum(exceedance(field, effect), 1 - exceedance(field, -effect)) >= CREDIBILITY
    ml = voxel_volume(field.affine) / 1000
    seen = marked if field.rejected is None else marked | field.rejected
    missed = [
        group
        for group in cluster_members(field, beyond)
        if len(group) >= max(_LEAST_VOXELS, _LEAST_ML / ml) and not seen[group].any()
    ]
    if not missed:
        return []
    level = min(float(np.sort(field.activation[group])[len(group) // 2]) for group in missed)
    k1 = math.ceil((1 + rule.k2 + rule.t) / level - 2 - rule.k2)
    largest = missed[0]
    x, y, z = field.points[largest[np.abs(field.mean[largest]).argmax()]]
    others = f", and {len(missed) - 1} smaller," if len(missed) > 1 else ""
    message = (
        f"A credible response of {len(largest) * ml:.1f} ml at ({x:.0f}, {y:.0f}, {z:.0f}) mm"
        f"{others} lies below the threshold, because a stronger response raised it; --k1 {k1} "
        f"would include {'them' if others else 'it'}."
    )
    return [Notice(Code.BELOW_THRESHOLD, message)]
