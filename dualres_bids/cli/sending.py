"""``dualres send``: an export to an archive, after a person has looked at it."""

import argparse

from .arguments import adder, number, positive
from .terminal import Terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres send``."""
    parser.epilog = "Look at the report first. The objects name the patient, and are not encrypted."
    add = adder(parser)
    add("export", "EXPORT", "the folder of an export, or the output of `dualres exam`")
    add("--to", "AET@HOST:PORT", "the archive's title and address", str, required=True)
    add("--from", "AET", "our own title (default: DUALRES)", str, default="DUALRES", dest="caller")
    text = "how long each object may take, with its answer (default: 60)"
    add("--timeout", "SECONDS", text, positive(number), default=60.0)
    parser.set_defaults(handler=send)


def send(args: argparse.Namespace) -> None:
    """Send, with a line for each object."""
    from ..exam.sending import send_export  # pydicom is slow to import.

    send_export(args.export, args.to, args.caller, args.timeout, Terminal())
