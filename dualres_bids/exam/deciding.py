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
from .areas import edits_after
from .console import Console
from .currency import changed_originals, doubted_decisions, is_page_behind, title_in, why_outdated
from .decisions import FILE_OPTIONS, said_in, site_of
from .folder import SubjectFolder
from .lesions import keep_lesion
from .manifest import Product
from .masks import keep_edited
from .pages import export_standings, post_standing, renew_group_report, write_subject_report


@dataclass(frozen=True)
class Wish:
    """What `dualres threshold` is asked for. ``given`` has the options and files by their names."""

    given: Mapping[str, object] = field(default_factory=dict)
    title: str | None = None
    reject: Sequence[str] = ()
    accept: Sequence[str] = ()

    def edits(self, names: FitPaths, earlier: Sequence[Edit]) -> list[Edit]:
        """A fit's edits. The areas are numbered as in its report, at the threshold saved there."""
        if not (self.reject or self.accept):
            return list(earlier)
        marking = load(names.path("summary"), Summary).marking_of(load(names.path("fit"), Fit))
        return edits_after(marking.edited(earlier), self.reject, self.accept)

    def options(self, decided: Mapping[str, object]) -> ConclusionOptions:
        """The ``decided`` options, with whether to label the anatomy and write a report."""
        switches = ConclusionOptions.of(
            {name: self.given.get(name) for name in ("names", "report")}
        )
        return replace(switches, **decided)  # type: ignore[arg-type]


def _product(folder: SubjectFolder, key: str) -> Product:
    if not (product := folder.manifest.fits.get(key)):
        load(folder.paths(key).path("summary"), Summary)  # That may tell what is wrong.
        raise DataError.at(folder.paths(key).path("fit"), f"{why_outdated(folder, key)}.")
    return product


def _with_lesion(folder: SubjectFolder, key: str, place: Surroundings, named: bool) -> Surroundings:
    """The lesion as it is decided. Its names follow it, if the anatomy is still at hand.

    In a fit that the user has not ``named``, a lesion that does not suit it is only a warning.
    """
    origin = _product(folder, key).origin
    lesion = folder.decisions.lesions.get(site_of(key))
    mask = folder.decisions.lesion_file(site_of(key), folder.root)
    place = replace(place, lesion_mask=mask or "none", lesion_found=not named)
    place = replace(place, lesion_notices=lesion.notices if lesion else ())
    if place.anat or not origin.anatomy:
        return place
    anatomy = folder.root / origin.anatomy
    unchanged = anatomy.is_file() and folder.digest_of_input(anatomy) == origin.anatomy_digest
    return replace(place, anat=anatomy, same_anat=True) if unchanged else place


def _conclusion(folder: SubjectFolder, key: str, wish: Wish, named: bool) -> Conclusion:
    product = _product(folder, key)
    decided = folder.decisions.of(key)
    options = wish.options(product.origin.options | decided.options)
    files = {name: wish.given.get(name) for name in (*FILE_OPTIONS, "names") if named}
    place = Surroundings.of(files)
    context = load(folder.paths(key).path("context"), Context)
    if options.midline is not None:
        place = replace(place, midline=options.midline)
    elif context.midline_given:
        place = replace(place, midline="none")
    changed = folder.lesion_digest(site_of(key)) != product.lesion
    # An earlier release gave a lesion to one fit at a time.
    has_copy = folder.decisions.lesion_file(site_of(key), folder.root)
    never_got = product.origin.is_taken_over and has_copy and not context.lesion
    just_given = wish.given.get("lesion_mask") and site_of(key) in folder.decisions.lesions
    if just_given or changed or never_got:
        place = _with_lesion(folder, key, place, named)
    return Conclusion(options, place, decided.title or product.origin.title, decided.edits)


def _concluded(folder: SubjectFolder, key: str, place: Surroundings) -> Product:
    """The fit's entry in the manifest, once it has been given its decisions and this ``place``."""
    before = _product(folder, key)
    product = folder.as_decided(key, before)
    origin = before.origin
    if not product.lesion:  # Only a run can tell if the data have a lesion of their own.
        product.lesion = before.lesion
    if place.lesion_mask:
        origin = replace(origin, found_lesion={})
    if place.anat and not place.same_anat:
        origin = replace(origin, anatomy=None)
    given = {name for name in FILE_OPTIONS if getattr(place, name)}
    given -= {"anat"} if place.same_anat else set()
    return replace(product, origin=origin, given_files=sorted({*before.given_files, *given}))


def apply_decisions(
    folder: SubjectFolder, keys: Sequence[str], named: Collection[str], wish: Wish, console: Console
) -> None:
    """Nothing is saved until every fit has taken the decisions, so a wrong one loses nothing."""
    with scratch() as work:
        concluder = Concluder(work)
        done = {}
        for key in keys:
            names = folder.paths(key)
            conclusion = _conclusion(folder, key, wish, key in named)
            done[key] = conclusion.place, *concluder.conclude(names, conclusion, names, False)
        with uninterrupted():
            folder.save()
            post_standing(folder)
        for key, (place, results, provenance) in done.items():
            names = folder.paths(key)
            product = _concluded(folder, key, place)
            if not place.same_anat:  # The labels on disk are of the image that other fits share.
                results.pop("anatomy_files", None)
            relabelled = provenance.anatomy if "anatomy_files" in results else None
            console.warn(keep_edited(names, folder.record("edited"), product), folder.name)
            contents = as_derivatives(results, names, provenance)
            folder.publish_conclusion(names, contents, product, relabelled)
            console.conclude(names.path("summary"), names.prefix.name if keys[1:] else "")


def apply_to_all(folder: SubjectFolder, console: Console) -> None:
    """Save the decisions as they now are, and apply them to each fit that was made with others."""
    products = {names.key: folder.manifest.fits.get(names.key) for names in folder.fits}
    behind = [key for key, own in products.items() if own and folder.as_decided(key, own) != own]
    apply_decisions(folder, behind, (), Wish(), console)


def renew_reports(folder: SubjectFolder, console: Console) -> None:
    """Bring the pages and the PDF in line with the decisions, and say what is left to do."""
    write_subject_report(folder, cores=None)
    renew_group_report(folder)
    warn_of_standing(folder, console)


def warn_of_standing(folder: SubjectFolder, console: Console) -> None:
    """Say what is left to do: for decisions, for fits and for exports."""
    lines = [*doubted_decisions(folder), *changed_originals(folder)]
    for names in folder.fits:
        if reason := why_outdated(folder, names.key):
            lines.append(f"{title_in(folder, names.key)} is out of date: {reason}.")
    lines += [line for line, stale in export_standings(folder) if stale]
    console.warn(lines, folder.name)


def _decide_lesion(folder: SubjectFolder, keys: Sequence[str], given: Path | str) -> list[str]:
    """Give the lesion to the sites of these fits, and return the keys of all fits there."""
    xform = load(folder.paths(keys[0]).path("fit"), Prepared).header.xform
    lesion = keep_lesion(folder, given, xform)
    for key in keys:
        folder.decisions.give_lesion(key, lesion, _product(folder, key).origin.anatomy_digest)
    sites = set(map(site_of, keys))
    others = (names.key for names in folder.fits if site_of(names.key) in sites)
    return list(dict.fromkeys([*keys, *(key for key in others if key in folder.manifest.fits)]))


def save_wish(folder: SubjectFolder, keys: Sequence[str], wish: Wish, console: Console) -> None:
    """Save what a person wishes for the fits with these keys, and apply it to them."""
    for key in keys:
        decided = folder.decisions.of(key)
        files = {name for name in FILE_OPTIONS if wish.given.get(name)}
        removed = {name for name in files if wish.given[name] == "none"}
        decided = replace(
            decided,
            options=decided.options | said_in(wish.given),
            title=wish.title or decided.title,
            edits=wish.edits(folder.paths(key), decided.edits),
            files=sorted({*decided.files, *files} - removed),
        )
        folder.decisions.set(key, decided)
    affected = list(keys)
    if wish.given.get("handedness"):
        affected += [names.key for names in folder.fits if names.key in folder.manifest.fits]
    if not isinstance(lesion := wish.given.get("lesion_mask"), Path | str):
        apply_decisions(folder, list(dict.fromkeys(affected)), keys, wish, console)
        return
    affected = list(dict.fromkeys([*affected, *_decide_lesion(folder, keys, lesion)]))
    try:
        apply_decisions(folder, affected, keys, wish, console)
    except DataError as error:
        if error.file == str(folder.decisions.lesion_file(site_of(keys[0]), folder.root)):
            raise DataError.at(lesion, error.cause) from error  # The user knows of no copy.
        raise


def decide(folder: SubjectFolder, keys: Sequence[str], wish: Wish, console: Console) -> None:
    """The same for a person who has read the saved page, which is then renewed."""
    if (wish.reject or wish.accept) and is_page_behind(folder):
        write_subject_report(folder)
        raise ParameterError.at(
            folder.page, "it was older than the results, and is renewed; check the areas there."
        )
    save_wish(folder, keys, wish, console)
    renew_reports(folder, console)
