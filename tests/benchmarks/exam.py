"""The GE motor session, from its DICOM files to the report and the export."""

import os
import shutil
from functools import partial
from pathlib import Path

from tests import heap
from tests.validation.sessions import GE

from .raw import Raw
from .release import COMMIT
from .timing import command

OURS, THEIRS = "the whole exam", f"the whole exam, by {COMMIT}"


def objects_in(out):
    """The count of the export's files, by their folders."""
    return {each.name: len(list(each.iterdir())) for each in out.glob("dicom/sub-01/*")}


class Exam(Raw):
    method, section = "exam", "An exam"

    def _exam(self, environment):
        out = self.folder / ("released" if environment else "exam")
        shutil.rmtree(out, ignore_errors=True)
        source, site = (
            Path(os.environ["DUALRES_MORE_DATA"], GE),
            heap.protocol_of_hands(self.folder),
        )
        line = source, out, "--protocol", site, "--nprocs", 2
        usage = command("dualres", "exam", *line, environment=environment)
        return self.timed(THEIRS if environment else OURS, usage)

    def _renewal(self):
        """The time of a new threshold for one task and of the export, over the release's exam."""
        out, k1 = self.folder / "exam", 8 + len(self.runs.get("the export again", ()))
        fit = next(out.glob("sub-01/func/*contrast-right*_fit.npz"))
        seconds = self.timed("a new threshold", command("dualres", "threshold", fit, "--k1", k1))
        seconds += self.timed("the export again", command("dualres", "export", out))
        return seconds / self._exam(self.release)

    def measure(self):
        name = f"The whole exam, over {COMMIT}"
        self.guard_time(name, partial(self.over_release, self._exam), "≤", 2 / 3)
        ours, theirs = (objects_in(self.folder / name) for name in ("exam", "released"))
        assert ours.items() >= theirs.items()
        self.guard_memory("Its peak memory, MB", self.usage(OURS).megabytes, 2000)
        self.stages, self.limits = self._seconds_of_nodes(self.folder / "exam/.work"), {}
        name = f"A new threshold and its export, over the exam by {COMMIT}"
        self.guard_time(name, self._renewal, "≤", 1 / 5)
