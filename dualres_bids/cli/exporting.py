"""``dualres export``: its arguments."""

import argparse
from dataclasses import replace

from ..errors import DualresError, OutputError, ParameterError
from ..options.stages import PlacementOptions
from .arguments import add_options, path
from .terminal import Terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of ``dualres export``."""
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
    from ..exam.exports import Sources, export_fits, own_places  # pydicom is slow to import.

    sources = Sources([args.dicom])
    out_dir = args.output
    terminal = Terminal()
    if not (args.dicom and out_dir):
        own_sources, own_export = own_places(args.fits)
        if not (args.dicom or own_sources.folders[0].exists()):
            raise ParameterError("This output has no copy of the T1w series; give --dicom.")
        sources = sources if args.dicom else own_sources
        out_dir = out_dir or own_export
    sources = replace(sources, folders=list(dict.fromkeys([*sources.folders, *args.also_on])))
    checked = PlacementOptions.of(vars(args)).check_placement
    try:
        done = export_fits(args.fits, sources, out_dir, terminal, checked)
    except DualresError as error:
        if not isinstance(error, OutputError) and any(out_dir.glob("report/*.dcm")):
            terminal.warn(["The output folder still has the earlier export."])
        raise
    terminal.warn(done.warnings)
    written = "were written" if done.written else "are as they were"
    print("\n".join([*done.listing, f"{len(done.files)} files {written}. Nothing was sent."]))
    terminal.warn(map(str, done.refused))
    return done.refused[0].exit_code if done.refused else 0
