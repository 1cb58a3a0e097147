"""The first screen has one warning for each cause, in a clinician's words."""

import re

from pypdf import PdfReader

from dualres_bids.notices import Code, Notice
from dualres_bids.reports.findings.causes import CAUSES, headlines
from tests.faulty import ONSETS, Scan, write_exam

TECHNICAL = r"--[a-z]|\.nii|\.tsv|sub-|[a-z]_[a-z]"


def test_every_warning_has_one_cause_in_plain_words():
    listed = [code.name for cause in CAUSES for code in cause.codes]
    assert sorted(listed) == sorted(code.name for code in Code if code.severity != "note")
    assert not re.search(TECHNICAL, " ".join(cause.words for cause in CAUSES))


def test_a_cause_takes_in_what_it_explains_in_its_own_run_and_is_as_grave():
    notices = [
        Notice(Code.NO_CLEAR_SIGNAL, "a"),
        Notice(Code.HEAD_MOTION, "b", run="sub-1_run-2"),
        Notice(Code.LOW_SNR, "c", run="sub-1_run-2"),
        Notice(Code.LOW_SNR, "d", run="sub-1_run-1"),
        Notice(Code.QFORM_USED, "e"),
    ]
    motion, noise = headlines(notices, 2)
    assert (motion.severity, motion.runs, noise.severity, noise.runs) == (
        ("grave", "run 2", "caution", "run 1")
    )
    assert re.match("The head moved.*No response stands out", motion.words)


def test_the_first_screen_of_an_exam_that_went_wrong(bids_app, visit, tmp_path):
    scans = Scan(moving=slice(None)), Scan(late=6, done=ONSETS[:5])
    bids_app(*write_exam(tmp_path, *scans))
    page = visit(tmp_path / "out/sub-01.html")
    left_out, part, late = page.locator(".opening .warnings li").all_inner_texts()
    assert "(run 1): This run was left out, because the head kept moving" in left_out
    assert ("(run 2)" in part, "about 6 s late" in late) == (True, True)
    assert not re.search(TECHNICAL, page.inner_text(".opening"))
    assert "--keep-failed" in page.inner_text("#remedies")
    moved, stopped = (row.locator("b").all_inner_texts() for row in page.locator(".blocks").all())
    assert (moved, stopped) == (["moved"] * 8, ["done"] * 5 + ["missed"] * 3)
    assert page.locator(".blocks .unused").count() == 8 + 3
    text = " ".join(each.extract_text() for each in PdfReader(tmp_path / "out/sub-01.pdf").pages)
    assert text.index("This run was left out") < text.index("Through") < text.index("--keep-failed")
