"""The tiny exam, with a person at the keyboard and an archive on this machine."""

import io
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pydicom
import pytest
from pypdf import PdfReader

from tests import heap, tiny
from tests import synthetic as syn
from tests.cli.test_send import archive
from tests.fmriprep import only

#: Runs `dualres`, and kills it just before it renames or removes the n-th file that matches.
_KILLER = """
import os, re, sys
pattern, left, number = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
def audit(event, arguments):
    global left
    if event in ("os.rename", "os.remove"):
        path = str(arguments[1 if event == "os.rename" else 0])
        left -= bool(re.search(pattern, path)) and ".partial" not in path
        if not left:
            left = -1
            os.kill(os.getpid(), number)
sys.addaudithook(audit)
from dualres_bids.cli.tools import main
sys.exit(main(sys.argv[4:]))
"""


def killed(pattern, count, *arguments, by=signal.SIGKILL):
    """Whether the command got so far, and so was killed."""
    line = [sys.executable, "-c", _KILLER, pattern, str(count), str(int(by)), *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode in (0, -9) or "Traceback" not in done.stderr, done.stderr
    return done.returncode in (-by, 128 + by)


def start(*arguments, program="dualres", **options):
    line = [syn.program(program), *map(str, arguments)]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(line, **pipes, **options)


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)


def pdf_text(content):
    pages = PdfReader(io.BytesIO(content)).pages
    return " ".join(" ".join(page.extract_text() for page in pages).split())


@dataclass
class Visit:
    """The ``folder`` has the scanner's files, the protocol, a lesion, and the output."""

    folder: Path
    dualres: object = None
    name: str = "out"

    @property
    def out(self):
        return self.folder / self.name

    @property
    def export(self):
        return self.out / "dicom/sub-01"

    @property
    def line(self):
        protocol = self.folder / "site.toml"
        return ["exam", self.folder / "scanner", self.out, "--protocol", protocol, *tiny.QUICK]

    def exam(self, *options, code=0):
        return self.dualres(*self.line, *options, code=code)

    def fit(self, task="hand"):
        return only(self.out / "sub-01", f"*task-{task}*_fit.npz")

    def summary(self, task="hand"):
        return syn.read(only(self.out / "sub-01", f"*task-{task}*_summary.json"))

    def mask(self, task="hand"):
        return only(self.out / "sub-01", f"*task-{task}*desc-decision_mask.nii.gz")

    def threshold(self, *options, task="hand", code=0):
        return self.dualres("threshold", self.fit(task), *options, code=code)

    def page(self):
        html = (self.out / "sub-01.html").read_text()
        return " ".join(re.sub(r"(?s)<(script|style)\b.*?</\1>|<[^>]*>", " ", html).split())

    def pdf(self):
        return pdf_text((self.out / "sub-01.pdf").read_bytes())

    def exported_pdf(self):
        return pdf_text(pydicom.dcmread(self.export / "report/0001.dcm").EncapsulatedDocument)

    def edit_protocol(self, old, new):
        text = (self.folder / "site.toml").read_text()
        assert old in text
        syn.write(self.folder / "site.toml", text.replace(old, new))

    def add_series(self, task, number):
        tiny.Scanner(self.folder / "scanner", tasks=()).add(task, number)

    def copied(self, name):
        """As by `cp -r`, which gives every file the time of its copying."""
        shutil.copytree(self.out, self.folder / name, copy_function=shutil.copyfile)
        return Visit(self.folder, self.dualres, name)


def write_visit(folder, person=0, tasks=("hand", "verbs")):
    tiny.Scanner(folder / "scanner", person, tasks)
    tiny.write_lesion(folder / "drawn.nii.gz")
    heap.protocol(folder, tiny.PROTOCOL)
    return folder


@pytest.fixture(scope="session")
def first_run(once):
    return once("tiny-exam", lambda folder: Visit(write_visit(folder)).line)


@pytest.fixture
def exam(first_run, dualres, tmp_path):
    """A finished exam of two tasks. Its export was made where the first run lies."""
    return Visit(shutil.copytree(first_run, tmp_path / "visit"), dualres)


@pytest.fixture
def own_exam(dualres, tmp_path):
    """The same, run here, for a test that changes the protocol or needs no original elsewhere."""
    visit = Visit(write_visit(tmp_path / "visit"), dualres)
    visit.exam()
    return visit


class Pacs:
    """An archive. ``received`` has what the last send stored there."""

    def __init__(self, dualres):
        self._dualres, self.address, self.received = dualres, None, []

    def store(self, event):
        dataset = event.dataset
        dataset.file_meta = event.file_meta
        self.received.append(dataset)
        return 0

    def send(self, folder, code=0):
        self.received = []
        printed = self._dualres("send", folder, "--to", f"PACS@{self.address}", code=code)
        assert bool(self.received) == (code == 0)
        return printed

    def refusal(self, folder):
        return self.send(folder, code=65).err

    @property
    def series(self):
        return {each.SeriesDescription for each in self.received}


@pytest.fixture
def pacs(dualres):
    server = Pacs(dualres)
    with archive(server.store) as server.address:
        yield server


def contents(folder):
    """Every file of an output but its locks and its work."""
    files = (path for path in folder.rglob("*") if path.is_file() and ".work" not in path.parts)
    return {os.fspath(p): p.read_bytes() for p in files if not p.name.endswith("_lock")}
