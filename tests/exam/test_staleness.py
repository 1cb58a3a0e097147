"""Nothing stale or withdrawn is sent, wherever it lies; and what is sound is sent."""

import os
import re
import shutil
import signal

import nibabel as nib
import pydicom
import pytest

from dualres_bids.exam import exports
from dualres_bids.interfaces import ExportDicom
from tests import dicom, tiny
from tests import synthetic as syn
from tests.fmriprep import only

from .conftest import Visit, killed, start, write_visit

CHANGED = "the fit or the decisions of Hand: tap have changed"


def revisions(pacs):
    return {re.search(r"RESEARCH fMRI (r\d+)-\w{4} ", name)[1] for name in pacs.series}


def test_a_new_threshold_outdates_the_export_and_every_copy(own_exam, dualres, pacs):
    exam, elsewhere = own_exam, own_exam.folder / "usb"
    dualres("export", exam.fit(), exam.fit("verbs"), "-o", elsewhere)
    before = exam.copied("before")
    alone = shutil.copytree(exam.export, exam.folder / "far/away")
    for folder in (before.out, alone, elsewhere):
        assert "could not check" not in pacs.send(folder).err.lower()
        assert revisions(pacs) == {"r1"}
    assert "(revision r1-" in exam.page() and "out of date" not in exam.page()

    assert "is out of date" in exam.threshold("--k1", 5).err
    assert re.search(r"The DICOM export in dicom/sub-01 \S+ \S+ is out of date", exam.page())
    assert f"is out of date: {CHANGED}" in dualres("status", exam.out).out
    for folder in (exam.out, exam.copied("after").out, alone, elsewhere):
        assert CHANGED in pacs.refusal(folder)
    assert "in the original" in pacs.refusal(before.out)

    dualres("export", exam.out)
    assert "They are revision r2-" in pacs.send(exam.out).out
    assert revisions(pacs) == {"r2"} and "out of date" not in exam.page()
    assert all("Revision r2-" in each.ImageComments for each in pacs.received)
    exam.threshold("--k1", 7)  # The first marks are back, but the archive has a later revision.
    assert "revision r2-" in pacs.refusal(alone)

    shutil.rmtree(exam.out)
    printed = pacs.send(alone)
    assert "Could not check whether this export is current" in printed.err


def test_no_files_time_decides(exam, pacs):
    """The export is older than its fits, as after a copy in another order."""
    for path in exam.export.rglob("*"):
        os.utime(path, (0, 0))
    pacs.send(exam.out)
    assert len(pacs.received) == len(list(exam.export.glob("*/*")))
    exam.threshold("--k1", 5)
    for path in exam.out.glob("sub-01/*/*"):
        os.utime(path, (0, 0))
    assert CHANGED in pacs.refusal(exam.out)


def test_an_unchanged_rerun_keeps_the_revision_and_its_uids(own_exam, pacs):
    pacs.send(own_exam.out)
    first = {each.SOPInstanceUID for each in pacs.received}
    own_exam.exam()
    pacs.send(own_exam.out)
    assert {each.SOPInstanceUID for each in pacs.received} == first


@pytest.mark.parametrize(
    "change",
    [("[tasks.hand]", "[tasks.foot]"), ('series = "hand*"', 'series = "hand*"\nstart = 2')],
    ids=["renamed", "timing"],
)
def test_an_interrupted_correction(own_exam, pacs, change):
    exam = own_exam
    (site := exam.folder / "site.toml").rename(site.with_name("away"))
    assert "the protocol, or its events, is no longer" in pacs.send(exam.out).err
    syn.write(site, "[tasks.hand")
    assert "the protocol has changed" in pacs.refusal(exam.out)
    site.with_name("away").replace(site)
    exam.edit_protocol(*change)
    assert "the protocol has changed for the task hand" in pacs.refusal(exam.out)
    assert killed("events.tsv", 1, *exam.line)
    assert "has not finished" in pacs.refusal(exam.out) and "Out of date" in exam.page()
    assert killed("/func/.*_summary.json", 2, *exam.line)
    pacs.refusal(exam.out)
    exam.exam()
    pacs.send(exam.out)
    assert revisions(pacs) == {"r2"} and "Out of date" not in exam.page()


def test_an_interrupted_run_with_another_option(exam, pacs):
    assert killed(r"\.work/.*data\.npz", 1, *exam.line, "--shift-events", 2)
    assert "a later run began to renew it" in pacs.refusal(exam.out)


def test_a_decision_that_was_saved_but_not_applied(exam, pacs):
    assert killed("/func/", 1, "threshold", exam.fit(), "--k1", 5)
    assert "made before the latest decisions" in pacs.refusal(exam.out)
    exam.threshold()
    assert exam.summary()["Rule"]["k1"] == 5


def test_a_threshold_that_changes_during_the_export(
    dualres, on_source, pacs, tmp_path, monkeypatch
):
    """A fit under a prefix has no lock, so the other command does not wait."""
    source = dicom.write_source(tmp_path / "t1", *dicom.small_head())
    prefix, write = on_source(source), exports.write_export

    def meanwhile(*arguments):
        assert syn.spawn("dualres", "threshold", prefix, "--k1", 3, "--no-report").returncode == 0
        return write(*arguments)

    monkeypatch.setattr(exports, "write_export", meanwhile)
    dualres("export", prefix, "--dicom", source, "-o", tmp_path / "export")
    assert "or its threshold has changed since" in pacs.refusal(tmp_path / "export")


def test_a_threshold_waits_for_an_exams_export(exam, dualres, pacs, monkeypatch):
    write, others = exports.write_export, []

    def meanwhile(*arguments):
        others.append(start("threshold", exam.fit(), "--k1", 3))
        assert "waiting for `dualres export`" in others[0].stderr.readline()
        return write(*arguments)

    monkeypatch.setattr(exports, "write_export", meanwhile)
    dualres("export", exam.out)
    assert "is out of date" in others[0].communicate()[1]
    assert CHANGED in pacs.refusal(exam.out)


def test_one_of_two_fits_is_outdated_and_the_pdf_says_what_failed(exam, bids_app, dualres, pacs):
    line = [exam.out / "sourcedata/raw", exam.out, "participant", *tiny.QUICK, "--task", "verbs"]
    bids_app(*line, "--confounds", "unknown", code=65)
    assert "Verbs: words is not current: a later run failed on it" in pacs.refusal(exam.out)
    assert "will refuse this export" in dualres("export", exam.fit(), exam.fit("verbs")).err
    assert "Verbs: words is not current" in pacs.refusal(exam.out)
    dualres("threshold", exam.fit("verbs"), "-o", copy := exam.folder / "copy", "--no-report")
    dualres("export", copy, "--dicom", exam.folder / "scanner/t1w1", "-o", exam.folder / "usb")
    assert "a copy of a fit that was not current" in pacs.refusal(exam.folder / "usb")

    dualres("export", exam.fit())
    pacs.send(exam.out)
    box = exam.exported_pdf().partition("Missing or out of date")[2].partition("Did it work")[0]
    assert "The latest run failed in part" in box and "'unknown'" in box
    assert "Verbs: words is left out" in box


def test_an_import_alone_outdates_the_fits_of_its_task(exam, dualres, pacs):
    exam.add_series("verbs", 4)
    line = [exam.folder / "scanner", exam.out / "sourcedata/raw", "--protocol", exam.line[4]]
    dualres("import", *line)
    assert "Verbs: words is not current: a later import changed" in pacs.refusal(exam.out)
    assert "Hand: tap is current" in dualres("status", exam.out).out


def test_a_mask_that_was_edited_by_hand(exam, dualres, pacs):
    for pattern in ("desc-decision_mask", "desc-dualTapNavigation_dseg"):
        path = only(exam.out / "sub-01", f"*task-hand*{pattern}.nii.gz")
        whole, image = path.read_bytes(), nib.load(path)
        nib.save(syn.image_of(image.get_fdata(), image.affine), path)  # A viewer only saved it.
        assert "edited" not in dualres("status", exam.out).out
        nib.save(syn.image_of(image.get_fdata()[::-1], image.affine), path)
        edited, words = path.read_bytes(), f"{path.name} was edited by hand"
        assert words in pacs.refusal(exam.out)
        assert words in dualres("export", exam.out, code=65).err
        assert words in dualres("status", exam.out).out
        assert words in (exam.threshold() if "decision" in pattern else exam.exam()).err
        assert path.read_bytes() == whole
        assert only(exam.out / "sourcedata", f"edited-*{path.name}").read_bytes() == edited


def test_a_lesion_that_was_edited_in_the_dataset(exam, pacs):
    exam.exam("--lesion-mask", exam.folder / "drawn.nii.gz")
    path = tiny.write_lesion(only(exam.out / "sourcedata/raw", "*_roi.nii.gz"), voxels_back=6)
    assert "give it to `dualres threshold --lesion-mask`" in pacs.refusal(exam.out)
    assert "would be lost" in exam.exam(code=73).err
    exam.threshold("--lesion-mask", path)
    exam.exam()
    assert exam.summary("verbs")["Lesion"]["Distance"] == 0
    pacs.send(exam.out)


def test_an_export_that_was_altered_or_is_another_persons(exam, dualres, pacs, tmp_path):
    other = Visit(write_visit(tmp_path / "other", 1, ["hand"]), dualres)
    other.exam()
    shutil.rmtree(other.export)
    shutil.copytree(exam.export, other.export)
    assert "not of the person in whose output it lies" in pacs.refusal(other.out)
    image = pydicom.dcmread(path := exam.export / "mr-1/0020.dcm")
    image.PixelData = bytes(len(image.PixelData))
    image.save_as(path)
    assert "a file has changed since it was written" in pacs.refusal(exam.out)


def test_a_copy_never_takes_the_originals_work(own_exam):
    copy, right = own_exam.copied("copy"), own_exam.fit().read_bytes()
    own_exam.exam("--shift-events", 2)
    assert own_exam.fit().read_bytes() != right
    copy.exam()
    assert copy.fit().read_bytes() == right


def test_a_page_that_a_killed_command_left_says_so_until_it_is_renewed(exam, dualres):
    assert killed(r"sub-01\.pdf", 1, "threshold", exam.fit(), "--title", "Fingers")
    assert "Fingers" not in exam.pdf()
    assert "are older than the results" in dualres("status", exam.out).out
    copy = exam.copied("copy")
    assert "check the areas there" in copy.threshold("--reject", 2, code=64).err
    dualres("export", exam.out)
    for visit in (exam, copy):
        assert "Fingers" in visit.pdf() and "older than" not in visit.page()


@pytest.mark.parametrize("by", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_while_a_fit_is_replaced_does_not_lose_it(exam, dualres, by):
    assert killed(r"hand.*summary\.json", 2, "threshold", exam.fit(), "--k1", 3, by=by)
    assert exam.summary()["Rule"]["k1"] == 3
    assert "Hand: tap is current" in dualres("status", exam.out).out
    assert "out of date" in exam.page()


def test_the_node_checks_a_published_fit_by_whichever_files_it_gets(exam, pacs, monkeypatch):
    monkeypatch.chdir(exam.folder)
    only(exam.out / "sourcedata", "*task-hand*_events.tsv").write_text("onset\tduration\n3\t5\n")
    fit = str(exam.fit())
    context, summary = (fit.replace("fit.npz", end) for end in ("context.npz", "summary.json"))
    node = ExportDicom(fit_files=fit, context_files=context, summary_files=summary)
    node.inputs.trait_set(dicom_dir="scanner/t1w1", out_dir="usb")
    assert any("events.tsv has changed" in line for line in node.run().outputs.warnings)
    assert "is not current" in pacs.refusal(exam.folder / "usb")


def test_a_run_that_no_task_takes_is_on_the_first_screen_and_the_verdicts_come_first(own_exam):
    own_exam.edit_protocol('"verbs*"', '"sentences*"')
    printed = own_exam.exam().out
    assert printed.index("contrast-tap: Did it work? Yes") < printed.index("DICOM files in")
    opening = (own_exam.out / "sub-01.html").read_text().partition("</section>")[0]
    for text in (opening, own_exam.pdf(), own_exam.exported_pdf()):
        assert "Series 3 (verbs), 36 volumes of 2 s, is a run that no task takes" in text


def test_only_the_same_fit_lends_its_figures_to_a_new_threshold(exam):
    section = only(exam.out, "*task-hand*_report.html")
    picture = re.search(
        r'src="data:image/png;base64,([^"]+)" data-figure="cov', section.read_text()
    )
    section.write_text(section.read_text().replace(picture[1], "AAAA"))
    exam.threshold("--k1", 9)
    assert 'base64,AAAA"' in section.read_text()
    exam.threshold("--lesion-mask", exam.folder / "drawn.nii.gz")
    assert 'base64,AAAA"' not in section.read_text()
