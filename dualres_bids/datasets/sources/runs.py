"""A run of a task, with the files that lie beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import DualresError
from ...images.spaces import is_native
from ...notices import Notice
from ..design.contrasts import label, same_name
from ..layout.index import ANY_IMAGES, IMAGES, Entry, Index
from ..surroundings.fieldmaps import FieldMap
from .spaces import grid_of, space_of_run


@dataclass(frozen=True)
class Run:
    """A statistic map, or a BOLD series with what its first-level model needs.

    ``space`` is the run's own, which its name may omit. ``target`` is the anatomical image that it
    is registered to. ``weights`` is the contrast over the conditions in ``events``. A ``raw``
    series is still to be preprocessed, with its ``fieldmap`` if it has one. ``contrast_name`` is
    the name as the user typed it, of which a file's label keeps only the letters and digits.
    """

    entry: Entry
    path: Path
    space: str | None = None
    mask: Path | None = None
    reference: Path | None = None
    transform: Path | None = None
    target: Path | None = None
    dof: float | None = None
    events: Path | None = None
    confounds: Path | None = None
    sidecars: Sequence[Path] = ()
    weights: dict[str, float] = field(default_factory=dict)
    notices: Sequence[Notice] = ()
    raw: bool = False
    fieldmap: FieldMap | None = None
    contrast_name: str | None = None


@dataclass
class TaskRuns:
    """One task's runs by contrast, and why each of the ``skipped`` inputs has nothing to fit.

    A key of ``skipped`` that is a path stands for one run, and any other for a whole contrast.
    """

    runs: dict[str, list[Run]] = field(default_factory=dict)
    skipped: dict[Path | str, DualresError] = field(default_factory=dict)


def known_as(name: str, known: Sequence[str]) -> str:
    """A contrast's label, or that of the ``known`` one which a tool spells differently."""
    return next((key for key in known if same_name(key, name)), label(name))


def completed(index: Index, entry: Entry) -> Run:
    """A run with the mask, reference and transform that lie beside it."""

    def beside(suffix: str, extensions: Sequence[str], desc: str | None) -> list[Entry]:
        companions = index.companions(entry, suffix, extensions, desc=desc)
        companions = [other for other in companions if grid_of(other) == grid_of(entry)]
        in_same_space = [other for other in companions if other.space == entry.space]
        return in_same_space or [
            other for other in companions if is_native(space) and is_native(other.space)
        ]

    space, transform = space_of_run(index, entry)
    masks = (
        other.path for other in beside("mask", ANY_IMAGES, "brain") if other.root == entry.root
    )
    references = (
        other.path for desc in ("coreg", None) for other in beside("boldref", IMAGES, desc)
    )
    reference = next(filter(Path.exists, references), None) if space == entry.space else None
    return Run(entry, entry.path, space, next(masks, None), reference, transform)
