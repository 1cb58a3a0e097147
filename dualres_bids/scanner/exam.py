"""An exam: what each of its series serves as, or why it is passed over."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ..datasets.design.designs import LEAST_VOLUMES
from ..errors import DualresError
from ..images.roles import Role
from ..notices import Code, Notice
from .converted import ConvertedImage
from .kinds import ConvertedSeries, Kind
from .lesion import DrawnLesion
from .lesion_series import AnatomicalSeries
from .protocol import Task


@dataclass(frozen=True)
class OpposedImage:
    """An ``image`` of a ``scan``, with the label of its phase encoding's ``direction``."""

    scan: ConvertedSeries
    image: ConvertedImage
    direction: str


@dataclass(frozen=True)
class Opposed:
    """The opposed echo-planar ``images`` of one estimate of the field.

    A lone image is encoded against some runs. ``against`` has their dir- labels, by their series'
    labels.
    """

    images: list[OpposedImage]
    against: Mapping[int, str] = field(default_factory=dict)

    @property
    def label(self) -> int:
        """The label of its first series."""
        return self.images[0].scan.series.label


@dataclass(frozen=True)
class TaskRun:
    """A run of a ``task``, with the ``doubt`` about its length and its single-band reference.

    The ``opposed`` images can correct it. It has a ``direction`` if only that label pairs them.
    """

    scan: ConvertedSeries
    task: Task
    doubt: str = ""
    single_band: ConvertedSeries | None = None
    opposed: Sequence[Opposed] = ()
    direction: str | None = None

    @property
    def notices(self) -> Iterator[Notice]:
        """The run's warnings, about its length and its timing."""
        name = self.scan.name
        if self.doubt:
            text = f"The length of {name} does not suit its task: {self.doubt}; check the protocol."
            yield Notice(Code.RUN_LENGTH, text)
        if gap := self.scan.timeline.gap:
            text = f"S{name[1:]} is used as the protocol says, though {gap}; check its events."
            yield Notice(Code.RUN_GAP, text)
        if corrections := self.scan.corrections:
            yield Notice(Code.RUN_RETIMED, f"In {name}, {', and '.join(corrections)}.")


@dataclass(frozen=True)
class OtherScan:
    """An anatomical series besides the anatomy."""

    scan: ConvertedSeries
    role: Role


def _how_to_use(scan: ConvertedSeries) -> str:
    """How a protocol can overrule that a series is passed over."""
    number = scan.series.number
    as_run = f"as a task's series = [{number}]"
    as_anatomy = f"in [anatomy] as series = [{number}]"
    if scan.kind is Kind.FOREIGN:
        return "no protocol can use it"
    if not scan.images:
        return f"to use it, give it {as_run}, or {as_anatomy}"
    if scan.kind in (Kind.SHORT, Kind.FIELD_MAP, Kind.SINGLE_BAND):
        return f'to use it for the field, set use_as = "field map" in [series.{number}]'
    if scan.image.volumes >= LEAST_VOLUMES:
        return f"to use it, give its number {as_run}"
    if scan.image.volumes > 1 or scan.image.shape[2] == 1:
        return "no protocol can use it, since it is neither a run nor one volume"
    key = {Kind.FLAIR: "flair", Kind.T2W: "t2w"}.get(scan.kind, "series")
    return f"to use it, give it in [anatomy] as {key} = [{number}]"


@dataclass
class Exam:
    """What is imported. ``fields`` has each field map's images by their suffixes, under its label.

    ``outcomes`` says what became of each series, by its label. ``skipped`` are the runs that are
    left out, and ``failed`` the tasks that thereby have none. ``unassigned`` has a sentence on each
    whole run that no task takes. ``notices`` concern all tasks. The ``lesion_notices`` do so until
    another lesion is given. The export goes on the ``navigation`` series, each of which is the
    ``anatomy`` or one of the ``others``.
    """

    runs: list[TaskRun] = field(default_factory=list)
    anatomy: ConvertedSeries | None = None
    anatomy_role: Role | None = None
    others: list[OtherScan] = field(default_factory=list)
    passed_over: list[OtherScan] = field(default_factory=list)
    navigation: list[ConvertedSeries] = field(default_factory=list)
    fields: dict[int, dict[str, ConvertedImage]] = field(default_factory=dict)
    opposed: list[Opposed] = field(default_factory=list)
    lesion: DrawnLesion | None = None
    outcomes: dict[int, str] = field(default_factory=dict)
    skipped: list[DualresError] = field(default_factory=list)
    failed: list[DualresError] = field(default_factory=list)
    unassigned: list[str] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    lesion_notices: list[Notice] = field(default_factory=list)

    def pass_over(self, scan: ConvertedSeries, cause: str) -> str:
        """Note that a series is passed over, and return that as a sentence.

        The remedy follows a semicolon in ``cause``. One is added if it has none.
        """
        outcome = f"passed over: {cause}" + ("" if "; " in cause else f"; {_how_to_use(scan)}")
        self.outcomes[scan.series.label] = outcome
        return f"S{scan.name[1:]} is {outcome}."

    def anatomical_files(self, subject: str) -> dict[str, ConvertedSeries]:
        """The anatomy and then the others, by the names of their images in the dataset."""
        if not self.anatomy:
            return {}
        suffix = "UNIT1" if self.anatomy.image.guess[1] == "UNIT1" else "T1w"
        files = {f"sub-{subject}_{suffix}.nii": self.anatomy}
        for other in self.others:
            agent = "_ce-agent" if other.role == "contrast" else ""
            suffix = "T1w" if other.role == "contrast" else other.role
            files[f"sub-{subject}{agent}_run-{other.scan.series.label}_{suffix}.nii"] = other.scan
        return files

    def anatomical_series(self, subject: str) -> list[AnatomicalSeries]:
        """The anatomy and then the other anatomical series, as those that a lesion may be on."""
        roles = self.anatomy_role, *(other.role for other in self.others)
        files = self.anatomical_files(subject)
        return [
            AnatomicalSeries.of(scan.series.header, scan.image.affine, file, role)
            for (file, scan), role in zip(files.items(), roles, strict=False)
        ]
