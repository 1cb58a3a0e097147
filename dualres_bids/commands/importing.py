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
from ..exam.dataset import RawSubject, check_dataset
from ..exam.decisions import GivenLesion
from ..exam.folder import SubjectFolder, subjects_in
from ..exam.lesions import NOT_SAVED, drawing_of, kept_drawing, lesion_kept
from ..exam.manifest import Imported, ImportedImage
from ..exam.owner import Owner
from ..exam.pages import post_standing
from ..files import scratch, writing
from ..geometry.grids import lookup
from ..notices import Code, Notice
from ..scanner import listing
from ..scanner.assignment import assign
from ..scanner.canvas import Canvas, placed_among
from ..scanner.convert import as_one_series, files_behind, kept_at
from ..scanner.dataset import contents_of, describe_raw_dataset
from ..scanner.exam import Exam
from ..scanner.inventory import SeriesFiles
from ..scanner.lesion import Drawn, found_lesion, given_lesion, grids_of, unused_drawings
from ..scanner.patient import studies_of
from ..scanner.protocol import Protocol
from ..steps.dicom.importing import Opened, Reading, opened
from ..text import to_tsv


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
    def reading(self) -> Reading:
        """Those of its fields."""
        return Reading(self.protocol, self.one_patient, self.threads, self.mem_gb)


def _is_same_mask(a: Drawn, b: Drawn) -> bool:
    inside = lookup(b.mask.mask, b.mask.affine, a.mask.points)
    return bool(np.all(inside)) and len(inside) == b.mask.mask.sum()


def _lesion(
    source: ScannerSource, files: Opened, owner: Owner
) -> tuple[Drawn | None, list[Notice]]:
    """The lesion that is given now; else the one that was before; else any among the files."""
    scans = [scan for scan in files.scans if not scan.is_among(source.protocol.ignore)]
    others = files.inventory.others
    known = files.known
    if isinstance(source.lesion_mask, Path):
        return given_lesion(
            source.lesion_mask, files.scans[0].series.header, known, grids_of(files.scans)
        ), []
    if source.lesion_mask:
        return None, []
    if not (decided := owner.decisions.lesions.get("")):
        found = found_lesion(source.scanner, scans, others, known)
        return found, [] if found else unused_drawings(scans, others, known)
    kept = drawing_of(owner, decided)
    found = None
    with suppress(DataError) if kept else nullcontext():  # With a lesion, no other is needed.
        found = found_lesion(source.scanner, scans, others, known)
    if kept and found and _is_same_mask(kept, found):
        return replace(kept, scan=found.scan), []
    return kept, [lesion_kept(decided, found.source)] if found else []


def _assigned(source: ScannerSource, files: Opened, owner: Owner) -> tuple[ScannerSource, Exam]:
    """The exam; and the source, less a lesion that cannot be used in place of the saved one."""
    lesion, notices = _lesion(source, files, owner)
    exam = assign(files.scans, source.protocol, lesion, source.label)
    exam.notices += files.inventory.notices
    exam.lesion_notices += notices
    replaces = isinstance(source.lesion_mask, Path) and "" in owner.decisions.lesions
    if replaces and not _lies_on_anatomy(exam):
        source, exam = _assigned(replace(source, lesion_mask=None), files, owner)
        text = (
            "The lesion from --lesion-mask is not in the coordinates of the anatomy, so what was "
            "saved stays; draw it on this exam's T1w series."
        )
        exam.lesion_notices.append(Notice(Code.MASK_UNUSED, text))
    return source, exam


def _exam_in(
    source: ScannerSource, files: Opened, owner: Owner, console: Console
) -> tuple[ScannerSource, Exam]:
    """The same, once the user is told what becomes of every series."""
    if files.known.hidden(source.label) != source.label:
        raise ParameterError.at("--participant-label", "it identifies the patient; use a code.")
    source, exam = _assigned(source, files, owner)
    lines = listing.aligned(listing.rows_of(files.scans, exam.fates))
    if exam.lesion:
        earlier = not source.lesion_mask and "" in owner.decisions.lesions
        which = "The lesion that was saved earlier" if earlier else "The lesion"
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
    if not (exam.lesion and exam.anatomy):
        return False
    images = [exam.anatomy.image, *(each.scan.image for each in exam.others)]
    points = exam.lesion.mask.points
    return any(lookup(np.ones(each.shape[:3], bool), each.affine, points).any() for each in images)


def _decide_lesion(source: ScannerSource, files: Opened, exam: Exam, owner: Owner) -> None:
    """Keep a lesion that is given now, unless it cannot be used."""
    given = source.lesion_mask
    decisions = owner.decisions
    if not isinstance(given, Path):
        if given:
            decisions.give_lesion("", GivenLesion(None), None)
    elif exam.lesion and exam.anatomy and _lies_on_anatomy(exam):
        kept = kept_drawing(owner, exam.lesion, given, files.known.hidden)
        # As a later import will read it.
        again = drawing_of(owner, kept) or exam.lesion
        exam.lesion, notices = placed_among(again, exam.canvases(source.label))
        decisions.give_lesion("", replace(kept, notices=notices), None)


def _adopt_lesion(raw: RawSubject, folder: SubjectFolder) -> None:
    """Move a lesion that `dualres import` was given before its dataset lay in an exam."""
    if not (lesion := raw.decisions.lesions.get("")):
        return
    if file := raw.decisions.lesion_file("", raw.root):
        lesion = replace(lesion, file=folder.add_lesion({file.name: file.read_bytes()}))
    folder.decisions.lesions.setdefault("", lesion)
    folder.save()
    raw.decisions.lesions.clear()
    raw.save()


def _claim(exam: Exam, raw: RawSubject, folder: SubjectFolder | None) -> None:
    """Only the runs' studies count, since two visits may share an earlier anatomy."""
    studies = studies_of(run.scan.series.header for run in exam.runs)
    identity.require_same_visit(raw.imported.studies, studies, raw.root, raw.name)
    if folder:
        runs = {str(run.scan.series.label): run.scan.image.path for run in exam.runs}
        anatomies = {"anatomy": exam.anatomy.image.path} if exam.anatomy else {}
        identity.claim_for_exam(folder, studies, identity.SubjectImages(runs, anatomies, []))


def _stored(canvas: Canvas) -> ImportedImage:
    uids = canvas.series, canvas.frame
    return ImportedImage(canvas.file, canvas.affine.tolist(), canvas.role, canvas.number, *uids)


def _record(source: ScannerSource, files: Opened, exam: Exam) -> Imported:
    digests = source.protocol.digests
    path = str(source.protocol.path)
    return Imported(
        studies=studies_of(run.scan.series.header for run in exam.runs),
        protocol={run.task.label: digests[run.task.label] for run in exam.runs},
        protocol_file=path if files.known.hidden(path) == path else None,
        condition_column=source.condition_column,
        requires_approval=source.protocol.requires_approval,
        anatomical=list(map(_stored, exam.canvases(source.label))),
        passed_over=[
            _stored(Canvas.of(each.scan.series.header, each.scan.image.affine, "", each.role))
            for each in exam.passed_over
        ],
    )


def _keep_anatomy(exam: Exam, raw: RawSubject, folder: SubjectFolder, work: Path) -> None:
    """Copy the anatomy's series, and any other for navigation, under numbers."""
    on_anatomy_alone = all(scan is exam.anatomy for scan in exam.navigation)
    navigation = {} if on_anatomy_alone else {f"{s.series.label}/": s for s in exam.navigation}
    anatomy = {"": exam.anatomy} if exam.anatomy else {}
    for copy, scans in ((folder.t1w, anatomy), (folder.navigation, navigation)):
        with scratch(work) as corrected:
            files: dict[str, Path] = {}
            for prefix, scan in scans.items():
                paths = as_one_series(scan.series, files_behind(scan.image, scan.series), corrected)
                files |= {f"{prefix}{k:05d}.dcm": path for k, path in enumerate(paths, start=1)}
            raw.replace_series(copy, files)


def _require_same_visit(raw: RawSubject, series: list[SeriesFiles]) -> None:
    studies = studies_of(each.header for each in series)
    identity.require_same_visit(raw.imported.studies, studies, raw.root, raw.name)


def _load_the_app() -> None:
    """These take three seconds, in which the other cores would idle later on."""
    for name in ("nilearn.glm.first_level", "bids.layout", "nipype.pipeline.plugins"):
        import_module(name)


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
    reading = replace(source.reading, meanwhile=_load_the_app) if will_fit else source.reading
    with opened(source.scanner, work, reading, console.warn, check) as files:
        try:
            source, exam = _exam_in(source, files, owner, console)
            _claim(exam, raw, folder)
        except DualresError:  # The listing may have named the lesion.
            console.warn([NOT_SAVED] if source.lesion_mask else [])
            raise
        _decide_lesion(source, files, exam, owner)
        table = to_tsv(listing.COLUMNS, listing.rows_of(files.scans, exam.fates))
        describe_raw_dataset(raw.root)
        raw.write(contents_of(exam, source.label), table, _record(source, files, exam), owner)
        if folder:
            folder.digest_of_input.cache_clear()
            _keep_anatomy(exam, raw, folder, work)
        kept = {kept_at(scan.series, scan.overrule, work / "series") for scan in files.scans}
        for outdated in set(work.glob("series/*")) - kept:
            with writing(outdated):
                shutil.rmtree(outdated)
    return exam


def warn_of(exam: Exam, console: Console) -> None:
    """What the app would say with each task, for a command that stops before that."""
    of_runs = (notice for run in exam.runs for notice in run.notices)
    console.warn([*map(str, exam.skipped + exam.failed), *exam.unassigned])
    console.warn(notice.message for notice in (*exam.notices, *exam.lesion_notices, *of_runs))
    console.warn([] if exam.anatomy else ["There is no T1w series, which an export needs."])


def preview(source: ScannerSource, root: Path, console: Console) -> None:
    """Say what an import to the dataset ``root`` would do, and write nothing."""
    check_dataset(root, source.label)
    raw = RawSubject(root, source.label)
    output = _exam_around(root, source.label)
    owner = SubjectFolder(output, source.label) if output else raw
    reading = source.reading, console.warn, partial(_require_same_visit, raw)
    with scratch() as work, opened(source.scanner, work, *reading) as files:
        _, exam = _exam_in(source, files, owner, console)
    warn_of(exam, console)


def _exam_around(root: Path, label: str) -> Path | None:
    """The output of `dualres exam` whose dataset this is, if it is one."""
    root = root.resolve()
    inside = root.parts[-2:] == ("sourcedata", "raw") and label in subjects_in(root.parents[1])
    return root.parents[1] if inside else None


@contextmanager
def importing(raw: RawSubject, folder: SubjectFolder | None) -> Iterator[None]:
    """As in `RawSubject`. An exam's page says so meanwhile, in case the command is killed."""
    try:
        with raw.importing():
            if folder:
                post_standing(folder)
            yield
    finally:
        if folder:
            # By the records on disk. If this fails, the page still says that nothing is current.
            with suppress(OutputError):
                post_standing(SubjectFolder(folder.root, folder.label, is_held=True))


def run_import(source: ScannerSource, root: Path, console: Console) -> Exam:
    """Import into the dataset ``root``."""
    check_dataset(root, source.label)
    with ExitStack() as locks:
        folder = None
        if output := _exam_around(root, source.label):
            held = SubjectFolder.held(output, source.label, "dualres import", console)
            folder = locks.enter_context(held)
        raw = locks.enter_context(RawSubject.held(root, source.label, "dualres import", console))
        with importing(raw, folder):
            work = (folder.work if folder else raw.root / ".work") / raw.name
            exam = import_exam(source, raw, folder, work, console)
    warn_of(exam, console)
    return exam
