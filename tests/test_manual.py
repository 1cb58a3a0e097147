"""The manual's worked example, as it is written, and the links that its site does not check."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pydicom
import pytest

from tests import synthetic as syn
from tests.fmriprep import only

ROOT = Path(__file__).parents[1]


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


def test_the_readmes_links():
    links = re.findall(r"\]\((docs/[^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text())
    assert {path.name for path in ROOT.glob("docs/*.md")} <= {Path(file).name for file, _ in links}
    for file, anchor in links:
        assert (ROOT / file).exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", (ROOT / file).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("study", ["validation", "benchmarks"])
def test_the_studies_behind_the_manuals_figures_start(study):
    line = [sys.executable, "-m", f"tests.{study}", "--help"]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, "usage" in done.stdout) == (0, True), done.stderr
