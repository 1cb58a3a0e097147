"""Helper processes, for work that holds Python's lock, so that threads would not share it."""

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
    """So many, if this process can fork. They inherit its modules, and what it has silenced."""
    can_fork = "fork" in multiprocessing.get_all_start_methods() and sys.platform != "darwin"
    can_fork = can_fork and not multiprocessing.current_process().daemon
    if count < 1 or not (can_fork and can_pool_processes()):
        yield Helpers()
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _follow_parent)
    try:
        yield Helpers(pool)
    except BrokenProcessPool:
        raise StoppedError(f"A process that {purpose} was killed; run again.") from None
    finally:
        pool.shutdown(cancel_futures=True)
