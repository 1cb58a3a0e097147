"""Write a subject's page and PDF, and the group's page."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import DualresError, NothingMatchedError
from ..files import publish
from ..notices import Code, Notice
from ..processes import helpers
from ..records.findings import Failure, Summary
from ..records.results import Result, with_distinct_titles
from ..records.store import load
from ..reports.findings.briefing import NOT_APPROVED, Remarks
from ..reports.pages import group
from ..reports.pages.templating import render, render_status
from ..resources import usable_cpus, workers_for
from ..text import read_text, to_tsv
from .conjunctions import drop_stale_conjunctions, write_conjunctions
from .folder import SubjectFolder, subjects_in
from .manifest import ExportEntry
from .staleness import (
    current_approval,
    current_result,
    doubted_decisions,
    edited_findings,
    missing_in,
    outdated_notices,
    shown_code,
    title_in,
    why_outdated,
    why_stale,
)

if TYPE_CHECKING:
    from ..reports.pages.patient import Live

#: The part of a page that says what is current. Those of earlier releases lack it.
_STATUS_BLOCK = re.compile(r"<main>(<!--standing-->.*?<!--/standing-->)?", re.DOTALL)
#: The warning for a page that `is_page_behind`.
PAGE_BEHIND = (
    "The page and the PDF are older than the results, since a command has not finished; run it "
    "again, or run `dualres threshold` on the output."
)


def latest_exports(folder: SubjectFolder) -> list[ExportEntry]:
    """Return the export in the subject's folder ``dicom/sub-X``, and any later one elsewhere."""
    written = [export for export in folder.manifest.exports if export.written]
    in_place = [export for export in written if export.in_place]
    latest = []
    if in_place and folder.has_export:
        latest.append(in_place[-1])
    if written and not written[-1].in_place:
        latest.append(written[-1])
    return latest


def export_statuses(folder: SubjectFolder) -> list[tuple[str, bool]]:
    """Return a sentence on each of the `latest_exports`, with whether it is out of date."""
    statuses = []
    for export in latest_exports(folder):
        where = f"in {folder.place(folder.export)}" if export.in_place else "written elsewhere"
        which = f"revision {export.revision}" if export.number else "of an earlier release"
        reason = why_stale(folder, export.selected, export.number, export.signature)
        if reason:
            verdict = f"is out of date: {reason}"
        else:
            verdict = "is current" if export.number else "is checked when it is sent"
            if not export.signature and current_approval(folder):
                verdict += ", but does not have the approval"
        statuses.append((f"The DICOM export {where} ({which}) {verdict}.", bool(reason)))
    return statuses


def _approval_words(folder: SubjectFolder) -> str:
    approval = current_approval(folder)
    return approval.signature.words(approval.revision) if approval else ""


def approval_status(folder: SubjectFolder) -> str:
    """Return a sentence on whether the maps are approved."""
    if not (approval := folder.manifest.approval):
        return NOT_APPROVED
    withdrawn = (
        f"The approval by {approval.signature.name} of revision {approval.revision} is withdrawn, "
        "since something has changed."
    )
    return _approval_words(folder) or withdrawn


def with_status(page: str, folder: SubjectFolder, is_new: bool = False) -> bytes:
    """Return the page with a block at its top that says what is current.

    A page that ``is_new`` has just been made from the results, and so gets no warning that it is
    older than they are.
    """
    titles_by_reason: dict[str, list[str]] = {}
    for paths in folder.fits:
        if reason := why_outdated(folder, paths.key):
            titles_by_reason.setdefault(reason, []).append(title_in(folder, paths.key))
    # Each sentence comes with whether it is a warning.
    lines = [
        (f"Out of date ({'; '.join(titles)}): {reason}.", True)
        for reason, titles in titles_by_reason.items()
    ]
    if not is_new and folder.manifest.shown != folder.page_digests():
        lines.insert(0, (PAGE_BEHIND, True))
    lines.append((approval_status(folder), False))
    lines += export_statuses(folder)
    block = f"<main><!--standing-->{render_status(lines)}<!--/standing-->"
    return _STATUS_BLOCK.sub(lambda _: block, page, count=1).encode("utf-8", "replace")


def update_page_status(folder: SubjectFolder) -> None:
    """Renew only the page's block of what is current, and remove stale conjunction masks.

    This is quick, so commands do it before any work that a kill could cut short.
    """
    drop_stale_conjunctions(folder)
    if folder.page.exists():
        page = folder.page.read_text("utf-8", "replace")
        folder.write_page(with_status(page, folder))


def _failures(folder: SubjectFolder) -> list[str]:
    """Return a sentence on each thing that the results or their export lack."""
    return missing_in(folder) + [refusal.message for refusal in folder.manifest.refusals]


def _plain_message(refusal: Failure) -> str:
    """Return a refusal for a clinician: without the fit's path, and without warnings' codes."""
    return re.sub(r" \[[a-z-]+\]", "", refusal.message.replace(f", {refusal.file}:", ":"))


@dataclass(frozen=True)
class ReportContents:
    """What a subject's page and PDF are made from.

    ``sections`` has each fit's title and stored HTML, by its position on the page. ``shown`` is the
    `shown_code` of all this.
    """

    title: str
    root: Path
    results: list[Result]
    sections: dict[int, tuple[str, str]]
    remarks: Remarks
    shown: str

    @classmethod
    def of(cls, folder: SubjectFolder) -> "ReportContents":
        """Gather the contents from the fits on disk."""
        results = []
        sections = {}
        missing = missing_in(folder)
        for position, paths in enumerate(folder.fits):
            title = title_in(folder, paths.key)
            try:
                results.append(current_result(folder, paths))
            except DualresError as error:
                missing.append(f"{title} is missing from the table and the pictures. {error}")
            if paths.path("report").exists():
                sections[position] = title, read_text(paths.path("report"))
        remarks = Remarks(
            missing,
            folder.manifest.skipped,
            doubted_decisions(folder),
            unassigned=folder.manifest.unassigned,
            label=folder.name,
            findings=edited_findings(folder),
            approval=_approval_words(folder),
            unexported=list(map(_plain_message, folder.manifest.refusals)),
        )
        shown = shown_code(folder)
        return cls(
            folder.name, folder.root, with_distinct_titles(results), sections, remarks, shown
        )

    def pdf(self) -> bytes:
        """Render the PDF."""
        from ..reports.pages.pdf import render_pdf  # ReportLab is slow to import.

        return render_pdf(self.title, self.results, self.remarks)

    def page(self, live: "Live | None" = None) -> str:
        """Render the page, without its block of what is current. ``live`` is for a review."""
        from ..reports.pages.patient import render_patient  # Slow to import.

        parts = self.title, self.results, self.sections, self.root, self.remarks
        return render_patient(*parts, shown=self.shown, live=live)


def publish_report(folder: SubjectFolder, page: str, pdf: bytes) -> None:
    """Put in place a ``page`` and a ``pdf`` that show the folder as it is, and record that."""
    approval = folder.manifest.approval
    if approval and not current_approval(folder):
        approval.withdrawn = True  # It stays withdrawn, even if the change is taken back.
    folder.write_page(with_status(page, folder, is_new=True), pdf)
    folder.manifest.shown = folder.page_digests()
    folder.save()


def write_subject_report(folder: SubjectFolder, cores: int | None = 1) -> Path | None:
    """Gather a subject's fits into the page and the PDF, and return the page's path.

    It returns ``None`` if nobody has asked for reports. The conjunction masks are renewed anyway.
    """
    contents = ReportContents.of(folder)
    write_conjunctions(folder, contents.results)
    has_reports = folder.page.exists() or folder.pdf.exists()
    if not (contents.sections or has_reports or folder.manifest.approval):
        return None
    count = min(usable_cpus(cores), 2) - 1  # One helper process, if there is a second core.
    with workers_for(1), helpers(count, "wrote the PDF") as helper:
        pdf = helper.later(contents.pdf)
        publish_report(folder, contents.page(), pdf())
    return folder.page


def renew_group_report(folder: SubjectFolder) -> None:
    """Write the group's table and page again, if the output has them."""
    if (folder.root / "group.tsv").exists() and folder.fits:
        write_group_report(folder.root, [])


def _group_rows(folder: SubjectFolder) -> list[group.Row]:
    """Return a subject's rows in the group's table: one for each fit, and one for any failures."""
    rows = []
    for paths in folder.fits:
        summary = load(paths.path("summary"), Summary)
        # The inputs are not compared, since that would read every run of the study.
        summary.notices[:0] = outdated_notices(folder, paths.key, read_inputs=False)
        rows.append(group.summary_row(paths.path("summary").name, summary))
    failures = _failures(folder)
    if failures:
        errors = [Notice(Code.RUN_FAILED, f"The latest run failed: {text}") for text in failures]
        rows.append(group.row_of(errors, participant_id=folder.name, status="failed"))
    return rows


def write_group_report(output: Path, subjects: list[str]) -> Path:
    """Write one table and one page of every finished fit in ``output``, and of every failure."""
    if not any(output.glob("sub-*/**/func/sub-*_summary.json")):
        raise NothingMatchedError.at(output, "it holds no finished fit; run the participant level.")
    labels = [label for label in subjects_in(output) if not subjects or label in subjects]
    rows = [row for label in labels for row in _group_rows(SubjectFolder(output, label))]
    if not rows:
        raise NothingMatchedError.at(output, "it holds none of these subjects; check the labels.")
    table = output / "group.tsv"
    html = output / "group.html"
    page = render("group.html", title="All subjects", rows=rows)
    publish({table: to_tsv(group.COLUMNS, rows), html: page.encode()}, seal=html)
    return html
