"""A cell of the opening table."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Cell:
    """An answer, with ``alerts`` that belong to it, and the small print below them."""

    text: str
    details: Sequence[str] = ()
    alerts: Sequence[str] = ()
