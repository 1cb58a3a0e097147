"""``dualres threshold``, ``forget`` and ``status``: their arguments."""

import argparse
from typing import get_args

from ..commands.threshold import run_forget, run_threshold
from ..exam.deciding import DecisionRequest
from ..exam.forgetting import DecisionKind
from . import fit
from .arguments import add_conclusion, add_title, adder, path
from .terminal import Terminal


def add_threshold(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres threshold``."""
    parser.epilog = (
        "Options that are not given keep the values that the stored fit last had. The word none "
        "removes a mask or the midline. The lesion may also be a DICOM Segmentation. An AREA is "
        "its number in the report, or a point such as -42,24,4."
    )
    add = adder(parser)
    add("prefix", "FIT", "a fit's prefix or its _fit.npz; or an output folder, for all its fits")
    parser.add_argument("more", type=path, nargs="*", default=[], metavar="FIT", help="more fits")
    add("--output -o", "PREFIX", "write a copy here", fit.prefix)
    add("--anat", "IMG", "anatomical image in the fit's space")
    add_title(parser)
    add("--reject", "AREA", "take marked areas out, or undo --accept", str, many=True)
    add("--accept", "AREA", "take possible areas in, or undo --reject", str, many=True)
    add_conclusion(parser)
    parser.set_defaults(handler=threshold)


def threshold(args: argparse.Namespace) -> None:
    """Decide stored fits again."""
    request = DecisionRequest(vars(args), args.title, args.reject, args.accept)
    run_threshold([args.prefix, *args.more], request, args.output, Terminal())


def add_forget(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres forget``."""
    text = "a subject's output folder, or some of its fits"
    parser.add_argument("fits", type=path, nargs="+", metavar="OUTPUT", help=text)
    text = "what to drop; threshold is every option, and unused what is not applied (default: all)"
    parser.add_argument(
        "--only", nargs="+", action="extend", choices=get_args(DecisionKind), help=text
    )
    parser.set_defaults(handler=forget)


def forget(args: argparse.Namespace) -> None:
    """Drop decisions."""
    run_forget(args.fits, args.only or get_args(DecisionKind), Terminal())


def add_status(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres status``."""
    adder(parser)("folder", "OUTPUT", "an output folder, one subject's folder in it, or an export")
    parser.set_defaults(handler=status)


def status(args: argparse.Namespace) -> None:
    """Print what is current."""
    from ..exam.status import status_of  # pydicom is slow to import.

    for line in status_of(args.folder):
        print(line)
