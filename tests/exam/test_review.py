"""A review in a real browser, with the real server and an archive."""

import http.client
import json
import re
import signal
from urllib.parse import urlencode, urlsplit

import highdicom
import numpy as np
import psutil
import pytest

from dualres_bids.exam.console import Console
from dualres_bids.exam.folder import SubjectFolder
from tests import tiny
from tests.browser import AXIAL, TABLET, cursor, go_to, slide, voxels
from tests.exam.conftest import contents
from tests.reviewing import alarm, approve, deciding, served

#: For points in the tables' millimetres: whether the axial canvas has the first task's colour at
#: the pixel of each, and at the eight around it.
ON_THE_SCREEN = """(points) => {
  const [viewer] = viewers, pane = viewer.panes[2], colour = viewer.scene.tasks[0].colour;
  const { width, height } = pane.canvas;
  let z, image;
  return points.map((point) => {
    if (point[2] !== z) {
      viewer.moveCursor(viewer.view.cursor.with(2, (z = point[2])));
      viewer.draw();
      const copy = new OffscreenCanvas(width, height).getContext("2d");
      copy.drawImage(pane.canvas, 0, 0);
      image = copy.getImageData(0, 0, width, height);
    }
    const [x, y] = pane.sharesOf(point).map((share, n) => Math.floor(share * [width, height][n]));
    const has = (p) => colour.every((value, c) => image.data[4 * p + c] === value);
    return [0, -1, 1].flatMap((dy) => [0, -1, 1].map((dx) => has((y + dy) * width + x + dx)));
  });
}"""


def activated_in(segmentation, title):
    """The centres of all of a Segmentation's voxels in RAS, and which of them a task activates."""
    segmentation = highdicom.seg.Segmentation.from_dataset(segmentation)
    (number,) = segmentation.get_segment_numbers(segment_label=f"{title}, activated")
    volume = segmentation.get_volume(segment_numbers=[number], combine_segments=True).pad(2)
    indices = np.indices(volume.spatial_shape).reshape(3, -1).T
    points = volume.map_indices_to_reference(indices) * [-1, -1, 1]
    order = np.argsort(points[:, 2].round(3), kind="stable")
    return points[order].round(3), volume.array.ravel()[order] > 0


def tab_to(page, selector):
    for _ in range(120):
        if page.evaluate("(selector) => document.activeElement.matches(selector)", selector):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"The keyboard does not reach {selector}.")


def test_what_arrives_is_what_was_on_the_screen(visit, exam, pacs):
    """The decisions are made by the keyboard alone."""
    with served(exam.out, by=signal.SIGKILL) as address:
        page = visit(address)
        assert "Phantom, Ovoid" in page.inner_text(".patient")
        first = voxels(page)
        tab_to(page, ".penalty")
        with deciding(page):
            for _ in range(10):
                page.keyboard.press("ArrowRight")
        page.wait_for_function("() => viewers[0].scene.tasks[0].rule.k1 === 12")
        assert page.evaluate("document.activeElement.matches('.penalty')")
        tab_to(page, ".point")
        page.keyboard.type(", ".join(map(str, tiny.VEIN)) + "\n")
        page.wait_for_selector(".course [data-condition=tap]")
        tab_to(page, ".decide")
        with deciding(page):
            page.keyboard.press("Enter")
        assert "rejected by hand" in page.inner_text(".probe")
        decided = voxels(page)
        assert decided[0] != first[0]

    with served(exam.out) as address:
        page = visit(address)
        assert (voxels(page), page.inner_text(".rule >> nth=0")) == (decided, "k1 = 12")
        assert "rejected" in page.get_attribute("#undo", "title")
        page.uncheck(".layers .shown >> nth=1")
        page.click("#approve")
        page.wait_for_selector(".alarm:has-text('Switch on, and look at')")
        page.check(".layers .shown >> nth=1")
        tab_to(page, "#findings")
        with deciding(page):
            page.keyboard.press("Control+A")
            page.keyboard.press("Delete")
            page.wait_for_timeout(1200)  # An empty box is not filled with the draft meanwhile.
            page.keyboard.type("Seen <b>twice</b>.")
            page.keyboard.press("Tab")
        assert page.input_value("#findings") == "Seen <b>twice</b>."
        page.focus("#undo")
        tab_to(page, "#approve")
        with deciding(page):
            page.keyboard.press("Enter")
            page.wait_for_selector("dialog[open]")
            page.keyboard.type("Reader One\n")
        assert "Approved by Reader One" in page.inner_text("[data-part=standing]")
        assert "Approved by Reader One" in pacs.send(exam.out).out

        page.uncheck(".layers .shown >> nth=1")
        page.check("[name=voxels]")
        page.fill("[name=fill]", "100")
        (segmentation,) = (each for each in pacs.received if each.Modality == "SEG")
        points, arrived = activated_in(segmentation, page.inner_text(".task b >> nth=0"))
        page.uncheck("[name=negative]")
        around = np.array(page.evaluate(ON_THE_SCREEN, points.tolist()))
        # A pixel that lies on a voxel's edge may have either side's colour.
        assert arrived.sum() > 100 and (around[:, 0] == arrived).mean() > 0.995
        assert (around == arrived[:, None]).any(axis=1).all()
        near_vein = np.linalg.norm(points - tiny.VEIN, axis=1) < 8
        assert near_vein.any() and not arrived[near_vein].any()

    for text in (exam.pdf(), exam.exported_pdf(), exam.page()):
        assert "Approved by Reader One" in text and "twice" in text
    assert "Reader One" in segmentation.ImageComments
    stored = (content for path, content in contents(exam.out).items() if not path.endswith(".dcm"))
    assert not any(b"Ovoid" in content for content in stored)


def test_two_tabs_and_a_rerun_lose_nothing_and_approve_nothing_unseen(visit, own_exam):
    exam = own_exam
    with served(exam.out) as address:
        one, other = visit(address), visit(address, TABLET)
        with deciding(one):
            one.fill(".penalty >> nth=0", "12")
        with deciding(other):  # On the same task, of which it shows an earlier state.
            other.fill(".penalty >> nth=0", "3")
        assert "not saved" in alarm(other) and voxels(other) == voxels(one)
        other.tap("#acknowledge")
        with deciding(other):
            other.fill(".penalty >> nth=1", "4")
        go_to(one, tiny.VEIN)
        with deciding(one):  # On another task than that.
            one.click(".decide")
        assert "also changed elsewhere" in alarm(one)
        assert [exam.summary(task)["Rule"]["k1"] for task in ("hand", "verbs")] == [12, 4]

        with deciding(one):
            one.fill("#findings", "Mine.")
        with deciding(other):
            other.fill("#findings", "Theirs.")
        assert other.input_value("#findings") == "Theirs."
        assert other.inner_text("#conflict .other-text") == "Mine."
        other.tap("#take-theirs")

        # A decision waits for another command, and is then saved.
        with deciding(other), SubjectFolder.held(exam.out, "01", "dualres exam", Console()):
            other.fill(".penalty >> nth=1", "5")
            other.wait_for_selector(".message:has-text('in use by `dualres exam`')")
        assert exam.summary("verbs")["Rule"]["k1"] == 5
        with deciding(other):
            other.tap("#confirm-findings")

        # The exam is run again, on another series, while the name is being typed.
        other.tap("#approve")
        other.fill("[name=approver]", "Reader Two")
        exam.add_series("verbs", 7)
        exam.exam()
        with deciding(other):
            other.keyboard.press("Enter")
        assert "Nothing was approved, since the results have changed" in alarm(other)
        assert "maps have changed since this text" in other.inner_text(".behind")
        one.wait_for_selector(".alarm:has-text('this page is behind')")
        with deciding(other):
            other.tap("#confirm-findings")
        approve(other, "Reader Two")
    assert "Approved by Reader Two" in exam.exported_pdf() and "Mine." in exam.exported_pdf()
    assert exam.summary()["Changes"] and exam.summary("verbs")["Rule"]["k1"] == 5


def test_a_card_has_just_what_its_button_changes(visit, exam):
    exam.threshold("--k1", 2)
    exam.threshold("--reject", ",".join(map(str, tiny.HAND_AREA)))
    exam.threshold("--k1", 30)
    assert [change["Outcome"] for change in exam.summary()["Changes"]] == ["grown"]
    with served(exam.out) as address:
        page = visit(address)

        def ml(selector):
            return float(re.search(r"([\d.]+)( ml|$)", page.inner_text(f"{selector} >> nth=0"))[1])

        # A slider that is dragged away and back changes nothing, and leaves nothing unsaved.
        page.locator(".penalty").first.scroll_into_view_if_needed()
        box = page.locator(".penalty").first.bounding_box()
        end, y = box["x"] + box["width"] - 2, box["y"] + box["height"] / 2
        page.mouse.move(end, y)
        page.mouse.down()
        for x in (end - 50, end):
            page.mouse.move(x, y)
        page.mouse.up()
        page.click("#approve")
        page.click("dialog button:has-text('Cancel')")

        page.click(".by-hand a")
        assert "its rejected part" in page.inner_text(".area >> nth=0")
        rejected = ml(".area p")
        page.click(".areas a >> nth=0")
        assert "its marked part" in page.inner_text(".area >> nth=0")
        before, card = ml(".ml"), ml(".area p")
        # The click comes while the findings are being saved.
        page.fill("#findings", "Typed.")
        page.click(".decide >> nth=0")
        page.wait_for_selector(".message:has-text('rejected')")
        assert before - ml(".ml") == pytest.approx(card, abs=0.15)
        assert ml(".area p") == pytest.approx(card + rejected, abs=0.15)


def test_a_scroll_that_starts_on_a_slider_decides_nothing(visit, exam):
    exam.threshold("--discoveries", 50)
    with served(exam.out) as address:
        page, before = visit(address, TABLET), contents(exam.out)
        page.tap(".layers .peak >> nth=0")
        shown = voxels(page), cursor(page)
        for selector in (".penalty", f"{AXIAL} .slice"):
            box = page.locator(selector).first.bounding_box()
            x, y = box["x"] + 0.85 * box["width"], box["y"] + box["height"] / 2
            slide(page, ((x, y), (x, y - 60)))
            page.wait_for_timeout(600)
        page.tap("#approve")
        page.tap("dialog button:has-text('Cancel')")
        assert voxels(page) == shown[0] and cursor(page) == pytest.approx(shown[1], abs=1)
        assert (page.inner_text(".rule >> nth=0"), contents(exam.out)) == ("fixed count", before)

        box = page.locator(".penalty").first.bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        with deciding(page):
            slide(page, ((x, y), (x + 80, y)))
        assert exam.summary()["Rule"]["k1"] == 30


def test_the_server_answers_only_its_own_page(exam, tmp_path):
    with served(exam.out) as address:
        parts = urlsplit(address)
        key, before = parts.query, contents(exam.out)

        def ask(path, method="GET", body=None, **headers):
            connection = http.client.HTTPConnection(parts.hostname, parts.port)
            headers |= {"Content-Type": "application/x-www-form-urlencoded"}
            connection.request(method, path, body, headers)
            with connection.getresponse() as answer:
                return answer.status, answer.read(), answer.headers

        sockets = (each for each in psutil.net_connections() if each.status == "LISTEN")
        assert [each.laddr.ip for each in sockets if each.laddr.port == parts.port] == ["127.0.0.1"]
        status, page, headers = ask(f"/?{key}")
        assert (status, headers["Cache-Control"], b"Ovoid" in page) == (200, "no-store", True)
        assert b"Ovoid" not in page.partition(b"</title>")[0]
        assert ask(f"/pdf?{key}")[1].startswith(b"%PDF")
        for path in (
            "/",
            "/pdf",
            "/standing",
            "/sub-01.html",
            "/?key=",
            f"/?{key[:-1]}",
            "/?key=%ff",
        ):
            status, body, _ = ask(path)
            assert (status, b"sub-01" in body) == (403, False)
        assert ask("/decide", "POST", "")[0] == 403
        assert ask(f"/?{key}", Host=f"example.org:{parts.port}")[0] == 403
        for origin in ("http://example.org", "null", f"http://127.0.0.1:{parts.port + 1}"):
            assert ask(f"/decide?{key}", "POST", "", Origin=origin)[0] == 403
        for path in (
            "/../site.toml",
            "/%2e%2e/site.toml",
            "/sub-01.html",
            f"/{exam.folder}/site.toml",
        ):
            assert ask(f"{path}?{key}")[0] == 404
        for wish in ("", "[]", "{}", json.dumps({"action": "undo", "seen": {}})):
            assert ask(f"/decide?{key}", "POST", urlencode({"wish": wish}))[0] == 400
        assert contents(exam.out) == before

        section = next(exam.out.glob("sub-01/figures/*.html"))
        section.unlink()
        section.symlink_to(exam.folder / "site.toml")
        assert ask(f"/?{key}")[0] == 422


@pytest.mark.parametrize("folder", ["scanner", "missing"])
def test_only_an_output_is_reviewed(dualres, tmp_path, folder):
    (tmp_path / "scanner").mkdir()
    code = 18 if folder == "scanner" else 66
    assert "no output" in dualres("review", tmp_path / folder, "--no-browser", code=code).err
