"""A tiny exam that goes the whole way, from the scanner's files to the export, in a few seconds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pydicom

from dualres_bids.images.dicom.study import item
from dualres_bids.simulation.dicom import visit, write_series
from dualres_bids.simulation.scanner import (
    REPETITION_SECONDS,
    RunProtocol,
    draw_activity,
    draw_head_motion,
    save_image,
)
from tests import synthetic as syn
from tests.phantom import draw_head

QUICK = ("--nprocs", 1, "--no-names", *syn.FEW)
SCAN = RunProtocol((6.0, 6.0, 6.0), 150, 36)
#: The centre, width and height of each response. The hand's second one lies beside the lesion.
HAND_AREA, VEIN = (-30, -34, 34), (-42, 24, 4)
RESPONSES = {
    "hand": [(HAND_AREA, (9, 9, 9), 6.0), (VEIN, (6, 6, 6), 6.0)],
    "verbs": [((-48, -34, 0), (9, 9, 9), 6.0), ((48, -30, 0), (7, 7, 7), 5.0)],
}
PROTOCOL = """\
[tasks.hand]
series = "hand*"
blocks = [["rest", 16], ["tap", 16]]
repeat = 2

[tasks.verbs]
series = "verbs*"
blocks = [["rest", 16], ["words", 16]]
repeat = 2
"""


@cache
def head(person=0):
    return draw_head(np.random.default_rng(person), edge=3.0)


@cache
def _recorded(person, task, number):
    rng = np.random.default_rng([person, number])
    doing = replace(head(person), activity=draw_activity(rng, np.asarray, RESPONSES[task]))
    return SCAN.record(doing, draw_head_motion(rng, SCAN.volumes, 0.2), rng)


class Scanner:
    """One visit of a ``person``, whose series are added to any in ``folder``."""

    def __init__(self, folder, person=0, tasks=("hand",), anatomy=True):
        self.folder, self.person = folder, person
        if earlier := next(folder.glob("*/0001.dcm"), None):
            header = pydicom.dcmread(earlier)
            self.shared = item(**{each.keyword: header[each.tag].value for each in visit("", "")})
        else:
            self.shared = visit(f"Phantom^{('Ovoid', 'Cubic')[person]}", f"T-471{person}")
        if anatomy and not earlier:
            self.write("t1w", 1, head(person).t1w.data, head(person).t1w.affine)
        for number, task in enumerate(tasks, start=2):
            self.add(task, number)

    def write(self, name, number, data, affine, **attributes):
        turn = np.diag([-1.0, -1, 1, 1])
        turn[:2, 3] = np.array(data.shape[:2]) - 1
        own = {"SeriesNumber": number, "ProtocolName": name, **attributes}
        folder = self.folder / f"{name}{number}"
        write_series(folder, self.shared, data[::-1, ::-1], affine @ turn, **own)

    def add(self, task, number):
        series, affine = _recorded(self.person, task, number)
        self.write(task, number, series, affine, RepetitionTime=1000 * REPETITION_SECONDS)


def write_lesion(path, voxels_back=0):
    """The first person's lesion on the T1w image, perhaps drawn further back."""
    mask = np.roll(head().lesion, -voxels_back, axis=1)
    save_image(path, mask.astype("u1"), head().t1w.affine)
    return path
