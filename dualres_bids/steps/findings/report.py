"""Write a fit's report."""

from dataclasses import replace
from pathlib import Path

from ...files import PathLike, digest_of, digest_of_values, write_bytes, write_text
from ...records.findings import Findings
from ...records.fit import Fit
from ...records.results import Result
from ...records.store import load, load_context
from ...reports.findings.briefing import Remarks
from ...resources import workers_for
from ...version import full_version


def write_report(
    fit_file: PathLike,
    context_file: PathLike,
    findings_file: PathLike,
    out_dir: Path,
    *,
    title: str,
    whole_page: bool = True,
    task: str | None = None,
    stored_as: Path | None = None,
    earlier_report: Path | None = None,
) -> dict[str, Path]:
    """Write the ``report``: a whole page with its ``pdf``, or a section for a subject's page.

    ``task`` is the fit's name in plain words. The fit will be ``stored_as`` a file beside the page.
    An ``earlier_report`` of the same fit saves drawing most figures again.
    """
    # The reports' libraries are slow to import.
    from ...reports.pages.fit_section import render_section

    fit = load(fit_file, Fit)
    findings = load(findings_file, Findings)
    context = load_context(context_file, fit.data)
    # Earlier figures are reused only if they were drawn from the same files by the same version.
    basis = digest_of_values(
        digest_of(Path(fit_file)), digest_of(Path(context_file)), full_version()
    )
    earlier_html = ""
    if earlier_report and earlier_report.is_file():
        earlier_html = earlier_report.read_text("utf-8", "replace")
    with workers_for(1):
        section = render_section(title, fit, context, findings, basis, earlier_html)
        if not whole_page:
            return {"report": write_text(out_dir / "report.html", section)}
        from ...reports.pages.patient import render_patient
        from ...reports.pages.pdf import render_pdf

        result = Result.of(task or title, fit, context, findings.summary)
        result = replace(result, fit_file=stored_as)
        folder = stored_as and stored_as.parent
        remarks = Remarks(label=title)
        page = render_patient(title, [result], {0: (result.title, section)}, folder, remarks)
        return {
            "report": write_text(out_dir / "report.html", page),
            "pdf": write_bytes(out_dir / "report.pdf", render_pdf(title, [result], remarks)),
        }
