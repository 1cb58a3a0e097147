"""``dualres import`` on made-up heaps, through the real dcm2niix."""

import gzip
import shutil
import zipfile

import highdicom
import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom.fileset import FileSet
from pydicom.sr.codedict import codes

from dualres_bids.geometry.grids import apply_affine
from dualres_bids.images.dicom.study import new_uid
from dualres_bids.scanner import unpacking
from tests import heap
from tests import synthetic as syn
from tests.fmriprep import only


def state(root):
    files = (path for path in root.rglob("*") if path.is_file())
    return {path.relative_to(root).as_posix(): path.stat().st_mtime_ns for path in files}


def rewrite(path, target=None, **attributes):
    dataset = pydicom.dcmread(path)
    for key, value in attributes.items():
        setattr(dataset, key, value)
    dataset.save_as(target or path)


def test_a_heap_with_all_that_must_be_passed_over(imported, tmp_path):
    scans = heap.usual(tmp_path / "Phantom_Ovoid")
    raw = tmp_path / "raw"
    scans.add(1, "localizer", data=heap.pixels(1, (40, 44, 3, 1)))
    scans.add(3, "motor fine", 14, 2.0).add(4, "motor fine_SBRef", 1, 2.0)
    scans.add(7, "motor MoCoSeries", 32, ImageType=["ORIGINAL", "PRIMARY", "M", "MOCO"])
    scans.add(8, "motor t map", 1, ImageType=["DERIVED", "PRIMARY", "M"])
    scans.add(9, "motor", 32, data=heap.pixels(6, (8, 6, 5, 32)))
    scans.add(10, f"rest of Ovoid {heap.NUMBER}", 12, ImageComments="Phantom")
    scans.add(11, "motor", 32).add(12, "motor, Mr Phantom", 70, 3.0, StudyDescription="Ovoid")
    for path in scans.files[11][50:55]:  # One whole volume.
        path.unlink()
    rewrite(scans.files[6][0], StudyDate="19990101")
    shutil.copy(scans.files[5][3], scans.folder / "again")
    syn.write(scans.folder / "notes.txt", "no image")
    before = state(scans.folder)
    printed = imported(scans.folder)

    expected = {
        1: "a localizer",
        2: "anatomy",
        3: "aborted",
        4: "reference of series 5",
        5: "task hands (1 of its files repeated",
        6: "task hands (1 of its files with another",
        7: "motion-corrected",
        8: "computed",
        9: "a copy of series 6",
        10: "no task",
        11: "1 volume is missing",
        12: "task hands",
    }
    fates = heap.fates(raw)
    assert {n: fates[n] for n in fates if expected[n] not in fates[n]} == {} and len(fates) == 12
    assert "series 12 (motor, Mr ***) does not suit its task: it lasts 140 s" in printed.err
    for number in (5, 6):  # dcm2niix turns the rows over.
        data = syn.values(only(raw / "sub-01", f"*run-{number}_bold.nii"))
        assert np.array_equal(data[:, ::-1], heap.pixels(number, (8, 6, 5, 32)))
    events = syn.rows(only(raw, "*task-hands_acq-2p0mm_run-5_events.tsv"))
    assert [tuple(row.values()) for row in events][1:3] == [
        ("20", "10", "right"),
        ("40", "10", "left"),
    ]
    syn.validate(raw)
    assert state(scans.folder) == before
    for path in (path for path in raw.rglob("*") if path.is_file()):
        content = str(path.relative_to(raw)).encode() + path.read_bytes()
        assert not [w for w in (b"Phantom", b"Ovoid", heap.NUMBER.encode()) if w in content], path


def test_a_new_series_leaves_the_rest_and_a_lost_one_goes(imported, tmp_path):
    scans = heap.usual(tmp_path / "scanner")
    raw = tmp_path / "raw"
    imported(scans.folder)
    first = state(raw)
    scans.add(3, "motor", 32)
    imported(scans.folder)
    second = state(raw)
    assert {name for name in first if first[name] != second[name]} == {
        "sourcedata/sub-01_import.json",
        "sourcedata/sub-01_series.tsv",
    }
    assert len([name for name in second.keys() - first.keys() if name.endswith(".nii")]) == 2
    notes = syn.write(raw / "sub-01/anat/notes.txt", "the user's")
    imported(scans.folder, text=heap.PROTOCOL.replace('"*motor*"', "[3, 5]"))
    assert not list(raw.glob("sub-01/func/*run-6*")) and notes.exists()

    other = heap.Heap(tmp_path / "other", "Phantom^Cubic", "T-1").add(5, "motor", 32)
    assert "another exam" in imported(other.folder, code=73).err
    imported(other.folder, "--participant-label", "02")


def test_a_zip_cannot_write_outside_and_a_dicomdir_stands_for_its_folder(imported, tmp_path):
    scans = heap.usual(tmp_path / "scanner")
    deep = tmp_path / "a/b/c/raw"
    with zipfile.ZipFile(tmp_path / "exam.zip", "w") as archive:
        for k, path in enumerate(scans.folder.iterdir()):
            content = gzip.compress(path.read_bytes()) if k % 2 else path.read_bytes()
            archive.writestr((f"../../../x{k}", f"{tmp_path}/y{k}", f"a/{k}")[k % 3], content)
    imported(tmp_path / "exam.zip", out=deep)
    assert not [*tmp_path.rglob("x[0-9]*"), *tmp_path.rglob("y[0-9]*"), *deep.rglob("unpacked")]
    files = FileSet()
    for path in scans.folder.iterdir():
        rewrite(path, StudyID="1")
        files.add(path)
    files.write(tmp_path / "disc")
    imported(tmp_path / "disc/DICOMDIR")
    images = (sorted(root.glob("sub-01/*/*.nii")) for root in (deep, tmp_path / "raw"))
    assert [a.read_bytes() == b.read_bytes() for a, b in zip(*images, strict=True)] == [True] * 3


def test_archives_that_are_refused(imported, tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MOST_BYTES", 10**6)
    with zipfile.ZipFile(big := tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros", bytes(2 * 10**6))
    assert "unpack it yourself" in imported(big, code=65).err
    (packed := tmp_path / "big.gz").write_bytes(
        gzip.compress(bytes(128) + b"DICM" + bytes(2 * 10**6))
    )
    assert "unpacks to over" in imported(packed, code=65).err
    big.write_bytes(big.read_bytes()[:500])
    assert "damaged" in imported(big, code=65).err


@pytest.mark.parametrize(
    "change", [{"PatientID": "T-2"}, {"PatientName": "Phantom^Cubic"}], ids=["ID", "name"]
)
def test_one_file_of_another_patient_is_refused(imported, tmp_path, change):
    scans = heap.Heap(tmp_path / "scanner").add(5, "motor", 32)
    rewrite(scans.files[5][7], **change)
    assert "two patients" in imported(scans.folder, code=65).err
    assert not (tmp_path / "raw/sub-01").exists()


@pytest.mark.parametrize("lost", [0, 15], ids=["first", "middle"])
@pytest.mark.parametrize("blank", ["AcquisitionNumber", "AcquisitionTime"])
def test_a_lost_volume_shows_though_the_files_were_renumbered(imported, tmp_path, lost, blank):
    scans = heap.Heap(tmp_path / "scanner").add(5, "motor", 34).add(6, "ep2d_moco motor", 32)
    for path in scans.files[5][5 * lost : 5 * lost + 5]:
        path.unlink()
    hidden = {blank: None} if lost else {}  # No clock can tell that the first one is gone.
    for number, path in enumerate((p for p in scans.files[5] if p.exists()), start=1):
        rewrite(path, InstanceNumber=number, **hidden)
    imported(scans.folder)
    assert "missing" in heap.fates(tmp_path / "raw")[5]
    assert heap.fates(tmp_path / "raw")[6] == "task hands"


def test_a_corrected_file_is_read_anew_and_an_edited_one_is_kept(imported, tmp_path):
    scans = heap.Heap(tmp_path / "scanner").add(5, "motor", 32)
    raw = tmp_path / "raw"
    imported(scans.folder)
    rewrite(scans.files[5][0], PixelData=bytes(2 * 8 * 6))
    imported(scans.folder)
    assert not syn.values(only(raw / "sub-01", "*_bold.nii"))[..., 0, 0].any()
    events = syn.write(only(raw, "*_events.tsv"), "onset\tduration\n3\t5\n")
    assert "would be lost" in imported(scans.folder, code=73).err
    assert events.read_text().endswith("3\t5\n")


def test_a_task_with_only_a_corrected_copy_fails_unless_that_is_numbered(imported, tmp_path):
    scans = heap.Heap(tmp_path / "scanner").add(5, "motor", 32)
    scans.add(7, "verbs", 32, ImageType=["ORIGINAL", "PRIMARY", "M", "MOCO"])
    verbs = heap.PROTOCOL + heap.PROTOCOL.replace("hands", "verbs").replace("motor", "verbs")
    assert "give its number" in imported(scans.folder, text=verbs, code=65).err
    imported(scans.folder, text=verbs.replace('"*verbs*"', "[7]"))


def test_anonymous_studies_are_not_joined(imported, tmp_path):
    for number in (5, 6):
        heap.Heap(tmp_path / "scanner", "Anonymous", "0").add(number, "motor", 32)
    assert "may be of two" in imported(tmp_path / "scanner", code=65).err


def test_an_anatomy_that_lacks_a_slice_is_not_used(imported, tmp_path):
    scans = heap.usual(tmp_path / "scanner")
    scans.files[2][9].unlink()
    assert "no T1w series" in imported(scans.folder).err


def test_other_refusals(imported, tmp_path):
    scans = heap.Heap(tmp_path / "scanner").add(5, "motor", 32)
    assert "scanner's folder" in imported(scans.folder, out=scans.folder / "raw", code=73).err
    assert "identifies" in imported(scans.folder, "--participant-label", "ovoid", code=64).err
    twice = heap.PROTOCOL + heap.PROTOCOL.replace("hands", "feet")
    assert "both hands and feet" in imported(scans.folder, text=twice, code=64).err
    for series, code, words in (("[4]", 64, "no run of this exam"), ('"verbs"', 18, "none of")):
        text = heap.PROTOCOL.replace('"*motor*"', series)
        assert words in imported(scans.folder, text=text, code=code).err
    scans.add(6, "motor", 32, StudyInstanceUID="1.2.3", StudyDate="20010101")
    assert "on 2 days" in imported(scans.folder, code=65).err


def test_a_task_whose_only_run_is_cut_short(imported, tmp_path):
    scans = heap.Heap(tmp_path / "scanner").add(5, "motor", 20).add(6, "verbs", 11)
    verbs = heap.PROTOCOL.replace("hands", "verbs").replace("motor", "verbs")
    printed = imported(scans.folder, text=heap.PROTOCOL + verbs, code=65).err
    assert "series 5 (motor) does not suit" in printed and "6 (verbs) is passed over" in printed
    assert heap.fates(tmp_path / "raw")[5] == "task hands"


def test_the_draft_needs_only_a_timing(dualres, imported, tmp_path):
    scans = heap.usual(tmp_path / "scanner")
    draft = dualres("import", scans.folder, tmp_path / "raw").out
    assert "t1_mprage" in draft and not (tmp_path / "raw").exists()
    assert "never guessed" in imported(scans.folder, text=draft, code=65).err
    timed = draft.replace("# repeat = COUNT", 'repeat = 3\nblocks = [["rest", 10], ["a", 10]]')
    imported(scans.folder, text=timed)
    assert heap.fates(tmp_path / "raw") == {2: "anatomy", 5: "task motorFine", 6: "task motor"}


def segmentation(paths, labels, masks):
    sources = sorted(map(pydicom.dcmread, paths), key=lambda each: each.InstanceNumber)
    for each in sources:
        each.PatientBirthDate = each.PatientSex = each.StudyID = each.AccessionNumber = ""
    kinds = codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL"
    described = [highdicom.seg.SegmentDescription(k, s, *kinds) for k, s in enumerate(labels, 1)]
    made = new_uid(), 50, new_uid(), 1, "a", "b", "c", "d"
    return highdicom.seg.Segmentation(
        sources, np.stack([m.T for m in masks], -1), "BINARY", described, *made
    )


def test_a_lesion_as_a_segmentation_or_a_mask(imported, tmp_path):
    scans = heap.usual(tmp_path / "scanner").add(3, "t1_mprage")
    raw = tmp_path / "raw"
    tumour, vessel = np.zeros((2, 40, 44, 36), bool)
    tumour[5:9, 10:12, 20:23] = vessel[30:33, 30:33, 3:6] = True
    drawn = segmentation(scans.files[2], ["Mass effect", "Brain tumour"], [vessel, tumour])

    def centre():
        image = nib.load(only(raw, "*label-lesion_roi.nii.gz"))
        return apply_affine(image.affine, np.argwhere(image.get_fdata()).mean(axis=0))

    truth = apply_affine(heap.T1W, np.argwhere(tumour).mean(axis=0))
    drawn.save_as(scans.folder / "seg")
    assert "another image" not in imported(scans.folder).err
    assert np.allclose(centre(), truth)
    assert (heap.fates(raw)[2], heap.fates(raw)[50]) == ("anatomy", "lesion")
    imported(scans.folder, "--lesion-mask", "none")
    assert heap.fates(raw)[3] == "anatomy" and not list(raw.rglob("*roi*"))

    mask = syn.save(syn.image_of(vessel.astype("u1"), heap.T1W), scans.folder / "lesion.nii.gz")
    assert "several masks" in imported(scans.folder, code=65).err
    imported(scans.folder, "--lesion-mask", mask)
    assert np.allclose(centre(), apply_affine(heap.T1W, np.array([31, 31, 4])))

    drawn.FrameOfReferenceUID = "1.2.3"
    drawn.save_as(given := tmp_path / "given.dcm")
    assert "not in the coordinates" in imported(scans.folder, "--lesion-mask", given).err
    rewrite(given, PatientID="T-2")
    assert "another patient" in imported(scans.folder, "--lesion-mask", given, code=65).err
