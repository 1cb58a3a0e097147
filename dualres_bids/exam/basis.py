"""What an export was made from. Its report carries this, so every copy of it does."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from ..errors import DataError
from ..images.dicom.destination import record_in
from ..records.codec import decode
from ..records.store import FORMAT_VERSION, json_of
from .manifest import Selected, Signature


@dataclass(frozen=True)
class Location:
    """Where something lay: by its ``absolute`` path, and ``relative`` to the export."""

    absolute: str
    relative: str

    @classmethod
    def of(cls, path: Path, export: Path) -> "Location":
        """Those of ``path``, for the export in that folder."""
        path = path.parent.resolve() / path.name
        return cls(str(path), os.path.relpath(path, export.resolve()))

    def both(self, export: Path) -> tuple[Path, Path]:
        """Where it lies if it was copied along with the export, and where the original does."""
        return Path(os.path.normpath(export.resolve() / self.relative)), Path(self.absolute)


@dataclass(frozen=True)
class FromSubject:
    """Fits of the subject ``label`` in an ``output``. ``whose`` has that person's tokens."""

    output: Location
    label: str
    whose: list[str]
    selected: Selected


@dataclass(frozen=True)
class FromFiles:
    """A fit that belongs to no subject's output, by its stored ``files`` and their ``state``.

    It is ``outdated`` if it is a copy of a fit that was.
    """

    files: list[Location]
    state: str
    outdated: bool


@dataclass(frozen=True)
class Basis:
    """``content`` is the digest of all that decides the ``objects``, whose files have that one.

    The ``number`` counts the exports whose content differs. An approved one has a ``signature``.
    """

    number: int
    content: str
    subjects: list[FromSubject]
    loose: list[FromFiles]
    version: str
    objects: str = ""
    signature: Signature | None = None
    requires_approval: bool = False

    @property
    def revision(self) -> str:
        """As in the series' names. The letters tell apart exports that knew nothing of each other.

        >>> Basis(2, "7f3a90c1", [], [], "").revision
        'r2-7f3a'
        """
        return f"r{self.number}-{self.content[:4]}"

    @property
    def approval(self) -> str:
        """Who approved the export and when, or nothing."""
        return self.signature.words(self.revision) if self.signature else ""

    def to_bytes(self) -> bytes:
        """The record for the report."""
        return json_of(self)


def read_basis(export: Path) -> Basis | None:
    """That of the export in a folder, unless an earlier release made it."""
    if not (record := record_in(export)):
        return None
    try:
        tree = json.loads(record)
        if tree["FormatVersion"] <= FORMAT_VERSION:
            return decode(tree, Basis)
    except (ValueError, LookupError, TypeError):
        raise DataError.at(export, "its report is damaged; run `dualres export` again.") from None
    raise DataError.at(export, "a later release made this export; upgrade dualres-bids.")
