"""``dualres export``: its arguments."""

import argparse
from dataclasses import replace

from ..errors import DualresError, OutputError, ParameterError
from ..options.stages import PlacementOptions
from .arguments import add_options, path
from .terminal import Terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres export``."""
    parser.epilog = (
        "It changes no source file, and sends nothing. Research software, not a medical device."
    )
    add = parser.add_argument
    text = "a fit's prefix or its _fit.npz; or a subject's output folder, for all its fits"
    add("fits", type=path, nargs="+", metavar="FIT", help=text)
    text = "the series of one of the fits' anatomical images (default: an exam's for navigation)"
    add("--dicom", type=path, metavar="T1W_FOLDER", help=text)
    text = "one more such series of the same study; this may be repeated"
    add("--also-on", type=path, action="append", default=[], metavar="FOLDER", help=text)
    text = "a new or empty folder, or an earlier export of this study (default: dicom/sub-X)"
    add("--output", "-o", type=path, metavar="DIR", help=text)
    add_options(parser, PlacementOptions)
    parser.set_defaults(handler=export)


def export(args: argparse.Namespace) -> int:
    """Export stored fits, and return the exit code."""
    from ..exam.exports import Sources, default_folders, export_fits  # pydicom is slow to import.

    sources = Sources([args.dicom])
    out_dir = args.output
    terminal = Terminal()
    if not (args.dicom and out_dir):
        default_sources, default_out_dir = default_folders(args.fits)
        if not (args.dicom or default_sources.folders[0].exists()):
            raise ParameterError("This output has no copy of the T1w series; give --dicom.")
        if not args.dicom:
            sources = default_sources
        out_dir = out_dir or default_out_dir
    sources = replace(sources, folders=list(dict.fromkeys([*sources.folders, *args.also_on])))
    check_placement = PlacementOptions.of(vars(args)).check_placement
    try:
        outcome = export_fits(args.fits, sources, out_dir, terminal, check_placement)
    except DualresError as error:
        if not isinstance(error, OutputError) and any(out_dir.glob("report/*.dcm")):
            terminal.warn(["The output folder still has the earlier export."])
        raise
    terminal.warn(outcome.warnings)
    written = "were written" if outcome.written else "are as they were"
    print("\n".join([*outcome.listing, f"{len(outcome.files)} files {written}. Nothing was sent."]))
    terminal.warn(map(str, outcome.refused))
    return outcome.refused[0].exit_code if outcome.refused else 0
