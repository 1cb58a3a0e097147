"""Write a fit's report."""

from pathlib import Path

from ..files import PathLike, write_text
from ..records.context import Context
from ..records.findings import Findings
from ..records.fit import Fit
from ..records.store import load
from ..reports import page
from ..resources import workers_for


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
    from ..reports.section import render_section  # Matplotlib is slow to import.

    fit, context = load(fit_file, Fit), load(context_file, Context)
    findings = load(findings_file, Findings)
    with workers_for(1):
        section = render_section(title, fit, context, findings)
    return write_text(out_file, page.render_page(title, [section]) if whole_page else section)
