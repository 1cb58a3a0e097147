"""Whether two fits can be shown on one grey image, and the joining of their parts of it.

Each fit stores only the part of its anatomy around its own voxels, in 8 bits and perhaps
subsampled. So two fits on one image have underlays that are alike, but not equal.
"""

from dataclasses import replace

import numpy as np

from ...clinical.underlay import Underlay
from ...geometry.grids import Array, apply_affine, lookup, same_grid, voxel_edges
from ...geometry.resampling import nearest_on
from ...geometry.sameness import corners
from ...images.spaces import is_native
from ...records.results import Result

#: Two underlays are compared at every third voxel along each axis.
_SAMPLING_STRIDE = 3
# The next two were set by judgement.
#: Two underlays that correlate better than this show one anatomy in one place.
_SAME_IMAGE_CORRELATION = 0.95
#: The correlation is used only if the underlays share more samples than this.
_FEWEST_SAMPLES = 100
#: An underlay is not widened for less than this.
_LEAST_WIDENING_MM = 10


def _paired_greys(a: Underlay, b: Underlay) -> tuple[Array, Array]:
    """The grey levels (n,) of both images, at sampled points where neither is black or white."""
    stride = _SAMPLING_STRIDE
    voxels = np.argwhere(a.data[::stride, ::stride, ::stride]) * stride
    points = apply_affine(a.affine, voxels)
    greys = np.stack([a.data[tuple(voxels.T)], lookup(b.data, b.affine, points)])
    unclipped = ((greys > 0) & (greys < 255)).all(axis=0)
    greys_a, greys_b = greys[:, unclipped].astype(float)
    return greys_a, greys_b


def _have_one_grid(a: Result, b: Result) -> bool:
    """Whether the maps were fitted to the same grids, or lie on one grid of a named space."""
    if a.context.geometry == b.context.geometry:
        return True
    in_one_named_space = a.context.space == b.context.space and not is_native(a.context.space)
    return in_one_named_space and same_grid(
        a.field.mask.shape, a.field.affine, b.field.mask.shape, b.field.affine
    )


def _show_one_image(a: Result, b: Result) -> bool:
    """Whether two underlays are parts of one image, in one place."""
    greys_a, greys_b = _paired_greys(a.backdrop, b.backdrop)
    if len(greys_a) <= _FEWEST_SAMPLES or greys_a.std() * greys_b.std() == 0:
        # The underlays of two slabs may not overlap. Then only the anatomy's grid can tell.
        grid_a = a.context.anatomy
        grid_b = b.context.anatomy
        if not (grid_a and grid_b):
            return False
        return same_grid(grid_a.shape, grid_a.affine, grid_b.shape, grid_b.affine)
    return bool(np.corrcoef(greys_a, greys_b)[0, 1] > _SAME_IMAGE_CORRELATION)


def share_a_space(a: Result, b: Result) -> bool:
    """Whether two results are known to lie in one space, and so may be laid over one image.

    Likeness alone does not do, since the images of two sessions or templates can correlate closely.
    """
    if a.backdrop.source != b.backdrop.source or a.context.oriented != b.context.oriented:
        return False
    if not a.context.underlay or a.placement.orientation_doubt or b.placement.orientation_doubt:
        return _have_one_grid(a, b)
    return _show_one_image(a, b)


def widened(base: Underlay, other: Underlay) -> Underlay:
    """Extend ``base`` by what only ``other`` has of the anatomy, as around another task's slab."""
    ends = apply_affine(np.linalg.inv(base.affine) @ other.affine, corners(other.data.shape))
    before = np.maximum(-ends.min(axis=0), 0).astype(int)
    after = np.maximum(ends.max(axis=0) - base.data.shape, 0).astype(int)
    widening_mm = np.maximum(before, after) * voxel_edges(base.affine)
    if widening_mm.max() < _LEAST_WIDENING_MM:
        return base
    data = np.pad(base.data, np.c_[before, after])
    affine = base.affine.copy()
    affine[:3, 3] = apply_affine(base.affine, -before)
    # Each underlay was scaled to 8 bits by itself.
    base_greys, other_greys = _paired_greys(base, other)
    gain = np.float32(base_greys.sum() / other_greys.sum() if len(base_greys) else 1)
    filling = np.minimum(gain * nearest_on(other.data, other.affine, data.shape, affine), 255)
    return replace(base, data=np.where(data, data, filling).astype(np.uint8), affine=affine)
