"""How near a task's tissue lies to the lesion, in plain words."""

import math

from ..clinical.clusters import cluster_members
from ..clinical.labels import ACTIVATED, DEACTIVATED
from ..clinical.lesion import DistanceRange
from ..geometry.grids import voxel_volume
from ..records.context import Lesion
from ..records.results import Result
from .cells import Cell


def distance_words(distance: float, lesion: Lesion) -> str:
    """A distance from the lesion, rounded down. Unscanned tissue beside it may be nearer."""
    if distance < 1:
        return "under 1 mm" if distance else "inside the lesion"
    return f"{math.floor(distance)} mm" + " or less" * lesion.mostly_unmeasured


def _range_words(span: DistanceRange, lesion: Lesion) -> str:
    """What another scan would give. Unscanned tissue beside the lesion leaves no lower bound."""
    least = 0 if lesion.mostly_unmeasured else math.floor(span.least or 0)
    if span.most is not None:
        return f"another scan: {least} to {math.ceil(span.most)} mm"
    return f"another scan: {least} mm or more, or no activation"


def _possible_near(result: Result) -> list[str]:
    """A line for each sign's possible tissue within the lesion's margin."""
    lesion, lines = result.context.lesion, []
    if not lesion or not result.placed:
        return []
    field, margin = result.field, result.summary.lesion_margin
    near = field.second_tier(result.marked) & (lesion.distance <= margin)
    for word, own in {"activation": field.mean >= 0, "deactivation": field.mean < 0}.items():
        if len(distances := lesion.distance[near & own]):
            ml = len(distances) * voxel_volume(field.affine) / 1000
            where = distance_words(distances.min(), lesion)
            lines.append(f"possible {word}: {where} ({ml:.2f} ml within {margin:g} mm)")
    return lines


def lesion_cell(result: Result, name_it: bool) -> Cell:
    """The opening table's answer. ``name_it`` says which mask was used."""
    lesion, margin = result.context.lesion, result.summary.lesion_margin
    if not result.usable:
        return Cell("Not given", alerts=_possible_near(result))
    if not lesion:
        return Cell("Not measured", ["no lesion mask was used"])
    on, off = (lesion.distance[result.shown == label] for label in (ACTIVATED, DEACTIVATED))
    span = result.summary.lesion and result.summary.lesion.range
    details = [_range_words(span, lesion)] if span and span.least is not None else []
    details += [f"from {lesion.file}"] * name_it
    if (unseen := 1 - lesion.margin_measured) > 0.1:
        details.append(f"{unseen:.0%} of its surroundings have no data")
    if ml := (on <= margin).sum() * voxel_volume(result.field.affine) / 1000:
        details.append(f"{ml:.2f} ml activated within {margin:g} mm")
    # One stray voxel can set the distance, so that of the main response stands beside it.
    for largest in cluster_members(result.field, result.shown == ACTIVATED)[:1]:
        if (main := float(lesion.distance[largest].min())) >= on.min() + 2:
            details.append(f"largest activated area: {distance_words(main, lesion)}")
    if len(off) and math.floor(off.min()) < on.min(initial=margin):
        details.append(f"deactivated tissue: {distance_words(off.min(), lesion)}")
    nearest = distance_words(on.min(), lesion).capitalize() if len(on) else "No activation"
    return Cell(nearest, details, _possible_near(result))
