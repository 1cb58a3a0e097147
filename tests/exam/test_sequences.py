"""Whatever is sent equals a fresh computation from the current inputs and decisions."""

import hashlib
import os
import random
import re
import shutil
from dataclasses import dataclass, replace

import pydicom
import pytest

from dualres_bids.cli import tools
from tests import tiny

from .conftest import Visit, killed, write_visit

VEIN = ",".join(map(str, tiny.VEIN))


@dataclass(frozen=True)
class State:
    """What the test knows of the inputs and the decisions, without asking the program."""

    runs: int = 1
    start: int = 0
    k1: int = 7
    title: str | None = None
    lesion: int | None = None
    rejected: bool = False


def pictures(objects):
    """What a reader sees: each object's series less its revision, its rule and its pixels."""
    return sorted(
        (
            re.sub(r" r\d+-\w{4} ", " ", each.SeriesDescription),
            each.ImageComments.splitlines()[1],
            int(each.InstanceNumber),
            hashlib.sha256(each.get("PixelData", b"")).hexdigest(),
        )
        for each in objects
    )


class Session:
    """Applies each step to an output, and keeps the `State` beside it."""

    def __init__(self, folder, dualres, pacs, seed):
        self.visit = Visit(write_visit(folder, tasks=["hand"]), dualres)
        self.dualres, self.pacs, self.rng = dualres, pacs, random.Random(seed)
        self.state, self.copies, self.expected, self.counts = State(), [], {}, {0: 0, 65: 0}
        self.visit.edit_protocol('series = "hand*"', 'series = "hand*"\nstart = 0')

    def _new_name(self):
        return f"folder{len(list(self.visit.folder.iterdir()))}"

    def _lesion(self, voxels_back):
        return tiny.write_lesion(self.visit.folder / f"lesion{voxels_back}.nii.gz", voxels_back)

    def _change_inputs(self):
        state, change = self.state, self.rng.choice(["series", "timing", "nothing"])
        if change == "series" and state.runs == 1:
            self.visit.add_series("hand", 3)
            self.state = replace(state, runs=2)
        elif change != "nothing":
            self.visit.edit_protocol(f"start = {state.start}", f"start = {1 - state.start}")
            self.state = replace(state, start=1 - state.start)

    def _import_line(self):
        _, scanner, out, *protocol = self.visit.line[:5]
        return ["import", scanner, out / "sourcedata/raw", *protocol]

    def _decision(self):
        """The options of a random decision, and the state after it."""
        state, kind = self.state, self.rng.choice(["k1", "title", "lesion", "area"])
        if kind == "k1":
            k1 = self.rng.choice([k1 for k1 in (5, 6, 7) if k1 != state.k1])
            return ["--k1", k1], replace(state, k1=k1)
        if kind == "title":
            title = "Fingers" if state.title == "Thumb" else "Thumb"
            return ["--title", title], replace(state, title=title)
        if kind == "lesion":
            back = 3 if state.lesion == 0 else 0
            return ["--lesion-mask", self._lesion(back)], replace(state, lesion=back)
        flag = "--accept" if state.rejected else "--reject"
        return [flag, VEIN], replace(state, rejected=not state.rejected)

    def _has_fit(self):
        return any(self.visit.out.glob("sub-01/func/*_summary.json"))

    def do_import(self):
        self._change_inputs()
        self.dualres(*self._import_line())

    def rerun(self):
        self._change_inputs()
        self.visit.exam()
        assert self.send_from(self.visit.out) == 0, "a finished run must be sent"

    def decide(self):
        if self._has_fit():
            self.visit.threshold()  # A killed command may have left the page behind.
            options, self.state = self._decision()
            self.visit.threshold(*options)

    def forget(self):
        self.dualres("forget", self.visit.out, "--only", "threshold", "title")
        self.state = replace(self.state, k1=7, title=None)

    def check_page(self):
        """Unless it says that it is out of date, the page has the decisions."""
        if not (self.visit.out / "sub-01.html").exists():  # A kill fell between it and the PDF.
            return
        page, state = self.visit.page(), self.state
        if not re.search(r"Out of date \(|are older than the results", page):
            assert (state.title or "Hand: tap") in page
            assert f"activated (k1={state.k1}{', edited' if state.rejected else ''})" in page

    def kill(self):
        """At a random file. A run first writes who holds the locks, and then that it has begun."""
        kind = self.rng.choice(["exam", "exam", "import", "decide", "export"])
        count, pattern = int(2 ** self.rng.uniform(0, 7.5)), rf"/{self.visit.name}/(?!\.work)"
        record = self.visit.out / "sourcedata/sub-01_decisions.json"
        if kind in ("exam", "import"):
            self._change_inputs()
            killed(
                pattern, 3 + count, *(self.visit.line if kind == "exam" else self._import_line())
            )
        elif kind == "decide" and self._has_fit():
            before, (options, after) = record.exists() and record.read_bytes(), self._decision()
            killed(pattern, count, "threshold", self.visit.fit(), *options)
            self.state = (
                after if before != (record.exists() and record.read_bytes()) else self.state
            )
        elif self._has_fit():
            killed(pattern, count, "export", self.visit.out)

    def copy(self):
        name = self._new_name()
        if self.rng.random() < 0.5:
            self.copies.append(self.visit.copied(name).out)
        elif self.visit.export.exists():
            self.copies.append(shutil.copytree(self.visit.export, self.visit.folder / name))

    def export(self):
        if self._has_fit():
            elsewhere = self.visit.folder / self._new_name()
            target = self.rng.choice([self.visit.export, elsewhere])
            if tools.main(["export", str(self.visit.out), "-o", str(target)]) == 0:
                self.copies += [elsewhere] if target == elsewhere else []

    def send(self):
        for folder in (self.visit.out, *self.copies[-2:]):
            self.send_from(folder)

    def send_from(self, folder):
        self.pacs.received = []
        code = tools.main(["send", str(folder), "--to", f"PACS@{self.pacs.address}"])
        self.counts[code] += 1
        assert pictures(self.pacs.received) == (self._fresh() if code == 0 else []), self.state
        return code

    def _fresh(self):
        """The export of a new output, in which each decision is made once."""
        if (state := self.state) not in self.expected:
            fresh = Visit(self.visit.folder, self.dualres, self._new_name())
            lesion = [] if state.lesion is None else ["--lesion-mask", self._lesion(state.lesion)]
            fresh.exam("--k1", state.k1, *lesion)
            options = ["--title", state.title] if state.title else []
            options += ["--reject", VEIN] if state.rejected else []
            if options:
                fresh.threshold(*options)
                self.dualres("export", fresh.out)
            self.expected[state] = pictures(map(pydicom.dcmread, fresh.export.glob("*/*")))
        return self.expected[state]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("DUALRES_SEQUENCES", 1))))
def test_a_random_sequence(dualres, pacs, tmp_path, seed):
    """DUALRES_SEQUENCES asks for more seeds."""
    session = Session(tmp_path, dualres, pacs, seed)
    session.visit.exam()
    steps = [session.do_import, session.rerun, session.forget, *[session.decide, session.kill] * 3]
    steps += [session.copy, session.export] * 2
    session.rng.shuffle(steps)
    for step in steps:
        print(step.__name__, session.state)
        step()
        session.send()
        session.check_page()
    session.rerun()
    assert session.counts[0] >= 3 and session.counts[65] >= 3
