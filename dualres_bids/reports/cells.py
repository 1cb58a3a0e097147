"""A cell of the opening table."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Cell:
    """An answer, and the small print below it. The ``alerts`` are more than small print."""

    text: str
    details: Sequence[str] = ()
    alerts: Sequence[str] = ()
