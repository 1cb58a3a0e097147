"""The B0 field, from two echo-planar images with opposed phase encoding.

The field displaces the two images in opposite directions. It is estimated as the smooth
displacement that makes them agree once each is unwarped (Chang and Fitzpatrick 1992).

**The model.** Let u(x) be the displacement in mm along the phase-encoding (PE) axis e, and u' its
derivative along that axis. Image k is displaced by u d_k, where d_1 and d_2 are opposed vectors of
about unit length. Each image I_k is scaled to a brightness of about 1, and blurred for the level of
the search. The unwarped images are

    C_1(x) = I_1(  x + u(x) d_1) J_1(x)
    C_2(x) = I_2(M x + u(x) d_2) J_2(x)        J_k = 1 + (d_k . e) u'

The Jacobian J_k restores the brightness of tissue that was stretched or compressed. M is the head's
rigid motion between the images. It has five parameters, since a translation along e cannot be told
from a constant u.

**The objective**, over u and M, is half of the sum over the grid of

    (w (C_1 - g C_2))^2                                       the images' mismatch
    + smoothness (|grad u|^2 + bending^2 (Laplacian u)^2)     the field's roughness
    + fold_weight max(|u'| - fold_slope / p, 0)^2             a penalty before a Jacobian reaches 0

Here p is the larger |d_k . e|, which is 1 for equal readout times. The Laplacian is taken across
the PE axis only. The coarse levels use a higher smoothness than is asked for. The smooth gain g
allows for the coil's shading. For the mismatch r = C_1 - g C_2 and the local brightness B,

    w = 1 / sqrt(((1 + B) / 2)^2 + (r / 0.3)^2),

which discounts dropout. It is 0 at points outside either image. Both g and w are computed from the
present u and M before each step, and are held fixed within it. The sum runs over a box around the
head. Beyond that, the field repeats its values at the box's edge.

**The solver** is Gauss-Newton from coarse to fine, with a fixed number of steps at each of
`_SCHEDULE`'s levels. There is no line search; each component of a step, also of the motion, is
clipped to one voxel. A step's normal equations are solved roughly, by preconditioned conjugate
gradients. Their derivatives by the rotations are taken at x and not at M x, since M is small.

u is stored on a staggered grid: on the faces between the voxels of each PE line (Ruthotto et al.
2012). A voxel's displacement is the mean of its two faces, and u' is their difference over its
edge. So the normal equations of one line are tridiagonal. The preconditioner solves those exactly,
and ignores how the lines are coupled to each other and to the motion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from ...geometry.grids import Array, Volume, apply_affine, grid_points, voxel_edges
from ...geometry.resampling import interpolate, trilinear
from ...geometry.rigid import ROTATION_RADIUS_MM, rigid_matrix

# These three were tuned on data, as docs/evidence/distortion.md says under "The smoothness".

#: The weight of the field's roughness. With one of five people left out, the others choose 0.001.
#: This 0.003 is as good on them, and better on two runs between which the head moved.
SMOOTHNESS = 0.003
#: Below this scale, bending across the PE lines costs more than the gradient does, which keeps
#: streaks out of the field. It was chosen on the person whom that page calls "repeats".
_BENDING_MM = 12.0
#: The scale (sigma) of the gain. The coil's shading stays where it is when the head moves, so the
#: images' brightness may differ this smoothly. It was chosen on the same person.
_GAIN_SIGMA_MM = 12.0

# The others were set by judgement. That page's tables "real" and "known" test them.

#: The slope p |u'| from which the penalty on folding acts. At 1, one Jacobian is zero.
_FOLD_SLOPE = 0.85
#: The weight of that penalty.
_FOLD_WEIGHT = 10.0
#: A mismatch well over this share of (1 + B) / 2 is taken for dropout, and loses weight.
_OUTLIER_SHARE = 0.3
#: The scale (sigma) of the local brightness B.
_BRIGHTNESS_SIGMA_MM = 5
#: The head is where a normalised image is brighter than this, after a blur of 4 mm.
_HEAD_BRIGHTNESS = 0.25
#: This is added to both local means of the gain, so that their ratio is 1 in the air.
_GAIN_OFFSET = 0.02
#: Conjugate gradients stop at this relative residual,
_CG_TOLERANCE = 0.02
#: or after so many iterations.
_CG_MOST_ITERATIONS = 30

#: Two translations across the PE axis, and three rotations.
_MOTION_PARAMETERS = 5


class _LevelSettings(NamedTuple):
    """One level of the search from coarse to fine."""

    blur_sigma_mm: float
    least_voxel_mm: float
    steps: int
    least_smoothness: float


#: The coarse levels hold the field stiffer, or it would take up the head's motion.
_SCHEDULE = (
    _LevelSettings(blur_sigma_mm=8.0, least_voxel_mm=8.0, steps=10, least_smoothness=0.05),
    _LevelSettings(blur_sigma_mm=4.0, least_voxel_mm=5.0, steps=8, least_smoothness=0.02),
    _LevelSettings(blur_sigma_mm=2.0, least_voxel_mm=3.5, steps=5, least_smoothness=0.005),
    _LevelSettings(blur_sigma_mm=1.0, least_voxel_mm=2.5, steps=3, least_smoothness=0.0),
    _LevelSettings(blur_sigma_mm=0.5, least_voxel_mm=1.8, steps=2, least_smoothness=0.0),
)


@dataclass(frozen=True)
class PhaseEncodedImage:
    """An echo-planar ``image``, and the vector (3,) in mm by which 1 Hz displaces its tissue.

    That vector is a voxel's step along the PE axis, times the readout time and the polarity.
    """

    image: Volume
    mm_per_hz: Array


def opposed_field(
    first: PhaseEncodedImage, second: PhaseEncodedImage, smoothness: float = SMOOTHNESS
) -> tuple[Volume, Array]:
    """The field in Hz on the grid of the ``first`` image, and the head's motion M (4, 4).

    M takes a point of the head in the first image to where it lay in the ``second``, in mm.
    """
    mean_mm_per_hz = (np.linalg.norm(first.mm_per_hz) + np.linalg.norm(second.mm_per_hz)) / 2
    directions = [first.mm_per_hz / mean_mm_per_hz, second.mm_per_hz / mean_mm_per_hz]
    images = [_normalised(first.image), _normalised(second.image)]
    grid = images[0]
    pe_axis = int(np.abs(np.linalg.solve(grid.affine[:3, :3], first.mm_per_hz)).argmax())
    box = _head_box(grid, pe_axis)

    estimate = Volume(0 * grid.data, grid.mask, grid.affine)
    motion = np.eye(4)
    for settings in _SCHEDULE:
        level = _Level(images, directions, box, settings)
        level_smoothness = max(smoothness, settings.least_smoothness)
        u = interpolate(estimate, grid_points(level.face_shape, level.face_affine))
        u = u.reshape(level.face_shape)
        for _ in range(settings.steps):
            u, motion = _gauss_newton_step(level, u, motion, level_smoothness)
        estimate = Volume(u, np.ones(u.shape, bool), level.face_affine)

    displacement_mm = interpolate(estimate, grid_points(grid.data.shape, grid.affine))
    field_hz = (displacement_mm / mean_mm_per_hz).astype(np.float32).reshape(grid.data.shape)
    return Volume(field_hz, np.ones(field_hz.shape, bool), grid.affine), motion


def _normalised(image: Volume) -> Volume:
    """The image divided by the median brightness of its tissue."""
    brightness = np.median(image.data[image.data >= image.data.mean()])
    return Volume((image.data / brightness).astype(np.float32), image.mask, image.affine)


def _head_box(image: Volume, pe_axis: int) -> Volume:
    """A normalised image cropped to the head and about 10 mm around, with the PE axis last."""
    order = [*(axis for axis in range(3) if axis != pe_axis), pe_axis]
    head = ndimage.gaussian_filter(image.data, 4 / voxel_edges(image.affine)) > _HEAD_BRIGHTNESS
    turned = Volume(
        image.data.transpose(order), head.transpose(order), image.affine[:, [*order, 3]]
    )
    return turned.cropped(int(np.ceil(10 / voxel_edges(turned.affine)[2])))


def _blurred_alike(images: list[Volume], sigma_mm: float) -> list[Volume]:
    """The images under a Gaussian of ``sigma_mm``, which is wider for one with finer voxels."""
    coarsest_mm = np.max([voxel_edges(image.affine).prod() ** (1 / 3) for image in images])
    blurred = []
    for image in images:
        edges = voxel_edges(image.affine)
        # A voxel of edge h is taken to blur its image by a variance of h^2 / 8.
        extra_variance = max(coarsest_mm**2 - edges.prod() ** (2 / 3), 0) / 8
        data = ndimage.gaussian_filter(image.data, np.sqrt(sigma_mm**2 + extra_variance) / edges)
        blurred.append(Volume(data, image.mask, image.affine))
    return blurred


class _Sampled(NamedTuple):
    """One image at the displaced positions of a level's voxels. Arrays are (x, y, z).

    The ``gradient`` (3, x, y, z) of its ``values`` is per mm. ``inside`` is 1 within the image, and
    fades to 0 half a voxel outside it.
    """

    values: Array
    gradient: Array
    jacobian: Array
    inside: Array


class _Residual(NamedTuple):
    """The ``values`` (x, y, z) of w (C_1 - g C_2), and their derivatives at fixed w and g.

    A voxel's residual depends on u only at its two faces: ``by_lower_face`` and ``by_upper_face``
    are (x, y, z). ``by_motion`` is (5, voxels).
    """

    values: Array
    by_lower_face: Array
    by_upper_face: Array
    by_motion: Array


class _Level:
    """Both images at one blur, and the grid on which they are compared. Its last axis is the PE's.

    The grid covers ``box`` with voxels of no less than about the settings' size.
    """

    def __init__(
        self, images: list[Volume], directions: list[Array], box: Volume, settings: _LevelSettings
    ) -> None:
        self.images = _blurred_alike(images, settings.blur_sigma_mm)
        #: d_1 and d_2.
        self.directions = directions

        zoom = np.minimum(voxel_edges(box.affine) / settings.least_voxel_mm, 1)
        self.shape = tuple(np.ceil(box.data.shape * zoom).astype(int))
        to_box = np.diag([*np.divide(box.data.shape, self.shape), 1.0])
        to_box[:3, 3] = (to_box.diagonal()[:3] - 1) / 2
        affine = box.affine @ to_box
        self.edges = voxel_edges(affine).astype(np.float32)
        self.points = grid_points(self.shape, affine).astype(np.float32)
        self.centre = self.points.mean(axis=0)

        #: A voxel's edge in mm along the PE axis.
        self.pe_edge = self.edges[2]
        #: The unit vector e (3,).
        self.pe_vector = affine[:3, 2] / self.pe_edge
        #: Two unit vectors (2, 3) at right angles to it.
        self.across_pe = np.linalg.svd(self.pe_vector[None])[2][1:]

        #: The grid of u has one more entry on each PE line, and starts half a voxel early.
        self.face_shape = (*self.shape[:2], self.shape[2] + 1)
        self.face_affine = affine.copy()
        self.face_affine[:3, 3] -= affine[:3, 2] / 2

    def _sample(self, index: int, u: Array, motion: Array) -> _Sampled:
        """Image ``index`` at the points M x + u(x) d of all voxels x."""
        image = self.images[index]
        direction = self.directions[index].astype(np.float32)
        to_voxels = np.linalg.inv(image.affine).astype(np.float32)
        displacements = (u[..., 1:] + u[..., :-1]).reshape(-1, 1) / 2 * direction
        points = apply_affine(motion.astype(np.float32), self.points) + displacements
        voxels = apply_affine(to_voxels, points).T
        last_voxel = np.array(image.data.shape, np.float32)[:, None] - 1.001
        depth = np.minimum(voxels, last_voxel - voxels).min(axis=0)
        values, voxel_gradient = trilinear(image.data, np.clip(voxels, 0, last_voxel))
        return _Sampled(
            values=values.reshape(self.shape),
            gradient=(to_voxels[:3, :3].T @ voxel_gradient).reshape(3, *self.shape),
            jacobian=1 + float(direction @ self.pe_vector) * np.diff(u) / self.pe_edge,
            inside=np.clip(1 + 2 * depth, 0, 1).reshape(self.shape),
        )

    def _gain(self, first: Array, second: Array, inside: Array) -> Array:
        """The gain g: the ratio of the two unwarped images' local means, which is 1 in the air."""

        def local_mean(image: Array) -> Array:
            sigma = _GAIN_SIGMA_MM / self.edges
            return ndimage.gaussian_filter(inside * image, sigma, truncate=2.5) + _GAIN_OFFSET

        return local_mean(first) / local_mean(second)

    def _robust_weight(self, mismatch: Array, brightness: Array, inside: Array) -> Array:
        """The weight w. It makes a small mismatch relative to the brightness, and caps a large one.

        However large the mismatch is, w times it stays under `_OUTLIER_SHARE`.
        """
        sigma = _BRIGHTNESS_SIGMA_MM / self.edges
        scale = 0.5 + 0.5 * ndimage.gaussian_filter(np.abs(brightness), sigma)
        return inside / np.hypot(scale, mismatch / _OUTLIER_SHARE)

    def residual(self, u: Array, motion: Array) -> _Residual:
        """The weighted mismatch of the two unwarped images, linearised at ``u`` and ``motion``."""
        first = self._sample(0, u, np.eye(4))
        second = self._sample(1, u, motion)
        inside = first.inside * second.inside
        unwarped_1 = first.values * first.jacobian
        unwarped_2 = second.values * second.jacobian
        gain = self._gain(unwarped_1, unwarped_2, inside)
        mismatch = unwarped_1 - gain * unwarped_2
        weight = self._robust_weight(mismatch, (unwarped_1 + gain * unwarped_2) / 2, inside)

        # u acts in two ways. The mean of a voxel's faces moves the points that are sampled.
        direction_1 = self.directions[0].astype(np.float32)
        direction_2 = self.directions[1].astype(np.float32)
        gradient_1 = first.gradient * (weight * first.jacobian)
        gradient_2 = second.gradient * (weight * gain * second.jacobian)
        by_mean = np.tensordot(direction_1, gradient_1, 1)
        by_mean = by_mean - np.tensordot(direction_2, gradient_2, 1)
        # The difference of its faces changes the Jacobians.
        polarity_1 = float(direction_1 @ self.pe_vector)
        polarity_2 = float(direction_2 @ self.pe_vector)
        by_difference = first.values * polarity_1 - gain * second.values * polarity_2
        by_difference *= weight / self.pe_edge

        # The motion moves only the second image's points.
        by_position = -gradient_2.reshape(3, -1)
        by_translation = self.across_pe @ by_position
        levers = (self.points - self.centre).T / ROTATION_RADIUS_MM
        by_rotation = np.cross(levers, by_position, axis=0)
        return _Residual(
            values=weight * mismatch,
            by_lower_face=by_mean / 2 - by_difference,
            by_upper_face=by_mean / 2 + by_difference,
            by_motion=np.concatenate([by_translation, by_rotation], dtype=np.float32),
        )


def _gauss_newton_step(
    level: _Level, u: Array, motion: Array, smoothness: float
) -> tuple[Array, Array]:
    """The displacement ``u`` and the ``motion`` (4, 4) after one step."""
    change = _NormalEquations(level, u, motion, smoothness).solve()
    # The images are linear in the displacement only within about a voxel.
    change = np.clip(change, -level.pe_edge, level.pe_edge)
    u_change = change[: u.size].reshape(u.shape)
    translation = change[u.size : u.size + 2] @ level.across_pe
    rotation = change[u.size + 2 :] / ROTATION_RADIUS_MM
    return u + u_change, rigid_matrix(np.r_[translation, rotation], level.centre) @ motion


class _NormalEquations:
    """The equations H x = -gradient of one Gauss-Newton step.

    x has the change of u at every face, and then that of the motion's five parameters, all in mm.
    With A for the residual's derivatives, H is A'A plus the Hessian of the penalties. It is never
    formed.
    """

    def __init__(self, level: _Level, u: Array, motion: Array, smoothness: float) -> None:
        self._level = level
        self._u = u
        self._smoothness = smoothness
        self._residual = level.residual(u, motion)

        # Along a PE line, both penalties are functions of the difference of u across each voxel.
        # These are their first and second derivatives (x, y, z) by that difference.
        differences = np.diff(u)
        largest_polarity = max(abs(direction @ level.pe_vector) for direction in level.directions)
        slope = np.abs(differences / level.pe_edge * largest_polarity)
        beyond_fold_slope = differences * (1 - _FOLD_SLOPE / np.maximum(slope, _FOLD_SLOPE))
        roughness_hessian = np.float32(smoothness) / level.pe_edge**2
        self._pe_hessian = (
            roughness_hessian + (slope > _FOLD_SLOPE) * np.float32(_FOLD_WEIGHT) / level.pe_edge**2
        )
        fold_hessian = self._pe_hessian - roughness_hessian
        self._pe_gradient = roughness_hessian * differences + fold_hessian * beyond_fold_slope

    def solve(self) -> Array:
        """An approximate x, by preconditioned conjugate gradients."""
        shape = (self._u.size + _MOTION_PARAMETERS,) * 2
        hessian = LinearOperator(shape, self._hessian_times, dtype=np.float32)
        preconditioner = LinearOperator(shape, self._preconditioner(), dtype=np.float32)
        gradient = self._gradient(self._residual.values, self._pe_gradient, self._u)
        x, _ = cg(
            hessian, -gradient, rtol=_CG_TOLERANCE, maxiter=_CG_MOST_ITERATIONS, M=preconditioner
        )
        return x

    def _gradient(self, residuals: Array, pe_gradient: Array, u: Array) -> Array:
        """The objective's gradient by x, from its three sources.

        They are A' times the voxels' ``residuals``, the roughness of ``u`` across the PE lines, and
        ``pe_gradient``, which is the penalties' derivative by the differences along those lines.
        """
        linear = self._residual
        by_face = _sum_on_faces(linear.by_lower_face * residuals, linear.by_upper_face * residuals)
        by_face = by_face + self._roughness_gradient_across_pe(u)
        by_face[..., 1:] += pe_gradient
        by_face[..., :-1] -= pe_gradient
        return np.concatenate([by_face.ravel(), linear.by_motion @ residuals.ravel()])

    def _hessian_times(self, x: Array) -> Array:
        """H x, which is the change of the linearised objective's gradient under a step x."""
        linear = self._residual
        u_change = x[: self._u.size].reshape(self._u.shape)
        motion_change = x[self._u.size :]
        residuals = (
            linear.by_lower_face * u_change[..., :-1] + linear.by_upper_face * u_change[..., 1:]
        )
        residuals += (motion_change @ linear.by_motion).reshape(self._level.shape)
        return self._gradient(residuals, self._pe_hessian * np.diff(u_change), u_change)

    def _roughness_gradient_across_pe(self, u: Array) -> Array:
        """smoothness (L u + bending^2 L L u), where L is minus the Laplacian across the PE axis."""
        edges = self._level.edges
        curvature = _minus_laplacian_across_pe(u, edges)
        biharmonic = _minus_laplacian_across_pe(curvature, edges)
        return self._smoothness * (curvature + _BENDING_MM**2 * biharmonic)

    def _preconditioner(self) -> Callable[[Array], Array]:
        """A function that applies the inverse of a block-diagonal approximation of H.

        Each PE line has a tridiagonal block, in which L is replaced by its diagonal. The motion has
        a block of 5 by 5.
        """
        lower = self._residual.by_lower_face
        upper = self._residual.by_upper_face
        laplacian_diagonal = 2 * (self._level.edges[:2] ** -2).sum()
        roughness_across_pe = (
            self._smoothness * laplacian_diagonal * (1 + _BENDING_MM**2 * laplacian_diagonal)
        )
        diagonal = _sum_on_faces(lower**2 + self._pe_hessian, upper**2 + self._pe_hessian)
        diagonal = diagonal + roughness_across_pe
        # All lines are factorised as one long system. A zero after each keeps it from the next.
        off_diagonal = np.pad(lower * upper - self._pe_hessian, [(0, 0), (0, 0), (0, 1)])
        ldl_factors = lapack.spttrf(diagonal.ravel(), off_diagonal.ravel()[:-1])[:2]
        by_motion = self._residual.by_motion
        inverse_motion_block = np.linalg.pinv(by_motion @ by_motion.T)
        faces = self._u.size

        def precondition(x: Array) -> Array:
            u_part = lapack.spttrs(*ldl_factors, x[:faces])[0]
            return np.concatenate([u_part.ravel(), inverse_motion_block @ x[faces:]])

        return precondition


def _sum_on_faces(to_lower: Array, to_upper: Array) -> Array:
    """For each face (x, y, z + 1), the sum of what the voxels (x, y, z) beside it give it."""
    faces = np.zeros((*to_lower.shape[:2], to_lower.shape[2] + 1), np.float32)
    faces[..., :-1] = to_lower
    faces[..., 1:] += to_upper
    return faces


def _minus_laplacian_across_pe(u: Array, edges: Array) -> Array:
    """Minus the sum of the second derivatives of ``u`` along the first two axes, per mm squared."""
    stencil = np.array([-1, 2, -1])
    along_x = ndimage.correlate1d(u, stencil / edges[0] ** 2, 0, mode="nearest")
    along_y = ndimage.correlate1d(u, stencil / edges[1] ** 2, 1, mode="nearest")
    return along_x + along_y
