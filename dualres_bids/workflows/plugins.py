"""Running a graph: on this machine, or through a SLURM or SGE queue."""

import gc
import getpass
import json
import math
import os
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from traceback import format_exception
from typing import Any

import nipype
from nipype import Workflow
from nipype.pipeline.plugins import MultiProcPlugin, SGEPlugin, SLURMPlugin

from .. import errors
from ..interfaces.base import ERROR_MARK

QUEUES = ("SLURM", "SGE")
#: For each queue, the plugin argument that holds a job's request, and the request's default
#: template.
_REQUESTS = {
    "SLURM": ("sbatch_args", "--cpus-per-task={cpus} --mem={mem_mb}M"),
    "SGE": ("qsub_args", "-pe smp {cpus} -l mem_free={mem_mb_per_cpu}M"),
}
#: How long the long nodes of a usual exam take, by the first word of their names. Only the order in
#: which nodes start depends on these.
_ROUGH_SECONDS = {"label": 12, "register": 5, "motion": 4, "glm": 2}
#: How long any other node is assumed to take.
_OTHER_NODE_SECONDS = 0.5
#: The log's word for each of Nipype's states.
_STATES = {"start": "started", "end": "finished", "exception": "failed"}
#: On Linux, the numbers of EIO, EACCES, EFBIG, ENOSPC, EROFS, ESTALE and EDQUOT.
_STORAGE_ERROR = r"\[Errno (?:5|13|27|28|30|116|122)\] (.*)"


class _Queue:
    """Passes on each node's CPUs and memory, which Nipype's queue plugins ignore.

    ``resources`` in the plugin's arguments is the template of the request, and ``python`` replaces
    this process's interpreter in the job scripts, for one inside a container.
    """

    plugin_args: dict[str, Any]
    queue: str

    def _submit_batchtask(self, scriptfile: str, node: Any) -> Any:
        key, default = _REQUESTS[self.queue]
        mem_mb = math.ceil(node.mem_gb * 1024)
        sizes = {
            "cpus": node.n_procs,
            "mem_mb": mem_mb,
            "mem_mb_per_cpu": math.ceil(mem_mb / node.n_procs),
        }
        node.plugin_args = {key: self.plugin_args.get("resources", default).format(**sizes)}
        if python := self.plugin_args.get("python"):
            script = Path(scriptfile)
            before, _, after = script.read_text().rpartition(shlex.quote(sys.executable) + " ")
            script.write_text(f"{before}{python} {after}")
        return super()._submit_batchtask(scriptfile, node)  # type: ignore[misc]


class _Slurm(_Queue, SLURMPlugin):
    queue = "SLURM"


class _Sge(_Queue, SGEPlugin):
    queue = "SGE"

    def _is_pending(self, taskid: int) -> bool:
        """Ask qstat: Nipype would wait for ever for a job that SGE no longer lists as finished."""
        qstat = subprocess.run(["qstat", "-j", str(taskid)], capture_output=True, check=False)
        return b"do not exist" not in qstat.stdout + qstat.stderr


def _subject_of(node: Any) -> tuple[str, ...]:
    return tuple(node.fullname.split(".")[:2])


class _MultiProc(MultiProcPlugin):
    """Fails when a worker is killed, where Nipype would wait for it for ever.

    Of a subject's nodes that are ready, it starts the one with the longest chain of work after it.
    """

    def _generate_dependency_list(self, graph: Any) -> None:
        super()._generate_dependency_list(graph)
        self._chain_seconds: dict[Any, float] = {}
        for node in reversed(self.procs):
            after = max((self._chain_seconds[later] for later in graph.successors(node)), default=0)
            kind = node.name.partition("_")[0]
            self._chain_seconds[node] = after + _ROUGH_SECONDS.get(kind, _OTHER_NODE_SECONDS)
        subjects = dict.fromkeys(map(_subject_of, self.procs))
        self._subject_ranks = {subject: rank for rank, subject in enumerate(subjects)}

    def _sort_jobs(self, jobids: Any, scheduler: str | None = None) -> Any:
        def rank(jobid: int) -> tuple[int, float]:
            node = self.procs[jobid]
            return self._subject_ranks.get(_subject_of(node), 0), -self._chain_seconds.get(node, 0)

        return super()._sort_jobs(jobids, scheduler) if scheduler else sorted(jobids, key=rank)

    def _async_callback(self, future: Future) -> None:
        if not future.cancelled() and not future.exception():
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        error = future.exception() if future.done() else None
        if error:
            return {"result": None, "traceback": format_exception(error)}
        return super()._get_result(taskid)


def _error_from(traceback: str) -> errors.DualresError:
    """Rebuild a node's error from its traceback.

    Our own errors leave their fields there as JSON. Any other is recognized by Python's message.
    """
    if marked := re.findall(rf"(?m)^\s*{ERROR_MARK}(.*)", traceback):
        fields = json.loads(marked[-1])
        error = getattr(errors, fields.pop("kind"))(fields.pop("message"))
        vars(error).update(fields)
        return error
    if causes := re.findall(_STORAGE_ERROR, traceback):
        return errors.StorageError(f"The work folder cannot be written ({causes[-1]}); free space.")
    if re.search(r"MemoryError|\[Errno 12\]", traceback):
        return errors.ResourceError("A step ran out of memory; allow more, or use fewer threads.")
    if "BrokenProcessPool" in traceback:
        return errors.ended_by_signal("A step", signal.SIGKILL)
    if re.search(r"KeyboardInterrupt|SystemExit", traceback):
        return errors.StoppedError("A step was stopped by a signal; run again.")
    causes = re.findall(r"^\s*([\w.]*(?:Error|Exception)\b.*)$", traceback, re.MULTILINE)
    cause = causes[-1] if causes else "no cause given"
    return errors.DualresError(f"A step failed unexpectedly: {cause}")


@dataclass(frozen=True)
class Watch:
    """How a graph is followed. ``finished`` gets each node that succeeds.

    ``log`` gets a line as each node starts and ends, and the traceback of an unexpected failure.
    With ``nipype_speaks``, Nipype prints its own messages too.
    """

    crash_folder: Path
    finished: Callable[[Any], None]
    log: Callable[[str], None]
    stop_on_first_crash: bool = False
    nipype_speaks: bool = False


def _runner(plugin: str, arguments: dict[str, Any]) -> Any:
    """Our version of the Nipype plugin of that name, or the name itself if we have none."""
    if plugin in QUEUES:
        with suppress(KeyError, OSError):  # Nipype names its jobs after this variable.
            os.environ.setdefault("LOGNAME", getpass.getuser())
        os.environ.setdefault("LOGNAME", "dualres")
        return {"SLURM": _Slurm, "SGE": _Sge}[plugin](plugin_args=arguments)
    if plugin == "MultiProc":
        gc.freeze()  # Nipype collects garbage at every turn, and would walk all imported objects.
        return _MultiProc(plugin_args=arguments)
    return plugin


def _read_crashes(watch: Watch) -> dict[str, errors.DualresError]:
    """The error in each crash file, by its node's full name. Unexpected ones are also logged."""
    failures = {}
    for path in sorted(watch.crash_folder.glob("crash-*.txt")):
        text = path.read_text(errors="replace")
        if match := re.match(r"Node: (.*)", text):
            failures[match[1]] = _error_from(text)
            if ERROR_MARK not in text:
                watch.log(text)
    return failures


def run_workflow(
    workflow: Workflow,
    plugin: str,
    arguments: Mapping[str, Any],
    watch: Watch,
) -> dict[str, errors.DualresError]:
    """Run all that can be run, and return the error of each failed node by its full name."""
    workflow.config["execution"].update(
        crashdump_dir=str(watch.crash_folder),
        crashfile_format="txt",
        hash_method="content",
        stop_on_first_crash=str(watch.stop_on_first_crash).lower(),
        remove_unnecessary_outputs="false",
        poll_sleep_duration=1 if plugin in QUEUES else 0.03,
        job_finished_timeout=60,
    )
    # Progress and failures are reported by the caller, without tracebacks.
    level = "INFO" if watch.nipype_speaks else "CRITICAL"
    for name in ("workflow", "interface", "utils"):
        nipype.logging.getLogger(f"nipype.{name}").setLevel(level)

    started: set[str] = set()

    def status(node: Any, state: str) -> None:
        if state == "start":
            started.add(node.fullname)
        elif plugin == "Linear" and node.fullname not in started:
            return  # That plugin also reports the end of nodes that it skipped after a failure.
        watch.log(f"{_STATES[state]} {node.fullname.partition('.')[2]}")
        if state == "end":
            watch.finished(node)

    arguments = {**arguments, "status_callback": status}
    runner = _runner(plugin, arguments)
    failures = {}
    try:
        workflow.run(runner, plugin_args=arguments)
    except Exception as error:
        if isinstance(runner, _MultiProc):  # After a stop, its workers would go on in our folders.
            runner.pool.shutdown(cancel_futures=True)
        failures = _read_crashes(watch)
        if not failures:
            watch.log("".join(format_exception(error)))
            failures[workflow.name] = _error_from(f"{type(error).__name__}: {error}")
    return failures
