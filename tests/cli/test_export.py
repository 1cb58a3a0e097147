"""What ``dualres export`` writes, as other people's programs read it."""

import io
import itertools
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pypdf import PdfReader

from dualres_bids.clinical.colours import PALETTE, preferred_colour
from tests import dicom
from tests import synthetic as syn

LPS = np.array([-1, -1, 1])
COLOUR = PALETTE[preferred_colour("marker")]


def one_of_each(export):
    return [min(folder.iterdir()) for folder in export.iterdir()]


def assert_marker_is_left(export, centre=(0, 0, 0)):
    """DICOM's x grows towards the patient's left."""
    expected = LPS * np.add(centre, dicom.MARKER)
    grey = dicom.places_of(export / "mr-1", lambda pixels: pixels == 4095)
    assert np.linalg.norm(np.median(grey, axis=0) - expected) < 3
    planes = set()
    for folder in export.glob("captures*"):
        first = pydicom.dcmread(folder / "0001.dcm")
        # Only the legend has the task's colour in the first slice.
        tinted = (first.pixel_array == COLOUR).all(axis=-1)
        legend = np.flatnonzero(tinted.any(axis=1))[0] - 6

        def marked(pixels, legend=legend):
            return (pixels[:legend] == COLOUR).all(axis=-1)

        centre = dicom.places_of(folder, marked).mean(axis=0)
        assert np.abs(centre - grey.mean(axis=0)).max() < (0.15 if folder.name == "captures" else 1)
        normal = np.cross(*np.reshape(first.ImageOrientationPatient, (2, 3)))
        planes |= set(np.flatnonzero(np.abs(normal) > 0.9))
    assert planes >= {1, 2}  # Coronal and axial.


FORMS = itertools.product(dicom.AXES, ["forwards", "backwards"], ["classic", "enhanced"])


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("number", "form"), list(enumerate(FORMS)), ids=str)
def test_a_marker_on_the_left_stays_on_the_left(
    dualres, on_source, tmp_path, number, form, compressed
):
    plane, order, kind = form
    head = dicom.small_head(plane, order == "backwards")
    source = dicom.write_source(tmp_path / "t1", *head, enhanced=kind == "enhanced")
    fit = on_source(source)
    if compressed:  # Each codec meets each kind of file.
        dicom.compress(source, list(dicom.CODECS)[(number + number // 4) % 4])
    export = tmp_path / "export"
    dualres("export", fit, "--dicom", source, "-o", export)
    assert_marker_is_left(export)
    dicom.assert_is_navigation_map(export, f"{fit}_labels_anat.nii.gz")
    assert dicom.errors_in(one_of_each(export)) == []
    origin = pydicom.dcmread(min(source.iterdir()))
    first = pydicom.dcmread(export / "mr-1/0001.dcm")
    assert np.allclose(first.ImagePositionPatient, LPS * head[1][:3, 3], atol=1e-4)
    assert first.SourceImageSequence[0].get("ReferencedFrameNumber") == (
        1 if kind == "enhanced" else None
    )
    for made in map(pydicom.dcmread, one_of_each(export)):
        assert made.StudyInstanceUID == origin.StudyInstanceUID
        assert made.Modality == "DOC" or made.FrameOfReferenceUID == origin.FrameOfReferenceUID


@pytest.mark.parametrize(
    "pattern",
    [
        "pyneal-tutorial/GE_demo/scanner/p1/e123/s1923/*",
        "pyneal-tutorial/Siemens_demo/*/data/*_000017_*",
        "dcm_qa_xa30/In/6_*/*",
    ],
)
def test_the_same_on_real_series(dualres, fit, tmp_path, pattern):
    paths = list(Path(os.environ.get("DUALRES_MORE_DATA", "")).glob(pattern))
    if not paths:
        pytest.skip(f"DUALRES_MORE_DATA has no {pattern}")
    (source := tmp_path / "t1").mkdir()
    for path in paths:
        (source / path.name).symlink_to(path.resolve())
    t1w = dicom.converted(source, tmp_path / "t1w.nii")
    image = nib.load(t1w)
    centre = nib.affines.apply_affine(
        image.affine, np.argwhere(image.get_fdata() > 200).mean(axis=0)
    )
    prefix = fit(dicom.marker_map(centre), options=["--anat", t1w, "--title", "marker"])["prefix"]
    dualres("export", prefix, "--dicom", source, "-o", tmp_path / "export")
    assert_marker_is_left(tmp_path / "export", centre)
    dicom.assert_is_navigation_map(tmp_path / "export", f"{prefix}_labels_anat.nii.gz")
    assert dicom.errors_in((tmp_path / "export").glob("*/*")) == []


def text_of(export):
    report = pydicom.dcmread(export / "report/0001.dcm")
    pages = PdfReader(
        io.BytesIO(report.EncapsulatedDocument[: report.EncapsulatedDocumentLength])
    ).pages
    return " ".join(" ".join(page.extract_text() for page in pages).split())


@pytest.mark.parametrize(
    ("name", "encoding", "title"),
    [
        ("Würfel^Tête", "ISO_IR 100", "Récit"),
        ("Würfel^Tête", "ISO_IR 100", "Čtení"),
        ("Tvář^Głowa", "ISO_IR 101", "Reading"),
        ("Фантом^Шар", "ISO_IR 144", "Чтение " * 12),
        ("Константинопольская^Александра^Вячеславовна", "ISO_IR 144", "Reading"),
        ("Mô^Phỏng", "ISO_IR 192", "a<b & c\\d"),
        ("Würfel^Tête", None, "In Latin-1, but declared as UTF-8"),
    ],
)
@pytest.mark.filterwarnings("ignore:Failed to decode")
def test_names_with_accents_survive(dualres, on_source, tmp_path, name, encoding, title):
    source, export = dicom.write_source(tmp_path / "t1", *dicom.small_head()), tmp_path / "export"
    for path in source.iterdir():
        dataset = pydicom.dcmread(path)
        dataset.SpecificCharacterSet = encoding or "ISO_IR 100"
        dataset.PatientName, dataset.StudyDescription = name, name[:30] * 2
        dataset.save_as(path)
        if not encoding:
            path.write_bytes(path.read_bytes().replace(b"ISO_IR 100", b"ISO_IR 192"))
    dualres("export", on_source(source, "--title", title), "--dicom", source, "-o", export)
    for path in one_of_each(export):
        assert f"[{name}]" in dicom.run("dcmdump", "+U8", "+L", "+P", "PatientName", path)
    assert title[:5] in dicom.run(
        "dcmdump", "+U8", "+P", "SeriesDescription", export / "mr-1/0001.dcm"
    )
    assert name.replace("^", ", ") in text_of(export)
    assert title.strip() in text_of(export)
    assert dicom.errors_in(one_of_each(export)) == []


def test_a_stray_is_set_aside_and_the_sources_marks_are_kept(dualres, on_source, tmp_path):
    marks = {
        "LossyImageCompression": "01",
        "LossyImageCompressionRatio": 4,
        "LossyImageCompressionMethod": "ISO_15444_1",
        "PatientIdentityRemoved": "YES",
        "DeidentificationMethod": "basic profile",
    }
    source, export = (
        dicom.write_source(tmp_path / "t1", *dicom.small_head(), **marks),
        tmp_path / "x",
    )
    prefix, scout = on_source(source), pydicom.dcmread(next(source.iterdir()))
    scout.SOPInstanceUID, scout.ImageOrientationPatient = "1.2.3", [0, 1, 0, 0, 0, -1]
    scout.save_as(source / "scout.dcm")
    printed = dualres("export", prefix, "--dicom", source, "-o", export).err
    assert "scout.dcm is not a slice" in printed and "pixels are not square" in printed
    assert len(list(export.glob("mr-1/*"))) == 24
    assert dicom.errors_in(one_of_each(export)) == []
    for made in map(pydicom.dcmread, one_of_each(export)):
        keys = list(marks)[3:] if made.Modality == "DOC" else marks
        assert {key: made.get(key) for key in keys} == {key: marks[key] for key in keys}

    scout.SeriesInstanceUID = "1.2.4"
    scout.save_as(source / "scout.dcm")
    assert "scout.dcm" in dualres("export", prefix, "--dicom", source, "-o", export, code=65).err


@pytest.mark.filterwarnings("ignore:Invalid value")
def test_an_anonymised_source_still_gives_valid_objects(dualres, on_source, tmp_path):
    def anonymise(dataset):
        del dataset.PatientName, dataset.PatientID, dataset.StudyTime, dataset.FrameOfReferenceUID
        dataset.PatientBirthDate, dataset.PatientSex, dataset.StudyDate = (
            "ANONYMOUS",
            "U",
            "00000000",
        )

    source = dicom.write_source(tmp_path / "t1", *dicom.small_head(), change=anonymise)
    printed = dualres("export", on_source(source), "--dicom", source, "-o", tmp_path / "export").err
    assert "no frame of reference" in printed
    made = one_of_each(tmp_path / "export")
    assert dicom.errors_in(made) == []
    assert len({pydicom.dcmread(path).get("FrameOfReferenceUID") for path in made} - {None}) == 1


@pytest.mark.slow
def test_real_runs_from_raw_bold_to_a_pacs(
    bids_app, dualres, real_data, orthanc, tmp_path, monkeypatch
):
    with tarfile.open(real_data / "repeats/sourcedata/T1w_dicom.tar.xz") as archive:
        archive.extractall(tmp_path / "01", filter="data")
    source, out = tmp_path / "01/T1w", tmp_path / "out"
    contrast = "pictures=living + non_living - 2 * gaussian"
    line = [real_data / "repeats", out, "participant", "--contrast", contrast, "--nprocs", 1]
    bids_app(*line, "--dicom", tmp_path / "{subject}", *syn.FEW)
    export, (navigation,) = out / "dicom/sub-01", out.rglob("*_contrast-*navigation_dseg.nii.gz")
    files = sorted(export.glob("*/*"))
    cut_anew = [len(list(export.glob(f"captures-{plane}/*"))) for plane in ("axial", "coronal")]
    assert min(cut_anew) > 30 and len(files) == 2 * 176 + 2 + sum(cut_anew)
    assert dicom.errors_in(files) == []
    dicom.assert_is_navigation_map(export, navigation, title="Objects: pictures")
    for made in map(pydicom.dcmread, one_of_each(export)):
        assert (made.ContentQualification, made.SeriesDescription[:8]) == ("RESEARCH", "RESEARCH")
        assert made.Modality == "DOC" or made.ImageType[0] == "DERIVED"
        for words in ("k1=7, threshold 0.300", "Distortion was not corrected", "uncoupling"):
            assert words in made.ImageComments
    assert "Distortion was not corrected" in text_of(export)
    assert "outline" not in text_of(export)

    port, ask = orthanc
    monkeypatch.setenv("TCP_NODELAY", "1")
    dicom.run("storescu", "+sd", "127.0.0.1", port, source)
    printed = dualres("send", out, "--to", f"ORTHANC@127.0.0.1:{port}").out
    assert printed.count(".dcm: stored") == len(files)
    (study,) = ask("studies?expand")
    assert study["MainDicomTags"]["StudyInstanceUID"] == made.StudyInstanceUID
    listed = [
        (each["MainDicomTags"]["Modality"], len(each["Instances"])) for each in ask("series?expand")
    ]
    assert sorted(listed) == [
        ("DOC", 1),
        *(("MR", n) for n in [*sorted(cut_anew), 176, 176, 176]),
        ("SEG", 1),
    ]


def test_other_commands_do_not_load_the_dicom_libraries(marker_fit, tmp_path):
    line = ["threshold", str(marker_fit), "-o", str(tmp_path / "x"), "--no-report"]
    code = f"import sys; from dualres_bids.cli.tools import main; main({line}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"nibabel", "pydicom", "gdcm"} & set(loaded) == {"nibabel"}
    assert (tmp_path / "x_summary.json").exists()
