"""Decide again on a fit under a prefix, as `dualres fit` writes it.

Such a fit has no manifest and no lock. Its own files are the only record of its decisions.
"""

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
from .deciding import DecisionRequest
from .decisions import decidable, decidable_among
from .edited_masks import keep_edited
from .forgetting import DecisionKind
from .lesions import is_dicom, read_segmentation


def _stored_conclusion(paths: FitPaths) -> Conclusion:
    """Return the conclusion that would leave a stored fit as it is."""
    summary = load(paths.path("summary"), Summary)
    options = ConclusionOptions(
        **vars(summary.rule),
        effect=summary.effect,
        lesion_margin=summary.lesion_margin,
        handedness=summary.handedness,
    )
    title = summary.provenance.title if summary.provenance else None
    edits = [change.edit for change in summary.changes or ()]
    return Conclusion(options, Surroundings(), title, edits)


def _with_plain_lesion(surroundings: Surroundings, work: Path) -> Surroundings:
    """Turn a lesion in DICOM into a mask in ``work``, since the stages read only masks."""
    lesion = surroundings.lesion_mask
    if not (isinstance(lesion, Path) and is_dicom(lesion)):
        return surroundings
    drawn, _, notices = read_segmentation(lesion)
    mask = write_bytes(work / "segmentation.nii.gz", drawn.outline.to_nifti())
    return replace(surroundings, lesion_mask=mask, lesion_notices=notices)


def _anatomy_files(stored: FitPaths, provenance: Provenance, work: Path) -> list[Path]:
    """Copy the labels of a fit's anatomy to ``work``, under the names that the stages give them."""
    endings = [ending for ending, _ in ANATOMY_OUTPUTS.values()]
    endings += [table_beside(Path(ending)).name for ending in endings]
    copies = []
    for ending in dict.fromkeys(endings):
        source = stored.of_anatomy(provenance.anatomy or "", ending)
        if source.exists():
            copies.append(write_bytes(work / ending, source.read_bytes()))
    return copies


def _publish(stored: FitPaths, conclusion: Conclusion, target: FitPaths, console: Console) -> Path:
    """Apply a conclusion to a ``stored`` fit, publish it at ``target``, and return its summary."""
    require_writable(target.prefix.parent)
    is_copy = target != stored
    with scratch() as work:
        surroundings = _with_plain_lesion(conclusion.surroundings, work)
        results, provenance = Concluder(work).conclude(
            stored, replace(conclusion, surroundings=surroundings), target, whole_page=True
        )
        if is_copy:
            posterior = [output for output in OF_POSTERIOR if stored.path(output).exists()]
            results |= {output: stored.path(output) for output in posterior}
        if "anatomy_files" not in results:
            has_new_anatomy = bool(surroundings.anat)
            wants_gyrus_names = surroundings.names
            if has_new_anatomy or not wants_gyrus_names:
                results["anatomy_files"] = []  # This removes the earlier labels.
            elif is_copy:
                results["anatomy_files"] = _anatomy_files(stored, provenance, work)
        console.warn(keep_edited(target, target.prefix.parent))
        return publish_under_prefix(results, target, provenance)


def decide_under_prefix(
    stored: FitPaths,
    request: DecisionRequest,
    target: FitPaths,
    console: Console,
    notices: Sequence[Notice] = (),
) -> Path:
    """Decide a ``stored`` fit again, publish it at ``target``, and return the summary's path.

    The ``notices`` are added to the fit's warnings permanently.
    """
    old = _stored_conclusion(stored)
    conclusion = Conclusion(
        request.options(decidable(old.options) | decidable_among(request.given)),
        Surroundings.of(request.given),
        request.title or old.title,
        request.edits(stored, old.edits),
        notices,
    )
    return _publish(stored, conclusion, target, console)


def report_html(stored: FitPaths) -> str:
    """Return a fit's HTML report. It names none of the fit's files, which may be temporary."""
    old = _stored_conclusion(stored)
    conclusion = replace(old, options=replace(old.options, report=False))
    with scratch() as work:
        results, _ = Concluder(work).conclude(stored, conclusion, stored, whole_page=True)
        files = stored.path("fit"), results["context"], results["findings"]
        page = write_report(*files, work, title=stored.prefix.name, task=old.title)["report"]
        return page.read_text("utf-8")


def forget_under_prefix(paths: FitPaths, kinds: Collection[DecisionKind], console: Console) -> Path:
    """Put these kinds of decision back to their defaults, and return the summary's path."""
    old = _stored_conclusion(paths)
    conclusion = Conclusion(
        ConclusionOptions() if "threshold" in kinds else old.options,
        Surroundings(lesion_mask="none" if "lesion" in kinds else None),
        None if "title" in kinds else old.title,
        () if "areas" in kinds else old.edits,
    )
    return _publish(paths, conclusion, paths, console)


def warn_before_new_fit(paths: FitPaths, console: Console) -> None:
    """Warn of the edits by hand that a new fit at ``paths`` will not take over.

    A new fit keeps nothing of the earlier fit at that prefix, which may be another person's.
    """
    console.warn(keep_edited(paths, paths.prefix.parent))
    try:
        edits = _stored_conclusion(paths).edits
    except DualresError:  # There is no earlier fit.
        return
    if edits:
        text = f"The earlier fit at {paths.prefix} had areas that were rejected or accepted by hand"
        console.warn([f"{text}. A new fit does not take those over; decide again."])
