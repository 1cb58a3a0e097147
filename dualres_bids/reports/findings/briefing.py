"""A patient's results in plain words. The page, the PDF and the DICOM export all use these."""

from collections.abc import Mapping, Sequence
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
from .areas import AreaRow, area_rows, expected_ml, possible_rows
from .distances import Cell, lesion_cell
from .merged_warnings import merged_headlines, merged_warnings, scenes_with_unlike_lesions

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
#: The colours of the lesion's outline and of signal loss, as in templates/viewer/paint.js.
LESION_COLOUR: Colour = (40, 255, 100)
LOSS_COLOUR: Colour = (215, 225, 255)
_NOT_LISTED = AreaRow("not listed", place="the relative rule gives no list of areas")

_SIDES = {"left": "left", "right": "right", "both": "both sides"}
_HEMISPHERES = {"left": "left hemisphere", "right": "right hemisphere", "both": "both hemispheres"}


def in_hex(colour: Colour) -> str:
    """A colour for HTML and PDF.

    >>> in_hex((255, 72, 40))
    '#ff4828'
    """
    return f"#{bytes(colour).hex()}"


def threshold_of(result: Result) -> str:
    """The decision rule in a few characters: k1, and any other setting that is not the default."""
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

    Attributes:
        missing: The parts of the exam that failed, or are out of date.
        skipped: The scans and tasks that could not be used, with the reasons.
        decisions: A person's decisions that no longer suit the data.
        made_from: What an export was made from.
        unassigned: The runs that are in none of the maps.
        label: The patient's label.
        findings: The findings, if a person has edited them.
        approval: The sentence on who approved the maps, if anyone did.
        unexported: What the export refused.
        draft: The page's draft of the findings, for an export that lacks one of the fits.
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
    """A region's laterality as the cells of a table.

    ``index`` is the laterality index at the saved threshold. ``mean`` and ``spread`` are its mean
    and its range over thresholds.
    """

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
    """The content of a report's opening screen.

    Each headline, warning and change is a pair: the tasks that it concerns, and its text.

    Attributes:
        rows: A row of the opening table for each task.
        headlines: By severity, one short line for each cause of warnings.
        warnings: By severity, the warnings in full, which stand further down.
        footnotes: How to read the table.
        by_hand: Each change that a person made.
        in_full: For each headline, the text of the warning that it links to.
    """

    rows: list[Row]
    headlines: dict[Severity, list[tuple[str, str]]]
    warnings: dict[Severity, list[tuple[str, str]]]
    footnotes: list[str]
    by_hand: list[tuple[str, str]]
    in_full: dict[tuple[str, str], str]


def _signed(index: float | None) -> str:
    if index is None:
        return ""
    rounded = round(index, 2) + 0.0  # Adding zero turns -0.0 into 0.0.
    return f"{rounded:+.2f}".replace("-", "−")


def side_words(side: Side, words: Mapping[str, str] = _SIDES) -> str:
    """A region's side, or why it has none."""
    if not side.side:
        return side.withheld
    return words[side.side] if side.firm else f"probably {words[side.side]}"


def hemisphere_words(side: Side | None) -> str:
    """A task's side as the opening table gives it, such as "Left hemisphere"."""
    return side_words(side, _HEMISPHERES).capitalize() if side and side.side else "Not given"


def _task_cell(result: Result) -> Cell:
    details = []
    provenance = result.summary.provenance
    if provenance and provenance.first_level:
        weights = provenance.first_level.contrast.items()
        positive = ", ".join(name for name, weight in weights if weight > 0)
        negative = ", ".join(name for name, weight in weights if weight < 0)
        details.append(f"{positive or 'baseline'} against {negative or 'baseline'}")
    if function := result.summary.function:
        details.append(f"function: {function}")
    return Cell(result.title, details)


def activated_ml(result: Result) -> float:
    """The volume that is marked as activated, in millilitres."""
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
    """The grade, and the opening table's answer to "Did it work?"."""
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
    """The name of a side's region. If only a slab was scanned, it is not called the whole brain."""
    return "scanned slab" if side.region == WHOLE_BRAIN and is_slab(result.field) else side.region


def handedness_words(result: Result) -> list[str]:
    """A line on the patient's handedness, which only a current language task gets."""
    hand = result.summary.handedness
    if not (hand and result.is_language_task) or result.is_outdated:
        return []
    suffix = "" if hand == "ambidextrous" else "-handed"
    return [f"the patient is {hand}{suffix}"]


def _side_cell(result: Result) -> Cell:
    if not result.usable:
        return Cell("Not given")
    text = "Not given"
    details = []
    sides = result.context.sides
    leading = result.context.leading_side(result.main_sides, result.summary.areas)
    if leading:
        text = hemisphere_words(leading)
        evidence = f"mean index {_signed(leading.mean)}" if leading.side else leading.withheld
        details.append(f"{region_name(leading, result)}: {evidence}")
        if leading.doubt:
            details.append(leading.doubt)
    elif result.placement.orientation_doubt:
        details.append("the scan’s files do not tell left from right")
    elif isinstance(sides, Withheld):
        details.append(sides.withheld)
    for side in result.main_sides:
        if side.side and side is not leading:
            details.append(f"{region_name(side, result)}: {side_words(side)}")
    return Cell(text, details + handedness_words(result))


def _side_row(side: Side, result: Result) -> SideRow:
    return SideRow(
        region=region_name(side, result),
        side=f"{side_words(side)} ({side.doubt})" if side.doubt else side_words(side),
        index=_signed(side.index),
        mean=_signed(side.mean),
        spread=f"{_signed(side.least)} to {_signed(side.most)}" if side.side else "",
    )


def _row(result: Result, name_lesion: bool) -> Row:
    verdict, worked = _worked(result)
    return Row(
        colour=in_hex(result.colour),
        verdict=verdict,
        task=_task_cell(result),
        worked=worked,
        side=_side_cell(result),
        lesion=lesion_cell(result, name_lesion),
        regions=[_side_row(side, result) for side in result.main_sides if result.usable],
        areas=area_rows(result),
        possible=possible_rows(result),
    )


def _rows(results: Sequence[Result]) -> list[Row]:
    name_lesion = bool(scenes_with_unlike_lesions(results))
    rows = [_row(result, name_lesion) for result in results]
    if not any(row.areas for row in rows):
        return rows
    # The table of areas must not seem to be whole if some task's rule lists none.
    return [
        replace(row, areas=[_NOT_LISTED]) if result.usable and result.summary.areas is None else row
        for row, result in zip(rows, results, strict=True)
    ]


def _by_hand(results: Sequence[Result]) -> list[tuple[str, str]]:
    return [(r.title, change_words(change)) for r in results for change in r.marking.changes]


def _footnotes(results: Sequence[Result]) -> list[str]:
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
    return footnotes


def brief(results: Sequence[Result]) -> Briefing:
    """The content of the opening screen for these results."""
    headlines = merged_headlines(results)
    by_severity: dict[Severity, list[tuple[str, str]]] = {"grave": [], "caution": []}
    for line, headline in headlines.items():
        by_severity[headline.severity].append(line)
    return Briefing(
        rows=_rows(results),
        headlines=by_severity,
        warnings=merged_warnings(results),
        footnotes=_footnotes(results),
        by_hand=_by_hand(results),
        in_full={line: headline.in_full for line, headline in headlines.items()},
    )


def account(results: Sequence[Result], *remarks: str) -> str:
    """The thresholds and every caveat as lines of text, the most important first."""
    lines = ["Derived from functional MRI, for research only; not a medical device."]
    for result in results:
        summary = result.summary
        lines.append(
            f"{result.title}: {summary.method} method, {summary.rule.rule} rule, "
            f"{threshold_of(result)}, threshold {summary.threshold:.3f}."
        )
    lines += [f"{BY_HAND} ({task}): {words}" for task, words in _by_hand(results)]
    lines += remarks
    for severity, warnings in merged_warnings(results).items():
        for tasks, message in warnings:
            concerns = f" ({tasks})" if len(results) > 1 else ""
            lines.append(f"{HEADINGS[severity]}{concerns}: {message}")
    return "\n".join([*lines, UNMARKED, UNCOUPLING])
