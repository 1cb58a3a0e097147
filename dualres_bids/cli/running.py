"""Run the graph of the subjects' jobs, with its progress and early warnings."""

import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from nipype import Workflow

from ..datasets.layout.index import attributed
from ..datasets.pairing import Plan
from ..errors import DualresError
from ..files import writing
from ..records.inputs import Prepared
from ..records.store import load
from ..workflows.graph import node_name
from ..workflows.plugins import run_workflow
from ..workflows.subject import Recipe, init_subject_wf
from .execution import Execution
from .terminal import Warner, progress_bars


def run_subjects(
    plans: Mapping[str, Plan],
    recipe: Recipe,
    execution: Execution,
    work: Path,
    warners: Mapping[str, Warner],
) -> set[str]:
    """Return the names of the jobs that were published, and add what fails to the plans."""
    workflow, ready = Workflow("dualres_bids", base_dir=str(work)), {}
    for subject, plan in plans.items():
        try:
            workflow.add_nodes([init_subject_wf(subject, plan.jobs, recipe)])
            ready[f"{workflow.name}.{node_name(f'sub-{subject}')}."] = plan
        except DualresError as error:
            plan.errors.append(error)
    total, done = len(workflow.list_node_names()), set()
    preparing = {f"{node_name(name)}.prepare": warn for name, warn in warners.items()}
    crashes = work / "dualres_bids" / "crashes" / f"{time.strftime('%F')}-{uuid.uuid4().hex[:8]}"
    with progress_bars() as show, writing(work):

        def finished(node: str) -> None:
            done.add(node)
            if warn := preparing.get(node.split(".", 2)[-1]):
                with suppress(DualresError):  # The result repeats any that cannot be read yet.
                    warn(load(work.joinpath(*node.split("."), "data.npz"), Prepared).notices)
            show("Fitting", len(done), total)

        errors = run_workflow(workflow, execution.plugin, execution.arguments, crashes, finished)

    published: set[str] = set()
    for start, plan in ready.items():
        names = [job.name for job in plan.jobs if f"{start}{node_name(job.name)}.publish" in done]
        published.update(names)
        if len(names) < len(plan.jobs):
            own = [
                attributed(error, node) for node, error in errors.items() if node.startswith(start)
            ]
            plan.errors += own or list(errors.values())[:1] or [DualresError("A step was lost.")]
    return published
