"""A lesion as a Structure Set, a label map, or 3D Slicer's named segments."""

import highdicom
import nibabel as nib
import nrrd
import numpy as np
import pytest
from pydicom import uid
from pydicom.dataset import FileMetaDataset
from pydicom.sr.codedict import codes

from dualres_bids.geometry.contours import Contour, fill_contours
from dualres_bids.geometry.grids import apply_affine, voxel_volume
from dualres_bids.images.dicom.study import encoded, item, new_uid
from dualres_bids.images.lesions import read_lesion
from tests import heap
from tests import synthetic as syn
from tests.fmriprep import only

from .makers import flat

SHAPE = 20, 22, 18
BLANK = dict.fromkeys(("PatientBirthDate", "PatientSex", "StudyID", "AccessionNumber"), "")


@pytest.fixture
def exam(scanner):
    """The anatomy, whose voxel (i, j, k) lies at 4 (i, j, k) in DICOM's millimetres; and a run."""
    return scanner.anatomy(**BLANK), flat(scanner.run(maker="mosaic"))


def lesion(scanner):
    """Its millilitres, and its centre in DICOM's millimetres."""
    image = nib.load(only(scanner.raw, "*_roi.nii.gz"))
    voxels = np.argwhere(image.get_fdata())
    centre = apply_affine(image.affine, voxels.mean(axis=0)) * [-1, -1, 1]
    return len(voxels) * voxel_volume(image.affine) / 1000, centre


def circle(centre, radius):
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    return centre + radius * np.c_[np.cos(angles), np.sin(angles), 0 * angles]


def structure_set(scanner, regions, drawn_on=None, frame=None):
    made = scanner.series(900, "Contours", {"Modality": "RTSTRUCT"})
    frame = frame or made.FrameOfReferenceUID
    del made.FrameOfReferenceUID
    made.update(item(SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID=new_uid()))
    made.StructureSetROISequence = []
    made.ROIContourSequence = []
    for number, (name, contours) in enumerate(regions.items(), start=1):
        region = item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        items = [
            item(ContourGeometricType="CLOSED_PLANAR", ContourData=[f"{v:.3f}" for v in each.flat])
            for each in contours
        ]
        made.StructureSetROISequence.append(region)
        made.ROIContourSequence.append(item(ReferencedROINumber=number, ContourSequence=items))
    if drawn_on:
        series = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=drawn_on)])
        made.ReferencedFrameOfReferenceSequence = [item(RTReferencedStudySequence=[series])]
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    return made


@pytest.mark.parametrize("names_its_series", [True, False])
@pytest.mark.parametrize("heights", [(20, 24, 28), (12, 60), (32,)], ids=["stack", "foci", "one"])
def test_a_structure_set(scanner, exam, heights, names_its_series):
    regions = {
        "PTV": [circle([30, 41, z], 20) for z in heights],
        "GTV": [circle([30, 41, z], 12) for z in heights],
        "Brainstem": [circle([60, 60, 8], 9)],
    }
    drawn_on = exam[0][0].SeriesInstanceUID if names_its_series else None
    printed = scanner.imported(*exam, [structure_set(scanner, regions, drawn_on)])
    assert "segment 'GTV' but not 'PTV', 'Brainstem'" in printed.out and not printed.err
    millilitres, centre = lesion(scanner)
    assert millilitres == pytest.approx(np.pi * 12**2 * 4 * len(heights) / 1000, rel=0.03)
    assert centre == pytest.approx([30, 41, np.mean(heights)], abs=0.1)


def test_a_structure_set_that_cannot_serve_is_named(scanner, exam, tmp_path):
    contours = [circle([30, 41, 20], 12)]
    unnamed = structure_set(scanner, {"ROI 1": contours})
    assert "series 900 (Contours) is not taken" in scanner.imported(*exam, [unnamed]).err
    on_a_ct = structure_set(scanner, {"Tumor": contours}, frame=new_uid())
    assert "not in the coordinates" in scanner.imported(*exam, [on_a_ct]).err
    crossed = structure_set(scanner, {"Tumor": [*contours, contours[0][:, ::-1]]})
    assert "no even stack" in scanner.imported(*exam, [crossed], code=65).err

    (given := tmp_path / "given.dcm").write_bytes(encoded(unnamed))
    assert "segment 'ROI 1'" in scanner.imported(*exam, options=["--lesion-mask", given]).out


def test_oblique_contours_with_a_hole_and_an_overlap():
    turn = syn.rigid((20, 35, 10), (5, -3, 8))
    rings = [circle([0, 0, z], radius) for z in (0, 2, 4) for radius in (6, 15)]
    pair = [circle([x, 0, z], 10) for x in (40, 50) for z in (0, 2)]
    segments = {
        k: [Contour(apply_affine(turn, p)) for p in outlines]
        for k, outlines in enumerate([rings, pair])
    }
    masks, affine = fill_contours(segments, None)
    lens = 200 * np.arccos(0.5) - 5 * np.sqrt(300)
    expected = 3 * np.pi * (15**2 - 6**2), 2 * (2 * np.pi * 100 - lens)
    areas = [masks[k].sum() * voxel_volume(affine) / 2 for k in (0, 1)]
    assert areas == pytest.approx(expected, rel=0.02)
    centre = apply_affine(affine, np.argwhere(masks[0]).mean(axis=0))
    assert centre == pytest.approx(apply_affine(turn, np.array([0.0, 0, 2])), abs=0.2)


def segmentation(sources, labels, kind, names=("Tumour",)):
    tissue = codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL"
    described = [highdicom.seg.SegmentDescription(k, n, *tissue) for k, n in enumerate(names, 1)]
    for each in sources:
        each.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    about = new_uid(), 50, new_uid(), 1, "a", "b", "c", "d"
    return highdicom.seg.Segmentation(sources, labels.T, kind, described, *about)


def test_a_label_map(scanner, exam):
    labels = np.zeros(SHAPE, "u1")
    labels[12:15, 3:6, 2:5] = 1
    labels[5:9, 10:14, 8:12] = 2
    made = segmentation(exam[0], labels, "LABELMAP", ["Ventricles", "Tumour"])
    assert "segment 'Tumour' but not 'Ventricles'." in scanner.imported(*exam, [made]).out
    assert np.r_[lesion(scanner)] == pytest.approx([4.096, 26, 46, 38])


@pytest.mark.parametrize("stated", [None, 40])
@pytest.mark.parametrize("kind", ["BINARY", "LABELMAP"])
def test_a_segmentation_of_two_foci_without_its_slices_distance(scanner, exam, kind, stated):
    labels = np.zeros(SHAPE, "u1")
    labels[5:9, 10:14, [3, 13]] = 1
    made = segmentation(exam[0], labels, kind)
    measures = made.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
    del measures.SpacingBetweenSlices
    if stated:
        measures.SpacingBetweenSlices = stated
    scanner.imported(*exam, [made])
    assert np.r_[lesion(scanner)] == pytest.approx([2.048, 26, 46, 32])


def write_slicer(path, names, in_layers):
    """The first segment is a cube of 4 voxels at (5, 10, 8), and any other one of 3 elsewhere."""
    masks = np.zeros((len(names), *SHAPE), "u1")
    masks[0, 5:9, 10:14, 8:12] = 1
    header = {"space": "left-posterior-superior", "space origin": np.zeros(3)}
    header["space directions"] = np.r_[np.full((int(in_layers), 3), np.nan), 4 * np.eye(3)]
    for k, name in enumerate(names):
        masks[k, 12:15, 3:6, 4 * k : 4 * k + 3] = k > 0
        fields = {"Name": name, "Layer": k * in_layers, "LabelValue": 1 if in_layers else k + 1}
        header |= {f"Segment{k}_{key}": str(value) for key, value in fields.items()}
    labels = np.tensordot(1 + np.arange(len(names)), masks, 1).astype("u1")
    nrrd.write(str(path), masks if in_layers else labels, header)
    return path


@pytest.mark.parametrize("in_layers", [False, True])
def test_slicers_segments_count_by_their_names(scanner, exam, imported, in_layers):
    scanner.store(*exam)
    write_slicer(scanner.folder / "Segmentation.seg.nrrd", ["Tumor", "Ventricles"], in_layers)
    assert "segment 'Tumor' but not 'Ventricles'" in imported(scanner.folder).out
    assert np.r_[lesion(scanner)] == pytest.approx([4.096, 26, 46, 38])


@pytest.mark.parametrize(
    ("names", "voxels"),
    [
        (["Segment_1", "Segment_2"], 64 + 27),
        (["Segment_1", "Left ventricle"], 64),
        (["Glioma", "Oedema", "Segment_3"], 64 + 27),
        (["Brain metastasis", "Edema"], 64 + 27),
        (["Segment_1", "necrosis"], 64 + 27),
        (["Brainstem glioma"], 64),
        (["GTV", "GTV+5mm", "PTV_cavity", "Enhancing vessels"], 64),
    ],
)
def test_which_of_slicers_segments_count(tmp_path, names, voxels):
    path = write_slicer(tmp_path / "drawn.nrrd", names, in_layers=False)
    assert read_lesion(path, "auto")[1].volume.mask.sum() == voxels


def test_a_table_of_labels_leaves_the_ventricles_out_too(tmp_path):
    labels = np.zeros(SHAPE, "u1")
    labels[2:4, 2:4, 2:4] = 1
    labels[8:11, 8:11, 8:11] = 2
    path = syn.save(syn.image_of(labels, heap.T1W), tmp_path / "lesion_dseg.nii")
    syn.write(tmp_path / "lesion_dseg.tsv", "index\tname\n1\ttumour\n2\tventricles\n")
    outline = read_lesion(path, "auto")[1]
    assert (outline.volume.mask.sum(), outline.left_out) == (8, ["ventricles"])


@pytest.mark.parametrize(
    ("heights", "distance", "thickness"),
    [
        (np.round(0.9375 * np.r_[10:14, 60:64], 2), 0.9375, 7.5),
        ([10, 11, 14, 17, 20], 1, 12),
        ([0, 6, 12, 18, 24], None, 30),
    ],
    ids=["rounded", "some slices skipped", "thick, without their series"],
)
def test_contours_leave_no_stripes(heights, distance, thickness):
    contours = [Contour(circle([0, 0, z], 15)) for z in heights]
    masks, affine = fill_contours({1: contours}, distance and np.diag([1, 1, distance, 1.0]))
    volume = masks[1].sum() * voxel_volume(affine)
    assert volume == pytest.approx(np.pi * 15**2 * thickness, rel=0.02)
