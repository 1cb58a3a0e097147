"""A tumour that pushes a real brain aside, and a cavity that does not."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dualres_bids.geometry.grids import Volume, grid_points, voxel_edges
from dualres_bids.geometry.resampling import interpolate

RADIUS, MIDLINE_SHIFT = 25.0, 8.0
#: A tumour's centre lies this far from the midline, which it then pushes clear of itself.
FROM_MIDLINE = 22.0
_FADING_MM = 25.0


@dataclass(frozen=True)
class Lesioned:
    """The ``image`` and ``lesion``; where each voxel was, and its ``gap`` to the lesion."""

    image: Volume
    lesion: np.ndarray
    source: np.ndarray
    gap: np.ndarray


def lesioned(head, brain, centre, tumour):
    """``brain`` is a mask on the head's grid. The skull stays where it is."""
    shape = head.data.shape
    points = grid_points(shape, head.affine).astype("f4")
    away = points - np.float32(centre)
    radius = np.linalg.norm(away, axis=1)
    depth = ndimage.distance_transform_edt(brain, voxel_edges(head.affine)).ravel()
    if tumour:
        fading = np.exp(-np.square((radius - RADIUS).clip(0) / _FADING_MM))
        at_midline = np.exp(-(((FROM_MIDLINE + MIDLINE_SHIFT - RADIUS) / _FADING_MM) ** 2))
        push = MIDLINE_SHIFT / at_midline * fading * (depth / 20).clip(0, 1)
        points = points - away * (push / radius.clip(1))[:, None]
    data, inside = interpolate(head, points), (radius <= RADIUS) & (depth > 0)
    ring = (radius > RADIUS - 4)[inside]  # A bright rim around a dark core; or fluid.
    data[inside] = np.median(head.data[brain]) * (np.where(ring, 1.5, 0.55) if tumour else 0.2)
    image = Volume(data.reshape(shape), data.reshape(shape) != 0, head.affine)
    gap = (radius - RADIUS).reshape(shape)
    return Lesioned(image, inside.reshape(shape), points.reshape(*shape, 3), gap)


def side_of(labels):
    """-1 and 1 for the cortex and the white matter of each hemisphere, else 0."""
    left, right = ((labels // 1000 == k) | (labels == white) for k, white in ((1, 2), (2, 41)))
    return right.astype(int) - left
