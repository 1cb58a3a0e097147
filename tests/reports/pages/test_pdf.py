"""The layout of the PDF."""

import io

from pypdf import PdfReader

from dualres_bids.reports.findings.briefing import DECIDE_AGAIN, UNASSIGNED, Remarks
from dualres_bids.reports.pages.pdf import render_pdf
from tests.fmriprep import only


def test_a_title_of_any_length(dualres, three_tasks, tmp_path):
    dualres(
        "threshold",
        only(three_tasks, "*task-verbs*_fit.npz"),
        "-o",
        tmp_path / "x",
        "--title",
        "long " * 400,
    )
    assert "Left hemisphere" in "".join(
        " ".join(p.extract_text().split()) for p in PdfReader(tmp_path / "x_report.pdf").pages
    )


def test_no_heading_ends_a_page_of_the_pdf():
    headings = {UNASSIGNED, DECIDE_AGAIN, "Warnings in full, and notes"}
    for lines in range(24, 44):  # Each heading comes to a page's end with one of these.
        remarks = Remarks(["A line."] * lines, decisions=["Long " * 60], unassigned=["Long " * 60])
        for page in PdfReader(io.BytesIO(render_pdf("x", [], remarks))).pages:
            assert page.extract_text().strip().splitlines()[-1] not in headings
