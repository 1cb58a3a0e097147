"""Stage 8: the reports of a fit, of a subject and of the group."""

from pathlib import Path
from typing import Any

from ..errors import NothingMatchedError
from ..files import PathLike, publish, write_bytes, write_text
from ..reports import group, page
from ..resources import workers_for
from ..text import read_text, to_json, to_tsv
from .archive import FORMAT_VERSION, read_record
from .locate import load_context
from .stored import kernel_from, load_fit


def write_report(
    fit_file: PathLike,
    context_file: PathLike,
    findings_file: PathLike,
    out_file: PathLike,
    *,
    title: str,
    whole_page: bool = True,
) -> Path:
    """Write a fit's report, as a page or as a section for its subject's page."""
    from ..reports.section import Material, render_section  # Matplotlib is slow to import.

    fit, context = load_fit(fit_file), load_context(context_file)
    material = Material(
        field=fit.field,
        volumes=fit.data.volumes,
        standard=fit.data.standard,
        kernel=kernel_from(fit.summary["Covariance"]),
        doubt=fit.data.meta["OrientationDoubt"],
        arrays=fit.arrays | context.arrays,
        underlay=context.meta.get("Underlay"),
        sides_known=not context.meta["SidesWithheld"],
        findings=read_record(findings_file),
    )
    with workers_for(1):
        section = render_section(title, material)
    return write_text(out_file, page.render_page(title, [section]) if whole_page else section)


def _failure_file(folder: Path) -> Path:
    return folder.parent / "logs" / f"{folder.name}_failures.json"


def record_failures(folder: Path, messages: list[str]) -> None:
    """Keep what went wrong in a subject's latest run, for the pages to show."""
    if messages:
        write_bytes(
            _failure_file(folder), to_json({"Failures": messages, "FormatVersion": FORMAT_VERSION})
        )
    else:
        _failure_file(folder).unlink(missing_ok=True)


def _failures(folder: Path) -> list[str]:
    path = _failure_file(folder)
    return read_record(path)["Failures"] if path.exists() else []


def write_subject_report(folder: Path) -> Path | None:
    """Gather the sections in a subject's ``folder`` into the page beside it."""
    sections = [read_text(path) for path in sorted(folder.glob("figures/sub-*_report.html"))]
    target = folder.with_name(f"{folder.name}.html")
    if not sections and not target.exists():
        return None
    return write_text(target, page.render_page(folder.name, sections, _failures(folder)))


def write_group_report(output: Path, subjects: list[str]) -> Path:
    """Write one table and one page of every finished fit in ``output``, and of every failure."""
    paths = sorted(output.glob("sub-*/**/func/sub-*_summary.json"))
    rows = [group.summary_row(path.name, read_record(path)) for path in paths]
    if not rows:
        raise NothingMatchedError(f"{output}: it holds no finished fit; run the participant level.")
    blank: dict[str, Any] = dict.fromkeys(rows[0])
    for path in sorted(output.glob("logs/sub-*_failures.json")):
        subject = path.name.removesuffix("_failures.json")
        errors = [f"The latest run failed: {message}" for message in _failures(output / subject)]
        failed = {"status": "failed", "warning_count": len(errors), "warnings": errors}
        rows.append({**blank, "participant_id": subject, **failed})
    rows.sort(key=lambda row: row["participant_id"])
    rows = [row for row in rows if not subjects or row["participant_id"][4:] in subjects]
    if not rows:
        raise NothingMatchedError(f"{output}: it holds none of these subjects; check the labels.")
    table, html = output / "group.tsv", output / "group.html"
    flat = [{**row, "warnings": " ".join(row["warnings"])} for row in rows]
    publish({table: to_tsv(list(rows[0]), flat), html: group.render_group(rows).encode()}, html)
    return html
