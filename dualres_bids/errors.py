"""Errors that a user can act on. Each carries its BIDS-App exit code (BEP027)."""

import errno
import signal
from functools import cached_property
from typing import Self

__all__ = [
    "DataError",
    "DatasetError",
    "DualresError",
    "MissingInputError",
    "NothingMatchedError",
    "OutputError",
    "ParameterError",
    "ResourceError",
    "TransferError",
]


class DualresError(Exception):
    """Base of all errors whose message names the cause and the remedy.

    ``file``, ``task``, ``session`` and ``run`` say what it concerns, as far as that is known.
    An error that ``may_pass`` is transient: the machine is at fault, so a rerun may succeed.
    """

    exit_code = 1
    may_pass = False
    file: str | None = None
    task: str | None = None
    session: str | None = None
    run: str | None = None

    @classmethod
    def at(cls, file: object, cause: str) -> Self:
        """The error of one file, whose path leads the message."""
        error = cls(f"{file}: {cause}")
        error.file = str(file)
        error.cause = cause
        return error

    @cached_property
    def cause(self) -> str:
        """The message without the path of its file."""
        return str(self)


class DatasetError(DualresError, ValueError):
    """A folder is not a usable dataset."""

    exit_code = 16


class NothingMatchedError(DualresError, LookupError):
    """The selection leaves nothing to analyse."""

    exit_code = 18


class ParameterError(DualresError, ValueError):
    """An option is impossible, or is needed to settle an ambiguity."""

    exit_code = 64


class DataError(DualresError, ValueError):
    """An input exists but cannot be used."""

    exit_code = 65


class NoEventsError(DataError):
    """A file lists no event, as converters leave it for a resting run."""


class ShortRunError(DataError):
    """A run ends before most of its events, as one that was aborted does."""


class MissingInputError(DualresError, FileNotFoundError):
    """An input does not exist or cannot be opened."""

    exit_code = 66


class TransferError(DualresError, ConnectionError):
    """An archive did not take all that was sent."""

    exit_code = 69


class ResourceError(DualresError, MemoryError):
    """The work would not fit in memory."""

    exit_code = 71
    may_pass = True


class OutputError(DualresError, OSError):
    """An output cannot be written."""

    exit_code = 73


class StorageError(OutputError):
    """The disk is full, or did not answer."""

    may_pass = True


class StoppedError(DualresError):
    """A signal ended a program that was working for us."""

    exit_code = 75
    may_pass = True


class BusyError(DualresError):
    """Another command is at work on the subject."""

    exit_code = 75
    may_pass = True


class UnseenError(DataError):
    """A person has decided on results that have changed since they were shown."""


#: What the system answers when the disk, the network or the process table is at fault.
_TRANSIENT_ERRNOS = {
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EIO,
    errno.ESTALE,
    errno.ETIMEDOUT,
    errno.EMFILE,
    errno.ENFILE,
}


def raise_if_passing(error: BaseException, file: object) -> None:
    """Raise a transient error if the machine caused this ``error`` in reading ``file``.

    Call it before blaming the file, so that a full disk is not kept as a fault of the data.
    """
    if isinstance(error, DualresError):
        if error.may_pass:
            raise error
        return
    number = getattr(error, "errno", None)
    if isinstance(error, MemoryError) or number == errno.ENOMEM:
        raise ResourceError.at(file, "reading it ran out of memory; allow more.") from None
    if isinstance(error, OSError) and number in _TRANSIENT_ERRNOS:
        raise StorageError.at(
            file, f"the disk or the network failed ({error.strerror}); mend that, and run again."
        ) from None


def ended_by_signal(work: str, number: int) -> DualresError:
    """The error for a program that a signal ended during ``work``, as "Converting series 5"."""
    if number == signal.SIGKILL:
        return ResourceError(f"{work} was killed, probably for lack of memory; allow more.")
    if number == signal.SIGXFSZ:
        return StorageError(f"{work} met the limit on the size of a file; raise that limit.")
    return StoppedError(f"{work} was stopped by a signal ({signal.strsignal(number)}); run again.")
