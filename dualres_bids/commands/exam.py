"""``dualres exam``: import, fit and export, under one lock."""

from dataclasses import replace
from pathlib import Path

from ..datasets.layout.derivatives import check_output, describe_dataset, is_our_dataset
from ..datasets.layout.index import Index, entities_in
from ..datasets.layout.paths import run_stem
from ..datasets.pairing import Job, Plan
from ..errors import OutputError
from ..exam.console import Console
from ..exam.edited_masks import keep_edited
from ..exam.folder import SubjectFolder
from ..exam.identity import record_images
from ..exam.raw_subject import RawSubject, check_dataset
from ..files import require_writable
from ..scanner.dataset import stem_of_run
from ..scanner.exam import Exam
from .app import ErrorsBySubject, checked_execution, finish_updates
from .importing import ScannerSource, import_exam, importing
from .origins import images_of
from .planning import mention_unused, plan_subjects
from .settings import AnalysisOptions, Request
from .subject_update import SubjectUpdate


def _require_own_output(output: Path) -> None:
    """Refuse an output that cannot be written, or that has files of another program."""
    check_output(output, [])
    require_writable(output)
    others = set(output.glob("[!.]*")) - {output / "sourcedata"}
    if others and not is_our_dataset(output):
        raise OutputError.at(output, "it holds other files; choose an empty or new folder.")


def _with_import_details(job: Job, exam: Exam, label: str) -> Job:
    """Return the job with what only the import knows: its warnings, and its task's function."""
    by_stem = {stem_of_run(label, run): run for run in exam.runs}
    stems = [run_stem(sized.run.path) for sized in job.runs]
    runs = [by_stem[stem] for stem in stems if stem in by_stem]
    lesion = replace(job.lesion, notices=[*job.lesion.notices, *exam.lesion_notices])
    job = job.with_lesion(lesion)
    notices = [*job.notices, *exam.notices]
    if not runs:
        return replace(job, notices=notices)
    task = runs[0].task
    notices += task.events.notices
    notices += [notice for run in runs for notice in run.notices]
    function = task.function_of(job.entities["contrast"])
    return replace(job, notices=notices, language=task.language, function=function)


def _remove_other_fits(folder: SubjectFolder, plan: Plan, console: Console) -> None:
    """Remove the fits that the protocol no longer gives, which may be of another task's series.

    The fits of a task that failed are kept, since the failure may be the only reason why the plan
    lacks them.
    """
    planned = {job.name for job in plan.jobs}
    failed_tasks = {error.task for error in plan.errors}
    if None in failed_tasks:  # An error without a task may concern any task.
        return
    for key in folder.keys:
        paths = folder.paths(key)
        if paths.prefix.name not in planned and entities_in(key).get("task") not in failed_tasks:
            console.warn(keep_edited(paths, folder.record("edited")), folder.name)
            folder.remove_fit(key)


def _for_dataset(analysis: AnalysisOptions, folder: SubjectFolder) -> AnalysisOptions:
    """Return the options for fitting the imported dataset, with the exam's work folder.

    The import has put the lesion in the dataset, and the conditions in the column trial_type.
    """
    work = analysis.resources.work_dir or folder.work
    return replace(
        analysis,
        options=replace(analysis.options, lesion_mask=None),
        first_level=replace(analysis.first_level, condition_column=None),
        resources=replace(analysis.resources, work_dir=work),
    )


def run_exam(
    source: ScannerSource, output: Path, analysis: AnalysisOptions, console: Console
) -> ErrorsBySubject:
    """Import, fit, and export on the T1w series that was used."""
    label = source.label
    command = "dualres exam"
    _require_own_output(output)
    with SubjectFolder.held(output, label, command, console) as folder:
        check_dataset(folder.raw, label)
        analysis = _for_dataset(analysis, folder)
        with RawSubject.held(folder.raw, label, command, console) as raw, importing(raw, folder):
            exam = import_exam(
                source, raw, folder, folder.work / folder.name, console, will_fit=True
            )
            if not exam.anatomy:
                console.warn(["There is no T1w series, so nothing will be exported."])
            request = Request(
                folder.raw,
                folder.root,
                subjects=[label],
                by_task={task.label: task.contrasts for task in source.protocol.tasks},
                dicom=folder.t1w if exam.anatomy else None,
                anatomy=next(iter(exam.anatomical_files(label)), None),
            )
            index = Index([folder.raw], [label])
            plan = plan_subjects(request, analysis, index)[label]
            plan.jobs = [_with_import_details(job, exam, label) for job in plan.jobs]
            plan.skipped += exam.skipped
            plan.errors += exam.failed
            plan.unassigned += exam.unassigned
            console.warn(exam.unassigned, folder.name)
            mention_unused(request, index, label, plan, console)
            execution = checked_execution([plan], index, analysis, request)
            describe_dataset(folder.root, index.roots)
            record_images(folder, images_of(label, plan, index))
            _remove_other_fits(folder, plan, console)
            update = SubjectUpdate(folder, plan, request, analysis, console, lesion_in_dataset=True)
            update.begin()
        return finish_updates([update], index, execution)
