"""``dualres import``: the scanner's files as one subject of a raw BIDS dataset."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np

from ..errors import DataError, DualresError, NothingMatchedError, OutputError, ParameterError
from ..exam import identity
from ..exam.console import Console
from ..exam.decisions import GivenLesion
from ..exam.folder import SubjectFolder, subjects_in
from ..exam.lesions import NOT_SAVED, drawing_of, kept_drawing, lesion_kept
from ..exam.manifest import Imported, ImportedImage
from ..exam.owner import Owner
from ..exam.pages import update_page_status
from ..exam.raw_subject import RawSubject, check_dataset
from ..files import scratch, writing
from ..geometry.grids import lookup
from ..notices import Code, Notice
from ..scanner import listing
from ..scanner.assignment import assign
from ..scanner.convert import as_one_series, cache_folder_of, files_of_image
from ..scanner.dataset import contents_of, describe_raw_dataset
from ..scanner.exam import Exam
from ..scanner.inventory import SeriesFiles
from ..scanner.lesion import DrawnLesion, found_lesion, given_lesion, grids_of, unused_drawings
from ..scanner.lesion_series import AnatomicalSeries, placed_among
from ..scanner.patient import studies_of
from ..scanner.protocol import Protocol
from ..steps.dicom.importing import ConvertedFiles, ImportSettings, converted_files
from ..text import to_tsv

#: The `lesion_scope` of an exam, which has no session and lies in the patient's own space.
_EXAM_SCOPE = ""


@dataclass(frozen=True)
class ScannerSource:
    """The ``scanner``'s files, which are to be the subject ``label``, and how they are read."""

    scanner: Path
    protocol: Protocol
    label: str
    lesion_mask: Path | str | None = None
    condition_column: str | None = None
    threads: int | None = None
    mem_gb: float | None = None
    one_patient: bool = False

    @property
    def reading(self) -> ImportSettings:
        """The options for reading the scanner's files."""
        return ImportSettings(self.protocol, self.one_patient, self.threads, self.mem_gb)


def _is_same_mask(a: DrawnLesion, b: DrawnLesion) -> bool:
    inside = lookup(b.mask.mask, b.mask.affine, a.mask.points)
    return bool(np.all(inside)) and len(inside) == b.mask.mask.sum()


def _choose_lesion(
    source: ScannerSource, files: ConvertedFiles, owner: Owner
) -> tuple[DrawnLesion | None, list[Notice]]:
    """Return the lesion to use, and notes on any that is passed over.

    The lesion of ``--lesion-mask`` comes first, then the saved one, and then any among the
    scanner's files.
    """
    scans = [scan for scan in files.scans if not scan.is_among(source.protocol.ignore)]
    others = files.inventory.others
    known = files.identifiers
    if isinstance(source.lesion_mask, Path):
        header = files.scans[0].series.header
        return given_lesion(source.lesion_mask, header, known, grids_of(files.scans)), []
    if source.lesion_mask:  # It is the word none.
        return None, []
    decided = owner.decisions.lesions.get(_EXAM_SCOPE)
    if not decided:
        among_files = found_lesion(source.scanner, scans, others, known)
        notices = [] if among_files else unused_drawings(scans, others, known)
        return among_files, notices
    saved = drawing_of(owner, decided)
    among_files = None
    # If a lesion is saved, a faulty drawing among the files is no error.
    with suppress(DataError) if saved else nullcontext():
        among_files = found_lesion(source.scanner, scans, others, known)
    if not among_files:
        return saved, []
    if saved and _is_same_mask(saved, among_files):
        return replace(saved, scan=among_files.scan), []
    return saved, [lesion_kept(decided, among_files.source)]


def _assign_series(
    source: ScannerSource, files: ConvertedFiles, owner: Owner
) -> tuple[ScannerSource, Exam]:
    """Assign the series to the protocol's tasks, and return the source and the exam.

    If the given lesion misses the anatomy and would replace a saved one, the source that is
    returned has no ``lesion_mask``.
    """
    lesion, notices = _choose_lesion(source, files, owner)
    exam = assign(files.scans, source.protocol, lesion, source.label)
    exam.notices += files.inventory.notices
    exam.lesion_notices += notices
    replaces_saved = isinstance(source.lesion_mask, Path) and _EXAM_SCOPE in owner.decisions.lesions
    if replaces_saved and not _lies_on_anatomy(exam):
        source, exam = _assign_series(replace(source, lesion_mask=None), files, owner)
        text = (
            "The lesion from --lesion-mask is not in the coordinates of the anatomy, so what was "
            "saved stays; draw it on this exam's T1w series."
        )
        exam.lesion_notices.append(Notice(Code.MASK_UNUSED, text))
    return source, exam


def _assign_and_list(
    source: ScannerSource, files: ConvertedFiles, owner: Owner, console: Console
) -> tuple[ScannerSource, Exam]:
    """Do `_assign_series`, and tell the user what becomes of every series.

    An exam without a usable run is refused.
    """
    if files.identifiers.hidden(source.label) != source.label:
        raise ParameterError.at("--participant-label", "it identifies the patient; use a code.")
    source, exam = _assign_series(source, files, owner)
    lines = listing.aligned(listing.rows_of(files.scans, exam.outcomes))
    if exam.lesion:
        is_saved = not source.lesion_mask and _EXAM_SCOPE in owner.decisions.lesions
        which = "The lesion that was saved earlier" if is_saved else "The lesion"
        lines.append(f"{which} is from {exam.lesion.source}.")
    if others := files.inventory.others:
        lines.append(f"Files that are not DICOM: {len(others)}.")
    console.say("\n".join(lines))
    if not exam.runs:
        raise NothingMatchedError.at(
            source.protocol.path,
            "none of its tasks has a usable run in this exam; compare it with the list above.",
        )
    tasks = {run.task.label: run.task for run in exam.runs}.values()
    console.warn(notice.message for task in tasks for notice in task.events.notices)
    return source, exam


def _lies_on_anatomy(exam: Exam) -> bool:
    """Whether any of the exam's lesion lies in the field of view of an anatomical image."""
    if not (exam.lesion and exam.anatomy):
        return False
    images = [exam.anatomy.image, *(other.scan.image for other in exam.others)]
    points = exam.lesion.mask.points
    return any(
        lookup(np.ones(image.shape[:3], bool), image.affine, points).any() for image in images
    )


def _decide_lesion(source: ScannerSource, files: ConvertedFiles, exam: Exam, owner: Owner) -> None:
    """Keep a lesion that is given now, unless it cannot be used."""
    given = source.lesion_mask
    decisions = owner.decisions
    if not isinstance(given, Path):
        if given:  # It is the word none.
            decisions.give_lesion("", GivenLesion(None), None)
    elif exam.lesion and exam.anatomy and _lies_on_anatomy(exam):
        kept = kept_drawing(owner, exam.lesion, given, files.identifiers.hidden)
        # The copy is read back, so that this import uses exactly the mask that a later import will.
        reread = drawing_of(owner, kept) or exam.lesion
        exam.lesion, notices = placed_among(reread, exam.anatomical_series(source.label))
        decisions.give_lesion("", replace(kept, notices=notices), None)


def _adopt_lesion(raw: RawSubject, folder: SubjectFolder) -> None:
    """Move a saved lesion from the raw dataset's decisions to those of the exam's ``folder``.

    The dataset has one if `dualres import` was given it before the dataset became part of an exam.
    """
    if not (lesion := raw.decisions.lesions.get(_EXAM_SCOPE)):
        return
    if file := raw.decisions.lesion_file(_EXAM_SCOPE, raw.root):
        lesion = replace(lesion, file=folder.add_lesion({file.name: file.read_bytes()}))
    folder.decisions.lesions.setdefault(_EXAM_SCOPE, lesion)
    folder.save()
    raw.decisions.lesions.clear()
    raw.save()


def _claim(exam: Exam, raw: RawSubject, folder: SubjectFolder | None) -> None:
    """Refuse an exam of another visit or person than the dataset and the ``folder`` have.

    Only the runs' studies count, since two visits may share an earlier anatomy.
    """
    studies = studies_of(run.scan.series.header for run in exam.runs)
    identity.require_same_visit(raw.imported.studies, studies, raw.root, raw.name)
    if folder:
        runs = {str(run.scan.series.label): run.scan.image.path for run in exam.runs}
        anatomies = {"anatomy": exam.anatomy.image.path} if exam.anatomy else {}
        identity.claim_for_exam(folder, studies, identity.SubjectImages(runs, anatomies, []))


def _as_imported_image(canvas: AnatomicalSeries) -> ImportedImage:
    uids = canvas.series, canvas.frame
    return ImportedImage(canvas.file, canvas.affine.tolist(), canvas.role, canvas.number, *uids)


def _import_record(source: ScannerSource, files: ConvertedFiles, exam: Exam) -> Imported:
    """Return the record of an import, without the digests of its files."""
    digests = source.protocol.digests
    path = str(source.protocol.path)
    names_patient = files.identifiers.hidden(path) != path
    return Imported(
        studies=studies_of(run.scan.series.header for run in exam.runs),
        protocol={run.task.label: digests[run.task.label] for run in exam.runs},
        protocol_file=None if names_patient else path,
        condition_column=source.condition_column,
        requires_approval=source.protocol.requires_approval,
        anatomical=list(map(_as_imported_image, exam.anatomical_series(source.label))),
        passed_over=[
            _as_imported_image(
                AnatomicalSeries.of(
                    other.scan.series.header, other.scan.image.affine, "", other.role
                )
            )
            for other in exam.passed_over
        ],
    )


def _copy_anatomical_series(exam: Exam, raw: RawSubject, folder: SubjectFolder, work: Path) -> None:
    """Copy the DICOM series of the anatomy, and those for navigation, for later exports.

    The files are numbered, since their names may tell who the patient is.
    """
    on_anatomy_alone = all(scan is exam.anatomy for scan in exam.navigation)
    # Each series is indexed by the prefix that its files' paths get in the copy.
    navigation = {}
    if not on_anatomy_alone:
        navigation = {f"{scan.series.label}/": scan for scan in exam.navigation}
    anatomy = {"": exam.anatomy} if exam.anatomy else {}
    for copy, scans in ((folder.t1w, anatomy), (folder.navigation, navigation)):
        with scratch(work) as corrected:
            files: dict[str, Path] = {}
            for prefix, scan in scans.items():
                paths = as_one_series(
                    scan.series, files_of_image(scan.image, scan.series), corrected
                )
                files |= {f"{prefix}{k:05d}.dcm": path for k, path in enumerate(paths, start=1)}
            raw.replace_series(copy, files)


def _require_same_visit(raw: RawSubject, series: list[SeriesFiles]) -> None:
    """Refuse the scanner's files by their headers, before any series is converted."""
    studies = studies_of(files.header for files in series)
    identity.require_same_visit(raw.imported.studies, studies, raw.root, raw.name)


def _preload_libraries() -> None:
    """Import what the fits need: three seconds' work, during which cores would idle later."""
    for name in ("nilearn.glm.first_level", "bids.layout", "nipype.pipeline.plugins"):
        import_module(name)


def _remove_unused_conversions(files: ConvertedFiles, work: Path) -> None:
    """Remove the converted series in ``work`` that the scanner's files no longer give."""
    in_use = {cache_folder_of(scan.series, scan.override, work / "series") for scan in files.scans}
    for unused in set(work.glob("series/*")) - in_use:
        with writing(unused):
            shutil.rmtree(unused)


def import_exam(
    source: ScannerSource,
    raw: RawSubject,
    folder: SubjectFolder | None,
    work: Path,
    console: Console,
    will_fit: bool = False,
) -> Exam:
    """Write the subject of the dataset ``raw``, which may lie in an exam's ``folder``.

    ``work`` keeps the converted series for the next time.
    """
    if folder:
        _adopt_lesion(raw, folder)
    owner = folder or raw
    check = partial(_require_same_visit, raw)
    reading = replace(source.reading, meanwhile=_preload_libraries) if will_fit else source.reading
    with converted_files(source.scanner, work, reading, console.warn, check) as files:
        try:
            source, exam = _assign_and_list(source, files, owner, console)
            _claim(exam, raw, folder)
        except DualresError:  # The listing may have named the lesion, so say that it is not saved.
            if source.lesion_mask:
                console.warn([NOT_SAVED])
            raise
        _decide_lesion(source, files, exam, owner)
        table = to_tsv(listing.COLUMNS, listing.rows_of(files.scans, exam.outcomes))
        describe_raw_dataset(raw.root)
        raw.write(
            contents_of(exam, source.label), table, _import_record(source, files, exam), owner
        )
        if folder:
            folder.digest_of_input.cache_clear()  # The import has changed those files.
            _copy_anatomical_series(exam, raw, folder, work)
        _remove_unused_conversions(files, work)
    return exam


def _warn_of_exam(exam: Exam, console: Console) -> None:
    """Give the warnings that the app gives with each task, for a command that fits nothing."""
    of_runs = (notice for run in exam.runs for notice in run.notices)
    console.warn([*map(str, exam.skipped + exam.failed), *exam.unassigned])
    console.warn(notice.message for notice in (*exam.notices, *exam.lesion_notices, *of_runs))
    if not exam.anatomy:
        console.warn(["There is no T1w series, which an export needs."])


def preview(source: ScannerSource, root: Path, console: Console) -> None:
    """Say what an import to the dataset ``root`` would do, and write nothing."""
    check_dataset(root, source.label)
    raw = RawSubject(root, source.label)
    output = _enclosing_exam(root, source.label)
    owner = SubjectFolder(output, source.label) if output else raw
    check = partial(_require_same_visit, raw)
    with (
        scratch() as work,
        converted_files(source.scanner, work, source.reading, console.warn, check) as files,
    ):
        _, exam = _assign_and_list(source, files, owner, console)
    _warn_of_exam(exam, console)


def _enclosing_exam(root: Path, label: str) -> Path | None:
    """Return the output of `dualres exam` whose raw dataset is ``root``, if there is one."""
    root = root.resolve()
    inside = root.parts[-2:] == ("sourcedata", "raw") and label in subjects_in(root.parents[1])
    return root.parents[1] if inside else None


@contextmanager
def importing(raw: RawSubject, folder: SubjectFolder | None) -> Iterator[None]:
    """Mark the import as unfinished during the block, as `RawSubject.importing` does.

    An exam's page says so meanwhile, in case the command is killed.
    """
    try:
        with raw.importing():
            if folder:
                update_page_status(folder)
            yield
    finally:
        if folder:
            # The folder is read again, since a refusal may have left changes in memory. If this
            # fails, the page still says that nothing is current.
            with suppress(OutputError):
                update_page_status(SubjectFolder(folder.root, folder.label, is_held=True))


def run_import(source: ScannerSource, root: Path, console: Console) -> Exam:
    """Import into the dataset ``root``."""
    check_dataset(root, source.label)
    with ExitStack() as locks:
        folder = None
        if output := _enclosing_exam(root, source.label):
            held = SubjectFolder.held(output, source.label, "dualres import", console)
            folder = locks.enter_context(held)
        raw = locks.enter_context(RawSubject.held(root, source.label, "dualres import", console))
        with importing(raw, folder):
            work = (folder.work if folder else raw.root / ".work") / raw.name
            exam = import_exam(source, raw, folder, work, console)
    _warn_of_exam(exam, console)
    return exam
