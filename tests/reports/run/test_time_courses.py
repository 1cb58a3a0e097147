"""Each area's time course in a run."""

import numpy as np

from dualres_bids.geometry.grids import Volume
from dualres_bids.records.quality import RunReport, RunSignal, RunTraces, TimeCourse
from dualres_bids.reports.run.time_courses import events_of, time_courses


def test_an_areas_time_course_is_the_mean_of_its_own_voxels():
    rng = np.random.default_rng(0)
    cubes, times = 6.0 * np.arange(4)[:, None] * [1, 0, 0], 2.0 * np.arange(12)
    used, blocks = np.arange(12) != 3, np.repeat([0.0, 1, -1, 1], 3)
    series, task = rng.normal(size=(11, 4)), rng.normal(size=(11, 2))
    traces = RunTraces(None, times, blocks, None, Volume(None, None, None), used)
    points = np.array([[0, 0, 0], [1, 0, 0], [5, 0, 0], [18, 0, 0], [90, 0, 0.0]])
    areas = [np.array([0, 1, 2]), np.array([3]), np.array([4])]
    found = time_courses(RunReport(traces, signal=RunSignal(cubes, series, task)), points, areas)
    expected = (2 * series[:, 0] + series[:, 1]) / 3
    assert np.allclose(found[0, :, used].T, [expected, task @ np.linalg.lstsq(task, expected)[0]])
    assert np.allclose(found[1, 0, used], series[:, 3])
    assert np.isnan(found[2]).all() and np.isnan(found[..., 3]).all()

    # An earlier format.
    stored = TimeCourse([18, 0, 0], series[:, 3], series[:, 2])
    found = time_courses(RunReport(traces, [stored]), points, areas)
    assert np.isnan(found[0]).all() and np.allclose(found[1, 0, used], series[:, 3])
    assert [(e.onset, e.duration) for e in events_of(traces)] == [(6, 6), (18, 6), (12, 6)]
