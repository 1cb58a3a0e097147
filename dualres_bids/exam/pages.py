"""A subject's page and PDF, and the group's page."""

import re
from pathlib import Path

from ..errors import DualresError, NothingMatchedError
from ..files import publish
from ..notices import Code, Notice
from ..processes import helpers
from ..records.findings import Summary
from ..records.results import Result, told_apart
from ..records.store import load
from ..reports import group
from ..reports.briefing import Remarks
from ..reports.page import render, render_standing
from ..resources import usable_cpus, workers_for
from ..text import read_text, to_tsv
from .conjunctions import drop_stale_conjunctions, write_conjunctions
from .currency import (
    current_result,
    doubted_decisions,
    missing_in,
    outdated_notices,
    title_in,
    why_outdated,
    why_stale,
)
from .folder import SubjectFolder, subjects_in
from .manifest import Exported

#: The part of a page that says what is current. Those of earlier releases lack it.
_STANDING = re.compile(r"<main>(<!--standing-->.*?<!--/standing-->)?", re.DOTALL)
PAGE_BEHIND = (
    "The page and the PDF are older than the results, since a command has not finished; run it "
    "again, or run `dualres threshold` on the output."
)


def latest_exports(folder: SubjectFolder) -> list[Exported]:
    """The export in the subject's own folder for that, and any later one elsewhere."""
    written = [each for each in folder.manifest.exports if each.written]
    own = [each for each in written if each.in_place and any(folder.export.glob("*/*"))][-1:]
    return own + [each for each in written[-1:] if not each.in_place]


def export_standings(folder: SubjectFolder) -> list[tuple[str, bool]]:
    """A sentence on each of those, and whether that export is out of date."""
    standings = []
    for each in latest_exports(folder):
        where = f"in {folder.place(folder.export)}" if each.in_place else "written elsewhere"
        which = f"revision {each.revision}" if each.number else "of an earlier release"
        reason = why_stale(folder, each.selected, each.number)
        verdict = "is current" if each.number else "is checked when it is sent"
        verdict = f"is out of date: {reason}" if reason else verdict
        standings.append((f"The DICOM export {where} ({which}) {verdict}.", bool(reason)))
    return standings


def _with_standing(page: str, folder: SubjectFolder) -> bytes:
    reasons = {names.key: why_outdated(folder, names.key) for names in folder.fits}
    by_reason: dict[str, list[str]] = {}
    for key, reason in reasons.items():
        if reason:
            by_reason.setdefault(reason, []).append(title_in(folder, key))
    lines = [(f"Out of date ({'; '.join(own)}): {why}.", True) for why, own in by_reason.items()]
    if folder.manifest.shown != folder.states():
        lines.insert(0, (PAGE_BEHIND, True))
    html = render_standing(lines + export_standings(folder))
    marked = f"<main><!--standing-->{html}<!--/standing-->"
    return _STANDING.sub(lambda _: marked, page, count=1).encode("utf-8", "replace")


def post_standing(folder: SubjectFolder) -> None:
    """Renew just what the page says is current. That is quick, and so comes before any work."""
    drop_stale_conjunctions(folder)
    if folder.page.exists():
        page = folder.page.read_text("utf-8", "replace")
        folder.write_page(_with_standing(page, folder))


def _failures(folder: SubjectFolder) -> list[str]:
    """What the results lack, and what their export does."""
    return missing_in(folder) + [refusal.message for refusal in folder.manifest.refusals]


def _pdf_of(title: str, results: list[Result], remarks: Remarks) -> bytes:
    from ..reports.pdf import render_pdf  # ReportLab is slow to import.

    return render_pdf(title, results, remarks)


def write_subject_report(folder: SubjectFolder, cores: int | None = 1) -> Path | None:
    """Gather a subject's fits into the page and the PDF, unless none has a report.

    The maps that several fits share are renewed with them.
    """
    results, sections, missing = [], {}, _failures(folder)
    for place, names in enumerate(folder.fits):
        title = title_in(folder, names.key)
        try:
            results.append(current_result(folder, names))
        except DualresError as error:
            missing.append(f"{title} is missing from the table and the pictures. {error}")
        if names.path("report").exists():
            sections[place] = title, read_text(names.path("report"))
    results = told_apart(results)
    write_conjunctions(folder, results)
    if not (sections or folder.page.exists() or folder.pdf.exists()):
        return None
    manifest = folder.manifest
    remarks = Remarks(
        missing, manifest.skipped, doubted_decisions(folder), unassigned=manifest.unassigned
    )
    with workers_for(1), helpers(min(usable_cpus(cores), 2) - 1, "wrote the PDF") as helper:
        rendered = helper.later(_pdf_of, folder.name, results, remarks)
        from ..reports.patient import render_patient  # Slow to import.

        page = render_patient(folder.name, results, sections, folder.root, remarks)
        pdf = rendered()
    folder.manifest.shown = folder.states()
    folder.write_page(_with_standing(page, folder), pdf)
    folder.save()
    return folder.page


def _rows(folder: SubjectFolder) -> list[group.Row]:
    rows = []
    for names in folder.fits:
        summary = load(names.path("summary"), Summary)
        # To compare the inputs would be to read every run of the study.
        summary.notices[:0] = outdated_notices(folder, names.key, read_inputs=False)
        rows.append(group.summary_row(names.path("summary").name, summary))
    failures = _failures(folder)
    if errors := [Notice(Code.RUN_FAILED, f"The latest run failed: {text}") for text in failures]:
        rows.append(group.row_of(errors, participant_id=folder.name, status="failed"))
    return rows


def write_group_report(output: Path, subjects: list[str]) -> Path:
    """Write one table and one page of every finished fit in ``output``, and of every failure."""
    if not any(output.glob("sub-*/**/func/sub-*_summary.json")):
        raise NothingMatchedError.at(output, "it holds no finished fit; run the participant level.")
    labels = [label for label in subjects_in(output) if not subjects or label in subjects]
    if not (rows := [row for label in labels for row in _rows(SubjectFolder(output, label))]):
        raise NothingMatchedError.at(output, "it holds none of these subjects; check the labels.")
    table, html = output / "group.tsv", output / "group.html"
    page = render("group.html", title="All subjects", rows=rows)
    publish({table: to_tsv(group.COLUMNS, rows), html: page.encode()}, html)
    return html
