"""What ``dualres export`` refuses, what it accepts all the same, and what it leaves alone."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pydicom
import pytest

from dualres_bids.geometry.resampling import nearest_on
from dualres_bids.notices import Code, Notice
from dualres_bids.records.context import Context
from dualres_bids.records.findings import Summary
from dualres_bids.records.store import load, save
from tests import dicom, patient
from tests import synthetic as syn
from tests.records.test_store import STORED

from .test_export import text_of


@pytest.fixture
def source(tmp_path):
    return dicom.write_source(tmp_path / "t1", *dicom.small_head("sagittal"))


@pytest.fixture
def refusal(dualres, source, tmp_path):
    def run(*fits, folder=source, code=65):
        printed = dualres("export", *fits, "--dicom", folder, "-o", tmp_path / "export", code=code)
        assert not (tmp_path / "export").exists()
        return printed.err

    return run


def test_no_clear_signal(refusal, fit, on_source, source, tmp_path):
    good = on_source(source)
    noise = fit(dicom.marker_map(height=0), options=["--anat", tmp_path / "anat/used.nii"])[
        "prefix"
    ]
    assert f"{noise}_fit.npz: this map is not exported, because it has no clear signal" in refusal(
        good, noise
    )
    assert "named twice" in refusal(good, f"{good}_fit.npz", code=64)


def test_a_weak_map_is_exported_with_its_caution(dualres, fit, on_source, source, tmp_path):
    on_source(source)
    anat = ["--anat", tmp_path / "anat/used.nii"]
    image = syn.faintest(lambda height: dicom.marker_map(height=height), strength=0.9)
    summary = fit(image, options=anat)
    assert summary["WeakSignal"]
    dualres("export", summary["prefix"], "--dicom", source, "-o", tmp_path / "export")
    assert "The response is weak" in text_of(tmp_path / "export")
    assert "Weak signal" in pydicom.dcmread(next(tmp_path.glob("export/mr*/*"))).ImageComments


def test_orientation_in_doubt(refusal, fit, on_source, source, tmp_path):
    on_source(source)
    image = dicom.marker_map()
    image.set_qform(np.diag([-1, 1, 1, 1]) @ image.affine, update_affine=False)
    doubted = fit(image, options=["--anat", tmp_path / "anat/used.nii"])["prefix"]
    assert "orientation is in doubt" in refusal(doubted)


def test_registration_in_doubt(dualres, refusal, fit, marker_fit, on_source, source, tmp_path):
    assert "no registration to the patient's own T1w image" in refusal(marker_fit)
    prefix, anat = on_source(source), ["--anat", tmp_path / "anat/used.nii"]
    displaced = fit(dicom.marker_map((25, 0, 0)), options=anat)["prefix"]
    assert "registration to the" in refusal(displaced)
    unchecked = fit(dicom.marker_map(), options=[*anat, "--no-check-placement"])["prefix"]
    assert "was not checked" in refusal(unchecked)
    dualres("export", unchecked, "--dicom", source, "-o", tmp_path / "x", "--no-check-placement")
    assert "was not checked" in pydicom.dcmread(tmp_path / "x/mr-1/0001.dcm").ImageComments

    summary = load(path := f"{prefix}_summary.json", Summary)
    save(path, replace(summary, notices=[Notice(Code.MISALIGNED, "Apart.")]))
    assert "grave warning (two runs lie over one fine voxel apart [misaligned])" in refusal(prefix)
    context = load(path := f"{prefix}_context.npz", Context)
    save(path, replace(context, placement=replace(context.placement, fault="it failed")))
    assert "registration to the anatomy is in doubt" in refusal(prefix)


def _shifted(data, affine):
    return data, syn.rigid((0, 0, 0), (0, 0.5, 0)) @ affine


OTHERS = {
    "another scan": (lambda d, a: (dicom.small_head("sagittal", seed=1)[0], a), "content differs"),
    "mirrored": (lambda d, a: (d[..., ::-1], a), "content differs"),
    "rolled by a voxel": (lambda d, a: (np.roll(d, 1, axis=0), a), "content differs"),
    "blank": (lambda d, a: (0 * d, a), "content differs"),
    "half blank": (lambda d, a: (d * (np.arange(24) < 15), a), "it is blank in"),
    "moved": (_shifted, "voxels lie in different places"),
    "another plane": (lambda d, a: dicom.small_head("axial"), "voxels lie in different places"),
    "narrower": (lambda d, a: (d[:-2], a), "that one is larger"),
    "without its last slices": (lambda d, a: (d[..., :-2], a), "lacks slices, 2 at the ends"),
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_series_that_is_not_the_fits_image(refusal, on_source, source, tmp_path, name):
    change, words = OTHERS[name]
    other = dicom.write_source(tmp_path / "other", *change(*dicom.small_head("sagittal")))
    message = refusal(on_source(source), folder=other)
    assert f"{other}: " in message
    assert words in message


def _defaced(image):
    data = image.get_fdata()
    data[:, 34:, :20] = 0
    return syn.image_of(data, image.affine)


def _evened(image):
    shading = np.linspace(0.7, 1.4, image.shape[1])[:, None]
    return nib.as_closest_canonical(syn.image_of(0.01 * shading * image.get_fdata(), image.affine))


@pytest.mark.parametrize("alter", [_defaced, _evened, lambda image: image.slicer[1:, 2:-1, 1:]])
def test_a_copy_of_the_image_is_accepted(dualres, on_source, source, tmp_path, alter):
    prefix = on_source(source, alter=alter)
    dualres("export", prefix, "--dicom", source, "-o", tmp_path / "export")
    navigation = nib.load(f"{prefix}_labels_anat.nii.gz")
    expected = nib.affines.apply_affine(navigation.affine, np.argwhere(navigation.get_fdata() == 1))
    found = dicom.places_of(tmp_path / "export/mr-1", lambda pixels: pixels == 4095) * (-1, -1, 1)
    assert len(found) == len(expected)
    assert np.allclose(found.mean(axis=0), expected.mean(axis=0), atol=0.01)


def test_the_source_may_be_the_defaced_one(dualres, on_source, source, tmp_path):
    data, affine = dicom.small_head("sagittal")
    data[:13, 28:] = 0
    defaced = dicom.write_source(tmp_path / "defaced", data, affine)
    assert (
        "mr-1" in dualres("export", on_source(source), "--dicom", defaced, "-o", tmp_path / "x").out
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_only_an_earlier_export_of_the_study_is_replaced(dualres, on_source, source, tmp_path):
    prefix, export = on_source(source), tmp_path / "export"
    dualres("threshold", prefix, "-o", tmp_path / "second", "--no-report")
    before = contents(source) | contents(prefix.parent)
    dualres("export", prefix, tmp_path / "second", "--dicom", source, "-o", export)
    dualres("export", prefix, "--dicom", source, "-o", export)
    assert {path.name for path in export.iterdir()} == {
        "mr-1",
        "segmentation",
        "captures",
        "captures-axial",
        "captures-coronal",
        "report",
    }
    assert contents(source) | contents(prefix.parent) == before

    kept, twin = (
        contents(export),
        dicom.write_source(tmp_path / "twin", *dicom.small_head("sagittal")),
    )
    for folder, output, words in [
        (twin, export, "export of another study"),
        (source, source / "export", "lies in the folder of the source"),
        (source, prefix.parent, "holds other files"),
        (source, tmp_path, "or holds it"),
        (source, syn.write(tmp_path / "used/.old/1.dcm", "x").parents[1], "holds other files"),
    ]:
        assert words in dualres("export", prefix, "--dicom", folder, "-o", output, code=73).err
    printed = dualres("export", prefix, "--dicom", export / "mr-1", "-o", export, code=65).err
    assert "is an earlier export" in printed
    assert "still has the earlier export" in printed
    assert contents(export) == kept


def test_caveats_and_long_titles_reach_the_series_for_navigation(
    dualres, on_source, source, tmp_path
):
    prefix, title = (
        on_source(source, alter=lambda image: nib.as_closest_canonical(image).slicer[8:]),
        "Self-paced sequential finger-to-thumb opposition",
    )
    titles = [
        f"{title}: left hand",
        f"{title}: right hand",
        f"{title[:20]}x{title[20:]}: right hand",
    ]
    for k, text in enumerate(titles):
        dualres("threshold", prefix, "-o", tmp_path / f"f{k}", "--title", text, "--no-report")
    line = [*(tmp_path / f"f{k}" for k in range(3)), "--dicom", source, "-o", tmp_path / "export"]
    printed = dualres("export", *line).err
    made = [pydicom.dcmread(tmp_path / f"export/mr-{k}/0001.dcm") for k in (1, 2, 3)]
    endings = [each.SeriesDescription.rpartition(": ")[2] for each in made]
    assert endings == ["left hand k1=7", "right hand (2) k1=7", "right hand (3) k1=7"]
    for words in ("only its outline could be checked", "beyond the series"):
        assert all(
            words in text for text in (printed, made[0].ImageComments, text_of(tmp_path / "export"))
        )


def test_no_identifier_is_printed_or_put_in_a_name(dualres, on_source, tmp_path):
    folder = tmp_path / "Dummy: Sphere_03.02.1961"
    who = {"PatientName": "Dummy Sphere", "PatientID": "X77123", "PatientBirthDate": "19610203"}
    source = dicom.write_source(folder, *dicom.small_head(), **who)
    dualres("threshold", on_source(source), "-o", tmp_path / "X77123", "--no-report")

    def printed(code, fit=tmp_path / "X77123"):
        done = syn.spawn("dualres", "export", fit, "--dicom", source, "-o", tmp_path / "export")
        assert done.returncode == code, done.stderr
        return done.stdout + done.stderr

    texts = [printed(0), printed(66, tmp_path / "dummy")]
    texts += [str(path.relative_to(tmp_path)) for path in (tmp_path / "export").rglob("*")]
    first = min(source.iterdir())
    first.with_name("DUMMY.IMA").write_bytes(first.read_bytes()[:3000])
    first.unlink()
    texts.append(dualres("export", "x", "--dicom", f"{source}2", "-o", "y", code=66).err)
    texts.append(printed(65))
    assert "/***: ***_***/***.IMA: its pixels" in texts[-1]
    assert not [w for w in ("dummy", "sphere", "x77123", "1961") if w in "".join(texts).lower()]


def test_a_task_that_only_deactivates_has_no_mr_series(dualres, fit, on_source, source, tmp_path):
    on_source(source)
    image = syn.zmap(syn.COARSE, signal=lambda p: -12 * np.exp(-np.square(p).sum(axis=1) / 60))
    options = ["--anat", tmp_path / "anat/used.nii", "--k1", 3]
    printed = dualres(
        "export", fit(image, options=options)["prefix"], "--dicom", source, "-o", tmp_path / "x"
    )
    assert "no activated voxel" in printed.err
    assert not list(tmp_path.glob("x/mr-*"))


@pytest.mark.slow
def test_the_app_exports_what_it_may_and_names_the_rest(bids_app, dualres, tmp_path):
    tasks = {**patient.TASKS, "listen": ("Listening", "speech", [])}
    maps, out, anatomy = (
        patient.write_patient(tmp_path / "maps", tasks),
        tmp_path / "out",
        patient.t1w(),
    )
    source = dicom.write_source(tmp_path / "t1", anatomy.get_fdata(), anatomy.affine)
    line = [maps, out, "participant", "--nprocs", 1, *syn.FEW, "--dicom"]
    assert "no such folder" in bids_app(*line, tmp_path / "gone", code=66).err
    assert not out.exists()
    assert "not exported, because it has no clear signal" in bids_app(*line, source, code=65).err
    export = out / "dicom/sub-01"
    assert "Listening: speech is left out" in text_of(export)
    (navigation,) = out.rglob("*task-hand*_contrast-*navigation_dseg.nii.gz")
    segments = dicom.assert_is_navigation_map(export, navigation, 1, "Finger tapping: left hand")
    assert np.array_equal(segments["Lesion"][1], patient.head().lesion)
    # The third task has the third colour, as on the page.
    shown = segments["Verb generation: verbs, activated"][0]["recommendedDisplayRGBValue"]
    assert np.abs(np.subtract(shown, (0, 190, 255))).max() < 30
    (stored,) = out.rglob("*task-hand*_fit.npz")
    assert "run `dualres export` again" in dualres("threshold", stored, "--k1", 5).err
    printed = bids_app(*line, source, "--task", "verbs").err
    assert "Finger tapping: left hand is left out of this export" in printed
    assert [path.name for path in export.glob("mr-*")] == ["mr-1"]
    assert "is out of date" in bids_app(*line[:-1], "--task", "verbs", "--k1", 6).err
    syn.save(patient.task_map([]), maps / f"sub-02/func/sub-02_task-t_{syn.MAP}")
    assert "One --dicom cannot serve 2 subjects" in bids_app(*line, source, code=64).err


def test_a_released_fit_can_be_exported(dualres, tmp_path):
    context = load(STORED / "format-1/x_context.npz", Context)
    picture, grid = context.underlay, context.anatomy
    data = nearest_on(picture.data, picture.affine, grid.shape, grid.affine)
    source, export = dicom.write_source(tmp_path / "t1", data, grid.affine), tmp_path / "export"
    dualres("export", STORED / "format-1/x", "--dicom", source, "-o", export)
    dualres("threshold", STORED / "format-1/x", "-o", tmp_path / "x", "--no-report")
    marked = dicom.places_of(export / "mr-1", lambda pixels: pixels == 4095)
    assert len(marked) == (syn.values(tmp_path / "x_labels_anat.nii.gz") == 1).sum() > 0


@pytest.mark.parametrize("mirrored", [False, True])
def test_only_a_reference_that_matches_confirms_the_place(dualres, fit, tmp_path, mirrored):
    anatomy, bold = patient.t1w(), patient.head().bold
    reference = syn.image_of(bold.data[:: -1 if mirrored else 1], bold.affine)
    files = {"--anat": anatomy, "--href": reference}
    options = [
        x for k, image in files.items() for x in (k, syn.save(image, tmp_path / f"{k[2:]}.nii"))
    ]
    summary = fit(patient.task_map(patient.TASKS["verbs"][2]), options=options)
    assert ("reference-unmatched" in syn.codes(summary)) == mirrored
    source = dicom.write_source(tmp_path / "t1", anatomy.get_fdata(), anatomy.affine)
    printed = dualres("export", summary["prefix"], "--dicom", source, "-o", tmp_path / "x").err
    assert ("only its outline" in printed) == mirrored
