"""Reorder a subject's raw runs, if sound ones were realigned or registered to a failed one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...datasets.layout.paths import FitPaths, run_stem
from ...datasets.pairing import Job, SizedRun
from ...records.findings import Summary
from ...records.store import load


def _run_paths(jobs: Sequence[Job]) -> list[list[Path]]:
    return [[sized.run.path for sized in job.runs] for job in jobs]


def with_sound_runs_first(jobs: Sequence[Job], output: Path, model: str) -> list[Job]:
    """The published ``jobs`` with each resolution's failed runs last.

    The list is empty if no job's order would change.
    """
    raw_jobs = [job for job in jobs if job.runs[0].run.raw]
    sound = set()
    for job in raw_jobs:
        summary = load(FitPaths.in_bids(output, job.name, model).path("summary"), Summary)
        sound |= {run.file for run in summary.quality or () if not run.left_out}

    def rank(sized: SizedRun) -> tuple[int, bool]:
        has_failed = sized.run.raw and run_stem(sized.run.path) not in sound
        return sized.level, has_failed

    reordered = [replace(job, runs=sorted(job.runs, key=rank)) for job in jobs]
    return reordered if _run_paths(reordered) != _run_paths(jobs) else []
