"""Whose results these are, and what each was made from. docs/clinic/folder.md explains the fields.

Files are known by the digests of their content, and by their *place*: a path from the output's
top folder if they lie in it, so that a copy of the folder means its own, and else an absolute one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal

from ..datasets.layout.paths import FitPaths
from ..files import digest_of, digest_of_values
from ..images.roles import Role
from ..records.findings import Failure

#: Why a fit is withdrawn: a run has not finished renewing it; or ended without doing so; or a
#: person has dropped a file that it was given.
Withdrawal = Literal["unfinished", "not-renewed", "file-dropped"]
#: By the digest of each study's UID, those of its patient's attributes.
Studies = dict[str, dict[str, str]]


def place_of(path: Path, root: Path) -> str:
    """A file's place. ``root / place`` is its path again."""
    return (path.relative_to(root) if path.is_relative_to(root) else path.absolute()).as_posix()


def stored_files(names: FitPaths) -> list[Path]:
    """The files that hold all of a fit. Whatever is shown or exported follows from them."""
    return [names.path(output) for output in ("fit", "context", "summary")]


def state_of(files: Sequence[Path]) -> str:
    """What changes with any of a fit's `stored_files`; empty if one is missing."""
    return digest_of_values(*map(digest_of, files)) if all(map(Path.is_file, files)) else ""


@dataclass
class Whose:
    """What tells the person's data from anyone else's, and nothing of who that is.

    ``images`` has the digest of each run and anatomical image, by its path in its dataset. Earlier
    releases left only the paths. ``datasets`` has the digests of those folders' own paths.
    """

    studies: Studies = field(default_factory=dict)
    images: dict[str, str] = field(default_factory=dict)
    datasets: list[str] = field(default_factory=list)

    @property
    def tokens(self) -> list[str]:
        """Two folders that share any of these are of one person."""
        return sorted(filter(None, {*self.studies, *self.images.values()}))


@dataclass(frozen=True)
class ImportedImage:
    """The ``file`` of an anatomical series, with its ``number`` and the digests of its UIDs.

    One that was passed over has no file.
    """

    file: str
    affine: list[list[float]]
    role: Role | None
    number: int
    series: str | None
    frame: str | None


@dataclass
class Imported:
    """The record of one subject of a raw dataset that an import wrote.

    ``files`` has the digests that each file may have: two, while an import replaces it. ``tasks``
    has one for all that a task's fits rest on but the ``lesion``. ``protocol`` has one for each
    task's part of the ``protocol_file``, which was read with that ``condition_column``. The
    first of the ``anatomical`` images is the anatomy.
    """

    studies: Studies = field(default_factory=dict)
    files: dict[str, list[str]] = field(default_factory=dict)
    tasks: dict[str, str] = field(default_factory=dict)
    lesion: str = ""
    protocol: dict[str, str] = field(default_factory=dict)
    protocol_file: str | None = None
    condition_column: str | None = None
    unfinished: bool = False
    anatomical: list[ImportedImage] = field(default_factory=list)
    passed_over: list[ImportedImage] = field(default_factory=list)
    #: Whether the protocol lets only an approved export be sent.
    requires_approval: bool = False


@dataclass(frozen=True)
class FromImport:
    """The digests that the import of the dataset at ``place`` had for a ``task``."""

    place: str
    task: str
    digest: str
    lesion: str


@dataclass
class Origin:
    """What a run made a fit from, before any decision.

    ``title`` and ``options`` hold where a person has not decided otherwise. ``inputs`` and
    ``found_lesion`` have digests by place. ``settings`` is the digest of all other options;
    a fit that was taken over has none, and its inputs are only as they were at that time.
    """

    title: str
    options: dict[str, object] = field(default_factory=dict)
    settings: str = ""
    inputs: dict[str, str] = field(default_factory=dict)
    found_lesion: dict[str, str] = field(default_factory=dict)
    anatomy: str | None = None
    imported: FromImport | None = None

    @property
    def is_taken_over(self) -> bool:
        """Whether the fit is older than the manifest."""
        return not self.settings

    @property
    def anatomy_digest(self) -> str | None:
        """That of the input at the place ``anatomy``."""
        return self.inputs.get(self.anatomy or "")


@dataclass
class Product:
    """A fit. Until it is first published, it has no ``state``.

    ``decisions`` and ``lesion`` are the digests of what a person had chosen when it was made, and
    ``given_files`` has the options that gave it a file. ``posterior`` is the digest of its
    _fit.npz, and ``state`` of that with its context and summary. ``files`` has all its places.
    """

    origin: Origin
    decisions: str = ""
    lesion: str = ""
    given_files: list[str] = field(default_factory=list)
    posterior: str = ""
    state: str = ""
    files: list[str] = field(default_factory=list)
    withdrawn: Withdrawal | None = None
    #: The digests of its masks as they were published.
    masks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Selected:
    """What an export takes from a subject: the state of each fit, and what its report remarks."""

    fits: dict[str, str]
    remarks: str


@dataclass(frozen=True)
class Signature:
    """The ``name`` that a person typed to approve, and the ``time`` with its zone, as in ISO."""

    name: str
    time: str

    def words(self, revision: str) -> str:
        """The sentence for every page and object.

        >>> Signature("A. B.", "2027-01-02T09:05:10+01:00").words("r2-7f3a")
        'Approved by A. B. on 2027-01-02 at 09:05 (UTC+0100), as revision r2-7f3a.'
        """
        when = f"{datetime.fromisoformat(self.time):%Y-%m-%d at %H:%M (UTC%z)}"
        return f"Approved by {self.name} on {when}, as revision {revision}."


@dataclass
class Approval:
    """A person's approval of what was ``shown``, which is the code of that.

    ``chosen`` is the digest of the decisions and the fits. Once that has changed, the approval
    stays ``withdrawn``. ``content`` is the digest of the export but for the signature, if any.
    """

    signature: Signature
    revision: str
    shown: str
    chosen: str
    content: str = ""
    withdrawn: bool = False


@dataclass
class Exported:
    """An export, which is ``in_place`` if it went to the subject's own folder for that.

    One of an earlier release has the ``number`` 0. ``revision`` is what its series are called by.
    """

    number: int
    revision: str
    selected: Selected
    in_place: bool
    written: bool = False
    signature: Signature | None = None


@dataclass
class Manifest:
    """A subject's ``fits`` by their keys, and its ``exports`` from the oldest on.

    ``failures`` and ``refusals`` are what went wrong in the latest runs and their exports, and
    ``skipped`` is what could not be used. ``shown`` has the digests of what the page and PDF have.
    ``unassigned`` tells of each whole run of an exam that no task takes. ``colours`` has each
    task's place in the palette, by its key without the space.
    """

    whose: Whose = field(default_factory=Whose)
    fits: dict[str, Product] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    refusals: list[Failure] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    exports: list[Exported] = field(default_factory=list)
    shown: dict[str, str] = field(default_factory=dict)
    unassigned: list[str] = field(default_factory=list)
    colours: dict[str, int] = field(default_factory=dict)
    approval: Approval | None = None
