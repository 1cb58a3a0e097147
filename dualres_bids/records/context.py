"""The anatomy, lesion, midline and regions that a fit is read against.

Arrays (n,) are over the field's voxels, and coordinates are RAS+ millimetres of the common space.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..clinical.clusters import Cluster
from ..clinical.expected import NEAR_LESION_MM, Expected
from ..clinical.functions import Function
from ..clinical.gyri import NEAR_MM, UNCERTAIN_NAME, Atlas
from ..clinical.parcellation import Parcellation, parcellation_of
from ..clinical.sides import LateralityRegion, Side
from ..clinical.underlay import Underlay
from ..geometry.grids import Array, lookup
from ..geometry.placement import Placement
from ..geometry.surface import View
from ..images.nifti import Frame
from ..notices import Notice
from .other_anatomy import AnatomicalImage, OtherAnatomy
from .quality import Registration, RunReport

#: The name of the region of laterality that has all voxels.
WHOLE_BRAIN = "whole brain"
#: A lesion this near to a region of laterality touches it. Set by judgement.
_TOUCH_MM = 3.0


@dataclass(frozen=True)
class AnatomyGrid:
    """The grid of a registered anatomical image, on which the navigation map is written.

    ``shape`` and ``affine`` (4, 4) are in our axis order, and ``frame`` leads back to the file's.
    """

    frame: Frame
    shape: tuple[int, ...]
    affine: Array


@dataclass(frozen=True)
class LesionPart:
    """A part of the lesion with its ``name``, such as the oedema.

    ``mask`` is on the lesion's grid, and ``distance`` (n,) is each voxel's from it in mm.
    """

    name: str
    mask: Array
    distance: Array


@dataclass(frozen=True)
class Lesion:
    """The lesion that was read from ``file``, as a 3D ``mask`` with its ``affine`` (4, 4).

    - ``margin_measured`` is the share of the tissue around it that has fine data.
    - ``distance`` (n,) is each voxel's from it in mm.
    - ``parts`` are its named parts, if it has several.
    - ``carried_from`` names the other anatomical image that it was drawn on, if any.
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
    """The plane ``normal @ x = offset`` in mm. ``source`` tells a reader how it was found.

    ``normal`` (3,) is a unit vector that points to the patient's right.
    """

    normal: list[float]
    offset: float
    source: str


@dataclass(frozen=True)
class Hemispheres:
    """A ``midline`` and each voxel's side: ``sides`` (n,) is -1 left, 1 right, and 0 near it."""

    midline: MidlineInfo
    sides: Array


@dataclass(frozen=True)
class Withheld:
    """A stand-in for a result that cannot be trusted. ``withheld`` says why, in words."""

    withheld: str


@dataclass(frozen=True)
class Region:
    """The mask ``file`` that replaces the whole brain for laterality, and the voxels ``inside``.

    ``inside`` (n,) is boolean.
    """

    file: str
    inside: Array


@dataclass(frozen=True)
class Cortex:
    """What the installed atlas shows of the patient's anatomy, at the field's voxels.

    - ``likeness`` is the correlation of the anatomy's folds with the template's.
    - ``parcellation`` has the regions of laterality and the gyri.
    - ``hemispheres`` follow the atlas's midline, and are ``None`` if the data lie mostly in one.
    - ``template`` (n, 3) has the template's coordinates in mm.
    - ``depth`` (n,) is in mm below the brain's convex hull.
    - ``doubts`` (n,) has the bit flags of `clinical/gyri.py`.
    - ``views`` are the renderings of the cortical surface.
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
    """All that a fit is read against.

    Where the fit lies:

    - ``geometry`` is the `Prepared.geometry_checksum` of the images that this belongs to.
    - ``space`` is their BIDS space. ``space_named`` is false if the user did not name it, and so
      may not know it.
    - ``placement`` is the fine run's, with what the anatomy showed of it.
    - ``registration`` is the verdict on the registration of raw runs.
    - ``hemispheres`` are split at the plane x = 0 of a centred template, or else at the mask's
      plane of symmetry, unless ``midline_given`` says that the user gave the midline. Read them
      through `sides`.

    The pictures:

    - ``underlay`` is the image to show the maps on, and ``anatomy`` the grid of a registered
      anatomical image.
    - ``reference`` is the fine run's image, kept only beside an anatomical underlay.
    - ``doubted`` is the anatomy as a registration that was not trusted would place it.
    - ``other_anatomy`` has the patient's other anatomical images.

    The lesion and the regions:

    - ``lesion`` is the lesion, and ``region`` the user's mask for laterality.
    - ``parcellation`` is the user's label image, ``atlas`` that of a template's space, and
      ``cortex`` the installed atlas on the anatomy. Read them through `gyri` and `regions`.
    - ``function`` is the task's, and ``expected`` its region, if an atlas that is trusted shows it.

    ``runs`` has the quality of each BOLD run, and ``notices`` the warnings about any of the above.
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

    @property
    def _used_runs(self) -> list[RunReport]:
        """The runs that were not left out of the fit."""
        return [run for run in self.runs if not run.traces.quality.left_out]

    def lacks_signal(self, points: Array) -> Array:
        """Which ``points`` (n, 3) lie in the brain where a run that is used has no signal."""
        lost = np.zeros(len(points), bool)
        for run in self._used_runs:
            coverage = run.traces.coverage
            lost |= lookup(coverage.data, coverage.affine, points) > 0
        return lost

    def is_strained(self, points: Array) -> Array:
        """Which ``points`` (n, 3) the distortion of a run that is used squeezed or stretched."""
        strained = np.zeros(len(points), bool)
        for run in self._used_runs:
            if unwarping := run.unwarping:
                strained |= lookup(unwarping.strained, unwarping.moved.affine, points) > 0
        return strained

    def leading_side(self, sides: Sequence[Side], areas: Sequence[Cluster] | None) -> Side | None:
        """The one of ``sides`` that the opening table gives.

        That is the side of the function's region, if it has one and any of the task's ``areas``
        is expected. Otherwise it is the first, the whole brain's, if the hemispheres are known.
        """
        in_region = areas is None or any(area.expected for area in areas)
        region = self.expected.function.cortex if self.expected and in_region else None
        for side in sides:
            if side.side and side.region == region:
                return side
        return sides[0] if sides and isinstance(self.sides, Hemispheres) else None

    @property
    def sides(self) -> Hemispheres | Withheld:
        """The hemispheres, unless the placement puts them in doubt.

        Those of the atlas on a registered anatomy come first, unless the user gave a midline.
        """
        if doubt := self.placement.side_doubt:
            return Withheld(doubt)
        by_anatomy = self.placement.sided_by_anatomy and not self.midline_given
        if by_anatomy and self.cortex and self.cortex.hemispheres:
            return self.cortex.hemispheres
        return self.hemispheres

    @property
    def gyri(self) -> Atlas | None:
        """The atlas that names the areas: the user's, else a template's, else the anatomy's."""
        if self.parcellation and self.parcellation.gyri:
            return self.parcellation.gyri
        if self.atlas:
            return self.atlas
        return self.cortex.parcellation.gyri if self.cortex else None

    @property
    def doubts(self) -> Array | None:
        """The bit flags (n,) of what is uncertain in each voxel's name, or ``None`` for nothing."""
        flags = []
        if self.cortex and self.gyri is self.cortex.parcellation.gyri:
            flags.append(self.cortex.doubts)
        if self.lesion:  # A lesion can mislead any atlas.
            flags.append(UNCERTAIN_NAME * (self.lesion.distance <= NEAR_MM))
        return np.bitwise_or.reduce(flags) if flags else None

    @property
    def regions(self) -> Parcellation | None:
        """The regions of laterality: the user's, else a template atlas's, else the anatomy's."""
        sources = [self.parcellation]
        if atlas := self.atlas:
            of_atlas = parcellation_of(atlas.name, atlas.labels, atlas.names, atlas=True)
            sources.append(replace(of_atlas, covered=atlas.covered))
        if self.cortex:
            sources.append(self.cortex.parcellation)
        return next((source for source in sources if source and source.names), None)

    @property
    def oriented(self) -> bool:
        """Whether left and right are known: from the midline, or from the registered anatomy."""
        return self.placement.sided_by_anatomy or isinstance(self.sides, Hemispheres)

    def _region_of(
        self, name: str, sides: Array, covered: float | None = None, touch_mm: float = _TOUCH_MM
    ) -> LateralityRegion:
        """A region of laterality, with those of its sides that lie near the lesion."""
        if not self.lesion:
            return LateralityRegion(name, sides, covered)
        touched = sides[self.lesion.distance <= touch_mm]
        return LateralityRegion(
            name, sides, covered, tuple(side for side in (-1, 1) if side in touched)
        )

    @property
    def laterality_regions(self) -> list[LateralityRegion]:
        """The regions that get a laterality: the whole brain, the function's, then the others."""
        by_midline = self.sides.sides if isinstance(self.sides, Hemispheres) else None
        parcellation = self.regions
        coverages = parcellation.covered if parcellation else None
        regions = []
        if by_midline is not None and self.region:
            regions.append(self._region_of(self.region.file, by_midline * self.region.inside))
        elif by_midline is not None:
            regions.append(
                LateralityRegion(WHOLE_BRAIN, by_midline, parts_covered=tuple(coverages or ()))
            )

        if expected := self.expected:
            sides = expected.sides if by_midline is None else expected.sides * (by_midline != 0)
            name = expected.function.cortex
            regions.append(self._region_of(name, sides, min(expected.covered), NEAR_LESION_MM))

        if parcellation and (by_midline is not None or parcellation.sides.any()):
            by_label = parcellation.sides
            sides = np.where(by_label, by_label, 0 if by_midline is None else by_midline)
            for k, name in enumerate(parcellation.names):
                inside = parcellation.regions == k + 1
                covered = coverages[k] if coverages else None
                regions.append(self._region_of(name, sides * inside, covered))
        return regions
