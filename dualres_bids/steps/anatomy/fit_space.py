"""What the parts of `locate` share: its inputs, the fit's voxels in space, and its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...clinical.underlay import Underlay, underlay_of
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
    """The images and settings that a fit is located among, which are `LocateAnatomy`'s inputs.

    If ``names`` is false, a stored fit loses the names of its gyri. Only the app and the commands
    set these fields:

    - ``lesion_found``, ``parcellation_found``: the app found that file, so a faulty one only warns.
    - ``space_named``: false if the user did not choose the ``space``.
    - ``references``: each run's reference image, since any run may become the fine one.
    - ``lesion_notices``: warnings about the choice of the lesion, which last as long as it does.
    - ``same_anat``: a stored fit is known to lie on ``anat`` already.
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
        """The images and masks that are given, to be listed among the fit's sources."""
        anat = None if self.same_anat else self.anat
        given = self.reference, anat, self.lesion_mask, self.laterality_mask, self.parcellation
        return [Path(path) for path in given if path and path != "none"]


@dataclass(frozen=True)
class FitSpace:
    """A fit's prepared ``data``, its voxels' ``points`` (n, 3) in mm, and the images around them.

    ``reference`` is the fine run's reference image in the common space. A ``stored`` fit has a
    context already, which a wrong image must not spoil. ``labelled`` is the file of the anatomy's
    `Labelled` record.
    """

    data: Prepared
    points: Array
    anatomy: Image | None
    reference: Volume | None
    stored: bool
    labelled: PathLike | None = None
    other_anatomy: OtherAnatomy | None = None

    def label(self, context: Context) -> str | None:
        """The BIDS label of the space that the ``points`` are in, as far as it is known."""
        if context.space and is_native(context.space) and self.data.moved_by.transforms:
            return PATIENT
        return context.space or self.data.space


def with_notices(
    context: Context, outdated: Sequence[Code], *new: Notice, role: str | None = None
) -> Context:
    """The context with the ``new`` warnings, in place of those with the ``outdated`` codes.

    ``role`` is that of the file that the warnings concern, such as "lesion". Warnings about a file
    in another role stay.
    """
    kept = [old for old in context.notices if old.code not in outdated or old.role != role]
    added = [replace(notice, role=role) for notice in new]
    return replace(context, notices=[*kept, *added])


def underlay_of_anatomy(anatomy: Image, volume: Volume, points: Array) -> Underlay:
    """The underlay of an anatomical image around ``points`` (n, 3), where ``volume`` puts it."""
    name = anatomy.path.name
    return replace(underlay_of(f"the anatomical image {name}", volume, points), anatomy_file=name)


def is_shown(context: Context, anatomy: Image) -> bool:
    """Whether the maps are shown on this image."""
    return bool(context.underlay and context.underlay.anatomy_file == anatomy.path.name)
