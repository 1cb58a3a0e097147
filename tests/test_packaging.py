"""The descriptions of the product that other tools read."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import boutiques
import pytest
from spython.main.parse.parsers import DockerParser

from dualres_bids import __version__
from dualres_bids.cli.app_parser import build_parser
from dualres_bids.cli.descriptor import descriptor
from tests import synthetic as syn

ROOT = Path(__file__).parents[1]


def test_the_boutiques_descriptor_is_current_valid_and_drives_the_parser(tmp_path):
    path = str(ROOT / "docs/boutiques.json")
    assert syn.read(path) == descriptor(), "run make docs"
    boutiques.validate(path)
    folders = {"bids_dir": str(tmp_path), "output_dir": "out", "analysis_level": "participant"}
    call = {
        **folders,
        "covariance": [1, 0.1, 1],
        "no_noise_order": True,
        "task": ["a", "b"],
        "seed": 3,
    }
    line = boutiques.execute("simulate", path, "-i", json.dumps(call)).shell_command
    args = build_parser().parse_args(shlex.split(line)[1:])
    assert (args.covariance, args.noise_order, args.task, args.seed) == (
        [1, 0.1, 1],
        False,
        ["a", "b"],
        3,
    )


def test_the_container_recipes_parse_and_agree():
    paths = ROOT / "Dockerfile", ROOT / "singularity/dualres-bids.def"
    *_, final = DockerParser(str(paths[0])).parse().values()
    assert "dualres-bids" in str(final.entrypoint)
    docker, apptainer = (path.read_text() for path in paths)
    apptainer = re.sub(r"{{ (\w+) }}", r"${\1}", apptainer)
    assert f"ARG VERSION={__version__}\n" in docker

    def section(name):
        return re.search(rf"(?m)^%{name}\n((?: .*\n)+)", apptainer)[1]

    def settings(text):
        return dict(re.findall(r"\b([A-Z_]+)=(\S*)", text))

    environment = settings(section("environment"))
    assert environment == settings(re.search(r"(?ms)^ENV .*?[^\\]$", docker)[0])
    assert environment["PYTHONPATH"] == environment["PYTHONHOME"] == ""
    arguments = settings("".join(re.findall(r"(?m)^ARG .*\n", docker)))
    arguments.pop("VERSION")
    assert settings(section("arguments")) == {"BOOTSTRAP": "docker", **arguments}
    copied = " ".join(re.findall(r"(?m)^COPY ([^-].*) \S+$", docker)).split()
    assert sorted(section("files").split()[::2]) == sorted(copied)
    assert {f"!{name}" for name in copied} <= set((ROOT / ".dockerignore").read_text().split())
    for recipe in (docker, section("post")):
        assert re.search(r"sh singularity/install.sh \S*REVISION\S* \S*FETCH_TEMPLATES", recipe)


@pytest.mark.parametrize("asked", [False, True])
def test_a_build_without_the_atlas_fails_unless_that_is_asked_for(tmp_path, asked):
    for name in ("pyproject.toml", "setup.py", "README.md", "dualres_bids/__init__.py"):
        syn.write(tmp_path / name, (ROOT / name).read_text())
    offline = {"PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": os.devnull}
    done = subprocess.run(
        [sys.executable, "setup.py", "--version"],
        env=offline | ({"DUALRES_WITHOUT_ATLAS": "1"} if asked else {}),
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode == 0) == asked, done.stderr
    assert ("set DUALRES_WITHOUT_ATLAS=1" in done.stderr) != asked
