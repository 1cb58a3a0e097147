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

# Both of these were set by judgement.
#: The largest area's distance is given too if it lies this much further off than the nearest mark.
_LARGEST_AREA_GAP_MM = 2
#: The share of the lesion's surroundings that may lack data without a remark on it.
_MOST_UNMEASURED_SHARE = 0.1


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
    """A line on the distance that a repeated scan would give; none if nothing responds."""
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
    if coordinates:
        where += f", at {place_words(field.points[nearest])}"
    return {f"{name}: {where} ({ml:.2f} ml within {margin:g} mm)": nearest}


def _by_hand(result: Result, lesion: Lesion, nearest_mm: float) -> _Lines:
    """A line for each edit that bears on ``nearest_mm``, the activation's distance."""
    lines = {}
    for change in result.marking.changes:
        if not change.changed:
            continue
        voxel = _nearest(lesion.distance, change.changed.among(result.field))
        distance = float(lesion.distance[voxel])
        activated = change.edit.sign == "positive"
        if change.edit.action == "rejected" and distance < nearest_mm:
            area = f"{'' if activated else 'deactivated '}area {change.area}"
            words = distance_words(distance, lesion)
            lines[f"{area}, rejected by hand, is nearer: {words}"] = voxel
        elif change.edit.action == "accepted" and activated and distance <= nearest_mm:
            lines[f"that is area {change.area}, accepted by hand"] = voxel
    return lines


def _to_lesion_parts(lesion: Lesion, activated: Array) -> _Lines:
    """A line for each named part of the lesion, with its distance from the activation."""
    if not activated.any():
        return {}
    lines = {}
    for part in lesion.parts:
        voxel = _nearest(part.distance, activated)
        distance = part.distance[voxel]
        words = distance_words(distance, lesion) if distance else "inside it"
        lines[f"{part.name}: {words}"] = voxel
    return lines


def _to_other_marks(result: Result, lesion: Lesion, nearest_mm: float) -> _Lines:
    """Lines on the largest area if it lies beyond ``nearest_mm``, and on nearer deactivation."""
    lines = {}
    # One stray voxel can set the distance, so that of the main response stands beside it.
    clusters = cluster_members(result.field, result.shown == ACTIVATED)
    if clusters:
        voxel = _nearest(lesion.distance, clusters[0])
        distance = float(lesion.distance[voxel])
        if distance >= nearest_mm + _LARGEST_AREA_GAP_MM:
            lines[f"largest activated area: {distance_words(distance, lesion)}"] = voxel
    deactivated = result.shown == DEACTIVATED
    if deactivated.any():
        voxel = _nearest(lesion.distance, deactivated)
        distance = float(lesion.distance[voxel])
        if math.floor(distance) < min(nearest_mm, result.summary.lesion_margin):
            lines[f"deactivated tissue: {distance_words(distance, lesion)}"] = voxel
    return lines


def _points(result: Result, *groups: _Lines) -> dict[str, list[float]]:
    """For each line of text, the point that it links to."""
    points = result.field.points
    return {text: points[voxel].tolist() for lines in groups for text, voxel in lines.items()}


def _about_mask(result: Result, lesion: Lesion, name_mask: bool) -> list[str]:
    lines = [f"from {lesion.file}"] if name_mask else []
    for image in result.context.other_images:
        if image.file == lesion.carried_from:
            lines.append(f"the lesion was drawn on the {image.title}")
    return lines


def _about_surroundings(result: Result, lesion: Lesion, activated: Array) -> list[str]:
    lines = []
    unmeasured_share = 1 - lesion.margin_measured
    if unmeasured_share > _MOST_UNMEASURED_SHARE:
        lines.append(f"{unmeasured_share:.0%} of its surroundings have no data")
    margin = result.summary.lesion_margin
    near = activated & (lesion.distance <= margin)
    ml = near.sum() * voxel_volume(result.field.affine) / 1000
    if ml:
        lines.append(f"{ml:.2f} ml activated within {margin:g} mm")
    return lines


def lesion_cell(result: Result, name_mask: bool, coordinates: bool = True) -> Cell:
    """The opening table's distance to the lesion.

    ``name_mask`` adds the name of the mask's file, and ``coordinates`` those of possible tissue.
    """
    lesion = result.context.lesion
    possible_activation = _possible_near(result, 1, coordinates)
    possible_deactivation = _possible_near(result, -1, coordinates)
    if not result.usable:
        caveat = ["this map cannot rule out tissue near the lesion"] if lesion else []
        return Cell(
            "Not given",
            details=[*caveat, *possible_deactivation],
            alerts=[*possible_activation],
            places=_points(result, possible_activation, possible_deactivation),
        )
    if not lesion:
        return Cell("Not measured", ["no lesion mask was used"])

    activated = result.shown == ACTIVATED
    nearest_mm = float(lesion.distance[activated].min(initial=np.inf))
    answer = "No activation"
    to_nearest: _Lines = {}
    if activated.any():
        answer = distance_words(nearest_mm, lesion).capitalize()
        to_nearest[answer] = _nearest(lesion.distance, activated)
    to_parts = _to_lesion_parts(lesion, activated)
    to_other_marks = _to_other_marks(result, lesion, nearest_mm)
    by_hand = _by_hand(result, lesion, nearest_mm)
    findings = result.summary.lesion
    if_repeated = _range_words(findings.range) if findings and findings.range else []

    details = [
        *_about_mask(result, lesion, name_mask),
        *to_parts,
        *_about_surroundings(result, lesion, activated),
        *to_other_marks,
        *possible_deactivation,
    ]
    alerts = [*by_hand, *if_repeated, *possible_activation]
    linked = (
        to_nearest,
        to_parts,
        to_other_marks,
        by_hand,
        possible_activation,
        possible_deactivation,
    )
    return Cell(answer, details, alerts, _points(result, *linked))
