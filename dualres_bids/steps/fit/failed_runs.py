"""Which runs of a fit failed, so that the others give the map (docs/clinic/exams.md, "A failed run")."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...datasets.layout.paths import run_stem
from ...geometry.grids import Volume, voxel_volume
from ...images.apply_transforms import ReadRun, RunMap
from ...model.checks.signal import ALONE, silent_runs
from ...notices import Code, Notice
from ...preprocess.timing import Timing
from ...records.inputs import LeftOut
from ...records.quality import RunRecord
from ...records.store import load

Stacks = list[list[ReadRun]]

_CLOSE_SECONDS = 1.5
#: Why a run was left out, for clinicians.
BECAUSE = {
    Code.RESTLESS: "the head kept moving",
    Code.TASK_MOTION: "the head moved with the task",
    Code.TIMING_OFF: "its response does not follow the task’s recorded timing",
    Code.TASK_STOPPED: "the task shows no response for much of it",
    Code.DESIGN_FAILED: "the task cannot be told from motion or drift in it",
    Code.NO_CLEAR_SIGNAL: "it shows little or no response to the task",
}
_TO_KEEP = "To keep it, give the app --keep-failed, or fit without --leave-out."


class RunChoice:
    """Leaves runs out of stacks, if it is ``allowed`` to, and remembers why."""

    def __init__(self, sources: Sequence[RunMap], allowed: bool) -> None:
        self._numbers = {id(source): k for k, source in enumerate(sources)}
        self._records = [load(s.run_file, RunRecord) if s.run_file else None for s in sources]
        self._allowed = allowed
        self._names = [run_stem(source.path) for source in sources]
        if len(set(self._names)) < len(sources):  # As the maps of FEAT and SPM are named.
            self._names = [Path(*Path(source.path).parts[-3:]).as_posix() for source in sources]
        self._on_time: set[str] = set()
        self.left_out: list[LeftOut] = []

    def number_of(self, run: ReadRun) -> int:
        """Its place among the sources."""
        return self._numbers[id(run.source)]

    def record_of(self, run: ReadRun) -> RunRecord | None:
        """What the first-level model knows of it."""
        return self._records[self.number_of(run)]

    def _timing(self, run: ReadRun) -> Timing:
        record = self.record_of(run)
        return (record and record.traces.quality.timing) or Timing("unknown", 0.0)

    def _without(self, stacks: Stacks, failed: Sequence[tuple[ReadRun, Code]]) -> Stacks:
        """The other runs, if there are any. The finest of them comes first."""
        numbers = {self.number_of(run) for run, _ in failed}
        kept = [own for s in stacks if (own := [r for r in s if self.number_of(r) not in numbers])]
        if not (self._allowed and failed and kept):
            return stacks
        for run, cause in failed:
            number = self.number_of(run)
            self.left_out.append(LeftOut(number, self._names[number], cause, run.placement))
        sizes = [round(voxel_volume(stack[0].volume.affine), 2) for stack in kept]
        return [kept.pop(sizes.index(min(sizes))), *kept]

    def without_faulty(self, stacks: Stacks) -> Stacks:
        """Leave out the runs that failed their own checks.

        Wrong timing is likely to be that of all runs, unless another's is seen to be right. If it
        is close to that one's, it is no fault.
        """
        runs = [run for stack in stacks for run in stack]
        causes = [record.failure if record else None for record in map(self.record_of, runs)]
        sound = (self._timing(run) for run, cause in zip(runs, causes, strict=True) if not cause)
        right = [each.offset or 0 for each in sound if each.verdict == "confirmed"]
        failed: list[tuple[ReadRun, Code]] = []
        for run, cause in zip(runs, causes, strict=True):
            if cause is Code.TIMING_OFF:
                apart = [abs((self._timing(run).offset or 0) - offset) for offset in right]
                if min(apart, default=np.inf) <= _CLOSE_SECONDS:
                    self._on_time.add(self._names[self.number_of(run)])
                elif right:
                    failed.append((run, cause))
            elif cause:
                failed.append((run, cause))
        return self._without(stacks, failed)

    def without_silent(self, stacks: Stacks, region: Volume | None) -> Stacks:
        """Leave out the runs that add only noise to what another shows, as in the ``region``."""
        runs = [run for stack in stacks for run in stack]
        if not self._allowed or len(runs) == 1:
            return stacks
        silent, strongest = silent_runs([run.volume for run in runs], region)

        def is_witness(run: ReadRun) -> bool:
            """A run that clearly did some task speaks against a doubtful response that it lacks."""
            timing = self._timing(run)
            return strongest < 1 and timing.verdict == "confirmed" and timing.strength >= ALONE

        failed = [(runs[k], Code.NO_CLEAR_SIGNAL) for k in silent if not is_witness(runs[k])]
        return self._without(stacks, failed)

    def renoticed(self, notices: Sequence[Notice]) -> list[Notice]:
        """The warnings, with one for each run that was left out in the place of its own."""
        remaining = len(self._numbers) - len(self.left_out)
        found = []
        rest = (
            f"{remaining} runs remain."
            if remaining > 1
            else "Only one run remains, so no second run confirms its map."
        )
        for each in self.left_out:
            own = [n.message for n in notices if n.run == each.run and n.code is each.cause]
            fact = f"was left out, because {BECAUSE[each.cause]}. {rest}"
            remedy = own[:1] if each.cause is Code.TIMING_OFF else []
            message = " ".join([f"{each.run} {fact} {_TO_KEEP}", *remedy])
            headline = f"This run {fact}"
            found.append(Notice(Code.FAILED_RUN_LEFT_OUT, message, run=each.run, headline=headline))
        names = {each.run for each in self.left_out}
        kept = (n for n in notices if not (n.code is Code.TIMING_OFF and n.run in self._on_time))
        return found + [notice for notice in kept if notice.run not in names]
