"""One command at a time. The system lets go of a lock when its process ends, however it ends."""

import errno
import getpass
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from ..files import write_text, writing

#: What a network file system answers if it was mounted without locks.
_NO_LOCKS_ERRNOS = errno.ENOLCK, errno.EOPNOTSUPP
#: How long a waiting command sleeps between its tries.
_POLL_SECONDS = 0.2
#: The limit on open files to ask for on macOS, which calls its hard limit infinite and refuses it.
_FALLBACK_OPEN_FILES = 10_240


def _note_path(path: Path) -> Path:
    """Return the file beside a lock that says who has it."""
    return path.with_suffix(".holder")


def _holder_note(command: str) -> str:
    """Return the note that tells waiting commands which command has the lock."""
    user = f"user {os.getuid()}"
    with suppress(KeyError, OSError):  # A container's user may have no name.
        user = getpass.getuser()
    process = f"process {os.getpid()} of {user} on {socket.gethostname()}"
    return f"`{command}` ({process}, since {time.strftime('%F %T')})"


def _read_note(path: Path) -> str:
    with suppress(OSError):
        return _note_path(path).read_text("utf-8", "replace")
    return "another command"


def try_lock(path: Path) -> BaseFileLock | None:
    """Take and return the lock on ``path``, unless another command has it.

    The caller must release it. Where the file system has no locks, a file stands in for one.
    """
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(Timeout):
            try:
                lock: BaseFileLock = FileLock(path)
                lock.acquire(blocking=False)
            except OSError as error:
                if error.errno not in _NO_LOCKS_ERRNOS:
                    raise
                lock = SoftFileLock(path.with_suffix(".claim"))
                lock.acquire(blocking=False)
            return lock
    return None


def holder_of(path: Path) -> str | None:
    """Return who has the lock, in words; or ``None`` if nobody has."""
    if not (_note_path(path).exists() and os.access(path, os.W_OK)):
        return None
    if lock := try_lock(path):  # The note is that of a command that was killed.
        lock.release()
        return None
    return _read_note(path)


@contextmanager
def locked(path: Path, command: str, on_wait: Callable[[str], None]) -> Iterator[None]:
    """Hold the lock for a ``command``. If another has it, tell ``on_wait`` which, and wait."""
    has_reported = False
    while not (lock := try_lock(path)):
        time.sleep(_POLL_SECONDS)  # This also lets a new holder write its note.
        if not has_reported:
            on_wait(_read_note(path))
        has_reported = True
    try:
        write_text(_note_path(path), _holder_note(command))
        yield
    finally:
        with suppress(OSError):
            _note_path(path).unlink()
        lock.release()


def allow_many_locks() -> None:
    """Raise the limit on open files. Each lock keeps one open, and a study has many subjects."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (hard, _FALLBACK_OPEN_FILES):
        with suppress(ValueError, OSError):
            return resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
