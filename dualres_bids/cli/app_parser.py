"""The parser of ``dualres-bids``."""

from collections.abc import Callable
from typing import Any

from .. import __version__
from ..options.stages import PATHWISE_CHAINS, FirstLevelOptions, ResourceOptions
from .arguments import add_fit, add_options, degrees_of_freedom, path, positive
from .runner import Parser

PLUGINS = ("Linear", "MultiProc", "SLURM", "SGE")


def _without(start: str) -> Callable[[str], str]:
    return lambda label: label.removeprefix(start)


def build_parser() -> Parser:
    """The BIDS-App's parser."""
    parser = Parser(
        prog="dualres-bids",
        description="Fuse each subject's high- and standard-resolution fMRI, and mark the tissue "
        "to spare. Research software, not a medical device.",
        epilog="In the path of a mask, --parcellation or --dicom, {subject} stands for the "
        "subject's label.",
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add("bids_dir", type=path, metavar="BIDS_DIR", help="a raw BIDS dataset, or a derivative")
    add("output_dir", type=path, metavar="OUTPUT_DIR", help="where the derivatives go")
    add("analysis_level", choices=("participant", "group"), help="fit subjects, or tabulate them")
    add("--version", action="version", version=f"dualres-bids {__version__}")

    add = parser.add_argument_group("selection").add_argument
    for name, start in {"participant": "sub-", "session": "ses-"}.items():
        flags = f"--{name}-label", f"--{name}_label"
        text = f"{name}s, with or without {start} (default: all)"
        add(*flags, type=_without(start), metavar="LABEL", help=text, **several)
    add(
        "--derivatives",
        "-d",
        type=path,
        metavar="PATH",
        help="folders with z or t maps, or with results of FEAT, SPM, AFNI or fMRIPrep",
        **several,
    )
    add("--task", type=_without("task-"), metavar="LABEL", help="tasks (default: all)", **several)
    add(
        "--contrast",
        metavar="NAME[=EXPRESSION]",
        help="contrasts to fit; an expression such as 'face - house' is modelled from BOLD "
        "(default: every map, or each condition against baseline)",
        **several,
    )
    add(
        "--space",
        metavar="LABEL",
        help="native, T1w or a template (default: the first that serves)",
    )
    add("--bids-filter-file", type=path, metavar="JSON", help="entity filters, as for fMRIPrep")
    add(
        "--dof",
        type=degrees_of_freedom,
        metavar="N",
        help="of t maps; none says that all maps are z",
    )
    add("--dry-run", action="store_true", help="print the pairing and stop")

    add_options(parser.add_argument_group("first-level model"), FirstLevelOptions)
    add_fit(parser)

    parser.add_argument_group("export").add_argument(
        "--dicom",
        type=path,
        metavar="T1W_FOLDER",
        help="the T1w image as DICOM; the results are then exported to OUTPUT_DIR/dicom/sub-X",
    )

    group = parser.add_argument_group("resources")
    add, count = group.add_argument, positive(int)
    add("--nprocs", "--n_cpus", type=count, metavar="N", help="cores in all (default: all usable)")
    add(
        "--omp-nthreads",
        type=count,
        metavar="N",
        help=f"cores of one fit (default: up to {PATHWISE_CHAINS})",
    )
    add_options(group, ResourceOptions, "mem_gb")
    add("--work-dir", "-w", type=path, metavar="DIR", help="keep intermediate results, to resume")
    add("--plugin", choices=PLUGINS, help="Nipype plugin (default: Linear or MultiProc)")
    add("--use-plugin", type=path, metavar="YAML", help="a file with plugin and plugin_args")
    return parser
