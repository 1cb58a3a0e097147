"""Interpolation, smoothing and resampling of volumes."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from .filters import sampled
from .grids import Array, Volume, apply_affine, bounding_box, in_c_order, unmask, voxel_edges

#: A Gaussian's full width at half maximum, in sigmas.
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
#: `spread_voxels` returns at most so many.
_MAX_POINTS = 12_000
#: A point that is beyond a grid by this share of a voxel is so only by rounding.
_ON_THE_EDGE = 1e-9


def spread_voxels(volume: Volume) -> tuple[Array, Array]:
    """Positions (n, 3) and values (n,) of at most 12,000 voxels, spread evenly over the mask."""
    flat = np.flatnonzero(volume.mask)
    flat = flat[np.linspace(0, len(flat) - 1, min(len(flat), _MAX_POINTS)).astype(int)]
    voxels = np.column_stack(np.unravel_index(flat, volume.mask.shape))
    return apply_affine(volume.affine, voxels), volume.data.ravel()[flat]


def interpolate(volume: Volume, points: Array) -> Array:
    """Trilinear values (n,) at ``points`` (n, 3) in mm; beyond the grid, those of its edge."""
    voxels = apply_affine(np.linalg.inv(volume.affine), points).T
    return ndimage.map_coordinates(volume.data, voxels, order=1, mode="nearest")


def trilinear(data: Array, voxels: Array) -> tuple[Array, Array]:
    """Values (n,) and their gradients (3, n) at ``voxels`` (3, n), which lie within the grid."""
    low = voxels.astype(np.intp)
    x, y, z = (voxels - low).astype(np.float32)
    strides = np.array([data.shape[1] * data.shape[2], data.shape[2], 1])
    corner_offsets = np.argwhere(np.ones((2, 2, 2))) @ strides
    values = data.ravel()[strides @ low + corner_offsets[:, None]]
    # Interpolating along z, y and x in turn takes the eight corners to four, two and one.
    dz = values[1::2] - values[::2]
    values = values[::2] + z * dz
    dy = values[1::2] - values[::2]
    dz = dz[::2] + y * (dz[1::2] - dz[::2])
    values = values[::2] + y * dy
    dx = values[1] - values[0]
    dy = dy[0] + x * (dy[1] - dy[0])
    dz = dz[0] + x * (dz[1] - dz[0])
    return values[0] + x * dx, np.array([dx, dy, dz])


def blurred(volume: Volume, sigma: float) -> Array:
    """The data under a Gaussian of ``sigma`` mm, whatever the mask."""
    return ndimage.gaussian_filter(volume.data, sigma / voxel_edges(volume.affine), mode="nearest")


def smooth(volume: Volume, sigma: float, reach: float = 3) -> Array:
    """Gaussian average of the masked data, out to ``reach`` times ``sigma`` (in mm)."""
    width = sigma / voxel_edges(volume.affine)

    def filtered(data: Array) -> Array:
        data = data.astype(np.float32)
        return ndimage.gaussian_filter(data, width, mode="constant", truncate=reach)

    total = filtered(volume.data)
    weight = filtered(volume.mask)
    return total / np.maximum(weight, 1e-30)


def smooth_values(values: Array, mask: Array, affine: Array, fwhm: float) -> Array:
    """``values`` (n,) at the voxels of ``mask``, averaged within it over ``fwhm`` mm."""
    mask = mask[bounding_box(mask)]
    return smooth(Volume(unmask(values, mask), mask, affine), fwhm / FWHM_PER_SIGMA)[mask]


def coarsened(volume: Volume, edge: float) -> Volume:
    """The volume averaged in blocks of whole voxels, whose edges are not much over ``edge`` mm.

    The result's mask is where it is not zero.
    """
    steps = np.clip(edge / voxel_edges(volume.affine) + 0.25, 1, volume.data.shape).astype(int)
    shape = volume.data.shape // steps
    data = np.zeros(shape, np.float32)
    for corner in np.ndindex(*steps):
        data += volume.data[tuple(map(slice, corner, shape * steps, steps))]
    placement = np.diag([*steps, 1.0])
    placement[:3, 3] = (steps - 1) / 2
    return Volume(data / np.float32(steps.prod()), data != 0, volume.affine @ placement)


def shading(volume: Volume, tissue: Array, sigma: float) -> Array:
    """The coil's shading (x, y, z): the mean in the ``tissue`` under a Gaussian of ``sigma`` mm.

    It is smooth, so it is computed on a sparse grid and interpolated.
    """
    part = Volume(volume.data * tissue, tissue, volume.affine)
    step = np.maximum(sigma / 3 // voxel_edges(volume.affine), 1).astype(int)
    sparse = tuple(slice(None, None, n) for n in step)
    small = Volume(part.data[sparse], tissue[sparse], volume.affine @ np.diag([*step, 1]))
    level = smooth(small, sigma, reach=6)
    level[level <= 0] = part.values.mean()
    return ndimage.affine_transform(
        level, 1 / step, output_shape=tissue.shape, order=1, mode="nearest"
    )


def flattened(volume: Volume, tissue: Array, sigma: float) -> Volume:
    """The volume divided by its `shading`, so that the ``tissue`` is about 1 everywhere."""
    return Volume(volume.data / shading(volume, tissue, sigma), volume.mask, volume.affine)


def _planes_of(shape: tuple[int, ...], matrix: Array) -> Iterator[Array]:
    """For each plane of a grid, where the ``matrix`` (4, 4) puts its voxels (3, rows, columns)."""
    step, down, across, origin = matrix[:3].T[..., None, None]
    rows = down * np.arange(shape[1])[:, None]
    columns = across * np.arange(shape[2])
    return (origin + k * step + rows + columns for k in range(shape[0]))


def linear_on(volume: Volume, shape: tuple[int, ...], target: Array) -> Array:
    """Resample trilinearly onto a grid of this ``shape`` and affine ``target``; zero outside."""
    matrix = np.linalg.inv(volume.affine) @ target
    data = in_c_order(volume.data)
    last = np.array(data.shape)[:, None, None] - 1.0
    # The result is filled in the order in which the data lie in memory.
    order = np.lexsort([-(data.strides @ np.abs(matrix[:3, :3])), np.array(shape) > 1])
    result = np.zeros([shape[axis] for axis in order], np.float32)
    planes = _planes_of(result.shape, matrix[:, [*order, 3]])
    for plane, voxels in zip(result, planes, strict=True):
        inside = ((voxels >= -_ON_THE_EDGE) & (voxels <= last + _ON_THE_EDGE)).all(axis=0)
        if inside.any():
            np.multiply(sampled(data, voxels), inside, out=plane)
    return in_c_order(result.transpose(np.argsort(order)))


def refined(data: Array, affine: Array, grid: Volume) -> Array:
    """Labels of a `coarsened` image, back on the ``grid`` that it was made from."""
    steps = np.rint(voxel_edges(affine) / voxel_edges(grid.affine)).astype(int)
    for axis in (2, 1, 0):  # The slowest comes while the image is still small.
        data = data.take(np.arange(grid.mask.shape[axis]) // steps[axis], axis, mode="clip")
    return data


def nearest_on(data: Array, affine: Array, shape: tuple[int, ...], target: Array) -> Array:
    """Resample labels by nearest neighbour onto a grid of this ``shape`` and affine ``target``.

    ``affine`` is that of the ``data``. Outside them, the result is zero.
    """
    matrix = np.linalg.inv(affine) @ target
    result = np.zeros(shape, data.dtype)
    if not data.any():
        return result
    # A brain fills a quarter of a T1w image, so only the box that can have a label is looked up.
    box = bounding_box(data != 0)
    ends = [(span.start - 1, span.stop) for span in box]
    corners = apply_affine(np.linalg.inv(matrix), np.array(list(itertools.product(*ends))))
    low = np.floor(corners.min(axis=0)).clip(0, shape).astype(int)
    high = np.ceil(corners.max(axis=0) + 1).clip(0, shape).astype(int)
    if (high <= low).any():
        return result
    matrix[:3, 3] = apply_affine(matrix, low)
    # All that lies beyond the labels' box gets the zeros of its margin.
    padded = np.pad(data[box], 1)
    first, last = np.array(ends, float).T[..., None, None]
    strides = np.array([padded[0].size, padded.shape[2], 1.0])
    labels = padded.ravel()
    first_index = strides @ first.ravel()
    inner = result[tuple(map(slice, low, high))]
    for plane, voxels in zip(inner, _planes_of(inner.shape, matrix), strict=True):
        voxels += 0.5
        np.floor(voxels, out=voxels)
        np.minimum(np.maximum(voxels, first, out=voxels), last, out=voxels)
        indices = (strides @ voxels.reshape(3, -1) - first_index).astype(np.intp)
        plane[:] = labels.take(indices).reshape(plane.shape)
    return result
