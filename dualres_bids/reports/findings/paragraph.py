"""The findings as a paragraph for a radiologist's report. It says nothing that the tables lack."""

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
_AREAS = 3


def _sentences(texts: Iterable[str]) -> str:
    return " ".join(text[0].upper() + text[1:].rstrip(".") + "." for text in texts)


def _area(area: Cluster, result: Result) -> str:
    names = area.gyri or ()
    gyri = f" in the {areas.gyri_words(names, area.uncertain_gyri or ())}" if names else ""
    sided = names and split_side(names[0])[1]
    where = "" if sided else areas.from_midline(area, result.context), areas.depth_words(area)
    return ", ".join(filter(None, [areas.volume_words(area.volume_mm3) + gyri, *where]))


def _described(own: Sequence[Cluster], lead: str, kind: str, result: Result) -> Iterator[str]:
    """Some areas of one ``kind``, after the words ``lead``."""
    near = [
        area
        for area in own[_AREAS:]
        if area.lesion_distance_mm is not None
        and area.lesion_distance_mm <= result.summary.lesion_margin
    ]
    lead += f" {len(own)} {kind}s" if own[1:] else f" one {kind}"
    lead += f", of which the {_AREAS} largest have" if own[_AREAS:] else ":"
    for words, some in ((lead, own), (f"smaller {kind}s near the lesion have", near)):
        if some:
            yield f"{words} {'; '.join(_area(area, result) for area in some[:_AREAS])}"


def _areas(result: Result) -> Iterator[str]:
    own = [area for area in result.summary.areas or [] if area.sign == "positive"]
    if not (expected := result.context.expected):
        yield from _described(own, "it lies in", "area", result)
        return
    lead = f"where “{expected.function.name}” is expected, it has"
    yield from _described([area for area in own if area.expected], lead, "area", result)
    others = [area for area in own if not area.expected]
    yield from _described(others, "elsewhere it has", "area", result)


def _task(result: Result) -> Iterator[str]:
    if not result.usable:
        yield f"the map of “{result.title}” must not be used, and rules out nothing"
        return
    weakly = ", with a weak signal that may be noise" if result.summary.weak_signal else ""
    ml = briefing.activated_ml(result)
    threshold = briefing.threshold_of(result)
    threshold += ", by the relative rule" if result.summary.rule.rule == "relative" else ""
    yield f"“{result.title}” activates {ml:.1f} ml (threshold: {threshold}){weakly}"
    yield from _areas(result)
    yield from areas.possible_where_expected(result)
    yield from map(change_words, result.marking.changes)
    sides = [
        f"{briefing.side_words(side)} in the {briefing.region_name(side, result)}"
        + (f" ({side.doubt})" if side.doubt else "")
        for side in result.main_sides
        if side.side
    ]
    yield f"its side is {'; '.join(sides)}" if sides else "no side is given"
    yield from briefing.handedness_words(result)
    if result.context.lesion:
        cell = lesion_cell(result, name_it=False, coordinates=False)
        more = "".join(f"; {line}" for line in (*cell.alerts, *cell.details))
        yield f"its distance from the lesion: {cell.text.lower()}{more}"


def _distortion(results: Sequence[Result]) -> Iterator[str]:
    """Where that is only a note. A caution stands among the others."""
    usable = [result for result in results if result.usable]
    titles = [
        f"“{result.title}”"
        for result in usable
        if any(notice.code is Code.DISTORTION_UNCORRECTED for notice in result.summary.notices)
    ]
    if titles:
        some = f" in {areas.listed(titles)}" if len(titles) < len(usable) else ""
        yield f"distortion was not corrected{some}, so marks may be several millimetres off"


def _cautions(results: Sequence[Result], brief: briefing.Briefing) -> Iterator[str]:
    for severity, own in brief.headlines.items():
        yield from (f"{HEADINGS[severity]} ({tasks}): {text}" for tasks, text in own)
    yield from _distortion(results)
    yield from areas.source_of_names(results)
    yield "tissue without activation is not thereby safe"
    if any(result.context.lesion for result in results):
        yield briefing.UNCOUPLING


def findings_paragraph(
    results: Sequence[Result], brief: briefing.Briefing, remarks: briefing.Remarks
) -> list[str]:
    """The draft, with a line for each task."""
    if not results:
        return []
    whose = f" of {remarks.label}" if remarks.label else ""
    start = [f"functional MRI{whose}, analysed with research software that is not a medical device"]
    start += ["part of the exam is missing or out of date"] if remarks.missing else []
    lines = [[*start, *areas.lesion_places(results)], *map(_task, results)]
    for table in agreements(results):
        verdicts = "; ".join(f"{region}, {verdict}" for region, _, verdict in table.rows)
        lead = f"across the language tasks ({areas.listed(table.tasks)})"
        lines.append(
            [f"{lead}: {verdicts or 'no side is given'}", *(s.words for s in table.shared)]
        )
    return list(map(_sentences, [*lines, _cautions(results, brief)]))
