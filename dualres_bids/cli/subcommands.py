"""The parser of ``dualres``, and its smaller subcommands."""

import argparse
import sys

from .. import __version__
from ..datasets.feat import read_feat
from ..files import require_writable, write_bytes
from ..pipeline import RULE, run_threshold, scratch
from ..steps.archive import read_record
from ..steps.covariance import estimate_covariance
from ..steps.prepare import Source, prepare_images
from . import arguments, fit
from .arguments import chosen, number, path, positive
from .runner import Parser
from .terminal import progress_bars, show_result, show_warnings

STUDIES = ("2d", "covariance", "calibration")


def covariance(args: argparse.Namespace) -> None:
    """Estimate a kernel, and print it as JSON."""
    options = arguments.options_from(args)
    source, notes = Source(args.image, args.mask, dof=args.dof), []
    if args.image.is_dir():
        feat = read_feat(args.image, args.contrast)
        source, notes = Source(feat.statistic, args.mask or feat.mask, dof=feat.dof), feat.notes
    with scratch() as work:
        data = prepare_images([source], work / "data.npz", xform=options.xform, notes=notes)
        theta = options.theta | chosen(args, "variance", "bandwidth")
        result = estimate_covariance(data, work / "kernel.json", kernel=options.kernel, **theta)
        record, content = read_record(result), result.read_bytes()
    show_warnings(record["Warnings"])
    if args.output:
        write_bytes(args.output, content)
    print(content.decode(), end="")
    values = " ".join(f"{record[key]:.6g}" for key in ("Variance", "Bandwidth", "Exponent"))
    print(f"To fit with it: --kernel {options.kernel} --covariance {values}", file=sys.stderr)


def threshold(args: argparse.Namespace) -> None:
    """Decide again from a stored fit."""
    changes = chosen(args, *RULE, "effect", "lesion_margin")
    place = chosen(args, *fit.PLACE)
    summary = run_threshold(
        args.prefix, changes, place=place, output=args.output, report=args.report
    )
    show_result(summary)


def simulate(args: argparse.Namespace) -> None:
    """Run one of the paper's studies."""
    from .studies import run_study

    require_writable(args.output)
    with progress_bars() as progress:
        settings = chosen(args, "replicates", "seed", "threads")
        print(run_study(args.study, args.output, progress=progress, **settings))


def demo(args: argparse.Namespace) -> int:
    """Simulate a dataset, and run the BIDS-App on it."""
    from ..simulation.demo import write_dataset
    from .app_parser import build_parser as app_parser
    from .levels import run_level

    folders = [str(write_dataset(args.folder / "bids")), str(args.folder / "out")]
    code = run_level(app_parser().parse_args([*folders, "participant"]))
    return code or run_level(app_parser().parse_args([*folders, "group"]))


def _seed(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError(f"must be 0 or more, not {text}")
    return int(text)


def build_parser() -> Parser:
    """The parser, with a ``handler`` for each subcommand."""
    parser = Parser(prog="dualres", description="Fuse fMRI z maps of two or more resolutions.")
    parser.add_argument("--version", action="version", version=f"dualres {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, text: str) -> Parser:
        return commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")

    fit.add_arguments(command("fit", "fit the model, and write maps, tables and a report"))

    sub = command("covariance", "estimate the kernel of one map by minimum contrast")
    sub.add_argument("image", type=path, metavar="IMG", help="a z or t map, or a FEAT directory")
    sub.add_argument("--mask", type=path, help="its mask (default: non-zero voxels)")
    sub.add_argument("--contrast", metavar="NAME", help="the contrast in a FEAT directory")
    sub.add_argument("--dof", type=number, metavar="N", help="degrees of freedom of a t map")
    sub.add_argument("--variance", type=number, metavar="TAU2", help="fix the variance")
    sub.add_argument("--bandwidth", type=number, metavar="PSI", help="fix the bandwidth")
    arguments.add_kernel(sub)
    sub.add_argument("--output", "-o", type=path, metavar="JSON", help="also save the result")
    sub.set_defaults(handler=covariance)

    sub = command("threshold", "redo the decision, tables and report of a stored fit")
    sub.epilog = "Options that are not given keep the values that the stored fit last had."
    sub.add_argument("prefix", type=path, metavar="PREFIX", help="a fit's prefix, or its _fit.npz")
    sub.add_argument("--output", "-o", type=fit.prefix, metavar="PREFIX", help="write a copy here")
    sub.add_argument("--anat", type=path, metavar="IMG", help="anatomical image in the fit's space")
    arguments.add_decision(sub)
    sub.set_defaults(handler=threshold)

    sub = command("simulate", "run a simulation study, and print it beside the paper's figures")
    sub.add_argument("study", nargs="?", choices=STUDIES, default="2d", help="default: 2d")
    sub.add_argument(
        "--output", "-o", type=path, default="simulation", metavar="DIR", help="default: simulation"
    )
    sub.add_argument(
        "--replicates", type=positive(int), metavar="N", help="default: 100 (200 for calibration)"
    )
    sub.add_argument("--seed", type=_seed, metavar="N", help="random seed (default: 0)")
    sub.add_argument(
        "--threads", type=positive(int), metavar="N", help="default: every usable core"
    )
    sub.set_defaults(handler=simulate)

    sub = command("demo", "simulate a small BIDS dataset and run the BIDS-App on it")
    sub.add_argument("folder", type=path, metavar="DIR", help="gets the folders bids and out")
    sub.set_defaults(handler=demo)
    return parser
