"""Whether an export is whole and current, wherever it lies."""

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
from ..images.dicom.privacy import Identifiers, discreetly
from .basis import Basis, FromFiles, FromSubject, read_basis
from .console import Console
from .currency import changed_originals, requires_approval, title_in, why_stale, why_unchecked
from .earlier_exports import why_unlike
from .folder import SubjectFolder, subjects_in
from .manifest import state_of
from .masks import edited_masks, edited_words
from .targets import Address, published_as

LACKS_APPROVAL = (
    "the protocol requires approval, and this export has none; approve it with `dualres review` or "
    "`dualres approve`"
)
_NOT_FOUND = (
    "Could not check whether this export is current, since {}. Make sure that it is the latest."
)


@dataclass
class CheckedExport:
    """An export's ``files`` with their SOP classes, and why it is ``stale`` if it is."""

    files: list[tuple[Path, UID]]
    basis: Basis | None
    stale: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Whether all its fits were found.
    checked: bool = True
    requires_approval: bool = False

    @property
    def approval(self) -> str:
        """Whether the export was approved, as a sentence."""
        return (self.basis and self.basis.approval) or "Nobody has approved this export."

    @property
    def lacks_approval(self) -> bool:
        """Whether the protocol forbids to send it."""
        return self.requires_approval and not (self.basis and self.basis.signature)

    def not_found(self, cause: str) -> None:
        """Note that some fits could not be compared."""
        self.checked = False
        self.warnings.append(_NOT_FOUND.format(cause))


def export_in(given: Path) -> Path:
    """The folder itself, or the one export of an output."""
    own = sorted(given.glob("dicom/sub-*"))
    if own[1:]:
        raise DataError.at(given, f"it has {len(own)} patients' exports; give one in its dicom.")
    if not own and subjects_in(given):
        raise DataError.at(given, "it has no export; run `dualres export`.")
    return own[0] if own else given


def whole_export(export: Path, basis: Basis | None) -> list[tuple[Path, UID]]:
    """An export's files, if each is as it was written. The report comes last."""
    files = exported_files(export)
    *others, report = (path for path, _ in files)
    if basis:
        digests = {path.relative_to(export).as_posix(): digest_of(path) for path in others}
        if digest_of_objects(digests, read_header(report) or Dataset()) != basis.objects:
            raise DataError.at(
                export, "a file has changed since it was written; run `dualres export` again."
            )
    return files


def _around(export: Path) -> Address | None:
    """The subject in whose own folder for that an export lies."""
    export = export.parent.resolve() / export.name
    root = export.parent.parent
    label = export.name.removeprefix("sub-")
    return (root, label) if export.parent.name == "dicom" and label in subjects_in(root) else None


def _places(part: FromSubject, export: Path) -> list[Address]:
    """The outputs that have this label: one that was copied with the export, and the original."""
    roots = dict.fromkeys(root.resolve() for root in part.output.both(export))
    return [(root, part.label) for root in roots if part.label in subjects_in(root)]


def _check_folder(verdict: CheckedExport, folder: SubjectFolder, keys: list[str]) -> None:
    verdict.requires_approval |= requires_approval(folder)
    for key in (key for key in keys if key in folder.keys):
        verdict.stale += map(
            edited_words, edited_masks(folder.paths(key), folder.manifest.fits.get(key))
        )
        if cause := why_unchecked(folder, key):
            verdict.warnings.append(
                f"Could not check the inputs of {title_in(folder, key)}: {cause}."
            )
    verdict.warnings += changed_originals(folder)


def _check_subject(verdict: CheckedExport, part: FromSubject, export: Path, basis: Basis) -> None:
    """A copy of an output is stale as soon as its original has moved on, too."""
    found = False
    for address in dict.fromkeys([*_places(part, export), *filter(None, [_around(export)])]):
        folder = SubjectFolder(*address)
        tokens = folder.manifest.whose.tokens
        if folder.label != part.label or (tokens and part.whose and not {*tokens} & {*part.whose}):
            if address == _around(export):
                verdict.stale.append(
                    "it is not of the person in whose output it lies; move it away"
                )
            continue
        if reason := why_stale(folder, part.selected, basis.number, basis.signature):
            verdict.stale.append(f"in the original, {folder.root}, {reason}" if found else reason)
        _check_folder(verdict, folder, list(part.selected.fits))
        found = True
    if not found:
        verdict.not_found(f"its fits are no longer in {part.output.absolute}")


def _check_files(verdict: CheckedExport, part: FromFiles, export: Path) -> None:
    copies = dict.fromkeys(zip(*(file.both(export) for file in part.files), strict=True))
    found = [list(files) for files in copies if files[0].exists()]
    if part.outdated:
        verdict.stale.append("it has a copy of a fit that was not current; fit that again")
    for files in found:
        if state_of(files) != part.state:
            verdict.stale.append(
                f"{files[0]} or its threshold has changed since; run `dualres export` again"
            )
        elif names := published_as(files):
            verdict.stale += map(edited_words, edited_masks(names))
    if not found:
        verdict.not_found(f"{part.files[0].absolute} is no longer there")


def _check_earlier_release(verdict: CheckedExport, export: Path) -> None:
    if not (address := _around(export)):
        verdict.not_found("an earlier release made it, and it does not say from which fits")
        return
    folder = SubjectFolder(*address)
    taken_over = [each for each in folder.manifest.exports if not each.number]
    reasons = [why_stale(folder, each.selected, 0) for each in taken_over]
    verdict.stale += filter(None, reasons)
    if not verdict.stale and (reason := why_unlike(export, folder)):
        verdict.stale.append(f"{reason}; run `dualres export` again")
    _check_folder(verdict, folder, [names.key for names in folder.fits])


def _verdict(export: Path, known: Identifiers) -> CheckedExport:
    basis = read_basis(export)
    verdict = CheckedExport(whole_export(export, basis), basis)
    if basis:
        verdict.requires_approval = basis.requires_approval
        for subject in basis.subjects:
            _check_subject(verdict, subject, export, basis)
        for fit in basis.loose:
            _check_files(verdict, fit, export)
    else:
        _check_earlier_release(verdict, export)
    verdict.warnings = list(dict.fromkeys(map(known.hidden, verdict.warnings)))
    verdict.stale = list(map(known.hidden, verdict.stale))
    return verdict


@contextmanager
def _discreet_about(export: Path) -> Iterator[Identifiers]:
    with discreetly("The export") as known:
        for path in sorted(export.glob("*/0001.dcm"))[:1]:
            known.learn(read_header(path) or Dataset())
        yield known


def check_export(export: Path) -> CheckedExport:
    """The verdict on the export in a folder, as things are at this moment."""
    with _discreet_about(export) as known:
        return _verdict(export, known)


@contextmanager
def current_export(export: Path, console: Console) -> Iterator[CheckedExport]:
    """Refuse an export that is not current. While this lasts, its subjects' fits cannot change."""
    held: set[Address] = set()
    with ExitStack() as locks:

        def hold(addresses: list[Address]) -> None:
            for address in sorted(set(addresses) - held):
                lock = SubjectFolder.held(*address, "dualres send", console, if_writable=True)
                locks.enter_context(lock)
                held.add(address)

        hold(list(filter(None, [_around(export)])))  # Its export may be under way.
        with _discreet_about(export) as known:
            basis = read_basis(export)
            hold([at for part in (basis.subjects if basis else ()) for at in _places(part, export)])
            verdict = _verdict(export, known)
            if verdict.stale:
                raise DataError.at(export, f"nothing was sent, since {verdict.stale[0]}.")
            if verdict.lacks_approval:
                raise DataError.at(export, f"nothing was sent, since {LACKS_APPROVAL}.")
        console.warn(verdict.warnings)
        yield verdict
