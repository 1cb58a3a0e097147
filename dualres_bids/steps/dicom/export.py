"""Export results as DICOM, in the study of the anatomical series that they are registered to."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydicom.uid import UID

from ...datasets.layout.index import with_task_and_session
from ...errors import DataError, DualresError
from ...files import digest_of, scratch, write_bytes, writing
from ...images.dicom import destination
from ...images.dicom.privacy import Identifiers
from ...images.dicom.series import Series
from ...images.dicom.study import encoded
from ...processes import Helpers
from ...records.results import Result, with_distinct_colours, with_distinct_titles
from ...reports.dicom.series import DerivedSeries, Target, derived_series, short_title
from ...reports.findings.briefing import Remarks
from ...workers import Workers
from .eligibility import EXPORT_CODES, place_on


@dataclass
class Export:
    """An export's plan, and once it is written, its outcome.

    The ``targets`` are the source series, each with the results that are laid on it. ``refused``
    has the error of each result or series that is not exported, and ``left_out`` says the same for
    the report. A written export has ``files``, and a line about each folder as its ``listing``.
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


def _plan_on(
    series: Series,
    results: list[Result],
    identifiers: Identifiers,
    check_placement: bool,
    partly: bool,
) -> Export:
    """The export on one series. A refused result is an error, or with ``partly`` is left out."""
    export = Export()
    placed = []
    for result in results:
        try:
            placed.append(place_on(series, result, check_placement))
        except DualresError as error:
            if not partly:
                raise
            refusal = type(error)(
                f"{identifiers.hidden(result.title)}, {identifiers.hidden_in(error)}"
            )
            refusal.file = identifiers.hidden_in(error).file
            name = result.fit_file.name if result.fit_file else ""
            export.refused.append(with_task_and_session(refusal, name))
            export.left_out.append(f"{result.title} is left out: {error.cause}")
    export.targets = [Target(series, placed)] if placed else []
    export.warnings = [
        f"{identifiers.hidden(on_series.result.title)}: {notice.message}"
        for on_series in placed
        for notice in on_series.result.summary.notices
        if notice.code in EXPORT_CODES
    ]
    export.warnings += [
        f"{name} is not a slice of the volume, and is set aside." for name in series.strays
    ]
    return export


def _why_not_joined(series: Series, plan: Export, main: Export) -> DualresError | None:
    """Why the ``plan`` on a further series cannot join the ``main`` one, if it cannot.

    It must be of the same study, and take every result that the main one takes.
    """
    if series.header.StudyInstanceUID != main.targets[0].series.header.StudyInstanceUID:
        return DataError("It is of another study than the first; export on it by itself.")
    refused_by_main = set(map(str, main.refused))
    return next((error for error in plan.refused if str(error) not in refused_by_main), None)


def plan_export(
    sources: Iterable[Series],
    fallback: Callable[[], Series] | None,
    results: list[Result],
    identifiers: Identifiers,
    check_placement: bool,
    partly: bool,
) -> Export:
    """Plan the export on each of the ``sources`` that takes the results, or else on the fallback.

    Whatever cannot be exported is an error. With ``partly``, it is left out instead, unless nothing
    would remain. The patient's ``identifiers`` are hidden in the titles that messages quote.
    """
    results = with_distinct_titles(with_distinct_colours(results), short_title)

    def planned(series: Series) -> tuple[Series, Export]:
        return series, _plan_on(series, results, identifiers, check_placement, partly)

    plans = list(map(planned, sources))
    if fallback and not any(plan.targets for _, plan in plans):
        plans.append(planned(fallback()))
    main = next((plan for _, plan in plans if plan.targets), None)
    if not main:
        _, first_plan = plans[0]
        raise first_plan.refused[0]
    for series, plan in plans:
        if plan is main:
            continue
        error = _why_not_joined(series, plan, main)
        if not error:
            main.targets += plan.targets
            main.warnings = list(dict.fromkeys(main.warnings + plan.warnings))
            continue
        text = f"Nothing is exported on series {series.header.get('SeriesNumber')}"
        refusal = type(error)(f"{text}. {error}")
        if not partly:
            raise refusal
        main.refused.append(refusal)
        main.left_out.append(f"{text}, which the maps could not be placed on.")
    return main


def _write_series(derived: DerivedSeries, work: Path, workers: Workers) -> list[tuple[Path, str]]:
    """Write a series' files in the scratch folder ``work``, and return each with its digest."""

    def write(file: tuple[int, bytes]) -> tuple[Path, str]:
        number, content = file
        path = work / f"{derived.folder}-{number}"
        path.write_bytes(content)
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
                written = _write_series(derived, work, workers)
                for number, (file, digest) in enumerate(written, start=1):
                    path = destination.file_of(out_dir, derived.folder, number)
                    files[path] = file
                    counts[derived.label.uid] = number
                    digests[path.relative_to(out_dir).as_posix()] = digest
                if written:
                    listing.append(f"{derived.folder}: {derived.label.name}")
        # The report is the export's seal: it lists all other objects, and holds their digest.
        seal = report.document()
        seal.RelatedSeriesSequence = destination.listing_of(seal.StudyInstanceUID, counts)
        record = record_of(destination.digest_of_objects(digests, seal))
        destination.attach_record(seal, record)
        content = encoded(seal, series.header.get("SpecificCharacterSet"))
        files[destination.file_of(out_dir, "report", 1)] = write_bytes(work / "report", content)
        listing.append(f"report: {report.label.name}")
        destination.replace_export(files, earlier)
    return list(files), listing
