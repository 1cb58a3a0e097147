"""Each fit's checks in a real browser."""

import nibabel as nib
import numpy as np

from tests import synthetic as syn

#: The mean column, as a share of the width, of the pixels in the activation's colours.
WARM = """canvas => {
  const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
  copy.drawImage(canvas, 0, 0);
  const { data, width } = copy.getImageData(0, 0, canvas.width, canvas.height);
  let count = 0, columns = 0;
  for (let p = 0; p < data.length; p += 4)
    if (data[p] > 220 && data[p + 2] < 70) { count++; columns += (p / 4) % width; }
  return [count, columns / count / width];
}"""


def count(page):
    return int(page.inner_text(".count").replace(",", ""))


def check_slider(page, dualres, prefix, tmp_path):
    areas = []
    for k1 in (3.5, 7, 12):
        page.fill("input.k1", str(k1))
        assert page.inner_text(".voxels") == page.inner_text(".count")
        dualres("threshold", prefix, "--k1", k1, "-o", tmp_path / "t", "--no-report")
        assert count(page) == syn.values(tmp_path / "t_decision.nii.gz").sum()
        assert page.is_visible(".fit .changed") == (k1 != 7)
        areas.append(page.eval_on_selector(".fit [data-axis='2'] canvas", WARM)[0])
    assert areas[0] < areas[1] < areas[2]


def test_the_demos_report(visit, demo, dualres, tmp_path):
    for subject, on_left in (("01", True), ("02", False)):
        page = visit(demo / f"out/sub-{subject}.html")
        page.eval_on_selector_all(".checks", "all => all.forEach(each => each.open = true)")
        page.wait_for_selector(".fit [data-axis='2'] canvas")
        assert (page.eval_on_selector(".fit [data-axis='2'] canvas", WARM)[1] < 0.5) == on_left
        assert page.inner_text(".fit [data-axis='2'] .side.left") == "L"
    check_slider(page, dualres, next(demo.glob("out/sub-02/func/*_fit.npz")), tmp_path)
    page.click(".reset")
    page.fill(".fit [data-axis='2'] input", "-55")
    assert page.eval_on_selector(".fit [data-axis='2'] canvas", WARM)[0] == 0
    assert "no data" in page.inner_text(".probe")
    page.click(".clusters tbody tr:has-text('deactivated')")
    assert "mean -" in page.inner_text(".probe")
    assert "not a medical device" in page.inner_text("header")
    assert page.eval_on_selector_all("img", "all => all.filter(i => i.naturalWidth).length") == 10
    assert page.locator(".quality tbody tr").count() == 2
    assert page.locator(".quality td.good").count() >= 8
    assert page.locator(".runs tbody tr").count() == 2
    assert "of the tissue that responds in one run" in page.inner_text(".agreement")
    assert "too narrow" not in page.inner_text(".facts")
    assert visit(demo / "out/group.html").locator("tbody tr").count() == 3


def test_patient_1s_report(visit, patient_fit, dualres, tmp_path):
    report = patient_fit.with_name("p1_report.html")
    page = visit(report)
    assert page.locator(".side").count() == 0
    assert "intervals are too narrow" in page.inner_text(".facts")
    assert page.eval_on_selector_all("img", "all => all.filter(i => i.naturalWidth).length") == 3
    assert "L/R marks are withheld" in page.inner_text(".facts")
    assert "Left and right are not known" in page.inner_text(".scene .legend")
    assert page.inner_text(".hemisphere b") == "Not given"
    assert report.stat().st_size < 10e6
    check_slider(page, dualres, patient_fit, tmp_path)


def test_noise_shows_no_overlay_and_names_stay_text(visit, dualres, bids_app, tmp_path):
    name = "=cmd()<img src=x onerror=alert(1)>"
    path = syn.save(syn.zmap(syn.COARSE, signal=lambda p: 0), tmp_path / f"{name}.nii")
    dualres("fit", "--highres", path, "-o", tmp_path / name, *syn.FEW)
    page = visit(tmp_path / f"{name}_report.html")
    assert page.inner_text("h1") == name
    assert name in page.inner_text(".methods")
    assert page.is_visible(".fit .stamp")
    assert page.eval_on_selector(".fit [data-axis='2'] canvas", WARM)[0] == 0

    image = nib.load(path)
    odd = syn.image_of(np.abs(image.get_fdata()), image.affine)
    syn.save(odd, tmp_path / f"in/sub-01/sub-01_task-{name}_contrast-{name}_stat-z_statmap.nii")
    for level in ("participant", "group"):
        bids_app(tmp_path / "in", tmp_path / "out", level, "--nprocs", 1, *syn.FEW)
    for report in ("sub-01.html", "group.html"):
        assert name in visit(tmp_path / "out" / report).inner_text("div.warnings")
    assert f"\t'{name}\t" in (tmp_path / "out/group.tsv").read_text()
