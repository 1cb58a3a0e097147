"""A failure of the machine is named for what it is, and costs nothing once it has passed."""

import os
import resource
import signal
import subprocess

import dcm2niix
import nibabel as nib
import numpy as np
import psutil
import pytest

from tests import heap
from tests import synthetic as syn
from tests.fmriprep import table

from .conftest import start, wait_for


@pytest.fixture
def line(tmp_path):
    """The second run is the larger file."""
    scans = heap.Heap(tmp_path / "scanner").add(5, "motor", 32)
    scans.add(6, "motor", 32, data=heap.pixels(6, (40, 40, 5, 32)))
    return ["import", scans.folder, tmp_path / "raw", "--protocol", heap.protocol(tmp_path)]


def assert_both_runs_come_back(dualres, line):
    assert "aborted" not in dualres(*line).out
    assert heap.fates(line[2]) == {5: "task hands", 6: "task hands"}
    (run,) = line[2].glob("sub-01/func/*run-6_bold.nii")
    assert np.array_equal(syn.values(run)[:, ::-1], heap.pixels(6, (40, 40, 5, 32)))


def test_a_limit_on_the_size_of_files(dualres, line):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    done = syn.spawn("dualres", *line, preexec_fn=limit)
    assert (done.returncode, "size of a file" in done.stderr) == (73, True), done.stderr
    assert_both_runs_come_back(dualres, line)


@pytest.mark.parametrize(
    ("afterwards", "code", "words"),
    [
        ("for f in out/*.nii; do [ -f $f ] && head -c 9000 $f >x && mv x $f; done; :", 73, "disk"),
        ("kill -INT $$", 75, "stopped by a signal"),
        ("kill -KILL $$", 71, "lack of memory"),
    ],
    ids=["cut short", "Ctrl-C", "killed"],
)
def test_a_conversion_that_does_not_end_well(dualres, line, tmp_path, afterwards, code, words):
    """The real dcm2niix runs, and then its process meets the fault."""
    program = syn.write(tmp_path / "wrapped", f'#!/bin/sh\n"{dcm2niix.bin}" "$@"\n{afterwards}\n')
    program.chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dcm2niix, "bin", str(program))
        printed = dualres(*line, code=code)
    assert words in printed.err and "aborted" not in printed.out + printed.err
    assert_both_runs_come_back(dualres, line)


def test_a_disk_that_is_really_full(dualres, line, tmp_path):
    disk = tmp_path / "raw"
    disk.mkdir()
    if subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "x", disk]).returncode:
        pytest.skip("no user may mount a small disk here")
    script = """mount -t tmpfs -o size=300k x "$3" && { "$0" "$@"; echo "exit $?"; } &&
        cp -a "$3" "$3.full" """
    command = ["unshare", "-rm", "sh", "-c", script, syn.program("dualres"), *line]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "exit 73" in done.stdout and "No space left" in done.stderr
    assert "aborted" not in done.stdout + done.stderr
    disk.rmdir()
    disk.with_name("raw.full").rename(disk)
    assert_both_runs_come_back(dualres, line)


def test_a_series_that_an_earlier_release_gave_up_is_converted(dualres, line):
    dualres(*line)
    for folder in line[2].glob(".work/sub-01/series/*"):
        (folder / "failed").touch()
        folder.rename(folder.with_name(folder.name.rpartition("-")[0]))
    assert_both_runs_come_back(dualres, line)


def test_a_killed_worker_is_named_and_an_unchanged_fit_stays_current(bids_app, dualres, tmp_path):
    out, work = tmp_path / "out", tmp_path / "work"
    line = [syn.write_maps(tmp_path / "in"), out, "participant", "--no-report", *syn.THETA]
    line += ["--plugin", "MultiProc", "--nsave", 200, "--no-names"]
    bids_app(*line)
    with start(*line, "-w", work, program="dualres-bids") as process:
        wait_for(lambda: any(work.rglob("weights/_inputs.pklz")), process)
        for worker in psutil.Process(process.pid).children():
            os.kill(worker.pid, signal.SIGKILL)
        assert "killed, probably for lack of memory" in process.communicate()[1]
    assert process.returncode == 71
    printed = dualres("status", out).out
    assert " is current" in printed and "Failed or missing: A step was killed" in printed
    bids_app(*line, "-w", work)
    assert "Failed" not in dualres("status", out).out


def test_a_run_that_is_too_large_is_refused_by_its_header(tmp_path):
    """The file has no voxels at all, so whatever read one would call it damaged."""
    header, stem = nib.Nifti1Header(), tmp_path / "raw/sub-01/func/sub-01_task-t"
    header.set_data_shape((120, 148, 100, 384))
    header.set_data_dtype("i2")
    header.set_qform(np.diag([1.5, 1.5, 1.5, 1]), 1)
    header.set_data_offset(352)
    rows = [(at, 20, "tap") for at in range(20, 740, 40)]
    syn.write(
        stem.with_name(f"{stem.name}_events.tsv"), table(["onset", "duration", "trial_type"], rows)
    )
    syn.write(stem.with_name(f"{stem.name}_bold.json"), {"RepetitionTime": 2})
    stem.with_name(f"{stem.name}_bold.nii").write_bytes(header.binaryblock + bytes(4))
    done = syn.spawn(
        "dualres-bids", tmp_path / "raw", tmp_path / "out", "participant", "--mem-gb", 1
    )
    assert done.returncode == 71, done.stderr
    assert "its 120 x 148 x 100 x 384 values need about 5.90 GB" in done.stderr
