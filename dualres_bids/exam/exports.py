"""Export stored fits, with a record of what they were (docs/clinic/dicom.md)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from ..datasets.layout.paths import BidsPaths, FitPaths
from ..errors import DataError, ParameterError
from ..files import digest_of_values
from ..images.dicom.destination import earlier_export
from ..images.dicom.privacy import Identifiers, discreetly
from ..images.dicom.segmentation import check_highdicom, load_highdicom
from ..images.dicom.series import Series, read_series
from ..images.dicom.study import Study
from ..notices import Code
from ..processes import Helpers, helpers
from ..records.codec import encode
from ..records.findings import Failure
from ..records.results import Result, read_result, told_apart
from ..reports.findings.briefing import Remarks, brief
from ..reports.findings.paragraph import findings_paragraph
from ..resources import usable_cpus, workers_for
from ..steps.dicom.export import Export, plan_export, write_export
from ..version import full_version
from .basis import Basis, FromFiles, FromSubject, Location, read_basis
from .checking import whole_export
from .console import Console
from .currency import (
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
from .folder import SubjectFolder
from .manifest import Exported, Signature, state_of, stored_files
from .masks import require_unedited
from .pages import post_standing, write_subject_report
from .targets import Address, by_subject, fits_at, published_as, subjects_at


@dataclass(frozen=True)
class Sources:
    """The ``folders`` of the series to export on, and one that serves if none of those does."""

    folders: Sequence[Path]
    fallback: Path | None = None

    @classmethod
    def of_exam(cls, folder: SubjectFolder) -> "Sources":
        """An exam's copies of its series for navigation, or else of its anatomy."""
        own = (path for path in folder.navigation.glob("*") if path.name.isdecimal())
        copies = sorted(own, key=lambda path: int(path.name))
        return cls(copies, folder.t1w) if copies else cls([folder.t1w])


@dataclass
class _Exporter:
    """Gathers results for the ``series``, and writes them to ``out_dir``."""

    series: list[Series]
    fallback: Path | None
    known: Identifiers
    out_dir: Path
    helpers: Helpers
    results: list[Result] = field(default_factory=list)
    keys: dict[SubjectFolder, list[str]] = field(default_factory=dict)
    loose: list[FromFiles] = field(default_factory=list)
    #: That of a person who is approving this very export.
    signature: Signature | None = None

    def add_fit(self, folder: SubjectFolder, key: str) -> None:
        """A fit of a subject whose lock is held."""
        self.results.append(current_result(folder, folder.paths(key)))
        self.keys.setdefault(folder, []).append(key)

    def add_files(self, files: Sequence[Path], title: str) -> None:
        """A fit by its stored files, which no lock guards."""
        state = state_of(files)
        result = read_result(files[0], files[1], files[2], title)
        if state_of(files) != state:
            raise DataError.at(files[0], "it changed while it was read; export it again.")
        self.results.append(replace(result, place=len(self.results), fit_file=files[0]))
        outdated = any(notice.code is Code.OUTDATED for notice in result.summary.notices)
        self.loose.append(FromFiles([Location.of(f, self.out_dir) for f in files], state, outdated))

    def _earlier_basis(self) -> Basis | None:
        with suppress(DataError):
            return read_basis(self.out_dir)
        return None

    @property
    def _subject(self) -> SubjectFolder | None:
        """The subject, if all fits are of one."""
        return next(iter(self.keys)) if len(self.keys) == 1 and not self.loose else None

    def _signature_of(self, content: str) -> Signature | None:
        """An approval holds for every export of just the ``content`` that was approved."""
        approval = current_approval(self._subject) if self._subject else None
        standing = approval.signature if approval and approval.content == content else None
        return self.signature or standing

    def _basis(self, export: Export) -> Basis:
        subjects = [
            FromSubject(
                Location.of(folder.root, self.out_dir),
                folder.label,
                folder.manifest.whose.tokens,
                selection_of(folder, keys),
            )
            for folder, keys in self.keys.items()
        ]
        main = export.targets[0]
        slices = [
            each.header.SOPInstanceUID for own in export.targets for each in own.series.slices
        ]
        export.content = content = digest_of_values(
            [encode(each.selected) for each in subjects],
            [each.state for each in self.loose],
            [each.result.title for each in main.placed],
            [str(Study(main.series).belonging()), slices],
            full_version(),
        )
        if signature := self._signature_of(content):
            content = digest_of_values(content, encode(signature))
        earlier = [(e.number, e.revision) for folder in self.keys for e in folder.manifest.exports]
        if replaced := self._earlier_basis():
            earlier.append((replaced.number, replaced.revision))
        number, revision = max(earlier, default=(0, ""))
        basis = Basis(
            number,
            content,
            subjects,
            self.loose,
            full_version(),
            signature=signature,
            requires_approval=any(map(requires_approval, self.keys)),
        )
        return basis if basis.revision == revision else replace(basis, number=number + 1)

    def _remarks(self, export: Export, basis: Basis) -> Remarks:
        states = [state for each in basis.subjects for state in each.selected.fits.values()]
        states += [each.state for each in basis.loose]
        made_from = (
            f"Revision {basis.revision}, made by dualres-bids {basis.version} from the fits "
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
            approval=basis.approval,
        )
        if not export.left_out:
            return remarks
        # The findings must not pass over a task because its map is not exported.
        results = told_apart(self.results)
        draft = findings_paragraph(results, brief(results), remarks)
        return replace(remarks, missing=missing + export.left_out, draft=draft)

    def _unchanged_files(self, basis: Basis) -> list[Path]:
        """The files in the folder, if they are just this export already."""
        earlier = self._earlier_basis()
        with suppress(DataError):
            if earlier and replace(earlier, objects="") == basis:
                return [path for path, _ in whole_export(self.out_dir, earlier)]
        return []

    @contextmanager
    def _recorded(self, export: Export, basis: Basis) -> Iterator[None]:
        """The manifests get the revision before it is written, so that none is ever used twice."""
        entries: dict[SubjectFolder, Exported] = {}
        for folder, part in zip(self.keys, basis.subjects, strict=True):
            if folder.is_held:
                in_place = self.out_dir.resolve() == folder.export.resolve()
                entries[folder] = Exported(
                    basis.number, basis.revision, part.selected, in_place, signature=basis.signature
                )
                folder.manifest.exports.append(entries[folder])
                folder.save()
        yield
        for folder, entry in entries.items():
            exports = folder.manifest.exports
            entry.written = True
            exports[:] = [*(each for each in exports if each != entry), entry]
            if entry.in_place:
                folder.manifest.refusals = list(map(Failure.of, export.refused))
                approval = folder.manifest.approval
                if approval and approval.content and approval.signature != basis.signature:
                    approval.withdrawn = True  # The export that was approved is gone.
            folder.save()
            post_standing(folder)
            if folder.manifest.approval and not self.signature and is_page_behind(folder):
                write_subject_report(folder)  # The PDF must not go on saying "approved".

    def write(self, check_placement: bool, partly: bool) -> Export:
        """Write all objects, or none if no result can be exported or nothing has changed."""
        fallback = partial(read_series, self.fallback, self.known) if self.fallback else None
        export = plan_export(
            self.series, fallback, self.results, self.known, check_placement, partly
        )
        for target in export.targets:  # Refuses a folder before anything is recorded.
            earlier_export(self.out_dir, target.series)
        basis = self._basis(export)
        remarks = self._remarks(export, basis)
        export.revision = basis.revision

        def record_of(objects: str) -> bytes:
            return replace(basis, objects=objects).to_bytes()

        with self._recorded(export, basis):
            export.files = self._unchanged_files(basis)
            export.listing = [f"Revision {basis.revision} is there already."]
            export.written = not export.files
            if export.written:
                export.files, export.listing = write_export(
                    export.targets, remarks, basis.revision, record_of, self.out_dir, self.helpers
                )
        export.listing = list(map(self.known.hidden, export.listing))
        export.warnings += map(self.known.hidden, self._cautions(remarks, export))
        return export

    def _cautions(self, remarks: Remarks, export: Export) -> Iterator[str]:
        yield from (line for line in remarks.missing if line not in export.left_out)
        yield from remarks.decisions
        yield from (line for folder in self.keys for line in changed_originals(folder))
        notices = (notice for result in self.results for notice in result.summary.notices)
        if any(notice.code is Code.OUTDATED for notice in notices):
            yield "`dualres send` will refuse this export, since a fit is not current."


@contextmanager
def _exporter(sources: Sources, out_dir: Path, cores: int | None = 1) -> Iterator[_Exporter]:
    """The series are read first, so that no later message has the patient's name or numbers."""
    count = min(usable_cpus(cores), 2) - 1
    with discreetly() as known, workers_for(1), helpers(count, "wrote the export") as helper:
        check_highdicom()
        helper.later(load_highdicom)
        series = [read_series(folder, known) for folder in sources.folders]
        yield _Exporter(series, sources.fallback, known, out_dir, helper)


def check_source(source: Path) -> None:
    """Refuse now a series that no fit could be exported on."""
    with _exporter(Sources([source]), source):
        pass


def _retitle(exporter: _Exporter, titles: Sequence[str] | None) -> None:
    if titles and len(titles) != len(exporter.results):
        raise ParameterError(f"titles has {len(titles)} entries; give one for each fit.")
    if titles:
        pairs = zip(exporter.results, titles, strict=True)
        exporter.results = [replace(result, title=title) for result, title in pairs]


def export_subject(
    folder: SubjectFolder,
    keys: Sequence[str],
    source: Path,
    checked: bool,
    cores: int | None,
    signature: Signature | None = None,
) -> Export:
    """Export those of a run's fits that may be, to the subject's own folder for that."""
    sources = Sources.of_exam(folder) if source == folder.t1w else Sources([source])
    with _exporter(sources, folder.export, cores) as exporter:
        exporter.signature = signature
        for key in keys:
            exporter.add_fit(folder, key)
        return exporter.write(checked, partly=True)


def own_places(paths: Sequence[Path]) -> tuple[Sources, Path]:
    """The copies of the series and the export's folder, of the one subject of these fits."""
    fits = fits_at(paths)
    subjects = by_subject(fits)
    if len(subjects) != 1 or not all(isinstance(names, BidsPaths) for names in fits):
        raise ParameterError("These are not one subject's fits; give --dicom and --output.")
    folder = SubjectFolder(*next(iter(subjects)))
    return Sources.of_exam(folder), folder.export


def _add_all(
    find: Callable[[], Sequence[FitPaths | Sequence[Path]]],
    exporter: _Exporter,
    console: Console,
    locks: ExitStack,
) -> None:
    """Take the locks of the fits that ``find`` gives, and add each to the export."""
    published = [fit for fit in find() if isinstance(fit, FitPaths)]
    held: dict[Address, SubjectFolder] = {}
    for address in by_subject(published):
        lock = SubjectFolder.held(*address, "dualres export", console, if_writable=True)
        held[address] = folder = locks.enter_context(lock)
        if folder.is_held and is_page_behind(folder):  # What is exported must be there to see.
            write_subject_report(folder)
    for number, fit in enumerate(find(), start=1):  # They may have changed while we waited.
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
    checked: bool,
    titles: Sequence[str] | None,
) -> Export:
    """Export fits by their fit, context and summary files, which the nodes of a graph may hold."""
    with _exporter(sources, out_dir) as exporter, ExitStack() as locks:
        _add_all(lambda: [published_as(own) or own for own in fits], exporter, Console(), locks)
        _retitle(exporter, titles)
        return exporter.write(checked, partly=False)


def export_fits(
    paths: Sequence[Path],
    sources: Sources,
    out_dir: Path,
    console: Console,
    checked: bool = True,
    titles: Sequence[str] | None = None,
) -> Export:
    """Export the fits at ``paths``. Of a folder's fits, one that is refused is only left out."""
    with _exporter(sources, out_dir, cores=None) as exporter, ExitStack() as locks:
        _add_all(lambda: fits_at(paths), exporter, console, locks)
        _retitle(exporter, titles)
        return exporter.write(checked, partly=all(map(subjects_at, paths)))
