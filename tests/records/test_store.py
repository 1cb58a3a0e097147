"""Stored files of this and earlier formats. Those in stored/ are frozen: add, never regenerate."""

import json
import re
import shutil
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from dualres_bids import interfaces
from dualres_bids.clinical import labels
from dualres_bids.errors import DataError
from dualres_bids.records import store
from dualres_bids.records.context import Context
from dualres_bids.records.findings import Decision, Failure, Failures, Findings, Summary
from dualres_bids.records.fit import Fit
from dualres_bids.records.inputs import Covariance, Prepared, Weights
from dualres_bids.records.migrations import notice_from
from dualres_bids.records.quality import Registration, RunRecord
from tests import synthetic as syn

STORED = Path(__file__).parent / "stored"
APP = STORED / "format-1-app"
STEM = "sub-01/func/sub-01_task-t_space-MNI152NLin6Asym_contrast-c_desc-dual"
APP_2 = STORED / "format-2-app"
STEM_2 = "sub-01/func/sub-01_task-t_contrast-words_desc-dual"
#: Whole files of the released formats, and the record that each holds.
FILES = {
    STORED / "format-1/x_fit.npz": Fit,
    STORED / "format-1/x_context.npz": Context,
    APP / f"{STEM}_fit.npz": Fit,
    APP / f"{STEM}_context.npz": Context,
    APP / f"{STEM}_summary.json": Summary,
    APP / "stages/data.npz": Prepared,
    APP / "stages/covariance.json": Covariance,
    APP / "stages/weights.npz": Weights,
    APP / "stages/rule.json": Decision,
    APP / "stages/findings.json": Findings,
}
FILES_2 = {
    STORED / "format-2/x_fit.npz": Fit,
    STORED / "format-2/x_context.npz": Context,
    STORED / "format-2/x_summary.json": Summary,
    APP_2 / f"{STEM_2}_fit.npz": Fit,
    APP_2 / f"{STEM_2}_context.npz": Context,
    APP_2 / f"{STEM_2}_summary.json": Summary,
    APP_2 / "stages/data.npz": Prepared,
    APP_2 / "stages/covariance.json": Covariance,
    APP_2 / "stages/weights.npz": Weights,
    APP_2 / "stages/rule.json": Decision,
    APP_2 / "stages/findings.json": Findings,
    APP_2 / "stages/registration.json": Registration,
    APP_2 / "stages/run.npz": RunRecord,
}


def leaves(value):
    """Every array and plain value in a record, in order."""
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, dict):
        value = [*value.items()]
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in leaves(item)]
    return [(value.dtype, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value]


def assert_keeps(new, old, where=""):
    """Another machine's rounding aside, the tree ``new`` has every key and value of ``old``."""
    if isinstance(old, dict):
        for key in old.keys() - {"FormatVersion"}:
            assert_keeps(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_keeps(*pair, where)
    elif isinstance(old, str) and re.fullmatch(r"-?\d+\.\d+", old):  # A table has six digits.
        assert float(new) == pytest.approx(float(old), rel=2e-5), where
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old), where


def contents(path):
    """A stored file's JSON, and its arrays."""
    if path.suffix == ".json":
        return syn.read(path), {}
    with np.load(path) as archive:
        arrays = {name: archive[name].tobytes() for name in archive.files}
    return json.loads(arrays.pop("meta")), arrays


def as_in_format_3(tree):
    """Where format 3 has the values that it moved. The arrays are compared apart."""
    if "Data" in tree:
        return tree | {"Data": as_in_format_3(tree["Data"])}
    if "Volumes" in tree:
        header = tree["Header"]
        del header["Motion"]
        trust = {"HeaderDoubt": header.pop("Doubt"), "Fault": tree.pop("Misplaced")}
        trust |= {"OrientationDoubt": tree.pop("OrientationDoubt")}
        tree |= {"Placements": [trust] * len(tree.pop("Motions")), "MovedBy": tree.pop("Placement")}
    if "Hemispheres" in tree:
        assert tree.pop("Misplacement") is None
        tree["Placement"] = {"Tie": "image" if tree["Anatomy"].pop("Confirmed") else "outline"}
    return tree


@pytest.mark.parametrize("path", FILES_2, ids=lambda path: path.name[-16:])
def test_format_2_loses_no_value(path, tmp_path):
    old, old_arrays = contents(path)
    new, arrays = contents(store.save(tmp_path / path.name, store.load(path, FILES_2[path])))
    assert new["FormatVersion"] == store.FORMAT_VERSION
    assert_keeps(new, as_in_format_3(old))
    assert set(old_arrays.values()) <= set(arrays.values())


@pytest.mark.parametrize(
    ("file", "key", "value", "doubts"),
    [
        ("fit", "Misplaced", "far", ("far", "far")),
        ("fit", "OrientationDoubt", "turned", ("", "turned")),
        ("context", "Misplacement", {"Reason": "far", "Sides": True}, ("far", "far")),
        ("context", "Misplacement", {"Reason": "far", "Sides": False}, ("far", "")),
        ("context", "Registration", {"Fault": "failed", "Likeness": 0}, ("failed", "failed")),
    ],
)
def test_a_doubt_of_format_2_still_withholds(tmp_path, file, key, value, doubts):
    folder = shutil.copytree(STORED / "format-2", tmp_path / "old")
    with np.load(path := folder / f"x_{file}.npz") as archive:
        arrays = dict(archive)
    meta = json.loads(arrays["meta"].tobytes())
    meta.get("Data", meta)[key] = value
    np.savez(path, **arrays | {"meta": np.frombuffer(json.dumps(meta).encode(), np.uint8)})
    data = store.load(folder / "x_fit.npz", Prepared)
    placement = store.load_context(folder / "x_context.npz", data).placement
    assert (placement.anatomy_doubt, placement.side_doubt) == doubts


@pytest.mark.parametrize("version", [1, 2])
def test_released_failures_get_their_task(tmp_path, version):
    text = "/in/sub-01_ses-a_task-hand_bold.nii: the file is empty; copy it again."
    path = syn.write(tmp_path / "failures.json", {"Failures": [text], "FormatVersion": version})
    assert store.load(path, Failures).errors == [Failure(text, "hand", "a")]


@pytest.mark.parametrize("stem", ["format-2/x", f"format-2-app/{STEM_2}"])
def test_a_fit_of_format_2_gives_its_tables_again(stem, dualres, tmp_path, monkeypatch):
    folder = stem.partition("/")[0]
    shutil.copytree(STORED / folder, tmp_path / folder)
    old = syn.read(STORED / f"{stem}_summary.json")

    def renewed():
        dualres("threshold", tmp_path / f"{stem}_fit.npz", "--no-report")
        return syn.read(tmp_path / f"{stem}_summary.json")

    # That release called tissue inactive without these two limits. Nothing else differs.
    with monkeypatch.context() as patch:
        without_limits = partial(labels.may_respond, apart_mm=0, most_z=np.inf)
        patch.setattr(labels, "may_respond", without_limits)
        assert_keeps(renewed(), old)
    new = renewed()
    doubted = old["LabelCounts"]["inactive"] - new["LabelCounts"]["inactive"]
    assert 0 < doubted < old["LabelCounts"]["inactive"]
    old["LabelCounts"]["inactive"] -= doubted
    old["LabelCounts"]["uncertain"] += doubted
    assert_keeps(new, old)
    tables = sorted(STORED.glob(f"{stem}_*.tsv"))
    assert len(tables) == 4
    for table in tables:
        assert_keeps(syn.rows(tmp_path / table.relative_to(STORED)), syn.rows(table))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name[-16:])
def test_a_migrated_record_survives_saving(path, tmp_path):
    record = store.load(path, FILES[path])
    again = store.load(store.save(tmp_path / path.name, record), FILES[path])
    assert leaves(again) == leaves(record)


@pytest.mark.parametrize("path", [path for path in FILES if path.suffix == ".npz"])
def test_migration_loses_no_array(path):
    record = store.load(path, FILES[path])
    data = getattr(record, "data", record)
    kept = [leaf[2] for leaf in leaves(record) if isinstance(leaf, tuple)]
    for volume in getattr(data, "volumes", []):
        kept += [volume.values.tobytes(), np.array(volume.mask.shape).tobytes()]
        kept += [np.packbits(mask).tobytes() for mask in (volume.mask, data.field)]
    with np.load(path) as archive:
        assert [name for name in archive.files if archive[name].tobytes() not in kept] == ["meta"]


def test_a_released_fit_of_the_command_opens_whole(dualres, tmp_path):
    old = syn.read(STORED / "format-1/x_summary.json")
    dualres("threshold", STORED / "format-1/x", "--output", tmp_path / "x")
    new = syn.read(tmp_path / "x_summary.json")
    assert_keeps(new, old)
    assert [each["Code"] for each in new["Notices"]] == ["noise-order-binds", "lesion-unmeasured"]
    assert syn.values(tmp_path / "x_decision.nii.gz").sum() == old["Discoveries"] > 0
    assert syn.values(tmp_path / "x_labels_anat.nii.gz").any()
    assert "anatomical image" in (tmp_path / "x_report.html").read_text()


def test_a_released_fit_of_the_app_opens_whole(dualres, bids_app, tmp_path):
    out = shutil.copytree(APP, tmp_path / "out")
    old = syn.read(APP / f"{STEM}_summary.json")
    bids_app(tmp_path, out, "group")
    assert syn.rows(out / "group.tsv")[0]["discoveries"] == str(old["Discoveries"])
    dualres("threshold", out / f"{STEM}_fit.npz")
    assert_keeps(syn.read(out / f"{STEM}_summary.json"), old)
    for table in ("clusters", "laterality", "lesioncurve"):
        new, frozen = (syn.rows(root / f"{STEM}_{table}.tsv") for root in (out, APP))
        assert_keeps(new, frozen)
    page = (out / "sub-01.html").read_text()
    assert all(text in page for text in ("MNI152NLin6Asym template", "West", "Largest R-hat"))


def test_released_stages_feed_todays_nodes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"data": "data.npz", "covariance": "covariance.json", "weights": "weights.npz"}
    stages = {f"{key}_file": APP / "stages" / name for key, name in names.items()}
    old = interfaces.SamplePosterior(nsave=4, **stages).run().outputs
    mean = syn.values(old.mean)
    del stages["weights_file"]
    weights = interfaces.BuildWeights(neighborhood=5, **stages).run().outputs.weights_file
    new = interfaces.SamplePosterior(nsave=4, weights_file=weights, **stages).run().outputs
    assert np.abs(syn.values(new.mean) - mean).max() < 0.01 < mean.max()
    files = {f"{key}_file": APP / f"{STEM}_{key}.npz" for key in ("fit", "context")}
    page = interfaces.WriteReport(findings_file=APP / "stages/findings.json", **files).run()
    assert "Laterality (region.nii)" in Path(page.outputs.report).read_text()


def test_stages_of_format_2_feed_todays_nodes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"data": "data.npz", "covariance": "covariance.json", "weights": "weights.npz"}
    stages = {f"{key}_file": APP_2 / "stages" / name for key, name in names.items()}
    new = interfaces.SamplePosterior(nsave=4, **stages).run().outputs
    old = store.load(APP_2 / f"{STEM_2}_fit.npz", Fit)
    assert np.corrcoef(store.load(new.fit_file, Fit).mean, old.mean)[0, 1] > 0.99
    files = {f"{key}_file": APP_2 / f"{STEM_2}_{key}.npz" for key in ("fit", "context")}
    page = interfaces.WriteReport(findings_file=APP_2 / "stages/findings.json", **files).run()
    assert "Laterality (whole brain)" in Path(page.outputs.report).read_text()


def test_each_released_warning_gets_its_code():
    rows = syn.rows(STORED / "format-1-warnings.tsv")
    assert [notice_from(row["sentence"]).code.label for row in rows] == [r["code"] for r in rows]
    assert notice_from("The patient coughed.").code.label == "unclassified"


def test_a_newer_format_asks_for_an_upgrade(dualres, fit, pair, monkeypatch):
    summary = fit(pair[1])
    assert summary["FormatVersion"] == store.FORMAT_VERSION == 5
    monkeypatch.setattr(store, "FORMAT_VERSION", 1)
    assert "upgrade" in dualres("threshold", summary["prefix"], code=65).err


@pytest.mark.parametrize(
    ("source", "size", "kind", "words"),
    [
        ("data.npz", 5000, Prepared, "not a whole images file"),
        ("weights.npz", None, Fit, "this holds weights"),
        ("rule.json", None, Covariance, "not a whole covariance file"),
        ("rule.json", None, Context, "not a whole context file"),
    ],
)
def test_damaged_and_mistaken_files(tmp_path, source, size, kind, words):
    (tmp_path / source).write_bytes((APP / "stages" / source).read_bytes()[:size])
    with pytest.raises(DataError, match=f"{source}: {words}"):
        store.load(tmp_path / source, kind)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("anatomy", ("T1w.nii", None, False)),
        ("template", (None, "MNI152NLin2009cSym", False)),
        ("reference", (None, None, True)),
    ],
)
def test_an_underlay_of_format_4_gets_its_source_from_its_caption(name, source):
    context = store.load(STORED / f"format-4/{name}_context.npz", Context)
    assert context.underlay.source == source
