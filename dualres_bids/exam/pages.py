"""A subject's page and PDF, and the group's page."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import DualresError, NothingMatchedError
from ..files import publish
from ..notices import Code, Notice
from ..processes import helpers
from ..records.findings import Failure, Summary
from ..records.results import Result, told_apart
from ..records.store import load
from ..reports.findings.briefing import NOT_APPROVED, Remarks
from ..reports.pages import group
from ..reports.pages.templating import render, render_standing
from ..resources import usable_cpus, workers_for
from ..text import read_text, to_tsv
from .conjunctions import drop_stale_conjunctions, write_conjunctions
from .currency import (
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
from .folder import SubjectFolder, subjects_in
from .manifest import Exported

if TYPE_CHECKING:
    from ..reports.pages.patient import Live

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
        reason = why_stale(folder, each.selected, each.number, each.signature)
        verdict = "is current" if each.number else "is checked when it is sent"
        if not each.signature and current_approval(folder):
            verdict += ", but does not have the approval"
        verdict = f"is out of date: {reason}" if reason else verdict
        standings.append((f"The DICOM export {where} ({which}) {verdict}.", bool(reason)))
    return standings


def _approval_words(folder: SubjectFolder) -> str:
    approval = current_approval(folder)
    return approval.signature.words(approval.revision) if approval else ""


def approval_standing(folder: SubjectFolder) -> str:
    """A sentence on whether the maps are approved."""
    if not (approval := folder.manifest.approval):
        return NOT_APPROVED
    withdrawn = (
        f"The approval by {approval.signature.name} of revision {approval.revision} is withdrawn, "
        "since something has changed."
    )
    return _approval_words(folder) or withdrawn


def with_standing(page: str, folder: SubjectFolder, is_new: bool = False) -> bytes:
    """A page with what is current at its top. One that ``is_new`` is not behind."""
    reasons = {names.key: why_outdated(folder, names.key) for names in folder.fits}
    by_reason: dict[str, list[str]] = {}
    for key, reason in reasons.items():
        if reason:
            by_reason.setdefault(reason, []).append(title_in(folder, key))
    lines = [(f"Out of date ({'; '.join(own)}): {why}.", True) for why, own in by_reason.items()]
    if not is_new and folder.manifest.shown != folder.showing():
        lines.insert(0, (PAGE_BEHIND, True))
    html = render_standing([*lines, (approval_standing(folder), False), *export_standings(folder)])
    marked = f"<main><!--standing-->{html}<!--/standing-->"
    return _STANDING.sub(lambda _: marked, page, count=1).encode("utf-8", "replace")


def post_standing(folder: SubjectFolder) -> None:
    """Renew just what the page says is current. That is quick, and so comes before any work."""
    drop_stale_conjunctions(folder)
    if folder.page.exists():
        page = folder.page.read_text("utf-8", "replace")
        folder.write_page(with_standing(page, folder))


def _failures(folder: SubjectFolder) -> list[str]:
    """What the results lack, and what their export does."""
    return missing_in(folder) + [refusal.message for refusal in folder.manifest.refusals]


def _without_file(refusal: Failure) -> str:
    """For a clinician, to whom neither a fit's path nor a warning's code says anything."""
    return re.sub(r" \[[a-z-]+\]", "", refusal.message.replace(f", {refusal.file}:", ":"))


@dataclass(frozen=True)
class Contents:
    """What a subject's page and PDF are made from. ``shown`` is the code of all that."""

    title: str
    root: Path
    results: list[Result]
    sections: dict[int, tuple[str, str]]
    remarks: Remarks
    shown: str

    @classmethod
    def of(cls, folder: SubjectFolder) -> "Contents":
        """Those of the fits on disk."""
        results = []
        sections = {}
        missing = missing_in(folder)
        for place, names in enumerate(folder.fits):
            title = title_in(folder, names.key)
            try:
                results.append(current_result(folder, names))
            except DualresError as error:
                missing.append(f"{title} is missing from the table and the pictures. {error}")
            if names.path("report").exists():
                sections[place] = title, read_text(names.path("report"))
        remarks = Remarks(
            missing,
            folder.manifest.skipped,
            doubted_decisions(folder),
            unassigned=folder.manifest.unassigned,
            label=folder.name,
            findings=edited_findings(folder),
            approval=_approval_words(folder),
            unexported=list(map(_without_file, folder.manifest.refusals)),
        )
        shown = shown_code(folder)
        return cls(folder.name, folder.root, told_apart(results), sections, remarks, shown)

    def pdf(self) -> bytes:
        """The PDF."""
        from ..reports.pages.pdf import render_pdf  # ReportLab is slow to import.

        return render_pdf(self.title, self.results, self.remarks)

    def page(self, live: "Live | None" = None) -> str:
        """The page, without its standing."""
        from ..reports.pages.patient import render_patient  # Slow to import.

        parts = self.title, self.results, self.sections, self.root, self.remarks
        return render_patient(*parts, shown=self.shown, live=live)


def publish_report(folder: SubjectFolder, page: str, pdf: bytes) -> None:
    """Put in place a page and a PDF of the folder as it is."""
    if (approval := folder.manifest.approval) and not current_approval(folder):
        approval.withdrawn = True  # Also if what has changed is put back.
    folder.write_page(with_standing(page, folder, is_new=True), pdf)
    folder.manifest.shown = folder.showing()
    folder.save()


def write_subject_report(folder: SubjectFolder, cores: int | None = 1) -> Path | None:
    """Gather a subject's fits into the page and the PDF, unless nobody has asked for those.

    The maps that several fits share are renewed with them.
    """
    contents = Contents.of(folder)
    write_conjunctions(folder, contents.results)
    were_made = folder.page.exists() or folder.pdf.exists()
    if not (contents.sections or were_made or folder.manifest.approval):
        return None
    with workers_for(1), helpers(min(usable_cpus(cores), 2) - 1, "wrote the PDF") as helper:
        pdf = helper.later(contents.pdf)
        publish_report(folder, contents.page(), pdf())
    return folder.page


def renew_group_report(folder: SubjectFolder) -> None:
    """Write the group's table and page again, if the output has them."""
    if (folder.root / "group.tsv").exists() and folder.fits:
        write_group_report(folder.root, [])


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
    table = output / "group.tsv"
    html = output / "group.html"
    page = render("group.html", title="All subjects", rows=rows)
    publish({table: to_tsv(group.COLUMNS, rows), html: page.encode()}, html)
    return html
