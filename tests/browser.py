"""A real browser, as a fixture; and what it shows."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
LAPTOP = {"viewport": {"width": 1366, "height": 768}}
TABLET = {"viewport": {"width": 768, "height": 1024}, "has_touch": True, "is_mobile": True}
AXIAL = ".scene [data-axis='2']"


def chromium():
    names = "chromium", "chromium-browser", "google-chrome"
    return next(filter(None, map(shutil.which, names)), None)


def launch(driver):
    return driver.chromium.launch(executable_path=chromium(), args=[*OFFLINE, "--disable-quic"])


def wait_until_drawn(page):
    page.wait_for_function("() => !document.querySelector('.scene:not([data-ready])')")
    if page.locator(".scene").count():
        page.wait_for_function("() => viewers.every((viewer) => viewer.frame === undefined)")


def picture(page, selector=f"{AXIAL} .picture"):
    """The pixels (h, w, 3) on the screen."""
    wait_until_drawn(page)
    shot = page.locator(selector).screenshot()
    return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB"), int)


def columns_of(pixels, colour, within=12):
    """Where a colour is in a picture, as shares of the width."""
    return np.nonzero(np.abs(pixels - colour).max(axis=-1) < within)[1] / pixels.shape[1]


def cursor(page):
    """The coordinates that the viewer gives."""
    wait_until_drawn(page)
    return [int(each) for each in page.input_value(".point").replace("−", "-").split(",")]


def voxels(page):
    """The count of each task's marks."""
    wait_until_drawn(page)
    return [row.get_attribute("data-voxels") for row in page.locator(".layers li").all()]


def slide(page, *fingers):
    """Move each finger from one place of the screen to another."""
    touch = page.context.new_cdp_session(page)
    for kind, share in (("Start", 0), *(("Move", n / 6) for n in range(1, 7))):
        places = [np.add(a, share * np.subtract(b, a)).tolist() for a, b in fingers]
        points = [{"x": x, "y": y} for x, y in places]
        touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def go_to(page, point):
    page.fill(".point", ", ".join(map(str, point)))
    page.press(".point", "Enter")
    wait_until_drawn(page)


@pytest.fixture
def visit():
    """Open a file or a review. Afterwards, fail on any error, or any request to elsewhere."""
    if not chromium():
        pytest.skip("no Chromium on PATH")
    faults = []

    def on_message(message):
        if not message.text.startswith("Failed to load resource"):  # A review's refusals.
            faults.append(message.text)

    with sync_playwright() as driver:
        browser = launch(driver)

        def open_page(place, screen=LAPTOP):
            address = place if isinstance(place, str) else place.as_uri()
            page, own = browser.new_page(**screen), ("data:", address.partition("?")[0])
            page.on("console", on_message)
            page.on("pageerror", lambda error: faults.append(error))
            page.on("request", lambda r: r.url.startswith(own) or faults.append(r.url))
            page.goto(address)
            wait_until_drawn(page)
            return page

        yield open_page
        browser.close()
    assert faults == []
