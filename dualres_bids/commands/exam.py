"""``dualres exam``: import, fit and export, under one lock."""

from dataclasses import replace
from pathlib import Path

from ..datasets.layout.derivatives import check_output, describe_dataset, is_own
from ..datasets.layout.index import Index, entities_in
from ..datasets.layout.paths import run_stem
from ..datasets.pairing import Job, Plan
from ..errors import OutputError
from ..exam.console import Console
from ..exam.dataset import RawSubject, check_dataset
from ..exam.folder import SubjectFolder
from ..exam.identity import record_images
from ..exam.masks import keep_edited
from ..files import require_writable
from ..scanner.dataset import stem_of_run
from ..scanner.exam import Exam
from .app import Outcome, checked_execution, renew
from .importing import ScannerSource, import_exam, importing
from .origins import images_of
from .planning import mention_unused, plan_subjects
from .renewal import Renewal
from .settings import AnalysisOptions, Request


def _require_own_output(output: Path) -> None:
    check_output(output, [])
    require_writable(output)
    others = set(output.glob("[!.]*")) - {output / "sourcedata"}
    if others and not is_own(output):
        raise OutputError.at(output, "it holds other files; choose an empty or new folder.")


def _informed(job: Job, exam: Exam, label: str) -> Job:
    """A job with what only the import knows."""
    runs = {stem_of_run(label, run): run for run in exam.runs}
    own = [runs[stem] for each in job.runs if (stem := run_stem(each.run.path)) in runs]
    events = [notice for run in own[:1] for notice in run.task.events.notices]
    of_runs = [notice for run in own for notice in run.notices]
    job = job.with_lesion(replace(job.lesion, notices=[*job.lesion.notices, *exam.lesion_notices]))
    notices = [*job.notices, *exam.notices, *events, *of_runs]
    job = replace(job, notices=notices)
    if not own:
        return job
    task = own[0].task
    return replace(job, language=task.language, function=task.function_of(job.entities["contrast"]))


def _remove_other_fits(folder: SubjectFolder, plan: Plan, console: Console) -> None:
    """A fit that the protocol no longer gives may be of a series of another task."""
    planned = {job.name for job in plan.jobs}
    failed = {error.task for error in plan.errors}
    for key in folder.keys if None not in failed else ():
        names = folder.paths(key)
        if names.prefix.name not in planned and entities_in(key).get("task") not in failed:
            console.warn(keep_edited(names, folder.record("edited")), folder.name)
            folder.remove_fit(key)


def _for_dataset(analysis: AnalysisOptions, folder: SubjectFolder) -> AnalysisOptions:
    """The dataset has the lesion, and events with their conditions as trial types."""
    work = analysis.resources.work_dir or folder.work
    return replace(
        analysis,
        options=replace(analysis.options, lesion_mask=None),
        first_level=replace(analysis.first_level, condition_column=None),
        resources=replace(analysis.resources, work_dir=work),
    )


def run_exam(
    source: ScannerSource, output: Path, analysis: AnalysisOptions, console: Console
) -> Outcome:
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
            plan.jobs = [_informed(job, exam, label) for job in plan.jobs]
            plan.strays += exam.skipped
            plan.errors += exam.failed
            plan.unassigned += exam.unassigned
            console.warn(exam.unassigned, folder.name)
            mention_unused(request, index, label, plan, console)
            execution = checked_execution([plan], index, analysis, request)
            describe_dataset(folder.root, index.roots)
            record_images(folder, images_of(label, plan, index))
            _remove_other_fits(folder, plan, console)
            renewal = Renewal(folder, plan, request, analysis, console, lesion_in_dataset=True)
            renewal.begin()
        return renew([renewal], index, execution)
