"""An exam, once each of its series has a part in it or none."""

from dataclasses import dataclass, field

from ..errors import DualresError
from ..images.roles import Role
from ..notices import Notice
from .canvas import Canvas
from .convert import Converted
from .kinds import Scan
from .lesion import Drawn
from .protocol import Task


@dataclass(frozen=True)
class TaskRun:
    """A run of a ``task``, with the ``doubt`` about its length and its single-band reference."""

    scan: Scan
    task: Task
    doubt: str = ""
    single_band: Scan | None = None


@dataclass(frozen=True)
class OtherScan:
    """An anatomical series besides the anatomy."""

    scan: Scan
    role: Role


@dataclass
class Exam:
    """What is imported. ``fields`` has each field map's images by their suffixes, under its label.

    ``fates`` says what became of each series, by its label. ``skipped`` are the runs that are left
    out, ``failed`` the tasks that thereby have none, and ``notices`` concern all tasks.
    The ``lesion_notices`` do so until another lesion is given. The export goes on the
    ``navigation`` series, each of which is the ``anatomy`` or one of the ``others``.
    """

    runs: list[TaskRun] = field(default_factory=list)
    anatomy: Scan | None = None
    anatomy_role: Role | None = None
    others: list[OtherScan] = field(default_factory=list)
    passed_over: list[OtherScan] = field(default_factory=list)
    navigation: list[Scan] = field(default_factory=list)
    fields: dict[int, dict[str, Converted]] = field(default_factory=dict)
    opposed: list[Scan] = field(default_factory=list)
    lesion: Drawn | None = None
    fates: dict[int, str] = field(default_factory=dict)
    skipped: list[DualresError] = field(default_factory=list)
    failed: list[DualresError] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    lesion_notices: list[Notice] = field(default_factory=list)

    def anatomical_files(self, subject: str) -> dict[str, Scan]:
        """The anatomy and then the others, by the names of their images in the dataset."""
        if not self.anatomy:
            return {}
        suffix = "UNIT1" if self.anatomy.image.guess[1] == "UNIT1" else "T1w"
        files = {f"sub-{subject}_{suffix}.nii": self.anatomy}
        for each in self.others:
            agent, suffix = ("_ce-agent", "T1w") if each.role == "contrast" else ("", each.role)
            files[f"sub-{subject}{agent}_run-{each.scan.series.label}_{suffix}.nii"] = each.scan
        return files

    def canvases(self, subject: str) -> list[Canvas]:
        """The same, as what a lesion may be drawn on."""
        roles = self.anatomy_role, *(each.role for each in self.others)
        return [
            Canvas.of(scan.series.header, scan.image.affine, file, role)
            for (file, scan), role in zip(
                self.anatomical_files(subject).items(), roles, strict=False
            )
        ]
