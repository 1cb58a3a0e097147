"""One contrast of an analysis that FEAT, SPM or AFNI has finished."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from ...notices import Notice


@dataclass(frozen=True)
class Analysis:
    """The contrast ``name``. ``transform`` leads from ``reference`` to ``anat``.

    ``dof`` is `IS_Z` for a z map, and ``None`` if it is left to the header. ``space`` is the label
    of the analysed run's space, if that is known.
    """

    name: str
    statistic: Path
    dof: float | None = None
    mask: Path | None = None
    reference: Path | None = None
    transform: Path | None = None
    anat: Path | None = None
    space: str | None = None
    notices: list[Notice] = field(default_factory=list)


def image_at(stem: Path) -> Path | None:
    """The image of this name, whichever extension it has."""
    paths = (stem.with_name(stem.name + ending) for ending in (".nii.gz", ".nii", ".hdr"))
    return next(filter(os.path.lexists, paths), None)
