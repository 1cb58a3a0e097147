"""What ``dualres status`` says. It takes no lock, and writes nothing."""

from collections.abc import Iterator
from pathlib import Path

from ..clinical.edit_words import change_words
from ..errors import DataError, DualresError, MissingInputError
from ..reports.findings.areas import area_rows, possible_rows
from ..reports.findings.briefing import threshold_of
from .decisions import in_words
from .edited_masks import edited_masks, edited_words
from .export_check import LACKS_APPROVAL, check_export
from .fit_lookup import subjects_at
from .folder import SubjectFolder
from .pages import PAGE_BEHIND, approval_status, export_statuses, latest_exports
from .staleness import (
    changed_originals,
    current_result,
    doubted_decisions,
    is_page_behind,
    missing_in,
    title_in,
    why_outdated,
    why_unchecked,
)


def _indented(lines: Iterator[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


def _mark_lines(folder: SubjectFolder, key: str) -> Iterator[str]:
    """Yield a fit's threshold, what was changed by hand, and its areas by their numbers."""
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


def _fit_lines(folder: SubjectFolder, key: str) -> Iterator[str]:
    paths = folder.paths(key)
    entry = folder.manifest.fits.get(key)
    yield f"file: {folder.place(paths.path('fit'))}"
    if entry:
        yield f"digest: {entry.state[:8]}"
        inputs = [*entry.origin.inputs, *entry.origin.found_lesion]
        images = [Path(place).name for place in inputs if not place.endswith(".json")]
        if images:
            yield f"made from: {', '.join(images)}"
    if cause := why_unchecked(folder, key):
        yield f"Could not check its inputs: {cause}."
    decisions = in_words(folder.decisions.of_fit_only(key))
    yield f"decisions: {'; '.join(decisions) or 'none'}"
    yield from (f"{edited_words(path)}." for path in edited_masks(paths))
    yield from _mark_lines(folder, key)


def _lesion_lines(folder: SubjectFolder) -> Iterator[str]:
    for scope, lesion in folder.decisions.lesions.items():
        which = f"The lesion of {scope}" if scope else "The lesion"
        kept = f"from {lesion.source}, and is kept as {lesion.file}"
        yield f"{which} is {kept if lesion.file else 'none, as a person decided'}."


def _export_lines(export: Path) -> Iterator[str]:
    try:
        verdict = check_export(export)
    except DualresError as error:
        yield f"The export cannot be sent: {error.cause if error.file == str(export) else error}"
        return
    record = verdict.record
    which = (
        f"revision {record.revision}, by {record.version}" if record else "of an earlier release"
    )
    if verdict.stale:
        status = f"is out of date: {verdict.stale[0]}"
    else:
        status = "is current" if verdict.checked else "is whole"
    yield f"The export ({which}; {len(verdict.files)} objects) {status}."
    if verdict.lacks_approval:
        yield f"It cannot be sent, since {LACKS_APPROVAL}."
    elif not verdict.stale:
        yield verdict.approval
    yield from verdict.warnings


def _subject_lines(folder: SubjectFolder) -> Iterator[str]:
    whose = folder.manifest.whose
    if holder := folder.holder:
        yield f"It is in use by {holder}, so all this may change."
    counts = f"DICOM studies: {len(whose.studies)}, images: {len(whose.images)}"
    yield f"The person is known by the digests of their data ({counts})."
    if is_page_behind(folder):
        yield PAGE_BEHIND
    for paths in folder.fits:
        reason = why_outdated(folder, paths.key)
        status = f"out of date: {reason}" if reason else "current"
        yield f"{title_in(folder, paths.key)} is {status}."
        yield from _indented(_fit_lines(folder, paths.key))
    yield from _lesion_lines(folder)
    if handedness := folder.decisions.handedness:
        yield f"The handedness is {handedness}, as a person decided."
    if folder.decisions.findings:
        yield "The findings were edited by hand."
    yield approval_status(folder)
    yield from doubted_decisions(folder)
    yield from changed_originals(folder)
    yield from (f"Failed or missing: {line}" for line in missing_in(folder))
    yield from (f"Not exported: {refusal.message}" for refusal in folder.manifest.refusals)
    yield from folder.manifest.unassigned
    yield from (f"Skipped: {line}" for line in folder.manifest.skipped)
    exports = zip(latest_exports(folder), export_statuses(folder), strict=True)
    elsewhere = [line for export, (line, _) in exports if not export.in_place]
    if folder.has_export:
        yield from _export_lines(folder.export)
    elif not elsewhere:
        yield "There is no export."
    yield from elsewhere


def status_of(path: Path) -> Iterator[str]:
    """Yield the lines about an output folder, one subject's folder in it, or an export."""
    if any(path.glob("*/0001.dcm")):
        yield from _export_lines(path)
        return
    if not (subjects := subjects_at(path)):
        raise MissingInputError.at(path, "no such folder; give an output folder, or an export.")
    for root, label in subjects:
        yield f"sub-{label}"
        yield from _indented(_subject_lines(SubjectFolder(root, label)))
