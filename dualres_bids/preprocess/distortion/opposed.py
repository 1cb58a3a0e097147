"""The field from two images with opposed phase encoding.

It is the smooth displacement that makes the two alike once each is moved back and has its
brightness restored (Chang and Fitzpatrick 1992). Gauss-Newton steps find it from coarse to fine,
together with the head's motion between the images. The displacement lives on the faces between
voxels, which makes the equations of each line tridiagonal (Ruthotto et al. 2012).
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from ...geometry.grids import Array, Volume, apply_affine, grid_points, voxel_edges
from ...geometry.resampling import interpolate, trilinear
from ...geometry.rigid import rigid_matrix

#: The weight of the displacement's squared gradient. docs/evidence/distortion.md tests it.
SMOOTHNESS = 0.003
#: Each level's blur and least voxel edge in mm, its steps, and its least smoothness. A field that
#: is supple from the start would take up the head's motion.
_LEVELS = (
    *((8.0, 8.0, 10, 0.05), (4.0, 5.0, 8, 0.02)),
    *((2.0, 3.5, 5, 0.005), (1.0, 2.5, 3, 0.0), (0.5, 1.8, 2, 0.0)),
)
#: A slope beyond this is about to fold the image, and is held back with this weight.
_STEEP = 0.85
_BARRIER = 10.0
#: A difference of this share of the brightness counts as dropout, not as displacement.
_OUTLYING = 0.3
#: The coil's shading stays where it is when the head moves. So brightness may differ at this scale.
_GAIN_MM = 12.0
#: Below this scale the lines are also held to bend alike, which keeps streaks out of the field.
_BENDING_MM = 12.0
_RADIUS_MM = 60.0


@dataclass(frozen=True)
class Encoded:
    """An ``image`` whose tissue a hertz moves by ``way`` (3,) mm."""

    image: Volume
    way: Array


def _on_faces(cells: Array, below: Array, above: Array) -> Array:
    """The transpose of taking ``below`` times a voxel's lower face and ``above`` its upper."""
    faces = np.zeros((*cells.shape[:2], cells.shape[2] + 1), np.float32)
    faces[..., :-1] = below * cells
    faces[..., 1:] += above * cells
    return faces


@dataclass(frozen=True)
class _Mismatch:
    """The images' weighted ``difference``, and its derivatives by the faces and by the motion."""

    difference: Array
    below: Array
    above: Array
    by_motion: Array


class _Level:
    """Both images at one blur, seen from a grid whose last axis is that of the phase encoding."""

    def __init__(self, pair: list[Encoded], box: Volume, blur: float, edge: float) -> None:
        edges = voxel_edges(box.affine)
        self.shape = tuple(np.ceil(box.data.shape * np.minimum(edges / edge, 1)).astype(int))
        scale = np.diag([*np.divide(box.data.shape, self.shape), 1.0])
        scale[:3, 3] = (scale.diagonal()[:3] - 1) / 2
        self.affine = box.affine @ scale
        self.ways = [each.way for each in pair]
        self.edges = voxel_edges(self.affine).astype(np.float32)
        self.points = grid_points(self.shape, self.affine).astype(np.float32)
        self.centre, self.along = self.points.mean(axis=0), self.affine[:3, 2] / self.edges[2]
        self.across = np.linalg.svd(self.along[None])[2][1:]
        coarsest = np.max([voxel_edges(each.image.affine).prod() ** (1 / 3) for each in pair])
        self.images = []
        for each in pair:
            own = voxel_edges(each.image.affine)
            extra = max(coarsest**2 - own.prod() ** (2 / 3), 0) / 8
            data = ndimage.gaussian_filter(each.image.data, np.sqrt(blur**2 + extra) / own)
            self.images.append(Volume(data, each.image.mask, each.image.affine))

    def _seen(self, k: int, faces: Array, motion: Array) -> tuple[Array, Array, Array, Array]:
        """An image's displaced values, their gradients (3, ...), its stretch, and where it is."""
        image = self.images[k]
        way = self.ways[k].astype(np.float32)
        to_voxels = np.linalg.inv(image.affine).astype(np.float32)
        shifts = (faces[..., 1:] + faces[..., :-1]).reshape(-1, 1) / 2 * way
        places = apply_affine(motion.astype(np.float32), self.points) + shifts
        voxels = apply_affine(to_voxels, places).T
        top = np.array(image.data.shape, np.float32)[:, None] - 1.001
        inside = np.clip(1 + 2 * np.minimum(voxels, top - voxels).min(axis=0), 0, 1)
        values, slopes = trilinear(image.data, np.clip(voxels, 0, top))
        stretch = 1 + float(way @ self.along) * np.diff(faces) / self.edges[2]
        gradient = (to_voxels[:3, :3].T @ slopes).reshape(3, *self.shape)
        return values.reshape(self.shape), gradient, stretch, inside.reshape(self.shape)

    def mismatch(self, faces: Array, motion: Array) -> _Mismatch:
        """How the images differ once both are corrected, and the second is moved."""
        a, slope_a, stretch_a, in_a = self._seen(0, faces, np.eye(4))
        b, slope_b, stretch_b, in_b = self._seen(1, faces, motion)
        inside = in_a * in_b
        ends = (a * stretch_a, b * stretch_b)
        near = [
            ndimage.gaussian_filter(inside * each, _GAIN_MM / self.edges, truncate=2.5) + 0.02
            for each in ends
        ]
        gain = near[0] / near[1]
        brightness = (ends[0] + gain * ends[1]) / 2
        difference = ends[0] - gain * ends[1]
        level = 0.5 + 0.5 * ndimage.gaussian_filter(np.abs(brightness), 5 / self.edges)
        weight = inside / np.hypot(level, difference / _OUTLYING)
        slope_a = slope_a * (weight * stretch_a)
        slope_b = slope_b * (weight * gain * stretch_b)
        way_a, way_b = (way.astype(np.float32) for way in self.ways)
        moving = np.tensordot(way_a, slope_a, 1) - np.tensordot(way_b, slope_b, 1)
        dimming = a * float(way_a @ self.along) - gain * b * float(way_b @ self.along)
        dimming *= weight / self.edges[2]
        pull = -slope_b.reshape(3, -1)
        turns = np.cross((self.points - self.centre).T / _RADIUS_MM, pull, axis=0)
        by_motion = np.concatenate([self.across @ pull, turns], dtype=np.float32)
        halves = moving / 2 - dimming, moving / 2 + dimming
        return _Mismatch(weight * difference, *halves, by_motion)

    def _curvature(self, faces: Array) -> Array:
        """Minus the Laplacian across the lines."""
        kernels = (np.array([-1, 2, -1]) / edge**2 for edge in self.edges[:2])
        first, second = (
            ndimage.correlate1d(faces, own, k, mode="nearest") for k, own in enumerate(kernels)
        )
        return first + second

    def step(self, faces: Array, motion: Array, smoothness: float) -> tuple[Array, Array]:
        """The displacement and motion after one Gauss-Newton step."""
        now = self.mismatch(faces, motion)
        size = faces.size
        spring = np.float32(smoothness) / self.edges[2] ** 2
        across = 2 * (self.edges[:2] ** -2).sum()
        slope = np.diff(faces) / self.edges[2] * max(abs(way @ self.along) for way in self.ways)
        lengthwise = spring + (np.abs(slope) > _STEEP) * np.float32(_BARRIER) / self.edges[2] ** 2
        excess = np.diff(faces) * (1 - _STEEP / np.maximum(np.abs(slope), _STEEP))

        def sideways(u: Array) -> Array:
            bends = self._curvature(u)
            return smoothness * (bends + _BENDING_MM**2 * self._curvature(bends))

        def pulled(cells: Array, tension: Array, u: Array) -> Array:
            own = _on_faces(cells, now.below, now.above) + sideways(u)
            own[..., 1:] += tension
            own[..., :-1] -= tension
            return np.concatenate([own.ravel(), now.by_motion @ cells.ravel()])

        def times(x: Array) -> Array:
            u = x[:size].reshape(faces.shape)
            cells = now.below * u[..., :-1] + now.above * u[..., 1:]
            cells += (x[size:] @ now.by_motion).reshape(self.shape)
            return pulled(cells, lengthwise * np.diff(u), u)

        ones = np.ones_like(lengthwise)
        diagonal = _on_faces(ones, now.below**2 + lengthwise, now.above**2 + lengthwise)
        beside = np.pad(now.below * now.above - lengthwise, [(0, 0), (0, 0), (0, 1)]).ravel()[:-1]
        factors = lapack.spttrf(
            (diagonal + smoothness * across * (1 + _BENDING_MM**2 * across)).ravel(), beside
        )[:2]
        rigid = np.linalg.pinv(now.by_motion @ now.by_motion.T)

        def nearly_solved(x: Array) -> Array:
            return np.concatenate([lapack.spttrs(*factors, x[:size])[0].ravel(), rigid @ x[size:]])

        tension = spring * np.diff(faces) + (lengthwise - spring) * excess
        operators = (
            LinearOperator((size + 5,) * 2, each, dtype=np.float32)
            for each in (times, nearly_solved)
        )
        wanted = -pulled(now.difference, tension, faces)
        change = cg(next(operators), wanted, rtol=0.02, maxiter=30, M=next(operators))[0]
        reach = self.edges[2]  # The images are linear only within about a voxel.
        move = np.clip(change[size:], -reach, reach)
        nudge = rigid_matrix(np.r_[move[:2] @ self.across, move[2:] / _RADIUS_MM], self.centre)
        return faces + np.clip(change[:size], -reach, reach).reshape(faces.shape), nudge @ motion

    @property
    def face_affine(self) -> Array:
        """Where the faces lie."""
        affine = self.affine.copy()
        affine[:3, 3] -= affine[:3, 2] / 2
        return affine


def _scaled(image: Volume) -> Volume:
    """The image in units of the brightness of its tissue."""
    level = np.median(image.data[image.data >= image.data.mean()])
    return Volume((image.data / level).astype(np.float32), image.mask, image.affine)


def opposed_field(
    first: Encoded, second: Encoded, smoothness: float = SMOOTHNESS
) -> tuple[Volume, Array]:
    """The field in Hz on the grid of the ``first``, and the motion (4, 4) to the ``second``."""
    per_hertz = (np.linalg.norm(first.way) + np.linalg.norm(second.way)) / 2
    pair = [Encoded(_scaled(each.image), each.way / per_hertz) for each in (first, second)]
    image = pair[0].image
    axis = int(np.abs(np.linalg.solve(image.affine[:3, :3], first.way)).argmax())
    order = [*(k for k in range(3) if k != axis), axis]
    head = ndimage.gaussian_filter(image.data, 4 / voxel_edges(image.affine)) > 0.25
    box = Volume(image.data.transpose(order), head.transpose(order), image.affine[:, [*order, 3]])
    box = box.cropped(int(np.ceil(10 / voxel_edges(box.affine)[2])))
    known = Volume(0 * image.data, image.mask, image.affine)
    motion = np.eye(4)
    for blur, edge, steps, least in _LEVELS:
        level = _Level(pair, box, blur, edge)
        shape = (*level.shape[:2], level.shape[2] + 1)
        faces = interpolate(known, grid_points(shape, level.face_affine)).reshape(shape)
        for _ in range(steps):
            faces, motion = level.step(faces, motion, max(smoothness, least))
        known = Volume(faces, np.ones(shape, bool), level.face_affine)
    shifts = interpolate(known, grid_points(image.data.shape, image.affine))
    hertz = (shifts / per_hertz).astype(np.float32).reshape(image.data.shape)
    return Volume(hertz, np.ones(hertz.shape, bool), image.affine), motion
