"""Whether two images are one image, by their grids and by what they show."""

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, apply_affine, bounding_box, in_c_order
from .resampling import linear_on

#: From this `detail_likeness` on, two images are copies. It was set by judgement, and the table
#: "copies" of docs/evidence/maps.md tests it.
SAME_DETAIL = 0.97
#: Two grids share a lattice if their voxels coincide to this share of an edge.
_VOXEL_SHARE = 0.1
#: Detail is compared only if so many voxels count.
_FEWEST_VOXELS = 100
#: Voxels count only if both images have data in a cube of this many around them.
_WINDOW = 5


def corners(shape: tuple[int, ...]) -> Array:
    """The indices (8, 3) of a grid's corner voxels."""
    return np.argwhere(np.ones((2, 2, 2))) * (np.array(shape) - 1)


def shared_lattice(shape: tuple[int, ...], affine: Array, other: Array) -> Array | None:
    """The integer matrix (4, 4) from a grid's voxels to those of the affine ``other``.

    It is ``None`` unless they lie on one lattice. The two may differ in the order and direction
    of their axes, and in their extent.
    """
    exact = np.linalg.inv(other) @ affine
    whole = np.rint(exact)
    error = np.abs(apply_affine(exact - whole, corners(shape))).max()
    only_reorders_axes = np.array_equal(whole[:3, :3] @ whole[:3, :3].T, np.eye(3))
    return whole if only_reorders_axes and error <= _VOXEL_SHARE else None


def moved_along(data: Array, lattice: Array, shape: tuple[int, ...]) -> Array:
    """Copy ``data`` onto a grid of ``shape`` that holds all of its voxels.

    ``lattice`` is the matrix between the two grids, from `shared_lattice`.
    """
    axes = np.abs(lattice[:3, :3]).argmax(axis=1)
    signs = lattice[range(3), axes]
    turned = data.transpose(axes)[tuple(slice(None, None, int(sign)) for sign in signs)]
    low = apply_affine(lattice, corners(data.shape)).min(axis=0).astype(int)
    result = np.zeros(shape, data.dtype)
    if data.any():  # Only the box that has anything is copied.
        spans = bounding_box(data != 0)
        box = tuple(
            spans[axis] if sign > 0 else slice(size - spans[axis].stop, size - spans[axis].start)
            for axis, sign, size in zip(axes, signs, turned.shape, strict=True)
        )
        target = result[tuple(map(slice, low, low + turned.shape))]
        target[box] = in_c_order(turned[box])
    return result


def detail_likeness(picture: Volume, data: Array, affine: Array) -> float:
    """How the finest detail of ``picture`` correlates with that of ``data``, within its mask.

    Shading and scale do not count. Nor does what either has lost, such as the face or the skull,
    so long as a third of the mask is left.
    """
    if not picture.mask.any():
        return 0.0
    picture = picture.cropped(_WINDOW // 2)
    other = linear_on(Volume(data, data, affine), picture.data.shape, picture.affine)
    first = picture.data.astype(np.float32)
    second = other.astype(np.float32)
    both = picture.mask & ndimage.minimum_filter((first > 0) & (second > 0), _WINDOW)
    if both.sum() < max(_FEWEST_VOXELS, picture.mask.sum() / 3):
        return 0.0
    first_detail = first[both] / ndimage.uniform_filter(first, 3)[both]
    second_detail = second[both] / ndimage.uniform_filter(second, 3)[both]
    if first_detail.std() * second_detail.std() > 0:
        return float(np.corrcoef(first_detail, second_detail)[0, 1])
    return 0.0
