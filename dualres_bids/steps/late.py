"""Give tissue that responds late the z of its own delay, in every run of a fit."""

from collections.abc import Callable
from dataclasses import replace

from ..images.apply_transforms import ReadRun
from ..preprocess.lateness import Lateness
from ..records.quality import RunRecord
from .choose import Stacks


def with_late_tissue(
    stacks: Stacks, record_of: Callable[[ReadRun], RunRecord | None]
) -> tuple[Stacks, Lateness | None]:
    """The runs with such maps, and where that tissue is, if any run can show it."""
    known = {
        id(run): record.delays.moved(run.placement.matrix)
        for stack in stacks
        for run in stack
        if (record := record_of(run)) and record.delays
    }
    if not known:
        return stacks, None
    lateness = Lateness(list(known.values()))

    def refitted(run: ReadRun) -> ReadRun:
        delays = known.get(id(run))
        return replace(run, volume=lateness.refitted(run.volume, delays)) if delays else run

    return [list(map(refitted, stack)) for stack in stacks], lateness
