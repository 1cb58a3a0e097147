"""Reading a source series."""

import shutil

import numpy as np
import pydicom
import pytest

from dualres_bids.errors import DataError, MissingInputError
from dualres_bids.images.dicom.privacy import Identifiers
from dualres_bids.images.dicom.series import read_series
from dualres_bids.images.dicom.study import item
from tests import dicom


def read(folder):
    return read_series(folder, Identifiers())


@pytest.fixture
def folder(tmp_path):
    return dicom.write_source(tmp_path / "t1", *dicom.small_head())


def in_order(folder):
    return sorted(folder.iterdir(), key=lambda path: pydicom.dcmread(path).InstanceNumber)


def edit(path, **attributes):
    dataset = pydicom.dcmread(path)
    dataset.update(item(**attributes))
    dataset.save_as(path)


@pytest.mark.parametrize("enhanced", [False, True])
def test_a_scale_for_each_slice_gives_one_volume(tmp_path, enhanced):
    data, affine = dicom.small_head("oblique", backwards=True)
    slopes = 1 + np.arange(data.shape[2]) % 3

    def scaled(dataset):
        for k, groups in enumerate(dataset.get("PerFrameFunctionalGroupsSequence", ())):
            groups.PixelValueTransformationSequence = [
                item(RescaleSlope=1 / slopes[k], RescaleIntercept=5)
            ]
        if not enhanced:
            dataset.RescaleSlope = 1 / slopes[dataset.InstanceNumber - 1]
            dataset.RescaleIntercept = 5

    series = read(dicom.write_source(tmp_path, data * slopes, affine, enhanced, scaled))
    assert np.allclose(series.pixels, data.T + 5)
    assert np.allclose(series.affine, affine[:, [2, 1, 0, 3]], atol=1e-5)


def test_what_a_disc_or_a_copy_adds_is_passed_over(folder):
    whole = read(folder)
    (first, second, *_) = in_order(folder)
    edit(first, Modality="", InstanceNumber=None)
    (folder / "more").mkdir()
    (folder / "more/loop").symlink_to(folder)
    shutil.copy(first, folder / "more/again")
    state = pydicom.dcmread(first)
    del state.Rows, state.PixelData
    state.SeriesInstanceUID = "1.2.3"
    state.save_as(folder / "PS_0001")
    bare = pydicom.dcmread(second)
    bare.preamble = None
    bare.file_meta = pydicom.dataset.FileMetaDataset()
    pydicom.dcmwrite(second, bare, implicit_vr=True, little_endian=True, force_encoding=True)
    for name, content in {"README.txt": b"Viewer", "._001": bytes(300), "empty": b""}.items():
        (folder / name).write_bytes(content)
    assert np.array_equal(read(folder).pixels, whole.pixels)


def cut_short(path, size):
    path.write_bytes(path.read_bytes()[:size])


def edit_all(paths, **attributes):
    for path in paths:
        edit(path, **attributes)


def move(path, to, share=(1, 1, 1)):
    position = np.multiply(pydicom.dcmread(to).ImagePositionPatient, share)
    edit(path, ImagePositionPatient=position.tolist())


SKEWED = [1, 0, 0, 1, 0, 0]
TURNED = [0, 1, 0, 0, 0, -1]
FAULTS = {
    "mixes 2 series .*number 3 with 23 files": lambda p: edit(p[4], SeriesInstanceUID="1.2.3"),
    "differ in their FrameOfReferenceUID": lambda p: edit(p[4], FrameOfReferenceUID="1.2.3"),
    "lacks slices, 3 by the gaps": lambda p: [p[k].unlink() for k in (4, 5, 17)],
    "lacks slices, and holds only one": lambda p: [path.unlink() for path in p[1:]],
    "holds no DICOM image": lambda p: [path.write_text("hello") for path in p],
    "different sizes or orientations": lambda p: edit(p[4], ImageOrientationPatient=TURNED),
    "several images of each place": lambda p: move(p[4], p[5]),
    "not evenly spaced": lambda p: move(p[4], p[4], (0, 0, 1)),
    "no valid ImagePositionPatient": lambda p: edit(p[4], ImagePositionPatient=None),
    "is impossible": lambda p: edit_all(p, ImageOrientationPatient=SKEWED),
    "not of an MR scanner": lambda p: edit_all(p, Modality="CT"),
    "not a grey MR image": lambda p: edit(p[4], PhotometricInterpretation="MONOCHROME1"),
    "lack their StudyInstanceUID": lambda p: edit_all(p, StudyInstanceUID=None),
    "damaged or cannot be decoded": lambda p: cut_short(p[4], 3000),
    "lacks slices, 1|is damaged": lambda p: cut_short(p[4], 400),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_folder_that_is_not_one_whole_volume(folder, words):
    FAULTS[words](in_order(folder))
    with pytest.raises(DataError, match=words) as raised:
        read(folder)
    assert str(raised.value).startswith(str(folder))


def test_a_folder_that_is_not_there(tmp_path):
    with pytest.raises(MissingInputError, match="no such folder"):
        read(tmp_path / "gone")


@pytest.mark.parametrize(
    ("name", "path", "hidden"),
    [
        ("Würfel^Tête", "/in/WUERFEL_TETE.MR.0011.IMA", "/in/***_***.MR.0011.IMA"),
        ("Würfel^Tête", "/in/Te\u0302te Wu\u0308rfel/T-0001", "/in/*** ***/***"),
        ("Li^Na", "/clinical/anatomy/li_na", "/clinical/anatomy/***_***"),
        ("Cráneo-Cúbico^Uno", "/CRANEO_CUBICO/cubico2", "/***/***2"),
        ("Фантом^Шар", "/data/Фантом/t1", "/data/***/t1"),
    ],
)
def test_names_are_found_as_files_spell_them(name, path, hidden):
    known = Identifiers()
    known.learn(item(PatientName=name, PatientID="T-0001"))
    assert known.hidden(path) == hidden
