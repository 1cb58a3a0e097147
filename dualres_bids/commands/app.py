"""The BIDS-App's participant level."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from ..datasets.layout.derivatives import check_output, is_own
from ..datasets.layout.index import Index
from ..datasets.layout.paths import for_subject
from ..datasets.pairing import Plan
from ..datasets.sources.raw import own_fmriprep
from ..errors import DualresError, OutputError
from ..exam import identity
from ..exam.console import Console
from ..exam.folder import SubjectFolder
from ..exam.lock import allow_many_locks
from ..files import require_writable
from .origins import images_of
from .planning import mention_unused, plan_subjects
from .renewal import Renewal
from .room import require_disk
from .settings import AnalysisOptions, Request

if TYPE_CHECKING:
    from .execution import Execution

#: By each subject's label, what went wrong; nothing, if all went well.
Outcome = dict[str, list[DualresError]]


def checked_execution(
    plans: Sequence[Plan], index: Index, analysis: AnalysisOptions, request: Request
) -> "Execution":
    """How the graph will run. Refuses folders and plugins that would not serve."""
    import nipype  # It is slow to import, and a dry run does without.

    from .execution import execution_from

    nipype.config.set_default_config()  # It has read any nipype.cfg in the current folder.
    output = request.output
    jobs = [job for plan in plans for job in plan.jobs]
    runs = [each.run for job in jobs for each in job.runs]
    execution = execution_from(analysis.resources, len({run.path for run in runs if run.events}))
    check_output(output.resolve(), index.roots)
    require_writable(output.resolve())
    if work := analysis.resources.work_dir:
        check_output(work.resolve() / "dualres_bids", index.roots)
        require_writable(work)
    require_disk(jobs, work, exports=bool(request.dicom))
    return execution


def renew(renewals: Sequence[Renewal], index: Index, execution: "Execution | None") -> Outcome:
    """Fit the subjects whose renewal has begun, and end each."""
    if execution and (ready := [renewal for renewal in renewals if renewal.plan.jobs]):
        from .running import run_jobs

        run_jobs(ready, index, execution)
    for renewal in renewals:
        try:
            renewal.end()
        except OutputError as error:
            renewal.plan.errors.append(error)
    return {own.folder.label: own.plan.errors + own.refusals for own in renewals}


def _check_series(plans: Mapping[str, Plan], dicom: Path) -> Outcome:
    """Fit nothing for a subject whose T1w series cannot serve."""
    from ..exam.exports import check_source  # pydicom is slow to import.

    refused: Outcome = {}
    for subject, plan in plans.items():
        try:
            if plan.jobs:
                check_source(for_subject(dicom, subject))
        except DualresError as error:
            refused[subject] = [error]
            plan.jobs = []
            plan.selection = None
    return refused


def _claim(renewal: Renewal, images: identity.SubjectImages) -> None:
    """Refuse another person's data."""
    folder = renewal.folder
    keys = list(map(renewal.key, renewal.plan.jobs))
    if renewal.request.same_person or identity.is_same_person(folder, images):
        identity.record_images(folder, images)
    elif keys and identity.may_replace_all(folder, images, keys):
        renewal.successor = images
    elif keys or not identity.is_in_same_place(folder, images):  # A mere failure mixes nothing.
        raise identity.another_person(folder, "or if it is the same person, give --same-person")


def _run(
    plans: Mapping[str, Plan],
    refused: Outcome,
    index: Index,
    request: Request,
    analysis: AnalysisOptions,
    console: Console,
) -> Outcome:
    """Fit the subjects that have jobs, and record the failures of the others."""
    ready = any(plan.jobs for plan in plans.values())
    execution = checked_execution([*plans.values()], index, analysis, request) if ready else None
    if not (ready or is_own(request.output)):
        return {}
    allow_many_locks()
    outcome: Outcome = {}
    renewals: list[Renewal] = []
    with ExitStack() as locks:
        # The locks are taken in one order, so that two runs never wait for each other.
        for subject in sorted(plans.keys() & index.subjects):
            plan = plans[subject]
            refusals = refused.get(subject, [])
            try:
                lock = SubjectFolder.held(request.output, subject, "dualres-bids", console)
                renewal = Renewal(locks.enter_context(lock), plan, request, analysis, console)
                renewal.refusals += refusals
                _claim(renewal, images_of(subject, plan, index))
                renewal.begin()
                renewals.append(renewal)
            except DualresError as error:
                outcome[subject] = [error, *plan.errors, *refusals]
        return outcome | renew(renewals, index, execution)


def run_participants(
    request: Request, analysis: AnalysisOptions, console: Console, dry_run: bool = False
) -> Outcome:
    """Fit the subjects; or in a ``dry_run``, only say how."""
    found = [] if request.derivatives else own_fmriprep(request.bids_dir)
    for folder in found:
        console.inform(f"Using fMRIPrep's output in {folder}.")
    index = Index([request.bids_dir, *request.derivatives, *found], request.subjects)
    plans = plan_subjects(request, analysis, index)
    refused = _check_series(plans, request.dicom) if request.dicom else {}
    for subject, plan in plans.items():
        if plan.jobs:
            mention_unused(request, index, subject, plan, console)
    outcome = {subject: plan.errors + refused.get(subject, []) for subject, plan in plans.items()}
    if dry_run:
        console.say("\n".join(job.describe() for plan in plans.values() for job in plan.jobs))
        return outcome
    return outcome | _run(plans, refused, index, request, analysis, console)
