"""The record of what an export was made from.

It is stored in the export's DICOM report, so every copy of the export can be checked.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from ..errors import DataError
from ..images.dicom.destination import record_in
from ..records.codec import decode
from ..records.store import FORMAT_VERSION, json_of
from .manifest import ExportSelection, Signature


@dataclass(frozen=True)
class Location:
    """Where a file or folder lay, by its ``absolute`` path and ``relative`` to the export."""

    absolute: str
    relative: str

    @classmethod
    def of(cls, path: Path, export: Path) -> "Location":
        """Return the location of ``path``, for the export in the folder ``export``."""
        path = path.parent.resolve() / path.name
        return cls(str(path), os.path.relpath(path, export.resolve()))

    def candidates(self, export: Path) -> tuple[Path, Path]:
        """Return where a copy that came with the export would lie, and where the original lay."""
        copied = Path(os.path.normpath(export.resolve() / self.relative))
        return copied, Path(self.absolute)


@dataclass(frozen=True)
class FromSubject:
    """The ``selected`` fits that an export took from the subject ``label`` in an ``output``.

    ``whose`` has the `Fingerprints.tokens` of that person, since another may have the same label.
    """

    output: Location
    label: str
    whose: list[str]
    selected: ExportSelection


@dataclass(frozen=True)
class FromFiles:
    """A fit that belongs to no subject's output, known by its stored ``files`` and their ``state``.

    It is ``outdated`` if it is a copy of a fit that was not current.
    """

    files: list[Location]
    state: str
    outdated: bool


@dataclass(frozen=True)
class ExportRecord:
    """What an export was made from.

    - ``number`` rises with each export whose content differs.
    - ``content`` is the digest of all that decides the DICOM objects, with any signature.
    - ``subjects`` has the fits from subjects' outputs, and ``loose`` those from anywhere else.
    - ``version`` is that of dualres-bids.
    - ``objects`` is the digest of the files as they were written.
    - ``signature`` is set if a person approved the export.
    - ``requires_approval`` says whether the protocol, at the time of the export, allowed only an
      approved export to be sent.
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
        """The revision in the series' names.

        Its suffix is from the content's digest. That tells apart two exports that got the same
        number independently, as in two copies of an output.

        >>> ExportRecord(2, "7f3a90c1", [], [], "").revision
        'r2-7f3a'
        """
        return f"r{self.number}-{self.content[:4]}"

    @property
    def approval(self) -> str:
        """A sentence on who approved the export and when; empty if nobody did."""
        return self.signature.words(self.revision) if self.signature else ""

    def to_bytes(self) -> bytes:
        """Return the JSON that the report stores."""
        return json_of(self)


def read_export_record(export: Path) -> ExportRecord | None:
    """Return the record of the export in a folder, or ``None`` if an earlier release made it."""
    if not (record := record_in(export)):
        return None
    try:
        tree = json.loads(record)
        if tree["FormatVersion"] <= FORMAT_VERSION:
            return decode(tree, ExportRecord)
    except (ValueError, LookupError, TypeError):
        raise DataError.at(export, "its report is damaged; run `dualres export` again.") from None
    raise DataError.at(export, "a later release made this export; upgrade dualres-bids.")
