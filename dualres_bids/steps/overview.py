"""Gather finished fits and failures into each subject's page, and into the group's."""

from pathlib import Path

from ..datasets.layout.names import Names, fits_of
from ..errors import DualresError, NothingMatchedError
from ..files import publish
from ..notices import Code, Notice
from ..records.findings import Failures, Summary
from ..records.results import Result, stored_result, stored_title, told_apart
from ..records.store import load, save
from ..reports import group
from ..reports.page import render
from ..resources import workers_for
from ..text import read_text, to_tsv


def _failure_file(folder: Path) -> Path:
    return folder.parent / "logs" / f"{folder.name}_failures.json"


def record_failures(folder: Path, record: Failures) -> None:
    """Keep what went wrong in a subject's latest run, for the pages to show."""
    if record.errors or record.skipped or record.outdated:
        save(_failure_file(folder), record)
    else:
        _failure_file(folder).unlink(missing_ok=True)


def failures_of(folder: Path) -> Failures:
    """What `record_failures` kept."""
    path = _failure_file(folder)
    return load(path, Failures) if path.exists() else Failures()


def current_result(names: Names, place: int) -> Result:
    """A published fit, with a warning if a later run of the app did not renew it."""
    result = stored_result(names, place)
    if not (names.model and names.path("fit").name in failures_of(names.subject_folder).outdated):
        return result
    text = (
        "This map is from an earlier run, and a later one failed on it or no longer found its "
        "input; fit it again, or delete its files."
    )
    return result.warned([Notice(Code.OUTDATED, text)])


def write_subject_report(folder: Path) -> Path | None:
    """Gather the fits in a subject's ``folder`` into the page and the PDF beside it."""
    target = folder.with_name(f"{folder.name}.html")
    if not any(folder.glob("figures/sub-*_report.html")) and not target.exists():
        return None
    from ..reports.patient import render_patient
    from ..reports.pdf import render_pdf  # ReportLab is slow to import.

    record, results, sections = failures_of(folder), [], {}
    failures = list(record.failures)
    for place, names in enumerate(fits_of(folder)):
        title = stored_title(names)
        try:
            results.append(current_result(names, place))
            title = results[-1].title
        except DualresError as error:
            failures.append(f"{title} is missing from the table and the pictures. {error}")
        if names.path("report").exists():
            sections[place] = title, read_text(names.path("report"))
    results = told_apart(results)
    with workers_for(1):
        page = render_patient(
            folder.name, results, sections, folder.parent, failures, record.skipped
        )
        pdf = render_pdf(folder.name, results, failures, record.skipped)
    publish(
        {folder.with_name(f"{folder.name}.pdf"): pdf, target: page.encode("utf-8", "replace")},
        target,
    )
    return target


def write_group_report(output: Path, subjects: list[str]) -> Path:
    """Write one table and one page of every finished fit in ``output``, and of every failure."""
    paths = sorted(output.glob("sub-*/**/func/sub-*_summary.json"))
    rows = [group.summary_row(path.name, load(path, Summary)) for path in paths]
    if not rows:
        raise NothingMatchedError.at(output, "it holds no finished fit; run the participant level.")
    for path in sorted(output.glob("logs/sub-*_failures.json")):
        subject = path.name.removesuffix("_failures.json")
        failures = failures_of(output / subject).failures
        errors = [Notice(Code.RUN_FAILED, f"The latest run failed: {text}") for text in failures]
        if errors:
            rows.append(group.row_of(errors, participant_id=subject, status="failed"))
    rows.sort(key=lambda row: str(row["participant_id"]))
    rows = [row for row in rows if not subjects or str(row["participant_id"])[4:] in subjects]
    if not rows:
        raise NothingMatchedError.at(output, "it holds none of these subjects; check the labels.")
    table, html = output / "group.tsv", output / "group.html"
    page = render("group.html", title="All subjects", rows=rows)
    publish({table: to_tsv(group.COLUMNS, rows), html: page.encode()}, html)
    return html
