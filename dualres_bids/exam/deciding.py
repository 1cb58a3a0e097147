"""Change a subject's decisions, and bring its stored fits in line with them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..clinical.edits import Edit
from ..datasets.layout.paths import FitPaths
from ..errors import DataError, ParameterError
from ..files import scratch
from ..options.commands import ConclusionOptions
from ..pipeline import Concluder, Conclusion
from ..records.context import Context
from ..records.findings import Summary
from ..records.fit import Fit
from ..records.inputs import Prepared
from ..records.store import load
from ..signals import uninterrupted
from ..steps.anatomy.fit_space import Surroundings
from ..steps.findings.publish import as_derivatives
from .area_edits import edits_after
from .console import Console
from .decisions import FILE_OPTIONS, decidable_among, lesion_scope
from .edited_masks import keep_edited
from .folder import SubjectFolder
from .lesions import keep_lesion
from .manifest import FitEntry
from .pages import export_statuses, renew_group_report, update_page_status, write_subject_report
from .staleness import changed_originals, doubted_decisions, is_page_behind, title_in, why_outdated


@dataclass(frozen=True)
class DecisionRequest:
    """What a person asks to be decided, as with `dualres threshold`.

    ``given`` has the options and files by their names. ``reject`` and ``accept`` have areas'
    numbers or points, as they were typed.
    """

    given: Mapping[str, object] = field(default_factory=dict)
    title: str | None = None
    reject: Sequence[str] = ()
    accept: Sequence[str] = ()

    def edits(self, paths: FitPaths, earlier: Sequence[Edit]) -> list[Edit]:
        """Return a fit's ``earlier`` edits with those that are asked for.

        The areas are numbered as in the fit's report, at the threshold that is saved there.
        """
        if not (self.reject or self.accept):
            return list(earlier)
        summary = load(paths.path("summary"), Summary)
        marking = summary.marking_of(load(paths.path("fit"), Fit))
        return edits_after(marking.edited(earlier), self.reject, self.accept)

    def options(self, decided: Mapping[str, object]) -> ConclusionOptions:
        """Return the ``decided`` options, with the switches ``names`` and ``report`` as given.

        Those two switches apply to this command only, and are not saved as decisions.
        """
        switches = ConclusionOptions.of(
            {name: self.given.get(name) for name in ("names", "report")}
        )
        return replace(switches, **decided)  # type: ignore[arg-type]


def _manifest_entry(folder: SubjectFolder, key: str) -> FitEntry:
    """Return a fit's entry in the manifest. A fit without one is refused."""
    if not (entry := folder.manifest.fits.get(key)):
        load(folder.paths(key).path("summary"), Summary)  # Loading may raise a more precise error.
        raise DataError.at(folder.paths(key).path("fit"), f"{why_outdated(folder, key)}.")
    return entry


def _with_lesion(
    folder: SubjectFolder, key: str, surroundings: Surroundings, is_named: bool
) -> Surroundings:
    """Add the decided lesion to ``surroundings``, and the fit's anatomy if it is unchanged.

    The names of gyri depend on the lesion, and can be renewed only with the anatomy. A lesion that
    does not suit the fit is an error if the user named that fit, and else only a warning.
    """
    origin = _manifest_entry(folder, key).origin
    lesion = folder.decisions.lesions.get(lesion_scope(key))
    mask = folder.decisions.lesion_file(lesion_scope(key), folder.root)
    surroundings = replace(
        surroundings,
        lesion_mask=mask or "none",
        lesion_found=not is_named,
        lesion_notices=lesion.notices if lesion else (),
    )
    if surroundings.anat or not origin.anatomy:
        return surroundings
    anatomy = folder.root / origin.anatomy
    is_unchanged = anatomy.is_file() and folder.digest_of_input(anatomy) == origin.anatomy_digest
    return replace(surroundings, anat=anatomy, same_anat=True) if is_unchanged else surroundings


def _needs_lesion(
    folder: SubjectFolder, key: str, request: DecisionRequest, context: Context
) -> bool:
    """Whether the decided lesion must be applied to a fit whose stored ``context`` is this."""
    entry = _manifest_entry(folder, key)
    scope = lesion_scope(key)
    just_given = request.given.get("lesion_mask") and scope in folder.decisions.lesions
    has_changed = folder.lesion_digest(scope) != entry.lesion
    # An earlier release gave a lesion to one fit at a time.
    has_copy = folder.decisions.lesion_file(scope, folder.root)
    never_applied = entry.origin.is_taken_over and has_copy and not context.lesion
    return bool(just_given or has_changed or never_applied)


def _conclusion(
    folder: SubjectFolder, key: str, request: DecisionRequest, is_named: bool
) -> Conclusion:
    """Return the options, files, title and edits with which a fit is to be decided again.

    The files in the ``request`` go only to a fit that the user named.
    """
    origin = _manifest_entry(folder, key).origin
    decided = folder.decisions.of(key)
    options = request.options(origin.options | decided.options)
    given = {name: request.given.get(name) for name in (*FILE_OPTIONS, "names")} if is_named else {}
    surroundings = Surroundings.of(given)
    context = load(folder.paths(key).path("context"), Context)
    if options.midline is not None:
        surroundings = replace(surroundings, midline=options.midline)
    elif context.midline_given:
        surroundings = replace(surroundings, midline="none")
    if _needs_lesion(folder, key, request, context):
        surroundings = _with_lesion(folder, key, surroundings, is_named)
    return Conclusion(options, surroundings, decided.title or origin.title, decided.edits)


def _entry_after(folder: SubjectFolder, key: str, surroundings: Surroundings) -> FitEntry:
    """Return a fit's entry in the manifest, once it has its decisions and these surroundings."""
    before = _manifest_entry(folder, key)
    entry = folder.as_decided(key, before)
    origin = before.origin
    # No lesion is decided. Only fitting again can tell whether the dataset has one, so a fit whose
    # lesion was dropped keeps the old digest and stays out of date.
    if not entry.lesion:
        entry.lesion = before.lesion
    if surroundings.lesion_mask:
        origin = replace(origin, found_lesion={})
    if surroundings.anat and not surroundings.same_anat:
        origin = replace(origin, anatomy=None)
    given = {name for name in FILE_OPTIONS if getattr(surroundings, name)}
    if surroundings.same_anat:  # `_with_lesion` added the anatomy; the user did not give it.
        given.discard("anat")
    return replace(entry, origin=origin, given_files=sorted({*before.given_files, *given}))


def apply_decisions(
    folder: SubjectFolder,
    keys: Sequence[str],
    named: Collection[str],
    request: DecisionRequest,
    console: Console,
) -> None:
    """Save the folder's decisions, and apply them to the fits with these ``keys``.

    The user ``named`` some of those fits, and the others only share a lesion or a handedness with
    them. Nothing is saved until the decisions have been applied to every fit in a scratch folder,
    so a decision that is refused changes nothing.
    """
    with scratch() as work:
        concluder = Concluder(work)
        concluded = {}
        for key in keys:
            paths = folder.paths(key)
            conclusion = _conclusion(folder, key, request, is_named=key in named)
            results, provenance = concluder.conclude(paths, conclusion, paths, whole_page=False)
            concluded[key] = conclusion.surroundings, results, provenance

        # A fit with other decisions is now out of date until it is replaced, and the page says so.
        with uninterrupted():
            folder.save()
            update_page_status(folder)

        for key, (surroundings, results, provenance) in concluded.items():
            paths = folder.paths(key)
            entry = _entry_after(folder, key, surroundings)
            # Other fits share the atlas labels on disk, so only labels of the same anatomical image
            # may replace them.
            if not surroundings.same_anat:
                results.pop("anatomy_files", None)
            relabelled = provenance.anatomy if "anatomy_files" in results else None
            console.warn(keep_edited(paths, folder.record("edited"), entry), folder.name)
            contents = as_derivatives(results, paths, provenance)
            folder.publish_conclusion(paths, contents, entry, relabelled)
            console.conclude(paths.path("summary"), paths.prefix.name if len(keys) > 1 else "")


def apply_to_all(folder: SubjectFolder, console: Console) -> None:
    """Save the decisions as they now are, and apply them to each fit made with other decisions."""
    behind = []
    for paths in folder.fits:
        entry = folder.manifest.fits.get(paths.key)
        if entry and folder.as_decided(paths.key, entry) != entry:
            behind.append(paths.key)
    apply_decisions(folder, behind, (), DecisionRequest(), console)


def renew_reports(folder: SubjectFolder, console: Console) -> None:
    """Bring the pages and the PDF in line with the decisions, and say what is left to do."""
    write_subject_report(folder, cores=None)
    renew_group_report(folder)
    warn_of_outdated(folder, console)


def warn_of_outdated(folder: SubjectFolder, console: Console) -> None:
    """Warn of each decision that is in doubt, and of each fit and export that is out of date."""
    lines = [*doubted_decisions(folder), *changed_originals(folder)]
    for paths in folder.fits:
        if reason := why_outdated(folder, paths.key):
            lines.append(f"{title_in(folder, paths.key)} is out of date: {reason}.")
    lines += [line for line, stale in export_statuses(folder) if stale]
    console.warn(lines, folder.name)


def _decide_lesion(folder: SubjectFolder, keys: Sequence[str], given: Path | str) -> list[str]:
    """Decide the lesion of these fits, and return their keys and those of all that share it."""
    xform = load(folder.paths(keys[0]).path("fit"), Prepared).header.xform
    lesion = keep_lesion(folder, given, xform)
    for key in keys:
        origin = _manifest_entry(folder, key).origin
        folder.decisions.give_lesion(key, lesion, origin.anatomy_digest)
    scopes = set(map(lesion_scope, keys))
    recorded = [paths.key for paths in folder.fits if paths.key in folder.manifest.fits]
    sharing = [key for key in recorded if lesion_scope(key) in scopes]
    return list(dict.fromkeys([*keys, *sharing]))


def _add_to_decisions(folder: SubjectFolder, key: str, request: DecisionRequest) -> None:
    """Add all that is asked for but the lesion to a fit's decisions, in memory."""
    decided = folder.decisions.of(key)
    files = {name for name in FILE_OPTIONS if request.given.get(name)}
    removed = {name for name in files if request.given[name] == "none"}
    decided = replace(
        decided,
        options=decided.options | decidable_among(request.given),
        title=request.title or decided.title,
        edits=request.edits(folder.paths(key), decided.edits),
        files=sorted({*decided.files, *files} - removed),
    )
    folder.decisions.set(key, decided)


def save_decisions(
    folder: SubjectFolder, keys: Sequence[str], request: DecisionRequest, console: Console
) -> None:
    """Save what a person decides for the fits with these keys, and apply it.

    A handedness also reaches the subject's other fits, and a lesion those that share it.
    """
    for key in keys:
        _add_to_decisions(folder, key, request)
    affected = list(keys)
    if request.given.get("handedness"):
        affected += [paths.key for paths in folder.fits if paths.key in folder.manifest.fits]
    lesion = request.given.get("lesion_mask")
    if not isinstance(lesion, Path | str):
        apply_decisions(folder, list(dict.fromkeys(affected)), keys, request, console)
        return
    affected += _decide_lesion(folder, keys, lesion)
    try:
        apply_decisions(folder, list(dict.fromkeys(affected)), keys, request, console)
    except DataError as error:
        our_copy = folder.decisions.lesion_file(lesion_scope(keys[0]), folder.root)
        if error.file == str(our_copy):
            # Name the user's file, not our copy.
            raise DataError.at(lesion, error.cause) from error
        raise


def decide(
    folder: SubjectFolder, keys: Sequence[str], request: DecisionRequest, console: Console
) -> None:
    """Save and apply the decisions of a person who has read the saved page, and renew the page.

    ``--reject`` and ``--accept`` are refused while the page is older than the results, since an
    area's number on that page may mean other tissue.
    """
    if (request.reject or request.accept) and is_page_behind(folder):
        write_subject_report(folder)
        raise ParameterError.at(
            folder.page, "it was older than the results, and is renewed; check the areas there."
        )
    save_decisions(folder, keys, request, console)
    renew_reports(folder, console)
