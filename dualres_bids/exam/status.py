"""What ``dualres status`` says. It takes no lock, and writes nothing."""

from collections.abc import Iterator
from pathlib import Path

from ..clinical.edit_words import change_words
from ..errors import DataError, DualresError, MissingInputError
from ..reports.findings.areas import area_rows, possible_rows
from ..reports.findings.briefing import threshold_of
from .checking import LACKS_APPROVAL, check_export
from .currency import (
    changed_originals,
    current_result,
    doubted_decisions,
    is_page_behind,
    missing_in,
    title_in,
    why_outdated,
    why_unchecked,
)
from .decisions import in_words
from .folder import SubjectFolder
from .masks import edited_masks, edited_words
from .pages import PAGE_BEHIND, approval_standing, export_standings, latest_exports
from .targets import subjects_at


def _indented(lines: Iterator[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


def _marks(folder: SubjectFolder, key: str) -> Iterator[str]:
    """A fit's threshold, its areas by their numbers, and what was changed by hand."""
    try:
        result = current_result(folder, folder.paths(key))
    except (DataError, MissingInputError) as error:
        yield f"It cannot be read: {error}"
        return
    yield f"threshold: {threshold_of(result)}"
    yield from map(change_words, result.marking.changes)
    for row in [*area_rows(result), *possible_rows(result)]:
        lesion = f"to the lesion: {row.lesion}" if row.lesion else ""
        centre = f"at {row.centre}" if row.centre else ""
        yield "area " + "; ".join(filter(None, [row.area, row.volume, centre, row.place, lesion]))


def _fit(folder: SubjectFolder, key: str) -> Iterator[str]:
    names = folder.paths(key)
    product = folder.manifest.fits.get(key)
    yield f"file: {folder.place(names.path('fit'))}"
    if product:
        yield f"digest: {product.state[:8]}"
        inputs = [*product.origin.inputs, *product.origin.found_lesion]
        images = [Path(place).name for place in inputs if not place.endswith(".json")]
        yield from [f"made from: {', '.join(images)}"] if images else []
    if cause := why_unchecked(folder, key):
        yield f"Could not check its inputs: {cause}."
    yield f"decisions: {'; '.join(in_words(folder.decisions.own_of(key))) or 'none'}"
    yield from (f"{edited_words(path)}." for path in edited_masks(names))
    yield from _marks(folder, key)


def _lesions(folder: SubjectFolder) -> Iterator[str]:
    for site, lesion in folder.decisions.lesions.items():
        which = f"The lesion of {site}" if site else "The lesion"
        kept = f"from {lesion.source}, and is kept as {lesion.file}"
        yield f"{which} is {kept if lesion.file else 'none, as a person decided'}."


def _export(export: Path) -> Iterator[str]:
    try:
        verdict = check_export(export)
    except DualresError as error:
        yield f"The export cannot be sent: {error.cause if error.file == str(export) else error}"
        return
    basis = verdict.basis
    made = f"revision {basis.revision}, by {basis.version}" if basis else "of an earlier release"
    standing = "is current" if verdict.checked else "is whole"
    standing = f"is out of date: {verdict.stale[0]}" if verdict.stale else standing
    yield f"The export ({made}; {len(verdict.files)} objects) {standing}."
    if verdict.lacks_approval:
        yield f"It cannot be sent, since {LACKS_APPROVAL}."
    elif not verdict.stale:
        yield verdict.approval
    yield from verdict.warnings


def _subject(folder: SubjectFolder) -> Iterator[str]:
    whose = folder.manifest.whose
    if holder := folder.holder:
        yield f"It is in use by {holder}, so all this may change."
    counts = f"DICOM studies: {len(whose.studies)}, images: {len(whose.images)}"
    yield f"The person is known by the digests of their data ({counts})."
    yield from [PAGE_BEHIND] if is_page_behind(folder) else []
    for names in folder.fits:
        reason = why_outdated(folder, names.key)
        standing = f"out of date: {reason}" if reason else "current"
        yield f"{title_in(folder, names.key)} is {standing}."
        yield from _indented(_fit(folder, names.key))
    yield from _lesions(folder)
    if handedness := folder.decisions.handedness:
        yield f"The handedness is {handedness}, as a person decided."
    if folder.decisions.findings:
        yield "The findings were edited by hand."
    yield approval_standing(folder)
    yield from doubted_decisions(folder)
    yield from changed_originals(folder)
    yield from (f"Failed or missing: {line}" for line in missing_in(folder))
    yield from (f"Not exported: {refusal.message}" for refusal in folder.manifest.refusals)
    yield from folder.manifest.unassigned
    yield from (f"Skipped: {line}" for line in folder.manifest.skipped)
    exports = zip(latest_exports(folder), export_standings(folder), strict=True)
    elsewhere = [line for export, (line, _) in exports if not export.in_place]
    if any(folder.export.glob("*/*")):
        yield from _export(folder.export)
    elif not elsewhere:
        yield "There is no export."
    yield from elsewhere


def status_of(path: Path) -> Iterator[str]:
    """The lines about an output folder, one subject's folder in it, or an export."""
    if any(path.glob("*/0001.dcm")):
        yield from _export(path)
        return
    if not (subjects := subjects_at(path)):
        raise MissingInputError.at(path, "no such folder; give an output folder, or an export.")
    for root, label in subjects:
        yield f"sub-{label}"
        yield from _indented(_subject(SubjectFolder(root, label)))
