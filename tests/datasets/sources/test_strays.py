"""Strays and faults beside good runs, other tools' results, and remedies that are followed."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests import synthetic as syn
from tests.datasets.test_pairing import maps, pairing, stub
from tests.fmriprep import GRIDS, QUICK, only, write_fmriprep
from tests.images import afni
from tests.raw import write_raw


def dry(root, *more):
    return [root, root.with_name("out"), "participant", "--dry-run", *more]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "\r\n\r\n",
        "onset\tduration\n0\t140\n",
        "onset,duration",
        "onset\tduration\nn/a\tn/a\n",
        "onset\tduration\ttrial_type\n0\t99\trest",
    ],
)
def test_a_resting_run_is_skipped(bids_app, tmp_path, text):
    raw, prep = write_fmriprep(tmp_path, "T1w")
    bold = only(prep, "*acq-a*bold.nii")
    shutil.copy(bold, bold.with_name(bold.name.replace("task-t", "task-rest")))
    syn.write(raw / "task-rest_events.tsv", text)
    result = bids_app(*dry(raw, "-d", prep))
    assert (len(pairing(result.out)), "skipped" in result.err) == (2, True)
    bids_app(*dry(raw, "-d", prep, "--task", "rest", "t"), code=65)


def test_an_aborted_run_is_left_out(bids_app, tmp_path):
    raw, prep = write_fmriprep(tmp_path, "T1w")
    bold = only(prep, "*acq-a*bold.nii")
    syn.save(nib.load(bold).slicer[..., :14], bold.with_name(bold.name.replace("-a_", "-a_run-2_")))
    printed = bids_app(*dry(raw, "-d", prep, "--contrast", "words")).out
    assert re.search("note: .*run-2.* was left out: .*do not fit the run", printed)
    assert [len(runs) for runs in next(iter(pairing(printed).values()))] == [1, 1]


def test_feat_directories_that_failed_or_were_redone(bids_app, tmp_path):
    def feat(name, edges=syn.FINE):
        return syn.write_feat(tmp_path / f"in/sub-01/sub-01_task-{name}.feat", syn.zmap(edges))

    feat("t_acq-b", syn.COARSE)
    shutil.rmtree(feat("t_acq-a") / "stats")
    feat("t_acq-a+")
    syn.write(feat("t") / "design.fsf", "set fmri(level) 2\n")
    line = dry(tmp_path / "in", "--contrast", "words")
    result = bids_app(*line)
    assert ("acq-a+.feat/stats" in result.out, result.err.count("skipped")) == (True, 2)
    feat("t_acq-a++")
    assert re.search(r"a\+\+.feat was used, and not the earlier .*a\+.feat", bids_app(*line).out)


def test_a_fault_in_one_task_leaves_the_others(bids_app, tmp_path):
    root = syn.write_maps(tmp_path / "in")
    syn.write(root / f"sub-01/func/sub-01_task-u_{syn.MAP}", "no image")
    for stat in "zF":
        syn.save(syn.zmap(), root / f"sub-01/sub-01_task-v_contrast-any_stat-{stat}_statmap.nii")
    result = bids_app(root, tmp_path / "out", "participant", "--nprocs", 1, *syn.FEW, code=65)
    assert only(tmp_path / "out", "*_summary.json").name.startswith("sub-01_task-t_")
    for text in (result.err, (tmp_path / "out/sub-01.html").read_text()):
        assert "task-u" in text
        assert "of an F test" in text


def test_halfpipe(bids_app, tmp_path):
    sizes = {f"task-t_run-{r}_feature-f_taskcontrast-{c}": 1 + r for r in (1, 2) for c in "xy"}
    sizes["task-t_feature-f_taskcontrast-x_model-runs_contrast-intercept"] = 2
    sizes["task-rest_feature-seeds_seed-pcc"] = 2
    jobs = pairing(bids_app(*maps(tmp_path, sizes)).out)
    assert [(name[-1], *map(len, runs)) for name, runs in jobs.items()] == [
        ("x", 1, 1),
        ("y", 1, 1),
    ]


def write_spm(folder, image, ending=".nii"):
    for number, (name, sign) in enumerate([("rest > tap", -1), ("tap - All Sessions", 1)], 1):
        t = syn.image_of(sign * afni.t_of(image.get_fdata()), image.affine)
        t.header["descrip"] = f"SPM{{T_[{afni.DOF}.0]}} - contrast {number}: {name}"
        syn.save(t, folder / f"spmT_000{number}{ending}")
    return syn.write(folder / "SPM.mat", "").parent


WRITERS = {
    "spm": lambda stem, image: write_spm(stem, image),
    "old spm": lambda stem, image: write_spm(stem, image, ".img"),
    "afni": lambda stem, image: afni.write_pair(stem.with_name(f"stats.{stem.name}+orig"), image),
}


@pytest.mark.parametrize("tool", WRITERS)
def test_results_of_spm_and_afni(bids_app, fit, tmp_path, tool):
    images = {acq: syn.zmap(edges) for acq, edges in GRIDS.items()}
    stem = tmp_path / "in/sub-01"
    paths = [WRITERS[tool](stem / f"task-t_acq-{acq}", image) for acq, image in images.items()]
    plain = fit(*images.values())
    from_tool = fit(*paths, options=["--contrast", "tap"])
    expected, found = (
        syn.values(f"{s['prefix']}_posterior_mean.nii.gz") for s in (plain, from_tool)
    )
    assert (np.abs(found - expected).max() < 0.05, from_tool["Warnings"]) == (True, [])
    bids_app(stem.parent, tmp_path / "app", "participant", "--contrast", "tap", *QUICK)
    assert np.allclose(syn.values(only(tmp_path / "app", "*tap_stat-effect*.gz")), found)


def test_spm_folders_of_unknown_tasks_are_not_fused(bids_app, fit, tmp_path):
    names = {"motor": syn.FINE, "words": syn.COARSE}
    a, b = (write_spm(tmp_path / "in/sub-01" / name, syn.zmap(e)) for name, e in names.items())
    assert "task-LABEL" in bids_app(*dry(tmp_path / "in"), code=64).err
    assert "different-contrasts" in syn.codes(fit(a / "spmT_0001.nii", b / "spmT_0002.nii"))


def test_the_filter_that_an_error_suggests_keeps_every_recording(bids_app, tmp_path):
    sizes = {"acq-a_desc-x": 2, "acq-a_desc-y": 2, "acq-b": 3, "acq-c_desc-y": 4}
    line = maps(tmp_path, {f"task-t_{name}_contrast-c": edge for name, edge in sizes.items()})
    (example,) = re.findall(r"such as ({.*})", bids_app(*line, code=64).err)
    line += ["--bids-filter-file", syn.write(tmp_path / "f.json", json.loads(example))]
    assert list(map(len, pairing(bids_app(*line).out)["sub-01_task-t_contrast-c"])) == [1, 2]


def test_minimal_fmriprep_output_is_passed_over_for_the_raw_runs(bids_app, tmp_path):
    stub(tmp_path / "prep/sub-01/func/sub-01_task-t_acq-b_desc-coreg_boldref.nii.gz", 2)
    error = bids_app(*dry(tmp_path / "prep"), code=18).err
    assert "give the raw dataset as the first argument" in error
    result = bids_app(*dry(write_raw(tmp_path / "raw", "b"), "-d", tmp_path / "prep"))
    assert "acq-b_bold.nii.gz" in result.out
    assert "prep has no preprocessed volumes of this task" in result.out + result.err
