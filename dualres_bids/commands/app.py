"""The BIDS-App's participant level."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from ..datasets.layout.derivatives import check_output, is_our_dataset
from ..datasets.layout.index import Index
from ..datasets.layout.paths import for_subject
from ..datasets.pairing import Plan
from ..datasets.sources.raw import find_fmriprep
from ..errors import DualresError, OutputError
from ..exam import identity
from ..exam.console import Console
from ..exam.folder import SubjectFolder
from ..exam.lock import allow_many_locks
from ..files import require_writable
from .disk_space import require_disk
from .origins import images_of
from .planning import mention_unused, plan_subjects
from .settings import AnalysisOptions, Request
from .subject_update import SubjectUpdate

if TYPE_CHECKING:
    from .execution import Execution

#: The errors of each subject, by its label. The list is empty if all went well.
ErrorsBySubject = dict[str, list[DualresError]]


def checked_execution(
    plans: Sequence[Plan], index: Index, analysis: AnalysisOptions, request: Request
) -> "Execution":
    """Return how the graph will run. Folders and plugins that would not serve are refused."""
    import nipype  # It is slow to import, and --dry-run does not need it.

    from .execution import execution_from

    nipype.config.set_default_config()  # Discard any nipype.cfg that Nipype read on import.
    output = request.output
    jobs = [job for plan in plans for job in plan.jobs]
    runs = [sized.run for job in jobs for sized in job.runs]
    first_level_count = len({run.path for run in runs if run.events})
    execution = execution_from(analysis.resources, first_level_count)
    check_output(output.resolve(), index.roots)
    require_writable(output.resolve())
    if work := analysis.resources.work_dir:
        check_output(work.resolve() / "dualres_bids", index.roots)
        require_writable(work)
    require_disk(jobs, work, exports=bool(request.dicom))
    return execution


def finish_updates(
    updates: Sequence[SubjectUpdate], index: Index, execution: "Execution | None"
) -> ErrorsBySubject:
    """Fit the subjects whose update has begun, end each update, and return the errors."""
    ready = [update for update in updates if update.plan.jobs]
    if execution and ready:
        from .graph_run import run_jobs

        run_jobs(ready, index, execution)
    for update in updates:
        try:
            update.end()
        except OutputError as error:
            update.plan.errors.append(error)
    return {update.folder.label: update.plan.errors + update.refusals for update in updates}


def _check_series(plans: Mapping[str, Plan], dicom: Path) -> ErrorsBySubject:
    """Drop the jobs of each subject whose T1w series cannot serve, and return the errors."""
    from ..exam.exports import check_source  # pydicom is slow to import.

    refused: ErrorsBySubject = {}
    for subject, plan in plans.items():
        try:
            if plan.jobs:
                check_source(for_subject(dicom, subject))
        except DualresError as error:
            refused[subject] = [error]
            plan.jobs = []
            plan.selection = None
    return refused


def _claim(update: SubjectUpdate, images: identity.SubjectImages) -> None:
    """Record that the images are of the folder's person, or refuse them as another's."""
    folder = update.folder
    keys = [update.key(job) for job in update.plan.jobs]
    if update.request.same_person or identity.is_same_person(folder, images):
        identity.record_images(folder, images)
        return
    if keys and identity.may_replace_all(folder, images, keys):
        update.replacing_images = images
        return
    # Without jobs, this command only records a failure. If the dataset has the same path as before,
    # that is allowed, since no two people's results can be mixed.
    only_records_failure = not keys and identity.is_in_same_place(folder, images)
    if not only_records_failure:
        raise identity.another_person(folder, "or if it is the same person, give --same-person")


def _fit_subjects(
    plans: Mapping[str, Plan],
    refused: ErrorsBySubject,
    index: Index,
    request: Request,
    analysis: AnalysisOptions,
    console: Console,
) -> ErrorsBySubject:
    """Fit the subjects that have jobs, and record the failures of the others."""
    has_jobs = any(plan.jobs for plan in plans.values())
    execution = checked_execution([*plans.values()], index, analysis, request) if has_jobs else None
    if not (has_jobs or is_our_dataset(request.output)):
        return {}
    allow_many_locks()
    outcome: ErrorsBySubject = {}
    updates: list[SubjectUpdate] = []
    with ExitStack() as locks:
        # The locks are taken in one order, so that two commands never wait for each other.
        for subject in sorted(plans.keys() & index.subjects):
            plan = plans[subject]
            refusals = refused.get(subject, [])
            try:
                lock = SubjectFolder.held(request.output, subject, "dualres-bids", console)
                update = SubjectUpdate(locks.enter_context(lock), plan, request, analysis, console)
                update.refusals += refusals
                _claim(update, images_of(subject, plan, index))
                update.begin()
                updates.append(update)
            except DualresError as error:
                outcome[subject] = [error, *plan.errors, *refusals]
        return outcome | finish_updates(updates, index, execution)


def run_participants(
    request: Request, analysis: AnalysisOptions, console: Console, dry_run: bool = False
) -> ErrorsBySubject:
    """Fit the subjects, and return their errors. With ``dry_run``, only print the planned jobs."""
    fmriprep_folders = [] if request.derivatives else find_fmriprep(request.bids_dir)
    for folder in fmriprep_folders:
        console.inform(f"Using fMRIPrep's output in {folder}.")
    index = Index([request.bids_dir, *request.derivatives, *fmriprep_folders], request.subjects)
    plans = plan_subjects(request, analysis, index)
    refused = _check_series(plans, request.dicom) if request.dicom else {}
    for subject, plan in plans.items():
        if plan.jobs:
            mention_unused(request, index, subject, plan, console)
    outcome = {subject: plan.errors + refused.get(subject, []) for subject, plan in plans.items()}
    if dry_run:
        console.say("\n".join(job.describe() for plan in plans.values() for job in plan.jobs))
        return outcome
    return outcome | _fit_subjects(plans, refused, index, request, analysis, console)
