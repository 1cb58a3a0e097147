"""The queue plugins."""

import os
import re

import pytest

from tests import synthetic as syn


@pytest.mark.slow
def test_sge_jobs_carry_their_resources_and_interpreter(tmp_path):
    """A stand-in queue runs each job at once; test_slurm.py uses a real one."""
    log, tools = tmp_path / "log", tmp_path / "bin"
    scripts = {
        "qsub": f'echo "$@" >> {log}; for last; do :; done; sh "$last" > /dev/null 2>&1\n'
        'echo "Your job $$ (x) has been submitted"',
        "qstat": "[ $1 = -j ] && echo 'Following jobs do not exist' >&2 && exit 1\n"
        "echo '<job_info><queue_info/><job_info/></job_info>'",
        "wrapper": f'echo wrapped >> {log}; exec {syn.program("python")} "$@"',
    }
    for name, text in scripts.items():
        syn.write(tools / name, f"#!/bin/sh\n{text}\n").chmod(0o755)
    settings = {"plugin": "SGE", "plugin_args": {"python": "wrapper", "qsub_args": "-q short"}}
    line = [syn.write_maps(tmp_path / "in"), tmp_path / "out", "participant", "-w", tmp_path / "w"]
    line += [
        "--use-plugin",
        syn.write(tmp_path / "sge.yml", settings),
        "--omp-nthreads",
        3,
        "--no-report",
        *syn.FEW,
    ]
    environment = {**os.environ, "PATH": f"{tools}:{os.environ['PATH']}"}
    result = syn.spawn("dualres-bids", *line, env=environment, timeout=120)
    assert result.returncode == 0, result.stderr
    assert re.search(r"-q short -pe smp 3 -l mem_free=\d+M .* -N sample", log.read_text())
    assert log.read_text().count("wrapped") == log.read_text().count("-q short") == 8
