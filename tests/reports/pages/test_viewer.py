"""The viewer of a saved page, by mouse, keyboard and touch."""

import re

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from dualres_bids.clinical.colours import PALETTE, preferred_colour, with_colours_for
from dualres_bids.clinical.labels import ACTIVATED, UNCERTAIN
from dualres_bids.geometry.grids import Volume
from dualres_bids.records.quality import RunReport, RunSignal, RunTraces, TimeCourse
from dualres_bids.reports.anatomy.overlays import overlay
from dualres_bids.reports.run.time_courses import events_of, time_courses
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


def test_a_task_keeps_its_colour_whatever_others_there_are():
    usual = ["Hands: left", "Hands: right", "Left foot", "Foot: right", "Tongue", "Verbs", "Story"]
    together = with_colours_for({title: title for title in usual}, {})
    assert together == {title: preferred_colour(title) for title in usual}
    assert len(set(together.values())) == len(usual)
    first = with_colours_for({"b": "Word generation"}, {})
    later = with_colours_for({"a": "Verb generation", "b": "Word generation"}, first)
    assert later["b"] == first["b"] != later["a"]


@pytest.mark.parametrize("size", [6, 40])
def test_an_overlap_shows_in_a_reduced_picture(size):
    """Narrow stripes of red and yellow would blend into another task's orange."""
    labels = np.full((2, 128, 128), UNCERTAIN)
    labels[0, 10 : 50 + size, 10 : 50 + size] = labels[1, 50:110, 50:110] = ACTIVATED
    whole = overlay(np.full((128, 128), 100), list(zip(PALETTE[:2], labels, strict=True)), [])
    shared = Image.fromarray(whole[50 : 50 + size, 50 : 50 + size]).reduce(3)
    pixels = np.asarray(shared, int)
    if size == 6:
        assert pixels.min() > 180  # Its white rim.
    else:
        pure = [len(columns_of(pixels, colour, 25)) / pixels[..., 0].size for colour in PALETTE[:2]]
        assert min(pure) > 0.15


def test_an_areas_time_course_is_the_mean_of_its_own_voxels():
    rng = np.random.default_rng(0)
    cubes, times = 6.0 * np.arange(4)[:, None] * [1, 0, 0], 2.0 * np.arange(12)
    used, blocks = np.arange(12) != 3, np.repeat([0.0, 1, -1, 1], 3)
    series, task = rng.normal(size=(11, 4)), rng.normal(size=(11, 2))
    traces = RunTraces(None, times, blocks, None, Volume(None, None, None), used)
    points = np.array([[0, 0, 0], [1, 0, 0], [5, 0, 0], [18, 0, 0], [90, 0, 0.0]])
    areas = [np.array([0, 1, 2]), np.array([3]), np.array([4])]
    found = time_courses(RunReport(traces, signal=RunSignal(cubes, series, task)), points, areas)
    expected = (2 * series[:, 0] + series[:, 1]) / 3
    assert np.allclose(found[0, :, used].T, [expected, task @ np.linalg.lstsq(task, expected)[0]])
    assert np.allclose(found[1, 0, used], series[:, 3])
    assert np.isnan(found[2]).all() and np.isnan(found[..., 3]).all()

    # An earlier format.
    stored = TimeCourse([18, 0, 0], series[:, 3], series[:, 2])
    found = time_courses(RunReport(traces, [stored]), points, areas)
    assert np.isnan(found[0]).all() and np.allclose(found[1, 0, used], series[:, 3])
    assert [(e.onset, e.duration) for e in events_of(traces)] == [(6, 6), (18, 6), (12, 6)]
