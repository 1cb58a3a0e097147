"""Which series serves as what, by the site's protocol; and what becomes of each of the others."""

from collections.abc import Sequence
from dataclasses import replace

from ..datasets.design.designs import LEAST_VOLUMES
from ..errors import DataError, ParameterError
from ..notices import Code, Notice
from .anatomy import assign_anatomy
from .canvas import placed_among
from .copies import with_copies_passed_over
from .exam import Exam
from .field_maps import assign_measured, assign_opposed, name_unused, opposed_among
from .kinds import MEASURED, ConvertedSeries, Kind
from .lesion import Drawn
from .overrules import FIELD_MAP, RUN
from .protocol import Protocol
from .runs import assign_runs

_UNUSED = {
    Kind.DRAWING: "not the lesion; if it is, give it with --lesion-mask",
    Kind.SHORT: "too short for a run, and no field map",
    Kind.SINGLE_BAND: "the single-band reference of no run that is used",
    Kind.ANATOMY: "not the protocol's anatomy",
    Kind.FLAIR: "not the protocol's flair",
    Kind.T2W: "not the protocol's t2w",
}


def _as_told(scan: ConvertedSeries, protocol: Protocol) -> ConvertedSeries:
    """A series of the kind that the protocol gives it, whatever it seemed."""
    if not scan.images:
        return scan
    if scan.overrule.use_as == FIELD_MAP:
        kind = Kind.FIELD_MAP if scan.image.guess[1] in MEASURED else Kind.SHORT
        return replace(scan, kind=kind, fault=scan.gaps)
    is_numbered = any(t.series.numbers and scan.is_among(t.series) for t in protocol.tasks)
    if (is_numbered or scan.overrule.use_as == RUN) and scan.image.volumes >= LEAST_VOLUMES:
        return replace(scan, kind=Kind.RUN, fault=scan.gaps)
    return scan


def _require_numbered_series(scans: Sequence[ConvertedSeries], protocol: Protocol) -> None:
    """A number is of one exam, so a protocol that was written for another must not pass."""
    originals = [scan for scan in scans if scan.kind is not Kind.COPY]
    runs = [scan for scan in originals if scan.kind in (Kind.RUN, Kind.SHORT)]
    for task in protocol.tasks:
        for number in task.series.numbers:
            if (count := sum(number in scan.series.numbers for scan in runs)) != 1:
                fault = "several series have" if count else "is no run of this exam"
                raise ParameterError.at(
                    protocol.path,
                    f"[tasks.{task.label}] names series {number}, which {fault}; list the series "
                    "without --protocol, and give another number or a pattern.",
                )
    for number in protocol.overrules:
        if not any(number in scan.series.numbers for scan in scans):
            raise ParameterError.at(
                protocol.path,
                f"it has a [series.{number}], and this exam has no such series; remove that table, "
                "which is for one exam only.",
            )


def _assign_single_bands(exam: Exam, scans: Sequence[ConvertedSeries]) -> None:
    """A scanner stores a single-band reference just before its run."""
    for k, run in enumerate(exam.runs):
        for scan in scans:
            before = 0 < run.scan.series.label - scan.series.label <= 2
            if (
                before
                and scan.series.label not in exam.fates
                and scan.image.shares_grid_with(run.scan.image)
            ):
                exam.runs[k] = replace(run, single_band=scan)
                exam.fates[scan.series.label] = (
                    f"single-band reference of series {run.scan.series.number}"
                )
                break


def _place_lesion(exam: Exam, subject: str) -> None:
    """Keep the lesion only if its series or the scanner's coordinates lead to the anatomy."""
    if not (lesion := exam.lesion):
        return
    anatomy = exam.anatomy
    fate = "lesion"
    exam.lesion, notices = placed_among(lesion, exam.canvases(subject)) if anatomy else (None, [])
    exam.lesion_notices += notices
    if not exam.lesion:
        redraw = f"draw it on {anatomy.name if anatomy else 'a T1w series of this exam'}"
        fate = (
            f"passed over: it is not in the coordinates of the anatomy; add its series, or {redraw}"
        )
        text = f"The lesion from {lesion.source} is {fate}."
        exam.lesion_notices.append(Notice(Code.MASK_UNUSED, text))
    if lesion.scan:
        exam.fates[lesion.scan.series.label] = fate


def _day_of(exam: Exam) -> bytes:
    days = {run.scan.series.day for run in exam.runs}
    if len(days) > 1:
        raise DataError(
            f"The tasks were scanned on {len(days)} days, and surgery may lie between them; give "
            "each visit a folder of its own."
        )
    return days.pop() if days else b""


def assign(
    scans: Sequence[ConvertedSeries], protocol: Protocol, lesion: Drawn | None, subject: str
) -> Exam:
    """The exam among the ``scans``. Only anatomical ones may be of another day than the runs."""
    exam = Exam(lesion=lesion)
    for scan in (scan for scan in scans if scan.is_among(protocol.ignore)):
        exam.pass_over(
            scan, "the protocol ignores it; to use it, take it out of ignore in [series]"
        )
    told = [_as_told(scan, protocol) for scan in scans if scan.series.label not in exam.fates]
    told = with_copies_passed_over(told, protocol)
    _require_numbered_series([*told, *(s for s in scans if s.series.label in exam.fates)], protocol)

    for_the_field = {one.scan.series.label for each in opposed_among(told) for one in each.images}
    assign_runs(exam, [scan for scan in told if scan.series.label not in for_the_field], protocol)
    day = _day_of(exam)
    of_the_day = (s for s in told if s.series.day == day or s.overrule.use_as == FIELD_MAP)
    sound = [scan for scan in of_the_day if not scan.fault]
    assign_opposed(exam, opposed_among(sound))
    name_unused(exam, sound)
    assign_measured(exam, [scan for scan in sound if scan.kind is Kind.FIELD_MAP])
    _assign_single_bands(exam, [scan for scan in sound if scan.kind is Kind.SINGLE_BAND])
    assign_anatomy(exam, told, protocol, day)
    _place_lesion(exam, subject)

    for scan in (scan for scan in told if scan.series.label not in exam.fates):
        cause = _UNUSED.get(scan.kind, "of another day")
        if scan.kind in (Kind.FLAIR, Kind.T2W) and not exam.anatomy:
            cause = "there is no T1w series; add one, or give the anatomy's number in [anatomy]"
        elif scan.series.label in for_the_field:
            cause = "of another day"
        exam.pass_over(scan, scan.fault or cause)
    return exam
