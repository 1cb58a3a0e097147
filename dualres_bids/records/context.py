"""What surrounds a fit in the patient. Arrays (n,) are over the field's voxels."""

from dataclasses import dataclass, field

from ..clinical.clusters import Atlas
from ..geometry.grids import Array
from ..images.nifti import Frame
from ..notices import Notice


@dataclass(frozen=True)
class Underlay:
    """The 8-bit image on which the report shows the maps."""

    description: str
    data: Array
    affine: Array


@dataclass(frozen=True)
class AnatomyGrid:
    """The grid of a registered anatomical image, for the navigation map."""

    frame: Frame
    shape: tuple[int, ...]
    affine: Array


@dataclass(frozen=True)
class Lesion:
    """A lesion, each voxel's ``distance`` (n,) from it, and the share of its margin with data."""

    file: str
    margin_measured: float
    mask: Array
    affine: Array
    distance: Array


@dataclass(frozen=True)
class MidlineInfo:
    """The plane ``normal @ x = offset``, and how it was found."""

    normal: list[float]
    offset: float
    source: str


@dataclass(frozen=True)
class Hemispheres:
    """``sides`` (n,) is -1 on the left, 1 on the right and 0 near the midline."""

    midline: MidlineInfo
    sides: Array


@dataclass(frozen=True)
class Withheld:
    """Stands in for a result that cannot be trusted, and says why."""

    withheld: str


@dataclass(frozen=True)
class Region:
    """Which voxels (n,) the laterality index counts."""

    file: str
    inside: Array


@dataclass(frozen=True)
class Context:
    """The surroundings of the images whose checksum is ``geometry``, in the BIDS ``space``."""

    geometry: int
    space: str | None
    hemispheres: Hemispheres | Withheld
    underlay: Underlay | None = None
    anatomy: AnatomyGrid | None = None
    lesion: Lesion | None = None
    region: Region | None = None
    atlas: Atlas | None = None
    notices: list[Notice] = field(default_factory=list)
