"""Plan a subject's raw runs anew, if sound ones were realigned or registered to a failed one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...datasets.layout.paths import FitPaths, run_stem
from ...datasets.pairing import Job, Sized
from ...records.findings import Summary
from ...records.store import load


def with_sound_runs_first(jobs: Sequence[Job], output: Path, model: str) -> list[Job]:
    """The published ``jobs`` with their failed runs last; or none, if that would change nothing."""
    raw = [job for job in jobs if job.runs[0].run.raw]
    sound = set()
    for job in raw:
        summary = load(FitPaths.in_bids(output, job.name, model).path("summary"), Summary)
        sound |= {run.file for run in summary.quality or () if not run.left_out}

    def failed(each: Sized) -> bool:
        return each.run.raw and run_stem(each.run.path) not in sound

    anew = [replace(j, runs=sorted(j.runs, key=lambda r: (r.level, failed(r)))) for j in jobs]
    before, after = ([[r.run.path for r in job.runs] for job in each] for each in (jobs, anew))
    return anew if after != before else []
