"""The findings as a paragraph for a radiologist's report. It says nothing that the tables lack."""

import re
from collections.abc import Iterable, Iterator, Sequence

from ...clinical.clusters import Cluster
from ...clinical.edit_words import change_words
from ...clinical.parcellation import split_side
from ...notices import HEADINGS, Code
from ...records.results import Result
from . import areas, briefing
from .distances import lesion_cell
from .language import agreements

#: So many of a task's largest areas are described, and as many more beside the lesion.
_MOST_AREAS = 3
#: The sides, in words that suit a sentence.
_SIDES = {"left": "left", "right": "right", "both": "bilateral"}


def _sentences(texts: Iterable[str]) -> str:
    return " ".join(text[0].upper() + text[1:].rstrip(".") + "." for text in texts)


def _area_words(area: Cluster, result: Result) -> str:
    size = areas.volume_words(area.volume_mm3)
    if area.gyri:
        size += f" in the {areas.gyri_words(area.gyri, area.uncertain_gyri or ())}"
    name_tells_side = area.gyri and split_side(area.gyri[0])[1]
    side = "" if name_tells_side else areas.from_midline(area, result.context)
    return ", ".join(filter(None, [size, side, areas.depth_words(area)]))


def _described(clusters: Sequence[Cluster], lead: str, result: Result) -> Iterator[str]:
    """A sentence on the largest areas, after ``lead``; and one on others near the lesion."""

    def described(some: Sequence[Cluster]) -> str:
        return "; ".join(_area_words(area, result) for area in some[:_MOST_AREAS])

    if not clusters:
        return
    smaller = clusters[_MOST_AREAS:]
    count = f"{len(clusters)} areas" if len(clusters) > 1 else "one area"
    link = f", of which the {_MOST_AREAS} largest have" if smaller else ":"
    yield f"{lead} {count}{link} {described(clusters)}"
    near = [area for area in smaller if areas.is_near_lesion(area, result)]
    if near:
        yield f"smaller areas near the lesion have {described(near)}"


def _area_sentences(result: Result) -> Iterator[str]:
    activated = [area for area in result.summary.areas or [] if area.sign == "positive"]
    expected = result.context.expected
    if not expected:
        yield from _described(activated, "it lies in", result)
        return
    lead = f"where “{expected.function.name}” is expected, it has"
    yield from _described([area for area in activated if area.expected], lead, result)
    others = [area for area in activated if not area.expected]
    yield from _described(others, "elsewhere it has", result)


def _side_sentence(result: Result) -> str:
    sides = [side for side in result.main_sides if side.side]
    if not sides:
        return "no side is given"
    phrases = []
    for side in sides:
        doubt = f" ({side.doubt})" if side.doubt else ""
        region = briefing.region_name(side, result)
        phrases.append(f"{briefing.side_words(side, _SIDES)} in the {region}{doubt}")
    lead = "it is" if sides[0].side == "both" else "its side is"
    return f"{lead} {'; '.join(phrases)}"


def _task_sentences(result: Result) -> Iterator[str]:
    if not result.usable:
        yield f"the map of “{result.title}” must not be used, and rules out nothing"
        return
    weakly = ", with a weak signal that may be noise" if result.summary.weak_signal else ""
    ml = briefing.activated_ml(result)
    threshold = briefing.threshold_of(result)
    if result.summary.rule.rule == "relative":
        threshold += ", by the relative rule"
    yield f"“{result.title}” activates {ml:.1f} ml (threshold: {threshold}){weakly}"
    yield from _area_sentences(result)
    yield from areas.possible_where_expected(result)
    yield from map(change_words, result.marking.changes)
    yield _side_sentence(result)
    yield from briefing.handedness_words(result)
    if result.context.lesion:
        cell = lesion_cell(result, name_mask=False, coordinates=False)
        more = "".join(f"; {line}" for line in (*cell.alerts, *cell.details))
        yield f"its distance from the lesion: {cell.text.lower()}{more}"


def _distortion(results: Sequence[Result]) -> Iterator[str]:
    """A sentence on uncorrected distortion that is only a note, and so has no headline."""
    usable = [result for result in results if result.usable]
    titles = [
        f"“{result.title}”"
        for result in usable
        if any(notice.code is Code.DISTORTION_UNCORRECTED for notice in result.summary.notices)
    ]
    if titles:
        some = f" in {areas.listed(titles)}" if len(titles) < len(usable) else ""
        yield f"distortion was not corrected{some}, so marks may be several millimetres off"


def _in_brackets(text: str) -> str:
    """Put ``text`` in brackets, with commas in place of any that it has.

    >>> _in_brackets("Hand (run 2)")
    '(Hand, run 2)'
    """
    flattened = re.sub(r" \(([^()]*)\)", r", \1", text)
    return f"({flattened})"


def _cautions(results: Sequence[Result], brief: briefing.Briefing) -> Iterator[str]:
    for severity, headlines in brief.headlines.items():
        for tasks, text in headlines:
            yield f"{HEADINGS[severity]} {_in_brackets(tasks)}: {text}"
    yield from _distortion(results)
    yield from areas.source_of_names(results)
    yield "tissue without activation is not thereby safe"
    if any(result.context.lesion for result in results):
        yield briefing.UNCOUPLING


def findings_paragraph(
    results: Sequence[Result], brief: briefing.Briefing, remarks: briefing.Remarks
) -> list[str]:
    """The draft of the findings: an opening line, one for each task, and the cautions last."""
    if not results:
        return []
    whose = f" of {remarks.label}" if remarks.label else ""
    start = [f"functional MRI{whose}, analysed with research software that is not a medical device"]
    if remarks.missing:
        start.append("part of the exam is missing or out of date")
    lines = [[*start, *areas.lesion_places(results)], *map(_task_sentences, results)]
    for table in agreements(results):
        verdicts = "; ".join(f"{region}, {verdict}" for region, _, verdict in table.rows)
        lead = f"across the language tasks ({areas.listed(table.tasks)})"
        shared = [conjunction.words for conjunction in table.shared]
        lines.append([f"{lead}: {verdicts or 'no side is given'}", *shared])
    return list(map(_sentences, [*lines, _cautions(results, brief)]))
