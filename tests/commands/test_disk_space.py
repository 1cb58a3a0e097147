"""A run that would fill its disk is refused at once."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from dualres_bids.commands.disk_space import require_disk
from dualres_bids.errors import OutputError
from tests import synthetic as syn


@pytest.fixture
def raw(tmp_path):
    """Two raw runs, each of 26 MB in single precision."""
    series = syn.image_of(np.ones((64, 64, 32, 50), np.uint8), np.diag([3.0, 3, 3, 1]))
    for run in (1, 2):
        stem = tmp_path / f"raw/sub-01/func/sub-01_task-t_run-{run}"
        syn.save(series, stem.with_name(f"{stem.name}_bold.nii"))
    syn.write(tmp_path / "raw/task-t_bold.json", {"RepetitionTime": 2})
    syn.write(tmp_path / "raw/task-t_events.tsv", "onset\tduration\ttrial_type\n10\t20\ta\n")
    return tmp_path / "raw"


@pytest.fixture
def small_disk(monkeypatch):
    """Every disk has the 64 MB of Apptainer's --containall."""
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=64e6, free=64e6))


def test_raw_runs_are_refused_before_anything_is_written(bids_app, raw, tmp_path, small_disk):
    line = raw, tmp_path / "out", "participant"
    error = bids_app(*line, code=73).err
    needed = re.search(r"needs about (\d+) MB here, but 64 MB are free; give -w ", error)
    assert 3 * 26 < int(needed[1]) < 5 * 26
    assert f"{tmp_path / 'work'}: " in bids_app(*line, "-w", tmp_path / "work", code=73).err
    assert not list(tmp_path.glob("out/sub-*")) and not (tmp_path / "work").exists()


def test_an_export_needs_the_temporary_folder(tmp_path, small_disk):
    image = syn.image_of(np.ones((100, 100, 100), np.uint8), np.eye(4))
    anatomy = SimpleNamespace(image=syn.save(image, tmp_path / "T1w.nii"))
    jobs = [SimpleNamespace(entities={"sub": "01"}, runs=[], anatomy=anatomy)]
    require_disk(jobs, tmp_path, exports=False)
    with pytest.raises(OutputError, match=r"the export needs about 81 MB.* set TMPDIR"):
        require_disk(jobs, tmp_path, exports=True)


def test_a_resumed_run_counts_what_it_has_already(bids_app, raw, tmp_path, small_disk):
    with syn.write(tmp_path / "work/dualres_bids/sub-01/motion/bold.nii", "").open("wb") as file:
        file.truncate(60_000_000)
    line = raw, tmp_path / "out", "participant", "-w", tmp_path / "work"
    # The next check, that of the memory, then spares this test the fit.
    assert "GB of memory" in bids_app(*line, "--mem-gb", 0.01, code=71).err
