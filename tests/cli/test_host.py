"""What a host passes in: its settings for the libraries, and the container around the program."""

import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from dualres_bids.datasets.layout import container
from dualres_bids.datasets.layout.derivatives import describe_dataset
from dualres_bids.reports.fit import model_checks
from dualres_bids.version import full_version
from tests import hosts
from tests import synthetic as syn

#: Mounts as under Apptainer's --containall, with two binds from a disk and one from memory.
MOUNTS = r"""1 0 0:50 / / ro,nodev - overlay overlay ro
2 1 0:41 /home/me /home/me rw,nosuid - tmpfs tmpfs rw,size=65536k
3 1 0:41 /tmp /tmp rw,nosuid - tmpfs tmpfs rw,size=65536k
4 1 0:41 /etc/passwd /etc/passwd rw,nosuid - tmpfs tmpfs rw,size=65536k
5 1 254:0 /data /my\040data rw,nosuid master:1 - ext4 /dev/sda rw
6 2 254:0 /study /home/me/study rw,nosuid - ext4 /dev/sda rw
7 1 0:23 / /fast rw,nosuid - tmpfs tmpfs rw
"""


@pytest.fixture(autouse=True)
def outside_containers(monkeypatch):
    for name in ("APPTAINER_CONTAINER", "SINGULARITY_CONTAINER", "DUALRES_CONTAINER_TAG"):
        monkeypatch.delenv(name, raising=False)


def test_the_hosts_settings_do_not_reach_the_app(tmp_path):
    maps = tmp_path / "maps"
    syn.save(syn.zmap(syn.COARSE), maps / f"sub-01/func/sub-01_task-t_{syn.MAP}")
    variables = os.environ | hosts.poison_libraries(tmp_path / "home")
    syn.write(tmp_path / "nipype.cfg", hosts.NIPYPE)
    line = [maps, tmp_path / "out", "participant", *syn.FEW, "--no-names", "-w", tmp_path / "work"]
    done = syn.spawn("dualres-bids", *line, "--nprocs", 1, env=variables, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    assert "data:image/png" in (tmp_path / "out/sub-01.html").read_text()
    assert not [*tmp_path.rglob("*provenance*.*"), *tmp_path.rglob("pypeline.log")]


def test_a_notebooks_style_does_not_reach_a_figure():
    arguments = np.arange(24.0).reshape(8, 3), 1, 1, None, None
    plain = model_checks.sampling_checks(*arguments)
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "k"}):
        assert model_checks.sampling_checks(*arguments) == plain
        assert matplotlib.rcParams["text.usetex"]


def test_only_the_containers_own_folders_vanish():
    mounts = container.mounts_in(MOUNTS)
    lost, kept = ["/out", "/home/me/out", "/tmp/out"], ["/my data/out", "/home/me/study/out"]
    for own_tmpfs in (False, True):
        assert not any(container.vanishes(Path(path), mounts, own_tmpfs) for path in kept)
        assert container.vanishes(Path("/fast/out"), mounts, own_tmpfs) == own_tmpfs
    assert all(container.vanishes(Path(path), mounts, False) for path in lost)


@pytest.mark.skipif(not Path("/proc/self/mountinfo").exists(), reason="containers are Linux's")
def test_an_output_that_would_vanish_is_refused(bids_app, dualres, tmp_path, monkeypatch):
    out, missing = "/in-no-mount/out", tmp_path / "missing.nii"
    monkeypatch.setenv("APPTAINER_CONTAINER", "/images/x.sif")
    assert "would vanish" in bids_app(missing, out, "participant", code=73).err
    assert "--bind" in dualres("fit", "--highres", missing, "-o", out, code=73).err
    bids_app(missing, out, "participant", "--dry-run", code=66)
    monkeypatch.setenv("DUALRES_ALLOW_UNBOUND_OUTPUT", "1")
    container.require_lasting(Path(out))


@pytest.mark.parametrize(
    "variables, expected",
    [
        ({}, None),
        ({"DUALRES_CONTAINER_TAG": "a.org/b/c:v1"}, ("docker", "a.org/b/c:v1")),
        ({"SINGULARITY_CONTAINER": "/home/me/tools.sif"}, ("singularity", "tools.sif")),
        (
            {"APPTAINER_CONTAINER": "/home/me/x.sif", "DUALRES_CONTAINER_TAG": "dualres-bids"},
            ("apptainer", f"dualres-bids:{full_version().replace('+', '-')}"),
        ),
    ],
)
def test_the_dataset_names_its_container(tmp_path, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    describe_dataset(tmp_path, [])
    (maker,) = syn.read(tmp_path / "dataset_description.json")["GeneratedBy"]
    assert maker.get("Container") == (expected and {"Type": expected[0], "Tag": expected[1]})
