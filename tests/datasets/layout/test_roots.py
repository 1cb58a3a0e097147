"""Where derivatives lie, and the raw dataset that goes with them."""

import pytest

from dualres_bids.commands.planning import plan_subjects
from dualres_bids.commands.settings import AnalysisOptions, Request
from dualres_bids.datasets.layout.derivatives import check_output
from dualres_bids.datasets.layout.index import Index
from dualres_bids.errors import OutputError
from tests import synthetic as syn
from tests.datasets.planned import LESION, MAP, PREPARED, RAW, T1W, dataset, planned, runs_of
from tests.datasets.sources.test_strays import dry
from tests.datasets.test_pairing import stub
from tests.fmriprep import only


@pytest.mark.parametrize("place", ["", "fmriprep", "preprocessing/fmriprep"])
def test_fmriprep_is_found_from_the_raw_dataset_and_finds_that(bids_app, tmp_path, place):
    raw = dataset(tmp_path / "raw", [*RAW, LESION])
    prep = dataset(raw / "derivatives" / place, [PREPARED], "fMRIPrep")
    dataset(
        raw / "derivatives" / ("fmriprep_old" if place == "fmriprep" else "old"),
        [PREPARED],
        "fMRIPrep",
    )
    dataset(raw / "derivatives/earlier", [MAP], "dualres-bids")
    assert str(prep / PREPARED) in bids_app(*dry(raw)).out
    job = planned(prep)[0]
    assert (runs_of(job), job.runs[0].run.events) == ([prep / PREPARED], raw / RAW[1])
    assert job.lesion.mask == raw / LESION


@pytest.mark.parametrize("described", [True, False])
def test_the_folder_above_fmripreps_serves(tmp_path, described):
    events = "sub-01/func/sub-01_task-t_run-1_events.tsv"
    raw = dataset(tmp_path / "raw", [RAW[0], events])
    prep = dataset(tmp_path / "prep/fmriprep", [PREPARED], "fMRIPrep")
    stub(tmp_path / "prep/freesurfer/sub-01/mri/T1.mgz", 1)
    syn.write(tmp_path / "prep/sub-01.log", "fMRIPrep finished")
    if not described:
        (prep / "dataset_description.json").unlink()
    job = planned(raw, prep.parent)[0]
    assert (runs_of(job), job.runs[0].run.events) == ([prep / PREPARED], raw / events)


def test_a_dataset_within_another_is_named(tmp_path):
    dataset(tmp_path / "glm", [MAP], "mine")
    job, messages = planned(dataset(tmp_path, RAW))
    assert (job.runs[0].run.raw, "give it with -d" in messages) == (True, True)
    job, messages = planned(tmp_path, tmp_path / "glm")
    assert (runs_of(job), messages) == ([tmp_path / "glm" / MAP], "")


def test_a_linked_derivative_finds_the_dataset_that_links_to_it(tmp_path):
    raw = dataset(tmp_path / "raw", [T1W, LESION])
    (raw / "derivatives").mkdir()
    (raw / "derivatives/maps").symlink_to(dataset(tmp_path / "elsewhere", [MAP], "mine"))
    assert planned(raw / "derivatives/maps")[0].lesion.mask == raw / LESION


def test_source_data_do_not_take_the_dataset_above_for_theirs(tmp_path):
    dataset(tmp_path, [LESION])
    assert not planned(dataset(tmp_path / "derivatives/sourcedata/raw", RAW))[0].lesion.mask


def test_a_derivative_without_its_dataset_warns_where_something_may_be_lost(bids_app, tmp_path):
    def warns(*line):
        return "no dataset above it" in bids_app(*dry(*line)).out

    maps = dataset(tmp_path / "study/derivatives/maps", [MAP], "mine")
    assert warns(maps)
    assert not warns(dataset(tmp_path / "raw", [T1W]), "-d", maps)
    assert not warns(dataset(tmp_path / "maps", [MAP], "mine"))
    assert not warns(dataset(tmp_path / "study/derivatives/converted", RAW))
    stub(maps / T1W, 3.0)
    assert warns(maps)
    assert not warns(maps, "--lesion-mask", "none")
    stub(tmp_path / "study" / T1W, 3.0)
    assert not warns(maps)


def test_that_warning_and_a_file_that_was_passed_over_reach_the_page(bids_app, tmp_path):
    maps = syn.write_maps(tmp_path / "derivatives/maps")
    stub(maps / MAP.replace("func", "backup"), 3.0)
    result = bids_app(maps, tmp_path / "out", "participant", "--nprocs", 1, *syn.FEW)
    assert "raw-missing" in syn.codes(syn.read(only(tmp_path / "out", "*_summary.json")))
    for text in (result.err, (tmp_path / "out/sub-01.html").read_text()):
        assert "bind the whole dataset" in text
        assert "sub-01/backup is named as a backup" in text


def test_an_output_may_lie_beside_subjects_that_fmriprep_put_in_derivatives(tmp_path):
    root = tmp_path / "derivatives"
    check_output(root / "dualres", [tmp_path, root])
    for place in ("", "sub-01", "sub-01/dualres"):
        with pytest.raises(OutputError, match="derivatives/dualres-bids"):
            check_output(root / place, [tmp_path, root])


def test_the_handedness_is_that_of_the_raw_dataset_above(tmp_path):
    syn.write(
        dataset(tmp_path, [T1W]) / "participants.tsv", "participant_id\thandedness\nsub-01\tleft\n"
    )
    maps = dataset(tmp_path / "derivatives/maps", [MAP], "mine")
    plans = plan_subjects(Request(maps, tmp_path / "out"), AnalysisOptions.of({}), Index([maps]))
    assert plans["01"].jobs[0].handedness == "left"
