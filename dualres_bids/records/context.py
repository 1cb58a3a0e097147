"""What surrounds a fit in the patient. Arrays (n,) are over the field's voxels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..clinical.clusters import Cluster
from ..clinical.expected import BESIDE_MM, Expected
from ..clinical.functions import Function
from ..clinical.gyri import NAME, NEAR_MM, Atlas
from ..clinical.parcellation import Parcellation, parcellation_of
from ..clinical.sides import Area, Side
from ..clinical.underlay import Underlay
from ..geometry.grids import Array, lookup
from ..geometry.placement import Placement
from ..geometry.surface import View
from ..images.nifti import Frame
from ..notices import Notice
from .other_anatomy import AnatomicalImage, OtherAnatomy
from .quality import Registration, RunReport

WHOLE_BRAIN = "whole brain"
#: A lesion this near to a region touches it.
_TOUCH_MM = 3.0


@dataclass(frozen=True)
class AnatomyGrid:
    """The grid of a registered anatomical image, for the navigation map."""

    frame: Frame
    shape: tuple[int, ...]
    affine: Array


@dataclass(frozen=True)
class LesionPart:
    """A named part, with its ``mask`` on the lesion's grid and each voxel's ``distance`` (n,)."""

    name: str
    mask: Array
    distance: Array


@dataclass(frozen=True)
class Lesion:
    """A lesion, each voxel's ``distance`` (n,) from it, and the share of its margin with data.

    It may have been ``carried_from`` the other anatomical image of that name.
    """

    file: str
    margin_measured: float
    mask: Array
    affine: Array
    distance: Array
    parts: list[LesionPart] = field(default_factory=list)
    carried_from: str | None = None

    @property
    def mostly_unmeasured(self) -> bool:
        """Whether activation beside it would probably have gone unseen."""
        return self.margin_measured < 0.5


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
class Cortex:
    """What the atlas shows of the anatomy, which it matches with this ``likeness``.

    Each voxel has its ``template`` millimetres (n, 3), its ``depth`` below the brain's hull, and
    its ``doubts``. There are no ``hemispheres`` if the data lie mostly in one.
    """

    likeness: float
    parcellation: Parcellation
    hemispheres: Hemispheres | None
    template: Array
    depth: Array
    doubts: Array
    views: list[View]


@dataclass(frozen=True)
class Context:
    """The surroundings of the images whose checksum is ``geometry``, in the BIDS ``space``.

    ``placement`` is the fine run's, with what the anatomy showed of it.
    ``space_named`` is false if the user did not name that space, and so may not know it.
    ``reference`` is the fine run's image, kept only beside an anatomical ``underlay``.
    ``doubted`` is the anatomy as a registration that was not trusted would place it.
    ``hemispheres`` are those of the maps' own mask, unless the ``midline_given`` by the user.
    The task's ``function`` is ``expected`` in a region, if an atlas that is trusted shows where.
    """

    geometry: int
    space: str | None
    hemispheres: Hemispheres | Withheld
    placement: Placement
    underlay: Underlay | None = None
    anatomy: AnatomyGrid | None = None
    lesion: Lesion | None = None
    region: Region | None = None
    atlas: Atlas | None = None
    notices: list[Notice] = field(default_factory=list)
    space_named: bool = True
    reference: Underlay | None = None
    registration: Registration | None = None
    runs: list[RunReport] = field(default_factory=list)
    doubted: Underlay | None = None
    parcellation: Parcellation | None = None
    cortex: Cortex | None = None
    midline_given: bool = False
    function: Function | None = None
    expected: Expected | None = None
    other_anatomy: OtherAnatomy | None = None

    @property
    def other_images(self) -> list[AnatomicalImage]:
        """The other anatomical images that are registered, and so can be shown."""
        images = self.other_anatomy.images if self.other_anatomy else ()
        return [image for image in images if image.picture]

    def lacks_signal(self, points: Array) -> Array:
        """Which ``points`` (n, 3) lie in the brain where a run that is used has no signal."""
        lost = np.zeros(len(points), bool)
        for run in (run.traces for run in self.runs if not run.traces.quality.left_out):
            lost |= lookup(run.coverage.data, run.coverage.affine, points) > 0
        return lost

    def is_strained(self, points: Array) -> Array:
        """Which ``points`` (n, 3) the distortion of a run that is used squeezed or stretched."""
        strained = np.zeros(len(points), bool)
        for run in (run for run in self.runs if not run.traces.quality.left_out):
            if unwarping := run.unwarping:
                strained |= lookup(unwarping.strained, unwarping.moved.affine, points) > 0
        return strained

    def leading_side(self, sides: Sequence[Side], areas: Sequence[Cluster] | None) -> Side | None:
        """That of the function's region, if the task's ``areas`` lie there; or else the whole's."""
        in_region = areas is None or any(area.expected for area in areas)
        region = self.expected.function.cortex if self.expected and in_region else None
        for side in sides:
            if side.side and side.region == region:
                return side
        return sides[0] if sides and isinstance(self.sides, Hemispheres) else None

    @property
    def sides(self) -> Hemispheres | Withheld:
        """The hemispheres, unless the placement puts them in doubt."""
        if doubt := self.placement.side_doubt:
            return Withheld(doubt)
        by_anatomy = self.placement.sided_by_anatomy and not self.midline_given
        return (self.cortex and by_anatomy and self.cortex.hemispheres) or self.hemispheres

    @property
    def gyri(self) -> Atlas | None:
        """What names the areas: the user's atlas, else a template's, else that of the anatomy."""
        own = self.parcellation and self.parcellation.gyri
        return own or self.atlas or (self.cortex.parcellation.gyri if self.cortex else None)

    @property
    def doubts(self) -> Array | None:
        """What is uncertain of each voxel's name (n,). A lesion can mislead any atlas."""
        ours = self.cortex and self.gyri is self.cortex.parcellation.gyri
        known = [self.cortex.doubts] if self.cortex and ours else []
        known += [NAME * (self.lesion.distance <= NEAR_MM)] if self.lesion else []
        return np.bitwise_or.reduce(known) if known else None

    @property
    def regions(self) -> Parcellation | None:
        """The regions of laterality, from the first of the same three that has any."""
        sources = [self.parcellation]
        if atlas := self.atlas:
            parts = parcellation_of(atlas.name, atlas.labels, atlas.names, atlas=True)
            sources.append(replace(parts, covered=atlas.covered))
        sources.append(self.cortex.parcellation if self.cortex else None)
        return next((each for each in sources if each and each.names), None)

    @property
    def oriented(self) -> bool:
        """Whether left and right are known: from the midline, or from the registered anatomy."""
        return self.placement.sided_by_anatomy or isinstance(self.sides, Hemispheres)

    @property
    def areas(self) -> list[Area]:
        """Each region that has a laterality: the whole first, then that of the function."""
        midline = self.sides.sides if isinstance(self.sides, Hemispheres) else None

        def area(
            name: str, sides: Array, covered: float | None = None, mm: float = _TOUCH_MM
        ) -> Area:
            touched = sides[self.lesion.distance <= mm] if self.lesion else sides[:0]
            return Area(name, sides, covered, tuple(side for side in (-1, 1) if side in touched))

        found = []
        region = self.region
        parts = self.regions
        shares = parts.covered if parts else None
        if midline is not None and region:
            found.append(area(region.file, midline * region.inside))
        elif midline is not None:
            found.append(Area(WHOLE_BRAIN, midline, parts_covered=tuple(shares or ())))
        if expected := self.expected:
            sides = expected.sides if midline is None else expected.sides * (midline != 0)
            found.append(area(expected.function.cortex, sides, min(expected.covered), BESIDE_MM))
        if parts and (midline is not None or parts.sides.any()):
            sides = np.where(parts.sides, parts.sides, 0 if midline is None else midline)
            for k, name in enumerate(parts.names):
                found.append(
                    area(name, sides * (parts.regions == k + 1), shares[k] if shares else None)
                )
        return found
