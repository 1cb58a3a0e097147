"""Which run is of which task, by the protocol, and whether its length suits that."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..datasets.design.designs import LEAST_VOLUMES
from ..datasets.layout.index import attributed
from ..errors import DataError, DualresError, ParameterError
from .exam import Exam, TaskRun
from .kinds import Kind, Scan
from .protocol import Protocol, Task

#: A run that holds less of its paradigm than the first share was aborted, if a whole one repeats
#: it; and one with less than the second in any case.
_WHOLE, _USABLE = 0.9, 0.5
#: A run may go on for its paradigm's longest rest, or for this many seconds, and a little more.
_REST, _LEEWAY = 30.0, 10.0


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:] + "."


def _task_of(scan: Scan, protocol: Protocol) -> Task | None:
    tasks = [
        task for task in protocol.tasks if task.series.takes(scan.series.number, scan.description)
    ]
    if tasks[1:]:
        raise ParameterError.at(
            protocol.path,
            f"{scan.name} suits both {tasks[0].label} and {tasks[1].label}; narrow their series.",
        )
    return tasks[0] if tasks else None


def _share(scan: Scan, task: Task) -> float:
    """How much of the paradigm a run holds, up to its last event."""
    return scan.image.volumes * scan.image.repetition / max(end for _, end in task.spans)


def _length_doubt(scan: Scan, task: Task) -> str:
    image, (starts, ends) = scan.image, np.transpose(task.spans)
    seconds, last = image.volumes * image.repetition, ends.max()
    rests = starts - np.maximum.accumulate(np.r_[0, ends[:-1]])
    longest = max(last + max(rests.max(), _REST), task.lasts) + _LEEWAY
    if last - image.repetition <= seconds <= longest:
        return ""
    volumes = f"{image.volumes} volumes of {image.repetition:g} s"
    return (
        f"it lasts {seconds:g} s ({volumes}), but the last event of {task.label} ends at {last:g} s"
    )


def with_numbered_runs(scans: Sequence[Scan], protocol: Protocol) -> list[Scan]:
    """The scans, of which one that the protocol gives by its number is a run whatever it seemed."""
    numbers = {number: task for task in protocol.tasks for number in task.series.numbers}

    def as_told(scan: Scan) -> Scan:
        long = scan.images and scan.image.volumes >= LEAST_VOLUMES
        told = scan.series.number in numbers and long
        return replace(scan, kind=Kind.RUN, fault=scan.gaps) if told else scan

    scans = list(map(as_told, scans))
    runs = [scan.series.number for scan in scans if scan.kind in (Kind.RUN, Kind.SHORT)]
    for number, task in numbers.items():
        if (count := runs.count(number)) != 1:
            fault = "several studies have" if count else "is no run of this exam"
            raise ParameterError.at(
                protocol.path,
                f"[tasks.{task.label}] names series {number}, which {fault}; list the series "
                "without --protocol, and give another number or a pattern.",
            )
    return scans


def assign_runs(exam: Exam, scans: Sequence[Scan], protocol: Protocol) -> None:
    """Give the ``exam`` its runs. A task fails if it has series in time, and none can serve."""
    candidates = [scan for scan in scans if scan.kind in (Kind.RUN, Kind.SHORT)]
    tasks = {scan.series.label: _task_of(scan, protocol) for scan in candidates}
    lost: dict[str, list[DualresError]] = {}

    def lose(task: Task, text: str) -> None:
        error = attributed(DataError(_sentence(text)), f"task-{task.label}")
        lost.setdefault(task.label, []).append(error)

    for scan in candidates:
        if not (task := tasks[scan.series.label]):
            if scan.kind is Kind.RUN:
                fate = scan.fault or "a run that no task of the protocol takes"
                exam.fates[scan.series.label] = f"passed over: {fate}"
                exam.skipped.append(DataError(_sentence(f"{scan.name} is passed over: {fate}")))
            continue
        fault = scan.fault
        if not fault and not scan.image.repetition:
            fault = "its headers have no repetition time"
        if not fault:
            repeated = any(
                tasks[other.series.label] is task
                and not other.fault
                and abs(other.image.edge / scan.image.edge - 1) < 0.03
                and _share(other, task) >= _WHOLE
                for other in candidates
            )
            if scan.kind is Kind.SHORT or _share(scan, task) < (_WHOLE if repeated else _USABLE):
                fault = (
                    f"aborted, or not this task: {_length_doubt(scan, task) or 'it is too short'}"
                )
        if fault:
            exam.fates[scan.series.label] = f"passed over: {fault}"
            lose(task, f"{scan.name} is passed over: {fault}")
        else:
            exam.runs.append(TaskRun(scan, task, _length_doubt(scan, task)))
            exam.fates[scan.series.label] = f"task {task.label}"
    for scan in scans:
        in_time = scan.kind is Kind.OTHER and scan.images and scan.image.volumes >= LEAST_VOLUMES
        task = _task_of(scan, protocol) if in_time else None
        if task and not any(run.task is task for run in exam.runs):
            lose(task, f"{scan.name} is passed over: {scan.fault}; to use it, give its number")
    for name, errors in lost.items():
        served = any(run.task.label == name for run in exam.runs)
        (exam.skipped if served else exam.failed).extend(errors)
