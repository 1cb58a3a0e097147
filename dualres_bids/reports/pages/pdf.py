"""The patient's summary and slices as a PDF."""

import io
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple
from functools import cache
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
from ...notices import HEADINGS, Severity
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

_MARGIN = 36
#: ReportLab keeps 6 points free inside the margins.
_WIDTH = A4[0] - 2 * _MARGIN - 12
_GREY, _RED = "#515b68", "#a31810"
_VERDICTS = {"good": "#1d6b3a", "fair": "#8a5a00", "poor": _RED}
_BODY = ParagraphStyle("body", fontName=FONT, fontSize=8.5, leading=11.5, spaceAfter=3)
_SMALL = ParagraphStyle("small", _BODY, fontSize=7.5, leading=9.5, textColor=_GREY, spaceAfter=0)
_ANSWER = ParagraphStyle("answer", _BODY, fontName=BOLD, fontSize=10, leading=12.5, spaceAfter=1)
_HEADING = ParagraphStyle("heading", _ANSWER, spaceBefore=10, spaceAfter=4, keepWithNext=True)
_LONE_HEADING = ParagraphStyle("lone heading", _HEADING, keepWithNext=False)
#: The points of a heading, a table's header, and its first two rows.
_ROOM_TO_START = 130
#: Those of a box's heading and its first two lines.
_ROOM_FOR_A_BOX = 60
_RULES = [
    ("VALIGN", (0, 0), (-1, -1), "TOP"),
    ("LINEBELOW", (0, 0), (-1, -1), 0.4, "#dde2e8"),
    ("LINEBELOW", (0, 0), (-1, 0), 0.6, colors.black),
]

_NARROW = [(side, (0, 0), (-1, -1), 3) for side in ("LEFTPADDING", "RIGHTPADDING")]


@cache
def _letters() -> set[int]:
    """Load the font, and say which letters it has."""
    fonts = [TTFont(name, font_file(name == BOLD)) for name in (FONT, BOLD)]
    for font in fonts:
        pdfmetrics.registerFont(font)
    pdfmetrics.registerFontFamily(FONT, normal=FONT, bold=BOLD)
    return set(fonts[1].face.charToGlyph)


def lacking_letters(text: str) -> str:
    """Those of a text that the PDF cannot show."""
    lacking = (each for each in "".join(text.split()) if ord(each) not in _letters())
    return "".join(dict.fromkeys(lacking))


def _plain(text: str) -> str:
    """``text`` with a question mark for each letter that the font lacks."""
    return "".join(
        letter if ord(letter) in _letters() else "?" for letter in " ".join(text.split())
    )


def _text(text: str, style: ParagraphStyle = _BODY, lead: str = "", colour: str = "") -> Paragraph:
    markup = (f"<b>{escape(_plain(lead))}</b> " if lead else "") + escape(_plain(text))
    return Paragraph(f'<font color="{colour}">{markup}</font>' if colour else markup, style)


def _box(heading: str, lines: Iterable[tuple[str, str]], ink: str, paper: str) -> list[Flowable]:
    rows = [[_text(text, lead=lead and f"{lead}:")] for lead, text in lines]
    style = [("BACKGROUND", (0, 0), (-1, -1), paper), ("LINEBEFORE", (0, 0), (0, -1), 3, ink)]
    cells = [[_text(heading, _ANSWER, colour=ink)], *rows]
    table = Table(cells, [_WIDTH], style=style, repeatRows=1, splitInRow=1)
    return [CondPageBreak(_ROOM_FOR_A_BOX), table, Spacer(0, 6)] if rows else []


def _tasks(brief: Briefing) -> Table:
    def cell(cell: Cell, colour: str = "") -> list[Paragraph]:
        return [
            _text(cell.text, _ANSWER, colour=colour),
            *(_text("", _SMALL, lead=line, colour=_VERDICTS["fair"]) for line in cell.alerts),
            *(_text(line, _SMALL) for line in cell.details),
        ]

    header = [
        _text(h, _SMALL) for h in ("", "Task", "Did it work?", "Side", "Distance to the lesion")
    ]
    rows = [
        [
            "",
            cell(row.task),
            cell(row.worked, _VERDICTS[row.verdict]),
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
        style=[*_RULES, *swatches],
        repeatRows=1,
        splitInRow=1,
        spaceAfter=6,
    )


def _legend(scene: Scene, results: Sequence[Result]) -> Paragraph:
    keys = [(each.colour, "■", f"{each.title} ({briefing.threshold_of(each)})") for each in results]
    if scene.lesions:
        keys.append(((0, 170, 60), "□", "lesion"))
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
    others = {f", on the {title}": image for title, image in scene.other_images.items()}
    for on, backdrop in {"": scene.backdrop, **others}.items():
        picture = three_planes(scene, scene.usable, scene.centre, _WIDTH, backdrop)
        legend = _legend(scene, scene.usable), _how_to_read(scene, backdrop)
        yield KeepTogether([_text(f"Through {where}{on}", _HEADING), picture, *legend])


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
    """A table, if it has rows. A row of one cell heads those below it.

    ``shares`` has each column's name, and its width against the others'. An empty one is left out.
    """
    if not rows:
        return []
    full_rows = [row for row in rows if row[1:]]
    filled = [k for k in range(len(shares)) if any(row[k] for row in full_rows)]
    cells = []
    style = list[tuple[object, ...]](_RULES)
    for number, row in enumerate([[*shares], *rows]):
        if row[1:]:
            cells.append([_text(row[k], _SMALL, colour="black") for k in filled])
            continue
        cells.append([_text("", _SMALL, lead=row[0], colour="black")])
        style += [("SPAN", (0, number), (-1, number)), ("NOSPLIT", (0, number), (-1, number + 1))]
    widths = np.array([*shares.values()])[filled]
    table = Table(
        cells,
        list(widths * _WIDTH / widths.sum()),
        style=[*style, *_NARROW],
        repeatRows=1,
        splitInRow=1,
    )
    return [*_heading_of_long(heading), table, Spacer(0, 3), _text(note, _SMALL)]


def _heading_of_long(text: str) -> list[Flowable]:
    """The heading of what may run over a page's end. It goes where there is room for a start."""
    return [CondPageBreak(_ROOM_TO_START), _text(text, _LONE_HEADING)]


def _by_task(tasks: Iterable[tuple[str, Sequence[Sequence[str]]]]) -> list[Sequence[str]]:
    return [row for name, own in tasks if own for row in ([textwrap.shorten(name, 300)], *own)]


def _language(found: language.Agreement) -> list[Flowable]:
    rows = [
        (region, "; ".join(map(": ".join, zip(found.tasks, sides, strict=True))), verdict)
        for region, sides, verdict in found.rows
    ]
    shares = {"Region": 0.22, "Tasks": 0.56, "Together": 0.22}
    table = _table("Do the language tasks agree?", shares, rows, language.ABOUT)
    return [*table, *(_text(each.words) for each in found.shared)]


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
    return [*_heading_of_long(heading), *map(_text, lines)] if lines else []


def render_pdf(title: str, results: Sequence[Result], remarks: Remarks) -> bytes:
    """The PDF, with ``title`` on every page."""
    left_out = remarks.missing
    skipped = remarks.skipped
    brief = briefing.brief(results)
    scenes = [scene for scene in scenes_of(results) if scene.usable]
    _letters()

    def warnings(severity: Severity, ink: str, paper: str) -> list[Flowable]:
        return _box(HEADINGS[severity], brief.headlines[severity], ink, paper)

    story = [
        *_box("Missing or out of date", (("", each) for each in left_out), _RED, "#fbe4e1"),
        *warnings("grave", _RED, "#fbe4e1"),
        _text("", lead=remarks.approval or briefing.NOT_APPROVED),
        *([_text(remarks.made_from, _SMALL)] if remarks.made_from else []),
        _tasks(brief),
        _text(briefing.UNCOUPLING, lead=briefing.UNMARKED),
        *_box(briefing.UNEXPORTED, (("", u) for u in remarks.unexported), "#8a5a00", "#fff4dc"),
        *_box(briefing.UNASSIGNED, (("", u) for u in remarks.unassigned), "#8a5a00", "#fff4dc"),
        *_box(briefing.DECIDE_AGAIN, (("", d) for d in remarks.decisions), "#8a5a00", "#fff4dc"),
        *_box(briefing.BY_HAND, brief.by_hand, "#1f4e8c", "#e6eefa"),
        *warnings("caution", "#8a5a00", "#fff4dc"),
        *([_text("Some scans or tasks were skipped; see the notes.")] if skipped else []),
        *(part for scene in scenes for part in _overviews(scene)),
        *(part for scene in scenes for part in _surface(scene)),
        *_areas(brief),
        *map(_text, areas.about_names(results)),
        *_possible_areas(results),
        *(part for found in language.agreements(results) for part in _language(found)),
        *_findings(results, brief, remarks),
        *_heading_of_long("Warnings in full, and notes"),
        *(
            _text(text, _SMALL, f"{HEADINGS[severity]} ({tasks}):")
            for severity, own in brief.warnings.items()
            for tasks, text in own
        ),
        *(_text(text, _SMALL, "Skipped:") for text in skipped),
        *(_text(text, _SMALL) for text in brief.footnotes),
        *(part for scene in scenes for part in _slices(scene)),
        *_regions(brief),
    ]

    def frame(canvas: Canvas, document: SimpleDocTemplate) -> None:
        left = _MARGIN + 6
        top = A4[1] - _MARGIN
        heading = _plain(f"Functional MRI: {title}")
        canvas.saveState()
        canvas.setFont(BOLD, min(13, _WIDTH / pdfmetrics.stringWidth(heading, BOLD, 1)))
        canvas.drawString(left, top - 6, heading)
        canvas.setFont(FONT, 7.5)
        canvas.drawString(left, 24, f"dualres-bids {full_version()}")
        canvas.drawString(left, 14, _plain(remarks.approval))
        canvas.drawRightString(left + _WIDTH, 24, f"Page {document.page}")
        canvas.setFont(BOLD, 7.5)
        canvas.setFillColor(_RED)
        canvas.drawString(left, top - 19, briefing.RESEARCH)
        canvas.restoreState()

    buffer = io.BytesIO()
    margins = dict.fromkeys(("leftMargin", "rightMargin", "bottomMargin"), _MARGIN)
    about = {"title": "Functional MRI", "author": "dualres-bids", "subject": briefing.RESEARCH}
    document = SimpleDocTemplate(
        buffer, pagesize=A4, topMargin=_MARGIN + 22, invariant=True, **margins, **about
    )
    document.build(story, onFirstPage=frame, onLaterPages=frame)
    return buffer.getvalue()
