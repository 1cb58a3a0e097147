"""The DICOM export on the command line: ``dualres export``, and the app's ``--dicom``."""

import argparse
from functools import partial
from pathlib import Path

from ..datasets.layout.names import Names, export_folder, fits_of
from ..datasets.pairing import Plan
from ..errors import DualresError, OutputError
from ..options.commands import FitOptions
from ..options.stages import PlacementOptions
from ..pipeline import exportable
from ..records.results import stored_result, stored_title
from .arguments import add_options, path
from .terminal import show_warnings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of ``dualres export``."""
    parser.epilog = (
        "It changes no source file, and sends nothing. Research software, not a medical device."
    )
    add = parser.add_argument
    add("fits", type=path, nargs="+", metavar="FIT", help="a fit's prefix, or its _fit.npz")
    text = "the series that the fits' T1w image was converted from"
    add("--dicom", type=path, required=True, metavar="T1W_FOLDER", help=text)
    text = "a new or empty folder, or an earlier export of this study"
    add("--output", "-o", type=path, required=True, metavar="DIR", help=text)
    add_options(parser, PlacementOptions)
    parser.set_defaults(handler=export)


def export(args: argparse.Namespace) -> None:
    """Export stored fits."""
    from ..steps.export import export_dicom  # pydicom is slow to import.

    checked = PlacementOptions.of(vars(args)).check_placement
    readers = [partial(exportable, args.fits, k) for k in range(len(args.fits))]
    try:
        done = export_dicom(readers, args.dicom, args.output, check_placement=checked)
    except DualresError as error:
        if not isinstance(error, OutputError) and any(args.output.glob("report/*.dcm")):
            show_warnings(["The output folder still has the earlier export."])
        raise
    show_warnings(done.warnings)
    print("\n".join([*done.listing, f"{len(done.files)} files were written. Nothing was sent."]))


def check_ahead(plan: Plan, source: Path) -> None:
    """Fit nothing for a subject whose series cannot serve."""
    from ..steps.export import check_source

    try:
        check_source(source)
    except DualresError as error:
        plan.errors, plan.jobs, plan.selection = [*plan.errors, error], [], None


def export_subject(
    folder: Path,
    fits: list[Names],
    plan: Plan,
    source: Path,
    options: FitOptions,
    failures: list[str],
) -> bool:
    """Export the ``fits`` that this run made, and say whether any was. Refusals join the errors.

    Another fit in the folder may be of events or runs that have been corrected since.
    """
    from ..steps.export import export_dicom

    fits = sorted(fits, key=lambda names: names.path("summary"))
    made = {names.prefix for names in fits}
    others = {stored_title(names): None for names in fits_of(folder) if names.prefix not in made}
    older = [f"{title} is left out, since an earlier run made it." for title in others]
    try:
        done = export_dicom(
            [partial(stored_result, names, place) for place, names in enumerate(fits)],
            source,
            export_folder(folder),
            check_placement=options.check_placement,
            missing=[*older, *(f"The latest run failed in part: {error}" for error in failures)],
            partly=True,
        )
    except DualresError as error:
        plan.errors.append(error)
        return False
    plan.errors += done.refused
    show_warnings([*older, *done.warnings], f"{folder.name}: ")
    print(f"{folder.name}: {len(done.files)} DICOM files in dicom/{folder.name}")
    return True


def mention_earlier_export(folder: Path) -> None:
    """Warn if the app's export of the subject in ``folder`` has outlived its fits."""
    if export_folder(folder).exists():
        text = f"dicom/{folder.name} still has an earlier result; run `dualres export` again."
        show_warnings([text], f"{folder.name}: ")
