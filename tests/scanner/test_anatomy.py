"""An exam with a plain T1w series, one with contrast and a FLAIR, between which the head moves."""

import shutil
from functools import cache

import highdicom
import numpy as np
import pydicom
import pypdf
import pytest
from scipy import ndimage

from dualres_bids.geometry.grids import LPS, Volume, apply_affine, grid_points
from dualres_bids.geometry.resampling import linear_on
from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.images.lesions import read_lesion
from dualres_bids.images.roles import role_in
from dualres_bids.records.context import Context
from dualres_bids.records.store import load
from dualres_bids.simulation.scanner import save_image
from tests import dicom, tiny
from tests import synthetic as syn
from tests.browser import picture
from tests.fmriprep import only
from tests.phantom import LESION

#: From the head's place in the plain series to that in another.
MOTIONS = {
    "contrast": rigid_matrix(np.r_[4, -3, 2, 0.04, 0, 0.05], np.zeros(3)),
    "FLAIR": rigid_matrix(np.r_[-3, 5, 3, -0.05, 0.03, 0], np.zeros(3)),
}
#: Brightness in a FLAIR, by that in the T1w image.
AS_FLAIR = (0, 28, 85, 105, 165), (0, 20, 230, 140, 95)
MARKER = -24, 28, 18
SHAPE = (84, 100, 76)
GRID = np.array([[2, 0, 0, -83], [0, 2, 0, -99], [0, 0, 2, -75], [0, 0, 0, 1.0]])
PROTOCOL = tiny.PROTOCOL.partition("[tasks.verbs]")[0]


def ball(centre, radius, role=None):
    """On the grid that all series share, for a head that lies as in the series of that ``role``."""
    centre = apply_affine(MOTIONS.get(role, np.eye(4)), np.array(centre, float))
    return (np.linalg.norm(grid_points(SHAPE, GRID) - centre, axis=1) < radius).reshape(SHAPE)


@cache
def image_of(role, person=0):
    head = tiny.head(person).t1w
    data = np.interp(head.data, *AS_FLAIR) if role == "FLAIR" else head.data
    moved = Volume(data, head.mask, head.affine).moved(MOTIONS.get(role, np.eye(4)))
    data = linear_on(moved, SHAPE, GRID)
    data[ball(MARKER, 7 if role == "contrast" else 5, role)] = 250 if role == "contrast" else 2
    return data


class Exam:
    def __init__(self, folder, dualres):
        self.folder = folder
        self.dualres = dualres
        self.out = folder / "out"
        self.scanner = tiny.Scanner(folder / "scanner", anatomy=False)
        self.add("T1w", 1, "t1_mprage")

    def add(self, role, number, name, person=0, **attributes):
        self.scanner.write(name, number, image_of(role, person), GRID, **attributes)

    def run(self, command, *options, anatomy="", code=0):
        (protocol := self.folder / "site.toml").write_text(PROTOCOL + anatomy)
        quick = tiny.QUICK if command == "exam" else ("--nprocs", 1)
        line = command, self.scanner.folder, self.out, "--protocol", protocol
        return self.dualres(*line, *quick, *options, code=code)

    def fates(self, anatomy=""):
        rows = (
            line.split("  ")
            for line in self.run("import", "--dry-run", anatomy=anatomy).out.splitlines()
        )
        return {int(row[0]): row[-1].strip() for row in rows if row[0].isdigit()}

    def lesion(self, name):
        """The phantom's lesion, drawn on the FLAIR."""
        labels = ball(LESION[0], 14, "FLAIR") * 2 - ball(LESION[0], 8, "FLAIR")
        save_image(path := self.folder / f"{name}.nii.gz", labels.astype("u1"), GRID)
        (self.folder / f"{name}.tsv").write_text("index\tname\n1\tcore\n2\tœdème\n", "utf-8")
        return path


@pytest.fixture
def exam(tmp_path, dualres):
    return Exam(tmp_path, dualres)


def centre_of(folder, value):
    """In RAS millimetres, that of the largest part of an MR series that has ``value``."""
    files = list(map(pydicom.dcmread, sorted(folder.glob("*.dcm"))))
    parts = ndimage.label([value(each.pixel_array) for each in files])[0]
    largest = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    k, row, column = np.argwhere(largest).mean(axis=0)
    first, last = (np.array(files[at].ImagePositionPatient, float) for at in (0, -1))
    across, down = 2 * np.array(files[0].ImageOrientationPatient, float).reshape(2, 3)
    place = first + k * (last - first) / (len(files) - 1) + column * across + row * down
    return apply_affine(LPS, place)


@pytest.mark.slow
def test_from_three_series_to_an_export_on_that_with_contrast(exam, dualres, visit):
    exam.add("FLAIR", 5, "t2_flair")
    exam.add("contrast", 6, "t1_mprage", ContrastBolusAgent="Gadovist")
    exam.run("exam", "--lesion-mask", exam.lesion("tumour_flair"))
    syn.validate(exam.out / "sourcedata/raw")

    context = load(only(exam.out, "*_context.npz"), Context)
    assert sorted(each.title for each in context.other_images) == ["FLAIR", "T1w with contrast"]
    for each in context.other_images:
        back = each.motion @ MOTIONS[role_in(each.file)]
        assert np.linalg.norm(apply_affine(back, np.array(MARKER)) - MARKER) < 1
    lesion = context.lesion
    centre = apply_affine(lesion.affine, np.argwhere(lesion.mask).mean(axis=0))
    assert np.linalg.norm(centre - LESION[0]) < 1
    core, oedema = syn.read(only(exam.out, "*_summary.json"))["Lesion"]["Parts"]
    assert (core["Name"], oedema["Name"]) == ("core", "œdème")
    assert core["Distance"] - oedema["Distance"] == pytest.approx(6, abs=2)

    page = visit(exam.out / "sub-01.html")
    assert "œdème: " in page.inner_text("td.distance")
    assert "drawn on the FLAIR" in page.inner_text("td.distance")
    pictures = set()
    for option in range(3):
        page.select_option("[name=image]", index=option)
        pictures.add(picture(page).tobytes())
    assert len(pictures) == 3 and "FLAIR" in page.inner_text(".shown-on")
    text = "".join(each.extract_text() for each in pypdf.PdfReader(exam.out / "sub-01.pdf").pages)
    assert "on the FLAIR" in text and "on the T1w with contrast" in text

    def check(role, number, ending=""):
        """The marks and the lesion lie where the head was in that series, on its left."""
        export = exam.out / "dicom/sub-01"
        motion = MOTIONS.get(role, np.eye(4))
        source = pydicom.dcmread(only(exam.scanner.folder, f"*{number}/0001.dcm"))
        path = export / f"segmentation{ending}/0001.dcm"
        segments = highdicom.seg.segread(path)
        assert segments.ReferencedSeriesSequence[0].SeriesInstanceUID == source.SeriesInstanceUID
        labels = [each.SegmentLabel for each in segments.SegmentSequence]
        assert labels[-3:] == ["Lesion", "Lesion, core", "Lesion, œdème"]
        volume = segments.get_volume(segment_numbers=[len(labels) - 1])
        core = apply_affine(LPS @ volume.affine, np.argwhere(volume.array[..., 0]).mean(axis=0))
        assert np.linalg.norm(core - apply_affine(motion, np.array(LESION[0]))) < 1.2
        marks = centre_of(export / f"mr-1{ending}", lambda pixels: pixels == 4095)
        return apply_affine(np.linalg.inv(motion), marks)

    on_contrast = check("contrast", 6)
    marker = centre_of(exam.out / "dicom/sub-01/mr-1", lambda pixels: pixels == 3000)
    assert np.linalg.norm(marker - apply_affine(MOTIONS["contrast"], np.array(MARKER))) < 2

    also = [
        part
        for name in ("t1_mprage1", "t2_flair5")
        for part in ("--also-on", exam.scanner.folder / name)
    ]
    dualres("export", exam.out, *also)
    for elsewhere in (check("T1w", 1, "-on-2"), check("FLAIR", 5, "-on-3")):
        assert np.linalg.norm(elsewhere - on_contrast) < 1
    assert np.linalg.norm(on_contrast - tiny.HAND_AREA) < 6
    assert not dicom.errors_in(sorted((exam.out / "dicom/sub-01").glob("*/0001.dcm")))
    dualres("status", exam.out)

    # All three series share a grid, and this mask's name does not say which it is drawn on.
    fit = only(exam.out, "*_fit.npz")
    refusal = dualres("threshold", fit, "--lesion-mask", exam.lesion("drawing"), code=65).err
    assert "share a grid" in refusal


@pytest.mark.slow
def test_another_persons_series_is_not_shown_and_not_exported_on(exam):
    exam.add("contrast", 6, "t1_mprage post gad", person=1)
    done = exam.run("exam", code=65)
    assert "other-anatomy-unused" in done.err and "Nothing is exported on series 6" in done.err
    assert not load(only(exam.out, "*_context.npz"), Context).other_images
    source = pydicom.dcmread(exam.scanner.folder / "t1_mprage1/0001.dcm")
    made = pydicom.dcmread(exam.out / "dicom/sub-01/segmentation/0001.dcm")
    assert made.ReferencedSeriesSequence[0].SeriesInstanceUID == source.SeriesInstanceUID


def test_each_series_role_and_the_protocols_say(exam):
    exam.add("FLAIR", 5, "t2_flair")
    exam.add("contrast", 6, "t1_mprage")  # Only its pixels show the contrast agent.
    fates = exam.fates()
    assert (fates[1], fates[5], fates[6]) == (
        "anatomy",
        "FLAIR",
        "T1w with contrast, for navigation",
    )
    fates = exam.fates('[anatomy]\nnavigation = [1, 5]\ncontrast = "none"')
    assert (fates[6], fates[5]) == ("anatomy", "FLAIR, for navigation")
    assert fates[1] == "T1w, for navigation"


def test_a_lesion_of_another_day_brings_its_series(exam):
    earlier = {"StudyInstanceUID": "1.2.3", "FrameOfReferenceUID": "1.2.4", "StudyDate": "19991201"}
    exam.scanner.write(
        "t1_mprage", 9, image_of("T1w")[1:] + 1, GRID @ np.diag([1.01, 1, 1, 1]), **earlier
    )
    mask = exam.folder / "lesion.nii.gz"
    save_image(mask, ball(LESION[0], 8)[1:].astype("u1"), GRID @ np.diag([1.01, 1, 1, 1]))
    done = exam.run("import", "--lesion-mask", mask)
    assert "is of another day" in done.err and "coordinates alone" not in done.err
    outline = read_lesion(only(exam.out / "sub-01", "*_roi.nii.gz"), "auto")[1]
    assert outline.drawn_on == [only(exam.out / "sub-01", "*run-9_T1w.nii").name]


def test_an_agent_in_every_header_leaves_it_to_the_pixels(exam):
    shutil.rmtree(exam.scanner.folder / "t1_mprage1")
    for role, number in (("T1w", 1), ("contrast", 6)):
        exam.add(role, number, "t1_mprage", ContrastBolusAgent="Gadovist")
    exam.add("FLAIR", 7, "flair post gad")
    fates = exam.fates('[anatomy]\ncontrast = "*gad*"')
    assert (fates[1], fates[6], fates[7]) == (
        "anatomy",
        "T1w with contrast, for navigation",
        "FLAIR",
    )


@pytest.mark.slow
def test_a_mask_on_either_of_two_flairs_is_not_given_the_later_ones_motion(exam):
    exam.add("FLAIR", 5, "t2_flair")
    exam.scanner.write("t2_flair", 7, np.roll(image_of("FLAIR"), 4, axis=1), GRID)
    exam.run("exam")
    mask = exam.lesion("lesion_FLAIR")
    later = exam.dualres("threshold", exam.out, "--lesion-mask", mask, code=65)
    assert "series 5, which the exam passed over" in later.err
    done = exam.run("exam", "--lesion-mask", mask)
    assert "share a grid" in done.err and "anatomy-chosen" not in done.err
    assert syn.read(only(exam.out, "*_summary.json"))["Lesion"] is None
