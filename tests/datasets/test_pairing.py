"""Which runs go together, on the file names of real studies."""

import re

import numpy as np
import pytest

from tests import synthetic as syn

EVENTS = "onset\tduration\ttrial_type\n0\t10\tgo\n"


def stub(path, edge):
    if path.name.endswith(".nii.gz"):
        return syn.save(syn.image_of(np.ones((2, 2, 2), np.uint8), np.diag([edge] * 3 + [1])), path)
    return syn.write(path, EVENTS if path.name.endswith("events.tsv") else "{}")


def edge_of(name):
    match = re.search(r"(?:acq|ses)-r(\d\d)", name)
    return int(match[1]) / 10 if match else 2.0 if "res-2" in name else 4.0


def study(listing, root, preprocess=True):
    """The listed files, and what fMRIPrep would add in T1w space."""
    for name in listing.read_text().split():
        stub(root / "raw" / name, edge_of(name))
        if preprocess and name.endswith("_bold.nii.gz"):
            derived = name.replace("_bold.", "_space-T1w_desc-preproc_bold.")
            stub(root / "prep" / derived, edge_of(name))
    return [root / "raw", root / "out", "participant", "--dry-run"] + [
        "-d",
        root / "prep",
    ] * preprocess


def pairing(text):
    """For each fit, the files of its high and standard runs."""
    jobs = {}
    for block in re.split(r"^(?=sub-)", text, flags=re.MULTILINE)[1:]:
        roles = ("high", "standard")
        jobs[block.split()[0]] = [
            re.findall(rf"^  {r} .*/(.*)$", block, re.MULTILINE) for r in roles
        ]
    return jobs


def test_resolutions_by_acquisition(bids_app, real_data, tmp_path):
    line = study(real_data / "layouts/multires3t.txt", tmp_path)
    ((name, (high, standard)),) = pairing(bids_app(*line).out).items()
    assert name == "sub-06_task-orientation_space-T1w_contrast-go"
    assert (len(high), len(standard)) == (10, 30)
    assert all("acq-r14" in file for file in high)
    assert not (tmp_path / "out").exists()


def test_resolutions_by_session_with_duplicates(bids_app, real_data, tmp_path):
    line = study(real_data / "layouts/multires7t.txt", tmp_path)
    error = bids_app(*line, code=64).err
    assert "rec-dico_run-01" in error
    assert '--bids-filter-file such as {"bold": {"reconstruction"' in error
    line += [
        "--bids-filter-file",
        syn.write(tmp_path / "f.json", {"bold": {"reconstruction": "dico"}}),
    ]
    ((name, (high, standard)),) = pairing(bids_app(*line).out).items()
    assert name == "sub-04_task-orientation_space-T1w_contrast-go"
    assert all("ses-r08" in file and "rec-dico" in file for file in high)
    assert (len(high), len(standard)) == (10, 30)
    ((high, standard),) = pairing(bids_app(*line, "--session-label", "ses-r14", "r30").out).values()
    assert {file.split("_")[1] for file in high} == {"ses-r14"}
    assert len(standard) == 10


def test_raw_runs_are_paired_too(bids_app, real_data, tmp_path):
    line = study(real_data / "layouts/multires3t.txt", tmp_path, False)
    ((high, standard),) = pairing(bids_app(*line).out).values()
    assert {file.split("_")[2] for file in high} == {"acq-r14"}
    assert (len(high), len(standard)) == (10, 30)


def test_real_fmriprep_names(bids_app, real_data, tmp_path):
    line = study(real_data / "layouts/ds000114-fmriprep.txt", tmp_path, False)
    line += ["--task", "fingerfootlips", "--participant-label", "01"]
    assert "events.tsv" in bids_app(*line, code=66).err
    line += ["-d", syn.write(tmp_path / "bids/task-fingerfootlips_events.tsv", EVENTS).parent]
    printed = bids_app(*line).out
    names = [f"sub-01_ses-{s}_task-fingerfootlips_contrast-go" for s in ("retest", "test")]
    assert sorted(pairing(printed)) == names
    assert "Only one resolution" in printed
    assert "anat/sub-01_desc-preproc_T1w.nii.gz" in printed
    assert "res-2" in bids_app(*line, "--space", "MNI152NLin2009cAsym").out
    assert "T1w" in bids_app(*line, "--space", "Talairach", code=18).err
    for path in (tmp_path / "raw").rglob("*lips_desc-preproc_bold*"):
        path.unlink()
    assert "space-T1w_contrast" in bids_app(*line).out
    for path in (tmp_path / "raw").rglob("*space-T1w*"):
        path.unlink()
    assert "--output-spaces T1w" in bids_app(*line, code=18).err


def maps(root, sizes):
    for entities, edge in sizes.items():
        stub(root / f"in/sub-01/sub-01_{entities}_stat-z_statmap.nii.gz", edge)
    return [root / "in", root / "out", "participant", "--dry-run"]


def test_runs_tasks_and_contrasts(bids_app, tmp_path):
    sizes = {f"task-{t}_run-{r}_contrast-{c}": 5 - r for t in "ab" for r in (1, 2, 3) for c in "xy"}
    jobs = pairing(bids_app(*maps(tmp_path, sizes)).out)
    assert len(jobs) == 4
    assert all("run-3" in high[0] and len(standard) == 2 for high, standard in jobs.values())
    line = [*maps(tmp_path, sizes), "--task", "b", "--contrast"]
    assert list(pairing(bids_app(*line, "Y").out)) == ["sub-01_task-b_contrast-y"]
    assert "are: x, y" in bids_app(*line, "z", code=18).err


def test_sessions(bids_app, tmp_path):
    both = {f"ses-{s}_task-t_acq-{e}_contrast-c": e for s in ("pre", "post") for e in (2, 3)}
    assert len(pairing(bids_app(*maps(tmp_path / "a", both)).out)) == 2
    line = maps(tmp_path / "b", {f"ses-{s}_task-t_contrast-c": e for s, e in enumerate([2, 3, 3])})
    assert re.search("ses-1.*ses-2.*--session-label", bids_app(*line, code=64).err)
    assert list(pairing(bids_app(*line, "--session-label", 0, 2).out)) == [
        "sub-01_task-t_contrast-c"
    ]


@pytest.mark.parametrize(
    ("variants", "option"),
    [(("space-MNIa", "space-MNIb"), "--space"), (("desc-a", "desc-b"), "--bids-filter-file")],
)
def test_ambiguities_name_their_option(bids_app, tmp_path, variants, option):
    error = bids_app(*maps(tmp_path, {f"task-t_{v}_contrast-c": 2 for v in variants}), code=64).err
    assert option in error
    assert all(variant.split("-")[1] in error for variant in variants)


def test_absolute_links_to_raw_data_are_not_followed(bids_app, tmp_path):
    line = maps(tmp_path, {"task-t_contrast-c": 2})
    stub(tmp_path / "raw/sub-01/anat/sub-01_label-lesion_roi.nii.gz", 1)
    for link, followed in ((str(tmp_path / "raw"), False), ("../raw", True)):
        syn.write(tmp_path / "in/dataset_description.json", {"DatasetLinks": {"raw": link}})
        assert ("lesion" in bids_app(*line).out) == followed


def test_exit_codes_of_unusable_folders(bids_app, tmp_path):
    bids_app(tmp_path / "none", tmp_path / "out", "participant", code=66)
    bids_app(tmp_path, tmp_path / "out", "participant", code=16)
    bids_app(tmp_path, tmp_path / "out", "group", code=18)
    bids_app(tmp_path, tmp_path / "out", "everyone", code=64)
    root = syn.write_maps(tmp_path / "in")
    bids_app(root, tmp_path / "out", "participant", "--participant_label", "02", code=18)
    bids_app(root, root, "participant", code=73)
    other = syn.write(tmp_path / "other/dataset_description.json", {"Name": "fMRIPrep"})
    bids_app(root, other.parent, "participant", code=73)
    assert not (tmp_path / "out").exists()


def test_runs_that_are_left_out_are_named(bids_app, tmp_path):
    sizes = {"task-t_acq-a_space-T1w_contrast-c": 2, "task-t_acq-b_space-T1w_contrast-c": 3}
    line = maps(tmp_path, {**sizes, "task-t_acq-c_contrast-c": 1})
    result = bids_app(*line, "--task", "t", "typo")
    assert re.search("note: sub-01_task-t_acq-c.* was left out", result.out)
    assert "task-typo has no matching run" in result.err


def test_odd_labels_stay_whole(bids_app, tmp_path):
    sizes = {
        f"task-t_acq-{e}mm_contrast-hand_{s}": e for e in (1.2, 1.5) for s in ("left", "right")
    }
    jobs = pairing(bids_app(*maps(tmp_path, sizes)).out)
    assert list(jobs) == ["sub-01_task-t_contrast-handLeft", "sub-01_task-t_contrast-handRight"]
    assert all("1.2mm" in high[0] and len(standard) == 1 for high, standard in jobs.values())


def test_no_recording_counts_twice_unnoticed(bids_app, tmp_path):
    bids_app(
        *maps(tmp_path / "a", {"task-t_rec-a_contrast-c": 2, "task-t_rec-b_contrast-c": 3}), code=64
    )
    line = maps(tmp_path / "b", {"task-t_res-a_contrast-c": 2, "task-t_res-b_contrast-c": 3})
    assert "count twice" in bids_app(*line).out
    for node, start in (("run", "task-t_run-1_"), ("subject", "")):
        stub(tmp_path / f"c/node-{node}/sub-01/sub-01_{start}{syn.MAP}", 2)
    printed = bids_app(tmp_path / "c", tmp_path / "out", "participant", "--dry-run").out
    assert list(pairing(printed)) == ["sub-01_task-t_contrast-c"]


@pytest.mark.parametrize(("edge", "moved"), [(2, True), (2.5, False)])
def test_only_maps_on_the_native_grid_are_transformed(bids_app, tmp_path, edge, moved):
    stem = tmp_path / "prep/sub-01/func/sub-01_task-t"
    stub(stem.with_name(f"{stem.name}_desc-coreg_boldref.nii.gz"), 2)
    syn.write_itk(stem.with_name(f"{stem.name}_from-boldref_to-T1w_xfm.txt"), np.eye(4))
    printed = bids_app(*maps(tmp_path, {"task-t_contrast-c": edge}), "-d", tmp_path / "prep").out
    assert ("moved by" in printed) == moved


@pytest.mark.parametrize("entity", ["ce-gad", "chunk-2"])
def test_recordings_that_differ_in_one_entity_are_both_used(bids_app, tmp_path, entity):
    names = [f"sub-01_task-t{entities}_bold.nii.gz" for entities in ("", f"_{entity}")]
    for name in (*names, "sub-01_task-t_events.tsv"):
        stub(tmp_path / "raw/sub-01/func" / name, 3.0)
    printed = bids_app(tmp_path / "raw", tmp_path / "out", "participant", "--dry-run").out
    ((high, standard),) = pairing(printed).values()
    assert sorted(high + standard) == sorted(names)
