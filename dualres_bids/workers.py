"""Run tasks on a fixed number of threads, with results that do not depend on that number."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import islice
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

#: Called with a stage's name, the units done and the units expected.
Progress = Callable[[str, int, int], None]


def no_progress(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def _help_until_first_is_done(task: Callable[[T], R], pending: deque[tuple[Future[R], T]]) -> None:
    """Rather than wait for the first result, run here the items that no thread has started."""
    for index in range(len(pending)):
        first_future, _ = pending[0]
        if first_future.done():
            return
        future, item = pending[index]
        if future.cancel():
            finished: Future[R] = Future()
            finished.set_result(task(item))
            pending[index] = (finished, item)


class Workers:
    """A pool in which the calling thread is one of the ``threads``, so none is extra."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def map(self, task: Callable[[T], R], items: Iterable[T], window: int = 16) -> Iterator[R]:
        """Yield ``task(item)`` in order.

        Item ``i + window`` is requested only after result ``i`` was consumed, so the iterator
        may compute that item from that result.
        """
        if self._pool is None:
            yield from map(task, items)
            return
        source = iter(items)
        pending: deque[tuple[Future[R], T]] = deque()
        try:
            while True:
                for item in islice(source, window - len(pending)):
                    pending.append((self._pool.submit(task, item), item))
                if not pending:
                    return
                _help_until_first_is_done(task, pending)
                yield pending.popleft()[0].result()
        finally:
            for future, _ in pending:
                future.cancel()

    def later(self, task: Callable[[], R]) -> Callable[[], R]:
        """Start a task on another thread if there is one, and return what waits for its result."""
        return self._pool.submit(task).result if self._pool else cache(task)

    def both(self, first: Callable[[], T], second: Callable[[], R]) -> tuple[T, R]:
        """Run two different tasks side by side."""
        result = self.later(second)
        return first(), result()


SERIAL = Workers()
