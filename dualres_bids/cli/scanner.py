"""``dualres import`` and ``dualres exam``: from the scanner's files on."""

import argparse
import shlex
from typing import TYPE_CHECKING

from ..commands.settings import AnalysisOptions
from ..exam.folder import RAW
from ..options.stages import FirstLevelOptions, PlaceOptions
from .app_parser import add_analysis, add_resources
from .arguments import add_options, adder, positive
from .terminal import Terminal

if TYPE_CHECKING:
    from ..commands.importing import ScannerSource


def _subject_label(text: str) -> str:
    if not (text.removeprefix("sub-").isalnum() and text.isascii()):
        raise argparse.ArgumentTypeError("a label has only letters and digits")
    return text.removeprefix("sub-")


def _add_source(parser: argparse.ArgumentParser, output: str) -> None:
    """Add the arguments that ``import`` and ``exam`` share. ``output`` is the help of OUTPUT."""
    parser.epilog = (
        "Without --protocol, it lists the series and prints a draft of one. The lesion may also be "
        "a DICOM Segmentation or an RT Structure Set. The scanner's files are never changed."
    )
    add = adder(parser)
    add("scanner", "SCANNER", "one patient's DICOM files: a folder, a zip or a DICOMDIR")
    add("output_dir", "OUTPUT", output)
    add("--protocol", "TOML", "the site's tasks, with their series and timing")
    add(
        "--participant-label",
        "LABEL",
        "the code in all names (default: 01)",
        _subject_label,
        default="01",
    )
    text = "confirm that all studies are of one person, though their names or IDs differ"
    parser.add_argument("--one-patient", action="store_true", help=text)
    parser.add_argument("--dry-run", action="store_true", help="list the series' fates, and stop")


def add_import(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres import``."""
    _add_source(parser, "a new folder, or a raw BIDS dataset")
    add_options(parser, PlaceOptions, "lesion_mask")
    add_options(parser, FirstLevelOptions, "condition_column")
    adder(parser)("--nprocs", "N", "cores in all (default: all usable)", positive(int))
    parser.set_defaults(handler=import_only)


def add_exam(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dualres exam``."""
    _add_source(parser, "this patient's folder, for the report and the export")
    add_analysis(parser)
    add_resources(parser)
    parser.set_defaults(handler=examine)


def _source(args: argparse.Namespace, terminal: Terminal) -> "ScannerSource | None":
    """Return what is to be imported. Without a protocol, print a draft of one and return none."""
    from ..commands.importing import ScannerSource  # Slow to import.
    from ..scanner.protocol import read_protocol
    from ..steps.dicom.importing import ImportSettings, draft_protocol, require_apart

    if not args.protocol:
        reading = ImportSettings(one_patient=args.one_patient, threads=args.nprocs)
        print(draft_protocol(args.scanner, reading, terminal.warn))
        text = "Nothing was written. Save this draft, add each task's timing, and give --protocol."
        terminal.warn([text])
        return None
    protocol = read_protocol(args.protocol, args.condition_column)
    written_folders = filter(None, [args.output_dir, vars(args).get("work_dir")])
    require_apart(args.scanner, *written_folders)
    return ScannerSource(
        args.scanner,
        protocol,
        args.participant_label,
        lesion_mask=args.lesion_mask,
        condition_column=args.condition_column,
        threads=args.nprocs,
        mem_gb=vars(args).get("mem_gb"),
        one_patient=args.one_patient,
    )


def import_only(args: argparse.Namespace) -> int:
    """Write the BIDS dataset, and say how to go on."""
    from ..commands.importing import preview, run_import

    terminal = Terminal()
    if not (source := _source(args, terminal)):
        return 0
    if args.dry_run:
        preview(source, args.output_dir, terminal)
        return 0
    exam = run_import(source, args.output_dir, terminal)
    print(f"sub-{args.participant_label} is written, with {len(exam.runs)} runs.")
    with_contrasts = {run.task.label: run.task for run in exam.runs if run.task.contrasts}
    for task in with_contrasts.values():
        texts = [
            "=".join(filter(None, (contrast.name, contrast.expression)))
            for contrast in task.contrasts
        ]
        options = shlex.join(["--task", task.label, "--contrast", *texts])
        print(f"For the protocol's contrasts, give dualres-bids {options}")
    return exam.failed[0].exit_code if exam.failed else 0


def examine(args: argparse.Namespace) -> int:
    """Go from the scanner's files to the report and the export."""
    from ..commands.exam import run_exam
    from ..commands.importing import preview
    from .analysis_levels import summarise

    analysis = AnalysisOptions.of(vars(args))
    terminal = Terminal(verbose=args.verbose > 0)
    if not (source := _source(args, terminal)):
        return 0
    if args.dry_run:
        preview(source, args.output_dir / RAW, terminal)
        return 0
    return summarise(run_exam(source, args.output_dir, analysis, terminal), terminal)
