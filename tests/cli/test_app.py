"""The BIDS-App's derivatives, and what it does when things go wrong."""

import csv
import os
import resource
import shutil
import subprocess
import time

import numpy as np
import pytest

from dualres_bids.datasets.layout.paths import OUTPUTS, FitPaths
from dualres_bids.simulation import demo as demo_dataset
from tests import synthetic as syn

SMALL = (*syn.THETA, *syn.FEW)
QUICK = ("--no-report", "--nprocs", 1, *SMALL)


def names(out, subject="01", model="dual"):
    return FitPaths.in_bids(out, f"sub-{subject}_task-t_contrast-c", model)


def snapshot(root):
    return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in root.rglob("*")}


def test_the_validator_passes_the_demo_and_sees_its_masks_and_labels(demo):
    syn.validate(demo / "bids")
    summary = syn.validate(demo / "out")
    copies = [path for path in demo.glob("out/sub-*/func/*") if "_contrast-" not in path.name]
    assert (sorted(summary["subjects"]), len(copies)) == (["01", "02"], 3 * (15 + 2 * 8))
    checked = [path for path in copies if path.name.split(".")[0].endswith(("_mask", "_dseg"))]
    assert summary["totalFiles"] > len(checked) == 3 * (15 + 2 * 2)
    pair = demo.glob("out/sub-02/func/*[dD]ecision_mask.nii.gz")
    assert np.array_equal(*map(syn.values, pair))


def test_the_ignored_sidecars_follow_the_schema(demo):
    import jsonschema
    from bidsschematools.schema import load_schema

    fields = load_schema().objects.metadata.to_dict()
    sidecars = [p for p in demo.glob("out/sub-01/func/*.json") if "_summary" not in p.name]
    assert len(sidecars) > 15
    for path in sidecars:
        content = syn.read(path)
        needed = {"SkullStripped", "SpatialReference"} if "_statmap" in path.name else set()
        assert needed | {"Description", "Sources"} <= content.keys()
        assert content["Sources"]
        for key in content.keys() & {"Description", "Sources", "Type", *needed}:
            jsonschema.validate(content[key], fields[key])


def test_the_demos_names_provenance_and_group_table(demo):
    stem = demo / "out/sub-01/func/sub-01_task-reading_contrast-sentences"
    links = syn.read(demo / "out/dataset_description.json")["DatasetLinks"]
    endings = [f"stat-{stat}_desc-dual_statmap" for stat in ("effect", "variance", "activation")]
    for ending in [*endings, "desc-decision_mask"]:
        assert syn.values(f"{stem}_{ending}.nii.gz").max() > 0
        sources = [uri.split(":") for uri in syn.read(f"{stem}_{ending}.json")["Sources"]]
        assert len(sources) == 8
        assert all(os.path.exists(f"{links[name][7:]}/{path}") for _, name, path in sources)
    with (demo / "out/group.tsv").open() as stream:
        hand, left, right = csv.DictReader(stream, delimiter="\t")
    assert float(left["laterality"]) > 0.5 > -0.5 > float(right["laterality"])
    assert int(left["discoveries"]) == syn.values(f"{stem}_desc-decision_mask.nii.gz").sum()
    assert {each["warning_codes"] for each in (hand, left, right)} == {"distortion-uncorrected"}
    summary = syn.read(next(demo.glob("out/sub-01/func/*task-hand*_summary.json")))
    area = summary["Areas"][0]
    assert area["Expected"] and area["Gyri"][0] in (
        "left precentral gyrus",
        "left postcentral gyrus",
    )
    assert [area[f"Template{axis}"] for axis in "XYZ"] == pytest.approx([-38, -22, 57], abs=4)
    assert summary["Lesion"]["CarriedFrom"] == "sub-01_FLAIR.nii.gz"


def test_the_demo_replaces_the_maps_of_an_earlier_one(tmp_path, monkeypatch):
    monkeypatch.setattr(demo_dataset, "_PROTOCOLS", {})
    name = "sub-01_task-reading_acq-fine_space-T1w_contrast-sentences_stat-z_statmap.nii.gz"
    old, mine = (syn.write(tmp_path / "sub-01/func" / each, "") for each in (name, "notes.txt"))
    syn.write(tmp_path / "dataset_description.json", {"Name": demo_dataset.NAME})
    demo_dataset.write_dataset(tmp_path)
    assert (old.exists(), mine.exists()) == (False, True)


def test_the_demo_spares_other_files(dualres, tmp_path):
    mine = syn.write(tmp_path / "bids/mine.txt", "mine")
    assert str(mine.parent) in dualres("demo", tmp_path, code=73).err
    assert ([*mine.parent.iterdir()], mine.read_text()) == ([mine], "mine")


def test_the_app_equals_the_command_and_keeps_models_apart(bids_app, dualres, fit, tmp_path):
    root, out = syn.write_maps(tmp_path / "in", ["01", "02"]), tmp_path / "app"
    before = snapshot(root)
    bids_app(root, out, "participant", "--participant_label", "sub-01", "--compare", *QUICK)
    bids_app(root, out, "participant", "--participant-label", "01", "--model", "high", *QUICK)
    assert snapshot(root) == before
    assert not (out / "sub-02").exists()
    summary = fit(
        *sorted(root.glob("sub-01/func/*"), reverse=True), options=["--compare", *syn.THETA]
    )
    assert syn.read(names(out).path("summary"))["Comparison"] == summary["Comparison"]
    expected = syn.values(f"{summary['prefix']}_decision.nii.gz")
    assert np.array_equal(syn.values(names(out).path("decision")), expected)
    assert not np.array_equal(syn.values(names(out, model="high").path("decision")), expected)
    dualres("threshold", names(out).prefix, "--k1", 12)
    assert (
        syn.read(str(names(out).path("decision")).replace(".nii.gz", ".json"))["Threshold"] == 0.2
    )
    assert "k1 = 12" in (out / "sub-01.html").read_text()


@pytest.mark.parametrize(
    "resources", [("--nprocs", 1), ("--plugin", "MultiProc", "--omp-nthreads", 1)]
)
def test_bad_subjects_do_not_stop_the_others(tmp_path, resources):
    root, out = syn.write_maps(tmp_path / "in", ["01", "02", "03"]), tmp_path / "out"
    cut = next(root.glob("sub-01/func/*lowres*"))
    cut.write_bytes(cut.read_bytes()[:9000])
    next(root.glob("sub-03/func/*")).write_bytes(b"")
    result = syn.spawn("dualres-bids", root, out, "participant", *resources, *SMALL, cwd=tmp_path)
    assert result.returncode == 65
    assert "Traceback" not in result.stdout + result.stderr
    assert f"sub-01: {cut}: the image is truncated" in result.stderr
    assert "1 of 3 subjects finished" in result.stdout
    assert sorted(path.name for path in out.glob("sub-*")) == [
        "sub-02",
        "sub-02.html",
        "sub-02.pdf",
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]
    assert syn.spawn("dualres-bids", root, out, "group").returncode == 0
    with (out / "group.tsv").open() as stream:
        states = [row["status"] for row in csv.DictReader(stream, delimiter="\t")]
    assert states == ["failed", "fitted", "failed"]
    assert [row["severity"] for row in syn.rows(out / "group.tsv")] == ["grave", "n/a", "grave"]


def start(*arguments, **options):
    line = [syn.program("dualres-bids"), *map(str, arguments)]
    return subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)


def test_a_killed_run_resumes(bids_app, tmp_path):
    root, out, work = syn.write_maps(tmp_path / "in"), tmp_path / "out", tmp_path / "work"
    line = [root, out, "participant", "-w", work, *QUICK]
    process = start(*line, "--nsave", 1_000_000)
    while process.poll() is None and not list(work.rglob("sample/_inputs.pklz")):
        time.sleep(0.05)
    process.kill()
    assert process.wait() == -9
    assert not list(out.glob("sub-*"))
    (weights,) = work.rglob("weights.npz")
    built = weights.stat().st_mtime_ns
    bids_app(*line)
    assert weights.stat().st_mtime_ns == built
    sampled = next(work.rglob("fit.npz")).stat().st_mtime_ns
    shutil.rmtree(out)
    bids_app(*line, "--k1", 12)
    assert next(work.rglob("fit.npz")).stat().st_mtime_ns == sampled
    assert syn.read(names(out).path("summary"))["Threshold"] == 0.2


def test_an_old_result_never_hides_a_new_failure_or_new_data(bids_app, tmp_path):
    root, out = syn.write_maps(tmp_path / "in"), tmp_path / "out"
    line = [root, out, "participant", "-w", tmp_path / "work", "--nprocs", 1, *SMALL]
    bids_app(*line, "--no-report")
    before, fine = syn.values(names(out).path("mean")), next(root.rglob("*lowres*"))
    syn.save(syn.zmap(seed=9), fine)
    bids_app(*line)
    assert not np.allclose(syn.values(names(out).path("mean")), before)
    fine.write_bytes(fine.read_bytes()[:9000])
    bids_app(*line, code=65)
    assert "The latest run failed" in (out / "sub-01.html").read_text()


def test_a_full_disk_leaves_nothing_that_looks_finished(bids_app, tmp_path):
    root, out = syn.write_maps(tmp_path / "in"), tmp_path / "out"
    line = [root, out, "participant", "-w", tmp_path / "work", *QUICK]

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
    result = syn.spawn("dualres-bids", *line, preexec_fn=limit, env=environment)
    assert (result.returncode, "Traceback" in result.stderr) == (73, False)
    assert not list(out.glob("sub-*"))
    bids_app(*line)
    assert names(out).path("summary").exists()


def test_two_processes_share_an_output_folder(tmp_path):
    root, out = syn.write_maps(tmp_path / "in", ["01", "02"]), tmp_path / "out"
    line = [root, out, "participant", "-w", tmp_path / "work", *QUICK, "--participant-label"]
    assert [p.wait() for p in [start(*line, subject) for subject in ("01", "02")]] == [0, 0]
    made = [[key for key in OUTPUTS if names(out, s).path(key).exists()] for s in ("01", "02")]
    assert made[0] == made[1]
    assert "summary" in made[0]
    assert not list(out.rglob(".partial*"))
    syn.validate(out)


@pytest.mark.parametrize(
    ("text", "code"),
    [("plugin: Nope", 64), ("[", 65), ("plugin: MultiProc\nplugin_args: {n_procs: 1}", 0)],
)
def test_plugin_files(bids_app, tmp_path, text, code):
    plugin = syn.write(tmp_path / "plugin.yml", text)
    line = [syn.write_maps(tmp_path / "in"), tmp_path / "out", "participant", "--no-report"]
    result = bids_app(*line, *SMALL, "--use-plugin", plugin, code=code)
    assert "plugin.yml" in result.err if code else names(tmp_path / "out").path("fit").exists()
