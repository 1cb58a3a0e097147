"""Add the runs' quality, and their time courses in the strongest clusters, to a fit's context."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, unmask
from ..geometry.placement import Placement
from ..notices import Code
from ..records.distortion import Distortion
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


def _report(
    record: RunRecord, placement: Placement, peaks: list[Array], left_out: Code | None
) -> RunReport:
    points, courses = placement.map(record.points), []
    for peak in peaks:
        if (near := np.linalg.norm(points - peak, axis=1) <= _NEAR_MM).any():
            data = record.series[:, near].mean(axis=1, dtype=float)
            model = record.task @ np.linalg.lstsq(record.task, data)[0]
            courses.append(TimeCourse(peak.tolist(), data, model))
    coverage = record.traces.coverage.moved(placement.matrix)
    quality = replace(record.traces.quality, left_out=left_out)
    return RunReport(replace(record.traces, coverage=coverage, quality=quality), courses)


def collect_quality(
    fit_file: PathLike,
    context_file: PathLike,
    run_files: Sequence[PathLike],
    out_dir: Path,
    distortion_files: Sequence[PathLike] = (),
) -> dict[str, Path]:
    """Write the context with a report of each run. ``run_files`` are in the order of the maps.

    So are the ``distortion_files``, if there are any.
    """
    fit = load(fit_file, Fit)
    data, context = fit.data, load_context(context_file, fit.data)
    left_out = {each.number: each for each in data.left_out or ()}
    placements = dict(zip(data.numbers or count(), data.placements, strict=False))
    placements |= {number: each.placement for number, each in left_out.items()}
    for kind, files in (("quality", run_files), ("distortion", distortion_files or run_files)):
        if len(placements) != len(files):
            raise DataError.at(
                fit_file,
                f"it was made from {len(placements)} runs, not {len(files)}; give the {kind} file "
                "of each, in the order of the maps.",
            )
    peaks, runs = _peaks(fit), []
    for k, path in enumerate(run_files):
        cause = left_out[k].cause if k in left_out else None
        report = _report(load(path, RunRecord), placements[k], peaks, cause)
        unwarping = load(distortion_files[k], Distortion).unwarping if distortion_files else None
        runs.append(replace(report, unwarping=unwarping and unwarping.placed(placements[k].matrix)))
    return {"context": save(out_dir / "context.npz", replace(context, runs=runs))}
