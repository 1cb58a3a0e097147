"""Where the page's warnings and changes lead to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...clinical.edit_words import change_words
from ...files import digest_of_values
from ...geometry.grids import Array
from ...notices import Code
from ...records.results import Result

_ABOUT_THE_LESION = Code.SIGNAL_LOSS, Code.LESION_UNMEASURED, Code.EXPECTED_COVERED
_OF_DELAY = Code.LATE_TISSUE, Code.LATE_NEAR_LESION
_OF_CUE = Code.CUE_RESPONSE, Code.CUE_NEAR_LESION
_OF_NEAR_TISSUE = Code.LATE_NEAR_LESION, Code.CUE_NEAR_LESION, *_ABOUT_THE_LESION


@dataclass(frozen=True)
class Link:
    """A link that moves the viewer to a ``point``, and may choose an unthresholded ``map``.

    It concerns the task with this ``title``, which has this ``place`` among the page's tasks.
    """

    title: str
    place: int
    point: list[float]
    map: str = ""


def anchor_of(message: str) -> str:
    """The HTML id of a warning in full, to which its headline links."""
    return f"warning-{digest_of_values(message)}"


def _tissue_of(code: Code, result: Result) -> Array | None:
    """The voxels (n,) that a warning is about, if it is about some."""
    field = result.field
    expected = result.context.expected
    if code in _OF_DELAY and field.late:
        responds = result.marked | field.second_tier(result.marked)
        return field.late.fitted & responds & (field.mean > 0)
    if code in _OF_CUE and field.shape:
        return field.shape.cue & ~result.marked
    if code in _ABOUT_THE_LESION:
        return np.ones_like(result.marked)
    if code is Code.EXPECTED_ABSENT and expected:
        return np.isin(expected.sides, expected.wanted_sides)
    if code in (Code.BELOW_THRESHOLD, Code.NO_FIRM_AREA):
        return ~result.marked
    return None


def _link_of_warning(code: Code, result: Result) -> Link | None:
    """A link to the strongest voxel that a warning is about, or to the one nearest the lesion."""
    tissue = _tissue_of(code, result)
    if tissue is None or not tissue.any():
        return None
    field = result.field
    lesion = result.context.lesion
    if lesion and code in _OF_NEAR_TISSUE:
        voxel = lesion.distance[tissue].argmin()
        map_name = ""
    else:
        voxel = field.mean[tissue].argmax()
        map_name = "mean"
    if code in _OF_DELAY:
        map_name = "delay"
    return Link(result.title, result.place, field.points[tissue][voxel].tolist(), map_name)


def _links(result: Result) -> Iterator[tuple[str, Link]]:
    for notice in result.summary.notices:
        if link := _link_of_warning(notice.code, result):
            yield notice.message, link
    for change in result.marking.changes:
        points = (change.changed or change.edit.tissue).volume.points
        point = points[np.linalg.norm(points - change.edit.place, axis=1).argmin()].tolist()
        yield change_words(change), Link(result.title, result.place, point)


def links_of(results: Sequence[Result]) -> dict[str, list[Link]]:
    """For the text of each warning and edit that concerns a place, a link for each of its tasks."""
    links: dict[str, list[Link]] = {}
    for result in results:
        for text, link in _links(result):
            links.setdefault(text, []).append(link)
    return links
