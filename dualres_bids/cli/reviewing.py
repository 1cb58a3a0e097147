"""``dualres review`` and ``approve``: their arguments."""

import argparse
from typing import TYPE_CHECKING

from ..options.stages import PlacementOptions
from .arguments import add_options, adder
from .terminal import Terminal

if TYPE_CHECKING:
    from ..exam.approval import ExportSettings


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 1 << 16):
        raise argparse.ArgumentTypeError("a port is a number up to 65535")
    return int(text)


def _add_subject(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that ``review`` and ``approve`` share."""
    add = adder(parser)
    add("folder", "OUTPUT", "the output folder of one subject, or that subject's folder in one")
    add("--dicom", "T1W_FOLDER", "the series to export on (default: an exam's own)")
    add_options(parser, PlacementOptions)


def _export_settings(args: argparse.Namespace) -> "ExportSettings":
    from ..exam.approval import ExportSettings  # pydicom is slow to import.

    return ExportSettings(args.dicom, PlacementOptions.of(vars(args)).check_placement)


def add_review(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres review``."""
    parser.epilog = "It prints its address, with a secret key. Only this machine can reach it."
    _add_subject(parser)
    adder(parser)("--port", "N", "default: any free one", _port, default=0)
    text = "only print the address"
    parser.add_argument("--no-browser", dest="browser", action="store_false", help=text)
    parser.set_defaults(handler=review)


def review(args: argparse.Namespace) -> None:
    """Serve the review until Ctrl-C."""
    from ..commands.review import run_review

    run_review(args.folder, _export_settings(args), args.port, args.browser, Terminal())


def add_approve(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres approve``."""
    parser.epilog = "Look at the page first. Any later change withdraws the approval."
    _add_subject(parser)
    add = adder(parser)
    add("--name", "NAME", "who approves", str, required=True)
    add("--shown", "CODE", "refuse unless the results are those of the page with this code", str)
    parser.set_defaults(handler=approve)


def approve(args: argparse.Namespace) -> None:
    """Approve, and make the PDF and the export."""
    from ..commands.review import run_approve

    run_approve(args.folder, args.name, args.shown, _export_settings(args), Terminal())
