"""The parser of ``dualres-bids``."""

import argparse
from collections.abc import Callable

from ..clinical.functions import FUNCTION_HELP
from ..commands.settings import PLUGINS
from ..options.stages import PATHWISE_CHAINS, FirstLevelOptions, RawOptions, ResourceOptions
from ..version import full_version
from .arguments import (
    add_fit,
    add_options,
    adder,
    degrees_of_freedom,
    megabytes,
    named_folder,
    path,
    positive,
)
from .runner import Parser


def _without_prefix(prefix: str) -> Callable[[str], str]:
    """Return a converter that takes a label with or without its BIDS prefix."""
    return lambda label: label.removeprefix(prefix)


def add_analysis(parser: argparse.ArgumentParser) -> None:
    """Add the options from raw runs to the report."""
    add_options(parser.add_argument_group("raw runs"), RawOptions)
    add_options(parser.add_argument_group("first-level model"), FirstLevelOptions)
    add_fit(parser)


def add_resources(parser: argparse.ArgumentParser) -> None:
    """Add the options of how the graph runs."""
    group = parser.add_argument_group("resources")
    add = adder(group)
    count = positive(int)
    add("--nprocs --n_cpus --n-cpus --nthreads", "N", "cores in all (default: all usable)", count)
    add("--omp-nthreads", "N", f"cores of one fit (default: up to {PATHWISE_CHAINS})", count)
    add_options(group, ResourceOptions, "mem_gb")
    text = "the same in megabytes, or with a unit as in 8G"
    add("--mem-mb --mem_mb --mem", "MB", text, megabytes, dest="mem_gb")
    add("--work-dir -w", "DIR", "keep intermediate results, to resume")
    text = "Nipype plugin (default: Linear or MultiProc)"
    group.add_argument("--plugin", choices=PLUGINS, help=text)
    add("--use-plugin", "YAML", "a file with plugin and plugin_args")
    text = "stop all work when a step fails (default: the other fits go on)"
    group.add_argument("--stop-on-first-crash", action="store_true", help=text)
    text = "print each step as it starts and ends; twice, also Nipype's own messages"
    group.add_argument("--verbose", "-v", action="count", default=0, help=text)


def _add_conventions(parser: argparse.ArgumentParser) -> None:
    """Add the options that scripts and platforms pass to any BIDS-App."""
    group = parser.add_argument_group("as in other BIDS-Apps")
    text = "options in TOML, such as an earlier run's config.toml; the command line wins"
    adder(group)("--config-file", "TOML", text)
    spellings = (
        *("--skip-bids-validator", "--skip_bids_validator"),
        *("--skip-bids-validation", "--skip_bids_validation"),
    )
    text = "no effect; the app checks the files that it reads, and runs no validator"
    group.add_argument(*spellings, action="store_true", help=text)
    group.add_argument("--notrack", action="store_true", help="no effect; nothing is ever tracked")


def _add_selection(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the data to fit."""
    group = parser.add_argument_group("selection")
    add = adder(group)
    for name, prefix in {"participant": "sub-", "session": "ses-"}.items():
        text = f"{name}s, with or without {prefix} (default: all)"
        add(f"--{name}-label --{name}_label", "LABEL", text, _without_prefix(prefix), many=True)
    text = "folders with z or t maps, or with results of FEAT, SPM, AFNI or fMRIPrep"
    add("--derivatives -d", "[NAME=]PATH", text, named_folder, many=True)
    task_label = _without_prefix("task-")
    add("--task --task-id --task_id -t", "LABEL", "tasks (default: all)", task_label, many=True)
    text = (
        "contrasts to fit; an expression such as 'face - house' is modelled from BOLD "
        "(default: every map, or each condition against baseline)"
    )
    add("--contrast", "NAME[=EXPRESSION]", text, str, many=True)
    text = "the tasks or contrasts of language, or none (default: known by their names)"
    add("--language", "LABEL", text, task_label, many=True)
    text = f"what a contrast, or a whole task, maps: {FUNCTION_HELP}"
    add("--function", "CONTRAST=FUNCTION", text, str, many=True)
    text = "native, T1w, or a template as in MNIInfant:cohort-2 (default: the first that serves)"
    add("--space", "LABEL", text, str)
    add("--bids-filter-file", "JSON", "entity filters, as for fMRIPrep")
    add("--dof", "N", "of t maps; none says that all maps are z", degrees_of_freedom)
    group.add_argument("--dry-run", action="store_true", help="print the pairing and stop")
    text = "vouch that the data are of the person whom OUTPUT_DIR has under that label"
    group.add_argument("--same-person", action="store_true", help=text)


def build_parser() -> Parser:
    """Return the BIDS-App's parser."""
    parser = Parser(
        prog="dualres-bids",
        description="Fuse each subject's high- and standard-resolution fMRI, and mark the tissue "
        "to spare. Research software, not a medical device.",
        epilog="In the path of a mask, --parcellation or --dicom, {subject} stands for the "
        "subject's label.",
    )
    add = parser.add_argument
    add("bids_dir", type=path, metavar="BIDS_DIR", help="a raw BIDS dataset, or a derivative")
    add("output_dir", type=path, metavar="OUTPUT_DIR", help="where the derivatives go")
    add("analysis_level", choices=("participant", "group"), help="fit subjects, or tabulate them")
    add("--version", action="version", version=f"dualres-bids {full_version()}")
    _add_selection(parser)
    add_analysis(parser)
    text = "the T1w image as DICOM; the results are then exported to OUTPUT_DIR/dicom/sub-X"
    adder(parser.add_argument_group("export"))("--dicom", "T1W_FOLDER", text)
    add_resources(parser)
    _add_conventions(parser)
    return parser
