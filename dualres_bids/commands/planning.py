"""Plan each subject's fits, from the datasets and the user's selection."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..datasets.design.contrasts import Contrast
from ..datasets.design.event_shifts import check_shifts
from ..datasets.layout.exclusions import set_aside_messages
from ..datasets.layout.index import Index
from ..datasets.layout.selection import Selection, read_filters
from ..datasets.pairing import Job, Plan, plan_subject
from ..errors import DatasetError, MissingInputError, NothingMatchedError, ParameterError
from ..exam.console import Console
from ..images.spaces import is_template
from ..notices import Code, Notice
from .settings import AnalysisOptions, Request
from .task_functions import unused_functions, with_function_and_handedness


def _require_one_subject_each(
    request: Request, analysis: AnalysisOptions, subject_count: int
) -> None:
    """Refuse an option that describes one person, if several subjects are selected."""
    if subject_count <= 1:
        return
    if analysis.options.handedness:
        raise ParameterError(
            f"One --handedness cannot serve {subject_count} subjects; write each one's in "
            "participants.tsv, or choose one subject with --participant-label."
        )
    personal = {"--lesion-mask": analysis.options.lesion_mask, "--dicom": request.dicom}
    if not is_template(request.space):
        personal["--parcellation"] = analysis.options.parcellation
    for flag, path in personal.items():
        if isinstance(path, Path) and "{subject}" not in str(path):
            raise ParameterError(
                f"One {flag} cannot serve {subject_count} subjects; put {{subject}} in its "
                "path, or choose one subject with --participant-label."
            )


def _selection(request: Request, analysis: AnalysisOptions) -> Selection:
    contrasts = [Contrast.parse(text) for text in request.contrasts]
    if len({contrast.name.lower() for contrast in contrasts}) < len(set(contrasts)):
        raise ParameterError("Two --contrast options have the same name; name them apart.")
    return Selection(
        sessions=request.sessions,
        tasks=request.tasks,
        contrasts=contrasts,
        space=request.space,
        filters=read_filters(request.filter_file) if request.filter_file else {},
        model=analysis.first_level,
        field_maps=analysis.raw.correct_distortion,
        by_task=request.by_task,
        anatomy=request.anatomy,
    )


def _passed_over(index: Index, subjects: Sequence[str]) -> list[str]:
    """Return a sentence on each file of these subjects that is no part of its dataset."""
    strays = (
        stray for subject in subjects for stray in set_aside_messages(index.set_aside(subject))
    )
    return [f"Passed over {stray}" for stray in dict.fromkeys(map(str, strays))]


def _with_missing_raw_notice(job: Job, index: Index, analysis: AnalysisOptions) -> Job:
    """Return the job with a warning if it may lack an image for want of the raw dataset."""
    roots = [sized.run.entry.root for sized in job.runs if not sized.run.raw]
    orphan = next((root for root in roots if root in index.orphans), None)
    images = {
        "T1w image": job.anatomy.image,
        "lesion": job.lesion.mask or analysis.options.lesion_mask,
    }
    lacking = [name for name, image in images.items() if not image]
    if not (orphan and lacking) or index.has_raw(job.entities["sub"]):
        return job
    message = (
        f"{orphan} is in a derivatives folder with no dataset above it, so any "
        f"{' or '.join(lacking)} of the raw dataset is missing from this fit. In a container, bind "
        "the whole dataset and not only this folder; or give the raw dataset as the first "
        "argument, and this folder with -d."
    )
    return replace(job, notices=[*job.notices, Notice(Code.RAW_MISSING, message)])


def _plan(
    request: Request, analysis: AnalysisOptions, index: Index, subject: str, selection: Selection
) -> Plan:
    options = analysis.options
    if subject in index.subjects:
        plan = plan_subject(index, subject, selection, options.xform, not options.lesion_mask)
    else:
        absent = f"{request.bids_dir} has no sub-{subject}; check --participant-label."
        plan = Plan(errors=[NothingMatchedError(absent)])
    missing = [
        error for error in plan.errors if isinstance(error, NothingMatchedError | MissingInputError)
    ]
    if missing and not plan.jobs:  # What is missing may be among the files that were passed over.
        for stray in set_aside_messages(index.set_aside(subject)):
            reason = NothingMatchedError(f"Passed over {stray}")
            reason.task = missing[0].task
            reason.session = missing[0].session
            plan.errors.append(reason)
    jobs = (with_function_and_handedness(job, request, analysis, index.roots) for job in plan.jobs)
    warned = [_with_missing_raw_notice(job, index, analysis) for job in jobs]
    return replace(plan, jobs=warned, selection=selection)


def plan_subjects(request: Request, analysis: AnalysisOptions, index: Index) -> dict[str, Plan]:
    """Return each subject's plan by its label: its jobs, or the errors that leave it none."""
    subjects = list(dict.fromkeys(request.subjects)) or index.subjects
    if not subjects:
        cause = "it holds no subject (sub-*); give the top folder of a BIDS dataset or derivative."
        others = _passed_over(index, index.subjects_set_aside)[:3]
        raise DatasetError.at(request.bids_dir, " ".join([cause, *others]))
    _require_one_subject_each(request, analysis, len(subjects))
    selection = _selection(request, analysis)
    recorded = [entry.path for subject in index.subjects for entry in index.files(subject, "bold")]
    check_shifts(analysis.first_level.shift_events or (), recorded)
    return {subject: _plan(request, analysis, index, subject, selection) for subject in subjects}


def mention_unused(
    request: Request, index: Index, subject: str, plan: Plan, console: Console
) -> None:
    """Warn of skipped files, and of tasks, sessions and functions that get no fit."""
    lines = [f"skipped {stray}" for stray in dict.fromkeys(map(str, plan.skipped))]
    if not plan.errors:
        used = [sized.run.entry for job in plan.jobs for sized in job.runs]
        recorded = [entry.get("task") for entry in index.files(subject, "bold")]
        for entity, wanted in (("task", request.tasks or recorded), ("ses", request.sessions)):
            unused = sorted(filter(None, set(wanted) - {entry.get(entity) for entry in used}))
            lines += [f"{entity}-{label} has no matching run or events." for label in unused]
        for label in sorted(set(request.language) - {"none"}):
            if not any(job.is_among([label]) for job in plan.jobs):
                lines.append(f"--language {label} is no task or contrast.")
        lines += unused_functions(plan.jobs, request)
    console.warn(lines, f"sub-{subject}")
    if not request.subjects:
        console.warn(_passed_over(index, index.subjects_set_aside))
