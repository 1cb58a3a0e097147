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
    """A ``point`` of the task at ``place`` on the page, perhaps in an unthresholded ``map``."""

    title: str
    place: int
    point: list[float]
    map: str = ""


def anchor_of(message: str) -> str:
    """The name by which a link finds a warning in full."""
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
        return np.isin(expected.sides, expected.wanted)
    return ~result.marked if code in (Code.BELOW_THRESHOLD, Code.NO_FIRM_AREA) else None


def _links(result: Result) -> Iterator[tuple[str, Link]]:
    field = result.field
    lesion = result.context.lesion
    for notice in result.summary.notices:
        tissue = _tissue_of(notice.code, result)
        if tissue is None or not tissue.any():
            continue
        by_distance = lesion and notice.code in _OF_NEAR_TISSUE
        rank = lesion.distance if lesion and by_distance else -field.mean
        point = field.points[tissue][rank[tissue].argmin()].tolist()
        map_name = "delay" if notice.code in _OF_DELAY else "" if by_distance else "mean"
        yield notice.message, Link(result.title, result.place, point, map_name)
    for change in result.marking.changes:
        points = (change.changed or change.edit.tissue).volume.points
        point = points[np.linalg.norm(points - change.edit.place, axis=1).argmin()].tolist()
        yield change_words(change), Link(result.title, result.place, point)


def links_of(results: Sequence[Result]) -> dict[str, list[Link]]:
    """By its words, the place of each warning and change that has one, in each of its tasks."""
    links: dict[str, list[Link]] = {}
    for words, link in (each for result in results for each in _links(result)):
        links.setdefault(words, []).append(link)
    return links
