"""One contrast of an analysis that FEAT, SPM or AFNI has finished."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...images.apply_transforms import RunMap
from ...notices import Notice


@dataclass(frozen=True)
class Analysis:
    """The files of the contrast ``name``.

    ``transform`` leads from the run's ``reference`` image to ``anat``. ``dof`` is `IS_Z` for a z
    map, and ``None`` if it is left to the header. ``space`` is the label of the analysed run's
    space, if that is known.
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

    def completing(self, source: RunMap) -> RunMap:
        """``source`` with this contrast's map, and with its mask and reference if it has none."""
        mask = source.mask or self.mask
        reference = source.reference or self.reference
        source = replace(source, mask=mask, reference=reference, dof=self.dof or source.dof)
        return replace(source, path=self.statistic, space=self.space)


def image_at(stem: Path) -> Path | None:
    """The NIfTI or Analyze image at ``stem``, whichever extension it has."""
    paths = (stem.with_name(stem.name + ending) for ending in (".nii.gz", ".nii", ".hdr"))
    return next(filter(os.path.lexists, paths), None)
