"""The manual is true of the code: its example runs, and its commands, options and links exist."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pydicom
import pytest

from dualres_bids.cli import manual
from tests import synthetic as syn
from tests.fmriprep import only

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
#: The flags that the manual names, and that are not ours.
FOREIGN_FLAGS = {
    *("--cleanenv", "--containall", "--env", "--ignore-fakeroot-command", "--workdir"),  # Apptainer
    "--network",  # Docker
    "--required",  # DCMTK
    *("--array", "--cpus-per-task", "--mem"),  # SLURM
    "--min-voxels",  # The option that CONTRIBUTING.md adds as its example.
}
FENCED = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)


@pytest.mark.slow
def test_the_worked_example(tmp_path):
    """The installation and the sending are marked as bash, and left out."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/index.md").read_text(), re.DOTALL)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", "".join(blocks)],
        cwd=tmp_path,
        env=os.environ | path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    hand, reading = (
        syn.read(only(tmp_path, f"*task-{t}*_summary.json")) for t in ("hand", "reading")
    )
    assert [each["Sides"][0]["Side"] for each in (hand, reading)] == ["left", "left"]
    assert hand["Rule"]["k1"] == 5
    assert [part["Name"] for part in reading["Lesion"]["Parts"]] == ["core", "oedema"]
    assert "caution" not in done.stderr
    assert len(reading["Images"]) == 2
    first = pydicom.dcmread(tmp_path / "out/dicom/sub-01/mr-1/0001.dcm")
    assert re.fullmatch(
        r"RESEARCH fMRI r2-\w{4} Finger tapping: right_hand k1=5", first.SeriesDescription
    )
    with_contrast = pydicom.dcmread(tmp_path / "scanner/t1w_gad/0001.dcm")
    assert first.SourceImageSequence[0].ReferencedSOPInstanceUID == with_contrast.SOPInstanceUID


def headings_of(page):
    return re.findall(r"^#+ (.+)", FENCED.sub("", page.read_text()), re.MULTILINE)


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def test_the_links_of_the_pages_outside_the_site():
    """``make site`` checks those of the others."""
    for page in PAGES[:2]:
        links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text())
        assert links
        for file, anchor in links:
            assert (ROOT / file).exists(), (page.name, file)
            if anchor:
                assert anchor in map(anchor_of, headings_of(ROOT / file)), (page.name, anchor)


def test_the_code_cites_only_pages_and_headings_that_exist():
    cited = 0
    for path in [*ROOT.glob("dualres_bids/**/*.py"), *ROOT.glob("tests/validation/*.py")]:
        text = " ".join(path.read_text().replace("#:", "").replace("# ", "").split())
        for file, heading in re.findall(r'(docs/[\w/-]+\.md)(?:,? \(?"([^"]+)")?', text):
            cited += 1
            assert (ROOT / file).exists(), (path, file)
            assert not heading or heading in headings_of(ROOT / file), (path, file, heading)
    assert cited


def test_the_contributors_pages_name_only_modules_that_exist():
    modules = [path.as_posix() for path in ROOT.glob("dualres_bids/**/*.py")]
    modules += [path.as_posix() for path in ROOT.glob("tests/**/*.py")]
    for page in ("CONTRIBUTING.md", "docs/architecture.md"):
        names = re.findall(r"`([\w/]+\.py)`", (ROOT / page).read_text())
        assert names
        for name in names:
            assert any(module.endswith(f"/{name}") for module in modules), (page, name)


def test_the_docs_name_only_options_that_exist():
    ours = {flag for parser in manual.commands().values() for flag in parser._option_string_actions}
    for page in PAGES:
        code_spans = " ".join(re.findall(r"`([^`\n]+)`", FENCED.sub("", page.read_text())))
        flags = set(re.findall(r"(?<![\w-])--[a-z][\w-]+", code_spans))
        assert flags - ours - FOREIGN_FLAGS == set(), page


def commands_in(page):
    """The words of each line of a page's shell examples that runs one of our commands."""
    for language, block in FENCED.findall(page.read_text()):
        if language in ("sh", "bash"):
            for line in block.replace("\\\n", " ").splitlines():
                if line.startswith(("dualres ", "dualres-bids ")):
                    yield shlex.split(line, comments=True)


def test_each_command_in_the_docs_is_taken_by_its_parser():
    parsers = manual.commands()
    lines = [words for page in PAGES for words in commands_in(page)]
    assert lines
    for words in lines:
        start = 2 if words[0] == "dualres" else 1
        arguments = words[start:]
        parser = parsers[" ".join(words[:start])]
        assert parser.parse_known_args(arguments)[1] == [], words


def test_the_generated_reference_is_current():
    pages = [path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.md")]
    assert list(map(manual.filled, pages)) == pages, "run make docs"
    assert all(table in "".join(pages) for table in manual.tables().values())


@pytest.mark.parametrize("study", ["validation", "benchmarks"])
def test_the_studies_behind_the_manuals_figures_start(study):
    line = [sys.executable, "-m", f"tests.{study}", "--help"]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, "usage" in done.stdout) == (0, True), done.stderr
