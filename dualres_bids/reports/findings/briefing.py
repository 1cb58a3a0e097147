"""A patient's results in plain words. The page, the PDF and the DICOM export all use these."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ...clinical.colours import Colour
from ...clinical.edit_words import change_words
from ...clinical.labels import ACTIVATED
from ...clinical.sides import Side, is_slab
from ...geometry.grids import voxel_volume
from ...notices import HEADINGS, VOIDING, Code, Severity
from ...records.context import WHOLE_BRAIN, Withheld
from ...records.findings import Summary
from ...records.results import Result
from ..anatomy.scene import Scene, scenes_of
from .areas import AreaRow, area_rows, expected_ml, possible_rows
from .causes import Headline, headlines
from .distances import Cell, lesion_cell

Verdict = Literal["good", "fair", "poor"]

RESEARCH = (
    "Research software, not a medical device. Confirm every finding by other means before it "
    "guides surgery."
)
UNCOUPLING = (
    "Near a lesion, absent activation may be neurovascular uncoupling: the tissue works, but its "
    "vessels do not respond. That can also make a task seem to lie on the other side."
)
BY_REGION = (
    "The index is +1 for all left, and −1 for all right. Its mean over thresholds names the side, "
    "from ±0.2 on. A region gets none unless it has a distinct response."
)
BY_HAND = "Changed by hand"
UNASSIGNED = "Scanned, but in none of the maps"
DECIDE_AGAIN = "Earlier decisions to look at again"
UNEXPORTED = "Not in the DICOM export"
NOT_APPROVED = "Nobody has approved these maps."
UNMARKED = "Uncoloured tissue is not thereby safe."
LESION_COLOUR: Colour = (40, 255, 100)
LOSS_COLOUR: Colour = (215, 225, 255)
_NOT_LISTED = AreaRow("not listed", place="the relative rule gives no list of areas")
_SAME_LESION = "; give each the same --lesion-mask"
_SIDES = {"left": "left", "right": "right", "both": "both sides"}
_HEMISPHERES = {"left": "left hemisphere", "right": "right hemisphere", "both": "both hemispheres"}


def in_hex(colour: Colour) -> str:
    """A colour for HTML and PDF.

    >>> in_hex((255, 72, 40))
    '#ff4828'
    """
    return f"#{bytes(colour).hex()}"


def threshold_of(result: Result) -> str:
    """The rule in a few characters: k1, and whatever else departs from the usual."""
    rule = result.summary.rule
    edited = ", edited" if result.marking.is_edited else ""
    if rule.discoveries:
        return f"top {rule.discoveries} voxels{edited}"
    others = [
        f", {name}={value:g}" for name, value in (("k2", rule.k2), ("t", rule.t)) if value != 1
    ]
    return f"k1={rule.k1:g}" + "".join(others) + edited


@dataclass(frozen=True)
class Remarks:
    """What a report says beyond its fits.

    That is what is ``missing``, what was ``skipped`` as unusable, the ``decisions`` that no
    longer suit the data, what an export was ``made_from``, and the runs that are ``unassigned``.
    The patient has a ``label``. A person may have written the ``findings``, and given ``approval``.
    ``unexported`` is what the export refused. An export that lacks a fit has the page's ``draft``.
    """

    missing: Sequence[str] = ()
    skipped: Sequence[str] = ()
    decisions: Sequence[str] = ()
    made_from: str = ""
    unassigned: Sequence[str] = ()
    label: str = ""
    findings: str | None = None
    approval: str = ""
    unexported: Sequence[str] = ()
    draft: Sequence[str] = ()


@dataclass(frozen=True)
class SideRow:
    """A region's laterality as the cells of a table."""

    region: str
    side: str
    index: str
    mean: str
    spread: str


@dataclass(frozen=True)
class Row:
    """One task of the opening table."""

    colour: str
    verdict: Verdict
    task: Cell
    worked: Cell
    side: Cell
    lesion: Cell
    regions: list[SideRow]
    areas: list[AreaRow]
    possible: list[AreaRow]


@dataclass(frozen=True)
class Briefing:
    """The ``rows``; and by severity, with the tasks that each is about, what is said of them.

    The ``headlines`` are for the first screen, and the ``warnings`` in full for further down.
    ``in_full`` leads from each of the former to one of the latter. ``by_hand`` has each change
    that a person made, with its task.
    """

    rows: list[Row]
    headlines: dict[Severity, list[tuple[str, str]]]
    warnings: dict[Severity, list[tuple[str, str]]]
    footnotes: list[str]
    by_hand: list[tuple[str, str]]
    in_full: dict[tuple[str, str], str]


def _signed(index: float | None) -> str:
    return "" if index is None else f"{round(index, 2) + 0.0:+.2f}".replace("-", "−")


def side_words(side: Side, words: Mapping[str, str] = _SIDES) -> str:
    """A region's side, or why it has none."""
    if not side.side:
        return side.withheld
    return words[side.side] if side.firm else f"probably {words[side.side]}"


def hemisphere_words(side: Side | None) -> str:
    """A task's side, as an answer."""
    return side_words(side, _HEMISPHERES).capitalize() if side and side.side else "Not given"


def _task(result: Result) -> Cell:
    details = []
    if model := result.summary.provenance and result.summary.provenance.first_level:
        more, less = (
            ", ".join(name for name, weight in model.contrast.items() if sign * weight > 0)
            for sign in (1, -1)
        )
        details.append(f"{more or 'baseline'} against {less or 'baseline'}")
    if function := result.summary.function:
        details.append(f"function: {function}")
    return Cell(result.title, details)


def activated_ml(result: Result) -> float:
    """How much is activated."""
    return float((result.shown == ACTIVATED).sum() * voxel_volume(result.field.affine) / 1000)


def verdict_of(summary: Summary) -> tuple[Verdict, str, str]:
    """Whether a task worked: as a grade, in a word or two, and with what the reader should do."""
    codes = {notice.code for notice in summary.notices}
    severities = {code.severity for code in codes}
    if codes & VOIDING:
        return "poor", "No", "see the warning above; do not use this map"
    if not summary.has_signal:
        return "poor", "No", "no clear signal; do not use this map"
    if "grave" in severities:
        return "poor", "Do not use", "see the warning above"
    if Code.OUTDATED in codes:
        return "fair", "Earlier result", "it is out of date"
    if Code.EXPECTED_ABSENT in codes:
        return "fair", "Not as expected", "see the warnings below"
    if summary.weak_signal:
        return "fair", "Weakly", "the marks may be noise; see the warnings below"
    if "caution" in severities:
        return "fair", "Yes, but check", "see the warnings below"
    return "good", "Yes", ""


def _worked(result: Result) -> tuple[Verdict, Cell]:
    verdict, words, advice = verdict_of(result.summary)
    if verdict == "poor":
        return verdict, Cell(words, [advice])
    detail = f"{activated_ml(result):.1f} ml activated ({threshold_of(result)})"
    ml = expected_ml(result) if result.context.expected else None
    if ml is not None:
        detail += f", {ml:.1f} ml of it in expected areas"
    if verdict == "good" and ml == 0:
        return "fair", Cell("Yes, but check", [detail, "no expected area is marked as it is saved"])
    details = [advice, detail] if result.is_outdated else [detail, advice]
    return verdict, Cell(words, list(filter(None, details)))


def region_name(side: Side, result: Result) -> str:
    """What a region is called: a slab is not the whole brain."""
    return "scanned slab" if side.region == WHOLE_BRAIN and is_slab(result.field) else side.region


def handedness_words(result: Result) -> list[str]:
    """What stands beside the side of a language task."""
    hand = result.summary.handedness
    if not (hand and result.of_language) or result.is_outdated:
        return []
    return [f"the patient is {hand}" + ("" if hand == "ambidextrous" else "-handed")]


def _side(result: Result) -> Cell:
    if not result.usable:
        return Cell("Not given")
    text = "Not given"
    details = []
    sides = result.context.sides
    if lead := result.context.leading_side(result.main_sides, result.summary.areas):
        text = hemisphere_words(lead)
        about = f"mean index {_signed(lead.mean)}" if lead.side else lead.withheld
        details = [f"{region_name(lead, result)}: {about}", *filter(None, [lead.doubt])]
    elif result.placement.orientation_doubt:
        details = ["the scan’s files do not tell left from right"]
    elif isinstance(sides, Withheld):
        details = [sides.withheld]
    others = (side for side in result.main_sides if side.side and side is not lead)
    details += [f"{region_name(side, result)}: {side_words(side)}" for side in others]
    return Cell(text, details + handedness_words(result))


def _row(result: Result, name_lesion: bool) -> Row:
    regions = [
        SideRow(
            region_name(side, result),
            f"{side_words(side)} ({side.doubt})" if side.doubt else side_words(side),
            _signed(side.index),
            _signed(side.mean),
            f"{_signed(side.least)} to {_signed(side.most)}" if side.side else "",
        )
        for side in result.main_sides
        if result.usable
    ]
    verdict, worked = _worked(result)
    cells = _task(result), worked, _side(result), lesion_cell(result, name_lesion)
    return Row(
        in_hex(result.colour),
        verdict,
        *cells,
        regions,
        area_rows(result),
        possible_rows(result),
    )


def _with_unlike_lesions(results: Sequence[Result]) -> list[Scene]:
    """The scenes that have several lesion masks, or one that some task lacks."""
    return [
        scene
        for scene in scenes_of(results)
        if scene.lesions[1:] or (scene.lesions and not all(r.context.lesion for r in scene.results))
    ]


def _tasks(titles: Sequence[str], results: Sequence[Result]) -> str:
    return "All tasks" if len(titles) == len(results) > 1 else "; ".join(titles)


def _across_tasks(results: Sequence[Result], remedy: str = "") -> Iterator[tuple[str, str]]:
    """The cautions that no one fit has."""
    for scene in _with_unlike_lesions(results):
        text = f"These do not share one lesion mask{remedy}."
        yield "; ".join(result.title for result in scene.results), text
    colours = Counter(result.colour for result in results)
    if twins := [result.title for result in results if colours[result.colour] > 1]:
        yield "; ".join(twins), "There are so many tasks that colours repeat."


def _warnings(results: Sequence[Result]) -> dict[Severity, list[tuple[str, str]]]:
    """A warning that several tasks share stands once, and so does a note that many files get."""
    notices = [(result.title, each) for result in results for each in result.summary.notices]
    notices = [
        each for each in notices if each[1].code is not Code.CHANGED_BY_HAND
    ]  # Listed apart.
    wordings = Counter(each.code for each in {notice for _, notice in notices})
    about: dict[tuple[Severity, str], dict[str, None]] = {}
    for title, notice in notices:
        code = notice.code
        message = notice.message
        if code.severity == "note" and wordings[code] > 2:
            message = f"{code.meaning[0].upper()}{code.meaning[1:]}."
        about.setdefault((code.severity, message), {})[title] = None
    warnings: dict[Severity, list[tuple[str, str]]] = {severity: [] for severity in HEADINGS}
    for (severity, message), titles in about.items():
        warnings[severity].append((_tasks(list(titles), results), message))
    warnings["caution"] += _across_tasks(results, _SAME_LESION)
    return warnings


def _headlines(results: Sequence[Result]) -> dict[tuple[str, str], Headline]:
    """Each one by what it concerns, and its words."""
    about: dict[Headline, list[str]] = {}
    for result in results:
        notices = result.summary.notices
        runs = sum(len(image.files) for image in result.summary.images)
        runs += sum(notice.code is Code.FAILED_RUN_LEFT_OUT for notice in notices)
        for headline in headlines(notices, runs):
            about.setdefault(headline, []).append(result.title)
    found = {}
    for each, titles in about.items():
        lead = _tasks(titles, results) + (f" ({each.runs})" if each.runs else "")
        found[lead, each.words] = each
    across = zip(_across_tasks(results), _across_tasks(results, _SAME_LESION), strict=True)
    for (lead, words), (_, in_full) in across:
        found[lead, words] = Headline("caution", "", words, in_full)
    return found


def _by_hand(results: Sequence[Result]) -> list[tuple[str, str]]:
    return [(r.title, change_words(change)) for r in results for change in r.marking.changes]


def brief(results: Sequence[Result]) -> Briefing:
    """The opening screen."""
    footnotes = [
        "The side is that of this task’s activation: the index is +1 for all left and −1 for all "
        "right. It tells language dominance only for a language task."
    ]
    if any(result.context.lesion for result in results):
        footnotes.append(
            "The distance is to the nearest activated voxel, between centres. The gap between the "
            "edges is up to a voxel smaller."
        )
    by_areas = [r for r in results if r.usable and r.summary.rule.rule == "areas"]
    if any(result.summary.method == "paper" for result in by_areas):
        footnotes.append("The areas rule and its range have not been tested on the paper’s model.")
    elif any(result.context.lesion for result in by_areas):
        footnotes.append(
            "In tests on a few healthy people, a second scan’s distance lay in the range about "
            "nine times in ten. Possible tissue has some evidence, but too little to be marked."
        )
    if any(result.summary.rule.rule == "relative" for result in results):
        footnotes.append(
            "The relative rule was used, which also marks noise; distrust small, scattered spots."
        )
    if any(result.placement.tie == "outline" for result in results):
        footnotes.append("Some maps could be checked against the anatomy only by their outline.")
    if any(result.summary.method == "paper" for result in results):
        footnotes.append("The paper’s model was used, which is overconfident on real scans.")
    unlike = bool(_with_unlike_lesions(results))
    rows = [_row(result, unlike) for result in results]
    if any(row.areas for row in rows):  # The table of areas must not seem to be whole.
        rows = [
            replace(row, areas=[_NOT_LISTED]) if own.usable and own.summary.areas is None else row
            for row, own in zip(rows, results, strict=True)
        ]
    found = _headlines(results)
    by_severity: dict[Severity, list[tuple[str, str]]] = {"grave": [], "caution": []}
    for line, headline in found.items():
        by_severity[headline.severity].append(line)
    in_full = {line: headline.in_full for line, headline in found.items()}
    return Briefing(rows, by_severity, _warnings(results), footnotes, _by_hand(results), in_full)


def account(results: Sequence[Result], *remarks: str) -> str:
    """The thresholds and every caveat as lines of text, the most important first."""
    thresholds = [
        f"{each.title}: {each.summary.method} method, {each.summary.rule.rule} rule, "
        f"{threshold_of(each)}, threshold {each.summary.threshold:.3f}."
        for each in results
    ]
    caveats = [
        f"{HEADINGS[severity]}{f' ({tasks})' if len(results) > 1 else ''}: {message}"
        for severity, own in _warnings(results).items()
        for tasks, message in own
    ]
    start = "Derived from functional MRI, for research only; not a medical device."
    by_hand = [f"{BY_HAND} ({task}): {words}" for task, words in _by_hand(results)]
    return "\n".join([start, *thresholds, *by_hand, *remarks, *caveats, UNMARKED, UNCOUPLING])
