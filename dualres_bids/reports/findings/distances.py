"""How near a task's tissue lies to the lesion, in plain words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...clinical.clusters import cluster_members
from ...clinical.edit_words import place_words
from ...clinical.labels import ACTIVATED, DEACTIVATED
from ...clinical.lesion import DistanceRange
from ...geometry.grids import Array, voxel_volume
from ...records.context import Lesion
from ...records.results import Result


@dataclass(frozen=True)
class Cell:
    """An answer in the opening table, with ``alerts`` that belong to it, and small print below.

    ``places`` has the point that each of those texts is about, if it is about one.
    """

    text: str
    details: Sequence[str] = ()
    alerts: Sequence[str] = ()
    places: Mapping[str, list[float]] = field(default_factory=dict)


#: Lines of text, each with the index of the voxel that it is about.
_Lines = dict[str, int]


def _nearest(distance: Array, voxels: Array) -> int:
    """The index of the nearest of the ``voxels``, which are a mask (n,) or indices."""
    indices = np.arange(len(distance))[voxels]
    return int(indices[distance[indices].argmin()])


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


def _possible_near(result: Result, sign: int, coordinates: bool) -> _Lines:
    """A line for one sign's possible tissue within the lesion's margin, if there is any.

    An unusable map has no distances, and its marks are no more than possible either.
    """
    lesion = result.context.lesion
    field = result.field
    margin = result.summary.lesion_margin
    if not lesion or field.possible is None:
        return {}
    tissue = field.second_tier(result.marked) if result.usable else field.possible | result.marked
    near = tissue & (sign * field.mean > 0) & (lesion.distance <= margin)
    if not near.any():
        return {}
    name = "possible activation" if sign > 0 else "possible deactivation"
    nearest = _nearest(lesion.distance, near)
    if not result.usable:
        return {f"{name} within {margin:g} mm": nearest}
    ml = near.sum() * voxel_volume(field.affine) / 1000
    where = distance_words(lesion.distance[nearest], lesion)
    where += f", at {place_words(field.points[nearest])}" if coordinates else ""
    return {f"{name}: {where} ({ml:.2f} ml within {margin:g} mm)": nearest}


def _by_hand(result: Result, lesion: Lesion, nearest: float) -> _Lines:
    """A line for each change that bears on the distance. ``nearest`` is that of the activation."""
    lines = {}
    for change in result.marking.changes:
        if not change.changed:
            continue
        voxel = _nearest(lesion.distance, change.changed.among(result.field))
        distance = float(lesion.distance[voxel])
        activated = change.edit.sign == "positive"
        if change.edit.action == "rejected" and distance < nearest:
            area = f"{'' if activated else 'deactivated '}area {change.area}"
            words = distance_words(distance, lesion)
            lines[f"{area}, rejected by hand, is nearer: {words}"] = voxel
        elif change.edit.action == "accepted" and activated and distance <= nearest:
            lines[f"that is area {change.area}, accepted by hand"] = voxel
    return lines


def _to_parts(lesion: Lesion, activated: Array) -> _Lines:
    lines = {}
    for part in lesion.parts if activated.any() else ():
        voxel = _nearest(part.distance, activated)
        gap = part.distance[voxel]
        lines[f"{part.name}: {distance_words(gap, lesion) if gap else 'inside it'}"] = voxel
    return lines


def _of_other_marks(result: Result, lesion: Lesion, nearest: float) -> _Lines:
    """The largest area if that lies further than the ``nearest``, and any nearer deactivation."""
    lines = {}
    deactivated = result.shown == DEACTIVATED
    # One stray voxel can set the distance, so that of the main response stands beside it.
    for largest in cluster_members(result.field, result.shown == ACTIVATED)[:1]:
        voxel = _nearest(lesion.distance, largest)
        if (gap := float(lesion.distance[voxel])) >= nearest + 2:
            lines[f"largest activated area: {distance_words(gap, lesion)}"] = voxel
    if deactivated.any():
        voxel = _nearest(lesion.distance, deactivated)
        gap = float(lesion.distance[voxel])
        if math.floor(gap) < min(nearest, result.summary.lesion_margin):
            lines[f"deactivated tissue: {distance_words(gap, lesion)}"] = voxel
    return lines


def _points(result: Result, *lines: _Lines) -> dict[str, list[float]]:
    return {text: result.field.points[k].tolist() for own in lines for text, k in own.items()}


def lesion_cell(result: Result, name_it: bool, coordinates: bool = True) -> Cell:
    """The opening table's answer. ``name_it`` adds the mask's name."""
    lesion = result.context.lesion
    margin = result.summary.lesion_margin
    possible, possibly_off = (_possible_near(result, sign, coordinates) for sign in (1, -1))
    if not result.usable:
        caveat = ["this map cannot rule out tissue near the lesion"] if lesion else []
        places = _points(result, possible, possibly_off)
        return Cell("Not given", [*caveat, *possibly_off], [*possible], places)
    if not lesion:
        return Cell("Not measured", ["no lesion mask was used"])

    activated = result.shown == ACTIVATED
    nearest = float(lesion.distance[activated].min(initial=np.inf))
    answer = distance_words(nearest, lesion).capitalize() if activated.any() else "No activation"
    to_nearest = {answer: _nearest(lesion.distance, activated)} if activated.any() else {}
    parts = _to_parts(lesion, activated)
    others = _of_other_marks(result, lesion, nearest)
    by_hand = _by_hand(result, lesion, nearest)

    details = [f"from {lesion.file}"] if name_it else []
    for image in (i for i in result.context.other_images if i.file == lesion.carried_from):
        details.append(f"the lesion was drawn on the {image.title}")
    details += parts
    if (unseen := 1 - lesion.margin_measured) > 0.1:
        details.append(f"{unseen:.0%} of its surroundings have no data")
    near = activated & (lesion.distance <= margin)
    if ml := near.sum() * voxel_volume(result.field.affine) / 1000:
        details.append(f"{ml:.2f} ml activated within {margin:g} mm")
    span = result.summary.lesion and result.summary.lesion.range
    alerts = [*by_hand, *(_range_words(span) if span else []), *possible]
    places = _points(result, to_nearest, parts, others, by_hand, possible, possibly_off)
    return Cell(answer, [*details, *others, *possibly_off], alerts, places)
