"""Give tissue whose response is late or transient the z of its own model, in every run of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...geometry.grids import Array, Volume
from ...images.apply_transforms import ReadRun
from ...preprocess.lateness import Late, Lateness
from ...preprocess.shapes import Shape, ShapeOfRuns
from ...records.quality import RunRecord
from .failed_runs import Stacks


@dataclass(frozen=True)
class Refitted:
    """The runs with such maps; and the delays and the shapes, if any run can show them."""

    stacks: Stacks
    lateness: Lateness | None = None
    shapes: ShapeOfRuns | None = None

    def at(self, points: Array) -> tuple[Late | None, Shape | None]:
        """What they show at the ``points`` (n, 3)."""
        late = self.lateness.at(points) if self.lateness else None
        is_late = late.fitted if late else np.zeros(len(points), bool)
        return late, self.shapes.at(points, is_late) if self.shapes else None


def refit(
    stacks: Stacks, record_of: Callable[[ReadRun], RunRecord | None], region: Volume | None
) -> Refitted:
    """Refit the runs. The task's function is expected in the ``region``."""
    records = [(run, record) for stack in stacks for run in stack if (record := record_of(run))]
    delays = {id(run): r.delays.moved(run.placement.matrix) for run, r in records if r.delays}
    shapes = {id(run): r.shapes.moved(run.placement.matrix) for run, r in records if r.shapes}
    if not delays:
        return Refitted(stacks)
    together = None
    not_late = None
    if shapes:
        together = ShapeOfRuns(list(shapes.values()), region)
        first = next(iter(delays.values()))
        not_late = together.not_late_at(first.sites.points)
    lateness = Lateness(list(delays.values()), not_late)

    def refitted(run: ReadRun) -> ReadRun:
        volume = run.volume
        if together and id(run) in shapes:
            volume = together.refitted(volume, shapes[id(run)])
        if id(run) in delays:
            volume = lateness.refitted(volume, delays[id(run)])
        return replace(run, volume=volume)

    return Refitted([list(map(refitted, stack)) for stack in stacks], lateness, together)
