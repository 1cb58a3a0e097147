"""What the app shares with other BIDS-Apps: their flags, and each run's log and configuration."""

import multiprocessing
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml

from dualres_bids import __version__
from dualres_bids.cli.app_parser import build_parser
from dualres_bids.cli.config import complete_from_config, config_of
from dualres_bids.errors import DataError, ParameterError
from dualres_bids.exam.console import Console
from tests import synthetic as syn
from tests.fmriprep import QUICK, only, write_fmriprep


def parsed(*words, bids="/study"):
    return build_parser().parse_args([str(bids), "/out", "participant", *map(str, words)])


def configured(path, *words, bids="/study"):
    args = parsed(*words, "--config-file", path, bids=bids)
    complete_from_config(build_parser(), args, Console())
    args.config_file = None
    return args


def stored(folder, *words):
    return syn.write(folder / "config.toml", config_of(build_parser(), parsed(*words), "command"))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("--n-cpus 3", "--nprocs 3"),
        ("--nthreads 3", "--nprocs 3"),
        ("--mem-mb 2048", "--mem-gb 2"),
        ("--mem_mb 3G", "--mem-gb 3"),
        ("--task-id task-a b", "--task a b"),
        ("--random-seed 5", "--seed 5"),
        ("--skip_bids_validator", "--skip-bids-validation"),
        ("--skip_bids_validation", "--skip-bids-validator"),
    ],
)
def test_other_apps_spellings(theirs, ours):
    assert parsed(*theirs.split()) == parsed(*ours.split()) != parsed()


def test_a_derivative_may_have_a_name_and_a_folder_an_equals_sign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fwhm=0").mkdir()
    found = parsed("-d", "prep=/a/b=c", "fwhm=0", "/x/y=z").derivatives
    assert found == [("prep", Path("/a/b=c")), (None, tmp_path / "fwhm=0"), (None, Path("/x/y=z"))]


def test_a_configuration_gives_back_every_kind_of_option(tmp_path):
    words = shlex.split(
        "--participant-label sub-01 02 -d prep=/a '/b c' --contrast 'x=`a \"b\"` - ü' --dof none "
        "--covariance 1 0.1 1 --exponent free --no-report --align --seed 0 --midline -0.5 -vv "
        "--mem-mb 512 --lesion-mask none --method paper --notrack --shift-events=-2"
    )
    assert configured(stored(tmp_path, *words, "--same-person", "--dry-run")) == parsed(*words)


def test_the_command_line_wins_and_a_path_starts_beside_the_file(tmp_path):
    path = syn.write(
        tmp_path / "site.toml", 'k1 = 9\ntask = ["a", "b"]\nwork_dir = "w"\nseed = 4\n'
    )
    args = configured(path, "--task", "c", "--seed", 0)
    assert (args.k1, args.task, args.work_dir, args.seed) == (9, ["c"], tmp_path / "w", 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("k1 = ", "not TOML"),
        ("k3 = 1", "'k3' is no option"),
        ("[execution]\nnotrack = true", "'execution' is no option"),
        ("k1 = [1, 2]", "give one value"),
        ("k1 = true", "give numbers"),
        ("k1 = nan", "kind number"),
        ('align = "no"', "true or false"),
        ('method = "best"', "one of adaptive, paper"),
        ("same-person = true", "command line"),
        ("seed = 1\nrandom-seed = 2", "keep one"),
        ("[run]\nk1 = 12", "move it above"),
    ],
)
def test_a_faulty_configuration_is_named(tmp_path, text, words):
    with pytest.raises((ParameterError, DataError), match=f"site.toml: .*{words}"):
        configured(syn.write(tmp_path / "site.toml", text))


def test_one_patients_lesion_does_not_reach_another_by_a_configuration(tmp_path):
    path = stored(tmp_path, "--participant-label", "01", "--lesion-mask", "/a.nii", "-d", "/prep")
    assert configured(path).lesion_mask == Path("/a.nii")
    with pytest.raises(ParameterError, match="its --lesion-mask belonged to another"):
        configured(path, "--participant-label", "02")
    with pytest.raises(ParameterError, match="its --derivatives and --lesion-mask belonged"):
        configured(path, bids="/other")
    overruled = configured(path, "--participant-label", "02", "--lesion-mask", "/b.nii")
    assert overruled.lesion_mask == Path("/b.nii")


def test_nor_does_it_reach_one_who_came_into_the_dataset_later(tmp_path):
    (tmp_path / "sub-01").mkdir()
    first = parsed("--lesion-mask", "/a.nii", bids=tmp_path)
    path = syn.write(tmp_path / "config.toml", config_of(build_parser(), first, "command"))
    assert configured(path, bids=tmp_path) == first
    (tmp_path / "sub-01").rename(tmp_path / "sub-02")
    for words in ([], ["--participant-label", "02"]):
        with pytest.raises(ParameterError, match="its --lesion-mask belonged to another"):
            configured(path, *words, bids=tmp_path)


def test_a_run_leaves_its_log_and_methods_and_its_configuration_repeats_it(bids_app, tmp_path):
    raw, prep = write_fmriprep(tmp_path, "T1w")
    out, again = tmp_path / "out", tmp_path / "again"
    options = ["-d", f"mine={prep}", "--contrast", "words", "--k1", 9, "--random-seed", 5, *QUICK]
    bids_app(raw, out, "participant", *options, "--dry-run")
    assert not out.exists()
    quiet = bids_app(raw, out, "participant", *options, "--notrack", "--skip_bids_validator")

    log = only(out, "run.log").read_text()
    assert re.search(r"finished sub-01\..*\.sample\n", log)
    assert "1 of 1 subjects finished" in quiet.out
    assert all(line in log for line in quiet.out.splitlines())
    assert ".sample" not in quiet.err
    assert shlex.split(only(out, "command.txt").read_text())[4:6] == ["-d", f"mine={prep}"]
    assert syn.read(out / "dataset_description.json")["DatasetLinks"]["mine"] == prep.as_uri()
    methods = (out / "logs/CITATION.md").read_text()
    assert all(words in methods for words in ("adaptive method", "k1 = 9", "AR(1)", __version__))
    assert "niimath" not in methods
    keys = re.findall(r"@article{(\w+),", (out / "logs/CITATION.bib").read_text())
    assert "whiteman2022" in keys
    assert sorted(keys) == sorted(set(re.findall(r"@(\w+)", methods)))

    config = only(out, "config.toml")
    assert "k2" not in tomllib.loads(config.read_text())  # A default would overrule a decision.
    verbose = bids_app(raw, again, "participant", "--config-file", config, "-v")
    assert ".sample" in verbose.err
    for pattern in ("*stat-variance*.gz", "*desc-decision_mask.nii.gz"):
        assert np.array_equal(*(syn.values(only(each, pattern)) for each in (out, again)))


def test_a_refused_folder_gets_no_log(bids_app, tmp_path):
    other = syn.write(tmp_path / "other/dataset_description.json", {"Name": "raw"})
    bids_app(syn.write_maps(tmp_path / "in"), other.parent, "participant", code=73)
    assert list(other.parent.iterdir()) == [other]


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_stop_on_first_crash_leaves_no_task_unmentioned(bids_app, tmp_path, plugin):
    for task in ("a", "b"):
        image = syn.zmap(syn.COARSE)
        image = syn.image_of(0 * image.dataobj, image.affine) if task == "a" else image
        syn.save(image, tmp_path / f"in/sub-01/func/sub-01_task-{task}_{syn.MAP}")
    line = [tmp_path / "in", tmp_path / "out", "participant", "--plugin", plugin, *QUICK]
    stopped = bids_app(*line, "--stop-on-first-crash", code=65)
    assert "was not fitted, since another step failed" in stopped.err
    assert not list(tmp_path.rglob("*summary.json"))


def test_a_work_folder_that_has_moved_gives_the_same_maps(bids_app, tmp_path):
    syn.save(syn.zmap(syn.COARSE), tmp_path / f"in/sub-01/func/sub-01_task-t_{syn.MAP}")
    bids_app(tmp_path / "in", tmp_path / "a", "participant", *QUICK, "-w", tmp_path / "work")
    (tmp_path / "work").rename(tmp_path / "moved")
    bids_app(tmp_path / "in", tmp_path / "b", "participant", *QUICK, "-w", tmp_path / "moved")
    assert np.array_equal(*(syn.values(only(tmp_path / n, "*stat-effect*.gz")) for n in "ab"))


def test_without_semaphores_the_nodes_run_in_turn(bids_app, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise FileNotFoundError(2, "No such file or directory")

    monkeypatch.setattr("multiprocessing.synchronize.SemLock.__init__", refuse)
    with pytest.raises(FileNotFoundError):
        multiprocessing.Lock()
    syn.save(syn.zmap(syn.COARSE), tmp_path / f"in/sub-01/func/sub-01_task-t_{syn.MAP}")
    line = [tmp_path / "in", tmp_path / "out", "participant", "--no-report", *syn.FEW]
    assert "--nprocs 1" in bids_app(*line, "--plugin", "MultiProc", code=64).err
    assert "1 of 1" in bids_app(*line, "--nprocs", 2, "--omp-nthreads", 1).out


def test_the_projects_citation_has_its_version():
    content = yaml.safe_load((Path(__file__).parents[2] / "CITATION.cff").read_text())
    assert content["version"] == __version__
