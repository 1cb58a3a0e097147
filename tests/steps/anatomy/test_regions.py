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
    assert not parcellation_of("Schaefer", np.arange(2), {1: "7Networks_LH_Vis_1"}, True).names


def test_white_matter_takes_the_nearest_cortex_within_reach():
    labels = np.array([1024, 2, 8, *[2] * 6, 1011, 1018, 2011, 2018, 2024]).reshape(-1, 1, 1)
    points = np.outer([0, 1.4, 2, 4.5, 7], [1, 0, 0])
    found = nearest_cortex(Volume(labels, labels > 0, np.eye(4)), points)
    assert found.tolist() == [1024, 1024, 8, 2, 1011]


def table_of(names):
    return "index\tname\n" + "".join(f"{number}\t{name}\n" for number, name in names.items())


def test_a_table_overrules_numbers_that_look_like_freesurfers(again):
    parts = {18: "FFC", 30: "A1", 24: "44", 11: "V1"}
    names = {
        at + n: f"{s}_{part}" for at, s in ((1000, "L"), (2000, "R")) for n, part in parts.items()
    }
    labels = np.asarray(patient.aparcaseg().dataobj)
    sides = again(labels * (labels > 1000), table_of(names))[0]
    assert (sides["FFC"], FRONTAL in sides) == ("left", False)
    # One that agrees with them need not be whole.
    assert again(labels, table_of({1018: "Left pars opercularis"}))[0][FRONTAL] == "left"
    assert again(labels, table_of({1018: "left Broca", 2018: "right Broca"}))[0]["Broca"] == "left"
    swapped = table_of({1018: "ctx-rh-parsopercularis", 2018: "ctx-lh-parsopercularis"})
    assert "mirrored" in again(labels, swapped, code=65)


def with_more_parts(start, numbers, last):
    """The patient's balls under other ``numbers``, beside a voxel of each number up to ``last``."""
    parts = np.asarray(patient.aparcaseg().dataobj)
    labels = np.zeros_like(parts)
    for side in (0, 1):
        labels[-side, 0, :last] = start + 1000 * side + np.arange(1, last + 1)
        for old, new in numbers.items():
            labels[parts == 1000 * (side + 1) + old] = start + 1000 * side + new
    return labels


def test_destrieux_gives_the_three_regions_with_a_table_or_without(again, tmp_path):
    labels = with_more_parts(11100, {18: 12, 30: 34, 24: 29}, 50)
    expected = {
        "whole brain": "left",
        FRONTAL: "left",
        TEMPORAL: "left",
        "sensorimotor cortex": None,
    }
    assert again(labels)[0] == expected
    known = {12: "G_front_inf-Opercular", 34: "G_temp_sup-Lateral", 29: "G_precentral"}
    sides = (11100, "lh"), (12100, "rh")
    names = {at + n: f"ctx_{s}_{known.get(n, f'a{n}')}" for at, s in sides for n in range(1, 51)}
    assert again(labels, table_of(names))[0] == expected
    areas = syn.read(tmp_path / "x_summary.json")["Areas"]
    assert ["left G front inf Opercular"] in [area["Gyri"] for area in areas]


def test_another_atlas_is_not_taken_for_freesurfers_and_only_names_the_areas(again, tmp_path):
    labels = with_more_parts(1000, {18: 18, 30: 30, 24: 24}, 50)
    assert "name them in labels.tsv" in again(labels, code=65)
    names = {at + n: f"{s}_p{n}" for at, s in ((1000, "L"), (2000, "R")) for n in range(1, 51)}
    sides, printed = again(labels, table_of(names))
    assert (list(sides), "no-known-regions" in printed) == (["whole brain"], True)
    assert syn.read(tmp_path / "x_summary.json")["Areas"][0]["Gyri"] in (["left p18"], ["left p30"])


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
