"""Plan a subject's raw runs anew, if sound ones were realigned to one that then failed."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from ..datasets.layout.names import Names, run_stem
from ..datasets.pairing import Job, Sized
from ..images.nifti import read_image
from ..records.findings import Summary
from ..records.store import load


def with_sound_runs_first(jobs: Sequence[Job], output: Path, model: str) -> list[Job]:
    """The published ``jobs`` with their failed runs last; or none, if that would change nothing."""
    raw, sound = [job for job in jobs if job.runs[0].run.raw], set()
    for job in raw:
        summary = load(Names.in_bids(output, job.name, model).path("summary"), Summary)
        sound |= {run.file for run in summary.quality or () if not run.left_out}

    def failed(each: Sized) -> bool:
        return each.run.raw and run_stem(each.run.path) not in sound

    def share_a_reference(*runs: Sized) -> bool:
        names = (f"{run_stem(each.run.path)}_desc-hmc_boldref.nii.gz" for each in runs)
        a, b = (read_image(Names.in_bids(output, name, "").prefix).volume.data for name in names)
        return np.array_equal(a, b)

    pairs = (pair for job in raw for pair in combinations(job.runs, 2))
    if not any(failed(a) and not failed(b) and share_a_reference(a, b) for a, b in pairs):
        return []
    return [replace(j, runs=sorted(j.runs, key=lambda r: (r.level, failed(r)))) for j in jobs]
