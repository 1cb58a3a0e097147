"""A real browser, as a fixture."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture
def visit():
    """Open a page; afterwards, fail on any console error or request that it made."""
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not path:
        pytest.skip("no Chromium on PATH")
    faults = []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=[*OFFLINE, "--disable-quic"])

        def open_page(file):
            page = browser.new_page()
            page.on("console", lambda message: faults.append(message.text))
            page.on("pageerror", lambda error: faults.append(error))
            page.on(
                "request",
                lambda r: r.url.startswith(("data:", file.as_uri())) or faults.append(r.url),
            )
            page.goto(file.as_uri())
            page.wait_for_function(
                "() => !document.querySelector(':is(.fit, .scene):not([data-ready])')"
            )
            return page

        yield open_page
        browser.close()
    assert faults == []
