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
from ..datasets.layout.index import Index, attributed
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
from .renewal import Renewal
from .settings import Resources

_TOP = "dualres_bids"


def _clear_if_moved(part: Path) -> None:
    """Nipype's results hold absolute paths, so those of a copied folder lead to the original's."""
    mark = part / "place"
    place = digest_of_values(str(part.resolve()))
    with writing(part):
        if part.exists() and not (mark.exists() and mark.read_text() == place):
            shutil.rmtree(part)
    write_text(mark, place)


@contextmanager
def _own_part(work: Path, subject: str) -> Iterator[str]:
    """The name of a part of the work folder that no other command is using.

    That is the subject's, unless another output's subject of that label is there at this moment.
    """
    for number in count(1):
        name = node_name(subject if number == 1 else f"{subject}_{number}")
        if lock := try_lock(work / _TOP / f"{name}_lock"):
            try:
                _clear_if_moved(work / _TOP / name)
                yield name
                return
            finally:
                lock.release()


def _with_room(renewal: Renewal, allowance: Allowance) -> list[Job]:
    """The jobs that their headers do not rule out. The others fail now."""
    jobs = []
    for job in renewal.plan.jobs:
        try:
            require_room(job, allowance)
            jobs.append(job)
        except ResourceError as error:
            renewal.plan.errors.append(attributed(error, job.name))
        except DualresError:  # The graph names what is wrong with the file.
            jobs.append(job)
    return jobs


def _stopped(unfinished: Sequence[Job], errors: Sequence[DualresError]) -> list[DualresError]:
    """An error for each job whose task did not fail itself, so that the page lacks none unsaid."""
    failed = {error.task for error in errors}
    cause = "was not fitted, since another step failed under --stop-on-first-crash; run again."
    return [
        attributed(StoppedError(f"{job.title} {cause}"), job.name)
        for job in unfinished
        if job.entities.get("task") not in failed
    ]


def _run_graph(
    parts: Mapping[str, tuple[Renewal, list[Job]]],
    recipe: Recipe,
    execution: Execution,
    resources: Resources,
    work: Path,
    console: Console,
) -> None:
    """Run each subject's jobs in its part of the work folder, and add what fails to its plan."""
    workflow = Workflow(_TOP, base_dir=str(work))
    unfinished = dict[str, tuple[Renewal, Job]]()
    for part, (renewal, jobs) in parts.items():
        try:
            workflow.add_nodes([init_subject_wf(part, jobs, recipe)])
            unfinished |= {f"{_TOP}.{part}.{node_name(job.name)}": (renewal, job) for job in jobs}
        except DualresError as error:
            renewal.plan.errors.append(error)
    if not unfinished:
        return
    total = len(workflow.list_node_names())
    done = set()
    crashes = work / _TOP / "crashes" / f"{time.strftime('%F')}-{uuid.uuid4().hex[:8]}"
    with console.progress() as show, writing(work):

        def finished(node: Node) -> None:
            done.add(node.fullname)
            own = node.fullname.rpartition(".")[0]
            if node.name == "prepare":
                with suppress(DualresError):  # The result repeats any that cannot be read yet.
                    data = load(Path(node.output_dir(), "data.npz"), Prepared)
                    console.notify(data.notices, unfinished[own][1].name)
            if node.name == "gather":
                renewal, job = unfinished.pop(own)
                try:
                    renewal.publish(job, node.result.outputs.results, provenance_of(job, recipe))
                except DualresError as error:
                    renewal.plan.errors.append(attributed(error, job.name))
            show("Fitting", len(done), total)

        stop = resources.stop_on_first_crash
        watch = Watch(crashes, finished, console.detail, stop, nipype_speaks=resources.verbose > 1)
        errors = run_workflow(workflow, execution.plugin, execution.arguments, watch)

    for part, (renewal, _) in parts.items():
        if left := [job for own, job in unfinished.values() if own is renewal]:
            start = f"{_TOP}.{part}."
            own = [attributed(e, node) for node, e in errors.items() if node.startswith(start)]
            if stop and errors:
                own += _stopped(left, own)
            others = list(errors.values())[:1]
            renewal.plan.errors += own or others or [DualresError("A step was lost.")]


def run_jobs(renewals: Sequence[Renewal], index: Index, execution: Execution) -> None:
    """Make and publish the fits of subjects that share one request."""
    first = renewals[0]
    analysis = first.analysis
    request = first.request
    output = first.folder.root
    recipe = Recipe(
        links=describe_dataset(output, index.roots, request.dataset_names),
        options=replace(analysis.options, lesion_mask=None),  # Each job has its own.
        allowance=execution.allowance,
        first_level=analysis.first_level,
        decided={job.name: own.decided(job) for own in renewals for job in own.plan.jobs},
        dof=request.dof,
        space_named=bool(request.space),
        language=request.language,
    )
    with ExitStack() as stack:
        given = analysis.resources.work_dir
        work = stack.enter_context(nullcontext(given) if given else scratch())
        parts = {
            stack.enter_context(_own_part(work, own.folder.name)): (own, jobs)
            for own in renewals
            if (jobs := _with_room(own, execution.allowance))
        }
        _run_graph(parts, recipe, execution, analysis.resources, work, first.console)
        # A run that failed must leave no trace, so repeats that were placed by it start anew.
        again = {
            part: (own, anew)
            for part, (own, jobs) in parts.items()
            if not own.plan.errors
            and (anew := with_sound_runs_first(jobs, output, analysis.options.model))
        }
        for own, anew in again.values():
            names = ", ".join(job.name for job in anew)
            own.console.inform(
                f"Fitting {names} again, since a run that failed had placed the others."
            )
            own.published.clear()
        _run_graph(again, recipe, execution, analysis.resources, work, first.console)
