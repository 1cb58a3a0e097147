"""The BIDS-App's participant and group levels."""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from ..datasets.design.contrasts import Contrast
from ..datasets.design.shifts import check_shifts
from ..datasets.layout.derivatives import check_output, describe_dataset, is_own
from ..datasets.layout.index import Index
from ..datasets.layout.names import for_subject
from ..datasets.layout.selection import Selection, read_filters
from ..datasets.pairing import Plan, plan_subject
from ..datasets.sources.raw import own_fmriprep
from ..errors import DatasetError, NothingMatchedError, OutputError, ParameterError
from ..files import require_writable, scratch
from ..images.spaces import is_template
from ..options.commands import FitOptions
from ..options.stages import FirstLevelOptions, RawOptions, ResourceOptions
from ..steps.overview import write_group_report
from ..steps.reorder import with_sound_runs_first
from .concluding import conclude
from .exporting import check_ahead
from .terminal import Warner, show_warnings


def run_level(
    args: argparse.Namespace,
    by_task: Mapping[str, Sequence[Contrast]] | None = None,
    amend: Callable[[Plan], None] | None = None,
) -> int:
    """Run the chosen level, and return the exit code.

    ``dualres exam`` gives each task's contrasts, and can ``amend`` a plan. Its T1w series is sound.
    """
    if args.analysis_level == "group":
        print(write_group_report(args.output_dir, args.participant_label))
        return 0
    options = FitOptions.of(vars(args))
    ResourceOptions.of(vars(args))  # Refuses an impossible value before any work.
    found = [] if args.derivatives else own_fmriprep(args.bids_dir)
    for folder in found:
        print(f"Using fMRIPrep's output in {folder}.", file=sys.stderr)
    index = Index([args.bids_dir, *args.derivatives, *found], args.participant_label)
    plans = _plan(args, index, options, by_task or {})
    for subject, plan in plans.items():
        if amend:
            amend(plan)
        elif args.dicom and plan.jobs:
            check_ahead(plan, for_subject(args.dicom, subject))
    ready = {subject: plan for subject, plan in plans.items() if plan.jobs}
    _mention_unused(args, index, ready)
    if not args.dry_run:
        if ready:
            _execute(args, index, options, ready)
        for subject in set(index.subjects) & plans.keys() - ready.keys():
            if is_own(args.output_dir):
                conclude(subject, {}, plans[subject], args, options)
    else:
        print("\n".join(job.describe() for plan in ready.values() for job in plan.jobs))
    return _summarise(plans, args.dry_run)


def _first_level(args: argparse.Namespace) -> FirstLevelOptions:
    options = FirstLevelOptions.of(vars(args) | {"fixed_high_pass": args.high_pass is not None})
    return replace(options, confounds=[]) if args.confounds == ["none"] else options


def _plan(
    args: argparse.Namespace,
    index: Index,
    options: FitOptions,
    by_task: Mapping[str, Sequence[Contrast]],
) -> dict[str, Plan]:
    """Each subject's jobs, or why there are none."""
    subjects = list(dict.fromkeys(args.participant_label)) or index.subjects
    if not subjects:
        raise DatasetError.at(
            args.bids_dir,
            "it holds no subject (sub-*); give the top folder of a BIDS dataset or derivative.",
        )
    personal = {"--lesion-mask": args.lesion_mask, "--dicom": args.dicom}
    if not is_template(args.space):
        personal["--parcellation"] = args.parcellation
    for flag, own in personal.items():
        if isinstance(own, Path) and "{subject}" not in str(own) and len(subjects) > 1:
            raise ParameterError(
                f"One {flag} cannot serve {len(subjects)} subjects; put {{subject}} in its "
                "path, or choose one subject with --participant-label."
            )
    contrasts = [Contrast.parse(text) for text in args.contrast]
    if len({contrast.name.lower() for contrast in contrasts}) < len(set(contrasts)):
        raise ParameterError("Two --contrast options have the same name; name them apart.")
    filters = read_filters(args.bids_filter_file) if args.bids_filter_file else {}
    model = _first_level(args)
    recorded = [entry.path for subject in index.subjects for entry in index.files(subject, "bold")]
    check_shifts(model.shift_events or (), recorded)
    wanted = args.session_label, args.task, contrasts, args.space, filters
    selection = Selection(*wanted, model, RawOptions.of(vars(args)).correct_distortion, by_task)
    plans = {}
    for subject in subjects:
        absent = f"{args.bids_dir} has no sub-{subject}; check --participant-label."
        plans[subject] = (
            plan_subject(index, subject, selection, options.xform, not args.lesion_mask)
            if subject in index.subjects
            else Plan(errors=[NothingMatchedError(absent)])
        )
        plans[subject].selection = selection
    return plans


def _mention_unused(args: argparse.Namespace, index: Index, plans: dict[str, Plan]) -> None:
    """Name the strays, and the tasks and sessions that were asked for or there but get no fit."""
    for subject, plan in plans.items():
        show_warnings(dict.fromkeys(map(str, plan.strays)), f"sub-{subject}: skipped ")
        if plan.errors:
            continue
        used = [each.run.entry for job in plan.jobs for each in job.runs]
        recorded = [entry.get("task") for entry in index.files(subject, "bold")]
        for key, wanted in (("task", args.task or recorded), ("ses", args.session_label)):
            unused = sorted(filter(None, set(wanted) - {entry.get(key) for entry in used}))
            sentences = [f"{key}-{label} has no matching run or events." for label in unused]
            show_warnings(sentences, f"sub-{subject}: ")
        for label in sorted(set(args.language) - {"none"}):
            if not any(job.is_among([label]) for job in plan.jobs):
                show_warnings([f"--language {label} is no task or contrast."], f"sub-{subject}: ")


def _execute(
    args: argparse.Namespace, index: Index, options: FitOptions, plans: dict[str, Plan]
) -> None:
    """Run the graph of all subjects, and add what fails to their plans."""
    from ..workflows.subject import Recipe  # Slow to import, and a dry run does without.
    from .execution import execution_from
    from .running import run_subjects

    jobs = [job for plan in plans.values() for job in plan.jobs]
    runs = [each.run for job in jobs for each in job.runs]
    first_levels = len({run.path for run in runs if run.events})
    execution, output = execution_from(args, first_levels), args.output_dir.resolve()
    check_output(output, index.roots)
    require_writable(output)
    if args.work_dir:
        check_output(args.work_dir.resolve() / "dualres_bids", index.roots)
        require_writable(args.work_dir)
    recipe = Recipe(
        output=output,
        links=describe_dataset(output, index.roots),
        options=options,
        allowance=execution.allowance,
        first_level=_first_level(args),
        dof=args.dof,
        space_named=bool(args.space),
        language=args.language,
    )
    warners = {job.name: Warner(job.name) for job in jobs}
    with nullcontext(args.work_dir) if args.work_dir else scratch() as work:
        done = run_subjects(plans, recipe, execution, work, warners)
        # A run that failed must leave no trace, so repeats that were placed by it start anew.
        again = {
            subject: replace(plan, jobs=anew)
            for subject, plan in plans.items()
            if not plan.errors and (anew := with_sound_runs_first(plan.jobs, output, options.model))
        }
        if again:
            run_subjects(again, recipe, execution, work, warners)

    for subject, plan in plans.items():
        published = {job.name: warners[job.name] for job in plan.jobs if job.name in done}
        try:
            conclude(subject, published, plan, args, options)
        except OutputError as error:
            plan.errors.append(error)


def _summarise(plans: dict[str, Plan], dry_run: bool) -> int:
    """Print each failure once, and return the first one's exit code."""
    failures = {subject: plan.errors for subject, plan in plans.items() if plan.errors}
    for subject, errors in failures.items():
        for message in dict.fromkeys(map(str, errors)):
            print(f"dualres-bids: error: sub-{subject}: {message}", file=sys.stderr)
    failed = f"; failed: {', '.join(f'sub-{subject}' for subject in failures)}" if failures else ""
    outcome = "can be fitted" if dry_run else "finished"
    print(f"{len(plans) - len(failures)} of {len(plans)} subjects {outcome}{failed}.")
    return next((errors[0].exit_code for errors in failures.values()), 0)
