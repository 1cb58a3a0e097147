"""Give tissue whose response is late or transient the z of its own model, in every run of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...geometry.grids import Array, Volume
from ...images.apply_transforms import ReadRun
from ...preprocess.lateness import Late, Lateness
from ...preprocess.shapes import Shape, ShapeOfRuns
from ...records.quality import RunRecord
from .stacks import Stacks, runs_in


@dataclass(frozen=True)
class LateAndTransient:
    """The ``stacks`` with their refitted z maps, and what the runs show of delays and shapes.

    ``lateness`` and ``shapes`` are ``None`` if no run can show them.
    """

    stacks: Stacks
    lateness: Lateness | None = None
    shapes: ShapeOfRuns | None = None

    def at(self, points: Array) -> tuple[Late | None, Shape | None]:
        """The responses' delays and shapes at the ``points`` (n, 3), in mm."""
        late = self.lateness.at(points) if self.lateness else None
        is_late = late.fitted if late else np.zeros(len(points), bool)
        shape = self.shapes.at(points, is_late) if self.shapes else None
        return late, shape


def refit_late_and_transient(
    stacks: Stacks, record_of: Callable[[ReadRun], RunRecord | None], region: Volume | None
) -> LateAndTransient:
    """Search all runs together for late and transient responses, and refit each run's z there.

    ``region`` is where the task's function is expected, if that is known.
    """
    delays = {}
    shapes = {}
    for run in runs_in(stacks):
        record = record_of(run)
        if record and record.delays:
            delays[id(run)] = record.delays.moved(run.placement.matrix)
        if record and record.shapes:
            shapes[id(run)] = record.shapes.moved(run.placement.matrix)
    if not delays:
        return LateAndTransient(stacks)
    joint_shape = None
    not_late = None
    if shapes:
        joint_shape = ShapeOfRuns(list(shapes.values()), region)
        first = next(iter(delays.values()))
        not_late = joint_shape.not_late_at(first.sites.points)
    lateness = Lateness(list(delays.values()), not_late)

    def refitted(run: ReadRun) -> ReadRun:
        volume = run.volume
        if joint_shape and id(run) in shapes:
            volume = joint_shape.refitted(volume, shapes[id(run)])
        if id(run) in delays:
            volume = lateness.refitted(volume, delays[id(run)])
        return replace(run, volume=volume)

    refitted_stacks = [list(map(refitted, stack)) for stack in stacks]
    return LateAndTransient(refitted_stacks, lateness, joint_shape)
