"""Which series serves as what, by the site's protocol; and what becomes of each of the others."""

from collections.abc import Sequence
from dataclasses import replace

from ..datasets.design.designs import LEAST_VOLUMES
from ..errors import DataError, ParameterError
from ..notices import Code, Notice
from .anatomy import assign_anatomy
from .copies import with_copies_passed_over
from .exam import Exam
from .field_maps import assign_measured, assign_opposed, opposed_among, warn_of_unused_opposed
from .kinds import MEASURED_SUFFIXES, ConvertedSeries, Kind
from .lesion import DrawnLesion
from .lesion_series import placed_among
from .protocol import Protocol
from .runs import assign_runs
from .series_overrides import FIELD_MAP, RUN

#: Why a series of each kind is passed over, if nothing took it.
_WHY_UNUSED = {
    Kind.DRAWING: "not the lesion; if it is, give it with --lesion-mask",
    Kind.SHORT: "too short for a run, and no field map",
    Kind.SINGLE_BAND: "the single-band reference of no run that is used",
    Kind.ANATOMY: "not the protocol's anatomy",
    Kind.FLAIR: "not the protocol's flair",
    Kind.T2W: "not the protocol's t2w",
}


def _with_protocols_kind(scan: ConvertedSeries, protocol: Protocol) -> ConvertedSeries:
    """A series of the kind that the protocol gives it, whatever it seemed."""
    if not scan.images:
        return scan
    if scan.override.use_as == FIELD_MAP:
        kind = Kind.FIELD_MAP if scan.image.guess[1] in MEASURED_SUFFIXES else Kind.SHORT
        return replace(scan, kind=kind, fault=scan.gaps)
    is_numbered = any(task.series.numbers and scan.is_among(task.series) for task in protocol.tasks)
    if (is_numbered or scan.override.use_as == RUN) and scan.image.volumes >= LEAST_VOLUMES:
        return replace(scan, kind=Kind.RUN, fault=scan.gaps)
    return scan


def _require_numbered_series(scans: Sequence[ConvertedSeries], protocol: Protocol) -> None:
    """Refuse a protocol whose series numbers do not suit this exam, as it is for another."""
    originals = [scan for scan in scans if scan.kind is not Kind.COPY]
    runs = [scan for scan in originals if scan.kind in (Kind.RUN, Kind.SHORT)]
    for task in protocol.tasks:
        for number in task.series.numbers:
            count = sum(number in scan.series.numbers for scan in runs)
            if count != 1:
                fault = "several series have" if count else "is no run of this exam"
                raise ParameterError.at(
                    protocol.path,
                    f"[tasks.{task.label}] names series {number}, which {fault}; list the series "
                    "without --protocol, and give another number or a pattern.",
                )
    for number in protocol.overrides:
        if not any(number in scan.series.numbers for scan in scans):
            raise ParameterError.at(
                protocol.path,
                f"it has a [series.{number}], and this exam has no such series; remove that table, "
                "which is for one exam only.",
            )


def _assign_single_bands(exam: Exam, scans: Sequence[ConvertedSeries]) -> None:
    """Give each run its single-band reference, which a scanner stores just before it."""
    for k, run in enumerate(exam.runs):
        for scan in scans:
            is_just_before = 0 < run.scan.series.label - scan.series.label <= 2
            is_unused = scan.series.label not in exam.outcomes
            if is_just_before and is_unused and scan.image.shares_grid_with(run.scan.image):
                exam.runs[k] = replace(run, single_band=scan)
                exam.outcomes[scan.series.label] = (
                    f"single-band reference of series {run.scan.series.number}"
                )
                break


def _place_lesion(exam: Exam, subject: str) -> None:
    """Keep the lesion only if its series or the scanner's coordinates lead to the anatomy."""
    lesion = exam.lesion
    if not lesion:
        return
    anatomy = exam.anatomy
    outcome = "lesion"
    exam.lesion = None
    if anatomy:
        exam.lesion, notices = placed_among(lesion, exam.anatomical_series(subject))
        exam.lesion_notices += notices
    if not exam.lesion:
        redraw = f"draw it on {anatomy.name if anatomy else 'a T1w series of this exam'}"
        outcome = (
            f"passed over: it is not in the coordinates of the anatomy; add its series, or {redraw}"
        )
        text = f"The lesion from {lesion.source} is {outcome}."
        exam.lesion_notices.append(Notice(Code.MASK_UNUSED, text))
    if lesion.scan:
        exam.outcomes[lesion.scan.series.label] = outcome


def _day_of(exam: Exam) -> bytes:
    """The StudyDate of the exam's runs. Runs of several days are refused."""
    days = {run.scan.series.day for run in exam.runs}
    if len(days) > 1:
        raise DataError(
            f"The tasks were scanned on {len(days)} days, and surgery may lie between them; give "
            "each visit a folder of its own."
        )
    return days.pop() if days else b""


def assign(
    scans: Sequence[ConvertedSeries], protocol: Protocol, lesion: DrawnLesion | None, subject: str
) -> Exam:
    """The exam among the ``scans``. Only anatomical ones may be of another day than the runs."""
    exam = Exam(lesion=lesion)
    ignored = [scan for scan in scans if scan.is_among(protocol.ignore)]
    for scan in ignored:
        exam.pass_over(
            scan, "the protocol ignores it; to use it, take it out of ignore in [series]"
        )
    considered = [
        _with_protocols_kind(scan, protocol)
        for scan in scans
        if scan.series.label not in exam.outcomes
    ]
    considered = with_copies_passed_over(considered, protocol)
    _require_numbered_series([*considered, *ignored], protocol)

    for_the_field = {
        image.scan.series.label
        for estimate in opposed_among(considered)
        for image in estimate.images
    }
    assign_runs(
        exam, [scan for scan in considered if scan.series.label not in for_the_field], protocol
    )
    day = _day_of(exam)
    of_the_day = (
        scan for scan in considered if scan.series.day == day or scan.override.use_as == FIELD_MAP
    )
    faultless = [scan for scan in of_the_day if not scan.fault]
    assign_opposed(exam, opposed_among(faultless))
    warn_of_unused_opposed(exam, faultless)
    assign_measured(exam, [scan for scan in faultless if scan.kind is Kind.FIELD_MAP])
    _assign_single_bands(exam, [scan for scan in faultless if scan.kind is Kind.SINGLE_BAND])
    assign_anatomy(exam, considered, protocol, day)
    _place_lesion(exam, subject)

    for scan in considered:
        if scan.series.label in exam.outcomes:
            continue
        cause = _WHY_UNUSED.get(scan.kind, "of another day")
        if scan.kind in (Kind.FLAIR, Kind.T2W) and not exam.anatomy:
            cause = "there is no T1w series; add one, or give the anatomy's number in [anatomy]"
        elif scan.series.label in for_the_field:
            cause = "of another day"
        exam.pass_over(scan, scan.fault or cause)
    return exam
