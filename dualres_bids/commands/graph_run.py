"""Run the graph of the subjects' jobs, and publish each fit as soon as it is made."""

import shutil
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from nipype import Node, Workflow

from ..datasets.layout.derivatives import describe_dataset
from ..datasets.layout.index import Index, with_task_and_session
from ..datasets.pairing import Job
from ..errors import DualresError, ResourceError, StoppedError
from ..exam.console import Console
from ..exam.lock import try_lock
from ..files import digest_of_values, scratch, write_text, writing
from ..records.inputs import Prepared
from ..records.store import load
from ..steps.run.reference_order import with_sound_runs_first
from ..workflows.graph import node_name
from ..workflows.plugins import Watch, run_workflow
from ..workflows.sizing import Allowance, require_room
from ..workflows.subject import Recipe, init_subject_wf, provenance_of
from .execution import Execution
from .settings import Resources
from .subject_update import SubjectUpdate

#: The name of the outermost workflow, and so of its folder in the work folder.
_WORKFLOW_NAME = "dualres_bids"
#: Each subject's update and the jobs to run, by the name of its part of the work folder.
_Parts = Mapping[str, tuple[SubjectUpdate, list[Job]]]


def _clear_if_moved(part: Path) -> None:
    """Empty a part of the work folder that was copied or moved.

    Nipype's results hold absolute paths, so those of a copy would lead to the original's files.
    """
    marker = part / "place"
    path_digest = digest_of_values(str(part.resolve()))
    with writing(part):
        if part.exists():
            is_unmoved = marker.exists() and marker.read_text() == path_digest
            if not is_unmoved:
                shutil.rmtree(part)
    write_text(marker, path_digest)


@contextmanager
def _claim_part(work: Path, subject: str) -> Iterator[str]:
    """Lock a part of the work folder that no other command is using, and yield its name.

    The part is named after the subject. The name gets a number if another command, for another
    output, is using the same label in this work folder.
    """
    for number in count(1):
        name = node_name(subject if number == 1 else f"{subject}_{number}")
        if lock := try_lock(work / _WORKFLOW_NAME / f"{name}_lock"):
            try:
                _clear_if_moved(work / _WORKFLOW_NAME / name)
                yield name
                return
            finally:
                lock.release()


def _jobs_within_memory(update: SubjectUpdate, allowance: Allowance) -> list[Job]:
    """Return the jobs that may fit in memory, by their headers. The others get an error."""
    jobs = []
    for job in update.plan.jobs:
        try:
            require_room(job, allowance)
            jobs.append(job)
        except ResourceError as error:
            update.plan.errors.append(with_task_and_session(error, job.name))
        except DualresError:  # The node that reads the file reports the error.
            jobs.append(job)
    return jobs


def _stopped_errors(
    unfinished: Sequence[Job], errors: Sequence[DualresError]
) -> list[DualresError]:
    """Return an error for each unfinished job whose task did not fail itself.

    So the page gives a reason for every task that it lacks.
    """
    failed = {error.task for error in errors}
    cause = "was not fitted, since another step failed under --stop-on-first-crash; run again."
    return [
        with_task_and_session(StoppedError(f"{job.title} {cause}"), job.name)
        for job in unfinished
        if job.entities.get("task") not in failed
    ]


def _add_failures(
    parts: _Parts,
    unfinished: Sequence[tuple[SubjectUpdate, Job]],
    errors: Mapping[str, DualresError],
    stopped_on_crash: bool,
) -> None:
    """Give each subject with ``unfinished`` jobs its share of the nodes' ``errors``."""
    for part, (update, _) in parts.items():
        jobs = [job for of_job, job in unfinished if of_job is update]
        if not jobs:
            continue
        prefix = f"{_WORKFLOW_NAME}.{part}."
        failures = [
            with_task_and_session(error, node)
            for node, error in errors.items()
            if node.startswith(prefix)
        ]
        if stopped_on_crash and errors:
            failures += _stopped_errors(jobs, failures)
        first_of_any_subject = list(errors.values())[:1]
        update.plan.errors += failures or first_of_any_subject or [DualresError("A step was lost.")]


def _run_graph(
    parts: _Parts,
    recipe: Recipe,
    execution: Execution,
    resources: Resources,
    work: Path,
    console: Console,
) -> None:
    """Run each subject's jobs in its part of the work folder, and add what fails to its plan."""
    workflow = Workflow(_WORKFLOW_NAME, base_dir=str(work))
    # The jobs that have not been published yet, by the full name of each job's workflow.
    unfinished: dict[str, tuple[SubjectUpdate, Job]] = {}
    for part, (update, jobs) in parts.items():
        try:
            workflow.add_nodes([init_subject_wf(part, jobs, recipe)])
            for job in jobs:
                unfinished[f"{_WORKFLOW_NAME}.{part}.{node_name(job.name)}"] = update, job
        except DualresError as error:
            update.plan.errors.append(error)
    if not unfinished:
        return
    node_count = len(workflow.list_node_names())
    finished_nodes = set()
    crashes = work / _WORKFLOW_NAME / "crashes" / f"{time.strftime('%F')}-{uuid.uuid4().hex[:8]}"
    stop = resources.stop_on_first_crash
    with console.progress() as show_progress, writing(work):

        def on_finished(node: Node) -> None:
            finished_nodes.add(node.fullname)
            job_workflow = node.fullname.rpartition(".")[0]
            if node.name == "prepare":
                # This shows the warnings early. If they cannot be read yet, the finished fit shows
                # them.
                with suppress(DualresError):
                    data = load(Path(node.output_dir(), "data.npz"), Prepared)
                    _, job = unfinished[job_workflow]
                    console.notify(data.notices, job.name)
            if node.name == "gather":
                update, job = unfinished.pop(job_workflow)
                try:
                    update.publish(job, node.result.outputs.results, provenance_of(job, recipe))
                except DualresError as error:
                    update.plan.errors.append(with_task_and_session(error, job.name))
            show_progress("Fitting", len(finished_nodes), node_count)

        watch = Watch(
            crashes, on_finished, console.detail, stop, nipype_speaks=resources.verbose > 1
        )
        errors = run_workflow(workflow, execution.plugin, execution.arguments, watch)
    _add_failures(parts, list(unfinished.values()), errors, stop)


def _second_pass(parts: _Parts, output: Path, model: str) -> _Parts:
    """Return the jobs to fit again, since their runs were aligned to a run that was left out.

    A run that failed its checks must not affect the results, so these jobs have it last.
    """
    second_pass = {}
    for part, (update, jobs) in parts.items():
        if update.plan.errors:
            continue
        if reordered := with_sound_runs_first(jobs, output, model):
            second_pass[part] = update, reordered
    return second_pass


def run_jobs(updates: Sequence[SubjectUpdate], index: Index, execution: Execution) -> None:
    """Make and publish the fits of subjects that share one request."""
    first = updates[0]
    analysis = first.analysis
    request = first.request
    output = first.folder.root
    recipe = Recipe(
        links=describe_dataset(output, index.roots, request.dataset_names),
        options=replace(analysis.options, lesion_mask=None),  # Each job has its lesion.
        allowance=execution.allowance,
        first_level=analysis.first_level,
        decided={job.name: update.decided(job) for update in updates for job in update.plan.jobs},
        dof=request.dof,
        space_named=bool(request.space),
        language=request.language,
    )
    with ExitStack() as stack:
        given = analysis.resources.work_dir
        work = stack.enter_context(nullcontext(given) if given else scratch())
        parts = {}
        for update in updates:
            if jobs := _jobs_within_memory(update, execution.allowance):
                part = stack.enter_context(_claim_part(work, update.folder.name))
                parts[part] = update, jobs
        _run_graph(parts, recipe, execution, analysis.resources, work, first.console)

        second_pass = _second_pass(parts, output, analysis.options.model)
        for update, jobs in second_pass.values():
            job_names = ", ".join(job.name for job in jobs)
            update.console.inform(
                f"Fitting {job_names} again, since a run that failed had placed the others."
            )
            update.published.clear()
        _run_graph(second_pass, recipe, execution, analysis.resources, work, first.console)
