"""The names of the tissue that an area or a lesion lies in."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import Array, Volume, apply_affine, lookup, voxel_edges, voxel_volume
from ..geometry.resampling import nearest_on
from .lesion import margin_points

# The bit flags that say what is uncertain of a voxel's label.

#: The name is uncertain.
UNCERTAIN_NAME = 1
#: The side is uncertain.
UNCERTAIN_SIDE = 2
#: The folds do not match the template's, so the name is withheld.
UNMATCHED = 4

# The limits below were set by judgement. The table `with_lesions` of docs/evidence/names.md tests
# the first.

#: Names are uncertain this near to a lesion, or to a shifted midline.
NEAR_MM = 15.0
#: A gyrus is listed if it holds this share of an area or a lesion.
_MIN_SHARE = 0.1
#: A gyrus is also listed if it holds this volume, whatever its share.
_MIN_VOLUME_MM3 = 1000.0
#: A gyrus is called uncertain if this share of the area's voxels in it has the flag.
_UNCERTAIN_SHARES = {UNCERTAIN_NAME: 1 / 3, UNCERTAIN_SIDE: 0.9}
#: A lesion lies against the tissue within this distance.
_BORDER_MM = 3.0

#: An atlas's image is stored in voxels of about this size.
_STORED_VOXEL_MM = 2


@dataclass(frozen=True)
class Atlas:
    """An atlas at a field's n voxels. The fields are stored by name.

    - ``name`` is the atlas's, ``labels`` (n,) has each voxel's label, and ``names`` what each label
      is called.
    - ``covered`` has, for each region of laterality that the atlas gives, the share with data.
    - ``image`` has the labels beyond the field too. Earlier formats have none.
    """

    name: str
    names: dict[int, str]
    labels: Array
    covered: list[float] | None = None
    image: Volume | None = None

    @classmethod
    def of(cls, name: str, names: Mapping[int, str], labels: Array, image: Volume) -> "Atlas":
        """An atlas with these ``labels`` (n,), and a subsampled copy of its label ``image``."""
        image = image.cropped()
        steps = np.maximum(np.rint(_STORED_VOXEL_MM / voxel_edges(image.affine)), 1)
        affine = image.affine @ np.diag([*steps, 1])
        shape = np.ceil(image.data.shape / steps)
        data = nearest_on(image.data, image.affine, tuple(shape.astype(int)), affine)
        subsampled = Volume(data, np.isin(data, list(names)), affine)
        return cls(name, dict(names), labels, image=subsampled)


def _main_names(labels: Array, names: Mapping[int, str], voxel_mm3: float) -> list[str]:
    """The names that hold enough of the voxels ``labels`` (n,) to be listed, the largest first."""
    counts: Counter[str] = Counter()
    for value, count in zip(*np.unique(labels, return_counts=True), strict=True):
        if value and value in names:
            counts[names[value]] += count
    min_count = min(_MIN_SHARE * len(labels), _MIN_VOLUME_MM3 / voxel_mm3)
    return [name for name, count in counts.most_common() if count >= min_count]


def gyri_of(
    atlas: Atlas, cluster: Array, doubts: Array | None, voxel_mm3: float
) -> tuple[list[str], list[str]]:
    """The gyri that a cluster lies in, the largest part first, and those of them in doubt.

    ``cluster`` has indices of the field's voxels, and ``doubts`` (n,) all those voxels' bit flags.
    """
    labels = atlas.labels[cluster]

    def is_uncertain(gyrus: str) -> bool:
        if doubts is None:
            return False
        values = [value for value, name in atlas.names.items() if name == gyrus]
        flags = doubts[cluster[np.isin(labels, values)]]
        if np.all(flags & UNMATCHED):  # It has no name that could be uncertain.
            return False
        return any(np.mean(flags & bit > 0) >= share for bit, share in _UNCERTAIN_SHARES.items())

    gyri = _main_names(labels, atlas.names, voxel_mm3)
    return gyri, list(filter(is_uncertain, gyri))


def gyri_around(atlas: Atlas, mask: Array, affine: Array) -> list[str] | None:
    """The gyri that the lesion ``mask`` lies in or against, or ``None`` without an atlas image."""
    if not atlas.image:
        return None
    inside = apply_affine(affine, np.argwhere(mask))
    border = margin_points(mask, affine, _BORDER_MM)
    labels = lookup(atlas.image.data, atlas.image.affine, np.concatenate([inside, border]))
    return _main_names(labels, atlas.names, voxel_volume(affine))
