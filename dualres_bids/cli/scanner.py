"""``dualres import`` and ``dualres exam``: from the scanner's files on."""

import argparse
import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..datasets.layout.derivatives import check_output, is_own
from ..datasets.layout.index import entities_in
from ..datasets.layout.names import fits_of, run_stem
from ..datasets.pairing import Job, Plan
from ..errors import OutputError
from ..files import require_writable
from ..notices import Code, Notice
from ..options.commands import FitOptions
from ..options.stages import FirstLevelOptions, PlaceOptions, ResourceOptions
from ..steps.publish import remove_fit
from .app_parser import add_analysis, add_resources
from .app_parser import build_parser as app_parser
from .arguments import add_options, adder, positive
from .terminal import show_warnings

if TYPE_CHECKING:
    from ..scanner.exam import Exam, TaskRun
    from ..scanner.protocol import Protocol

#: Within the output: what lets a later run resume, and an exam's dataset and T1w series.
_WORK, _RAW, _T1W = ".work", "sourcedata/raw", "sourcedata/t1w"


def _subject(text: str) -> str:
    if not (text.removeprefix("sub-").isalnum() and text.isascii()):
        raise argparse.ArgumentTypeError("a label has only letters and digits")
    return text.removeprefix("sub-")


def _add_source(parser: argparse.ArgumentParser, output: str) -> None:
    parser.epilog = (
        "Without --protocol, it lists the series and prints a draft of one. The lesion may also be "
        "a DICOM Segmentation. The scanner's files are never changed."
    )
    add = adder(parser)
    add("scanner", "SCANNER", "one patient's DICOM files: a folder, a zip or a DICOMDIR")
    add("output_dir", "OUTPUT", output)
    add("--protocol", "TOML", "the site's tasks, with their series and timing")
    add(
        "--participant-label",
        "LABEL",
        "the code in all names (default: 01)",
        _subject,
        default="01",
    )
    parser.add_argument("--dry-run", action="store_true", help="list the series' fates, and stop")


def add_import(parser: argparse.ArgumentParser) -> None:
    """The options of ``dualres import``."""
    _add_source(parser, "a new folder, or a raw BIDS dataset")
    add_options(parser, PlaceOptions, "lesion_mask")
    add_options(parser, FirstLevelOptions, "condition_column")
    adder(parser)("--nprocs", "N", "cores in all (default: all usable)", positive(int))
    parser.set_defaults(handler=import_only)


def add_exam(parser: argparse.ArgumentParser) -> None:
    """The options of ``dualres exam``."""
    _add_source(parser, "this patient's folder, for the report and the export")
    add_analysis(parser)
    add_resources(parser)
    parser.set_defaults(handler=examine)


def _length_notice(run: "TaskRun") -> Notice:
    text = f"The length of {run.scan.name} does not suit its task: {run.doubt}; check the protocol."
    return Notice(Code.RUN_LENGTH, text)


def _imported(
    args: argparse.Namespace, root: Path, anatomy: Path | None = None
) -> "tuple[Protocol, Exam] | None":
    """The exam, once it is written to ``root``; nothing if the user only wanted a list."""
    from ..scanner.protocol import read_protocol
    from ..steps.importing import draft_protocol, import_exam, require_apart  # Slow to import.

    def warn(text: str) -> None:
        show_warnings([text])

    if not args.protocol:
        print(draft_protocol(args.scanner, args.nprocs, warn))
        warn("Nothing was written. Save this draft, add each task's timing, and give --protocol.")
        return None
    protocol = read_protocol(args.protocol, args.condition_column)
    require_apart(args.scanner, *filter(None, [args.output_dir, vars(args).get("work_dir")]))
    exam = import_exam(
        args.scanner,
        protocol,
        root,
        None if args.dry_run else args.output_dir / _WORK / f"sub-{args.participant_label}",
        subject=args.participant_label,
        lesion_mask=args.lesion_mask,
        anatomy_folder=anatomy,
        threads=args.nprocs,
        say=lambda text: print(text, flush=True),
        warn=warn,
    )
    tasks = {run.task.label: run.task for run in exam.runs}.values()
    show_warnings(notice.message for task in tasks for notice in task.events.notices)
    if args.dry_run or not anatomy:  # Otherwise the app says all this, with each task.
        lengths = (_length_notice(run) for run in exam.runs if run.doubt)
        show_warnings(map(str, exam.skipped + exam.failed))
        show_warnings(notice.message for notice in (*exam.notices, *lengths))
        show_warnings([] if exam.anatomy else ["There is no T1w series, which an export needs."])
    return None if args.dry_run else (protocol, exam)


def import_only(args: argparse.Namespace) -> int:
    """Write the BIDS dataset, and say how to go on."""
    if not (found := _imported(args, args.output_dir)):
        return 0
    _, exam = found
    print(f"sub-{args.participant_label} is written, with {len(exam.runs)} runs.")
    for task in {run.task.label: run.task for run in exam.runs if run.task.contrasts}.values():
        texts = ("=".join(filter(None, (c.name, c.expression))) for c in task.contrasts)
        options = shlex.join(["--task", task.label, "--contrast", *texts])
        print(f"For the protocol's contrasts, give dualres-bids {options}")
    return exam.failed[0].exit_code if exam.failed else 0


def _amend(plan: Plan, exam: "Exam", folder: Path) -> None:
    """Tell the app's plan what only the import knows, and rid the subject's ``folder`` of the rest.

    A fit that the protocol no longer gives may be of a series that was taken for the wrong task.
    """
    from ..scanner.dataset import stem_of_run

    runs = {stem_of_run(folder.name.removeprefix("sub-"), run): run for run in exam.runs}

    def informed(job: Job) -> Job:
        own = [runs[stem] for each in job.runs if (stem := run_stem(each.run.path)) in runs]
        events = [notice for run in own[:1] for notice in run.task.events.notices]
        lengths = [_length_notice(run) for run in own if run.doubt]
        notices = [*job.notices, *exam.notices, *events, *lengths]
        return replace(job, notices=notices, language=own[0].task.language if own else None)

    plan.jobs = list(map(informed, plan.jobs))
    plan.strays += exam.skipped
    plan.errors += exam.failed
    planned, failed = {job.name for job in plan.jobs}, {error.task for error in plan.errors}
    for names in fits_of(folder) if None not in failed else ():
        if (
            names.prefix.name not in planned
            and entities_in(names.prefix.name)["task"] not in failed
        ):
            remove_fit(names)


def examine(args: argparse.Namespace) -> int:
    """Import, run the app, and export on the T1w series that was used."""
    from .levels import run_level

    output, subject = args.output_dir, args.participant_label
    for options in (FitOptions, FirstLevelOptions, ResourceOptions):
        options.of(vars(args))  # Refuses an impossible value before any work.
    if args.protocol and not args.dry_run:
        check_output(output, [])
        require_writable(output)
        if not is_own(output) and set(output.glob("[!.]*")) - {output / "sourcedata"}:
            raise OutputError.at(output, "it holds other files; choose an empty or new folder.")
    t1w = output / _T1W / f"sub-{subject}"
    if not (found := _imported(args, output / _RAW, t1w)):
        return 0
    protocol, exam = found
    show_warnings([] if exam.anatomy else ["There is no T1w series, so nothing will be exported."])
    line = [str(output / _RAW), str(output), "participant", "--participant-label", subject]
    app = app_parser().parse_args(line)
    vars(app).update({key: value for key, value in vars(args).items() if key in vars(app)})
    app.participant_label, app.dicom = [subject], t1w if exam.anatomy else None
    app.work_dir = args.work_dir or output / _WORK
    # The dataset has the lesion, and events with their conditions as trial types.
    app.lesion_mask = app.condition_column = None
    contrasts = {task.label: task.contrasts for task in protocol.tasks}
    return run_level(app, contrasts, lambda plan: _amend(plan, exam, output / f"sub-{subject}"))
