"""Add the runs' quality, and the signal that time courses are taken from, to a fit's context."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from ...errors import DataError
from ...files import PathLike
from ...geometry.placement import Placement
from ...notices import Code
from ...records.distortion import Distortion
from ...records.fit import Fit
from ...records.quality import RunRecord, RunReport, RunSignal
from ...records.store import load, load_context, save


def _run_report(record: RunRecord, placement: Placement, left_out: Code | None) -> RunReport:
    """A run's record in the common space. A run that was ``left_out`` gives no time courses."""
    signal = RunSignal(placement.map(record.points), record.series, record.task)
    coverage = record.traces.coverage.moved(placement.matrix)
    quality = replace(record.traces.quality, left_out=left_out)
    traces = replace(record.traces, coverage=coverage, quality=quality)
    return RunReport(traces, signal=None if left_out else signal)


def collect_quality(
    fit_file: PathLike,
    context_file: PathLike,
    run_files: Sequence[PathLike],
    out_dir: Path,
    distortion_files: Sequence[PathLike] = (),
) -> dict[str, Path]:
    """Write the context with a report of each run.

    The ``run_files``, and any ``distortion_files``, are in the order in which the maps were given,
    and include those of runs that were left out.
    """
    data = load(fit_file, Fit).data
    context = load_context(context_file, data)
    left_out = {run.number: run for run in data.left_out or ()}
    placements = dict(zip(data.numbers or count(), data.placements, strict=False))
    placements |= {number: run.placement for number, run in left_out.items()}
    for kind, files in (("quality", run_files), ("distortion", distortion_files or run_files)):
        if len(placements) != len(files):
            raise DataError.at(
                fit_file,
                f"it was made from {len(placements)} runs, not {len(files)}; give the {kind} file "
                "of each, in the order of the maps.",
            )
    runs = []
    for number, path in enumerate(run_files):
        placement = placements[number]
        cause = left_out[number].cause if number in left_out else None
        report = _run_report(load(path, RunRecord), placement, cause)
        if distortion_files:
            unwarping = load(distortion_files[number], Distortion).unwarping
            report = replace(report, unwarping=unwarping and unwarping.placed(placement.matrix))
        runs.append(report)
    return {"context": save(out_dir / "context.npz", replace(context, runs=runs))}
