"""The time course of each area in each run."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ...datasets.layout.titles import run_in_words
from ...geometry.grids import Array
from ...records.quality import Event, RunReport, RunSignal, RunTraces, TimeCourse

#: A figure has a row for at most so many runs.
MOST_RUNS = 6
#: The colours of a run's conditions, in their order.
SHADES = "#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00", "#999999"
#: A run has no signal for a voxel that lies further than this from all cubes of its `RunSignal`.
#: Set by judgement.
_REACH_MM = 7.0


def run_name(stem: str, number: int) -> str:
    """What a run is called, as on the first screen; or else by its place in the table."""
    words = run_in_words(stem) or f"scan {number}"
    return words[0].upper() + words[1:]


def events_of(run: RunTraces) -> list[Event]:
    """A run's events. An earlier format has only the two sides of the contrast, which stand in."""
    if run.events:
        return run.events
    events = []
    step = float(np.median(np.diff(run.times)))
    for name, is_on in (("the task", run.blocks > 0), ("what it is compared with", run.blocks < 0)):
        edges = np.flatnonzero(np.diff(np.r_[False, is_on, False])).reshape(-1, 2)
        events += [Event(name, float(run.times[on]), float(step * (off - on))) for on, off in edges]
    return events


def conditions_of(run: RunTraces) -> list[str]:
    """The names of a run's conditions."""
    return sorted({event.condition for event in events_of(run)})


def _from_signal(signal: RunSignal, points: Array, areas: Sequence[Array]) -> Array:
    """The data and the model (areas, 2, volumes), from a run's series in coarse cubes.

    An area's data are the mean over its voxels of the nearest cube's series. The model is their
    least-squares fit by the task's regressors.
    """
    tree = KDTree(signal.points)
    data = np.full((len(areas), len(signal.series)), np.nan)
    for course, area in zip(data, areas, strict=True):
        distance, nearest = tree.query(points[area])
        cubes, voxel_counts = np.unique(nearest[distance <= _REACH_MM], return_counts=True)
        if len(cubes):
            course[:] = signal.series[:, cubes].astype(float) @ voxel_counts / voxel_counts.sum()
    model = data @ np.linalg.pinv(signal.task).T @ signal.task.T
    return np.stack([data, model], axis=1)


def _from_peaks(
    stored: Sequence[TimeCourse], points: Array, areas: Sequence[Array], volumes: int
) -> Array:
    """The data and the model (areas, 2, volumes), from the ``stored`` courses of an earlier format.

    Only an area that holds the peak of one of those gets a course.
    """
    courses = np.full((len(areas), 2, volumes), np.nan)
    for course in stored:
        peak = np.linalg.norm(points - course.peak, axis=1).argmin()
        courses[[peak in area for area in areas]] = course.data, course.model
    return courses


def time_courses(run: RunReport, points: Array, areas: Sequence[Array]) -> Array:
    """The signal in per cent and the model's (areas, 2, volumes), with NaN where there is none.

    Each of the ``areas`` has indices of the ``points`` (n, 3).
    """
    used = np.ones(len(run.traces.times), bool) if run.traces.used is None else run.traces.used
    courses = np.full((len(areas), 2, len(used)), np.nan)
    if areas and run.signal:
        courses[..., used] = _from_signal(run.signal, points, areas)
    elif areas:
        courses[..., used] = _from_peaks(run.courses, points, areas, int(used.sum()))
    return courses
