"""The stored records of whose results these are, and of what each was made from.

The fields' names become keys of JSON, so they must stay. Files are known by the digests of their
content, and by their *place*: the path from the output's top folder for a file inside it, and the
absolute path for any other. So the records in a copy of the folder refer to the copy's own files.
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

#: Why a fit is withdrawn: a command has not finished renewing it, a command ended without renewing
#: it, or a person has dropped a file that the fit was given.
Withdrawal = Literal["unfinished", "not-renewed", "file-dropped"]
#: The digests of the patient's attributes in each DICOM study, by the digest of the study's UID.
Studies = dict[str, dict[str, str]]


def place_of(path: Path, root: Path) -> str:
    """Return a file's *place*: its path from ``root``, or its absolute path if it lies elsewhere.

    Either way, ``root / place`` leads to the file.
    """
    return (path.relative_to(root) if path.is_relative_to(root) else path.absolute()).as_posix()


def stored_files(paths: FitPaths) -> list[Path]:
    """Return the files that hold all of a fit. Whatever is shown or exported follows from them."""
    return [paths.path(output) for output in ("fit", "context", "summary")]


def state_of(files: Sequence[Path]) -> str:
    """Return a fit's state, the digest of its `stored_files`; empty if one is missing."""
    if not all(file.is_file() for file in files):
        return ""
    return digest_of_values(*map(digest_of, files))


@dataclass
class Fingerprints:
    """Digests that tell a person's data from anyone else's, but not who the person is.

    - ``studies`` has the DICOM studies of an exam.
    - ``images`` has the digest of each run and anatomical image, by its path in its dataset.
      Earlier releases left only the paths.
    - ``datasets`` has the digests of the paths of those datasets.
    """

    studies: Studies = field(default_factory=dict)
    images: dict[str, str] = field(default_factory=dict)
    datasets: list[str] = field(default_factory=list)

    @property
    def tokens(self) -> list[str]:
        """The digests of the studies and images. Two folders that share one are of one person."""
        return sorted(filter(None, {*self.studies, *self.images.values()}))


@dataclass(frozen=True)
class ImportedImage:
    """An anatomical series that an import saw, on which a lesion may be drawn later.

    ``file`` is the name of its image, and is empty if it was passed over. ``number`` is its series
    number. ``series`` and ``frame`` are the digests of its series' and frame of reference's UIDs.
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

    - ``files`` has the digests that each file may have: two, while an import replaces it.
    - ``tasks`` has for each task the digest of all that its fits rest on, but for the lesion.
    - ``lesion`` is the digest of the lesion's mask, or empty.
    - ``protocol`` has the digest of each task's part of the ``protocol_file``, which was read with
      that ``condition_column``.
    - ``unfinished`` is set from the start of an import until it has ended well.
    - ``anatomical`` has the anatomical series that are used, with the anatomy first. The others are
      in ``passed_over``.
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
    """The import that a fit was made from: the dataset's path ``place``, and the fit's ``task``.

    ``digest`` and ``lesion`` are the digests that `Imported` had for that task and for the lesion
    when the fit was made.
    """

    place: str
    task: str
    digest: str
    lesion: str


@dataclass
class Origin:
    """What a command made a fit from, before any decision.

    - ``title`` and ``options`` apply where a person has not decided otherwise.
    - ``settings`` is the digest of all other options. A fit that was taken over from an earlier
      release has none, and the digests of its inputs date from that takeover and not from the fit.
    - ``inputs`` has the digest of each input file, by its path as `place_of` gives it.
    - ``found_lesion`` has the same for the dataset's own lesion, if the fit uses that.
    - ``anatomy`` is the path of the anatomical image, in the same form.
    - ``imported`` is set if an import wrote the dataset.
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
        """The digest of the anatomical image, if the inputs have that."""
        return self.inputs.get(self.anatomy or "")


@dataclass
class FitEntry:
    """A fit's entry in the manifest.

    - ``decisions`` and ``lesion`` are the digests of what a person had chosen when it was made.
    - ``given_files`` has the names of the options that gave it a file.
    - ``posterior`` is the digest of its _fit.npz.
    - ``state`` is the digest of its _fit.npz, context and summary; empty until it is published.
    - ``files`` has the paths of all its files, as `place_of` gives them.
    - ``withdrawn`` says why it must not be used, if so.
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
class ExportSelection:
    """What an export takes from a subject.

    ``fits`` has the state of each fit, by its key. ``remarks`` is the digest of what the report
    says besides, such as failures and edited findings.
    """

    fits: dict[str, str]
    remarks: str


@dataclass(frozen=True)
class Signature:
    """The ``name`` that a person typed to approve, and the ``time`` with its zone in ISO 8601."""

    name: str
    time: str

    def words(self, revision: str) -> str:
        """Return the sentence that every page and object of an approved ``revision`` has.

        >>> Signature("A. B.", "2027-01-02T09:05:10+01:00").words("r2-7f3a")
        'Approved by A. B. on 2027-01-02 at 09:05 (UTC+0100), as revision r2-7f3a.'
        """
        when = f"{datetime.fromisoformat(self.time):%Y-%m-%d at %H:%M (UTC%z)}"
        return f"Approved by {self.name} on {when}, as revision {revision}."


@dataclass
class Approval:
    """A person's approval of a subject's results.

    - ``shown`` is the `shown_code` of what the person saw.
    - ``chosen`` is the `SubjectFolder.decisions_digest` at the approval. Once that digest has
      changed, the approval stays ``withdrawn``, even if the change is taken back.
    - ``content`` is the digest of the export without the signature; empty if there was no export.
    """

    signature: Signature
    revision: str
    shown: str
    chosen: str
    content: str = ""
    withdrawn: bool = False


@dataclass
class ExportEntry:
    """An export's entry in the manifest.

    - ``number`` is 0 for an export of an earlier release.
    - ``revision`` is what its series are called by.
    - ``in_place`` says whether it went to the subject's folder ``dicom/sub-X``.
    - ``written`` is set once all its files are there.
    """

    number: int
    revision: str
    selected: ExportSelection
    in_place: bool
    written: bool = False
    signature: Signature | None = None


@dataclass
class Manifest:
    """The record of a subject's output.

    - ``whose`` identifies the person. ``fits`` is indexed by the fits' keys, and ``exports`` lists
      the oldest first.
    - ``failures`` and ``refusals`` are what went wrong in the latest commands: the first in
      fitting, and the second in exporting.
    - ``skipped`` has a sentence on each input that could not be used.
    - ``shown`` has the digests of what the saved page and the PDF show.
    - ``unassigned`` has a sentence on each complete run of an exam that belongs to no task of the
      protocol.
    - ``colours`` has each task's index in the palette, by its key without the space.
    """

    whose: Fingerprints = field(default_factory=Fingerprints)
    fits: dict[str, FitEntry] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    refusals: list[Failure] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    exports: list[ExportEntry] = field(default_factory=list)
    shown: dict[str, str] = field(default_factory=dict)
    unassigned: list[str] = field(default_factory=list)
    colours: dict[str, int] = field(default_factory=dict)
    approval: Approval | None = None
