"""Each fit's checks in a real browser."""

import nibabel as nib
import numpy as np

from tests import synthetic as syn
from tests.browser import AXIAL, columns_of, picture, voxels


def coloured(page):
    """Where the first task's outline is in the axial slice, as shares of the width."""
    return columns_of(picture(page), page.evaluate("viewers[0].scene.tasks[0].colour"))


def check_slider(page, dualres, prefix, tmp_path):
    areas = []
    page.click(".layers .peak")
    page.fill("[name=fill]", "100")
    for k1 in (3.5, 7, 12):
        page.fill(".penalty", str(k1))
        dualres("threshold", prefix, "--k1", k1, "-o", tmp_path / "t", "--no-report")
        assert int(voxels(page)[0]) == syn.values(tmp_path / "t_decision.nii.gz").sum()
        assert page.is_visible(".unsaved") == (k1 != 7)
        areas.append(len(coloured(page)))
    assert areas[0] < areas[1] < areas[2]


def test_the_demos_report(visit, demo, dualres, tmp_path):
    for subject, on_left in (("01", True), ("02", False)):
        page = visit(demo / f"out/sub-{subject}.html")
        page.click(".layers .peak >> nth=0")
        assert (np.mean(coloured(page)) > 0.5) == on_left
        assert page.inner_text(f"{AXIAL} .side.left") == "L"
    # An area has one name, wherever it stands.
    page.click(".areas a >> nth=0")
    name = page.inner_text(".areas td:nth-child(6) >> nth=0").partition(";")[0]
    assert name in page.inner_text(".area >> nth=0") and name in page.inner_text(".clusters")
    assert page.inner_text(".gyrus").startswith("right ")
    check_slider(page, dualres, next(demo.glob("out/sub-02/func/*_fit.npz")), tmp_path)
    page.click(".saved")
    page.press(f"{AXIAL} .slice", "Home")
    assert len(coloured(page)) == 0
    assert "no data" in page.inner_text(".probe")
    page.click(".clusters a:has-text('deactivated')")
    assert "deactivated, z −" in page.inner_text(".probe")
    assert page.locator(".course").count() == 2
    assert "not a medical device" in page.inner_text("header")
    assert page.eval_on_selector_all("img", "all => all.filter(i => i.naturalWidth).length") == 10
    assert page.locator(".quality tbody tr").count() == 2
    assert page.locator(".quality td.good").count() >= 8
    assert page.locator(".runs tbody tr").count() == 2
    assert "of the tissue that responds in one run" in page.inner_text(".agreement")
    assert "too narrow" not in page.inner_text(".facts")


def test_patient_1s_report(visit, patient_fit, dualres, tmp_path):
    report = patient_fit.with_name("p1_report.html")
    page = visit(report)
    assert page.locator(".side").count() == 0
    assert "intervals are too narrow" in page.inner_text(".facts")
    assert page.eval_on_selector_all("img", "all => all.filter(i => i.naturalWidth).length") == 3
    assert "L/R marks are withheld" in page.inner_text(".facts")
    assert "Left and right are not known" in page.inner_text(".tools")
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
    assert page.is_visible(".stamp")
    assert len(coloured(page)) == 0

    image = nib.load(path)
    odd = syn.image_of(np.abs(image.get_fdata()), image.affine)
    syn.save(odd, tmp_path / f"in/sub-01/sub-01_task-{name}_contrast-{name}_stat-z_statmap.nii")
    for level in ("participant", "group"):
        bids_app(tmp_path / "in", tmp_path / "out", level, "--nprocs", 1, *syn.FEW)
    for report in ("sub-01.html", "group.html"):
        assert name in visit(tmp_path / "out" / report).inner_text("div.warnings")
    assert f"\t'{name}\t" in (tmp_path / "out/group.tsv").read_text()
