"""The processors and memory that a step may use."""

import math
import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from .errors import ResourceError
from .workers import Workers

#: No more processors than this are used, even where no other limit is known.
_MOST_CPUS = 1024


def _cgroup_values(*names: str) -> Iterator[list[str]]:
    """The words of these control files, in this process's control group and those above it."""
    groups = [Path("/")]
    with suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        groups += [Path(line.split(":", 2)[2]) for line in lines]
    with_ancestors = {level for group in groups for level in (group, *group.parents)}
    for group in with_ancestors:
        for name in names:
            controller, _, file = name.rpartition("/")
            with suppress(OSError):
                path = Path("/sys/fs/cgroup", controller, group.relative_to("/"), file)
                yield path.read_text().split()


def usable_cpus(wanted: int | None = None) -> int:
    """At most ``wanted`` processors, within the CPU affinity and a container's quota."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for quota, period in _cgroup_values("cpu.max"):
        if quota.isdigit():
            limits.append(math.ceil(int(quota) / int(period)))
    limits += [wanted, _MOST_CPUS]
    return max(1, min(limit for limit in limits if limit))


def can_pool_processes() -> bool:
    """Whether Python can make the semaphores of a process pool. Without /dev/shm it cannot."""
    try:
        multiprocessing.Lock()
    except (OSError, ImportError):
        return False
    return True


def usable_bytes(mem_gb: float | None = None) -> float:
    """At most ``mem_gb``, within the machine's memory and the limits set on this process."""
    limits = [mem_gb * 2**30 if mem_gb else math.inf]
    with suppress(AttributeError, ValueError, ImportError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    groups = _cgroup_values("memory.max", "memory/memory.limit_in_bytes")
    limits += [int(words[0]) for words in groups if words[0].isdigit()]
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, mem_gb: float | None, subject: str) -> None:
    """Refuse work that needs more bytes than may be used. ``subject`` names it in the message."""
    usable = usable_bytes(mem_gb)
    if needed > usable:
        raise ResourceError(
            f"{subject} needs about {needed / 2**30:.2f} GB of memory, but {usable / 2**30:.2f} GB "
            "may be used; allow more (--mem-gb, or the job's limit), use fewer threads, or crop "
            "the image with a mask."
        )


@contextmanager
def workers_for(threads: int | None) -> Iterator[Workers]:
    """Our own threads, with BLAS held to one each: its pool would exceed the allowance."""
    with threadpool_limits(1), Workers(usable_cpus(threads)) as workers:
        yield workers
