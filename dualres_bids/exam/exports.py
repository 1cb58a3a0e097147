"""Export stored fits, with a record of what they were (docs/reference/dicom.md)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from ..datasets.layout.paths import BidsPaths, FitPaths
from ..errors import DataError, ParameterError
from ..files import digest_of_values
from ..images.dicom.destination import earlier_export
from ..images.dicom.privacy import Identifiers, hiding_identifiers
from ..images.dicom.segmentation import check_highdicom, load_highdicom
from ..images.dicom.series import Series, read_series
from ..images.dicom.study import Study
from ..notices import Code
from ..processes import Helpers, helpers
from ..records.codec import encode
from ..records.findings import Failure
from ..records.results import Result, read_result, with_distinct_titles
from ..reports.findings.briefing import Remarks, brief
from ..reports.findings.paragraph import findings_paragraph
from ..resources import usable_cpus, workers_for
from ..steps.dicom.export import Export, plan_export, write_export
from ..version import full_version
from .console import Console
from .edited_masks import require_unedited
from .export_check import whole_export
from .export_record import ExportRecord, FromFiles, FromSubject, Location, read_export_record
from .fit_lookup import Address, by_subject, fits_at, published_as, subjects_at
from .folder import SubjectFolder
from .manifest import ExportEntry, Signature, state_of, stored_files
from .pages import update_page_status, write_subject_report
from .staleness import (
    changed_originals,
    current_approval,
    current_result,
    doubted_decisions,
    edited_findings,
    is_page_behind,
    left_out_of,
    requires_approval,
    selection_of,
)


@dataclass(frozen=True)
class Sources:
    """The ``folders`` of the series to export on, and a ``fallback`` if none of them serves."""

    folders: Sequence[Path]
    fallback: Path | None = None

    @classmethod
    def of_exam(cls, folder: SubjectFolder) -> "Sources":
        """Return an exam's copies of its series for navigation, or else that of its anatomy."""
        numbered = (path for path in folder.navigation.glob("*") if path.name.isdecimal())
        copies = sorted(numbered, key=lambda path: int(path.name))
        return cls(copies, folder.t1w) if copies else cls([folder.t1w])


@dataclass
class _Exporter:
    """Gathers fits, and writes them to ``out_dir`` as an export on the ``series``.

    ``known`` has the patient's identifiers, which no message may show. ``results`` has all the
    fits. ``keys`` has the keys of the fits that lie in a subject's output, by the subject, and
    ``loose`` has the other fits.
    """

    series: list[Series]
    fallback: Path | None
    known: Identifiers
    out_dir: Path
    helpers: Helpers
    results: list[Result] = field(default_factory=list)
    keys: dict[SubjectFolder, list[str]] = field(default_factory=dict)
    loose: list[FromFiles] = field(default_factory=list)
    #: The signature of a person who is approving this very export.
    signature: Signature | None = None

    def add_fit(self, folder: SubjectFolder, key: str) -> None:
        """Add a fit of a subject's output. The caller has the lock, if that can be taken."""
        self.results.append(current_result(folder, folder.paths(key)))
        self.keys.setdefault(folder, []).append(key)

    def add_files(self, files: Sequence[Path], title: str) -> None:
        """Add a fit by its fit, context and summary files, which no lock guards."""
        state = state_of(files)
        result = read_result(files[0], files[1], files[2], title)
        if state_of(files) != state:
            raise DataError.at(files[0], "it changed while it was read; export it again.")
        self.results.append(replace(result, place=len(self.results), fit_file=files[0]))
        outdated = any(notice.code is Code.OUTDATED for notice in result.summary.notices)
        locations = [Location.of(file, self.out_dir) for file in files]
        self.loose.append(FromFiles(locations, state, outdated))

    def _earlier_record(self) -> ExportRecord | None:
        """Return the record of the export that is in ``out_dir`` now, if it can be read."""
        with suppress(DataError):
            return read_export_record(self.out_dir)
        return None

    @property
    def _subject(self) -> SubjectFolder | None:
        """The subject, if all fits are of one."""
        return next(iter(self.keys)) if len(self.keys) == 1 and not self.loose else None

    def _signature_of(self, content: str) -> Signature | None:
        """Return the export's signature. An approval holds for any export of the same content."""
        approval = current_approval(self._subject) if self._subject else None
        earlier = approval.signature if approval and approval.content == content else None
        return self.signature or earlier

    def _content_digest(self, export: Export, subjects: list[FromSubject]) -> str:
        """Digest all that decides the export's objects, but for a signature."""
        main = export.targets[0]
        slice_uids = [
            image.header.SOPInstanceUID
            for target in export.targets
            for image in target.series.slices
        ]
        return digest_of_values(
            [encode(subject.selected) for subject in subjects],
            [fit.state for fit in self.loose],
            [placed.result.title for placed in main.placed],
            [str(Study(main.series).patient_and_study()), slice_uids],
            full_version(),
        )

    def _latest_revision(self) -> tuple[int, str]:
        """Return the highest number and its revision, among the manifests and ``out_dir``."""
        revisions = [
            (entry.number, entry.revision)
            for folder in self.keys
            for entry in folder.manifest.exports
        ]
        if replaced := self._earlier_record():
            revisions.append((replaced.number, replaced.revision))
        return max(revisions, default=(0, ""))

    def _export_record(self, export: Export) -> ExportRecord:
        """Return the export's record, and set ``export.content``.

        The export keeps the latest revision's number if their content is the same, and otherwise
        gets the next number.
        """
        subjects = [
            FromSubject(
                Location.of(folder.root, self.out_dir),
                folder.label,
                folder.manifest.whose.tokens,
                selection_of(folder, keys),
            )
            for folder, keys in self.keys.items()
        ]
        content = self._content_digest(export, subjects)
        export.content = content
        if signature := self._signature_of(content):
            content = digest_of_values(content, encode(signature))
        number, revision = self._latest_revision()
        record = ExportRecord(
            number,
            content,
            subjects,
            self.loose,
            full_version(),
            signature=signature,
            requires_approval=any(map(requires_approval, self.keys)),
        )
        return record if record.revision == revision else replace(record, number=number + 1)

    def _remarks(self, export: Export, record: ExportRecord) -> Remarks:
        """Return what the export's report says besides the maps."""
        states = [state for subject in record.subjects for state in subject.selected.fits.values()]
        states += [fit.state for fit in record.loose]
        made_from = (
            f"Revision {record.revision}, made by dualres-bids {record.version} from the fits "
            f"{', '.join(state[:8] for state in states)}."
        )
        missing = [line for folder, keys in self.keys.items() for line in left_out_of(folder, keys)]
        remarks = Remarks(
            missing=missing,
            skipped=[line for folder in self.keys for line in folder.manifest.skipped],
            decisions=[line for folder in self.keys for line in doubted_decisions(folder)],
            made_from=made_from,
            unassigned=[line for folder in self.keys for line in folder.manifest.unassigned],
            label=self._subject.name if self._subject else "",
            findings=edited_findings(self._subject) if self._subject else None,
            approval=record.approval,
        )
        if not export.left_out:
            return remarks
        # The findings must not pass over a task because its map is not exported.
        results = with_distinct_titles(self.results)
        draft = findings_paragraph(results, brief(results), remarks)
        return replace(remarks, missing=missing + export.left_out, draft=draft)

    def _unchanged_files(self, record: ExportRecord) -> list[Path]:
        """Return the files in ``out_dir`` if they are exactly this export; else an empty list."""
        earlier = self._earlier_record()
        with suppress(DataError):
            if earlier and replace(earlier, objects="") == record:
                return [path for path, _ in whole_export(self.out_dir, earlier)]
        return []

    @contextmanager
    def _recorded(self, export: Export, record: ExportRecord) -> Iterator[None]:
        """Enter the export in its subjects' manifests, around the block that writes it.

        The manifests get the revision before the export is written, so that no number is ever used
        twice.
        """
        entries: dict[SubjectFolder, ExportEntry] = {}
        for folder, part in zip(self.keys, record.subjects, strict=True):
            if folder.is_held:
                in_place = self.out_dir.resolve() == folder.export.resolve()
                entries[folder] = ExportEntry(
                    record.number,
                    record.revision,
                    part.selected,
                    in_place,
                    signature=record.signature,
                )
                folder.manifest.exports.append(entries[folder])
                folder.save()
        yield
        for folder, entry in entries.items():
            self._mark_written(folder, entry, export)

    def _mark_written(self, folder: SubjectFolder, entry: ExportEntry, export: Export) -> None:
        """Make ``entry`` the subject's latest export, and bring the approval and page in line."""
        manifest = folder.manifest
        entry.written = True
        others = [other for other in manifest.exports if other != entry]
        manifest.exports = [*others, entry]
        if entry.in_place:
            manifest.refusals = list(map(Failure.of, export.refused))
            approval = manifest.approval
            if approval and approval.content and approval.signature != entry.signature:
                approval.withdrawn = True  # The export that was approved is gone.
        folder.save()
        update_page_status(folder)
        if manifest.approval and not self.signature and is_page_behind(folder):
            write_subject_report(folder)  # The PDF must not go on saying "approved".

    def write(self, check_placement: bool, partly: bool) -> Export:
        """Write all objects, unless the folder already has exactly this export.

        A fit that cannot be exported is an error. With ``partly`` it is only left out, unless no
        fit can be exported.
        """
        fallback = partial(read_series, self.fallback, self.known) if self.fallback else None
        export = plan_export(
            self.series, fallback, self.results, self.known, check_placement, partly
        )
        for target in export.targets:  # Refuses a folder before anything is recorded.
            earlier_export(self.out_dir, target.series)
        record = self._export_record(export)
        remarks = self._remarks(export, record)
        export.revision = record.revision

        def record_bytes(objects: str) -> bytes:
            return replace(record, objects=objects).to_bytes()

        with self._recorded(export, record):
            export.files = self._unchanged_files(record)
            export.listing = [f"Revision {record.revision} is there already."]
            export.written = not export.files
            if export.written:
                export.files, export.listing = write_export(
                    export.targets,
                    remarks,
                    record.revision,
                    record_bytes,
                    self.out_dir,
                    self.helpers,
                )
        export.listing = list(map(self.known.hidden, export.listing))
        export.warnings += map(self.known.hidden, self._cautions(remarks, export))
        return export

    def _cautions(self, remarks: Remarks, export: Export) -> Iterator[str]:
        """Yield the export's warnings about its fits and their decisions."""
        yield from (line for line in remarks.missing if line not in export.left_out)
        yield from remarks.decisions
        yield from (line for folder in self.keys for line in changed_originals(folder))
        notices = (notice for result in self.results for notice in result.summary.notices)
        if any(notice.code is Code.OUTDATED for notice in notices):
            yield "`dualres send` will refuse this export, since a fit is not current."


@contextmanager
def _exporter(sources: Sources, out_dir: Path, cores: int | None = 1) -> Iterator[_Exporter]:
    """Read the series, and yield an exporter on them.

    The series are read first, so that no later message has the patient's name or numbers.
    """
    count = min(usable_cpus(cores), 2) - 1  # One helper process, if there is a second core.
    with (
        hiding_identifiers() as known,
        workers_for(1),
        helpers(count, "wrote the export") as helper,
    ):
        check_highdicom()
        helper.later(load_highdicom)
        series = [read_series(folder, known) for folder in sources.folders]
        yield _Exporter(series, sources.fallback, known, out_dir, helper)


def check_source(source: Path) -> None:
    """Refuse now a series that no fit could be exported on."""
    with _exporter(Sources([source]), source):
        pass


def _retitle(exporter: _Exporter, titles: Sequence[str] | None) -> None:
    """Give the exporter's fits these ``titles``, if there are any."""
    if not titles:
        return
    if len(titles) != len(exporter.results):
        raise ParameterError(f"titles has {len(titles)} entries; give one for each fit.")
    pairs = zip(exporter.results, titles, strict=True)
    exporter.results = [replace(result, title=title) for result, title in pairs]


def export_subject(
    folder: SubjectFolder,
    keys: Sequence[str],
    source: Path,
    check_placement: bool,
    cores: int | None,
    signature: Signature | None = None,
) -> Export:
    """Export a subject's fits with these keys to its folder ``dicom/sub-X``.

    ``source`` is the folder of the series to export on. A fit that is refused is only left out.
    """
    sources = Sources.of_exam(folder) if source == folder.t1w else Sources([source])
    with _exporter(sources, folder.export, cores) as exporter:
        exporter.signature = signature
        for key in keys:
            exporter.add_fit(folder, key)
        return exporter.write(check_placement, partly=True)


def default_folders(paths: Sequence[Path]) -> tuple[Sources, Path]:
    """Return the series to export on and the export's folder, for the fits of one subject."""
    fits = fits_at(paths)
    subjects = by_subject(fits)
    if len(subjects) != 1 or not all(isinstance(fit, BidsPaths) for fit in fits):
        raise ParameterError("These are not one subject's fits; give --dicom and --output.")
    folder = SubjectFolder(*next(iter(subjects)))
    return Sources.of_exam(folder), folder.export


def _add_all(
    find_fits: Callable[[], Sequence[FitPaths | Sequence[Path]]],
    exporter: _Exporter,
    console: Console,
    locks: ExitStack,
) -> None:
    """Take the locks of the subjects of the fits that ``find_fits`` gives, and add each fit.

    A fit is either published, and known by its paths, or a list of its stored files.
    """
    published = [fit for fit in find_fits() if isinstance(fit, FitPaths)]
    held: dict[Address, SubjectFolder] = {}
    for address in by_subject(published):
        lock = SubjectFolder.held(*address, "dualres export", console, if_writable=True)
        folder = locks.enter_context(lock)
        held[address] = folder
        if folder.is_held and is_page_behind(folder):  # The page must show what is exported.
            write_subject_report(folder)
    for number, fit in enumerate(find_fits(), start=1):  # They may have changed while we waited.
        if not isinstance(fit, FitPaths):
            exporter.add_files(fit, f"Task {number}")
        elif isinstance(fit, BidsPaths):
            folder = held[SubjectFolder.address(fit)]
            require_unedited(fit, folder.manifest.fits.get(fit.key))
            exporter.add_fit(folder, fit.key)
        else:
            require_unedited(fit, None)
            exporter.add_files(stored_files(fit), fit.prefix.name)


def export_files(
    fits: Sequence[Sequence[Path]],
    sources: Sources,
    out_dir: Path,
    check_placement: bool,
    titles: Sequence[str] | None,
) -> Export:
    """Export fits by their fit, context and summary files, which the nodes of a graph may hold."""

    def find_fits() -> list[FitPaths | Sequence[Path]]:
        return [published_as(files) or files for files in fits]

    with _exporter(sources, out_dir) as exporter, ExitStack() as locks:
        _add_all(find_fits, exporter, Console(), locks)
        _retitle(exporter, titles)
        return exporter.write(check_placement, partly=False)


def export_fits(
    paths: Sequence[Path],
    sources: Sources,
    out_dir: Path,
    console: Console,
    check_placement: bool = True,
    titles: Sequence[str] | None = None,
) -> Export:
    """Export the fits at ``paths``. Of a folder's fits, one that is refused is only left out."""
    with _exporter(sources, out_dir, cores=None) as exporter, ExitStack() as locks:
        _add_all(lambda: fits_at(paths), exporter, console, locks)
        _retitle(exporter, titles)
        only_folders = all(subjects_at(path) for path in paths)
        return exporter.write(check_placement, partly=only_folders)
