"""Which series serves as what, by the site's protocol; and what becomes of each of the others."""

from collections.abc import Sequence
from dataclasses import replace

from ..errors import DataError
from ..geometry.grids import same_grid
from ..notices import Code, Notice
from .anatomy import assign_anatomy
from .canvas import placed_among
from .convert import Converted
from .exam import Exam
from .kinds import MEASURED, Kind, Scan
from .lesion import Drawn
from .protocol import Protocol
from .runs import assign_runs, with_numbered_runs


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


def _place_lesion(exam: Exam, subject: str) -> None:
    """Keep the lesion only if its series or the scanner's coordinates lead to the anatomy."""
    if not (lesion := exam.lesion):
        return
    anatomy, fate = exam.anatomy, "lesion"
    exam.lesion, notices = placed_among(lesion, exam.canvases(subject)) if anatomy else (None, [])
    exam.lesion_notices += notices
    if not exam.lesion:
        fate = "passed over: it is not in the coordinates of the anatomy"
        redraw = f"draw it on {anatomy.name if anatomy else 'a T1w series of this exam'}"
        text = f"The lesion from {lesion.source} is {fate}; add its series, or {redraw}."
        exam.lesion_notices.append(Notice(Code.MASK_UNUSED, text))
    if lesion.scan:
        exam.fates[lesion.scan.series.label] = fate


def assign(scans: Sequence[Scan], protocol: Protocol, lesion: Drawn | None, subject: str) -> Exam:
    """The exam among the ``scans``. Only anatomical ones may be of another day than the runs."""
    scans, exam = with_numbered_runs(scans, protocol), Exam(lesion=lesion)
    short = [scan for scan in scans if scan.kind is Kind.SHORT and not scan.fault]
    opposed = {scan.series.label: scan for scan in short if _is_for_the_field(scan, scans)}
    assign_runs(exam, [scan for scan in scans if scan.series.label not in opposed], protocol)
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
    assign_anatomy(exam, scans, protocol, day)
    _place_lesion(exam, subject)
    unused = {
        Kind.SEGMENTATION: "not the lesion; if it is, give it with --lesion-mask",
        Kind.SHORT: "too short for a run, and no field map",
        Kind.SINGLE_BAND: "the single-band reference of no run that is used",
        Kind.ANATOMY: "not the protocol's anatomy",
        Kind.FLAIR: "not the protocol's flair" if exam.anatomy else "there is no T1w series",
        Kind.T2W: "not the protocol's t2w" if exam.anatomy else "there is no T1w series",
    }
    for scan in scans:
        reason = scan.fault or unused.get(scan.kind, "of another day")
        exam.fates.setdefault(scan.series.label, f"passed over: {reason}")
    return exam
