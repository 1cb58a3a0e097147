"""Names and surface views, on a real head that the template does not hold."""

import base64
import io
import re
import tarfile
from types import SimpleNamespace

import nibabel as nib
import nitransforms as nt
import numpy as np
import pydicom
import pypdf
import pytest
from PIL import Image
from scipy import ndimage

from dualres_bids.geometry.grids import Volume, grid_points, lookup
from dualres_bids.geometry.resampling import coarsened
from dualres_bids.images.nifti import read_image
from dualres_bids.interfaces import LabelAnatomy, LocateAnatomy
from dualres_bids.records.labelled import Labelled
from dualres_bids.records.store import load
from tests import dicom, lesions, patient
from tests import synthetic as syn
from tests.fmriprep import only

#: Responses at MNI coordinates that the literature gives for them, and a deep one.
HAND, BROCA, THALAMUS = (-38, -22, 58), (-52, 18, 12), (-14, -20, 6)
TASKS = {"hand": [HAND], "verbs": [BROCA, THALAMUS], "naming": [(52, 18, 12)]}
LESION = 45, -60, 35


def label(folder, anat, **inputs):
    return LabelAnatomy(anat=str(anat), **inputs).run(cwd=str(folder)).outputs


@pytest.fixture(scope="module")
def head(real_data, tmp_path_factory):
    anat = real_data / "repeats/sub-01/anat/sub-01_T1w.nii.gz"
    out = label(tmp_path_factory.mktemp("label"), anat)
    return SimpleNamespace(anat=anat, out=out, brain=load(out.labelled_file, Labelled).brain)


def check_warps(head):
    """nitransforms reads both fields, and they move an image as the labels were moved."""
    anat, parts = nib.load(head.anat), nib.load(head.out.parcellation)
    assert parts.shape == anat.shape and np.allclose(parts.affine, anat.affine)
    there, back = (
        nt.nonlinear.DenseFieldTransform.from_filename(path, fmt="itk")
        for path in (head.out.from_template, head.out.to_template)
    )
    places = np.array([HAND, BROCA, THALAMUS, (0, 0, 0), (30, -80, 0)], float)
    in_patient = back.map(places)
    assert np.abs(there.map(in_patient) - places).max() < 1
    # ITK does not move a point outside a field's grid, so each field reaches its image's corners.
    corners = np.argwhere(np.ones((2, 2, 2)))
    of_anat = nib.affines.apply_affine(anat.affine, corners * (np.array(anat.shape) - 1))
    of_template = corners * (192, 228, 192) - (96, 132, 78)
    assert np.abs(there.map(of_anat) - head.brain.warp.to_template(of_anat)).max() < 1
    assert np.abs(back.map(of_template) - head.brain.warp.to_patient(of_template)).max() < 1
    labels = lookup(np.asarray(parts.dataobj), parts.affine, in_patient[:3]).tolist()
    assert labels in ([hand, broca, 10] for hand in (1022, 1024) for broca in (1018, 1020))
    ml = syn.values(head.out.brain_mask).sum() / 1000
    assert 1150 < ml < 1400


def check_tumour(head, folder):
    image = coarsened(read_image(head.anat).volume.cropped(), 2.0)
    healthy = head.brain.labels
    brain = lookup(healthy.mask, healthy.affine, grid_points(image.data.shape, image.affine))
    middle = head.brain.warp.to_patient(np.array([[0.0, 15, 30]]))[0]
    centre = middle - (lesions.FROM_MIDLINE, 0, 0)
    case = lesions.lesioned(image, brain.reshape(image.data.shape), centre, tumour=True)
    anat, mask = (
        syn.save(syn.image_of(data.astype("f4"), image.affine), folder / f"{name}.nii")
        for name, data in (("T1w", case.image.data), ("lesion", case.lesion))
    )
    out = label(folder, anat, lesion_mask=str(mask))
    found, doubts = (syn.values(path).astype(int) for path in (out.parcellation, out.uncertain))
    truth = lookup(healthy.data, healthy.affine, case.source.reshape(-1, 3)).astype(int)
    truth = truth.reshape(found.shape) * ~case.lesion
    assert (found == truth)[(truth > 1000) & (case.gap > 15)].mean() > 0.88
    crossed = lesions.side_of(found) * lesions.side_of(truth) < 0
    assert crossed.any() and (doubts[crossed] & 2).all()
    across = head.brain.warp.to_template(case.source.reshape(-1, 3))[:, 0].reshape(found.shape)
    pushed = (found > 0) & (case.gap < 12) & (across > 0)
    assert (doubts[pushed & (across < 7)] & 2).all()
    assert (doubts[(found > 0) & (case.gap < 12)] & 1).all()
    assert (doubts[(found > 0) & (case.gap > 40)] & 1).mean() < 0.05


@pytest.mark.slow
def test_the_node_and_the_app_on_a_real_head(head, real_data, bids_app, dualres, tmp_path):
    """One test, since each of pytest's processes would label the head anew."""
    check_warps(head)
    check_tumour(head, tmp_path)
    maps, out = write_maps(head, tmp_path / "maps"), tmp_path / "out"
    with tarfile.open(real_data / "repeats/sourcedata/T1w_dicom.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    line = ["--dicom", tmp_path / "T1w", "-w", tmp_path / "work", "--nprocs", 1, *syn.FEW]
    bids_app(maps, out, "participant", *line, "--function", "hand=right-hand", names=True)
    assert len(list(tmp_path.glob("work/*/*/label_*"))) == 1
    check_summaries(out)
    check_words(out)
    check_views(out)
    syn.validate(out)
    assert only(out / "sub-01/anat", "sub-01_desc-cerebra_dseg.tsv")
    check_amendments(head, dualres, only(out, "*task-hand*_fit.npz"), tmp_path)


def write_maps(head, root):
    coarse = coarsened(Volume(*[head.brain.labels.mask] * 2, head.brain.labels.affine), 4.0)
    inside = coarse.within(coarse.data > 0.7)
    anat = nib.load(head.anat)
    syn.save(anat, root / "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz")
    centre = head.brain.warp.to_patient(np.array([LESION], float))
    ball = np.linalg.norm(grid_points(anat.shape, anat.affine) - centre, axis=1) < 12
    lesion = syn.image_of(ball.reshape(anat.shape).astype("u1"), anat.affine)
    syn.save(lesion, root / "sub-01/anat/sub-01_label-lesion_mask.nii.gz")
    for seed, (task, places) in enumerate(TASKS.items()):
        blobs = [(each, 5, 11) for each in head.brain.warp.to_patient(np.array(places, float))]
        values = patient.response(blobs)(inside.points)
        values += np.random.default_rng(seed).normal(size=len(values))
        name = f"sub-01_task-{task}_space-T1w_contrast-task_stat-z_statmap.nii.gz"
        image = syn.image_of(inside.filled(values.astype("f4")).data, inside.affine)
        syn.save(image, root / "sub-01/func" / name)
    return root


def check_summaries(out):
    hand, verbs = (syn.read(only(out, f"*task-{task}*_summary.json")) for task in ("hand", "verbs"))
    area = hand["Areas"][0]
    assert set(area["Gyri"][:2]) == {"left precentral gyrus", "left postcentral gyrus"}
    assert np.abs([area[f"Template{axis}"] for axis in "XYZ"] - np.array(HAND)).max() < 4
    assert not area["UncertainGyri"]
    assert (area["Expected"], "expected-absent" in syn.codes(hand)) == (True, False)
    assert hand["Lesion"]["Gyri"][0] == "right inferior parietal cortex (angular gyrus)"
    shallow, deep = sorted(verbs["Areas"][:2], key=lambda each: each["DepthMm"])
    assert shallow["Gyri"][0].startswith("left inferior frontal gyrus") and shallow["DepthMm"] < 6
    assert (deep["Gyri"][0], deep["DepthMm"] > 20) == ("left thalamus", True)
    sides = {each["Region"]: each["Side"] for each in verbs["Sides"]}
    assert (sides["frontal language areas"], sides["whole brain"]) == ("left", "left")


def check_words(out):
    pages = pypdf.PdfReader(out / "sub-01.pdf").pages
    pdf = " ".join(" ".join(page.extract_text() for page in pages).split())
    for text in (pdf, (out / "sub-01.html").read_text()):
        assert "frontal language areas, they disagree" in text
        assert "Confirm the central sulcus by eye" in text
        assert "is on the right, and lies in or against the right inferior parietal" in text
        assert "within 10 mm under the surface" in text
        assert re.search(r"ml in the left thalamus[^;.]*, [2-5]\d to \d\d mm deep", text)


def coloured(picture, colour):
    """For each pixel, whether it has the colour's hue."""
    picture, colour = picture.astype(float), np.array(colour) / np.linalg.norm(colour)
    return (picture @ colour > 0.995 * np.linalg.norm(picture, axis=2)) & (picture.max(axis=2) > 80)


def check_views(out):
    """The hand is red and on the left; naming is violet and on the right, as is the lesion."""
    page = (out / "sub-01.html").read_text()
    found = re.findall(r'<img src="data:image/jpeg;base64,([^"]+)" alt="([^"]+)"', page)
    on_page = [np.asarray(Image.open(io.BytesIO(base64.b64decode(data)))) for data, _ in found]
    assert [caption.split()[0] for _, caption in found] == [
        "Left",
        "From",
        "Right",
        "Left",
        "Right",
    ]
    files = sorted(out.glob("dicom/sub-01/surface/*.dcm"))
    assert not dicom.errors_in(files)
    captures = [pydicom.dcmread(path).pixel_array[:440] for path in files]
    for left, above, right, _, right_medial in (on_page, captures):
        hand, naming = (255, 72, 40), (140, 110, 255)
        assert coloured(left, hand).sum() > 200 > 20 * coloured(left, naming).sum()
        assert coloured(right, naming).sum() > 200 > 20 * coloured(right, hand).sum()
        assert np.argwhere(coloured(above, hand))[:, 1].max() < 220
        assert np.argwhere(coloured(right, naming))[:, 1].min() > 220  # In front, at the A.
        assert not coloured(right_medial, hand).any()
        green = [
            (each[..., 1] > 60 + each[..., [0, 2]].max(axis=2).astype(int))
            for each in (left, right)
        ]
        assert green[1].sum() > 200 and not green[0].any()


def check_amendments(head, dualres, fit, folder):
    def again(name, *options):
        dualres("threshold", fit, "-o", folder / name, "--no-report", *options)
        return syn.read(folder / f"{name}_summary.json")

    anat = nib.load(head.anat)
    beside = head.brain.warp.to_patient(np.array([HAND], float)) + np.array([0, 0, -12])
    ball = np.linalg.norm(grid_points(anat.shape, anat.affine) - beside, axis=1) < 6
    mask = syn.save(
        syn.image_of(ball.reshape(anat.shape).astype("u1"), anat.affine), folder / "m.nii"
    )
    area = again("near", "--lesion-mask", mask)["Areas"][0]
    assert area["UncertainGyri"] == area["Gyri"]
    assert again("bare", "--no-names")["Areas"][0]["Gyri"] is None

    # The user's own labels come first, and --midline overrules the anatomy's.
    parts = nib.load(head.out.parcellation)
    labels = np.asarray(parts.dataobj)
    moved = np.where(np.isin(labels, (1022, 1024)), 1031, labels).astype("i2")
    given = syn.save(syn.image_of(moved, parts.affine), folder / "aparc.nii")
    summary = again("own", "--parcellation", given, "--midline", 1)
    assert (summary["Areas"][0]["Gyri"][:1], summary["Atlas"]) == (
        ["left supramarginal gyrus"],
        given.name,
    )
    assert summary["Laterality"]["Midline"]["Offset"] == 1

    other = syn.save(syn.image_of(anat.get_fdata(dtype="f4") + 1, anat.affine), folder / "o.nii")
    inputs = {"data_file": fit, "anat": other, "labelled_file": head.out.labelled_file}
    with pytest.raises(Exception, match=r"it is not of o\.nii"):
        LocateAnatomy(**{key: str(path) for key, path in inputs.items()}).run(cwd=str(folder))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: v.moved(np.diag([1.0, -1, 1, 1])), "with front and back exchanged"),
        (lambda v: Volume(v.data[..., 70:], v.mask[..., 70:], v.affine), "too small"),
        (lambda v: coarsened(v, 6.0), "too coarse"),
        (lambda v: Volume(0 * v.data, v.mask, v.affine), "blank"),
    ],
)
def test_names_are_withheld_from_an_image_that_the_atlas_does_not_fit(
    real_data, tmp_path, change, words
):
    source = read_image(real_data / "repeats/sub-01/anat/sub-01_T1w.nii.gz").volume
    image = change(coarsened(source.cropped(), 2.0))
    out = label(tmp_path, syn.save(syn.image_of(image.data, image.affine), tmp_path / "T1w.nii"))
    assert not (out.parcellation or out.brain_mask or out.anatomy_files)
    (notice,) = out.notices
    assert (notice["Code"], words in notice["Message"]) == ("names-withheld", True)


def test_the_page_says_why_nothing_is_named(three_tasks):
    page = (three_tasks / "sub-01.html").read_text()
    assert re.search(r'class="names">No gyri are named', page) and "On the surface" not in page


def test_a_poor_image_is_named_but_where_it_shows_no_folds(head, tmp_path):
    """Thick slices and noise take the likeness below what is sure. An artefact hides one part."""
    image = coarsened(read_image(head.anat).volume.cropped(), 2.0)
    rng, white = np.random.default_rng(0), np.percentile(image.values, 80)
    data = ndimage.uniform_filter1d(image.data, 3, axis=2)
    data += rng.normal(0, 0.14 * white, data.shape)
    centre = head.brain.warp.to_patient(np.array([[40.0, -60, 30]]))
    points = grid_points(data.shape, image.affine)
    hidden = (np.linalg.norm(points - centre, axis=1) < 32).reshape(data.shape)
    data[hidden] = rng.normal(0.8 * white, 0.25 * white, hidden.sum())
    anat = syn.save(syn.image_of(np.abs(data), image.affine), tmp_path / "T1w.nii")
    out = label(tmp_path, anat)
    assert load(out.labelled_file, Labelled).brain.likeness < 0.6

    labels, healthy = read_image(out.parcellation).volume, head.brain.labels
    before = lookup(healthy.data, healthy.affine, points).reshape(data.shape)
    unnamed = np.isin(labels.data, (1000, 2000))
    assert unnamed[hidden & (before > 1000)].mean() > 0.3 > 0.05 > unnamed[before == 1024].mean()
    assert (labels.data == 1024)[before == 1024].mean() > 0.7
