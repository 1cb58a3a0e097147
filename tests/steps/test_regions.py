"""Laterality by region, from label images of each kind."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.clinical.parcellation import nearest_cortex, parcellation_of
from dualres_bids.geometry.grids import Volume
from tests import patient
from tests import synthetic as syn
from tests.fmriprep import only

FRONTAL, TEMPORAL = "frontal language areas", "temporal language areas"


@pytest.fixture
def again(dualres, three_tasks, tmp_path):
    """Threshold the fit of the verbs with a label image, and return the sides or the error."""

    def run(labels, table=None, name="labels", code=0):
        path = syn.save(syn.image_of(labels, patient.t1w().affine), tmp_path / f"{name}.nii.gz")
        if table:
            syn.write(tmp_path / f"{name}.tsv", table)
        line = [only(three_tasks, "*task-verbs*_fit.npz"), "-o", tmp_path / "x", "--no-report"]
        printed = dualres("threshold", *line, "--parcellation", path, code=code).err
        return printed if code else (sides_in(tmp_path / "x_summary.json"), printed)

    return run


def sides_in(path):
    return {each["Region"]: each["Side"] for each in syn.read(path)["Sides"]}


def own_labels():
    """1 and 2 are the left and right frontal balls, and 3 is both occipital ones."""
    parts = patient.aparcaseg().get_fdata()
    return np.select([parts == 1018, parts == 2018, parts % 1000 == 11], [1, 2, 3]).astype("i2")


def test_the_app_finds_fmripreps_aparcaseg(three_tasks):
    summary = only(three_tasks, "*task-verbs*_summary.json")
    assert sides_in(summary) == {
        "whole brain": "left",
        FRONTAL: "left",
        TEMPORAL: "left",
        "sensorimotor cortex": None,
    }
    assert syn.read(summary)["Provenance"]["Sources"][-1].endswith("aparcaseg_dseg.nii.gz")
    labels = nib.load(only(three_tasks, "*task-listen*contrast*labels_dseg.nii.gz"))
    marked = nib.affines.apply_affine(labels.affine, np.argwhere(labels.get_fdata() == 1))
    rows = syn.rows(only(three_tasks, "*task-listen*_regions.tsv"))
    (row,) = (r for r in rows if (r["region"], r["threshold"]) == (TEMPORAL, "0.3"))
    for column, side in (("left_voxels", -1), ("right_voxels", 1)):
        # The ball has a radius of 14 mm, and claims up to 3 mm more.
        distance = np.linalg.norm(marked * (side, 1, 1) - patient.PARTS[30], axis=1)
        assert (distance < 15).sum() <= int(row[column]) <= (distance < 17).sum()


def test_a_label_image_with_names_or_without(again):
    table = "index\tname\n0\tClear Label\n1\tBroca left\n2\tRight_Broca\n3\tvisual\n"
    assert again(own_labels(), table)[0] == {"whole brain": "left", "Broca": "left", "visual": None}
    merged = np.minimum(own_labels(), 3) // 3 + (own_labels() > 0)
    assert again(merged.astype("i2"), name="bare")[0]["region 1"] == "left"


@pytest.mark.parametrize(
    ("change", "table", "words"),
    [
        (lambda x: x, "index\tname\n1\tR Broca\n2\tL Broca\n3\tv\n", "mirrored"),
        (lambda x: x, "index\tname\n1\ta\n2\tb\n", "label 3 has no row"),
        (lambda x: x, "index\tname\n1\ta\n1\tb\n", "line 3 needs a name"),
        (lambda x: x, "index\tlabel\n1\ta\n", "no column 'name'"),
        (lambda x: 0.37 * x, None, "not labels"),
        (lambda x: 0 * x, None, "empty"),
        (
            lambda x: (x > 0) * np.arange(x.shape[1], dtype="i2")[:, None],
            None,
            "name them in labels.tsv",
        ),
    ],
)
def test_label_images_that_cannot_be_used(again, change, table, words):
    assert words in again(change(own_labels()), table, code=65)


def test_one_swapped_pair_among_right_ones(again):
    parts = patient.aparcaseg().get_fdata()
    labels = np.select([parts == n for n in (1018, 2018, 1030, 2030, 1024, 2024)], range(1, 7))
    names = ["right a", "left a", "left b", "right b", "left c", "right c"]
    table = "index\tname\n" + "".join(f"{k}\t{name}\n" for k, name in enumerate(names, 1))
    assert "left label of a lies to the right" in again(labels.astype("i2"), table, code=65)


def test_one_of_another_space_is_left_out(again):
    sides, printed = again(own_labels(), name="x_space-MNI152NLin6Asym_dseg")
    assert (list(sides), "The parcellation x_space" in printed) == (["whole brain"], True)


def test_a_damaged_one_that_the_app_found_only_warns(bids_app, tmp_path):
    maps = patient.write_patient(tmp_path / "maps", {"verbs": patient.TASKS["verbs"]})
    only(maps, "*aparcaseg*").write_bytes(b"half a file")
    line = [maps, tmp_path / "out", "participant", "--no-report", "--nprocs", 1, *syn.FEW]
    assert "The parcellation is not used" in bids_app(*line).err
    assert "parcellation" not in bids_app(*line, "--parcellation", "none").err


def test_none_removes_it(dualres, three_tasks, tmp_path):
    out = shutil.copytree(three_tasks, tmp_path / "out")
    dualres("threshold", only(out, "*task-verbs*_fit.npz"), "--parcellation", "none")
    assert list(sides_in(only(out, "*task-verbs*_summary.json"))) == ["whole brain"]


def test_the_harvard_oxford_names_give_the_three_regions():
    names = ["Frontal Pole", "Inferior Frontal Gyrus, pars opercularis", "Angular Gyrus"]
    names += ["Left Precentral Gyrus", "Superior Temporal Gyrus, anterior division"]
    found = parcellation_of("HOCPA", np.arange(6), dict(enumerate(names, 1)), atlas=True)
    assert found.names == [FRONTAL, TEMPORAL, "sensorimotor cortex"]
    assert (found.regions.tolist(), found.sides.tolist()) == (
        [0, 0, 1, 2, 3, 0],
        [0, 0, 0, 0, -1, 0],
    )
    assert parcellation_of("Schaefer", np.arange(2), {1: "7Networks_LH_Vis_1"}, atlas=True) is None


def test_white_matter_takes_the_nearest_cortex_within_reach():
    labels = np.array([1024, 2, 2, 2, 2, 2, 2, 2, 2, 1011]).reshape(-1, 1, 1)
    points = np.outer([0, 2.4, 4.5, 7], [1, 0, 0])
    assert nearest_cortex(Volume(labels, labels > 0, np.eye(4)), points).tolist() == [
        1024,
        1024,
        0,
        1011,
    ]


def test_a_templates_atlas_gives_regions_and_their_coverage(fit, tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    monkeypatch.setenv("TEMPLATEFLOW_AUTOUPDATE", "0")
    stem, parts = tmp_path / "tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym", patient.aparcaseg()
    labels = np.select([parts.get_fdata() % 1000 == n for n in (18, 24)], [1, 2]).astype("i2")
    syn.save(
        syn.image_of(labels, parts.affine),
        stem.with_name(f"{stem.name}_res-01_atlas-HOCPA_desc-th25_dseg.nii.gz"),
    )
    table = "index\tname\n1\tInferior Frontal Gyrus, pars opercularis\n2\tPrecentral Gyrus\n"
    syn.write(stem.with_name(f"{stem.name}_atlas-HOCPA_dseg.tsv"), table)
    image = patient.task_map(patient.TASKS["verbs"][2]).slicer[..., :24]  # Up to z = 32 mm.
    whole, frontal, motor = fit(image, options=["--space", "MNI152NLin6Asym"])["Sides"]
    assert (frontal["Region"], frontal["Side"], frontal["Firm"]) == (FRONTAL, "left", True)
    assert motor["Withheld"] == "too little of it has data"
    assert (whole["Side"], whole["Doubt"]) == ("left", "the scan covers only a part")
