"""Helper processes, for work that holds Python's GIL and so gains nothing from threads."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import cache, partial
from typing import ParamSpec, TypeVar

from .errors import StoppedError
from .resources import can_pool_processes

P = ParamSpec("P")
R = TypeVar("R")


def _follow_parent() -> None:
    """Leave an interruption to the parent, and end with that even if it is killed."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=wait, daemon=True).start()


def _can_fork() -> bool:
    """Forking is unsafe on macOS, and a daemonic process may have no children."""
    return (
        "fork" in multiprocessing.get_all_start_methods()
        and sys.platform != "darwin"
        and not multiprocessing.current_process().daemon
    )


def _call(task: bytes) -> R:  # type: ignore[type-var]
    return pickle.loads(task)()


class Helpers:
    """Runs tasks in the ``pool``; or without one, here, when their results are asked for."""

    def __init__(self, pool: ProcessPoolExecutor | None = None) -> None:
        self.pool = pool

    def later(self, task: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        """Start a task, and return what waits for its result."""
        if self.pool:
            # The pool would pickle it on another thread, while this one may be changing it.
            return self.pool.submit(_call, pickle.dumps(partial(task, *args, **kwargs))).result
        return cache(partial(task, *args, **kwargs))


@contextmanager
def helpers(count: int, purpose: str) -> Iterator[Helpers]:
    """Give a pool of ``count`` forked processes, or where there can be none, run tasks in this one.

    They inherit this process's modules and warning filters. ``purpose`` completes the sentence
    "A process that ... was killed".
    """
    if count < 1 or not (_can_fork() and can_pool_processes()):
        yield Helpers()
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _follow_parent)
    try:
        yield Helpers(pool)
    except BrokenProcessPool:
        raise StoppedError(f"A process that {purpose} was killed; run again.") from None
    finally:
        pool.shutdown(cancel_futures=True)
