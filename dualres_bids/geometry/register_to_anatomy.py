"""Rigid registration of a BOLD reference image to an anatomical image (docs/raw.md).

Both images lose their coil shading. Their mutual information is then maximised from coarse to
fine, from several starts. Any two heads match in outline, so the result is judged by what the
search did not aim at: whether the folds of the cortex coincide.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .brain import without_bridges
from .grids import Array, Volume, apply_affine, voxel_edges
from .resampling import coarsened, flattened, interpolate, spread_voxels
from .rigid import displacement, rigid_matrix

#: Each level's blur in mm, and how many voxels it samples.
_LEVELS = ((4.0, 4_000), (2.0, 10_000), (0.0, 40_000))
_BINS = 32
_SURROUND_MM = 9.0
#: One unit of the search turns a point at this radius by a millimetre.
_RADIUS_MM = 60.0
#: The likeness from which a registration is right.
TRUSTED = 0.07
#: Detail is compared at this scale, between these depths: the cortex is what tells people apart.
_DETAIL_MM, _DEPTHS_MM, _LEAST_VOXELS = 3.0, (5.0, 20.0), 1000
_NUDGES = 12.0 * np.array([[0, 0, 1], [0, 0, -1], [0, 1, 0], [0, -1, 0]])


@dataclass(frozen=True)
class Coregistration:
    """The ``motion`` (4, 4) onto the anatomy, and the ``likeness`` of the two images' detail."""

    motion: Array
    likeness: float

    @property
    def trusted(self) -> bool:
        """Whether the images show one brain, in one place."""
        return self.likeness >= TRUSTED


def _blurred(volume: Volume, sigma: float) -> Array:
    return ndimage.gaussian_filter(volume.data, sigma / voxel_edges(volume.affine), mode="nearest")


def _binned(values: Array, sample: Array) -> Array:
    """Values on the histogram's scale, whose top is the bright end of the ``sample``."""
    return np.clip(values / (np.percentile(sample, 99.5) + 1e-30), 0, 1) * (_BINS - 1.001)


def _trilinear(data: Array, voxels: Array) -> tuple[Array, Array]:
    """Values (n,) and their gradients (3, n) at ``voxels`` (3, n), which lie within the grid."""
    low = voxels.astype(np.intp)
    x, y, z = (voxels - low).astype(np.float32)
    strides = np.array([data.shape[1] * data.shape[2], data.shape[2], 1])
    c = data.ravel()[strides @ low + (np.argwhere(np.ones((2, 2, 2))) @ strides)[:, None]]
    dz = c[1::2] - c[::2]
    c = c[::2] + z * dz
    dy, dz = c[1::2] - c[::2], dz[::2] + y * (dz[1::2] - dz[::2])
    c = c[::2] + y * dy
    dx = c[1] - c[0]
    return c[0] + x * dx, np.array([dx, dy[0] + x * (dy[1] - dy[0]), dz[0] + x * (dz[1] - dz[0])])


@dataclass(frozen=True)
class _Level:
    """The run's ``bins`` at ``points`` (n, 3), and the binned ``anatomy``, at one blur."""

    points: Array
    bins: Array
    anatomy: Volume

    def information(self, motion: Array) -> tuple[float, Array]:
        """The mutual information, and its gradient (n, 3) with respect to each moved point."""
        to_voxels = np.linalg.inv(self.anatomy.affine)
        voxels = apply_affine(to_voxels @ motion, self.points).T
        top = np.array(self.anatomy.data.shape)[:, None] - 1.001
        # A point fades as it leaves the anatomical image, so that the score has no steps.
        weights = np.clip(np.minimum(voxels, top - voxels).min(axis=0), 0, 1)
        values, slopes = _trilinear(self.anatomy.data, np.clip(voxels, 0, top))
        low = values.astype(np.intp)
        cells, share = _BINS * self.bins + low, (values - low) * weights
        counts = np.bincount(cells, weights - share, _BINS**2) + np.bincount(
            cells + 1, share, _BINS**2
        )
        joint = ndimage.gaussian_filter(counts.reshape(_BINS, _BINS), 0.8) + 1e-3
        ratio = np.log(joint * joint.sum() / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
        pull = ndimage.gaussian_filter(ratio, 0.8).ravel()
        forces = (weights * (pull[cells + 1] - pull[cells]) * slopes).T @ to_voxels[:3, :3]
        return float((joint * ratio).sum()) / len(weights), forces / len(weights)

    def climb(self, start: Array) -> tuple[float, Array]:
        """The nearest peak's height and motion."""
        from scipy.optimize import minimize  # Slow to import.

        centre = apply_affine(start, self.points.mean(axis=0))

        def motion_at(x: Array) -> Array:
            return rigid_matrix(np.r_[x[:3], x[3:] / _RADIUS_MM], centre) @ start

        def cost(x: Array) -> tuple[float, Array]:
            score, forces = self.information(motion_at(x))
            moments = (apply_affine(motion_at(x), self.points) - centre - x[:3]).T @ forces
            torque = (moments - moments.T)[[1, 2, 0], [2, 0, 1]]
            return -100 * score, -100 * np.r_[forces.sum(axis=0), torque / _RADIUS_MM]

        limits = {"maxfun": 50, "maxls": 6, "ftol": 1e-6, "gtol": 2e-3}
        found = minimize(cost, np.zeros(6), jac=True, method="L-BFGS-B", options=limits)
        return -found.fun / 100, motion_at(found.x)


class Anatomy:
    """An anatomical image, prepared for registering runs to it."""

    def __init__(self, image: Volume) -> None:
        image = coarsened(image, 2.0)
        tissue = image.data > np.median(image.data[image.data >= image.data.mean()]) / 2
        self._image = flat = flattened(image, tissue, 20.0)
        # From afar the scalp's edge would pass for the brain's, so the first level does without.
        rough = coarsened(flat, 3.0)
        edges = voxel_edges(rough.affine)
        brain = without_bridges(rough.data > 0.6, edges)
        near = ndimage.distance_transform_edt(~brain, edges) <= 4
        self._centre = spread_voxels(rough.within(brain))[0].mean(axis=0)
        self._blurs = []
        for source, (sigma, _) in zip((rough.within(near), flat, flat), _LEVELS, strict=True):
            data = _blurred(source, max(sigma, 1.0))
            grey = _binned(data, data[data > 0.5]).astype(np.float32)
            self._blurs.append(Volume(grey, source.mask, source.affine))

    def _levels(self, run: Volume) -> list[_Level]:
        edges = voxel_edges(run.affine)
        near = np.argwhere(ndimage.distance_transform_edt(~run.mask, edges) <= _SURROUND_MM)
        rng, levels = np.random.default_rng(0), []
        # Points on a lattice would favour the places where it meets the anatomy's.
        voxels = rng.choice(near, _LEVELS[-1][1]) + rng.uniform(-0.5, 0.5, (_LEVELS[-1][1], 3))
        voxels = voxels.clip(0, np.array(run.mask.shape) - 1)
        for (sigma, count), anatomy in zip(_LEVELS, self._blurs, strict=True):
            values = ndimage.map_coordinates(_blurred(run, sigma), voxels[:count].T, order=1)
            bins = np.rint(_binned(values, values)).astype(np.intp)
            levels.append(_Level(apply_affine(run.affine, voxels[:count]), bins, anatomy))
        return levels

    def _detail_match(self, run: Volume, motion: Array) -> float:
        """How much better the anatomy correlates with the run's detail here than 5 mm away.

        Fluid may be bright or dark in the run, so brightness is mapped by a broken line.
        """
        depth = ndimage.distance_transform_edt(
            ndimage.binary_fill_holes(run.mask), voxel_edges(run.affine)
        )
        core = run.mask & (depth > _DEPTHS_MM[0]) & (depth < _DEPTHS_MM[1])
        if core.sum() < _LEAST_VOXELS:
            return 0.0
        own = coarsened(Volume(run.data * core, core, motion @ run.affine), 2.5)
        share = coarsened(Volume(core, core, run.affine), 2.5).data
        own = own.within(share > 0.99).cropped()
        points, width = own.points, _DETAIL_MM / voxel_edges(own.affine)

        def smoothed(values: Array, widths: int = 1) -> Array:
            spread = own.filled(values.astype(np.float32)).data
            return ndimage.gaussian_filter(spread, widths * width, truncate=2.5)[own.mask]

        weight = smoothed(np.ones(len(points)))

        def detail(values: Array) -> Array:
            return values - smoothed(values) / weight

        # A lesion's sharp edge must not outweigh the rest of the brain.
        wanted = detail(own.values)
        energy = smoothed(wanted**2, 2) / smoothed(np.ones(len(points)), 2) + 1e-30
        counts = np.minimum(np.median(energy) / energy, 1)
        wanted = counts * np.tanh(wanted / (3 * np.median(np.abs(wanted)) + 1e-30))

        def correlation(shift: Array) -> float:
            grey = interpolate(self._blurs[-1], points + shift)
            knots = np.quantile(grey, [0, 0.08, 0.3, 0.6])
            design = np.column_stack([counts * detail(np.maximum(grey, at)) for at in knots])
            fitted = design @ np.linalg.lstsq(design, wanted)[0]
            return float(np.linalg.norm(fitted) / (np.linalg.norm(wanted) + 1e-30))

        around = [correlation(5 * way) for way in (*np.eye(3), *-np.eye(3))]
        return correlation(np.zeros(3)) - float(np.mean(around))

    def register(self, reference: Volume, starts: Sequence[Array]) -> Coregistration:
        """Register a reference image whose mask is the brain's, searching from each of ``starts``.

        Its data must go on beyond that mask. If the result is not trusted, more starts are tried.
        """
        run = flattened(reference, reference.mask, 15.0)
        coarse, middle, fine = self._levels(run)
        centre = coarse.points.mean(axis=0)

        def search(motions: Sequence[Array]) -> Coregistration:
            peaks: list[Array] = []
            for _, motion in map(coarse.climb, motions):
                if all(displacement(run, np.linalg.inv(peak) @ motion) > 2 for peak in peaks):
                    peaks.append(motion)
            best = max(map(middle.climb, peaks), key=lambda end: end[0])[1]
            motion = fine.climb(fine.climb(best)[1])[1]
            # Another person's brain matches its mirror image as well as itself.
            mirror = np.diag([-1.0, 1, 1, 1])
            mirror[0, 3] = 2 * apply_affine(motion, centre)[0]
            mirrored = middle.climb(coarse.climb(mirror @ motion)[1])[1]
            own, other = (self._detail_match(run, each) for each in (motion, mirrored))
            return Coregistration(motion, own - max(other, 0) / 2)

        def shifted(motion: Array, shift: Array) -> Array:
            return rigid_matrix(np.r_[shift, 0, 0, 0], centre) @ motion

        found = search(
            [shifted(start, nudge) for start in starts for nudge in (np.zeros(3), *_NUDGES[:2])]
        )
        if found.trusted:
            return found
        centred = [
            shifted(np.eye(4), self._centre - centre + (0, 0, up)) for up in (-15, 0, 15, 30)
        ]
        wider = search([*centred, *(shifted(starts[0], 2 * nudge) for nudge in _NUDGES)])
        return max(found, wider, key=lambda each: each.likeness)
