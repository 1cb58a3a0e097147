"""``dualres fit``: its arguments."""

import argparse
import os
from functools import partial
from pathlib import Path

from ..clinical.functions import FUNCTION_HELP
from ..commands.fit import fit_maps
from ..datasets.layout.paths import FitPaths
from ..model.covariance.kernels import RATIONAL_QUADRATIC
from ..options.stages import ResourceOptions
from .arguments import add_fit, add_options, add_title, adder, degrees_of_freedom, path
from .terminal import Terminal


def _path_or_none(text: str) -> Path | None:
    return None if text == "none" else path(text)


def prefix(text: str) -> Path:
    """Parse the start of the outputs' names. A folder alone is refused."""
    if not text or text.endswith((os.sep, ".")):
        raise argparse.ArgumentTypeError(f"{text!r} is no prefix; write one such as out/patient")
    return path(text)


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    """Add the maps, the files that go with them, and the output."""
    text = (
        "A map is a z or t image, a FEAT or SPM folder, or an AFNI bucket. Options that start "
        "with --s take one value for each --stdres, or the word none."
    )
    group = parser.add_argument_group("inputs", text)
    add = adder(group)
    add_each = partial(add, kind=_path_or_none, many=True)
    add("--highres", "IMG", "the high-resolution map", required=True)
    add("--stdres", "IMG", "other maps of the same contrast", many=True)
    add("--output -o", "PREFIX", "start of all outputs", prefix, required=True)
    add("--hmask -hm", "MASK", "its mask (default: non-zero voxels)")
    add_each("--smask -sm", "MASK", "their masks")
    add("--omask -om", "MASK", "more voxels of the fine grid to predict")
    add("--contrast", "NAME", "its name or number, in a folder or bucket", str)
    text = "of t maps, or none for z: one for all, or one for each"
    add("--dof", "N", text, degrees_of_freedom, many=True)
    add("--function", "FUNCTION", f"what the task maps: {FUNCTION_HELP}", str)
    add("--anat", "IMG", "anatomical image in the common space")
    text = "images to register to --anat and show: FLAIR, T2w, contrast"
    add("--other-anat", "IMG", text, many=True)
    add("--space", "NAME", "TemplateFlow name of the maps' space, if it is a template", str)
    add("--htransform", "XFM", "rigid transform to --anat: ITK, LTA or 4 x 4")
    text = "transforms to --anat if there is an --htransform, else to --highres"
    add_each("--stransform", "XFM", text)
    add("--href", "IMG", "BOLD reference image of --highres, for --align")
    add_each("--sref", "IMG", "BOLD reference images, for --align")
    add("--hnoise", "IMG", "a series of z maps of made-up designs")
    add_each("--snoise", "IMG", "the same for the other runs")
    text = "do without a map that adds only noise; the finest of the others gives the grid"
    group.add_argument("--leave-out", action="store_true", help=text)


def _add_authors_spellings(parser: argparse.ArgumentParser) -> None:
    """Add the flags by which the program of the paper's authors knows some options."""
    add = parser.add_argument_group("other spellings of the authors' program").add_argument
    add("-L", dest="leapfrog", type=int, metavar="N", help="--leapfrog")
    add("-n", dest="nsave", type=int, metavar="N", help="--nsave")
    add(
        "--rational-quadratic",
        dest="kernel",
        action="store_const",
        const=RATIONAL_QUADRATIC,
        help=f"--kernel {RATIONAL_QUADRATIC}",
    )
    add("--monitor", action="store_true", help="no effect; the report has the traces")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres fit``."""
    _add_inputs(parser)
    add_title(parser)
    add_fit(parser)
    _add_authors_spellings(parser)
    add_options(parser.add_argument_group("resources"), ResourceOptions)
    parser.set_defaults(handler=fit)


def fit(args: argparse.Namespace) -> None:
    """Fit, and print the result."""
    terminal = Terminal()
    summary_file = fit_maps(vars(args), args.output, terminal)
    terminal.conclude(summary_file)
    print(FitPaths(args.output).path("summary" if args.report is False else "report"))
