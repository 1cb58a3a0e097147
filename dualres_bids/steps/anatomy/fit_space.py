"""What a fit is placed among, as the parts of `locate` share it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...files import PathLike
from ...geometry.grids import Array, Volume
from ...images.nifti import Image
from ...images.spaces import PATIENT, is_native, is_template
from ...notices import Code, Notice
from ...options.stages import PlaceOptions
from ...records.context import Context
from ...records.inputs import Prepared
from ...records.other_anatomy import OtherAnatomy


@dataclass(frozen=True)
class Surroundings(PlaceOptions):
    """What to place a fit among; the fields are the inputs of `LocateAnatomy`.

    Without ``names``, a stored fit loses those that it had. Nipype's users do not set the rest.
    The app found those files, or the user named no space. ``references`` has that of each run,
    since any may become the fine one. ``lesion_notices`` last as long as the lesion does. With
    ``same_anat``, a stored fit is known to lie on that image already.
    """

    anat: PathLike | None = None
    registered: bool = True
    reference: PathLike | None = None
    space: str | None = None
    lesion_transform: PathLike | None = None
    registration_file: PathLike | None = None
    names: bool = True
    lesion_found: bool = False
    parcellation_found: bool = False
    space_named: bool = True
    references: Sequence[PathLike | None] | None = None
    lesion_notices: Sequence[Notice] = ()
    same_anat: bool = False

    @property
    def can_be_named(self) -> bool:
        """Whether there is a patient's anatomy to label. A template has TemplateFlow's atlas."""
        return self.names and bool(self.anat) and not is_template(self.space)

    @property
    def files(self) -> list[Path]:
        """The files that are named."""
        anat = None if self.same_anat else self.anat
        given = self.reference, anat, self.lesion_mask, self.laterality_mask, self.parcellation
        return [Path(path) for path in given if path and path != "none"]


@dataclass(frozen=True)
class Site:
    """The fit's images, the positions (n, 3) of its voxels, and the images that go with them.

    A ``stored`` fit has a context already, which a wrong image must not spoil. ``labelled`` is the
    record of what the atlas shows of the anatomy, and ``other_anatomy`` was registered to that.
    """

    data: Prepared
    points: Array
    anatomy: Image | None
    reference: Volume | None
    stored: bool
    labelled: PathLike | None = None
    other_anatomy: OtherAnatomy | None = None

    def space(self, context: Context) -> str | None:
        """The space of the ``points``, as far as it is known."""
        moved = context.space and is_native(context.space) and self.data.moved_by.transforms
        return PATIENT if moved else context.space or self.data.space


def renoticed(
    context: Context, outdated: Sequence[Code], *new: Notice, role: str | None = None
) -> Context:
    """The context with ``new`` warnings in place of those about the last file in that ``role``."""
    kept = [n for n in context.notices if n.code not in outdated or n.role != role]
    new = tuple(replace(notice, role=role) for notice in new)
    return replace(context, notices=[*kept, *new])


def description_of(anatomy: Image) -> str:
    """How the report names an anatomical image."""
    return f"the anatomical image {anatomy.path.name}"


def is_shown(context: Context, anatomy: Image) -> bool:
    """Whether the maps are shown on this image."""
    return bool(context.underlay and context.underlay.description == description_of(anatomy))
