"""What the app does for a subject once its fits are made, or have failed."""

import argparse
from collections.abc import Mapping

from ..datasets.contrasts import Contrast, same_name
from ..datasets.index import entities_in
from ..datasets.names import Names, fits_of, for_subject
from ..datasets.pairing import Plan
from ..options.commands import FitOptions
from ..records.findings import Failures
from ..steps.overview import failures_of, record_failures, write_subject_report
from .exporting import export_subject, mention_earlier_export
from .terminal import Warner, show_result


def _was_asked_for(names: Names, args: argparse.Namespace) -> bool:
    """Whether this run's selection takes in a stored fit."""
    own = entities_in(names.prefix.name)
    contrasts = [Contrast.parse(text).name for text in args.contrast]
    return (
        own.get("task") in (args.task or [own.get("task")])
        and own.get("ses") in (None, *(args.session_label or [own.get("ses")]))
        and (not contrasts or any(same_name(name, own["contrast"]) for name in contrasts))
    )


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
    before = failures_of(folder).outdated
    outdated = [
        names.path("fit").name
        for names in fits_of(folder)
        if names not in fresh
        and (
            names.path("fit").name in before
            or (plan.errors and names.model == options.model and _was_asked_for(names, args))
        )
    ]
    source = args.dicom and for_subject(args.dicom, subject)
    if not (source and fresh and export_subject(folder, fresh, plan, source, options)):
        mention_earlier_export(folder)
    errors, strays = (list(dict.fromkeys(map(str, each))) for each in (plan.errors, plan.strays))
    record_failures(folder, Failures(errors, strays, outdated))
    if page := write_subject_report(folder):
        print(page)
