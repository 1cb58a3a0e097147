"""Files that lie in a dataset's folder, and are no part of it."""

import pytest

from dualres_bids.datasets.design.contrasts import Contrast
from dualres_bids.datasets.layout.index import Index
from tests import synthetic as syn
from tests.datasets.planned import LESION, MAP, PREPARED, RAW, RUN, T1W, dataset, planned, runs_of
from tests.datasets.sources.test_strays import dry

SECOND = "sub-01_task-t_run-2_bold.nii.gz"


@pytest.mark.parametrize(
    ("name", "ignored", "cause"),
    [
        (f"sub-01/extra_data/{SECOND}", "extra_data/\n", ".bidsignore"),
        (
            f"sub-01/func/{SECOND}",
            "\ufeff# aborted\r\n!\r\n*_bold.*\r\n!*run-1*\r\n",
            ".bidsignore",
        ),
        (f"sub-01/func/{SECOND}", f"/sub-01/func/{SECOND}", ".bidsignore"),
        (f"sub-01/extra_data/{SECOND}", None, "does not keep it in sub-01/extra_data"),
        (f"sub-01/func/aborted/{SECOND}", None, "move it to func"),
        (f"sub-01/anat/{SECOND}", None, "move it to func"),
        (f"incoming/sub-01/func/{SECOND}", None, "does not keep it"),
        (f"sub-01/func_old/{SECOND}", None, "backup"),
        (f"sub-01 copy/func/{SECOND}", None, "backup"),
        (f"sub-01/func/Copy of {SECOND}", None, "copy"),
        ("sub-01/func/sub-01_task-t_run-1_old_bold.nii.gz", None, "copy"),
        ("sub-01/func/sub-01_task-t_run-2_bad_bold.nii.gz", None, "sets it aside"),
        (f"sub-01_again/func/{SECOND}", None, "are all named sub-01"),
        ("sub-01/func/sub-02_task-t_run-2_bold.nii.gz", None, "says sub-02, and its folder sub-01"),
        ("sub-01/ses-1/func/sub-01_ses-2_task-t_bold.nii.gz", None, "says ses-2, and its folder"),
    ],
)
def test_a_run_is_passed_over_and_named(tmp_path, name, ignored, cause):
    root = dataset(tmp_path, [*RAW, name], ignored=ignored)
    job, messages = planned(root, subjects=["01"])
    assert runs_of(job) == [root / RAW[0]]
    assert messages.startswith(str(root / name)) and cause in messages


def test_another_subjects_folder_gives_nothing(tmp_path):
    names = [name.replace("sub-01/", "sub-02/") for name in (f"sub-01/func/{SECOND}", T1W, LESION)]
    job, messages = planned(dataset(tmp_path, [*RAW[:2], *names]))
    assert (len(job.runs), job.anatomy.image, job.lesion.mask) == (1, None, None)
    assert "its folder sub-02" in messages


def test_anatomy_field_maps_and_events_are_passed_over_too(tmp_path):
    aside = ["sub-01/a/sub-01_T1w.nii.gz", "sub-01/a/sub-01_phasediff.nii.gz"]
    aside.append("sub-01/a/sub-01_task-t_events.tsv")
    root = dataset(tmp_path, [*RAW, events := f"{RUN}_events.tsv", *aside])
    job, messages = planned(root)
    assert (job.anatomy.image, job.runs[0].run.events) == (root / T1W, root / events)
    assert "field-maps-unused" not in [notice.code.label for notice in job.notices]
    assert all(name in messages for name in aside)


@pytest.mark.parametrize(
    ("names", "ignored", "used"),
    [
        ([LESION], "*_roi.nii.gz", True),
        ([LESION, "sub-01/anat/sub-01_desc-brain_mask.nii.gz"], "**/*lesion*", True),
        ([LESION.replace("anat/", "lesions/")], "lesions/", True),
        ([LESION, LESION.replace("anat/", "lesions/")], "*_roi.nii.gz\nlesions/", True),
        ([LESION, LESION.replace("_roi", "_old_roi")], None, True),
        ([LESION.replace("anat/", "extra_data/")], "extra_data/", False),
        ([LESION.replace("_roi", "_roi copy")], None, False),
        ([LESION.replace("sub-01_", "sub-02_")], None, False),
    ],
)
def test_a_lesion_is_used_or_brings_a_warning(tmp_path, names, ignored, used):
    root = dataset(tmp_path, [*RAW, *names], ignored=ignored)
    lesion = planned(root)[0].lesion
    assert lesion.mask == (root / names[0] if used else None)
    assert [notice.code.label for notice in lesion.notices] == ([] if used else ["mask-unused"])


@pytest.mark.parametrize(
    ("name", "ignored"),
    [
        (MAP, "*_contrast-*"),
        (MAP, "*"),
        (MAP.replace("func/", "glm/model-1/"), "glm/"),
        (MAP.replace("func/", "old_vs_new/").replace("contrast-c", "contrast-new_vs_old"), None),
        (MAP.replace("func/", "old/").replace("contrast-c", "contrast-old"), None),
        (f"node-run/{MAP}".replace("task-t", "task-copy"), "node-*"),
        (MAP.replace("sub-01/func/sub-01", "sub-01_ses-old/sub-01_ses-old"), None),
    ],
)
def test_a_derivative_may_ignore_its_own_maps_and_keep_them_anywhere(tmp_path, name, ignored):
    job, messages = planned(dataset(tmp_path, [name], "mine", ignored))
    assert (runs_of(job), messages) == ([tmp_path / name], "")


def test_fmripreps_own_list_disowns_nothing(tmp_path):
    names = [f"{RUN}_{end}" for end in ("desc-preproc_bold.nii.gz", "desc-coreg_boldref.nii.gz")]
    names += [f"{RUN}_from-boldref_to-T1w_xfm.txt", f"{RUN}_desc-confounds_timeseries.tsv"]
    ignored = "*_xfm.*\n*_boldref.nii.gz\n*_timeseries.tsv\n"
    run = planned(dataset(tmp_path, [*names, RAW[1]], "fMRIPrep", ignored))[0].runs[0].run
    assert [run.path, run.reference, run.transform, run.confounds] == [tmp_path / n for n in names]


@pytest.mark.parametrize(
    ("kept", "folder", "ignored"),
    [
        (MAP, "extra", "*_statmap.*\nextra/"),
        (MAP, "func", "*acq-b*"),
        (MAP, "func/backup", None),
        (MAP, "do_not_use", None),
        (MAP, "old_analysis", None),
        (MAP, "func/superseded", None),
        (PREPARED, "extra", None),
    ],
)
def test_a_derivative_can_set_a_run_aside(tmp_path, kept, folder, ignored):
    other = kept.replace("func", folder).replace("task-t", "task-t_acq-b")
    job, messages = planned(dataset(tmp_path, [kept, other, RAW[1]], "mine", ignored))
    assert (runs_of(job), other in messages) == ([tmp_path / kept], True)


def test_a_copy_of_a_feat_directory_is_passed_over(tmp_path):
    for name in ("sub-01_task-t", "sub-01_task-t_old"):
        syn.write_feat(tmp_path / f"sub-01/{name}.feat", syn.zmap(syn.COARSE))
    syn.write(tmp_path / ".bidsignore", "*.feat/")
    job, messages = planned(tmp_path, contrasts=[Contrast.parse("words")])
    assert [path.parents[1].name for path in runs_of(job)] == ["sub-01_task-t.feat"]
    assert "_old.feat" in messages


def test_the_terminal_names_what_was_passed_over(bids_app, tmp_path):
    others = [name.replace("sub-01", "sub-02") for name in (RAW[0], LESION, f"{RUN}_bold.json")]
    root = dataset(tmp_path / "raw", [*RAW, f"sub-01/x/{SECOND}", *others], ignored="sub-02/")
    result = bids_app(*dry(root))
    assert (SECOND in result.out, SECOND in result.err) == (False, True)
    assert ("sub-02" in result.out, "sub-02_task-t" in result.err) == (False, True)
    assert ".bidsignore" in bids_app(*dry(root, "--participant-label", "02"), code=18).err
    syn.write(root / ".bidsignore", "*_events.tsv")
    assert ".bidsignore" in bids_app(*dry(root, "--participant-label", "01"), code=18).err


def test_a_run_whose_events_are_ignored_does_not_inherit_others(tmp_path):
    names = [*RAW, f"sub-01/func/{SECOND}", f"{RUN}_run-2_events.tsv"]
    job, messages = planned(dataset(tmp_path, names, ignored="sub-*_events.tsv"))
    assert runs_of(job) == [tmp_path / RAW[0]]
    assert "task-t_events.tsv may be other runs'" in messages


def test_labels_with_an_underscore_never_make_two_people_or_visits_one(tmp_path):
    for number, acq in ("01", "a"), ("02", "b"):
        dataset(tmp_path / "bare", [f"sub-pat_{number}/x_task-t_acq-{acq}_{syn.MAP}"], "mine")
        name = f"sub-pat_{number}/sub-pat_{number}_task-t_acq-{acq}_{syn.MAP}"
        dataset(tmp_path / "named", [name], "mine")
        name = f"sub-01/ses-2024_{number}/sub-01_task-t_acq-{acq}_{syn.MAP}"
        dataset(tmp_path / "visits", [name], "mine")
        name = f"sub-01_ses-{number}/sub-01_ses-{number}_task-t_{syn.MAP}"
        dataset(tmp_path / "flat", [name], "mine")
    assert len(Index([tmp_path / "flat"]).files("01", "statmap")) == 2
    assert Index([tmp_path / "bare"]).subjects == ["pat_01", "pat_02"]
    named = Index([tmp_path / "named"])
    assert named.subjects == []
    assert "sub-pat_01 and sub-pat_02" in named.set_aside("pat")[0].cause
    sessions = [entry.get("ses") for entry in Index([tmp_path / "visits"]).files("01", "statmap")]
    assert sessions == ["2024_01", "2024_02"]


@pytest.mark.parametrize(
    ("folder", "start"),
    [
        ("sub-01/ses-pre_op", "sub-01"),
        ("sub-01/ses-01", "sub-01_ses-1"),
        ("siteA/sub-01", "sub-01"),
        ("sub-01/preop", "sub-01"),
    ],
)
def test_a_raw_dataset_may_have_folders_of_its_own(tmp_path, folder, start):
    ends = "func/{}_task-t_bold.nii.gz", "anat/{}_T1w.nii.gz", "anat/{}_label-lesion_roi.nii.gz"
    paths = [tmp_path / folder / end.format(start) for end in ends]
    job, messages = planned(dataset(tmp_path, [RAW[1], *paths]))
    assert ([*runs_of(job), job.anatomy.image, job.lesion.mask], messages) == (paths, "")


def test_a_labs_maps_keep_their_anatomy_wherever_it_is(tmp_path):
    job, messages = planned(dataset(tmp_path, [MAP, anatomy := T1W.replace("anat", "struct")]))
    assert (job.anatomy.image, messages) == (tmp_path / anatomy, "")


def test_a_bad_run_takes_its_sidecar_along(tmp_path):
    bad = f"{RUN}_run-1_bad_bold"
    job, _ = planned(dataset(tmp_path, [*RAW, f"{bad}.nii.gz", f"{bad}.json"]))
    assert (runs_of(job), job.runs[0].run.sidecars) == ([tmp_path / RAW[0]], [])


def test_people_stay_apart_across_datasets_and_without_folders(tmp_path):
    maps = dataset(tmp_path / "maps", [f"sub-pat_01/sub-pat_01_task-t_{syn.MAP}"], "mine")
    raw = dataset(tmp_path / "raw", ["sub-pat_02/anat/sub-pat_02_T1w.nii.gz"])
    assert Index([maps]).subjects == ["pat"]
    assert Index([maps, raw]).every("pat") == []
    names = [f"sub-pat_0{k}_task-t_run-{k}_{syn.MAP}" for k in (1, 2)]
    assert Index([dataset(tmp_path / "flat", names, "mine")]).every("pat") == []


@pytest.mark.parametrize("places", [("sub-01/preop", "sub-01/postop"), ("a/sub-01", "b/sub-01")])
def test_two_places_of_one_label_are_not_fused(tmp_path, places):
    names = [f"{p}/func/sub-01_task-t_run-{k}_bold.nii.gz" for k, p in enumerate(places, 1)]
    assert Index([dataset(tmp_path, [RAW[1], *names])]).files("01", "bold") == []


@pytest.mark.parametrize("folder", ["sub-01_motor", "sub-01.results"])
def test_a_subjects_own_folders_may_start_with_its_name(tmp_path, folder):
    job, messages = planned(dataset(tmp_path, [name := MAP.replace("func", folder), T1W], "mine"))
    assert (runs_of(job), job.anatomy.image, messages) == ([tmp_path / name], tmp_path / T1W, "")
