"""Approval, and the steps of a review, without a browser."""

import re

import pydicom
import pytest

from dualres_bids.errors import BusyError, DataError, ParameterError, UnseenError
from dualres_bids.exam.console import Console
from dualres_bids.exam.folder import SubjectFolder
from dualres_bids.exam.review import Review, Seen
from tests import dicom, tiny
from tests import synthetic as syn
from tests.exam.conftest import contents


def seen(review):
    return Seen.of(review.folder())


def test_a_protocol_requires_approval_and_any_change_withdraws_it(own_exam, pacs, dualres):
    exam = own_exam
    assert "Nobody has approved this export." in pacs.send(exam.out).out
    assert "Nobody has approved" in exam.exported_pdf()
    exam.edit_protocol("[tasks.hand]", "[send]\nrequire_approval = true\n\n[tasks.hand]")
    assert "the protocol requires approval" in pacs.refusal(exam.out)

    code = re.search(r"--shown (\w+)", exam.page())[1]
    exam.threshold("--k1", 5)
    line = "approve", exam.out, "--name", "Zoë  Reader"
    assert "have changed since they were shown" in dualres(*line, "--shown", code, code=65).err
    assert "needs your name" in dualres(*line[:-1], " ", code=64).err
    code = re.search(r"--shown (\w+)", exam.page())[1]
    sentence = dualres(*line, "--shown", code).out.splitlines()[0]
    revision = re.fullmatch(r"Approved by Zoë Reader on .+, as revision (r\d-\w+)\.", sentence)[1]
    assert sentence in pacs.send(exam.out).out
    assert all(revision in name for name in pacs.series)
    assert all(sentence in text for text in (exam.page(), exam.pdf(), exam.exported_pdf()))

    exam.exam()  # Nothing changes, and so the approval stands.
    assert f"Revision {revision} is there already" in dualres("export", exam.out).out
    assert sentence in pacs.send(exam.out).out

    # Even a change that is taken back withdraws it.
    review = Review(exam.out, "01")
    review.set_findings(seen(review), "Other words.", seen(review).maps, continues=False)
    assert "is withdrawn" in exam.page()
    review.undo(seen(review))
    assert "its approval no longer stands" in pacs.refusal(exam.out)
    dualres("export", exam.out)
    assert "Zoë" not in exam.pdf() + exam.exported_pdf()
    assert "the protocol requires approval" in pacs.refusal(exam.out)

    # The export knows of the requirement, wherever it goes.
    moved = exam.export.rename(exam.folder / "moved")
    exam.out.rename(exam.folder / "elsewhere")
    assert "the protocol requires approval" in pacs.refusal(moved)


def test_each_step_is_undone_exactly(exam):
    review = Review(exam.out, "01")
    hand, verbs = review.folder().keys
    lesion = {"C:\\scans\\drawn.nii.gz": (exam.folder / "drawn.nii.gz").read_bytes()}
    steps = [
        lambda: review.set_threshold(seen(review), hand, 4),
        lambda: review.give_lesion(seen(review), [hand, verbs], lesion),
        lambda: review.edit_area(seen(review), hand, 2, reject=True),
    ]

    def results():
        summary = exam.summary()
        return exam.mask().read_bytes(), summary["Lesion"], review.folder().decisions

    before = []
    for step in steps:
        before.append(results())
        step()
    assert exam.summary()["Lesion"] and exam.summary()["Changes"]
    for earlier in reversed(before):
        review.undo(seen(review))
        assert results() == earlier
    assert review.renew_reports() and "Out of date" not in exam.page()
    with pytest.raises(ParameterError, match="nothing to undo"):
        review.undo(seen(review))

    # What another command has decided since is never undone along with a step.
    review.set_threshold(seen(review), hand, 4)
    exam.threshold("--k1", 9, task="verbs")
    with pytest.raises(ParameterError, match="nothing to undo"):
        review.undo(seen(review))


def test_what_is_refused_changes_nothing(exam, dualres):
    review = Review(exam.out, "01")
    hand, first = review.folder().keys[0], seen(review)
    outside = f"NRRD0004\ndata file: {exam.folder / 'drawn.nii.gz'}\n".encode()
    for files, words in (({"x.nii": b"no image"}, "^x.nii: "), ({"x.nhdr": outside}, "elsewhere")):
        with pytest.raises(DataError, match=words):
            review.give_lesion(first, [hand], files)
    with pytest.raises(ParameterError, match="k1"):
        review.set_threshold(first, hand, -3)
    with pytest.raises(UnseenError):
        review.set_threshold(first, "../other", 5)
    with SubjectFolder.held(exam.out, "01", "dualres exam", Console()):
        with pytest.raises(BusyError):
            review.set_threshold(first, hand, 5)
        assert "in use by" in dualres("approve", exam.out, "--name", "R", code=75).err
    assert seen(review) == first

    review.set_findings(first, "It lies far away.", first.maps, continues=False)
    exam.threshold("--k1", 12)
    assert "far away" not in exam.pdf() + exam.page()
    assert "edited before the maps last changed" in exam.pdf()
    assert "findings were edited" in dualres("approve", exam.out, "--name", "R", code=65).err
    dualres("forget", exam.out, "--only", "findings")
    assert exam.summary()["Rule"]["k1"] == 12
    assert not any(b"far away" in content for content in contents(exam.out).values())
    for words in ("MRI of sub-01", "(threshold: k1=12)", "Distortion was not corrected, so marks"):
        assert words in exam.pdf() and words in exam.page()

    events = next(exam.out.glob("sourcedata/raw/sub-01/func/*hand*_events.tsv"))
    syn.write(events, events.read_text().replace("16", "17"))
    assert "is out of date" in dualres("approve", exam.out, "--name", "R", code=65).err


def test_each_area_near_the_lesion_gets_a_close_view(exam, dualres):
    dualres("threshold", exam.out, "--lesion-mask", exam.folder / "drawn.nii.gz")
    dualres("export", exam.out)
    areas = [area for task in ("hand", "verbs") for area in exam.summary(task)["Areas"]]
    near = [area for area in areas if area["LesionDistanceMm"] <= 10]
    views = sorted(exam.export.glob("close-views/*"))
    assert 0 < len(views) == len(near) < len(areas)
    assert dicom.errors_in(views[:1]) == []
    pixels = pydicom.dcmread(views[0]).pixel_array
    for picture in (pixels[:384, 384:], pixels[384:768, :384], pixels[384:768, 384:]):
        red, _, blue = picture[186:198, 186:198].reshape(-1, 3).T.astype(int)
        assert (red > blue + 30).mean() > 0.3  # The area lies in the middle.
    outline = (pixels[:384, :384] == (40, 255, 100)).all(axis=-1)
    assert tiny.VEIN[0] < 0 and outline.nonzero()[1].mean() > 192  # The left is on the right.


def test_no_file_goes_on_saying_approved(own_exam, dualres):
    exam, line = own_exam, ("approve", own_exam.out, "--name")
    assert "cannot show 李" in dualres(*line, "李", code=64).err
    for path in (exam.folder / "scanner/t1w1").iterdir():
        header = pydicom.dcmread(path)
        header.PatientID = "T-999"
        (exam.folder / "other").mkdir(exist_ok=True)
        header.save_as(exam.folder / "other" / path.name)
    assert "another patient's" in dualres(*line, "R", "--dicom", exam.folder / "other", code=65).err

    dualres(*line, "Reader")
    dualres("export", exam.fit())
    assert "Approved by" not in exam.pdf() + exam.page() + exam.exported_pdf()

    dualres(*line, "Reader")
    events = next(exam.out.glob("sourcedata/raw/sub-01/func/*hand*_events.tsv"))
    content = events.read_bytes()
    events.write_bytes(content + b"\n")
    dualres("threshold", exam.out)
    events.write_bytes(content)
    assert "Approved by" not in dualres("status", exam.out).out + exam.pdf()
