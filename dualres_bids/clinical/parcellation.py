"""From the labels of an atlas to the regions whose laterality is reported."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import Array, Volume, apply_affine, lookup
from ..geometry.resampling import spread_voxels

#: Each region's parts: FreeSurfer's, with their numbers in a hemisphere, and Harvard-Oxford's.
_REGIONS: dict[str, tuple[dict[int, str], list[str]]] = {
    "frontal language areas": (
        {18: "parsopercularis", 20: "parstriangularis"},
        [f"inferior frontal gyrus pars {part}" for part in ("opercularis", "triangularis")],
    ),
    "temporal language areas": (
        {1: "bankssts", 15: "middletemporal", 30: "superiortemporal", 31: "supramarginal"},
        [
            "superior temporal gyrus posterior division",
            "middle temporal gyrus posterior division",
            "middle temporal gyrus temporooccipital part",
            "supramarginal gyrus posterior division",
            "angular gyrus",
        ],
    ),
    "sensorimotor cortex": (
        {17: "paracentral", 22: "postcentral", 24: "precentral"},
        ["precentral gyrus", "postcentral gyrus"],
    ),
}
_REGION_OF = {
    name: region
    for region, (numbered, named) in _REGIONS.items()
    for name in (*(f"ctx {part}" for part in numbered.values()), *named)
}
_FREESURFER_CORTEX = {"lh": range(1001, 1036), "rh": range(2001, 2036)}
_SIDES = {"left": -1, "l": -1, "lh": -1, "right": 1, "r": 1, "rh": 1}
#: An image with more regions is an atlas, from which only the known ones are taken.
MOST_REGIONS = 8
#: FreeSurfer's cortex is thinner than a functional voxel, so it claims those this near.
_RIBBON_REACH_MM = 3.0


@dataclass(frozen=True)
class Parcellation:
    """``regions`` (n,) counts ``names`` from 1. ``sides`` (n,) is 0 where a label names no side.

    ``covered`` has the share of each region that has data, if that is known.
    """

    file: str
    names: list[str]
    regions: Array
    sides: Array
    covered: list[float] | None = None


def freesurfer_names(values: Array) -> dict[int, str] | None:
    """The names that matter here, if ``values`` are those of FreeSurfer's aparc+aseg."""
    if not all(np.isin(values, numbers).sum() >= 3 for numbers in _FREESURFER_CORTEX.values()):
        return None
    return {
        numbers.start - 1 + number: f"ctx-{side}-{part}"
        for side, numbers in _FREESURFER_CORTEX.items()
        for numbered, _ in _REGIONS.values()
        for number, part in numbered.items()
    }


def nearest_cortex(labels: Volume, points: Array) -> Array:
    """FreeSurfer's cortical label (n,) at each point, or else the nearest one within reach."""
    from scipy.spatial import KDTree  # Slow to import.

    left, right = _FREESURFER_CORTEX.values()
    cortex = (labels.data >= left.start) & (labels.data < right.stop)
    tree = KDTree(apply_affine(labels.affine, np.argwhere(cortex)), balanced_tree=False)
    nearest = tree.query(points, distance_upper_bound=_RIBBON_REACH_MM)[1]
    own = lookup(labels.data * cortex, labels.affine, points)
    return np.where(own, own, np.append(labels.data[cortex], 0)[nearest])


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


def parcellation_of(
    file: str, labels: Array, names: Mapping[int, str], atlas: bool = False
) -> Parcellation | None:
    """The regions of ``labels`` (n,), or ``None`` for an atlas that has none of the known ones."""
    parts = {value: split_side(name) for value, name in names.items()}
    spelling = {name.lower(): name for name, _ in parts.values()}
    if atlas or len(spelling) > MOST_REGIONS:
        region_of = {value: _REGION_OF.get(name.lower()) for value, (name, _) in parts.items()}
        found = [region for region in _REGIONS if region in region_of.values()]
    else:
        region_of = {value: spelling[name.lower()] for value, (name, _) in parts.items()}
        found = list(spelling.values())
    regions, sides = np.zeros((2, len(labels)), np.int8)
    for value, region in region_of.items():
        if region:
            regions[labels == value] = 1 + found.index(region)
            sides[labels == value] = parts[value][1]
    return Parcellation(file, found, regions, sides) if found else None


def coverage(labels: Volume, names: Mapping[int, str], atlas: bool, data: Volume) -> list[float]:
    """The share of each of an image's regions in which there are ``data``."""
    points, own = spread_voxels(labels.within(np.isin(labels.data, list(names))))
    found, measured = parcellation_of("", own, names, atlas), lookup(data.mask, data.affine, points)
    parts = [measured[found.regions == k + 1] for k in range(len(found.names))] if found else []
    return [float(part.sum() / max(len(part), 1)) for part in parts]
