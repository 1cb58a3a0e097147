"""The names of the tissue that an area or a lesion lies in."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import Array, Volume, apply_affine, lookup, voxel_edges, voxel_volume
from ..geometry.resampling import nearest_on
from .lesion import margin_points

#: What is uncertain of a place, as the bits of one number. With the last, its name is withheld.
NAME = 1
SIDE = 2
UNMATCHED = 4
#: Names are uncertain this near to a lesion, or to a shifted midline.
NEAR_MM = 15.0
#: A gyrus is named if it has this share of the tissue, or this volume.
_LEAST_SHARE = 0.1
_LEAST_MM3 = 1000.0
#: Its name is uncertain if this share of that tissue has the doubt.
_DOUBTED = {NAME: 1 / 3, SIDE: 0.9}
_BORDER_MM = 3.0


@dataclass(frozen=True)
class Atlas:
    """An atlas's ``labels`` (n,) at the field's voxels, and what each is called.

    ``covered`` has the share with data of each region of laterality that it gives. ``image`` has
    the labels beyond the field too; earlier formats had none.
    """

    name: str
    names: dict[int, str]
    labels: Array
    covered: list[float] | None = None
    image: Volume | None = None

    @classmethod
    def of(cls, name: str, names: Mapping[int, str], labels: Array, image: Volume) -> "Atlas":
        """The atlas of a label ``image``, which is kept in voxels of about 2 mm."""
        image = image.cropped()
        steps = np.maximum(np.rint(2 / voxel_edges(image.affine)), 1)
        affine = image.affine @ np.diag([*steps, 1])
        shape = np.ceil(image.data.shape / steps)
        data = nearest_on(image.data, image.affine, tuple(shape.astype(int)), affine)
        return cls(
            name, dict(names), labels, image=Volume(data, np.isin(data, list(names)), affine)
        )


def _named(labels: Array, names: Mapping[int, str], mm3: float) -> list[str]:
    """The names that matter among ``labels`` (n,) of voxels of ``mm3``, the largest first."""
    counts: Counter[str] = Counter()
    for value, count in zip(*np.unique(labels, return_counts=True), strict=True):
        if value and value in names:
            counts[names[value]] += count
    least = min(_LEAST_SHARE * len(labels), _LEAST_MM3 / mm3)
    return [name for name, count in counts.most_common() if count >= least]


def gyri_of(
    atlas: Atlas, group: Array, doubts: Array | None, mm3: float
) -> tuple[list[str], list[str]]:
    """The gyri of the field's voxels ``group``, and those that ``doubts`` (n,) make uncertain."""
    labels = atlas.labels[group]

    def uncertain(gyrus: str) -> bool:
        if doubts is None:
            return False
        values = [value for value, name in atlas.names.items() if name == gyrus]
        own = doubts[group[np.isin(labels, values)]]
        if np.all(own & UNMATCHED):  # It has no name that could be uncertain.
            return False
        return any(np.mean(own & bit > 0) >= share for bit, share in _DOUBTED.items())

    gyri = _named(labels, atlas.names, mm3)
    return gyri, list(filter(uncertain, gyri))


def gyri_around(atlas: Atlas, mask: Array, affine: Array) -> list[str] | None:
    """The gyri that a lesion lies in or against. ``None`` if the atlas cannot tell."""
    if not atlas.image:
        return None
    points = [apply_affine(affine, np.argwhere(mask)), margin_points(mask, affine, _BORDER_MM)]
    labels = lookup(atlas.image.data, atlas.image.affine, np.concatenate(points))
    return _named(labels, atlas.names, voxel_volume(affine))
