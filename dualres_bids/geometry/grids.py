"""Voxel grids and the volumes on them, in RAS+ millimetres."""

from dataclasses import dataclass, replace

import numpy as np

Array = np.ndarray
#: Voxels must be this many times larger in volume to count as a coarser resolution.
COARSER = 1.1
#: Turns the coordinates of DICOM, ITK and AFNI into ours, and back.
LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def apply_affine(affine: Array, points: Array) -> Array:
    """Map ``points`` (..., 3) through ``affine`` (4, 4).

    >>> apply_affine(np.diag([2.0, 2.0, 3.0, 1.0]), np.array([1, 1, 1]))
    array([2., 2., 3.])
    """
    return points @ affine[:3, :3].T + affine[:3, 3]


def grid_points(shape: tuple[int, ...], affine: Array) -> Array:
    """Positions (n, 3) of all voxels of a grid."""
    return apply_affine(affine, np.indices(shape).reshape(3, -1).T)


def voxel_edges(affine: Array) -> Array:
    """Lengths (3,) of a voxel's edges."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def voxel_volume(affine: Array) -> float:
    """Volume of one voxel in cubic millimetres."""
    return float(abs(np.linalg.det(affine[:3, :3])))


def voxels_to_span(affine: Array, distance: float) -> Array:
    """How many voxels (3,) a ball of radius ``distance`` reaches along each axis.

    On a sheared grid this exceeds ``distance / edge``.
    """
    return distance * np.linalg.norm(np.linalg.inv(affine[:3, :3]), axis=1)


def offset_lengths(affine: Array, axes: list[Array]) -> Array:
    """Length of every voxel offset in the outer product of three index vectors."""
    gram = affine[:3, :3].T @ affine[:3, :3]
    i, j, k = np.ix_(*axes)
    plane = gram[0, 0] * i * i + 2 * gram[0, 1] * i * j + gram[1, 1] * j * j
    squared = plane + (2 * gram[0, 2] * i + 2 * gram[1, 2] * j + gram[2, 2] * k) * k
    return np.sqrt(np.maximum(squared, 0, out=squared), out=squared)


def bounding_box(mask: Array) -> tuple[slice, ...]:
    """The smallest box that holds a non-empty ``mask``."""
    in_yz = np.asarray(mask.any(axis=0))
    along_each_axis = mask.any(axis=(1, 2)), in_yz.any(axis=1), in_yz.any(axis=0)
    spans = map(np.flatnonzero, along_each_axis)
    return tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)


def in_c_order(view: Array, dtype: type | None = None) -> Array:
    """A C-contiguous array with the values of ``view``, of ``dtype`` if that is given.

    A volume is copied plane by plane, which for a large one is several times as fast.
    """
    if view.flags.c_contiguous or view.ndim != 3:
        return np.ascontiguousarray(view, dtype)
    # Each plane has the axis that is fastest in the source, and that which is in the copy.
    axis = 0 if abs(view.strides[0]) > abs(view.strides[1]) else 1
    result = np.empty(view.shape, dtype or view.dtype)
    sources = np.moveaxis(view, axis, 0)
    targets = np.moveaxis(result, axis, 0)
    # Rows that lie a power of two apart would evict each other from the processor's cache.
    _, rows, columns = sources.shape
    is_transposed = abs(sources.strides[1]) < abs(sources.strides[2])
    buffer = np.empty((columns, rows + 16), view.dtype).T[:rows] if is_transposed else None
    for source, target in zip(sources, targets, strict=True):
        if buffer is None:
            target[:] = source
        else:
            buffer[:] = source
            target[:] = buffer
    return result


def unmask(values: Array, mask: Array) -> Array:
    """Spread ``values`` (n,) over the n true voxels of ``mask``, with zeros elsewhere."""
    volume = np.zeros(mask.shape, values.dtype)
    volume[mask] = values
    return volume


def lookup(data: Array, affine: Array, points: Array) -> Array:
    """The value of the voxel nearest each of ``points`` (n, 3), and zero outside the grid."""
    voxels = np.floor(apply_affine(np.linalg.inv(affine), points) + 0.5).astype(np.intp).T
    inside = np.ones(len(points), bool)
    for index, size in zip(voxels, data.shape, strict=True):
        inside &= (index >= 0) & (index < size)
    return data.take(np.ravel_multi_index(tuple(voxels), data.shape, mode="clip")) * inside


def edge_voxels(field: Array, observed: Array) -> Array:
    """Which voxels (n,) of ``field`` lack data, or have a face neighbour that does."""
    has_data = unmask(observed, field)
    inner = has_data.copy()
    for axis in np.flatnonzero(np.array(field.shape) > 1):
        source = np.moveaxis(has_data, axis, 0)
        target = np.moveaxis(inner, axis, 0)
        target[1:] &= source[:-1]
        target[:-1] &= source[1:]
        target[[0, -1]] = False
    return ~inner[field]


def same_grid(shape_a: tuple[int, ...], a: Array, shape_b: tuple[int, ...], b: Array) -> bool:
    """Whether two grids, with affines ``a`` and ``b``, agree in every voxel to 2% of its edge."""
    if tuple(shape_a) != tuple(shape_b):
        return False
    corners = np.argwhere(np.ones((2, 2, 2))) * np.array(shape_a)
    gap = np.linalg.norm(apply_affine(a, corners) - apply_affine(b, corners), axis=1)
    return bool(gap.max() <= 0.02 * voxel_edges(a).min())


@dataclass(frozen=True)
class Volume:
    """A 3D image. ``data`` is zero outside ``mask``; ``affine`` maps voxels to millimetres."""

    data: Array
    mask: Array
    affine: Array

    @property
    def values(self) -> Array:
        """The data (n,) at the voxels of the mask."""
        return self.data[self.mask]

    @property
    def points(self) -> Array:
        """Positions (n, 3) of the voxels of the mask."""
        return apply_affine(self.affine, np.argwhere(self.mask))

    def within(self, mask: Array) -> "Volume":
        """The same image with only the voxels that ``mask`` also has."""
        keep = self.mask & mask
        return replace(self, data=np.where(keep, self.data, 0), mask=keep)

    def filled(self, values: Array) -> "Volume":
        """An image of ``values`` (n,) on the same voxels."""
        return replace(self, data=unmask(values, self.mask))

    def cropped(self, margin: int = 0) -> "Volume":
        """The same image on the mask's box, widened by up to ``margin`` voxels."""
        box = tuple(
            slice(max(span.start - margin, 0), span.stop + margin)
            for span in bounding_box(self.mask)
        )
        affine = self.affine.copy()
        affine[:3, 3] = apply_affine(self.affine, np.array([span.start for span in box]))
        return Volume(self.data[box], self.mask[box], affine)

    def moved(self, motion: Array) -> "Volume":
        """The same data, placed by a transform (4, 4) of millimetres."""
        return replace(self, affine=motion @ self.affine)
