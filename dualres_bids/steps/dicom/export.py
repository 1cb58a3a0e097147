"""Export results as DICOM, in the study of the anatomical series that they are registered to."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydicom.uid import UID

from ...datasets.layout.index import attributed
from ...errors import DataError, DualresError
from ...files import digest_of, scratch, write_bytes, writing
from ...images.dicom import destination
from ...images.dicom.privacy import Identifiers
from ...images.dicom.series import Series
from ...images.dicom.study import encoded
from ...processes import Helpers
from ...records.results import Result, in_own_colours, told_apart
from ...reports.dicom.series import Derived, Target, derived_series, short_title
from ...reports.findings.briefing import Remarks
from ...workers import Workers
from .eligibility import EXPORT_CODES, place_on


@dataclass
class Export:
    """The ``targets`` with their results; and what was ``refused``, as the report has it.

    Once it is written, it has ``files``, and a line about each folder as its ``listing``.
    """

    targets: list[Target] = field(default_factory=list)
    refused: list[DualresError] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    listing: list[str] = field(default_factory=list)
    #: False if just those files were there already.
    written: bool = False
    revision: str = ""
    #: The digest of all that decides its objects, but for an approval.
    content: str = ""


def _on_one(
    series: Series, results: list[Result], known: Identifiers, check_placement: bool, partly: bool
) -> Export:
    """A result that cannot be exported is an error; or with ``partly``, it is left out."""
    export = Export()
    placed = []
    for result in results:
        try:
            placed.append(place_on(series, result, check_placement))
        except DualresError as error:
            if not partly:
                raise
            refusal = type(error)(f"{known.hidden(result.title)}, {known.hidden_in(error)}")
            refusal.file = known.hidden_in(error).file
            name = result.fit_file.name if result.fit_file else ""
            export.refused.append(attributed(refusal, name))
            export.left_out.append(f"{result.title} is left out: {error.cause}")
    export.targets = [Target(series, placed)] if placed else []
    export.warnings = [
        f"{known.hidden(each.result.title)}: {notice.message}"
        for each in placed
        for notice in each.result.summary.notices
        if notice.code in EXPORT_CODES
    ]
    export.warnings += [
        f"{name} is not a slice of the volume, and is set aside." for name in series.strays
    ]
    return export


def _why_apart(series: Series, own: Export, main: Export) -> DualresError | None:
    """Why a further series cannot have what the ``main`` one has."""
    if series.header.StudyInstanceUID != main.targets[0].series.header.StudyInstanceUID:
        return DataError("It is of another study than the first; export on it by itself.")
    elsewhere = set(map(str, main.refused))
    return next((error for error in own.refused if str(error) not in elsewhere), None)


def plan_export(
    sources: Iterable[Series],
    fallback: Callable[[], Series] | None,
    results: list[Result],
    known: Identifiers,
    check_placement: bool,
    partly: bool,
) -> Export:
    """The export on each of the ``sources`` that takes the results; or else on the ``fallback``.

    What cannot be exported is an error; or with ``partly``, only if nothing can.
    """
    results = told_apart(in_own_colours(results), short_title)
    plans = [(each, _on_one(each, results, known, check_placement, partly)) for each in sources]
    if fallback and not any(own.targets for _, own in plans):
        series = fallback()
        plans.append((series, _on_one(series, results, known, check_placement, partly)))
    if not (main := next((own for _, own in plans if own.targets), None)):
        raise plans[0][1].refused[0]
    for series, own in (each for each in plans if each[1] is not main):
        if not (error := _why_apart(series, own, main)):
            main.targets += own.targets
            main.warnings = list(dict.fromkeys(main.warnings + own.warnings))
            continue
        text = f"Nothing is exported on series {series.header.get('SeriesNumber')}"
        refusal = type(error)(f"{text}. {error}")
        if not partly:
            raise refusal
        main.refused.append(refusal)
        main.left_out.append(f"{text}, which the maps could not be placed on.")
    return main


def _written(derived: Derived, work: Path, workers: Workers) -> list[tuple[Path, str]]:
    """A series' files in the scratch folder ``work``, each with its digest."""

    def write(file: tuple[int, bytes]) -> tuple[Path, str]:
        number, content = file
        (path := work / f"{derived.folder}-{number}").write_bytes(content)
        return path, digest_of(content)

    return list(workers.map(write, enumerate(derived.files())))


def write_export(
    targets: Sequence[Target],
    remarks: Remarks,
    revision: str,
    record_of: Callable[[str], bytes],
    out_dir: Path,
    helpers: Helpers,
) -> tuple[list[Path], list[str]]:
    """Write all objects or none. Return the files, and a line about each folder.

    ``record_of`` gets the digest of the objects, and gives the record that the report is to hold.
    """
    series = targets[0].series
    earlier = destination.earlier_export(out_dir, series)
    listing = []
    files = dict[Path, Path]()
    counts = dict[UID, int]()
    digests = dict[str, str]()
    # The helper has little left to do when the files are written, and its core serves for that.
    with scratch() as work, writing(work), Workers(2 if helpers.pool else 1) as workers:
        groups, report = derived_series(targets, remarks, revision, helpers)
        for group in map(list, groups):
            for derived in group:
                own = _written(derived, work, workers)
                for number, (file, digest) in enumerate(own, start=1):
                    path = destination.file_of(out_dir, derived.folder, number)
                    files[path] = file
                    counts[derived.label.uid] = number
                    digests[path.relative_to(out_dir).as_posix()] = digest
                listing += [f"{derived.folder}: {derived.label.name}"] if own else []
        seal = report.document()
        seal.RelatedSeriesSequence = destination.listing_of(seal.StudyInstanceUID, counts)
        destination.attach_record(seal, record_of(destination.digest_of_objects(digests, seal)))
        content = encoded(seal, series.header.get("SpecificCharacterSet"))
        files[destination.file_of(out_dir, "report", 1)] = write_bytes(work / "report", content)
        listing.append(f"report: {report.label.name}")
        destination.replace_export(files, earlier)
    return list(files), listing
