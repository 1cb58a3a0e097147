"""Decisions on a fit under a prefix. It has no record of them but its own files."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from ..datasets.layout.paths import ANATOMY_OUTPUTS, OF_POSTERIOR, FitPaths, table_beside
from ..errors import DualresError
from ..files import require_writable, scratch, write_bytes
from ..notices import Notice
from ..options.commands import ConclusionOptions
from ..pipeline import Concluder, Conclusion, publish_under_prefix
from ..records.findings import Provenance, Summary
from ..records.store import load
from ..steps.anatomy.fit_space import Surroundings
from ..steps.findings.report import write_report
from .console import Console
from .deciding import Wish
from .decisions import decidable, said_in
from .forgetting import Kind
from .lesions import is_dicom, read_segmentation
from .masks import keep_edited


def _as_stored(names: FitPaths) -> Conclusion:
    """The conclusion that changes nothing."""
    old = load(names.path("summary"), Summary)
    options = ConclusionOptions(
        **vars(old.rule),
        effect=old.effect,
        lesion_margin=old.lesion_margin,
        handedness=old.handedness,
    )
    title = old.provenance.title if old.provenance else None
    return Conclusion(options, Surroundings(), title, [each.edit for each in old.changes or ()])


def _with_plain_lesion(place: Surroundings, work: Path) -> Surroundings:
    """The stages read masks, so a Segmentation becomes one."""
    if not (isinstance(place.lesion_mask, Path) and is_dicom(place.lesion_mask)):
        return place
    drawn, _, notices = read_segmentation(place.lesion_mask)
    mask = write_bytes(work / "segmentation.nii.gz", drawn.outline.to_nifti())
    return replace(place, lesion_mask=mask, lesion_notices=notices)


def _anatomy_files(stored: FitPaths, provenance: Provenance, work: Path) -> list[Path]:
    """Copies of the labels of a fit's anatomy, under the bare names that the stages give them."""
    endings = [ending for ending, _ in ANATOMY_OUTPUTS.values()]
    endings += [table_beside(Path(ending)).name for ending in endings]
    sources = {end: stored.of_anatomy(provenance.anatomy or "", end) for end in endings}
    return [write_bytes(work / end, p.read_bytes()) for end, p in sources.items() if p.exists()]


def _publish(stored: FitPaths, conclusion: Conclusion, names: FitPaths, console: Console) -> Path:
    require_writable(names.prefix.parent)
    with scratch() as work:
        place = _with_plain_lesion(conclusion.place, work)
        results, provenance = Concluder(work).conclude(
            stored, replace(conclusion, place=place), names, whole_page=True
        )
        if names != stored:
            copied = (output for output in OF_POSTERIOR if stored.path(output).exists())
            results |= {output: stored.path(output) for output in copied}
        if place.anat or not place.names:  # The labels of an earlier image must go.
            results.setdefault("anatomy_files", [])
        if names != stored and "anatomy_files" not in results:
            results["anatomy_files"] = _anatomy_files(stored, provenance, work)
        console.warn(keep_edited(names, names.prefix.parent))
        return publish_under_prefix(results, names, provenance)


def decide_loose(
    stored: FitPaths, wish: Wish, names: FitPaths, console: Console, notices: Sequence[Notice] = ()
) -> Path:
    """Decide a ``stored`` fit again under ``names``, and return the summary's path."""
    old = _as_stored(stored)
    conclusion = Conclusion(
        wish.options(decidable(old.options) | said_in(wish.given)),
        Surroundings.of(wish.given),
        wish.title or old.title,
        wish.edits(stored, old.edits),
        notices,
    )
    return _publish(stored, conclusion, names, console)


def page_of_loose(stored: FitPaths) -> str:
    """The report of a fit that will not stay on disk, and so names no file to decide again."""
    old = _as_stored(stored)
    conclusion = replace(old, options=replace(old.options, report=False))
    with scratch() as work:
        results, _ = Concluder(work).conclude(stored, conclusion, stored, whole_page=True)
        files = stored.path("fit"), results["context"], results["findings"]
        page = write_report(*files, work, title=stored.prefix.name, task=old.title)["report"]
        return page.read_text("utf-8")


def forget_loose(names: FitPaths, kinds: Collection[Kind], console: Console) -> Path:
    """Put these kinds of decision back to their defaults, and return the summary's path."""
    old = _as_stored(names)
    conclusion = Conclusion(
        ConclusionOptions() if "threshold" in kinds else old.options,
        Surroundings(lesion_mask="none" if "lesion" in kinds else None),
        None if "title" in kinds else old.title,
        () if "areas" in kinds else old.edits,
    )
    return _publish(names, conclusion, names, console)


def warn_before_new_fit(names: FitPaths, console: Console) -> None:
    """A new fit under a prefix may be anyone's, so it takes over nothing. Say what that costs."""
    console.warn(keep_edited(names, names.prefix.parent))
    try:
        edits = _as_stored(names).edits
    except DualresError:  # There is no earlier fit.
        return
    if edits:
        text = f"The earlier fit at {names.prefix} had areas that were rejected or accepted by hand"
        console.warn([f"{text}. A new fit does not take those over; decide again."])
