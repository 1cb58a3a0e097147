"""The one answer to "is this current?", for a fit and for an export. Only content decides."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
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
from .dataset import read_import
from .decisions import flag_of, in_words, site_of
from .folder import SubjectFolder
from .manifest import (
    Approval,
    FromImport,
    Imported,
    Product,
    Selected,
    Signature,
    state_of,
    stored_files,
)

_RUN_AGAIN = "run `dualres exam` or `dualres-bids` again"
_DECIDE_AGAIN = "run `dualres threshold` on it"
_WITHDRAWN = {
    "unfinished": f"a later run began to renew it and has not finished; {_RUN_AGAIN}",
    "not-renewed": "a later run failed on it or no longer found its input; fit it again, or "
    "delete its files",
    "file-dropped": f"it was made with a file that has been dropped since; {_RUN_AGAIN}",
}


def title_in(folder: SubjectFolder, key: str) -> str:
    """What a fit is called, even if its files cannot be read."""
    names = folder.paths(key)
    product = folder.manifest.fits.get(key)
    title = product.origin.title if product else title_of(names.prefix.name)
    with suppress(DualresError):
        provenance = load(names.path("summary"), Summary).provenance
        title = (provenance and provenance.title) or title
    return title if names.model == "dual" else f"{title} ({names.model} model)"


def _protocol_now(record: Imported) -> dict[str, str] | None:
    """The digests of the protocol that an import read, as it is now; ``None`` if it is gone."""
    if not record.protocol_file:
        return None
    try:
        return read_protocol(Path(record.protocol_file), record.condition_column).digests
    except MissingInputError:
        return None
    except DataError:  # It was read once, so someone has changed it.
        return {}


def _import_doubts(folder: SubjectFolder, source: FromImport, product: Product) -> Iterator[str]:
    if not (record := read_import(folder.root / source.place, folder.label)):
        return
    protocol = _protocol_now(record)
    task = source.task
    if record.unfinished:
        yield f"a later import has not finished; {_RUN_AGAIN}"
    elif task in record.tasks and not source.digest:
        yield f"nothing shows that it was made from the present import; {_RUN_AGAIN}"
    elif record.tasks.get(task, "") != source.digest:
        yield f"a later import changed its series or its protocol; {_RUN_AGAIN}"
    elif record.lesion != source.lesion and not product.lesion:
        yield f"a later import changed the lesion; {_RUN_AGAIN}"
    elif protocol is not None and protocol.get(task) != record.protocol.get(task):
        yield (
            f"the protocol has changed for the task {task}; run `dualres exam` again, with the "
            "protocol that holds for this patient"
        )


def _input_doubts(folder: SubjectFolder, product: Product) -> Iterator[str]:
    origin = product.origin
    give_it = "give it to `dualres threshold --lesion-mask`"
    for inputs, remedy in ((origin.inputs, _RUN_AGAIN), (origin.found_lesion, give_it)):
        for place, digest in inputs.items():
            if (path := folder.root / place).is_file() and folder.digest_of_input(path) != digest:
                yield f"its input {path.name} has changed; {remedy}"


def _doubts(folder: SubjectFolder, key: str, read_inputs: bool) -> Iterator[str]:
    """Each reason why a fit is not current, with its remedy. The gravest comes first."""
    names = folder.paths(key)
    product = folder.manifest.fits.get(key)
    if not product:
        yield f"the manifest does not have it, so it may be from elsewhere; {_RUN_AGAIN}"
        return
    if product.withdrawn:
        yield _WITHDRAWN[product.withdrawn]
    if product.origin.imported:
        yield from _import_doubts(folder, product.origin.imported, product)
    if read_inputs:
        yield from _input_doubts(folder, product)
    if not (state := state_of(stored_files(names))):
        yield f"one of its files is missing; {_RUN_AGAIN}"
    elif digest_of(names.path("fit")) != product.posterior:
        yield f"its _fit.npz is not the one that was written here; {_RUN_AGAIN}"
    elif state != product.state:
        yield f"its summary or its context is not as it was written; {_DECIDE_AGAIN}"
    now = folder.as_decided(key, product)
    if product.lesion and not now.lesion:
        yield f"its lesion was dropped, and the data may have their own; {_RUN_AGAIN}"
    elif now != product:
        yield f"it was made before the latest decisions; {_DECIDE_AGAIN}"


def why_outdated(folder: SubjectFolder, key: str, read_inputs: bool = True) -> str | None:
    """Why a fit is not current, with the remedy; or ``None``, if it is."""
    return next(_doubts(folder, key, read_inputs), None)


def why_unchecked(folder: SubjectFolder, key: str) -> str | None:
    """Why a fit's inputs could not all be compared with what it was made from, if so."""
    if not (product := folder.manifest.fits.get(key)):
        return None
    if product.origin.is_taken_over:
        return "no manifest recorded them, as it is of an earlier release or lost its sourcedata"
    inputs = product.origin.inputs
    source = product.origin.imported
    if lost := [place for place in inputs if not (folder.root / place).is_file()]:
        return f"{len(lost)} of its {len(inputs)} inputs are no longer where they were"
    record = read_import(folder.root / source.place, folder.label) if source else None
    if record and record.protocol_file and _protocol_now(record) is None:
        return "the protocol, or its events, is no longer where it was"
    return None


def current_result(folder: SubjectFolder, names: BidsPaths) -> Result:
    """A published fit in the colour of its subject's page, with a warning if it is not current."""
    keys = [each.key for each in folder.fits]
    title = title_in(folder, names.key)
    place = keys.index(names.key) if names.key in keys else 0
    colour = folder.colours().get(without_space(names.key))
    result = replace(stored_result(names, place, title), title=title, given_colour=colour)
    return result.warned(outdated_notices(folder, names.key))


def outdated_notices(folder: SubjectFolder, key: str, read_inputs: bool = True) -> list[Notice]:
    """The warning of a fit that is not current."""
    reason = why_outdated(folder, key, read_inputs)
    return [Notice(Code.OUTDATED, f"This map is from an earlier run: {reason}.")] if reason else []


def is_page_behind(folder: SubjectFolder) -> bool:
    """Whether the page and the PDF show other results than those on disk, as after a kill."""
    if not folder.page.exists():
        return folder.pdf.exists()
    return folder.manifest.shown != folder.showing()


def missing_in(folder: SubjectFolder) -> list[str]:
    """What the subject's results lack: each failure, and each task that no run has finished."""
    manifest = folder.manifest
    on_disk = {names.key for names in folder.fits}
    lines = list(dict.fromkeys(failure.message for failure in manifest.failures))
    for key in sorted(manifest.fits.keys() - on_disk):
        cause = "no run has finished it"
        if manifest.fits[key].state:
            cause = f"its files are no longer whole; {_RUN_AGAIN}"
        lines.append(f"{title_in(folder, key)} is missing, since {cause}.")
    imported = read_import(folder.raw, folder.label)
    known = folder.tasks() | {failure.task for failure in manifest.failures}
    if imported and None not in known:
        unfitted = sorted(imported.tasks.keys() - known)
        lines += [f"The task {task} is imported, and not fitted." for task in unfitted]
    return lines


def _doubted_lesions(folder: SubjectFolder) -> Iterator[str]:
    for site, lesion in folder.decisions.lesions.items():
        origins = [own.origin for key, own in folder.manifest.fits.items() if site_of(key) == site]
        anatomies = {origin.anatomy_digest for origin in origins}
        if lesion.file and folder.manifest.fits and not origins:
            yield (
                f"The lesion that was given for {site or 'the patient’s own space'} is not used, "
                "since no fit is of that session and space; give one that suits them."
            )
        elif lesion.anatomy and anatomies - {None, lesion.anatomy}:
            yield (
                "The lesion was given for another anatomical image than the present one; check "
                "its outline, and give it again."
            )
        for key in (key for key in lesion.differing if key in folder.manifest.fits):
            if folder.manifest.fits[key].origin.is_taken_over:
                fact = "has another lesion than the other fits"
            else:
                fact = "had another lesion than the other fits, and now has theirs"
            yield (
                f"{title_in(folder, key)} {fact}; check the outline, and give the right one with "
                "--lesion-mask."
            )


def _doubted_handedness(folder: SubjectFolder) -> Iterator[str]:
    given = {own.origin.options.get("handedness") for own in folder.manifest.fits.values()}
    if len(given - {None}) > 1 and not folder.decisions.handedness:
        yield (
            "participants.tsv gave the tasks different handednesses, since it changed between "
            "their runs; give the right one with `dualres threshold --handedness`."
        )


def maps_code(folder: SubjectFolder) -> str:
    """What changes with anything that the findings in words are about."""
    return digest_of_values(folder.states(), missing_in(folder))


def edited_findings(folder: SubjectFolder) -> str | None:
    """A person's own findings, if they were written for the maps as they are."""
    findings = folder.decisions.findings
    return findings.text if findings and findings.maps == maps_code(folder) else None


def _doubted_findings(folder: SubjectFolder) -> Iterator[str]:
    if folder.decisions.findings and edited_findings(folder) is None:
        yield (
            "The findings were edited before the maps last changed, so the draft stands in their "
            "place; check them in `dualres review`, or drop them with `dualres forget --only "
            "findings`."
        )


def doubted_decisions(folder: SubjectFolder) -> list[str]:
    """A sentence on each decision that new data have made meaningless.

    The fit itself warns of a rejected or accepted area that it no longer has.
    """
    keys = {without_space(key): key for key in folder.keys}
    lines = []
    for name, decided in folder.decisions.fits.items():
        if not (key := keys.get(name)):
            own = entities_in(name)
            lines.append(
                f"There is no longer a fit of the task {own.get('task')} and the contrast "
                f"{own.get('contrast')}, so this is not applied: {'; '.join(in_words(decided))}. "
                "Decide again for the present fits; `dualres forget --only unused` drops this."
            )
            continue
        title = title_in(folder, key)
        product = folder.manifest.fits.get(key)
        applied = in_words(folder.decisions.of(key))
        if lapsed := [words for words in in_words(decided) if words not in applied]:
            lines.append(
                f"{title} is now in another space, so this is not applied: {'; '.join(lapsed)}."
            )
        for option in (n for n in decided.files if product and n not in product.given_files):
            lines.append(
                f"{title} was fitted anew, without the file that `dualres threshold` got as "
                f"{flag_of(option)}; give it again."
            )
    of_patient = _doubted_lesions(folder), _doubted_handedness(folder), _doubted_findings(folder)
    return [*lines, *chain(*of_patient)]


def changed_originals(folder: SubjectFolder) -> list[str]:
    """A sentence on each file that has changed since it was given as the lesion."""
    return [
        f"{path.name} has changed since it was given as the lesion, and the copy from then is "
        "used. If the change is for this patient, give it again with --lesion-mask."
        for lesion in folder.decisions.lesions.values()
        for place, digest in lesion.original.items()
        if (path := folder.root / place).is_file() and digest_of(path) != digest
    ]


def left_out_of(folder: SubjectFolder, keys: Sequence[str]) -> list[str]:
    """What an export of these fits lacks."""
    others = [names.key for names in folder.fits if names.key not in keys]
    lines = [f"The latest run failed in part: {line}" for line in missing_in(folder)]
    return lines + [f"{title_in(folder, key)} is left out of this export." for key in others]


def selection_of(folder: SubjectFolder, keys: Sequence[str]) -> Selected:
    """What an export of these fits would take now."""
    states = {key: state_of(stored_files(folder.paths(key))) for key in keys}
    outdated = [key for key in sorted(keys) if why_outdated(folder, key)]
    remarks = left_out_of(folder, keys), doubted_decisions(folder), folder.manifest.skipped
    others = [*folder.manifest.unassigned, *filter(None, [edited_findings(folder)])]
    return Selected(states, digest_of_values(outdated, *remarks, *others))


def shown_code(folder: SubjectFolder) -> str:
    """A few letters that change with anything that the page shows, but for the export."""
    selected = selection_of(folder, [names.key for names in folder.fits])
    return digest_of_values(encode(selected), encode(folder.decisions))[:8]


def current_approval(folder: SubjectFolder) -> Approval | None:
    """The subject's approval, unless anything has changed since."""
    approval = folder.manifest.approval
    stands = approval and not approval.withdrawn and approval.shown == shown_code(folder)
    return approval if stands else None


def requires_approval(folder: SubjectFolder) -> bool:
    """What the protocol says now; or what it said at the import, if it cannot be read."""
    sources = filter(None, (product.origin.imported for product in folder.manifest.fits.values()))
    for place in {source.place for source in sources}:
        if not (record := read_import(folder.root / place, folder.label)):
            continue
        is_required = record.requires_approval
        with suppress(DualresError):
            if record.protocol_file:
                protocol = read_protocol(Path(record.protocol_file), record.condition_column)
                is_required = protocol.requires_approval
        if is_required:
            return True
    return False


def why_stale(
    folder: SubjectFolder, selected: Selected, number: int, signature: Signature | None = None
) -> str | None:
    """Why the export with this ``number`` is not current, with the remedy; or ``None``."""
    export_again = "run `dualres export` again"
    changed = []
    for key, state in selected.fits.items():
        title = title_in(folder, key)
        if key not in folder.keys:
            return f"{title} has been withdrawn since; {export_again}"
        if reason := why_outdated(folder, key):
            return f"{title} is not current: {reason}"
        if state_of(stored_files(folder.paths(key))) != state:
            changed.append(title)
    if changed:
        titles = " and of ".join(changed)
        return f"the fit or the decisions of {titles} have changed since; {export_again}"
    if number:
        remarks_differ = selection_of(folder, list(selected.fits)) != selected
    else:  # An earlier release did not record its remarks, and may have left out the failures.
        remarks_differ = bool(missing_in(folder))
    if remarks_differ:
        return (
            f"the exam's tasks, failures, warnings or findings have changed since; {export_again}"
        )
    # The same marks may come back, and an archive's highest revision must not be the wrong one.
    for later in (each for each in folder.manifest.exports if each.number > number):
        if any(later.selected.fits.get(key, own) != own for key, own in selected.fits.items()):
            return f"the revision {later.revision} has been made since; {export_again}"
    approval = current_approval(folder) if signature else None
    if signature and not (approval and approval.signature == signature):
        return f"its approval no longer stands; approve the maps again, or {export_again}"
    return None
