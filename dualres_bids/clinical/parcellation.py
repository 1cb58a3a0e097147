"""From the labels of an atlas to the regions whose laterality is reported."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grids import Array, Volume, apply_affine, edge_voxels, lookup
from ..geometry.resampling import spread_voxels
from .freesurfer import SUBCORTICAL, has_ribbon, is_cortex, letters_of
from .gyri import Atlas

#: Each region's parts in the atlases of Desikan and Killiany, Destrieux, and Harvard and Oxford.
_REGIONS = {
    "frontal language areas": (
        *("parsopercularis", "parstriangularis", "G_front_inf-Opercular", "G_front_inf-Triangul"),
        "inferior frontal gyrus pars opercularis",
        "inferior frontal gyrus pars triangularis",
    ),
    "temporal language areas": (
        *("bankssts", "middletemporal", "superiortemporal", "supramarginal"),
        *("G_temp_sup-Lateral", "G_temp_sup-Plan_tempo", "S_temporal_sup", "G_temporal_middle"),
        "G_pariet_inf-Supramar",
        "superior temporal gyrus posterior division",
        "middle temporal gyrus posterior division",
        "middle temporal gyrus temporooccipital part",
        "supramarginal gyrus posterior division",
        "angular gyrus",
        "banks of the superior temporal sulcus",
    ),
    "sensorimotor cortex": (
        *("paracentral", "postcentral", "precentral"),
        *("G_and_S_paracentral", "G_postcentral", "G_precentral", "S_central"),
        "paracentral lobule",
    ),
}
*LANGUAGE_REGIONS, SENSORIMOTOR = _REGIONS
#: The region of each part, by the `letters_of` its name.
_REGION_OF = {letters_of(part): region for region, parts in _REGIONS.items() for part in parts}
#: The words by which a label's name gives its side.
_SIDES = {"left": -1, "l": -1, "lh": -1, "right": 1, "r": 1, "rh": 1}
#: An image with more regions is an atlas, from which only the known ones are taken.
MAX_REGIONS = 8
#: FreeSurfer's cortex is thinner than a functional voxel, so it claims those this near.
_RIBBON_REACH_MM = 3.0


@dataclass(frozen=True)
class Parcellation:
    """The regions of laterality at a field's n voxels. The fields are stored by name.

    - ``file`` names the label image that they come from.
    - ``regions`` (n,) is 1 + each voxel's index into ``names``, and 0 outside every region.
    - ``sides`` (n,) is -1 or 1 where the label's name says left or right, and otherwise 0.
    - ``covered`` has the share of each region that has data, if that is known.
    - ``gyri`` has all the labels of an image that is an atlas, by which areas are named.
    """

    file: str
    names: list[str]
    regions: Array
    sides: Array
    covered: list[float] | None = None
    gyri: Atlas | None = None


@dataclass(frozen=True)
class Legend:
    """How to read a label image.

    - ``names`` has each label's name, from which the regions are made.
    - ``shown`` has the names by which a report calls an area, and is empty if the labels do not
      serve for that.
    - ``atlas`` says that only the known regions get a laterality, and not every label.
    - ``thin`` says that a cortex in FreeSurfer's numbers is a ribbon, which `nearest_cortex` must
      widen.
    """

    names: Mapping[int, str]
    shown: Mapping[int, str]
    atlas: bool
    thin: bool = True

    @classmethod
    def of(cls, table: Mapping[int, str]) -> "Legend":
        """The legend of a table of names, which is an atlas's if it has many regions."""
        atlas = len({split_side(name)[0].lower() for name in table.values()}) > MAX_REGIONS
        return cls(table, in_words(table) if atlas else {}, atlas)


def nearest_cortex(labels: Volume, points: Array) -> Array:
    """The label (n,) at ``points`` (n, 3) in mm, with FreeSurfer's cortical ribbon widened.

    A point in white matter or fluid takes the nearest cortical label within `_RIBBON_REACH_MM`.
    """
    from scipy.spatial import KDTree  # Slow to import.

    at_points = lookup(labels.data, labels.affine, points)
    if not has_ribbon(np.unique(labels.values)):
        return at_points
    cortex = is_cortex(labels.data)
    not_grey = ~is_cortex(at_points) & ~np.isin(at_points, SUBCORTICAL)
    voxels = np.argwhere(cortex)
    rim = voxels[edge_voxels(cortex, np.ones(len(voxels), bool))]
    tree = KDTree(apply_affine(labels.affine, rim), balanced_tree=False)
    nearest = tree.query(points[not_grey], distance_upper_bound=_RIBBON_REACH_MM)[1]
    # A point with nothing in reach gets the index len(rim), and so the 0 that is appended.
    cortical = np.append(labels.data[tuple(rim.T)], 0)[nearest]
    at_points[not_grey] = np.where(cortical, cortical, at_points[not_grey])
    return at_points


def split_side(name: str) -> tuple[str, int]:
    """A label's name without its side, and that side: -1 for left, 1 for right, else 0.

    >>> split_side("ctx-lh-precentral"), split_side("RightBroca"), split_side("Angular Gyrus")
    (('ctx precentral', -1), ('Broca', 1), ('Angular Gyrus', 0))
    """
    name = unicodedata.normalize("NFC", name)
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    sides = {_SIDES[word.lower()] for word in words if word.lower() in _SIDES}
    rest = " ".join(word for word in words if word.lower() not in _SIDES)
    return rest or "hemispheres", sum(sides)


def in_words(table: Mapping[int, str]) -> dict[int, str]:
    """A table's names for prose, with any side first.

    >>> in_words({1: "ctx_lh_G_precentral", 2: "Angular Gyrus"})
    {1: 'left G precentral', 2: 'Angular Gyrus'}
    """

    def words(name: str) -> str:
        rest, side = split_side(name)
        return f"{'left' if side < 0 else 'right'} {rest.removeprefix('ctx ')}" if side else name

    return {value: words(name) for value, name in table.items()}


def parcellation_of(
    file: str, labels: Array, names: Mapping[int, str], atlas: bool
) -> Parcellation:
    """Group ``labels`` (n,) into regions, by their ``names``.

    An ``atlas`` gives only the known regions, and may have none of them. In any other image, the
    labels whose names differ only in side or case are one region.
    """
    parts = {value: split_side(name) for value, name in names.items()}
    if atlas:
        region_of = {value: _REGION_OF.get(letters_of(name)) for value, (name, _) in parts.items()}
        region_names = [region for region in _REGIONS if region in region_of.values()]
    else:
        spelling = {name.lower(): name for name, _ in parts.values()}
        region_of = {value: spelling[name.lower()] for value, (name, _) in parts.items()}
        region_names = list(spelling.values())
    regions = np.zeros(len(labels), np.int8)
    sides = np.zeros(len(labels), np.int8)
    for value, region in region_of.items():
        if region:
            regions[labels == value] = 1 + region_names.index(region)
            sides[labels == value] = parts[value][1]
    return Parcellation(file, region_names, regions, sides)


def _coverage(file: str, image: Volume, legend: Legend, data: Volume) -> list[float]:
    """The share of each region of a label ``image`` that lies in the mask of ``data``."""
    points, labels = spread_voxels(image.within(np.isin(image.data, list(legend.names))))
    whole = parcellation_of(file, labels, legend.names, legend.atlas)
    has_data = lookup(data.mask, data.affine, points)
    by_region = [has_data[whole.regions == k + 1] for k in range(len(whole.names))]
    return [float(region.sum() / max(len(region), 1)) for region in by_region]


def parcellation_at(
    file: str, image: Volume, legend: Legend, points: Array, data: Volume
) -> Parcellation:
    """The regions and gyri of a label ``image``, at a field's ``points`` (n, 3) in mm.

    The mask of ``data`` says where the runs have signal, which gives each region's coverage.
    """
    image = image.cropped()
    if legend.thin:
        labels = nearest_cortex(image, points)
    else:
        labels = lookup(image.data, image.affine, points)
    return replace(
        parcellation_of(file, labels, legend.names, legend.atlas),
        covered=_coverage(file, image, legend, data),
        gyri=Atlas.of(file, legend.shown, labels, image) if legend.shown else None,
    )
