"""Which run is of which task, by the protocol, and whether its length suits that."""

from collections.abc import Sequence

import numpy as np

from ..datasets.design.designs import LEAST_VOLUMES
from ..datasets.layout.index import with_task_and_session
from ..errors import DataError, DualresError, ParameterError
from .copies import may_overlap
from .exam import Exam, TaskRun
from .kinds import ConvertedSeries, Kind
from .protocol import Protocol, Task
from .series_overrides import RUN

# These five were set by judgement.
#: A run that holds less of its paradigm than this was aborted, if a whole one repeats it.
_WHOLE_SHARE = 0.9
#: A run that holds less of its paradigm than this was aborted in any case.
_LEAST_SHARE = 0.5
#: After its last event, a run may go on for this long, or for its paradigm's longest rest.
_FINAL_REST_SECONDS = 30.0
#: A run may be this much longer still.
_LEEWAY_SECONDS = 10.0
#: The voxels of repeats differ by less than this share of their edge.
_SAME_EDGE_TOLERANCE = 0.03


def _task_of(scan: ConvertedSeries, protocol: Protocol) -> Task | None:
    """The task that takes a series, if any. A series that suits two is refused."""
    tasks = [task for task in protocol.tasks if scan.is_among(task.series)]
    if len(tasks) > 1:
        raise ParameterError.at(
            protocol.path,
            f"{scan.name} suits both {tasks[0].label} and {tasks[1].label}; narrow their series.",
        )
    return tasks[0] if tasks else None


def _paradigm_share(scan: ConvertedSeries, task: Task) -> float:
    """How much of the paradigm a run holds, up to its last event."""
    return scan.image.volumes * scan.image.repetition / max(end for _, end in task.spans)


def _length_doubt(scan: ConvertedSeries, task: Task) -> str:
    """In words, how a run is too short or too long for its task; or an empty string."""
    image = scan.image
    starts, ends = np.transpose(task.spans)
    seconds = image.volumes * image.repetition
    last = ends.max()
    rests = starts - np.maximum.accumulate(np.r_[0, ends[:-1]])
    longest = max(last + max(rests.max(), _FINAL_REST_SECONDS), task.lasts) + _LEEWAY_SECONDS
    if last - image.repetition <= seconds <= longest:
        return ""
    volumes = f"{image.volumes} volume{'s' if image.volumes > 1 else ''} of {image.repetition:g} s"
    return (
        f"it lasts {seconds:g} s ({volumes}), but the last event of {task.label} ends at {last:g} s"
    )


def _why_unusable(scan: ConvertedSeries, task: Task, repeats: Sequence[ConvertedSeries]) -> str:
    """Why a run cannot serve its task, beside the task's other ``repeats``; or nothing."""
    where = f"in [series.{scan.series.number}] of the protocol"
    if scan.fault:
        return scan.fault
    if not scan.image.repetition:
        return f"its headers have no repetition time; set repetition_time {where}"
    is_repeated = any(
        not other.fault
        and abs(other.image.edge / scan.image.edge - 1) < _SAME_EDGE_TOLERANCE
        and _paradigm_share(other, task) >= _WHOLE_SHARE
        for other in repeats
    )
    aborted = f"aborted, or not this task: {_length_doubt(scan, task) or 'it is too short'}"
    if scan.kind is Kind.SHORT and scan.image.volumes >= LEAST_VOLUMES:
        return f'it has the headers of a field map; to use it, set use_as = "run" {where}'
    if scan.kind is Kind.SHORT:
        return f"{aborted}; no protocol can use a run of under {LEAST_VOLUMES} volumes"
    least_share = _WHOLE_SHARE if is_repeated else _LEAST_SHARE
    if _paradigm_share(scan, task) < least_share and scan.override.use_as != RUN:
        return f'{aborted}; to use it, set use_as = "run" {where}'
    return ""


def _leave_unassigned(exam: Exam, scan: ConvertedSeries) -> None:
    """Pass over a run that no task takes. The report names a whole one, as it may be misnamed."""
    if scan.fault:
        exam.skipped.append(DataError(exam.pass_over(scan, scan.fault)))
        return
    remedy = "add it to a task's series, or to ignore in [series]"
    exam.pass_over(scan, f"a run that no task of the protocol takes; {remedy}")
    exam.unassigned.append(
        f"S{scan.name[1:]}, {scan.image.volumes} volumes of {scan.image.repetition:g} s, is a "
        f"run that no task takes. It may be a task under another name; in the protocol, {remedy}."
    )


def _has_original(scan: ConvertedSeries, runs: Sequence[ConvertedSeries]) -> bool:
    """Whether a computed series has its original among ``runs``, which is stored just before it."""
    label = scan.series.label
    near = (run for run in runs if run.images and run.series.label < label)
    nearest = max(near, key=lambda run: run.series.label, default=None)
    return bool(nearest and nearest.image.shape == scan.image.shape and may_overlap(nearest, scan))


def assign_runs(exam: Exam, scans: Sequence[ConvertedSeries], protocol: Protocol) -> None:
    """Give the ``exam`` its runs. A task fails if it has time series, and none can serve."""
    candidates = [scan for scan in scans if scan.kind in (Kind.RUN, Kind.SHORT)]
    tasks = {scan.series.label: _task_of(scan, protocol) for scan in candidates}
    lost: dict[str, list[DualresError]] = {}

    def lose(task: Task, scan: ConvertedSeries, cause: str) -> None:
        error = with_task_and_session(DataError(exam.pass_over(scan, cause)), f"task-{task.label}")
        lost.setdefault(task.label, []).append(error)

    for scan in candidates:
        task = tasks[scan.series.label]
        if not task:
            if scan.kind is Kind.RUN:
                _leave_unassigned(exam, scan)
            continue
        repeats = [other for other in candidates if tasks[other.series.label] is task]
        if fault := _why_unusable(scan, task, repeats):
            lose(task, scan, fault)
        else:
            exam.runs.append(TaskRun(scan, task, _length_doubt(scan, task)))
            exam.outcomes[scan.series.label] = f"task {task.label}"
    for scan in scans:
        if scan.kind not in (Kind.OTHER, Kind.COPY, Kind.COMPUTED):
            continue
        is_time_series = scan.image.volumes >= LEAST_VOLUMES if scan.images else True
        task = _task_of(scan, protocol) if is_time_series else None
        if task and not any(run.task is task for run in exam.runs):
            lose(task, scan, scan.fault)
        elif scan.kind is Kind.COMPUTED and is_time_series and not _has_original(scan, candidates):
            text = exam.pass_over(scan, f"{scan.fault}, whose original is not there")
            exam.unassigned.append(text)
    for name, errors in lost.items():
        has_run = any(run.task.label == name for run in exam.runs)
        (exam.skipped if has_run else exam.failed).extend(errors)
