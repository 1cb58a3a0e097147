"""The findings as a paragraph for a radiologist's report. It says nothing that the tables lack."""

from collections.abc import Iterator, Sequence

from ..clinical.clusters import Cluster
from ..notices import HEADINGS
from ..records.results import Result
from . import briefing
from .areas import depth_words, gyri_words, lesion_places, listed, source_of_names, volume_words
from .language import agreement

#: So many of a task's largest areas are described.
_AREAS = 3


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:].rstrip(".") + "."


def _area(area: Cluster) -> str:
    gyri = gyri_words(area.gyri or (), area.uncertain_gyri or ())
    depth = f", {depth_words(area.depth_mm)}" if area.depth_mm is not None else ""
    return volume_words(area) + (f" in the {gyri}" if gyri else "") + depth


def _task(result: Result, row: briefing.Row) -> Iterator[str]:
    if not result.usable:
        yield f"{result.title}: this map must not be used, and rules out nothing"
        return
    areas = [area for area in result.summary.areas or [] if area.sign == "positive"]
    yield f"{result.title}: {briefing.activated_words(result)}"
    if any(area.gyri for area in areas[:_AREAS]):
        lead = "the area has"
        if areas[1:]:
            lead = f"the largest of {len(areas)} areas have" if areas[_AREAS:] else "the areas have"
        yield f"{lead} {'; '.join(map(_area, areas[:_AREAS]))}"
    sides = [
        f"{briefing.region_name(side, result)}, {briefing.side_words(side)}"
        for side in result.main_sides
        if side.side
    ]
    yield f"side: {'; '.join(sides)}" if sides else "no side is given"
    if result.context.lesion:
        cell = row.lesion
        more = "".join(f"; {line}" for line in (*cell.alerts, *cell.details))
        yield f"distance from the lesion: {cell.text.lower()}{more}"


def findings_paragraph(
    results: Sequence[Result], brief: briefing.Briefing, incomplete: bool = False
) -> str:
    """The paragraph, with the first screen's warnings. An ``incomplete`` exam lacks some task."""
    if not results:
        return ""
    sentences = ["functional MRI, analysed with research software that is not a medical device"]
    if incomplete:
        sentences.append("part of the exam is missing or out of date")
    sentences += lesion_places(results)
    for result, row in zip(results, brief.rows, strict=True):
        sentences += _task(result, row)
    if table := agreement(results):
        verdicts = "; ".join(f"{region}, {verdict}" for region, _, verdict in table.rows)
        sentences.append(f"across the language tasks ({listed(table.tasks)}): {verdicts}")
    for severity, own in brief.headlines.items():
        sentences += (f"{HEADINGS[severity]} ({tasks}): {text}" for tasks, text in own)
    sentences += source_of_names(results)
    sentences.append("tissue without activation is not thereby safe")
    if any(result.context.lesion for result in results):
        sentences.append(briefing.UNCOUPLING)
    return " ".join(map(_sentence, sentences))
