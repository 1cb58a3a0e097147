"""How near a task's tissue lies to the lesion, in plain words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..clinical.clusters import cluster_members
from ..clinical.edit_words import place_words
from ..clinical.labels import ACTIVATED, DEACTIVATED
from ..clinical.lesion import DistanceRange
from ..geometry.grids import voxel_volume
from ..records.context import Lesion
from ..records.results import Result


@dataclass(frozen=True)
class Cell:
    """An answer in the opening table, with ``alerts`` that belong to it, and small print below."""

    text: str
    details: Sequence[str] = ()
    alerts: Sequence[str] = ()


def distance_words(distance: float, lesion: Lesion) -> str:
    """A distance from the lesion, rounded down. Unscanned tissue beside it may be nearer."""
    if distance < 1:
        return "under 1 mm" if distance else "inside the lesion"
    return f"{math.floor(distance)} mm" + (" or less" if lesion.mostly_unmeasured else "")


def _range_words(span: DistanceRange) -> list[str]:
    """What another scan would give, if any tissue is activated or possibly so."""
    if span.least is None:
        return []
    if span.most is None:
        return [f"if repeated, it could be as near as {math.floor(span.least)} mm, or absent"]
    return [f"if repeated, expect {math.floor(span.least)} to {math.ceil(span.most)} mm"]


def _possible_near(result: Result, sign: int, places: bool) -> list[str]:
    """A line for one sign's possible tissue within the lesion's margin, if there is any.

    An unusable map has no distances, and its marks are no more than possible either.
    """
    lesion, field, margin = result.context.lesion, result.field, result.summary.lesion_margin
    if not lesion or field.possible is None:
        return []
    tissue = field.second_tier(result.marked) if result.usable else field.possible | result.marked
    near = np.flatnonzero(tissue & (sign * field.mean > 0) & (lesion.distance <= margin))
    if not len(near):
        return []
    name = "possible activation" if sign > 0 else "possible deactivation"
    if not result.usable:
        return [f"{name} within {margin:g} mm"]
    nearest = near[lesion.distance[near].argmin()]
    ml = len(near) * voxel_volume(field.affine) / 1000
    where = distance_words(lesion.distance[nearest], lesion)
    where += f", at {place_words(field.points[nearest])}" if places else ""
    return [f"{name}: {where} ({ml:.2f} ml within {margin:g} mm)"]


def _by_hand(result: Result, lesion: Lesion, nearest: float) -> list[str]:
    """A line for each change that bears on the distance. ``nearest`` is that of the activation."""
    lines = []
    for change in result.marking.changes:
        if not change.changed:
            continue
        distance = float(lesion.distance[change.changed.among(result.field)].min())
        activated = change.edit.sign == "positive"
        if change.edit.action == "rejected" and distance < nearest:
            area = f"{'' if activated else 'deactivated '}area {change.area}"
            lines.append(f"{area}, rejected by hand, is nearer: {distance_words(distance, lesion)}")
        elif change.edit.action == "accepted" and activated and distance <= nearest:
            lines.append(f"that is area {change.area}, accepted by hand")
    return lines


def lesion_cell(result: Result, name_it: bool, places: bool = True) -> Cell:
    """The opening table's answer. ``name_it`` adds the mask's name, and ``places`` coordinates."""
    lesion, margin = result.context.lesion, result.summary.lesion_margin
    if not result.usable:
        caveat = ["this map cannot rule out tissue near the lesion"] if lesion else []
        return Cell(
            "Not given",
            caveat + _possible_near(result, -1, places),
            _possible_near(result, 1, places),
        )
    if not lesion:
        return Cell("Not measured", ["no lesion mask was used"])
    on, off = (lesion.distance[result.shown == label] for label in (ACTIVATED, DEACTIVATED))
    details = [f"from {lesion.file}"] if name_it else []
    for image in (i for i in result.context.other_images if i.file == lesion.carried_from):
        details.append(f"the lesion was drawn on the {image.title}")
    if len(on):
        for part in lesion.parts:
            gap = part.distance[result.shown == ACTIVATED].min()
            details.append(f"{part.name}: {distance_words(gap, lesion) if gap else 'inside it'}")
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
    span = result.summary.lesion and result.summary.lesion.range
    alerts = _by_hand(result, lesion, on.min(initial=np.inf))
    alerts += (_range_words(span) if span else []) + _possible_near(result, 1, places)
    return Cell(nearest, details + _possible_near(result, -1, places), alerts)
