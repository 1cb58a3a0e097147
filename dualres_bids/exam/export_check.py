"""Check that an export is whole and current, wherever it lies, before it is sent."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pydicom import Dataset
from pydicom.uid import UID

from ..errors import DataError
from ..files import digest_of
from ..images.dicom.destination import digest_of_objects, exported_files
from ..images.dicom.folders import read_header
from ..images.dicom.privacy import Identifiers, hiding_identifiers
from .console import Console
from .earlier_exports import why_unlike
from .edited_masks import edited_masks, edited_words
from .export_record import ExportRecord, FromFiles, FromSubject, read_export_record
from .fit_lookup import Address, published_as
from .folder import SubjectFolder, subjects_in
from .manifest import state_of
from .staleness import changed_originals, requires_approval, title_in, why_stale, why_unchecked

#: Why an export that nobody approved may not be sent.
LACKS_APPROVAL = (
    "the protocol requires approval, and this export has none; approve it with `dualres review` or "
    "`dualres approve`"
)
#: The warning for an export whose fits cannot be found, with a placeholder for the cause.
_UNCHECKED = (
    "Could not check whether this export is current, since {}. Make sure that it is the latest."
)


@dataclass
class CheckedExport:
    """The verdict on an export.

    ``files`` has each file with its SOP class. ``stale`` has the reasons why it is out of date, and
    is empty if none is known. An export of an earlier release has no ``record``.
    """

    files: list[tuple[Path, UID]]
    record: ExportRecord | None
    stale: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Whether all its fits were found.
    checked: bool = True
    requires_approval: bool = False

    @property
    def approval(self) -> str:
        """A sentence on whether the export was approved."""
        approval = self.record.approval if self.record else ""
        return approval or "Nobody has approved this export."

    @property
    def lacks_approval(self) -> bool:
        """Whether the protocol requires an approval that the export does not have."""
        is_signed = bool(self.record and self.record.signature)
        return self.requires_approval and not is_signed

    def mark_unchecked(self, cause: str) -> None:
        """Note that some fits could not be compared."""
        self.checked = False
        self.warnings.append(_UNCHECKED.format(cause))


def export_in(given: Path) -> Path:
    """Return the one export in the output folder ``given``; or else that folder itself."""
    exports = sorted(given.glob("dicom/sub-*"))
    if len(exports) > 1:
        raise DataError.at(
            given, f"it has {len(exports)} patients' exports; give one in its dicom."
        )
    if not exports and subjects_in(given):
        raise DataError.at(given, "it has no export; run `dualres export`.")
    return exports[0] if exports else given


def whole_export(export: Path, record: ExportRecord | None) -> list[tuple[Path, UID]]:
    """Return an export's files with their SOP classes, and the report last.

    An export of which a file has changed since it was written is refused.
    """
    files = exported_files(export)
    *others, report = (path for path, _ in files)
    if record:
        digests = {path.relative_to(export).as_posix(): digest_of(path) for path in others}
        if digest_of_objects(digests, read_header(report) or Dataset()) != record.objects:
            raise DataError.at(
                export, "a file has changed since it was written; run `dualres export` again."
            )
    return files


def _enclosing_subject(export: Path) -> Address | None:
    """Return the subject whose folder ``dicom/sub-X`` is this export, if it is one."""
    export = export.parent.resolve() / export.name
    root = export.parent.parent
    label = export.name.removeprefix("sub-")
    if export.parent.name == "dicom" and label in subjects_in(root):
        return root, label
    return None


def _candidate_subjects(part: FromSubject, export: Path) -> list[Address]:
    """Return the addresses of the subject that an export was made from.

    Two outputs may have its label: one that was copied along with the export, and the original.
    """
    roots = dict.fromkeys(root.resolve() for root in part.output.candidates(export))
    return [(root, part.label) for root in roots if part.label in subjects_in(root)]


def _check_folder(verdict: CheckedExport, folder: SubjectFolder, keys: list[str]) -> None:
    """Add to the verdict the folder's need of approval, its edited masks and its warnings."""
    verdict.requires_approval |= requires_approval(folder)
    for key in keys:
        if key not in folder.keys:
            continue
        edited = edited_masks(folder.paths(key), folder.manifest.fits.get(key))
        verdict.stale += map(edited_words, edited)
        if cause := why_unchecked(folder, key):
            verdict.warnings.append(
                f"Could not check the inputs of {title_in(folder, key)}: {cause}."
            )
    verdict.warnings += changed_originals(folder)


def _is_another_person(folder: SubjectFolder, part: FromSubject) -> bool:
    """Whether the folder is of another person than the one that the export was made from.

    It is if the labels differ, or if both record digests of their data and share none.
    """
    if folder.label != part.label:
        return True
    tokens = folder.manifest.whose.tokens
    can_compare = bool(tokens and part.whose)
    return can_compare and set(tokens).isdisjoint(part.whose)


def _check_subject(
    verdict: CheckedExport, part: FromSubject, export: Path, record: ExportRecord
) -> None:
    """Compare the export with each output that it may have been made from.

    So an export in a copy of an output is stale as soon as the original has changed, too.
    """
    addresses = _candidate_subjects(part, export)
    enclosing = _enclosing_subject(export)
    if enclosing and enclosing not in addresses:
        addresses.append(enclosing)
    any_compared = False
    for address in addresses:
        folder = SubjectFolder(*address)
        if _is_another_person(folder, part):
            if address == enclosing:
                verdict.stale.append(
                    "it is not of the person in whose output it lies; move it away"
                )
            continue
        if reason := why_stale(folder, part.selected, record.number, record.signature):
            if any_compared:
                reason = f"in the original, {folder.root}, {reason}"
            verdict.stale.append(reason)
        _check_folder(verdict, folder, list(part.selected.fits))
        any_compared = True
    if not any_compared:
        verdict.mark_unchecked(f"its fits are no longer in {part.output.absolute}")


def _check_files(verdict: CheckedExport, part: FromFiles, export: Path) -> None:
    """Compare the export with a fit's files, both beside the export and where they first lay."""
    copied, original = zip(*(file.candidates(export) for file in part.files), strict=True)
    candidates = [copied] if copied == original else [copied, original]
    existing = [list(files) for files in candidates if files[0].exists()]
    if part.outdated:
        verdict.stale.append("it has a copy of a fit that was not current; fit that again")
    for files in existing:
        if state_of(files) != part.state:
            verdict.stale.append(
                f"{files[0]} or its threshold has changed since; run `dualres export` again"
            )
        elif paths := published_as(files):
            verdict.stale += map(edited_words, edited_masks(paths))
    if not existing:
        verdict.mark_unchecked(f"{part.files[0].absolute} is no longer there")


def _check_earlier_release(verdict: CheckedExport, export: Path) -> None:
    """Compare an export that has no record with the subject in whose output it lies."""
    if not (address := _enclosing_subject(export)):
        verdict.mark_unchecked("an earlier release made it, and it does not say from which fits")
        return
    folder = SubjectFolder(*address)
    taken_over = [entry for entry in folder.manifest.exports if not entry.number]
    reasons = [why_stale(folder, entry.selected, 0) for entry in taken_over]
    verdict.stale += filter(None, reasons)
    reason = None if verdict.stale else why_unlike(export, folder)
    if reason:
        verdict.stale.append(f"{reason}; run `dualres export` again")
    _check_folder(verdict, folder, [paths.key for paths in folder.fits])


def _check(export: Path, known: Identifiers) -> CheckedExport:
    """Return the verdict on an export. Its sentences have none of the patient's identifiers."""
    record = read_export_record(export)
    verdict = CheckedExport(whole_export(export, record), record)
    if record:
        verdict.requires_approval = record.requires_approval
        for subject in record.subjects:
            _check_subject(verdict, subject, export, record)
        for fit in record.loose:
            _check_files(verdict, fit, export)
    else:
        _check_earlier_release(verdict, export)
    verdict.warnings = list(dict.fromkeys(map(known.hidden, verdict.warnings)))
    verdict.stale = list(map(known.hidden, verdict.stale))
    return verdict


@contextmanager
def _discreet_about(export: Path) -> Iterator[Identifiers]:
    """Keep the identifiers of the export's patient out of the errors of the block."""
    with hiding_identifiers("The export") as known:
        for path in sorted(export.glob("*/0001.dcm"))[:1]:
            known.learn(read_header(path) or Dataset())
        yield known


def check_export(export: Path) -> CheckedExport:
    """Return the verdict on the export in a folder as things are now, without taking any lock."""
    with _discreet_about(export) as known:
        return _check(export, known)


@contextmanager
def current_export(export: Path, console: Console) -> Iterator[CheckedExport]:
    """Refuse an export that is not current. Its subjects stay locked during the block."""
    held: set[Address] = set()
    with ExitStack() as locks:

        def hold(addresses: list[Address]) -> None:
            for address in sorted(set(addresses) - held):
                lock = SubjectFolder.held(*address, "dualres send", console, if_writable=True)
                locks.enter_context(lock)
                held.add(address)

        # This lock comes before any reading, since another command may be writing the export.
        if enclosing := _enclosing_subject(export):
            hold([enclosing])
        with _discreet_about(export) as known:
            record = read_export_record(export)
            parts = record.subjects if record else []
            hold([address for part in parts for address in _candidate_subjects(part, export)])
            verdict = _check(export, known)
            if verdict.stale:
                raise DataError.at(export, f"nothing was sent, since {verdict.stale[0]}.")
            if verdict.lacks_approval:
                raise DataError.at(export, f"nothing was sent, since {LACKS_APPROVAL}.")
        console.warn(verdict.warnings)
        yield verdict
