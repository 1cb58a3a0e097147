"""What the app does for a subject once its fits are made, or have failed."""

import argparse
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ..datasets.design.contrasts import same_name
from ..datasets.layout.index import entities_in
from ..datasets.layout.names import Names, fits_of, for_subject
from ..datasets.layout.selection import Selection
from ..datasets.pairing import Plan
from ..errors import DualresError
from ..images.spaces import same_space
from ..options.commands import FitOptions
from ..records.findings import Failure, Failures, Summary
from ..records.store import load
from ..steps.overview import failures_of, record_failures, write_subject_report
from ..steps.publish import remove_unused_fields
from .exporting import export_subject, mention_earlier_export
from .terminal import Warner, show_result


def _was_asked_for(names: Names, selection: Selection) -> bool:
    """Whether a run with this selection should have renewed a stored fit."""
    if selection.by_task:  # A protocol says all that there is to fit.
        return True
    own = entities_in(names.prefix.name)
    space, contrast = (selection.space or "").partition(":")[0], own.get("contrast", "")
    if not (selection.takes_in(own) and selection.wants(contrast)):
        return False
    if space and not same_space(space, own.get("space", "native")):
        return False
    with suppress(DualresError):
        origin = load(names.path("summary"), Summary).provenance
        if origin and origin.first_level and not selection.contrasts:  # Only conditions are fitted.
            return any(same_name(name, contrast) for name in origin.first_level.contrast)
    return True


def _carried_over(
    folder: Path, fresh: list[Names], selection: Selection | None, model: str
) -> Failures:
    """The earlier failures that this run did not go over, and the fits that are now outdated."""
    before = failures_of(folder)
    outdated = [
        names.path("fit").name
        for names in fits_of(folder)
        if names not in fresh
        and (
            names.path("fit").name in before.outdated
            or (selection and names.model == model and _was_asked_for(names, selection))
        )
    ]
    kept = [
        error
        for error in before.errors
        if not (selection and selection.takes_in({"task": error.task, "ses": error.session}))
    ]
    return Failures(kept, outdated=outdated)


def conclude(
    subject: str,
    published: Mapping[str, Warner],
    plan: Plan,
    args: argparse.Namespace,
    options: FitOptions,
) -> None:
    """Print the subject's results, export them, and renew the page."""
    output = args.output_dir.resolve()
    folder = output / f"sub-{subject}"
    fresh = [Names.in_bids(output, name, options.model) for name in published]
    for names, warn in zip(fresh, published.values(), strict=True):
        show_result(names.path("summary"), warn)
    remove_unused_fields(folder)
    old = _carried_over(folder, fresh, plan.selection, options.model)

    def record() -> Failures:
        new = [Failure(str(e), e.task, e.session, e.run, e.file) for e in plan.errors]
        strays = list(dict.fromkeys(map(str, plan.strays)))
        return Failures(list(dict.fromkeys(old.errors + new)), strays, old.outdated)

    source = args.dicom and for_subject(args.dicom, subject)
    known = record().failures
    if not (source and fresh and export_subject(folder, fresh, plan, source, options, known)):
        mention_earlier_export(folder)
    record_failures(folder, record())
    if page := write_subject_report(folder):
        print(page)
