"""Whether a fit, an export, an approval or a page is still current, and if not, why.

Every command uses these checks. Only the content of files decides, and never their times.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..datasets.layout.index import entities_in
from ..datasets.layout.paths import BidsPaths, without_space
from ..datasets.layout.titles import title_of
from ..errors import DataError, DualresError, MissingInputError
from ..files import digest_of, digest_of_values
from ..notices import Code, Notice
from ..records.codec import encode
from ..records.findings import Summary
from ..records.results import Result, stored_result
from ..records.store import load
from ..scanner.protocol import read_protocol
from .decisions import FitDecisions, flag_of, in_words, lesion_scope
from .folder import SubjectFolder
from .manifest import (
    Approval,
    ExportSelection,
    FitEntry,
    FromImport,
    Imported,
    Signature,
    state_of,
    stored_files,
)
from .raw_subject import read_import

#: The remedy for a fit that must be computed again.
_RUN_AGAIN = "run `dualres exam` or `dualres-bids` again"
#: The remedy for a fit that only needs its decisions applied.
_DECIDE_AGAIN = "run `dualres threshold` on it"
#: The remedy for an export.
_EXPORT_AGAIN = "run `dualres export` again"
#: What the user is told of each kind of `Withdrawal`.
_WITHDRAWAL_REASONS = {
    "unfinished": f"a later run began to renew it and has not finished; {_RUN_AGAIN}",
    "not-renewed": "a later run failed on it or no longer found its input; fit it again, or "
    "delete its files",
    "file-dropped": f"it was made with a file that has been dropped since; {_RUN_AGAIN}",
}


def title_in(folder: SubjectFolder, key: str) -> str:
    """Return the title of the fit with this key, even if its files cannot be read."""
    paths = folder.paths(key)
    entry = folder.manifest.fits.get(key)
    title = entry.origin.title if entry else title_of(paths.prefix.name)
    with suppress(DualresError):
        provenance = load(paths.path("summary"), Summary).provenance
        if provenance and provenance.title:
            title = provenance.title
    return title if paths.model == "dual" else f"{title} ({paths.model} model)"


def _protocol_digests(record: Imported) -> dict[str, str] | None:
    """Return each task's digest in the protocol that an import read, as that file is now.

    It is ``None`` if the file is gone or was not recorded, and empty if the file has an error.
    """
    if not record.protocol_file:
        return None
    try:
        return read_protocol(Path(record.protocol_file), record.condition_column).digests
    except MissingInputError:
        return None
    except DataError:  # The import could read the file, so someone has changed it since.
        return {}


def _import_changes(folder: SubjectFolder, source: FromImport, entry: FitEntry) -> Iterator[str]:
    """Yield the first reason, if any, why a fit differs from its dataset's present import."""
    record = read_import(folder.root / source.place, folder.label)
    if not record:
        return
    protocol = _protocol_digests(record)
    task = source.task
    if record.unfinished:
        yield f"a later import has not finished; {_RUN_AGAIN}"
    elif task in record.tasks and not source.digest:
        yield f"nothing shows that it was made from the present import; {_RUN_AGAIN}"
    elif record.tasks.get(task, "") != source.digest:
        yield f"a later import changed its series or its protocol; {_RUN_AGAIN}"
    elif record.lesion != source.lesion and not entry.lesion:
        yield f"a later import changed the lesion; {_RUN_AGAIN}"
    elif protocol is not None and protocol.get(task) != record.protocol.get(task):
        yield (
            f"the protocol has changed for the task {task}; run `dualres exam` again, with the "
            "protocol that holds for this patient"
        )


def _input_changes(folder: SubjectFolder, entry: FitEntry) -> Iterator[str]:
    """Yield a reason for each input of a fit that is still there and has another content."""
    origin = entry.origin
    give_it = "give it to `dualres threshold --lesion-mask`"
    for inputs, remedy in ((origin.inputs, _RUN_AGAIN), (origin.found_lesion, give_it)):
        for place, digest in inputs.items():
            path = folder.root / place
            if path.is_file() and folder.digest_of_input(path) != digest:
                yield f"its input {path.name} has changed; {remedy}"


def _reasons_outdated(folder: SubjectFolder, key: str, read_inputs: bool) -> Iterator[str]:
    """Yield each reason why a fit is not current, with its remedy. The gravest comes first."""
    paths = folder.paths(key)
    entry = folder.manifest.fits.get(key)
    if not entry:
        yield f"the manifest does not have it, so it may be from elsewhere; {_RUN_AGAIN}"
        return
    if entry.withdrawn:
        yield _WITHDRAWAL_REASONS[entry.withdrawn]
    if entry.origin.imported:
        yield from _import_changes(folder, entry.origin.imported, entry)
    if read_inputs:
        yield from _input_changes(folder, entry)
    state = state_of(stored_files(paths))
    if not state:
        yield f"one of its files is missing; {_RUN_AGAIN}"
    elif digest_of(paths.path("fit")) != entry.posterior:
        yield f"its _fit.npz is not the one that was written here; {_RUN_AGAIN}"
    elif state != entry.state:
        yield f"its summary or its context is not as it was written; {_DECIDE_AGAIN}"
    up_to_date = folder.as_decided(key, entry)
    if entry.lesion and not up_to_date.lesion:
        yield f"its lesion was dropped, and the data may have their own; {_RUN_AGAIN}"
    elif up_to_date != entry:
        yield f"it was made before the latest decisions; {_DECIDE_AGAIN}"


def why_outdated(folder: SubjectFolder, key: str, read_inputs: bool = True) -> str | None:
    """Return why a fit is not current, with the remedy; or ``None`` if it is current.

    Without ``read_inputs``, its input files are not compared, which spares reading them.
    """
    return next(_reasons_outdated(folder, key, read_inputs), None)


def why_unchecked(folder: SubjectFolder, key: str) -> str | None:
    """Return why a fit's inputs cannot all be compared with their digests; ``None`` if they can."""
    if not (entry := folder.manifest.fits.get(key)):
        return None
    if entry.origin.is_taken_over:
        return "no manifest recorded them, as it is of an earlier release or lost its sourcedata"
    inputs = entry.origin.inputs
    source = entry.origin.imported
    lost = [place for place in inputs if not (folder.root / place).is_file()]
    if lost:
        return f"{len(lost)} of its {len(inputs)} inputs are no longer where they were"
    record = read_import(folder.root / source.place, folder.label) if source else None
    if record and record.protocol_file and _protocol_digests(record) is None:
        return "the protocol, or its events, is no longer where it was"
    return None


def current_result(folder: SubjectFolder, paths: BidsPaths) -> Result:
    """Load a published fit with its title and colour, and a warning if it is not current."""
    keys = [fit.key for fit in folder.fits]
    title = title_in(folder, paths.key)
    position = keys.index(paths.key) if paths.key in keys else 0
    colour = folder.colours().get(without_space(paths.key))
    result = replace(stored_result(paths, position, title), title=title, given_colour=colour)
    return result.with_notices(outdated_notices(folder, paths.key))


def outdated_notices(folder: SubjectFolder, key: str, read_inputs: bool = True) -> list[Notice]:
    """Return the warning of a fit that is not current; the list is empty if it is current."""
    reason = why_outdated(folder, key, read_inputs)
    return [Notice(Code.OUTDATED, f"This map is from an earlier run: {reason}.")] if reason else []


def is_page_behind(folder: SubjectFolder) -> bool:
    """Whether the page and the PDF show other results than those on disk, as after a kill."""
    if not folder.page.exists():
        return folder.pdf.exists()
    return folder.manifest.shown != folder.page_digests()


def missing_in(folder: SubjectFolder) -> list[str]:
    """Return a sentence on each failure, and on each task that no command has finished fitting."""
    manifest = folder.manifest
    on_disk = {paths.key for paths in folder.fits}
    lines = list(dict.fromkeys(failure.message for failure in manifest.failures))
    for key in sorted(manifest.fits.keys() - on_disk):
        cause = "no run has finished it"
        if manifest.fits[key].state:
            cause = f"its files are no longer whole; {_RUN_AGAIN}"
        lines.append(f"{title_in(folder, key)} is missing, since {cause}.")
    imported = read_import(folder.raw, folder.label)
    attempted = folder.tasks() | {failure.task for failure in manifest.failures}
    if imported and None not in attempted:  # A failure without a task concerns all tasks.
        unfitted = sorted(imported.tasks.keys() - attempted)
        lines += [f"The task {task} is imported, and not fitted." for task in unfitted]
    return lines


def _doubted_lesions(folder: SubjectFolder) -> Iterator[str]:
    """Yield a sentence on each given lesion that no fit uses, or that may not suit its fits."""
    fits = folder.manifest.fits
    for scope, lesion in folder.decisions.lesions.items():
        origins = [entry.origin for key, entry in fits.items() if lesion_scope(key) == scope]
        anatomies = {origin.anatomy_digest for origin in origins}
        other_anatomies = anatomies - {None, lesion.anatomy}
        if lesion.file and fits and not origins:
            yield (
                f"The lesion that was given for {scope or 'the patient’s own space'} is not used, "
                "since no fit is of that session and space; give one that suits them."
            )
        elif lesion.anatomy and other_anatomies:
            yield (
                "The lesion was given for another anatomical image than the present one; check "
                "its outline, and give it again."
            )
        for key in lesion.differing:
            if key not in fits:
                continue
            if fits[key].origin.is_taken_over:
                fact = "has another lesion than the other fits"
            else:
                fact = "had another lesion than the other fits, and now has theirs"
            yield (
                f"{title_in(folder, key)} {fact}; check the outline, and give the right one with "
                "--lesion-mask."
            )


def _doubted_handedness(folder: SubjectFolder) -> Iterator[str]:
    handednesses = {
        entry.origin.options.get("handedness") for entry in folder.manifest.fits.values()
    }
    if len(handednesses - {None}) > 1 and not folder.decisions.handedness:
        yield (
            "participants.tsv gave the tasks different handednesses, since it changed between "
            "their runs; give the right one with `dualres threshold --handedness`."
        )


def maps_code(folder: SubjectFolder) -> str:
    """Return a digest of what the findings in words are about: the fits, and what is missing."""
    return digest_of_values(folder.states(), missing_in(folder))


def edited_findings(folder: SubjectFolder) -> str | None:
    """Return the findings that a person wrote, unless the maps have changed since."""
    findings = folder.decisions.findings
    return findings.text if findings and findings.maps == maps_code(folder) else None


def _doubted_findings(folder: SubjectFolder) -> Iterator[str]:
    if folder.decisions.findings and edited_findings(folder) is None:
        yield (
            "The findings were edited before the maps last changed, so the draft stands in their "
            "place; check them in `dualres review`, or drop them with `dualres forget --only "
            "findings`."
        )


def _unapplied_decisions(folder: SubjectFolder, key: str, decided: FitDecisions) -> Iterator[str]:
    """Yield a sentence on what was ``decided`` for a fit and is not applied to it any more."""
    title = title_in(folder, key)
    applied = in_words(folder.decisions.of(key))
    lapsed = [words for words in in_words(decided) if words not in applied]
    if lapsed:
        yield f"{title} is now in another space, so this is not applied: {'; '.join(lapsed)}."
    entry = folder.manifest.fits.get(key)
    for option in decided.files:
        if entry and option not in entry.given_files:
            yield (
                f"{title} was fitted anew, without the file that `dualres threshold` got as "
                f"{flag_of(option)}; give it again."
            )


def doubted_decisions(folder: SubjectFolder) -> list[str]:
    """Return a sentence on each decision that new data have made meaningless.

    The fit itself warns of a rejected or accepted area that it no longer has.
    """
    keys = {without_space(key): key for key in folder.keys}
    lines: list[str] = []
    for name, decided in folder.decisions.fits.items():
        if key := keys.get(name):
            lines += _unapplied_decisions(folder, key, decided)
            continue
        entities = entities_in(name)
        lines.append(
            f"There is no longer a fit of the task {entities.get('task')} and the contrast "
            f"{entities.get('contrast')}, so this is not applied: {'; '.join(in_words(decided))}. "
            "Decide again for the present fits; `dualres forget --only unused` drops this."
        )
    lines += _doubted_lesions(folder)
    lines += _doubted_handedness(folder)
    lines += _doubted_findings(folder)
    return lines


def changed_originals(folder: SubjectFolder) -> list[str]:
    """Return a sentence on each file that has changed since it was given as the lesion."""
    lines = []
    for lesion in folder.decisions.lesions.values():
        for place, digest in lesion.original.items():
            path = folder.root / place
            if path.is_file() and digest_of(path) != digest:
                lines.append(
                    f"{path.name} has changed since it was given as the lesion, and the copy from "
                    "then is used. If the change is for this patient, give it again with "
                    "--lesion-mask."
                )
    return lines


def left_out_of(folder: SubjectFolder, keys: Sequence[str]) -> list[str]:
    """Return a sentence on each task that an export of the fits with these keys would lack."""
    others = [paths.key for paths in folder.fits if paths.key not in keys]
    lines = [f"The latest run failed in part: {line}" for line in missing_in(folder)]
    return lines + [f"{title_in(folder, key)} is left out of this export." for key in others]


def selection_of(folder: SubjectFolder, keys: Sequence[str]) -> ExportSelection:
    """Return the digests of what an export of these fits would take now.

    Exports store these, so the values and their order must stay as they are.
    """
    states = {key: state_of(stored_files(folder.paths(key))) for key in keys}
    outdated = [key for key in sorted(keys) if why_outdated(folder, key)]
    remarks = [
        outdated,
        left_out_of(folder, keys),
        doubted_decisions(folder),
        folder.manifest.skipped,
        *folder.manifest.unassigned,
    ]
    if findings := edited_findings(folder):
        remarks.append(findings)
    return ExportSelection(states, digest_of_values(*remarks))


def shown_code(folder: SubjectFolder) -> str:
    """Return a short code that changes with anything that the page shows, but for the export."""
    selected = selection_of(folder, [paths.key for paths in folder.fits])
    return digest_of_values(encode(selected), encode(folder.decisions))[:8]


def current_approval(folder: SubjectFolder) -> Approval | None:
    """Return the subject's approval, unless anything has changed since it was given."""
    approval = folder.manifest.approval
    if not approval or approval.withdrawn:
        return None
    return approval if approval.shown == shown_code(folder) else None


def _protocol_requires_approval(record: Imported) -> bool:
    """Whether the protocol requires approval; if it is unreadable, whether it did at the import."""
    if record.protocol_file:
        with suppress(DualresError):
            protocol = read_protocol(Path(record.protocol_file), record.condition_column)
            return protocol.requires_approval
    return record.requires_approval


def requires_approval(folder: SubjectFolder) -> bool:
    """Whether the protocol of any of the subject's fits lets only an approved export be sent."""
    origins = [entry.origin for entry in folder.manifest.fits.values()]
    for place in {origin.imported.place for origin in origins if origin.imported}:
        record = read_import(folder.root / place, folder.label)
        if record and _protocol_requires_approval(record):
            return True
    return False


def _why_fits_differ(folder: SubjectFolder, selected: ExportSelection) -> str | None:
    """Return why the fits that an export took are gone, out of date or changed, if any is."""
    changed = []
    for key, state in selected.fits.items():
        title = title_in(folder, key)
        if key not in folder.keys:
            return f"{title} has been withdrawn since; {_EXPORT_AGAIN}"
        if reason := why_outdated(folder, key):
            return f"{title} is not current: {reason}"
        if state_of(stored_files(folder.paths(key))) != state:
            changed.append(title)
    if changed:
        titles = " and of ".join(changed)
        return f"the fit or the decisions of {titles} have changed since; {_EXPORT_AGAIN}"
    return None


def _share_a_fit_that_differs(first: ExportSelection, second: ExportSelection) -> bool:
    shared = first.fits.keys() & second.fits.keys()
    return any(first.fits[key] != second.fits[key] for key in shared)


def why_stale(
    folder: SubjectFolder,
    selected: ExportSelection,
    number: int,
    signature: Signature | None = None,
) -> str | None:
    """Return why an export is not current, with the remedy; or ``None`` if it is current.

    The export took the ``selected`` fits. Its ``number`` is 0 if an earlier release made it, and it
    has a ``signature`` if it was approved.
    """
    if reason := _why_fits_differ(folder, selected):
        return reason
    if number:
        remarks_differ = selection_of(folder, list(selected.fits)) != selected
    else:  # An earlier release did not record its remarks, and may have left out the failures.
        remarks_differ = bool(missing_in(folder))
    if remarks_differ:
        return (
            f"the exam's tasks, failures, warnings or findings have changed since; {_EXPORT_AGAIN}"
        )
    # Undoing a decision can make an old export match the fits again. It is still stale, since an
    # archive may hold a higher revision with other marks, which a reader would take for the latest.
    for other in folder.manifest.exports:
        if other.number > number and _share_a_fit_that_differs(other.selected, selected):
            return f"the revision {other.revision} has been made since; {_EXPORT_AGAIN}"
    if signature:
        approval = current_approval(folder)
        if not approval or approval.signature != signature:
            return f"its approval no longer stands; approve the maps again, or {_EXPORT_AGAIN}"
    return None
