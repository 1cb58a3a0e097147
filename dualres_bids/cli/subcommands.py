"""The parser of ``dualres``, and its smaller subcommands."""

import argparse
import sys

from ..datasets.analyses.results import is_analysis, read_analysis
from ..files import require_writable, scratch
from ..images.apply_transforms import RunMap
from ..options.stages import (
    ChainOptions,
    CovarianceOptions,
    HeaderOptions,
    PrepareOptions,
    ResourceOptions,
)
from ..records.inputs import Covariance
from ..records.store import json_of, load, save
from ..steps.fit.covariance import estimate_covariance
from ..steps.fit.prepare import prepare_images
from ..version import full_version
from . import deciding, exporting, fit, reviewing, scanner, sending
from .arguments import (
    add_options,
    adder,
    degrees_of_freedom,
    path,
    positive,
)
from .runner import Parser
from .terminal import Terminal, progress_bars

#: The studies that ``dualres simulate`` runs.
STUDIES = ("2d", "covariance", "calibration")


def covariance(args: argparse.Namespace) -> None:
    """Estimate a kernel, and print it as JSON."""
    options = CovarianceOptions.of(vars(args))
    reading = PrepareOptions.of(vars(args))
    source = RunMap(args.image, args.mask, dof=args.dof)
    notices = []
    if is_analysis(args.image):
        analysis = read_analysis(args.image, args.contrast)
        source = analysis.completing(source)
        notices = analysis.notices
    with scratch() as work:
        data = prepare_images([source], work, reading, notices=notices)["data"]
        kernel = load(estimate_covariance(data, work, options)["covariance"], Covariance)
    Terminal().notify(kernel.notices)
    if args.output:
        save(args.output, kernel)
    print(json_of(kernel).decode(), end="")
    values = f"{kernel.variance:.6g} {kernel.bandwidth:.6g} {kernel.exponent:.6g}"
    print(f"To fit with it: --kernel {options.kernel} --covariance {values}", file=sys.stderr)


def simulate(args: argparse.Namespace) -> None:
    """Run one of the paper's studies."""
    from .studies import run_study

    seed = ChainOptions.of(vars(args)).seed
    threads = ResourceOptions.of(vars(args)).threads
    require_writable(args.output)
    with progress_bars() as progress:
        table = run_study(args.study, args.output, args.replicates, seed, threads, progress)
    print(table)


def demo(args: argparse.Namespace) -> int:
    """Simulate a dataset, and run the BIDS-App on it."""
    from ..simulation.demo import FUNCTIONS, write_dataset, write_scanner_files
    from .analysis_levels import run_app

    if args.scanner:
        print(write_scanner_files(args.folder))
        return 0
    folders = [str(write_dataset(args.folder / "bids")), str(args.folder / "out")]
    for label, functions in FUNCTIONS.items():
        options = ["--participant-label", label, "--function", *functions]
        if exit_code := run_app([*folders, "participant", *options]):
            return exit_code
    return run_app([*folders, "group"])


def _add_covariance(parser: argparse.ArgumentParser) -> None:
    add = adder(parser)
    add("image", "IMG", "a map, as for `dualres fit`")
    add("--mask", "MASK", "its mask (default: non-zero voxels)")
    add("--contrast", "NAME", "its name or number, in a folder or bucket", str)
    add("--dof", "N", "of a t map, or none for z", degrees_of_freedom)
    kernel_options = [name for name in CovarianceOptions.declared() if name != "method"]
    add_options(parser, CovarianceOptions, *kernel_options)
    add_options(parser, HeaderOptions)
    parser.add_argument("--output", "-o", type=path, metavar="JSON", help="also save the result")
    parser.set_defaults(handler=covariance)


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", nargs="?", choices=STUDIES, default="2d", help="default: 2d")
    add = adder(parser)
    add("--output -o", "DIR", "default: simulation", default="simulation")
    add("--replicates", "N", "default: 100 (200 for calibration)", positive(int))
    add_options(parser, ChainOptions, "seed")
    add_options(parser, ResourceOptions, "threads")
    parser.set_defaults(handler=simulate)


def _add_demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=path, metavar="DIR", help="gets the folders bids and out")
    text = "only write one patient's DICOM files to DIR"
    parser.add_argument("--scanner", action="store_true", help=text)
    parser.set_defaults(handler=demo)


def build_parser() -> Parser:
    """Return the parser of ``dualres``, which sets a ``handler`` for each subcommand."""
    parser = Parser(prog="dualres", description="Fuse fMRI of two or more resolutions.")
    parser.add_argument("--version", action="version", version=f"dualres {full_version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, text: str) -> Parser:
        return commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")

    scanner.add_exam(command("exam", "go from the scanner's files to the report and the export"))
    scanner.add_import(command("import", "write the scanner's files as a BIDS dataset"))
    reviewing.add_review(command("review", "correct and approve a patient's maps in a browser"))
    reviewing.add_approve(command("approve", "approve them, and make the PDF and the export"))
    sending.add_arguments(command("send", "send an export to an archive"))
    fit.add_arguments(command("fit", "fit the model, and write maps, tables and a report"))
    _add_covariance(
        command("covariance", "estimate the paper's kernel on one map, by minimum contrast")
    )
    deciding.add_threshold(
        command("threshold", "save decisions, and redo the tables and the report")
    )
    deciding.add_forget(command("forget", "drop saved decisions"))
    deciding.add_status(command("status", "say what is current, and what was decided"))
    exporting.add_arguments(
        command("export", "write stored fits as DICOM, in their T1w image's study")
    )
    _add_simulate(
        command("simulate", "run a simulation study, and print it beside the paper's figures")
    )
    _add_demo(command("demo", "simulate a small BIDS dataset and run the BIDS-App on it"))
    return parser
