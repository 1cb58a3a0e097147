"""From the BIDS-App's resource options to a Nipype plugin and each node's allowance."""

import shlex
import shutil
from dataclasses import dataclass
from typing import Any

import yaml

from ..errors import DataError, ParameterError
from ..options.stages import PATHWISE_CHAINS
from ..resources import can_pool_processes, usable_bytes, usable_cpus
from ..text import read_text
from ..workflows.plugins import QUEUES
from ..workflows.sizing import Allowance
from .settings import PLUGINS, Resources

#: Each of the sampler's chains takes one thread, so any more threads would idle.
_MAX_THREADS = PATHWISE_CHAINS
#: The threads of a queued job, unless --nprocs or --omp-nthreads says otherwise.
_QUEUE_THREADS = 2
#: Stands for no limit on memory, since only the queue knows what its nodes have.
_UNLIMITED_GB = 1e9


@dataclass(frozen=True)
class Execution:
    """The Nipype ``plugin`` that runs the graph, its ``arguments``, and what each node may use."""

    plugin: str
    arguments: dict[str, Any]
    allowance: Allowance


def _requested_plugin(given: Resources) -> tuple[str | None, dict[str, Any]]:
    """Return the plugin that the user named, if any, and the arguments in its YAML file."""
    if not given.use_plugin:
        return given.plugin, {}
    try:
        content = yaml.safe_load(read_text(given.use_plugin))
        plugin = content.get("plugin", given.plugin)
        arguments = dict(content.get("plugin_args") or {})
        # This only tries the template, to refuse an unknown field now.
        str(arguments.get("resources", "")).format(cpus=1, mem_mb=1, mem_mb_per_cpu=1)
    except DataError:
        raise
    except (yaml.YAMLError, AttributeError, TypeError, ValueError, LookupError):
        raise DataError.at(
            given.use_plugin,
            "not a plugin file; write YAML with the keys plugin and "
            "plugin_args (where resources may use {cpus}, {mem_mb} and {mem_mb_per_cpu}).",
        ) from None
    if plugin not in PLUGINS or given.plugin not in (None, plugin):
        raise ParameterError.at(
            given.use_plugin,
            f"its plugin is {plugin!r}; name one of {', '.join(PLUGINS)}, and the same as "
            "--plugin.",
        )
    return plugin, arguments


def _on_queue(plugin: str, arguments: dict[str, Any], given: Resources) -> Execution:
    """Return the execution on a cluster's queue, or refuse one that could not work."""
    command = "sbatch" if plugin == "SLURM" else "qsub"
    if not shutil.which(command):
        raise ParameterError(f"There is no {command} here; run on a node that can submit jobs.")
    # Nipype hands the scripts' paths to a shell unquoted.
    if not given.work_dir or shlex.quote(str(given.work_dir)) != str(given.work_dir):
        raise ParameterError(
            f"The {plugin} plugin needs a work folder that all nodes share; give -w a path "
            "without spaces, quotes or accents."
        )
    threads = given.omp_nthreads or min(given.nprocs or _QUEUE_THREADS, _MAX_THREADS)
    if given.nprocs:
        threads = min(threads, given.nprocs)
    allowance = Allowance(threads, given.mem_gb, given.mem_gb or _UNLIMITED_GB)
    return Execution(plugin, arguments, allowance)


def execution_from(given: Resources, first_level_count: int) -> Execution:
    """Choose the plugin, and divide the cores. First-level models take one core each."""
    plugin, arguments = _requested_plugin(given)
    if plugin in QUEUES:
        return _on_queue(str(plugin), arguments, given)
    cores = usable_cpus(given.nprocs or arguments.get("n_procs"))
    threads = min(given.omp_nthreads or _MAX_THREADS, cores)
    memory_gb = usable_bytes(given.mem_gb or arguments.get("memory_gb")) / 2**30
    if plugin == "MultiProc" and not can_pool_processes():
        raise ParameterError(
            "The MultiProc plugin needs semaphores, which cannot be made here; give the container "
            "a /dev/shm, or omit the plugin, or give --nprocs 1 in its place."
        )
    if not plugin:
        parallel_fits = cores >= 2 * threads
        parallel_first_levels = min(cores, first_level_count) > 1
        can_be_parallel = (parallel_fits or parallel_first_levels) and can_pool_processes()
        plugin = "MultiProc" if can_be_parallel else "Linear"
    arguments |= {"n_procs": cores, "memory_gb": memory_gb}
    return Execution(plugin, arguments, Allowance(threads, memory_gb, memory_gb))
