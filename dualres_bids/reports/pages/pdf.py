"""The patient's summary and slices as a PDF."""

import io
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple
from functools import cache, partial
from xml.sax.saxutils import escape

import numpy as np
from reportlab.lib import colors
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import (
    CondPageBreak,
    Flowable,
    KeepTogether,
    Paragraph,
    SimpleDocTemplate,
    Spacer,
    Table,
)

from ...clinical.underlay import Underlay
from ...notices import HEADINGS
from ...records.results import Result
from ...version import full_version
from ..anatomy import surfaces
from ..anatomy.overlays import font_file
from ..anatomy.scene import Scene, scenes_of
from ..findings import areas, briefing, language
from ..findings.briefing import Briefing, Remarks
from ..findings.distances import Cell
from ..findings.paragraph import findings_paragraph
from .pdf_slices import BOLD, FONT, montage, surface_strips, three_planes

#: The page's margin. All lengths here are in points.
_MARGIN = 36
#: ReportLab keeps 6 points free inside the margins.
_WIDTH = A4[0] - 2 * _MARGIN - 12
_GREY = "#515b68"
_RED = "#a31810"
_AMBER = "#8a5a00"
_VERDICT_COLOURS = {"good": "#1d6b3a", "fair": _AMBER, "poor": _RED}
#: The lesion's green is darkened in a legend, which stands on white.
_LESION_KEY_COLOUR = (0, 170, 60)
#: The colour of the heading and of the background, for each kind of box.
_GRAVE_BOX = _RED, "#fbe4e1"
_CAUTION_BOX = _AMBER, "#fff4dc"
_BY_HAND_BOX = "#1f4e8c", "#e6eefa"
_BODY = ParagraphStyle("body", fontName=FONT, fontSize=8.5, leading=11.5, spaceAfter=3)
_SMALL = ParagraphStyle("small", _BODY, fontSize=7.5, leading=9.5, textColor=_GREY, spaceAfter=0)
_ANSWER = ParagraphStyle("answer", _BODY, fontName=BOLD, fontSize=10, leading=12.5, spaceAfter=1)
_HEADING = ParagraphStyle("heading", _ANSWER, spaceBefore=10, spaceAfter=4, keepWithNext=True)
_LONE_HEADING = ParagraphStyle("lone heading", _HEADING, keepWithNext=False)
#: The height of a heading, a table's header, and its first two rows.
_ROOM_TO_START = 130
#: The height of a box's heading and its first two lines.
_ROOM_FOR_A_BOX = 60
_TABLE_LINES = [
    ("VALIGN", (0, 0), (-1, -1), "TOP"),
    ("LINEBELOW", (0, 0), (-1, -1), 0.4, "#dde2e8"),
    ("LINEBELOW", (0, 0), (-1, 0), 0.6, colors.black),
]

_NARROW_PADDING = [(side, (0, 0), (-1, -1), 3) for side in ("LEFTPADDING", "RIGHTPADDING")]


@cache
def _load_fonts() -> set[int]:
    """Register the fonts with ReportLab, and return the code points that they can show."""
    regular = TTFont(FONT, font_file())
    bold = TTFont(BOLD, font_file(bold=True))
    pdfmetrics.registerFont(regular)
    pdfmetrics.registerFont(bold)
    pdfmetrics.registerFontFamily(FONT, normal=FONT, bold=BOLD)
    return set(bold.face.charToGlyph)


def lacking_letters(text: str) -> str:
    """The letters of a text that the PDF's font lacks, each once."""
    lacking = (letter for letter in "".join(text.split()) if ord(letter) not in _load_fonts())
    return "".join(dict.fromkeys(lacking))


def _plain(text: str) -> str:
    """``text`` on one line, with a question mark for each letter that the font lacks."""
    known = _load_fonts()
    return "".join(letter if ord(letter) in known else "?" for letter in " ".join(text.split()))


def _text(text: str, style: ParagraphStyle = _BODY, lead: str = "", colour: str = "") -> Paragraph:
    """A paragraph of escaped text, after any ``lead`` in bold."""
    markup = escape(_plain(text))
    if lead:
        markup = f"<b>{escape(_plain(lead))}</b> {markup}"
    if colour:
        markup = f'<font color="{colour}">{markup}</font>'
    return Paragraph(markup, style)


def _box(
    heading: str, lines: Iterable[tuple[str, str]], colours: tuple[str, str]
) -> list[Flowable]:
    """A tinted box, if there are any ``lines``. Each is a lead, which may be empty, and a text."""
    rows = [[_text(text, lead=f"{lead}:" if lead else "")] for lead, text in lines]
    if not rows:
        return []
    ink, background = colours
    style = [("BACKGROUND", (0, 0), (-1, -1), background), ("LINEBEFORE", (0, 0), (0, -1), 3, ink)]
    cells = [[_text(heading, _ANSWER, colour=ink)], *rows]
    table = Table(cells, [_WIDTH], style=style, repeatRows=1, splitInRow=1)
    return [CondPageBreak(_ROOM_FOR_A_BOX), table, Spacer(0, 6)]


def _without_leads(texts: Iterable[str]) -> list[tuple[str, str]]:
    return [("", text) for text in texts]


def _task_table(brief: Briefing) -> Table:
    def cell(cell: Cell, colour: str = "") -> list[Paragraph]:
        return [
            _text(cell.text, _ANSWER, colour=colour),
            *(_text("", _SMALL, lead=line, colour=_AMBER) for line in cell.alerts),
            *(_text(line, _SMALL) for line in cell.details),
        ]

    columns = "", "Task", "Did it work?", "Side", "Distance to the lesion"
    header = [_text(column, _SMALL) for column in columns]
    rows = [
        [
            "",
            cell(row.task),
            cell(row.worked, _VERDICT_COLOURS[row.verdict]),
            cell(row.side),
            cell(row.lesion),
        ]
        for row in brief.rows
    ]
    swatches = [("BACKGROUND", (0, k), (0, k), row.colour) for k, row in enumerate(brief.rows, 1)]
    widths = [_WIDTH * share for share in (0.025, 0.225, 0.19, 0.23, 0.33)]
    return Table(
        [header, *rows],
        widths,
        style=[*_TABLE_LINES, *swatches],
        repeatRows=1,
        splitInRow=1,
        spaceAfter=6,
    )


def _legend(scene: Scene, results: Sequence[Result]) -> Paragraph:
    keys = [(each.colour, "■", f"{each.title} ({briefing.threshold_of(each)})") for each in results]
    if scene.lesions:
        keys.append((_LESION_KEY_COLOUR, "□", "lesion"))
    marks = (
        f'<font color="{briefing.in_hex(ink)}" size="10">{sign}</font>&nbsp;{escape(_plain(name))}'
        for ink, sign, name in keys
    )
    return Paragraph(" &nbsp; ".join(marks), ParagraphStyle("legend", _BODY, spaceBefore=3))


def _how_to_read(scene: Scene, backdrop: Underlay | None = None) -> Paragraph:
    loss = "A pale mesh is brain in which a run has lost its signal. " if scene.signal_loss else ""
    radiological = "Radiological convention: the patient’s left is on the right."
    return _text(
        "Solid colour is activated. Stripes in a white rim are where tasks overlap. Dotted colour "
        "is deactivated. "
        f"Hatched grey has no data for some task. {loss}"
        f"Shown on {(backdrop or scene.backdrop).description}.",
        _SMALL,
        lead=radiological if scene.oriented else "Left and right are not known.",
    )


def _overviews(scene: Scene) -> Iterator[Flowable]:
    """The same three planes on each anatomical image."""
    where = "the lesion" if scene.lesions else f"the peak of {scene.usable[0].title}"
    backdrops = {f"Through {where}": scene.backdrop}
    for title, image in scene.other_images.items():
        backdrops[f"Through {where}, on the {title}"] = image
    for heading, backdrop in backdrops.items():
        picture = three_planes(scene, scene.usable, scene.centre, _WIDTH, backdrop)
        legend = _legend(scene, scene.usable), _how_to_read(scene, backdrop)
        yield KeepTogether([_text(heading, _HEADING), picture, *legend])


def _surface(scene: Scene) -> Iterator[Flowable]:
    if strips := surface_strips(scene, _WIDTH):
        legend = _legend(scene, scene.usable), _text(surfaces.LEGEND, _SMALL)
        yield KeepTogether([_text("On the surface", _HEADING), *strips, *legend])


def _slices(scene: Scene) -> Iterator[Flowable]:
    heading = _text("All tasks, from below upwards" if scene.oriented else "All tasks", _HEADING)
    legend = _legend(scene, scene.usable), _how_to_read(scene)
    yield KeepTogether([heading, *montage(scene, _WIDTH), *legend])
    if len(scene.usable) == 1 and not scene.lesions:
        return
    for result in scene.usable:
        picture = three_planes(scene, [result], scene.peak(result), _WIDTH)
        heading = _text(f"{result.title}, through its peak", _HEADING)
        yield KeepTogether([heading, picture, _legend(scene, [result])])


def _table(
    heading: str,
    shares: Mapping[str, float],
    rows: Sequence[Sequence[str]],
    note: str,
) -> list[Flowable]:
    """A table with its heading and a ``note`` below, if it has rows.

    ``shares`` has each column's name and relative width. An empty column is left out. A row of one
    cell is a subheading, which spans the table and stays with the next row.
    """
    if not rows:
        return []
    full_rows = [row for row in rows if len(row) > 1]
    filled = [k for k in range(len(shares)) if any(row[k] for row in full_rows)]
    cells = []
    style = list[tuple[object, ...]](_TABLE_LINES)
    for number, row in enumerate([[*shares], *rows]):
        if len(row) > 1:
            cells.append([_text(row[k], _SMALL, colour="black") for k in filled])
            continue
        cells.append([_text("", _SMALL, lead=row[0], colour="black")])
        style += [("SPAN", (0, number), (-1, number)), ("NOSPLIT", (0, number), (-1, number + 1))]
    widths = np.array([*shares.values()])[filled]
    table = Table(
        cells,
        list(widths * _WIDTH / widths.sum()),
        style=[*style, *_NARROW_PADDING],
        repeatRows=1,
        splitInRow=1,
    )
    return [*_heading_with_room(heading), table, Spacer(0, 3), _text(note, _SMALL)]


def _heading_with_room(text: str) -> list[Flowable]:
    """The heading of what may run over a page's end. It goes where there is room for a start."""
    return [CondPageBreak(_ROOM_TO_START), _text(text, _LONE_HEADING)]


def _by_task(tasks: Iterable[tuple[str, Sequence[Sequence[str]]]]) -> list[Sequence[str]]:
    """The rows of each task that has any, under a subheading with its title."""
    rows: list[Sequence[str]] = []
    for title, task_rows in tasks:
        if task_rows:
            rows += [[textwrap.shorten(title, 300)], *task_rows]
    return rows


def _language(agreement: language.Agreement) -> list[Flowable]:
    rows = []
    for region, sides, verdict in agreement.rows:
        by_task = (f"{task}: {side}" for task, side in zip(agreement.tasks, sides, strict=True))
        rows.append((region, "; ".join(by_task), verdict))
    shares = {"Region": 0.22, "Tasks": 0.56, "Together": 0.22}
    table = _table("Do the language tasks agree?", shares, rows, language.ABOUT)
    return [*table, *(_text(conjunction.words) for conjunction in agreement.shared)]


def _areas(brief: Briefing) -> list[Flowable]:
    shares = dict(zip(areas.HEADER, (14, 9, 15, 15, 46, 11, 10), strict=True))
    rows = _by_task((row.task.text, [area.cells for area in row.areas]) for row in brief.rows)
    return _table("Areas", shares, rows, areas.ABOUT)


def _possible_areas(results: Sequence[Result]) -> list[Flowable]:
    shares = {"Area": 20, "Volume": 9, "Peak x, y, z (mm)": 16, "Place": 45, "To the lesion": 12}

    def cells(result: Result) -> list[Sequence[str]]:
        rows = areas.possible_rows(result, largest=0)
        return [(row.area, row.volume, row.centre, row.place, row.lesion) for row in rows]

    rows = _by_task((result.title, cells(result)) for result in results)
    note = "They have some evidence, but too little to be marked. The pictures do not show them."
    return _table("Possible areas near the lesion, or where expected", shares, rows, note)


def _regions(brief: Briefing) -> list[Flowable]:
    shares = {"Region": 30, "Side": 32, "Saved index": 12, "Mean": 9, "Range": 17}
    rows = _by_task((row.task.text, list(map(astuple, row.regions))) for row in brief.rows)
    return _table("Side by region", shares, rows, briefing.BY_REGION)


def _findings(results: Sequence[Result], brief: Briefing, remarks: Remarks) -> list[Flowable]:
    if remarks.findings is None:
        heading = "Findings in words"
        lines = remarks.draft or findings_paragraph(results, brief, remarks)
    else:
        heading = "Findings in words, edited by hand"
        lines = remarks.findings.splitlines()
    return [*_heading_with_room(heading), *map(_text, lines)] if lines else []


def _opening(brief: Briefing, remarks: Remarks) -> Iterator[Flowable]:
    """What must be read first: grave warnings, the table of tasks, and the cautions."""
    yield from _box("Missing or out of date", _without_leads(remarks.missing), _GRAVE_BOX)
    yield from _box(HEADINGS["grave"], brief.headlines["grave"], _GRAVE_BOX)
    yield _text("", lead=remarks.approval or briefing.NOT_APPROVED)
    if remarks.made_from:
        yield _text(remarks.made_from, _SMALL)
    yield _task_table(brief)
    yield _text(briefing.UNCOUPLING, lead=briefing.UNMARKED)
    yield from _box(briefing.UNEXPORTED, _without_leads(remarks.unexported), _CAUTION_BOX)
    yield from _box(briefing.UNASSIGNED, _without_leads(remarks.unassigned), _CAUTION_BOX)
    yield from _box(briefing.DECIDE_AGAIN, _without_leads(remarks.decisions), _CAUTION_BOX)
    yield from _box(briefing.BY_HAND, brief.by_hand, _BY_HAND_BOX)
    yield from _box(HEADINGS["caution"], brief.headlines["caution"], _CAUTION_BOX)
    if remarks.skipped:
        yield _text("Some scans or tasks were skipped; see the notes.")


def _warnings_in_full(brief: Briefing, remarks: Remarks) -> Iterator[Flowable]:
    yield from _heading_with_room("Warnings in full, and notes")
    for severity, warnings in brief.warnings.items():
        for tasks, text in warnings:
            yield _text(text, _SMALL, lead=f"{HEADINGS[severity]} ({tasks}):")
    for text in remarks.skipped:
        yield _text(text, _SMALL, lead="Skipped:")
    for text in brief.footnotes:
        yield _text(text, _SMALL)


def _story(results: Sequence[Result], remarks: Remarks) -> Iterator[Flowable]:
    """The whole content, in the order of the pages."""
    brief = briefing.brief(results)
    scenes = [scene for scene in scenes_of(results) if scene.usable]
    yield from _opening(brief, remarks)
    for scene in scenes:
        yield from _overviews(scene)
    for scene in scenes:
        yield from _surface(scene)
    yield from _areas(brief)
    yield from map(_text, areas.about_names(results))
    yield from _possible_areas(results)
    for agreement in language.agreements(results):
        yield from _language(agreement)
    yield from _findings(results, brief, remarks)
    yield from _warnings_in_full(brief, remarks)
    for scene in scenes:
        yield from _slices(scene)
    yield from _regions(brief)


def _draw_header_and_footer(
    title: str, approval: str, canvas: Canvas, document: SimpleDocTemplate
) -> None:
    left = _MARGIN + 6
    top = A4[1] - _MARGIN
    heading = _plain(f"Functional MRI: {title}")
    size_that_fits = _WIDTH / pdfmetrics.stringWidth(heading, BOLD, 1)
    canvas.saveState()
    canvas.setFont(BOLD, min(13, size_that_fits))
    canvas.drawString(left, top - 6, heading)
    canvas.setFont(FONT, 7.5)
    canvas.drawString(left, 24, f"dualres-bids {full_version()}")
    canvas.drawString(left, 14, _plain(approval))
    canvas.drawRightString(left + _WIDTH, 24, f"Page {document.page}")
    canvas.setFont(BOLD, 7.5)
    canvas.setFillColor(_RED)
    canvas.drawString(left, top - 19, briefing.RESEARCH)
    canvas.restoreState()


def render_pdf(title: str, results: Sequence[Result], remarks: Remarks) -> bytes:
    """The PDF, with ``title`` on every page. The same input gives the same bytes."""
    _load_fonts()
    buffer = io.BytesIO()
    document = SimpleDocTemplate(
        buffer,
        pagesize=A4,
        topMargin=_MARGIN + 22,
        bottomMargin=_MARGIN,
        leftMargin=_MARGIN,
        rightMargin=_MARGIN,
        invariant=True,
        title="Functional MRI",
        author="dualres-bids",
        subject=briefing.RESEARCH,
    )
    on_page = partial(_draw_header_and_footer, title, remarks.approval)
    document.build(list(_story(results, remarks)), onFirstPage=on_page, onLaterPages=on_page)
    return buffer.getvalue()
