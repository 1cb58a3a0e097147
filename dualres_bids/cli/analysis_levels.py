"""Run the BIDS-App's participant or group level, and turn its errors into an exit code."""

import argparse
import shlex
from collections.abc import Sequence

from ..commands.app import ErrorsBySubject, run_participants
from ..commands.settings import AnalysisOptions, Request
from ..commands.task_functions import functions_from
from ..errors import OutputError, StoppedError
from ..exam.console import Console
from ..exam.pages import write_group_report
from .app_parser import build_parser
from .config import complete_from_config, config_of
from .logs import LoggedTerminal


def run_app(argv: Sequence[str]) -> int:
    """Run the app on its arguments, keep its log, and return the exit code."""
    parser = build_parser()
    args = parser.parse_args(argv)
    command = shlex.join([parser.prog, *argv])
    terminal = LoggedTerminal(args.output_dir, command)
    if args.config_file:
        complete_from_config(parser, args, terminal)
    terminal.verbose = args.verbose > 0
    if not args.dry_run:
        terminal.config = config_of(parser, args, command)
    with terminal.recording():
        code = _run_level(args, terminal)
    # Write no log into a refused output, which may be another person's.
    if code != OutputError.exit_code:
        terminal.start_writing()
    return code


def _run_level(args: argparse.Namespace, console: Console) -> int:
    if args.analysis_level == "group":
        console.say(str(write_group_report(args.output_dir, args.participant_label)))
        return 0
    request = Request(
        bids_dir=args.bids_dir,
        output=args.output_dir,
        subjects=args.participant_label,
        derivatives=[dataset.folder for dataset in args.derivatives],
        dataset_names={
            dataset.folder.resolve(): dataset.name for dataset in args.derivatives if dataset.name
        },
        sessions=args.session_label,
        tasks=args.task,
        contrasts=args.contrast,
        language=args.language,
        functions=functions_from(args.function),
        space=args.space,
        filter_file=args.bids_filter_file,
        dof=args.dof,
        dicom=args.dicom,
        same_person=args.same_person,
    )
    outcome = run_participants(request, AnalysisOptions.of(vars(args)), console, args.dry_run)
    return summarise(outcome, console, "can be fitted" if args.dry_run else "finished")


def summarise(outcome: ErrorsBySubject, console: Console, success_words: str = "finished") -> int:
    """Print each failure once, and return the exit code.

    The code is that of the first error. A `StoppedError` counts only if there is no other kind.
    """
    failures = {subject: errors for subject, errors in outcome.items() if errors}
    for subject, errors in failures.items():
        for message in dict.fromkeys(map(str, errors)):
            console.inform(f"dualres-bids: error: sub-{subject}: {message}")
    failed = f"; failed: {', '.join(f'sub-{subject}' for subject in failures)}" if failures else ""
    console.say(
        f"{len(outcome) - len(failures)} of {len(outcome)} subjects {success_words}{failed}."
    )
    all_errors = [error for errors in failures.values() for error in errors]
    causes = [error for error in all_errors if not isinstance(error, StoppedError)] or all_errors
    return causes[0].exit_code if causes else 0
