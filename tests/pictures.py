"""Renew the pictures of the README and the guides from the simulated patient of docs/index.md.

Follow the worked example up to `dualres exam`, and give its output folder:

    python -m tests.pictures example/out

The picture of a warning needs a second exam with wrong timing, which takes about a minute.
"""

import argparse
import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pydicom
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import Browser, Page, sync_playwright

from dualres_bids.geometry.grids import Volume, lookup, unmask
from dualres_bids.model.areas import DEFAULT_THRESHOLD
from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load
from tests import synthetic as syn
from tests.browser import launch, wait_until_drawn
from tests.fmriprep import only
from tests.reviewing import served

DOCS = Path(__file__).parents[1] / "docs"
IMAGES = DOCS / "clinic/images"
WIDTH = 1100


def save(name: str, *parts: Image.Image, folder: Path = IMAGES) -> None:
    """Write the ``parts`` one below the other, as a PNG of 256 colours."""
    size = max(part.width for part in parts), sum(part.height for part in parts)
    whole = Image.new("RGB", size, "white")
    top = 0
    for part in parts:
        whole.paste(part, (0, top))
        top += part.height
    small = whole.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    small.save(folder / f"{name}.png", optimize=True)


def shot(page: Page, selector: str) -> Image.Image:
    """A screenshot of the first element that matches."""
    wait_until_drawn(page)
    page.evaluate("document.activeElement.blur()")
    return Image.open(io.BytesIO(page.locator(selector).first.screenshot()))


def open_page(browser: Browser, address: str) -> Page:
    page = browser.new_page(viewport={"width": WIDTH, "height": 700})
    page.goto(address)
    wait_until_drawn(page)
    return page


def save_report(page: Page) -> None:
    save("table", shot(page, ".tasks"))
    save("areas", shot(page, "table.areas"))
    save("sides", shot(page, "table.regions"))
    page.click("#checks0 summary")
    save("quality", shot(page, ".block:has(.quality)"), shot(page, ".block:has(.blocks)"))
    page.click(".distance b a >> nth=0")
    views = shot(page, ".views")
    upper_views = views.crop((0, 0, views.width, views.height // 2 - 4))
    save("report", shot(page, ".tasks"), shot(page, ".viewer"), upper_views, folder=DOCS / "images")
    page.check("[name=possible]")
    save("viewer", shot(page, ".viewer"))


def save_review(page: Page) -> None:
    """The controls, with the hand task's occipital area chosen. Nothing is decided."""
    page.click("table.areas a:has-text('other') >> nth=0")
    save("review", shot(page, ".bar"), shot(page, ".viewer"))


def save_close_view(out: Path) -> None:
    first = pydicom.dcmread(out / "dicom/sub-01/close-views/0001.dcm")
    save("export", Image.fromarray(first.pixel_array))


def save_fusion(out: Path) -> None:
    """The reading task's two z maps, their posterior mean and its marks, through its peak."""
    fit = load(only(out, "*task-reading*_fit.npz"), Fit)
    fine, coarse = fit.data.volumes
    mean = Volume(unmask(fit.mean, fit.data.field), fit.data.field, fine.affine)
    marks = Volume(
        unmask(fit.marks.support >= DEFAULT_THRESHOLD, mean.mask), mean.mask, mean.affine
    )
    low = mean.points.min(axis=0)
    high = mean.points.max(axis=0)
    x, y = np.meshgrid(np.arange(low[0], high[0], 0.5), np.arange(low[1], high[1], 0.5))
    height = np.full_like(x, mean.points[fit.mean.argmax(), 2])
    plane = np.stack([x, y, height], axis=-1).reshape(-1, 3)

    def cut(volume: Volume) -> np.ndarray:
        values = lookup(volume.data, volume.affine, plane).astype(float)
        return np.where(lookup(volume.mask, volume.affine, plane), values, np.nan).reshape(x.shape)

    figure = Figure(figsize=(9, 3), layout="constrained")
    panels = figure.subplots(1, 3)
    shown = {"high resolution": fine, "standard resolution": coarse, "fused, with the marks": mean}
    for panel, (title, volume) in zip(panels, shown.items(), strict=True):
        picture = panel.imshow(cut(volume), "RdBu_r", vmin=-6, vmax=6, origin="lower")
        panel.set_title(title)
        panel.set_axis_off()
    panels[-1].contour(np.nan_to_num(cut(marks)), [0.5], colors="black", linewidths=1)
    figure.colorbar(picture, ax=panels, label="z", shrink=0.8)
    figure.savefig(DOCS / "images/fusion.png", dpi=100)


def run_with_wrong_timing(example: Path, folder: Path) -> Path:
    """The report of an exam whose last task, the hand's, is said to start 8 s late."""
    protocol = folder / "site.toml"
    protocol.write_text((example / "site.toml").read_text() + "start = 8\n")
    line = [syn.program("dualres"), "exam", example / "scanner", folder / "out"]
    subprocess.run([*line, "--protocol", protocol], check=False)  # A refused task gives 65.
    return folder / "out/sub-01.html"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the worked example's output folder")
    out = parser.parse_args().out.resolve()
    IMAGES.mkdir(exist_ok=True)
    save_close_view(out)
    save_fusion(out)
    with sync_playwright() as driver, tempfile.TemporaryDirectory() as folder:
        browser = launch(driver)
        save_report(open_page(browser, (out / "sub-01.html").as_uri()))
        with served(out) as address:
            save_review(open_page(browser, address))
        faulty = open_page(browser, run_with_wrong_timing(out.parent, Path(folder)).as_uri())
        save("warning", shot(faulty, ".grave"), shot(faulty, ".tasks"))


if __name__ == "__main__":
    main()
