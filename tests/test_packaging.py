"""The descriptions of the product that other tools read."""

import json
import re
import shlex
from pathlib import Path

import boutiques
import yaml
from spython.main.parse.parsers import DockerParser, SingularityParser

from dualres_bids import __version__
from dualres_bids.cli import manual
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
    (recipe,) = SingularityParser(str(ROOT / "singularity/dualres-bids.def")).parse().values()
    assert recipe.fromHeader == "dualres-bids.tar"
    assert "dualres demo" in str(recipe.install)  # Where the parser puts the test section.
    *_, final = DockerParser(str(ROOT / "Dockerfile")).parse().values()
    assert "dualres-bids" in str(final.entrypoint)
    assert f"ARG VERSION={__version__}\n" in (ROOT / "Dockerfile").read_text()
    (job,) = yaml.safe_load((ROOT / ".github/workflows/images.yml").read_text())["jobs"].values()
    assert any(recipe.fromHeader in step.get("run", "") for step in job["steps"])


def test_the_docs_name_only_options_that_exist():
    parsers = manual.commands().values()
    known = {flag for parser in parsers for flag in parser._option_string_actions}
    for page in (
        "usage",
        "inputs",
        "outputs",
        "method",
        "warnings",
        "raw",
        "quality",
        "index",
        "laterality",
    ):
        assert set(re.findall(r"`(--[a-z][\w-]*)", (ROOT / f"docs/{page}.md").read_text())) <= known


def test_the_manuals_tables_are_current():
    pages = [(ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("options", "warnings")]
    assert list(map(manual.filled, pages)) == pages, "run make docs"
    assert all(table in "".join(pages) for table in manual.tables().values())
