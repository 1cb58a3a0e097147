"""The BIDS-App's participant and group levels."""

import argparse
import sys
import time
import uuid
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from ..datasets.contrasts import Contrast
from ..datasets.derivatives import check_output, describe_dataset, is_own
from ..datasets.index import Index
from ..datasets.names import Names
from ..datasets.pairing import Job, find_jobs
from ..datasets.selection import Selection, read_filters
from ..errors import DatasetError, DualresError, NothingMatchedError, OutputError, ParameterError
from ..files import require_writable, scratch, writing
from ..options.commands import FitOptions
from ..options.stages import FirstLevelOptions, ResourceOptions
from ..records.inputs import Prepared
from ..records.store import load
from ..steps.overview import record_failures, write_group_report, write_subject_report
from .terminal import Warner, progress_bars, show_result, show_warnings

Errors = dict[str, list[DualresError]]


def run_level(args: argparse.Namespace) -> int:
    """Run the chosen level, and return the exit code."""
    if args.analysis_level == "group":
        print(write_group_report(args.output_dir, args.participant_label))
        return 0
    options = FitOptions.of(vars(args))
    ResourceOptions.of(vars(args))  # Refuses an impossible value before any work.
    index = Index([args.bids_dir, *args.derivatives], args.participant_label)
    plans, failures = _plan(args, index, options)
    _mention_unused(args, index, plans)
    if not args.dry_run:
        unplanned = [subject for subject in failures if subject in index.subjects]
        if plans:
            _execute(args, index, options, plans, failures)
        for subject in unplanned if is_own(args.output_dir) else ():
            _conclude(subject, {}, failures[subject], args.output_dir, options.model)
    else:
        print("\n".join(job.describe() for jobs in plans.values() for job in jobs))
    return _summarise(list(dict.fromkeys([*plans, *failures])), failures, args.dry_run)


def _plan(
    args: argparse.Namespace, index: Index, options: FitOptions
) -> tuple[dict[str, list[Job]], Errors]:
    """Each subject's jobs, or why there are none."""
    subjects = list(dict.fromkeys(args.participant_label)) or index.subjects
    if not subjects:
        raise DatasetError(
            f"{args.bids_dir}: it holds no subject (sub-*); give the top folder of a BIDS dataset "
            "or derivative."
        )
    if args.lesion_mask and len(subjects) > 1 and "{subject}" not in str(args.lesion_mask):
        raise ParameterError(
            f"One --lesion-mask cannot serve {len(subjects)} subjects; put {{subject}} in its "
            "path, or choose one subject with --participant-label."
        )
    contrasts = [Contrast.parse(text) for text in args.contrast]
    if len({contrast.name.lower() for contrast in contrasts}) < len(set(contrasts)):
        raise ParameterError("Two --contrast options have the same name; name them apart.")
    filters = read_filters(args.bids_filter_file) if args.bids_filter_file else {}
    selection = Selection(args.session_label, args.task, contrasts, args.space, filters)
    plans, failures = {}, {}
    for subject in subjects:
        try:
            if subject not in index.subjects:
                raise NothingMatchedError(
                    f"{args.bids_dir} has no sub-{subject}; check --participant-label."
                )
            plans[subject] = find_jobs(
                index, subject, selection, options.xform, not args.lesion_mask
            )
        except DualresError as error:
            failures[subject] = [error]
    return plans, failures


def _mention_unused(args: argparse.Namespace, index: Index, plans: dict[str, list[Job]]) -> None:
    """Name the tasks and sessions that were asked for, or were there, but get no fit."""
    for subject, jobs in plans.items():
        used = [each.run.entry for job in jobs for each in job.runs]
        recorded = [entry.get("task") for entry in index.files(subject, "bold")]
        for key, wanted in (("task", args.task or recorded), ("ses", args.session_label)):
            unused = sorted(filter(None, set(wanted) - {entry.get(key) for entry in used}))
            sentences = [f"{key}-{label} has no matching run or events." for label in unused]
            show_warnings(sentences, f"sub-{subject}: ")


def _execute(
    args: argparse.Namespace,
    index: Index,
    options: FitOptions,
    plans: dict[str, list[Job]],
    failures: Errors,
) -> None:
    """Run the graph of all subjects, and add what fails to ``failures``."""
    from nipype import Workflow  # Slow to import, and a dry run does without.

    from ..workflows.plugins import run_workflow
    from ..workflows.subject import Recipe, init_subject_wf, node_name
    from .execution import execution_from

    runs = [each.run for jobs in plans.values() for job in jobs for each in job.runs]
    first_levels = len({run.path for run in runs if run.events})
    execution, output = execution_from(args, first_levels), args.output_dir.resolve()
    check_output(output, index.roots)
    require_writable(output)
    if args.work_dir:
        check_output(args.work_dir.resolve() / "dualres_bids", index.roots)
        require_writable(args.work_dir)
    first_level = FirstLevelOptions.of(vars(args))
    recipe = Recipe(
        output=output,
        links=describe_dataset(output, index.roots),
        options=options,
        allowance=execution.allowance,
        first_level=replace(first_level, confounds=[])
        if args.confounds == ["none"]
        else first_level,
        dof=args.dof,
    )
    done: set[str] = set()
    with (
        nullcontext(args.work_dir) if args.work_dir else scratch() as work,
        progress_bars() as show,
    ):
        workflow = Workflow("dualres_bids", base_dir=str(work))
        for subject, jobs in plans.items():
            try:
                workflow.add_nodes([init_subject_wf(subject, jobs, recipe)])
            except DualresError as error:
                failures[subject] = [error]
        total = sum(not name.endswith("putnode") for name in workflow.list_node_names())

        warners = {job.name: Warner(job.name) for jobs in plans.values() for job in jobs}
        preparing = {f"{node_name(name)}.fit.prepare": warn for name, warn in warners.items()}

        def finished(node: str) -> None:
            done.add(node)
            if warn := preparing.get(node.split(".", 2)[-1]):
                with suppress(DualresError):  # The result repeats any that cannot be read yet.
                    warn(load(work.joinpath(*node.split("."), "data.npz"), Prepared).notices)
            show("Fitting", len(done), total)

        crashes = (
            work / "dualres_bids" / "crashes" / f"{time.strftime('%F')}-{uuid.uuid4().hex[:8]}"
        )
        with writing(work):
            errors = run_workflow(
                workflow, execution.plugin, execution.arguments, crashes, finished
            )

    for subject, jobs in plans.items():
        start = f"{workflow.name}.{node_name(f'sub-{subject}')}."
        names = [job.name for job in jobs if f"{start}{node_name(job.name)}.publish" in done]
        published = {name: warners[name] for name in names}
        if len(published) < len(jobs) and subject not in failures:
            own = [error for node, error in errors.items() if node.startswith(start)]
            failures[subject] = (
                own or list(errors.values())[:1] or [DualresError("A step was lost.")]
            )
        try:
            _conclude(subject, published, failures.get(subject, []), output, options.model)
        except OutputError as error:
            failures.setdefault(subject, []).append(error)


def _conclude(
    subject: str,
    published: Mapping[str, Warner],
    errors: list[DualresError],
    output: Path,
    model: str,
) -> None:
    for name, warn in published.items():
        show_result(Names.in_bids(output, name, model).path("summary"), warn)
    record_failures(output / f"sub-{subject}", list(dict.fromkeys(map(str, errors))))
    if page := write_subject_report(output / f"sub-{subject}"):
        print(page)


def _summarise(subjects: list[str], failures: Errors, dry_run: bool) -> int:
    """Print each failure once, and return the first one's exit code."""
    for subject, errors in failures.items():
        for message in dict.fromkeys(map(str, errors)):
            print(f"dualres-bids: error: sub-{subject}: {message}", file=sys.stderr)
    failed = f"; failed: {', '.join(f'sub-{subject}' for subject in failures)}" if failures else ""
    outcome = "can be fitted" if dry_run else "finished"
    print(f"{len(subjects) - len(failures)} of {len(subjects)} subjects {outcome}{failed}.")
    return next((errors[0].exit_code for errors in failures.values()), 0)
