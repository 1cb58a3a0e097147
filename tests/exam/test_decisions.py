"""What a person chose outlasts every run, and is said wherever it counts."""

import re
import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest

from tests import dicom, patient, tiny
from tests import synthetic as syn
from tests.fmriprep import only
from tests.scanner.test_import import segmentation

from .conftest import Visit, contents, write_visit

APP = ("participant", "--nprocs", 1, "--no-report", *syn.FEW)


def marked_near(path, point, mm=12):
    """How many voxels of a mask lie around a point."""
    image = nib.load(path)
    places = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() == 1))
    return int((np.linalg.norm(places - point, axis=1) <= mm).sum())


def test_decisions_survive_a_rerun_with_another_series(exam):
    lesion = tiny.write_lesion(exam.folder / "lesion.nii.gz", voxels_back=6)
    exam.threshold("--lesion-mask", lesion, "--k1", 5, "--title", "Right hand", "--reject", 2)
    assert exam.summary("verbs")["Lesion"]["Distance"] == 0  # It is given once for all tasks.
    lesion.unlink()
    exam.add_series("hand", 4)
    assert "The lesion that was saved earlier is from --lesion-mask" in exam.exam().out
    hand = exam.summary()
    assert len(hand["Images"][0]["Files"]) == 2
    assert (hand["Rule"]["k1"], hand["Provenance"]["Title"]) == (5, "Right hand")
    assert exam.summary("verbs")["Rule"]["k1"] == 7
    assert marked_near(exam.mask(), tiny.VEIN) == 0 < marked_near(exam.mask(), tiny.HAND_AREA)
    for text in (exam.page(), exam.pdf(), exam.exported_pdf()):
        assert "Inside the lesion" in text and "Not measured" not in text
        assert "rejected by hand in an earlier fit" in text

    assert "options replace the saved --k1 5" in exam.exam("--k1", 9).err
    exam.exam()
    assert [exam.summary(task)["Rule"]["k1"] for task in ("hand", "verbs")] == [9, 7]


def test_a_rejected_area_is_gone_and_listed_everywhere(exam, dualres):
    exam.threshold("--lesion-mask", exam.folder / "drawn.nii.gz")
    before, whole = exam.summary(), syn.values(exam.mask())
    hand, vein = before["Areas"]
    assert "2: activated" in exam.page()
    exam.threshold("--reject", 2)
    after = exam.summary()
    assert after["Areas"] == [hand] and after["Discoveries"] == hand["Voxels"]
    assert (whole - syn.values(exam.mask())).sum() == vein["Voxels"]
    assert after["Lesion"]["Distance"] == hand["LesionDistanceMm"] > 15
    assert after["Lesion"]["Rejected"] == before["Lesion"]["Distance"] < 5
    labels = syn.values(only(exam.out, "*task-hand*desc-labels_dseg.nii.gz"))
    assert set(labels[whole > syn.values(exam.mask())]) == {4}  # Uncertain, and never inactive.

    dualres("export", exam.out)
    navigation = only(exam.out, "*task-hand*contrast*navigation_dseg.nii.gz")
    assert marked_near(navigation, tiny.VEIN) == 0
    grey = dicom.places_of(exam.export / "mr-1", lambda pixels: pixels == 4095)
    assert len(grey) == (syn.values(navigation) == 1).sum()
    first = pydicom.dcmread(exam.export / "mr-1/0001.dcm")
    assert first.SeriesDescription.endswith("Hand: tap k1=7, edited")
    assert dicom.errors_in(exam.export.glob("*/0001.dcm")) == []
    place = ", ".join(f"{vein[f'Centre{axis}']:.0f}" for axis in "XYZ").replace("-", "−")
    listed = f"Area 2 ({vein['VolumeMm3'] / 1000:.2f} ml of activation at {place}) was rejected"
    assert listed.replace("−", "-") in first.ImageComments
    for text in (exam.page(), exam.pdf(), exam.exported_pdf()):
        assert listed in text and "area 2, rejected by hand, is nearer: 4 mm" in text

    exam.threshold("--accept", 2)
    assert np.array_equal(syn.values(exam.mask()), whole) and "by hand" not in exam.pdf()


def test_an_accepted_area_is_marked_at_any_threshold(exam):
    before = syn.values(exam.mask())
    possible = syn.values(only(exam.out, "*task-hand*desc-possible_mask.nii.gz"))
    row = re.search(r"3: possible activation (\S+ ml) (\S+ \S+ \S+) ", exam.page())
    exam.threshold("--accept", 3, "--reject", "-42,24,4")
    added = syn.values(exam.mask()) > before
    assert added.sum() > 10 and possible[added].all()
    assert [area["Cluster"] for area in exam.summary()["Areas"]] == [1, 3]
    exam.threshold("--k1", 3)
    assert syn.values(exam.mask())[added].all()
    words = re.search(rf"\((\S+) ml of activation at {row[2]}\) was accepted by hand", exam.page())
    assert f"{float(words[1]):.1f} ml" == row[1]


def test_a_refused_wish_changes_nothing(exam, dualres):
    far = syn.save(
        syn.image_of(np.ones((4, 4, 4), "u1"), syn.rigid((0, 0, 0), (300, 0, 0))),
        exam.folder / "far.nii",
    )
    exam.threshold("--k1", 5)
    before = {k: v for k, v in contents(exam.out).items() if "_lesions" not in k}
    for options, code, words in [
        (["--k1", 9, "--lesion-mask", far], 65, f"{far}: the lesion lies"),
        (["--reject", 900], 64, "is no area"),
        (["--reject", 3], 64, "only possible"),
        (["--accept", 1], 64, "marked already"),
        (["--reject", "vein"], 64, "give its number"),
        (["--reject", "400,0,0"], 64, "from any area"),
        (["--reject", 2, "--accept", 2], 64, "both"),
        (["--t", 9], 64, "nothing could be marked"),
    ]:
        assert words in exam.threshold(*options, code=code).err
    assert "is for one fit" in dualres("threshold", exam.out, "--reject", 1, code=64).err
    assert {k: v for k, v in contents(exam.out).items() if "_lesions" not in k} == before


def test_a_renamed_task_says_what_is_no_longer_applied_until_that_is_dropped(exam, dualres):
    exam.threshold("--k1", 5, "--reject", 2)
    exam.threshold("--k1", 6, "--title", "Naming", task="verbs")
    exam.edit_protocol("[tasks.hand]", "[tasks.fingers]")
    words = "no longer a fit of the task hand and the contrast tap, so this is not applied: --k1 5"
    assert words in exam.exam().err
    assert all(words in text for text in (exam.page(), exam.pdf(), exam.exported_pdf()))
    assert not list(exam.out.glob("sub-01/*/*task-hand*"))

    assert "dropped --k1 5" in dualres("forget", exam.out, "--only", "unused").out
    assert "Naming" in exam.page() and "not applied" not in exam.page()
    dualres("forget", exam.fit("verbs"), "--only", "title")
    assert (exam.summary("verbs")["Rule"]["k1"], "Naming" in exam.page()) == (6, False)
    assert "dropped --k1 6" in dualres("forget", exam.out).out
    assert exam.summary("verbs")["Rule"]["k1"] == 7


def test_a_lesion_as_a_segmentation_for_several_fits(exam, dualres, pacs):
    paths = sorted(exam.folder.glob("scanner/t1w1/*"))
    drawn = segmentation(paths, ["Tumour"], [tiny.head().lesion[::-1, ::-1]])
    exam.threshold("--lesion-mask", exam.folder / "drawn.nii.gz")
    expected = exam.summary()["Lesion"]["Distance"]
    exam.threshold("--lesion-mask", "none")
    assert exam.summary("verbs")["Lesion"] is None

    drawn.save_as(file := exam.folder / "seg.dcm")
    dualres("threshold", exam.fit(), exam.fit("verbs"), "--lesion-mask", file, "--k2", 1.5)
    assert [exam.summary(task)["Rule"]["k2"] for task in ("hand", "verbs")] == [1.5, 1.5]
    exam.threshold("--k2", 1)
    assert exam.summary()["Lesion"]["Distance"] == pytest.approx(expected, abs=0.01)
    for change, words in (("FrameOfReferenceUID", "coordinates"), ("PatientID", "another patient")):
        setattr(drawn, change, "1.2.3")
        drawn.save_as(file)
        assert words in exam.threshold("--lesion-mask", file, code=65).err
    assert "seg.dcm has changed since it was given" in dualres("status", exam.out).out

    dualres("forget", exam.out, "--only", "lesion")
    assert exam.summary()["Lesion"] is None
    assert "its lesion was dropped" in pacs.refusal(exam.out)


@pytest.fixture
def maps(tmp_path):
    return patient.write_patient(tmp_path / "maps", {"verbs": patient.TASKS["verbs"]}, 6.0)


def summary_in(out):
    return syn.read(only(out, "*_summary.json"))


def test_the_app_keeps_a_given_lesion_and_says_what_it_passes_over(bids_app, maps, tmp_path):
    out, t1w = tmp_path / "out", patient.t1w()
    mirrored = syn.image_of(patient.head().lesion[::-1].astype("u1"), t1w.affine)
    given = syn.save(mirrored, tmp_path / "right.nii")
    bids_app(maps, out, *APP, "--lesion-mask", given)
    first = summary_in(out)["Lesion"]
    given.unlink()
    far = syn.save(syn.moved(mirrored, syn.rigid((0, 0, 0), (400, 0, 0))), tmp_path / "far.nii")
    assert "mask is not saved" in bids_app(maps, out, *APP, "--lesion-mask", far, code=65).err
    assert "[note: lesion-kept]" in bids_app(maps, out, *APP).err
    assert summary_in(out)["Lesion"] == first and first["File"] == "right.nii"

    syn.save(syn.image_of(t1w.get_fdata() + 1, t1w.affine), only(maps, "*_T1w.nii.gz"))
    assert "given for another anatomical image" in bids_app(maps, out, *APP).err
    bids_app(maps, out, *APP, "--lesion-mask", "none")
    bids_app(maps, out, *APP)
    assert summary_in(out)["Lesion"] is None


def test_a_sound_lesion_outlasts_a_run_that_fails_on_something_else(bids_app, maps, tmp_path):
    out, z, lesion = tmp_path / "out", only(maps, "*_statmap.nii.gz"), patient.head().lesion
    old, new = (
        syn.save(syn.image_of(mask.astype("u1"), patient.t1w().affine), tmp_path / name)
        for name, mask in {"old.nii": lesion, "new.nii": lesion[::-1]}.items()
    )
    bids_app(maps, out, *APP, "--lesion-mask", old)
    whole = z.read_bytes()
    z.write_bytes(whole[: len(whole) // 2])
    assert "not saved" not in bids_app(maps, out, *APP, "--lesion-mask", new, code=65).err
    z.unlink()
    assert "mask is not saved" in bids_app(maps, out, *APP, "--lesion-mask", old, code=18).err
    z.write_bytes(whole)
    bids_app(maps, out, *APP)
    assert summary_in(out)["Lesion"]["File"] == "new.nii"


def test_a_found_lesion_does_not_silently_give_way_to_another_fits(bids_app, dualres, tmp_path):
    """Earlier releases gave a lesion to one fit at a time."""
    maps, out = patient.write_patient(tmp_path / "maps", patient.TASKS, 6.0), tmp_path / "out"
    mirrored = syn.image_of(patient.head().lesion[::-1].astype("u1"), patient.t1w().affine)
    given = syn.save(mirrored, tmp_path / "right.nii")
    bids_app(maps, out, *APP)
    bids_app(maps, out, *APP, "--task", "verbs", "--lesion-mask", given)
    shutil.rmtree(out / "sourcedata")
    assert "has another lesion than the other fits" in dualres("status", out).out
    assert "had another lesion than the other fits" in bids_app(maps, out, *APP).err


def test_a_runs_own_option_is_not_kept_and_a_file_is_missed(bids_app, dualres, maps, tmp_path):
    out, whole = tmp_path / "out", syn.save(patient.t1w(), tmp_path / "region.nii")
    bids_app(maps, out, *APP, "--discoveries", 30)
    dualres("threshold", out, "--effect", 2, "--laterality-mask", whole, "--no-report")
    assert summary_in(out)["Discoveries"] == 30
    assert "got as --laterality-mask; give it again" in bids_app(maps, out, *APP).err
    after = summary_in(out)
    assert (after["Rule"]["FixedDiscoveries"], after["Effect"]) == (None, 2)
    assert "give it again" not in bids_app(maps, out, *APP, "--laterality-mask", whole).err
    assert "a file that has been dropped" in dualres("forget", out).err


def test_that_there_is_no_lesion_is_kept(bids_app, maps, tmp_path):
    bids_app(maps, tmp_path / "out", *APP, "--lesion-mask", "none")
    assert "None is used, as a person decided" in bids_app(maps, tmp_path / "out", *APP).err
    assert summary_in(tmp_path / "out")["Lesion"] is None


@pytest.mark.slow
def test_an_exam_keeps_the_lesion_of_an_earlier_import_and_not_a_worse(dualres, tmp_path):
    visit = Visit(write_visit(tmp_path, tasks=["hand"]), dualres)
    line = [tmp_path / "scanner", visit.out / "sourcedata/raw", "--protocol", visit.line[4]]
    dualres("import", *line, "--lesion-mask", tmp_path / "drawn.nii.gz")
    far = syn.moved(nib.load(tmp_path / "drawn.nii.gz"), syn.rigid((0, 0, 0), (400, 0, 0)))
    printed = visit.exam("--lesion-mask", syn.save(far, tmp_path / "far.nii")).err
    assert "so what was saved stays" in printed
    visit.exam()
    assert visit.summary()["Lesion"]["Distance"] < 5


def test_an_exam_that_ends_at_its_listing_says_that_the_lesion_is_not_saved(exam):
    site = exam.folder / "other.toml"
    site.write_text('[tasks.t]\nseries = [99]\nblocks = [["rest", 5], ["a", 5]]\nrepeat = 2\n')
    line = ["--protocol", site, "--lesion-mask", exam.folder / "drawn.nii.gz"]
    assert "--lesion-mask is not saved" in exam.exam(*line, code=64).err


def test_each_session_has_its_own_lesion(bids_app, tmp_path):
    root, out = tmp_path / "in", tmp_path / "out"
    for seed, (session, part) in enumerate({"pre": np.s_[:9], "post": np.s_[-9:]}.items()):
        name = f"sub-01/ses-{session}/func/sub-01_ses-{session}_task-t_{syn.MAP}"
        syn.save(syn.zmap(syn.COARSE, seed), root / name)
        lesion = syn.save(syn.anatomy().slicer[part], tmp_path / f"{session}.nii")
        bids_app(root, out, *APP, "--session-label", session, "--lesion-mask", lesion)
    bids_app(root, out, *APP)
    used = [syn.read(path)["Lesion"]["File"] for path in sorted(out.rglob("*_summary.json"))]
    assert used == ["post.nii", "pre.nii"]


def test_a_rejection_lapses_if_new_data_have_a_larger_area_there(bids_app, dualres, maps, tmp_path):
    out, z = tmp_path / "out", only(maps, "*_statmap.nii.gz")
    main, place = ((-50, -34, 6), 9, 8), (40, 20, 10)
    syn.save(patient.task_map([main, (place, 5, 8)], 0, 4.0), z)
    bids_app(maps, out, *APP[:3], *syn.FEW)
    dualres("threshold", out, "--reject", "40,20,10")
    assert marked_near(only(out, "*desc-decision_mask.nii.gz"), place) == 0
    syn.save(patient.task_map([main, (place, 13, 8)], 0, 4.0), z)
    assert "[caution: decision-in-doubt]" in bids_app(maps, out, *APP[:3], *syn.FEW).err
    assert marked_near(only(out, "*desc-decision_mask.nii.gz"), place, 8) > 25
    assert "That is not applied, since area 1 is much larger" in (out / "sub-01.html").read_text()
    dualres("forget", out, "--only", "unused")
    assert "by hand" not in (out / "sub-01.html").read_text().partition("<footer>")[0]


def test_a_fit_under_a_prefix_keeps_its_edits_until_it_is_fitted_anew(dualres, tmp_path):
    z, prefix = syn.save(dicom.marker_map(), tmp_path / "z.nii"), tmp_path / "x"
    line = ["fit", "--highres", z, "-o", prefix, "--no-report", *syn.FEW]
    dualres(*line, "--rule", "relative", "--discoveries", 150)
    whole = syn.read(f"{prefix}_summary.json")
    rows = syn.rows(f"{prefix}_clusters.tsv")
    dualres("threshold", prefix, "--reject", 2, "--no-report")
    dualres("threshold", prefix, "--title", "Marker", "--no-report")
    assert syn.values(f"{prefix}_decision.nii.gz").sum() == 150 - int(rows[1]["voxels"])
    dualres("threshold", prefix, "-o", tmp_path / "copy", "--no-report")
    dualres("forget", tmp_path / "copy", "--only", "areas")
    assert syn.read(tmp_path / "copy_summary.json")["Discoveries"] == whole["Discoveries"]
    assert "does not take those over" in dualres(*line).err


def test_decisions_are_read_from_the_fits_if_their_records_are_gone(exam):
    exam.exam("--lesion-mask", exam.folder / "drawn.nii.gz")
    exam.threshold("--reject", 2, "--k1", 6)
    before = exam.summary()
    (exam.out / "sourcedata/sub-01_decisions.json").unlink()
    assert "fits were made with decisions; restore it" in exam.threshold(code=66).err
    shutil.rmtree(exam.out / "sourcedata")
    exam.exam()
    for key in ("Rule", "Discoveries", "Lesion"):
        assert exam.summary()[key] == before[key]
