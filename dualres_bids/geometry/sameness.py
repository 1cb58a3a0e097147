"""Whether two images are one image, by their grids and by what they show."""

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, apply_affine, bounding_box, in_c_order
from .resampling import linear_on

#: From this `detail_likeness` on, two images are copies. docs/evidence/maps.md has the figures.
SAME_DETAIL = 0.97
_VOXEL_SHARE = 0.1
_FEWEST_VOXELS = 100
#: Voxels count only if both images have data in a cube of this many around them.
_WINDOW = 5


def corners(shape: tuple[int, ...]) -> Array:
    """The indices (8, 3) of a grid's corner voxels."""
    return np.argwhere(np.ones((2, 2, 2))) * (np.array(shape) - 1)


def shared_lattice(shape: tuple[int, ...], affine: Array, other: Array) -> Array | None:
    """Whole numbers (4, 4) that take a grid's voxels to the ``other``'s, if they all lie on those.

    The two may differ in the order and direction of their axes, and in their extent.
    """
    exact = np.linalg.inv(other) @ affine
    whole = np.rint(exact)
    error = np.abs(apply_affine(exact - whole, corners(shape))).max()
    turned_only = np.array_equal(whole[:3, :3] @ whole[:3, :3].T, np.eye(3))
    return whole if turned_only and error <= _VOXEL_SHARE else None


def moved_along(data: Array, lattice: Array, shape: tuple[int, ...]) -> Array:
    """``data`` on a grid of ``shape`` that holds all of its voxels, by a `shared_lattice`."""
    axes = np.abs(lattice[:3, :3]).argmax(axis=1)
    turned = data.transpose(axes)[tuple(slice(None, None, int(s)) for s in lattice[range(3), axes])]
    low = apply_affine(lattice, corners(data.shape)).min(axis=0).astype(int)
    result = np.zeros(shape, data.dtype)
    if data.any():  # Only the box that has anything is turned.
        spans = bounding_box(data != 0)
        box = tuple(
            spans[axis] if step > 0 else slice(size - spans[axis].stop, size - spans[axis].start)
            for axis, step, size in zip(axes, lattice[range(3), axes], turned.shape, strict=True)
        )
        result[tuple(map(slice, low, low + turned.shape))][box] = in_c_order(turned[box])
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
    images = picture.data.astype(np.float32), other.astype(np.float32)
    both = picture.mask & ndimage.minimum_filter((images[0] > 0) & (images[1] > 0), _WINDOW)
    if both.sum() < max(_FEWEST_VOXELS, picture.mask.sum() / 3):
        return 0.0
    a, b = (image[both] / ndimage.uniform_filter(image, 3)[both] for image in images)
    return float(np.corrcoef(a, b)[0, 1]) if a.std() * b.std() > 0 else 0.0
