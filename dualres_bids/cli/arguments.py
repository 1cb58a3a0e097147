"""Option groups that several commands share."""

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..images.headers import XFORMS
from ..model.covariance.kernels import FAMILIES
from ..model.paper import MODELS, SAMPLERS
from ..model.samplers import hmc, pathwise
from ..steps.findings import EFFECT, LESION_MARGIN
from ..steps.options import Options

Group = Any  # argparse keeps the class of its groups private.


def number(text: str) -> float:
    """A finite number."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def positive(kind: Callable[[str], float]) -> Callable[[str], Any]:
    """A number above zero."""

    def convert(text: str) -> float:
        if (value := kind(text)) <= 0:
            raise argparse.ArgumentTypeError(f"must be above 0, not {text}")
        return value

    convert.__name__ = kind.__name__
    return convert


def number_or(word: str) -> Callable[[str], float | str]:
    """A number, or one special word."""

    def convert(text: str) -> float | str:
        return word if text == word else number(text)

    convert.__name__ = f"number or {word!r}"
    return convert


def path(text: str) -> Path:
    """An absolute path, with links left as they are: DataLad's lead to other names."""
    return Path(text).expanduser().absolute()


def add_kernel(group: Group) -> None:
    """The options of covariance estimation."""
    add = group.add_argument
    add("--kernel", choices=FAMILIES, help=f"covariance function (default: {FAMILIES[0]})")
    add(
        "--exponent",
        type=number_or("free"),
        metavar="{NUMBER,free}",
        help="fix the kernel's exponent, or estimate it (default: 1)",
    )
    add(
        "--xform",
        choices=XFORMS,
        help="header geometry; auto (default) takes the sform unless it is absent or contradicts "
        "the voxel sizes",
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    """The options of a fit."""
    group = parser.add_argument_group("model")
    add = group.add_argument
    add("--model", choices=MODELS, help="dual (default), or one of the paper's comparison models")
    add(
        "--covariance",
        "--theta",
        type=number,
        nargs=3,
        metavar=("TAU2", "PSI", "NU"),
        help="the kernel's variance, bandwidth and exponent (default: from the standard image)",
    )
    add_kernel(group)
    add(
        "--neighborhood",
        type=number_or("fwhm"),
        metavar="{MM,fwhm}",
        help="kriging radius (default: three times the longest fine voxel edge)",
    )
    add(
        "--no-noise-order",
        dest="noise_order",
        action="store_false",
        help="let the standard image be noisier than the fine one",
    )
    add(
        "--no-fill-holes",
        dest="fill_holes",
        action="store_false",
        help="do not predict across holes in the fine image",
    )
    add("--align", action="store_true", help="register the runs rigidly by their reference images")
    add("--compare", action="store_true", help="also score the models on held-out blocks")

    add = parser.add_argument_group("sampling").add_argument
    add("--sampler", choices=tuple(SAMPLERS), help="pathwise (default), or the paper's hmc")
    add(
        "--nsave",
        type=int,
        metavar="N",
        help="draws to keep (default: until the Monte Carlo error is small; for hmc "
        f"{hmc.NSAVE} of each chain)",
    )
    counts = {
        "chains": f"chains (default: {pathwise.CHAINS}; for hmc {hmc.CHAINS})",
        "burnin": f"iterations to drop from each chain (default: 0; for hmc {hmc.BURNIN})",
        "thin": "keep every Nth draw (default: 1)",
        "leapfrog": "hmc steps in an iteration (default: tuned)",
        "seed": "random seed (default: 0)",
    }
    for name, text in counts.items():
        add(f"--{name}", type=int, metavar="N", help=text)
    add("--mhtarget", type=number, metavar="RATE", help="hmc acceptance target (default: 0.65)")
    add("--samples", action="store_true", help="keep every draw on disk, as text")
    add_decision(parser)


def add_decision(parser: argparse.ArgumentParser) -> None:
    """The options that a stored fit can be given anew."""
    add = parser.add_argument_group("decision and derivatives").add_argument
    add("--k1", type=number, help="penalty of a missed voxel; higher marks more (default: 7)")
    add("--k2", type=number, help="penalty of a false discovery (default: 1)")
    add("--t", type=number, help="penalty of any discovery (default: 1)")
    add("--discoveries", type=positive(int), metavar="N", help="mark exactly N voxels instead")
    add(
        "--effect",
        type=positive(number),
        metavar="Z",
        help=f"smallest effect of interest, for probabilities and labels (default: {EFFECT:g})",
    )
    add("--lesion-mask", type=path, metavar="MASK", help="the lesion, in the anatomy's space")
    add(
        "--lesion-margin",
        type=number,
        metavar="MM",
        help=f"what counts as near the lesion (default: {LESION_MARGIN:g})",
    )
    add("--laterality-mask", type=path, metavar="MASK", help="region of the laterality index")
    add("--midline", type=number, metavar="X", help="x of the midline in mm (default: estimated)")
    add("--no-report", dest="report", action="store_false", help="write no HTML report")


def add_memory(group: Group) -> None:
    """The memory allowance."""
    group.add_argument(
        "--mem-gb",
        "--mem_gb",
        type=positive(number),
        metavar="GB",
        help="memory to use at most; a larger fit is refused (default: all)",
    )


def chosen(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the arguments that were given."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def options_from(args: argparse.Namespace) -> Options:
    """The model options, checked."""
    return Options(**chosen(args, *(field.name for field in fields(Options))))
