"""Errors that a user can act on. Each carries its BIDS-App exit code (BEP027)."""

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
    """

    exit_code = 1
    file: str | None = None
    task: str | None = None
    session: str | None = None
    run: str | None = None

    @classmethod
    def at(cls, file: object, cause: str) -> Self:
        """The error of one file, whose path leads the message."""
        error = cls(f"{file}: {cause}")
        error.file, error.cause = str(file), cause
        return error

    @cached_property
    def cause(self) -> str:
        """The message without that path."""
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


class OutputError(DualresError, OSError):
    """An output cannot be written."""

    exit_code = 73
