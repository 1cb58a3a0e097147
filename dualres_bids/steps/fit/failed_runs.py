"""Leave out the runs of a fit that failed (docs/method/exam-checks.md, "A failed run")."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...datasets.layout.paths import run_stem
from ...geometry.grids import Volume, voxel_volume
from ...images.apply_transforms import ReadRun, RunMap
from ...model.checks.signal import silent_runs
from ...notices import Code, Notice
from ...preprocess.timing import Timing
from ...records.inputs import LeftOut
from ...records.quality import RunRecord
from ...records.store import load
from .stacks import Stacks, runs_in

#: A run whose offset is this close to that of a run with confirmed timing is on time too. Like the
#: other limits for timing, it was set by judgement on the runs of docs/evidence/exams.md.
_SAME_TIMING_SECONDS = 1.5
#: From this `Timing.strength` on, a run responds clearly to the task as a whole. The value was
#: taken over from the score that a clear signal needs in a lone run.
_CLEAR_TASK_Z = 7.0
#: Why a run was left out, for clinicians.
_REASONS = {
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
        self._records = [
            load(source.run_file, RunRecord) if source.run_file else None for source in sources
        ]
        self._allowed = allowed
        self._run_names = [run_stem(source.path) for source in sources]
        if len(set(self._run_names)) < len(sources):  # FEAT and SPM give all maps the same name.
            self._run_names = [Path(*Path(source.path).parts[-3:]).as_posix() for source in sources]
        self._on_time: set[str] = set()
        self.left_out: list[LeftOut] = []

    def number_of(self, run: ReadRun) -> int:
        """A run's index among the sources."""
        return self._numbers[id(run.source)]

    def record_of(self, run: ReadRun) -> RunRecord | None:
        """A run's record from the first-level model, if it came with one."""
        return self._records[self.number_of(run)]

    def _timing(self, run: ReadRun) -> Timing:
        record = self.record_of(run)
        timing = record.traces.quality.timing if record else None
        return timing or Timing("unknown", 0.0)

    def _without(self, stacks: Stacks, failed: Sequence[tuple[ReadRun, Code]]) -> Stacks:
        """The stacks without the ``failed`` runs, if any run remains. The finest comes first."""
        failed_numbers = {self.number_of(run) for run, _ in failed}
        kept = []
        for stack in stacks:
            sound = [run for run in stack if self.number_of(run) not in failed_numbers]
            if sound:
                kept.append(sound)
        if not (self._allowed and failed and kept):
            return stacks
        for run, cause in failed:
            number = self.number_of(run)
            self.left_out.append(LeftOut(number, self._run_names[number], cause, run.placement))
        voxel_volumes = [round(voxel_volume(stack[0].volume.affine), 2) for stack in kept]
        finest = kept.pop(voxel_volumes.index(min(voxel_volumes)))
        return [finest, *kept]

    def without_faulty(self, stacks: Stacks) -> Stacks:
        """Leave out the runs that failed their own checks.

        Wrong timing is likely to be that of all runs, so a run is left out for it only if another's
        timing is confirmed. If its offset is close to that run's, it is no fault.
        """
        runs = runs_in(stacks)
        causes = [record.failure if record else None for record in map(self.record_of, runs)]
        timings = (self._timing(run) for run, cause in zip(runs, causes, strict=True) if not cause)
        confirmed = [timing.offset or 0 for timing in timings if timing.verdict == "confirmed"]
        failed: list[tuple[ReadRun, Code]] = []
        for run, cause in zip(runs, causes, strict=True):
            if cause is Code.TIMING_OFF:
                offset = self._timing(run).offset or 0
                gaps = [abs(offset - other) for other in confirmed]
                if min(gaps, default=np.inf) <= _SAME_TIMING_SECONDS:
                    self._on_time.add(self._run_names[self.number_of(run)])
                elif confirmed:
                    failed.append((run, cause))
            elif cause:
                failed.append((run, cause))
        return self._without(stacks, failed)

    def without_silent(self, stacks: Stacks, region: Volume | None) -> Stacks:
        """Leave out the runs that add only noise to the strongest one.

        ``region`` is where the task's function is expected, if that is known.
        """
        runs = runs_in(stacks)
        if not self._allowed or len(runs) == 1:
            return stacks
        silent, greatest_strength = silent_runs([run.volume for run in runs], region)
        is_doubtful = greatest_strength < 1  # A clear signal has a strength of 1 or more.

        def must_stay(run: ReadRun) -> bool:
            """A run that clearly did some task speaks against a doubtful response that it lacks."""
            timing = self._timing(run)
            did_task = timing.verdict == "confirmed" and timing.strength >= _CLEAR_TASK_Z
            return is_doubtful and did_task

        failed = [(runs[k], Code.NO_CLEAR_SIGNAL) for k in silent if not must_stay(runs[k])]
        return self._without(stacks, failed)

    def _left_out_notice(self, left_out: LeftOut, notices: Sequence[Notice]) -> Notice:
        """The warning that a run was left out. For wrong timing it keeps the run's own remedy."""
        remaining = len(self._numbers) - len(self.left_out)
        consequence = (
            f"{remaining} runs remain."
            if remaining > 1
            else "Only one run remains, so no second run confirms its map."
        )
        fact = f"was left out, because {_REASONS[left_out.cause]}. {consequence}"
        sentences = [f"{left_out.run} {fact} {_TO_KEEP}"]
        if left_out.cause is Code.TIMING_OFF:
            of_run = (notice for notice in notices if notice.run == left_out.run)
            sentences += [notice.message for notice in of_run if notice.code is Code.TIMING_OFF][:1]
        message = " ".join(sentences)
        headline = f"This run {fact}"
        return Notice(Code.FAILED_RUN_LEFT_OUT, message, run=left_out.run, headline=headline)

    def revised_notices(self, notices: Sequence[Notice]) -> list[Notice]:
        """The warnings, with one for each run that was left out in place of that run's own.

        The warnings about timing go for runs that turned out to be on time.
        """
        left_out_runs = {left_out.run for left_out in self.left_out}

        def stays(notice: Notice) -> bool:
            is_refuted = notice.code is Code.TIMING_OFF and notice.run in self._on_time
            return not is_refuted and notice.run not in left_out_runs

        about_left_out = [self._left_out_notice(left_out, notices) for left_out in self.left_out]
        return about_left_out + list(filter(stays, notices))
