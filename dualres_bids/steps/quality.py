"""Add the runs' quality, and their time courses in the strongest clusters, to a fit's context."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, unmask
from ..geometry.placement import Placement
from ..records.fit import Fit
from ..records.quality import RunRecord, RunReport, TimeCourse
from ..records.store import load, load_context, save

_CLUSTERS = 2
#: The clusters are those of this threshold, and a time course is the average this near to a peak.
_THRESHOLD, _NEAR_MM = 0.3, 7.0


def _peaks(fit: Fit) -> list[Array]:
    """The peaks of the clusters whose means add up to most."""
    field, height, found = fit.field, np.abs(fit.mean), []
    for sign in (1, -1):
        marked = unmask((fit.activation >= _THRESHOLD) & (sign * fit.mean > 0), field.mask)
        labels = ndimage.label(marked, np.ones((3, 3, 3)))[0][field.mask]
        sums = np.bincount(labels, height)
        for label in 1 + np.argsort(-sums[1:])[:_CLUSTERS]:
            found.append((sums[label], int(np.argmax(height * (labels == label)))))
    return [field.points[voxel] for _, voxel in sorted(found, reverse=True)[:_CLUSTERS]]


def _report(record: RunRecord, placement: Placement, peaks: list[Array]) -> RunReport:
    points, courses = placement.map(record.points), []
    for peak in peaks:
        if (near := np.linalg.norm(points - peak, axis=1) <= _NEAR_MM).any():
            data = record.series[:, near].mean(axis=1, dtype=float)
            model = record.task @ np.linalg.lstsq(record.task, data)[0]
            courses.append(TimeCourse(peak.tolist(), data, model))
    coverage = record.traces.coverage.moved(placement.matrix)
    return RunReport(replace(record.traces, coverage=coverage), courses)


def collect_quality(
    fit_file: PathLike, context_file: PathLike, run_files: Sequence[PathLike], out_dir: Path
) -> dict[str, Path]:
    """Write the context with a report of each run. ``run_files`` are in the order of the maps."""
    fit = load(fit_file, Fit)
    context, placements = load_context(context_file, fit.data), fit.data.placements
    if len(placements) != len(run_files):
        raise DataError.at(
            fit_file,
            f"it was made from {len(placements)} runs, not {len(run_files)}; give the quality file "
            "of each, in the order of the maps.",
        )
    records, peaks = (load(path, RunRecord) for path in run_files), _peaks(fit)
    runs = [_report(*each, peaks) for each in zip(records, placements, strict=True)]
    return {"context": save(out_dir / "context.npz", replace(context, runs=runs))}
