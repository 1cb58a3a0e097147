"""The GE motor session, from its DICOM files to the report and the export."""

import os
import shutil
from functools import partial
from pathlib import Path

from tests import heap
from tests.validation.sessions import GE

from .raw import Raw
from .timing import command

NAME = "the GE motor session"


class Exam(Raw):
    method = "exam"

    def _exam(self):
        out, site = self.folder / "exam", heap.protocol_of_hands(self.folder)
        shutil.rmtree(out, ignore_errors=True)
        source = Path(os.environ["DUALRES_MORE_DATA"], GE)
        usage = command("dualres", "exam", source, out, "--protocol", site, "--nprocs", 2)
        assert next(out.glob("dicom/sub-01/surface/*"))
        return self.timed(NAME, usage)

    def measure(self):
        ratio = partial(self.in_iterations, self._exam)
        self.check_time("The whole exam, in peer iterations", ratio, "≤", 20)
        self.check("Its peak memory, MB", self.usage(NAME).megabytes, "≤", 3000)
        self.stages, self.limits = self._seconds_of_nodes(self.folder / "exam/.work"), {}
