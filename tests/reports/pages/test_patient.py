"""The patient's page in a real browser, and the PDF."""

import re
import shlex
import shutil

import nibabel as nib
import numpy as np
import pytest
from pypdf import PdfReader

from tests import dicom, patient
from tests import synthetic as syn
from tests.browser import AXIAL, columns_of, cursor, picture, voxels, wait_until_drawn
from tests.fmriprep import only

COLOURS = {"hand": (255, 72, 40), "listen": (0, 255, 240), "verbs": (0, 190, 255)}
QUICK = "participant", "--nprocs", 1, *syn.FEW


def seen(page, task):
    """Where a task's outline is on the screen."""
    return columns_of(picture(page), COLOURS[task])


def letter_on_the_left(page, picture=f"{AXIAL} .picture"):
    marks = page.locator(f"{picture} .side").all()
    return min(marks, key=lambda mark: mark.bounding_box()["x"]).inner_text()


def table(page):
    return [
        row.locator("td > b").all_inner_texts() for row in page.locator(".tasks tbody tr").all()
    ]


def nearest_mm(out, task):
    """From the written maps, by brute force."""
    labels, lesion = (
        nib.load(only(out, f"*task-{task}*contrast*labels_dseg.nii.gz")),
        patient.head(),
    )
    marked = nib.affines.apply_affine(labels.affine, np.argwhere(labels.get_fdata() == 1))
    inside = nib.affines.apply_affine(lesion.t1w.affine, np.argwhere(lesion.lesion))
    return np.linalg.norm(marked[:, None] - inside, axis=-1).min()


def test_the_opening_screen(visit, three_tasks):
    page = visit(three_tasks / "sub-01.html")
    rows = table(page)
    assert [row[:3] for row in rows] == [
        ["Finger tapping: left hand", "Yes", "Right hemisphere"],
        ["Listening: speech", "Yes", "Both hemispheres"],
        ["Verb generation: verbs", "Yes", "Left hemisphere"],
    ]
    assert rows[0][3] == f"{int(nearest_mm(three_tasks, 'hand'))} mm"
    assert "frontal language areas: left" in page.locator(".hemisphere").last.inner_text()
    assert "sensorimotor cortex: right" in page.locator(".hemisphere").first.inner_text()
    assert "It is bilateral in the whole brain" in page.inner_text(".findings")
    assert "neurovascular uncoupling" in page.inner_text(".opening")
    assert "Only one resolution" not in page.inner_text("body")
    page.click(".notes summary")
    assert page.inner_text(".opening").count("Only one resolution") == 1
    box = page.locator(".uncoupling").bounding_box()
    assert box["y"] + box["height"] < 720


def test_each_task_has_its_colour_and_switch_in_either_convention(visit, three_tasks):
    page = visit(three_tasks / "sub-01.html")
    assert page.locator(".scene").count() == 1
    page.fill(f"{AXIAL} input", "8")
    for convention, letter, half in (("radiological", "R", 1), ("neurological", "L", 0)):
        page.select_option(".convention", convention)
        assert letter_on_the_left(page) == letter
        assert np.median(seen(page, "verbs")) // 0.5 == half
        # A click on the screen's left moves the cursor to the side that is marked there.
        page.click(f"{AXIAL} canvas", position={"x": 140, "y": 350})
        assert (cursor(page)[0] < 0) == (letter == "L")
        assert f"{'left' if letter == 'L' else 'right'} of the" in page.inner_text(".gyrus")
    assert len(seen(page, "listen")) > 300
    page.uncheck(".layers .shown >> nth=1")
    assert (len(seen(page, "listen")), len(seen(page, "hand"))) == (0, 0)
    page.click(".layers .peak >> nth=0")
    assert np.median(seen(page, "hand")) > 0.5


def test_the_pages_command_saves_the_counts_that_it_shows(visit, dualres, three_tasks, tmp_path):
    out = shutil.copytree(three_tasks, tmp_path / "the team's #1 copy")
    page = visit(out / "sub-01.html")
    assert not page.is_visible(".unsaved")
    for k, k1 in enumerate((3.5, 12, 30)):
        page.fill(f".layers .penalty >> nth={k}", str(k1))
    counts, nearest = voxels(page), page.locator(".nearest").all_inner_texts()
    lines = page.inner_text(".unsaved pre").splitlines()
    for line, count in zip(lines, counts, strict=True):
        assert dualres(*shlex.split(line)[1:]).out.split()[0] == count
    page.click(".layers .saved >> nth=0")
    wait_until_drawn(page)
    assert page.inner_text(".unsaved pre").splitlines() == lines[1:]
    page = visit(out / "sub-01.html")
    assert page.locator(".layers .rule").all_inner_texts() == ["k1 = 3.5", "k1 = 12", "k1 = 30"]
    assert voxels(page) == counts
    assert [row[3].lower() for row in table(page)] == [
        n.removesuffix(" from the lesion") for n in nearest
    ]


def test_the_pdf_has_the_same_summary_and_slices(visit, three_tasks):
    pages = PdfReader(three_tasks / "sub-01.pdf").pages
    first = " ".join(pages[0].extract_text().split())
    assert 2 <= len(pages) <= 5
    for row in table(visit(three_tasks / "sub-01.html")):
        assert all(text in first for text in row)
    assert "neurovascular uncoupling" in first
    assert "left is on the right" in first
    assert all("not a medical device" in page.extract_text() for page in pages)
    montage = [each.image for each in max((page.images for page in pages), key=len)]
    assert len(montage) >= 20
    for task, half in (("verbs", 1), ("hand", 0)):
        columns = np.concatenate(
            [columns_of(np.asarray(each, int), COLOURS[task], 40) for each in montage[:20]]
        )
        assert np.median(columns) // 0.5 == half


def test_a_failed_task_is_named_first_and_not_drawn(visit, bids_app, three_tasks, tmp_path):
    out = shutil.copytree(three_tasks, tmp_path / "out")
    failed = {"listen": ("Listening", "speech", [])}
    bids_app(patient.write_patient(tmp_path / "maps", failed), out, *QUICK)
    page = visit(out / "sub-01.html")
    assert page.inner_text(".opening > :first-child").startswith("Do not use this map")
    remedy = page.locator(page.get_attribute(".grave .remedy", "href"))
    assert remedy.inner_text().startswith("Listening: speech:")
    assert remedy.evaluate("(item) => item.closest('section').id") == "remedies"
    assert table(page)[1] == ["Listening: speech", "No", "Not given", "Not given"]
    assert (len(seen(page, "listen")), page.is_visible(".scene .stamp")) == (0, False)
    assert [row.locator(".peak").count() for row in page.locator(".layers li").all()] == [1, 0, 1]
    page.check(".layers .shown >> nth=1")
    assert page.wait_for_selector(".stamp").inner_text() == "Do not plan with: Listening: speech"
    text = " ".join(page.extract_text() for page in PdfReader(out / "sub-01.pdf").pages)
    assert "Do not use this map" in text
    assert "Listening: speech (k1=7)" not in text


def test_tasks_on_another_anatomy_get_a_viewer_of_their_own(visit, bids_app, three_tasks, tmp_path):
    out = shutil.copytree(three_tasks, tmp_path / "out")
    maps = patient.write_patient(tmp_path / "maps", {"toes": patient.TASKS["hand"]})
    other = patient.head(5).t1w
    syn.save(syn.image_of(other.data, other.affine), only(maps, "*_T1w.nii.gz"))
    bids_app(maps, out, *QUICK)
    scenes = visit(out / "sub-01.html").locator(".scene").all()
    assert [scene.locator(".layers li").count() for scene in scenes] == [3, 1]


def test_slabs_are_shown_on_all_of_their_anatomy(visit, bids_app, tmp_path):
    maps = patient.write_patient(
        tmp_path / "maps", {k: patient.TASKS[k] for k in ("hand", "verbs")}
    )
    for task, slab in (("hand", np.s_[21:]), ("verbs", np.s_[12:21])):
        path = only(maps, f"sub*task-{task}*")
        syn.save(nib.load(path).slicer[..., slab], path)
    bids_app(maps, tmp_path / "out", *QUICK)
    page = visit(tmp_path / "out/sub-01.html")
    page.fill(f"{AXIAL} input", "-10")
    middle = picture(page)[150:-150, 150:-150]
    assert (page.locator(".scene").count(), np.median(middle) > 40) == (1, True)
    assert re.fullmatch(r"Probably right hemisphere \d+ mm or less", " ".join(table(page)[0][2:]))
    assert "scanned slab" in page.inner_text(".hemisphere")
    assert "whole brain" not in page.inner_text(".regions")


def test_tasks_with_different_lesions_say_so(visit, bids_app, three_tasks, tmp_path):
    out = shutil.copytree(three_tasks, tmp_path / "out")
    maps = patient.write_patient(tmp_path / "maps")
    other = syn.image_of(patient.head().lesion[::-1].astype("u1"), patient.t1w().affine)
    for mask in (syn.save(other, tmp_path / "other.nii"), "none"):
        bids_app(maps, out, *QUICK, "--task", "verbs", "--lesion-mask", mask)
        page = visit(out / "sub-01.html")
        assert "do not share one lesion mask" in page.inner_text(".cautions")
        assert "from sub-01_label-lesion_mask" in page.inner_text(".distance")
        assert "before the latest decisions" in page.inner_text(".standing.stale")


def test_a_map_that_a_failed_run_left_stays_marked(visit, bids_app, dualres, three_tasks, tmp_path):
    out, maps = (
        shutil.copytree(three_tasks, tmp_path / "out"),
        patient.write_patient(tmp_path / "maps"),
    )
    whole = (broken := only(maps, "sub*task-verbs*")).read_bytes()
    broken.write_bytes(whole[:500])

    def answers(*tasks, code=0):
        bids_app(maps, out, *QUICK, "--task", *tasks, code=code)
        return [row[1] for row in table(visit(out / "sub-01.html"))]

    assert answers("verbs", code=65) == answers("hand") == ["Yes", "Yes", "Earlier result"]
    assert broken.name in visit(out / "sub-01.html").inner_text(".grave")
    source = dicom.write_source(tmp_path / "t1", patient.t1w().get_fdata(), patient.t1w().affine)
    line = [only(out, "*task-verbs*_fit.npz"), "--dicom", source, "-o", tmp_path / "export"]
    assert "from an earlier run" in dualres("export", *line).err
    broken.write_bytes(whole)
    assert answers("verbs") == ["Yes"] * 3
    assert answers("verbs", "--dicom", tmp_path / "mistyped", code=66) == ["Yes"] * 3
    broken.rename(broken.with_name(broken.name.replace("contrast-verbs", "contrast-words")))
    assert answers("verbs") == ["Yes", "Yes", "Earlier result", "Yes"]


@pytest.mark.parametrize("lost", ["fit.npz", "context.npz"])
def test_a_fit_that_cannot_be_read_is_named(visit, dualres, three_tasks, tmp_path, lost):
    out = shutil.copytree(three_tasks, tmp_path / "out")
    only(out, f"*task-hand*_{lost}").unlink()
    dualres("threshold", only(out, "*task-verbs*_fit.npz"), "--title", "Naming")
    page = visit(out / "sub-01.html")
    assert "Finger tapping: left hand is missing" in page.inner_text(".grave")
    assert [row[0] for row in table(page)] == ["Listening: speech", "Naming"]
    assert page.locator(".checks").count() == 3


def test_possible_tissue_is_drawn_only_on_request(visit, three_tasks):
    page = visit(three_tasks / "sub-01.html")
    page.click(".layers .peak >> nth=0")

    before, solid = picture(page), len(seen(page, "hand"))
    page.check("[name=possible]")
    tinted = (picture(page) != before).any(axis=-1)
    assert tinted.any()
    assert (np.ptp(before[tinted], axis=-1) < 12).mean() > 0.5  # They were grey.
    page.uncheck("[name=possible]")
    assert len(seen(page, "hand")) == solid
    assert page.locator(".areas tbody tr").count() == 6
