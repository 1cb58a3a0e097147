"""From the labels of an atlas to the regions whose laterality is reported."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grids import Array, Volume, apply_affine, edge_voxels, lookup
from ..geometry.resampling import spread_voxels
from .freesurfer import GREY, has_ribbon, is_cortex, letters_of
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
_REGION_OF = {letters_of(name): region for region, own in _REGIONS.items() for name in own}
_SIDES = {"left": -1, "l": -1, "lh": -1, "right": 1, "r": 1, "rh": 1}
#: An image with more regions is an atlas, from which only the known ones are taken.
MOST_REGIONS = 8
#: FreeSurfer's cortex is thinner than a functional voxel, so it claims those this near.
_RIBBON_REACH_MM = 3.0


@dataclass(frozen=True)
class Parcellation:
    """``regions`` (n,) counts ``names`` from 1. ``sides`` (n,) is 0 where a label names no side.

    ``covered`` has the share of each region that has data, if that is known. ``gyri`` are all the
    labels of an image that is an atlas.
    """

    file: str
    names: list[str]
    regions: Array
    sides: Array
    covered: list[float] | None = None
    gyri: Atlas | None = None


@dataclass(frozen=True)
class Legend:
    """The ``names`` of an image's labels, and those to show, if they serve to name an area.

    Of an ``atlas``, only the known regions get a laterality. A ``thin`` cortex, such as
    FreeSurfer's own, claims the fibres beside it.
    """

    names: Mapping[int, str]
    shown: Mapping[int, str]
    atlas: bool
    thin: bool = True

    @classmethod
    def of(cls, table: Mapping[int, str]) -> "Legend":
        """The legend of a table of names, which is an atlas's if it has many regions."""
        atlas = len({split_side(name)[0].lower() for name in table.values()}) > MOST_REGIONS
        return cls(table, in_words(table) if atlas else {}, atlas)


def nearest_cortex(labels: Volume, points: Array) -> Array:
    """The label (n,) at each point. FreeSurfer's cortex claims the fibres and fluid near it."""
    from scipy.spatial import KDTree  # Slow to import.

    own = lookup(labels.data, labels.affine, points)
    if not has_ribbon(np.unique(labels.values)):
        return own
    cortex = is_cortex(labels.data)
    beside = ~is_cortex(own) & ~np.isin(own, GREY)
    voxels = np.argwhere(cortex)
    rim = voxels[edge_voxels(cortex, np.ones(len(voxels), bool))]
    tree = KDTree(apply_affine(labels.affine, rim), balanced_tree=False)
    nearest = tree.query(points[beside], distance_upper_bound=_RIBBON_REACH_MM)[1]
    claimed = np.append(labels.data[tuple(rim.T)], 0)[nearest]
    own[beside] = np.where(claimed, claimed, own[beside])
    return own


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
    """The regions of ``labels`` (n,). An ``atlas`` may have none of the known ones."""
    parts = {value: split_side(name) for value, name in names.items()}
    if atlas:
        region_of = {value: _REGION_OF.get(letters_of(name)) for value, (name, _) in parts.items()}
        found = [region for region in _REGIONS if region in region_of.values()]
    else:
        spelling = {name.lower(): name for name, _ in parts.values()}
        region_of = {value: spelling[name.lower()] for value, (name, _) in parts.items()}
        found = list(spelling.values())
    regions, sides = np.zeros((2, len(labels)), np.int8)
    for value, region in region_of.items():
        if region:
            regions[labels == value] = 1 + found.index(region)
            sides[labels == value] = parts[value][1]
    return Parcellation(file, found, regions, sides)


def parcellation_at(
    file: str, image: Volume, legend: Legend, points: Array, data: Volume
) -> Parcellation:
    """What a label ``image`` makes of a field's ``points``, of which some have ``data``."""
    image = image.cropped()
    labels = (
        nearest_cortex(image, points) if legend.thin else lookup(image.data, image.affine, points)
    )
    found = parcellation_of(file, labels, legend.names, legend.atlas)
    places, own = spread_voxels(image.within(np.isin(image.data, list(legend.names))))
    regions = parcellation_of(file, own, legend.names, legend.atlas).regions
    measured = lookup(data.mask, data.affine, places)
    parts = [measured[regions == k + 1] for k in range(len(found.names))]
    covered = [float(part.sum() / max(len(part), 1)) for part in parts]
    gyri = Atlas.of(file, legend.shown, labels, image) if legend.shown else None
    return replace(found, covered=covered, gyri=gyri)
