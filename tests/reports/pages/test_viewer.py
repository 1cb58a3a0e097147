"""The viewer of a saved page, by mouse, keyboard and touch."""

import re

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.clinical.colours import PALETTE
from dualres_bids.clinical.labels import ACTIVATED
from tests import patient
from tests.browser import AXIAL, TABLET, columns_of, cursor, go_to, picture, slide, wait_until_drawn
from tests.fmriprep import only

RED = PALETTE[0]


def value_at(image, point):
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), point)).astype(int)
    return image.get_fdata()[tuple(voxel)]


def width_of_marks(page):
    return np.ptp(columns_of(picture(page), RED))


def test_the_cursor_and_the_links(visit, three_tasks):
    page = visit(three_tasks / "sub-01.html")
    mean = nib.load(only(three_tasks, "*task-hand*stat-effect*.nii.gz"))
    labels = nib.load(only(three_tasks, "*task-hand*contrast*labels_dseg.nii.gz"))
    row = page.locator(".areas tbody tr").first
    cells = row.locator("td").all_inner_texts()
    row.locator("a").first.click()
    assert page.input_value(".point") == cells[3]
    assert page.locator(".viewer").bounding_box() == pytest.approx(
        {"x": 0, "y": 0, "width": 1366, "height": 768}, abs=1
    )
    assert f"Area 1: {cells[2]}; {cells[6]} from the lesion" in page.inner_text(".area")
    assert cells[5] in page.inner_text(".gyrus")
    page.click(".layers .peak >> nth=0")
    words = re.search(r"left hand: activated, z (\S+)", page.inner_text(".probe"))
    assert float(words[1]) == pytest.approx(mean.get_fdata().max(), abs=0.06)
    assert cells[2] in page.text_content(".clusters tbody tr >> nth=0")

    page.click(".distance b a >> nth=0")
    lesion = patient.head()
    inside = nib.affines.apply_affine(lesion.t1w.affine, np.argwhere(lesion.lesion))
    gap = np.linalg.norm(inside - cursor(page), axis=1).min()
    assert value_at(labels, cursor(page)) == ACTIVATED
    assert gap == pytest.approx(int(page.inner_text(".distance b a >> nth=0").split()[0]), abs=1.5)

    go_to(page, (-30, -60, 20))
    assert "left hand: deactivated, z −" in page.inner_text(".probe")
    go_to(page, (500, 0, 0))
    assert "left hand: deactivated" in page.inner_text(".probe")


def test_the_mouse_and_the_keys_zoom_pan_and_window(visit, three_tasks):
    page = visit(three_tasks / "sub-01.html")
    page.click(".layers .peak >> nth=0")
    start, whole, usual = cursor(page), width_of_marks(page), picture(page)
    # The anatomy shows through the marks.
    reddish = usual[(usual[..., 0] > usual[..., 2] + 40) & (usual != RED).any(axis=-1)]
    assert len(reddish) > 300 and np.ptp(reddish[:, 2]) > 10

    for key in ("+", "+", "ArrowLeft", "PageUp"):
        page.keyboard.press(key)
    assert cursor(page) == [start[0] + 1, start[1], start[2] + 1]  # Radiological.
    assert width_of_marks(page) == pytest.approx(1.96 * whole, rel=0.15)

    before = columns_of(picture(page), RED).mean()
    box = page.locator(f"{AXIAL} canvas").bounding_box()
    for button, shift in (("middle", (0.1 * box["width"], 0)), ("right", (0, 60))):
        page.mouse.move(300, 300)
        page.mouse.down(button=button)
        page.mouse.move(300 + shift[0], 300 + shift[1])
        page.mouse.up(button=button)
    assert columns_of(picture(page), RED).mean() == pytest.approx(before + 0.1, abs=0.01)
    page.keyboard.press("0")
    assert width_of_marks(page) == pytest.approx(whole, rel=0.15)
    level = np.median(picture(page)[200:400, 200:400])
    page.evaluate("viewers[0].windowBy(0, 60)")
    assert np.median(picture(page)[200:400, 200:400]) == pytest.approx(level - 60, abs=2)

    page.keyboard.press("0")
    page.select_option("[name=map]", label="Listening: speech: unthresholded map")
    go_to(page, (52, -26, 4))
    shown = picture(page)
    assert ((shown[..., 0] > 200) & (shown[..., 2] < 90)).sum() > 1000

    page.uncheck(".layers .shown >> nth=1")
    wait_until_drawn(page)
    page.emulate_media(media="print")
    legend = page.inner_text(".viewer .legend")
    assert "Verb generation" in legend and "Listening" not in legend


def test_a_tablet(visit, three_tasks):
    page = visit(three_tasks / "sub-01.html", TABLET)
    assert page.evaluate("document.documentElement.scrollWidth") <= 768
    boxes = [each.bounding_box() for each in page.locator(".viewer :is(button, select, a)").all()]
    assert all(0 <= box["x"] <= 768 - box["width"] for box in boxes if box)
    page.tap(".layers .peak >> nth=0")
    start, whole = cursor(page), width_of_marks(page)
    slide(page, ((150, 220), (150, 180)), ((150, 300), (150, 340)))
    assert width_of_marks(page) == pytest.approx(2 * whole, rel=0.15)
    page.tap(".whole")
    top = page.evaluate("scrollY")
    slide(page, ((400, 400), (400, 250)))
    page.wait_for_function(f"() => scrollY > {top} + 50")
    assert cursor(page) == start
    page.tap(f"{AXIAL} canvas", position={"x": 380, "y": 250})
    assert cursor(page)[0] < 0 < start[0]
