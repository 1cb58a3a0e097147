"""Which series serves as what, by the site's protocol; and what becomes of each of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..datasets.layout.index import attributed
from ..datasets.surroundings.choice import ENOUGH, brain_share
from ..errors import DataError, DualresError, NothingMatchedError, ParameterError
from ..geometry.grids import same_grid
from ..geometry.sameness import shared_lattice
from ..notices import Code, Notice
from .convert import Converted
from .kinds import MEASURED, Kind, Scan
from .lesion import Drawn
from .protocol import Protocol, Task

#: A run that holds less of its paradigm than the first share was aborted, if a whole one repeats
#: it; and one with less than the second in any case.
_WHOLE, _USABLE = 0.9, 0.5
#: A run may go on for its paradigm's longest rest, or for this many seconds, and a little more.
_REST, _LEEWAY = 30.0, 10.0


@dataclass(frozen=True)
class TaskRun:
    """A run of a ``task``, with the ``doubt`` about its length and its single-band reference."""

    scan: Scan
    task: Task
    doubt: str = ""
    single_band: Scan | None = None


@dataclass
class Exam:
    """What is imported. ``fields`` has each field map's images by their suffixes, under its label.

    ``fates`` says what became of each series, by its label. ``skipped`` are the runs that are left
    out, ``failed`` the tasks that thereby have none, and ``notices`` concern all tasks.
    """

    runs: list[TaskRun] = field(default_factory=list)
    anatomy: Scan | None = None
    fields: dict[int, dict[str, Converted]] = field(default_factory=dict)
    opposed: list[Scan] = field(default_factory=list)
    lesion: Drawn | None = None
    fates: dict[int, str] = field(default_factory=dict)
    skipped: list[DualresError] = field(default_factory=list)
    failed: list[DualresError] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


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


def _assign_runs(exam: Exam, candidates: Sequence[Scan], protocol: Protocol) -> None:
    tasks = {scan.series.label: _task_of(scan, protocol) for scan in candidates}
    lost: dict[str, list[DualresError]] = {}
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
            error = DataError(_sentence(f"{scan.name} is passed over: {fault}"))
            lost.setdefault(task.label, []).append(attributed(error, f"task-{task.label}"))
        else:
            exam.runs.append(TaskRun(scan, task, _length_doubt(scan, task)))
            exam.fates[scan.series.label] = f"task {task.label}"
    for name, errors in lost.items():
        served = any(run.task.label == name for run in exam.runs)
        (exam.skipped if served else exam.failed).extend(errors)


def _share_a_grid(a: Converted, b: Converted) -> bool:
    return same_grid(a.shape[:3], a.affine, b.shape[:3], b.affine)


def _is_for_the_field(scan: Scan, scans: Sequence[Scan]) -> bool:
    """Whether a short echo-planar series was scanned as a field map, or against a run."""
    way = str(scan.image.keys.get("PhaseEncodingDirection", ""))
    if not (way and "TotalReadoutTime" in scan.image.keys):
        return False
    back = way[0] if way.endswith("-") else f"{way}-"
    runs = (each.image for each in scans if each.kind is Kind.RUN and not each.fault)
    return scan.image.guess[1] == "epi" or any(
        run.keys.get("PhaseEncodingDirection") == back for run in runs
    )


def _assign_fields(exam: Exam, scans: Sequence[Scan]) -> None:
    """A phase without a magnitude of its own takes that of the nearest series on its grid."""
    parts = {
        scan.series.label: {i.guess[1]: i for i in scan.images if i.guess[1] in MEASURED}
        for scan in scans
    }
    magnitudes = {k: own for k, own in parts.items() if all("magnitude" in key for key in own)}
    first = {scan.series.label: scan.image for scan in scans}
    for label in (label for label in parts if label not in magnitudes):
        own, used = parts[label], [label]
        if not any("magnitude" in key for key in own):
            alike = [k for k in magnitudes if _share_a_grid(first[label], first[k])]
            used += sorted(alike, key=lambda k: (abs(k - label), k))[:1]
            own = {key: image for k in used for key, image in parts[k].items()}
        if any("magnitude" in key for key in own) and ("phase1" in own) == ("phase2" in own):
            exam.fields[label] = own
            exam.fates |= dict.fromkeys(used, "field map")
    for label in parts.keys() - exam.fates.keys():
        exam.fates[label] = "passed over: part of a field map whose other part is missing"


def _assign_single_bands(exam: Exam, scans: Sequence[Scan]) -> None:
    """A scanner stores a single-band reference just before its run."""
    for k, run in enumerate(exam.runs):
        for scan in scans:
            before = 0 < run.scan.series.label - scan.series.label <= 2
            if (
                before
                and scan.series.label not in exam.fates
                and _share_a_grid(scan.image, run.scan.image)
            ):
                exam.runs[k] = replace(run, single_band=scan)
                exam.fates[scan.series.label] = (
                    f"single-band reference of series {run.scan.series.number}"
                )
                break


def _is_drawn_on(lesion: Drawn, scan: Scan) -> bool:
    if lesion.series:
        return scan.series.header.get("SeriesInstanceUID") in lesion.series
    return shared_lattice(lesion.mask.mask.shape, lesion.mask.affine, scan.image.affine) is not None


def _assign_anatomy(exam: Exam, scans: Sequence[Scan], protocol: Protocol, day: bytes) -> None:
    choice, lesion = protocol.anatomy, exam.lesion
    volumes = [s for s in scans if s.images and s.image.volumes == 1 and s.image.shape[2] > 1]
    if choice:
        wanted = [s for s in volumes if choice.takes(s.series.number, s.description)]
        # The site knows what it is; but a series that lacks files stays unusable.
        sound = [s for s in wanted if s.kind is Kind.OTHER or not s.fault]
        if not sound:
            raise NothingMatchedError.at(
                protocol.path,
                "no whole 3D series suits its [anatomy]; check that, or leave it out.",
            )
    else:
        sound = [s for s in volumes if s.kind is Kind.ANATOMY and not s.fault]
    if not sound:
        return
    shares = {scan.series.label: brain_share(scan.image.path) for scan in sound}

    def merit(scan: Scan) -> tuple[object, ...]:
        whole = shares[scan.series.label] >= ENOUGH * max(shares.values())
        marked, original = (
            bool(lesion and _is_drawn_on(lesion, scan)),
            "DERIVED" not in scan.image.types,
        )
        return (
            whole,
            marked,
            scan.series.day == day,
            original,
            -round(scan.image.edge, 1),
            scan.series.label,
        )

    exam.anatomy = chosen = max(sound, key=merit)
    for scan in sound:
        exam.fates[scan.series.label] = f"passed over: series {chosen.series.number} is the anatomy"
    exam.fates[chosen.series.label] = "anatomy"
    if chosen.series.day != day:
        text = f"The anatomy, {chosen.name}, is of another day; check that no surgery lies between."
        exam.notices.append(Notice(Code.OTHER_SESSION, text))


def _place_lesion(exam: Exam) -> None:
    """Keep the lesion only if the scanner's coordinates lead from it to the anatomy."""
    if not (lesion := exam.lesion):
        return
    anatomy, fate = exam.anatomy, "lesion"
    frame = anatomy and anatomy.series.header.get("FrameOfReferenceUID")
    redraw = f"draw it on {anatomy.name if anatomy else 'a T1w series of this exam'}"
    if not anatomy or (lesion.frame and frame and lesion.frame != frame):
        fate, exam.lesion = "passed over: it is not in the coordinates of the anatomy", None
        text = f"The lesion from {lesion.source} is {fate}; {redraw}."
        exam.notices.append(Notice(Code.MASK_UNUSED, text))
    elif not _is_drawn_on(lesion, anatomy):
        text = (
            f"The lesion from {lesion.source} was drawn on another image than the anatomy, and is "
            f"placed by the scanner's coordinates alone; check its outline, or {redraw}."
        )
        exam.notices.append(Notice(Code.SPACE_ASSUMED, text))
    if lesion.scan:
        exam.fates[lesion.scan.series.label] = fate


def _require_numbers(scans: Sequence[Scan], protocol: Protocol) -> None:
    """A number that the protocol gives must be a run's."""
    runs = {scan.series.number for scan in scans if scan.kind in (Kind.RUN, Kind.SHORT)}
    for task in protocol.tasks:
        for number in set(task.series.numbers) - runs:
            raise ParameterError.at(
                protocol.path,
                f"[tasks.{task.label}] names series {number}, which is no run of this exam; run "
                "the command without --protocol to list the series.",
            )


def assign(scans: Sequence[Scan], protocol: Protocol, lesion: Drawn | None) -> Exam:
    """The exam among the ``scans``. Only the anatomy may be of another day than the runs."""
    _require_numbers(scans, protocol)
    exam = Exam(lesion=lesion)
    short = [scan for scan in scans if scan.kind is Kind.SHORT and not scan.fault]
    opposed = {scan.series.label: scan for scan in short if _is_for_the_field(scan, scans)}
    runs = [s for s in scans if s.kind in (Kind.RUN, Kind.SHORT) and s.series.label not in opposed]
    _assign_runs(exam, runs, protocol)
    days = {run.scan.series.day for run in exam.runs}
    if len(days) > 1:
        raise DataError(
            f"The tasks were scanned on {len(days)} days, and surgery may lie between them; give "
            "each visit a folder of its own."
        )
    day = days.pop() if days else b""
    sound = [scan for scan in scans if scan.series.day == day and not scan.fault]
    exam.opposed = [scan for scan in sound if scan.series.label in opposed]
    exam.fates |= {scan.series.label: "field map" for scan in exam.opposed}
    _assign_fields(exam, [scan for scan in sound if scan.kind is Kind.FIELD_MAP])
    _assign_single_bands(exam, [scan for scan in sound if scan.kind is Kind.SINGLE_BAND])
    _assign_anatomy(exam, scans, protocol, day)
    _place_lesion(exam)
    unused = {
        Kind.SEGMENTATION: "not the lesion; if it is, give it with --lesion-mask",
        Kind.SHORT: "too short for a run, and no field map",
        Kind.SINGLE_BAND: "the single-band reference of no run that is used",
        Kind.ANATOMY: "not the protocol's anatomy",
    }
    for scan in scans:
        reason = scan.fault or unused.get(scan.kind, "of another day")
        exam.fates.setdefault(scan.series.label, f"passed over: {reason}")
    return exam
