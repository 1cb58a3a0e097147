"""A review of the GE motor session with a lesion, as a reader meets it in Chromium."""

import time

import nibabel as nib
import numpy as np
from playwright.sync_api import sync_playwright

from tests.browser import LAPTOP, launch, wait_until_drawn
from tests.reviewing import alarm, deciding, served

from .exam import Exam
from .timing import command

#: A ball in front of the left hand area, in the scanner's millimetres.
LESION, RADIUS = (-32, 20, 14), 12
#: The milliseconds from a slider's move until the frame that shows it has been painted.
SLIDE = """async (k1) => {
  const slider = document.querySelectorAll(".penalty")[1], start = performance.now();
  slider.value = k1;
  slider.dispatchEvent(new Event("input", { bubbles: true }));
  await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
  return performance.now() - start;
}"""


class Review(Exam):
    method, section = "review", "A review"

    def _with_lesion(self):
        self._exam(None)
        out = self.folder / "exam"
        t1w = nib.load(next(out.glob("sourcedata/raw/sub-01/anat/*_T1w.nii")))
        centre = nib.affines.apply_affine(np.linalg.inv(t1w.affine), LESION)
        axes = zip(np.ix_(*map(range, t1w.shape)), centre, t1w.header.get_zooms(), strict=True)
        ball = sum(((index - middle) * edge) ** 2 for index, middle, edge in axes) < RADIUS**2
        nib.save(nib.Nifti1Image(ball.astype("u1"), t1w.affine), self.folder / "lesion.nii.gz")
        usage = command("dualres", "threshold", out, "--lesion-mask", self.folder / "lesion.nii.gz")
        self.timed("a new lesion, with the names again", usage)
        return out

    def _decisions(self, page):
        """Each one's seconds until the page shows it as saved. The reader pauses between them."""
        pauses = np.random.default_rng(0).uniform(0.5, 4, 12)
        for number, pause in enumerate(pauses):
            time.sleep(pause)
            if number % 3 == 2:
                page.click(".layers .peak >> nth=0")
            start = time.perf_counter()
            with deciding(page):
                if number % 3 == 2:
                    page.click(".probe .decide >> nth=0")
                else:
                    page.evaluate(SLIDE, 8 + number)
                    page.dispatch_event(".penalty >> nth=1", "change")
            yield time.perf_counter() - start
            assert page.inner_text(".message").startswith("Saved") and not alarm(page)

    def measure(self):
        out = self._with_lesion()
        self.check(
            "Size of the saved page, MB", (out / "sub-01.html").stat().st_size / 1e6, "≤", 25
        )
        with sync_playwright() as driver, served(out) as address:
            page = launch(driver).new_page(**LAPTOP)
            page.goto(address)
            wait_until_drawn(page)
            seconds = list(self._decisions(page))
            milliseconds = [page.evaluate(SLIDE, k1) for k1 in range(2, 31)]
        self.check("A slider is followed, ms: the slowest of 29", max(milliseconds), "≤", 100)
        self.check("The same, the median", np.median(milliseconds), "≤", 100)
        self.check("A decision is saved and shown, s: the slowest of 12", max(seconds), "≤", 2)
        self.check("The same, the median of those", np.median(seconds), "≤", 2)
