"""Rigid registration of a BOLD reference image, or of another scan, to the anatomy (docs/research/raw.md).

Both images lose their coil shading. The mutual information of their brightness finds the head
from afar, and that of their local contrast then places it. Any two heads match in outline, so the
result is judged by whether the folds of the cortex coincide, and better than in a mirror.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .brain import evenly_lit, without_bridges, without_speckle
from .grids import Array, Volume, apply_affine, voxel_edges
from .information import Level, Match, brightness, scattered, squashed
from .resampling import blurred, coarsened, flattened, interpolate, smooth, spread_voxels
from .rigid import displacement, rigid_matrix

#: Each level of brightness has a blur in mm, and samples so many voxels out to this distance.
_BRIGHTNESS = ((4.0, 4_000), (2.0, 10_000))
_SURROUND_MM = 9.0
#: Each level of contrast has two blurs, and samples so many voxels from this depth on.
_CONTRAST = ((2.0, 8.0, 3_000), (0.0, 4.0, 30_000))
_RIM_MM = 3.1
#: Starts are compared on so many of those voxels.
_FEW = 6_000
#: For another anatomical image: the blur in mm and the samples of each level of brightness.
_UNDISTORTED = (4.0, 3_000), (2.0, 8_000), (1.0, 30_000)
#: If that is not found at once, its search also starts from these nods in radians.
_NODS = -0.35, 0.35
#: The likeness from which a run's registration is right, and that of another anatomical image.
TRUSTED = 0.09
_TRUSTED_IMAGE = 0.06
#: Detail is compared at this scale, between these depths: the cortex is what tells people apart.
_DETAIL_MM = 3.0
_DEPTHS_MM = (5.0, 20.0)
_LEAST_VOXELS = 1000
_WAYS = np.array([[0, 0, 1], [0, 0, -1], [0, 1, 0], [0, -1, 0]])
#: Parts of a match count as independent in cubes of this edge.
_CUBE_MM = 20.0


@dataclass(frozen=True)
class Coregistration:
    """The ``motion`` (4, 4) onto the anatomy, and the ``likeness`` of the two images' detail."""

    motion: Array
    likeness: float
    needed: float = TRUSTED

    @property
    def trusted(self) -> bool:
        """Whether the images show one brain, in one place."""
        return self.likeness >= self.needed


def _depth(run: Volume) -> Array:
    return ndimage.distance_transform_edt(
        ndimage.binary_fill_holes(run.mask), voxel_edges(run.affine)
    )


def _mirrored(motion: Array, centre: Array) -> Array:
    """The ``motion``, and then left for right about where it puts the ``centre``."""
    mirror = np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = 2 * apply_affine(motion, centre)[0]
    return mirror @ motion


def _upper_centre(points: Array) -> Array:
    """The centre of a brain's upper 90 mm. Below that, an image may have the neck or nothing."""
    return points[points[:, 2] > points[:, 2].max() - 90].mean(axis=0)


class RegistrationTarget:
    """An anatomical image, prepared for registering runs to it."""

    def __init__(self, image: Volume) -> None:
        flat = evenly_lit(coarsened(without_speckle(image), 2.0))
        # From afar the scalp's edge would pass for the brain's, so the first level does without.
        rough = coarsened(flat, 3.0)
        edges = voxel_edges(rough.affine)
        brain = without_bridges(rough.data > 0.6, edges)
        near = ndimage.distance_transform_edt(~brain, edges) <= 4
        self._centre = spread_voxels(rough.within(brain))[0].mean(axis=0)

        def contrast(source: Volume, inner: float, outer: float) -> Volume:
            source = replace(source, data=np.minimum(source.data, 1.4))  # Fat is brighter.
            data = blurred(source, np.hypot(inner, 1.0)) - blurred(source, outer)
            return replace(source, data=squashed(data, data[source.data > 0.6]).astype(np.float32))

        self._flat = flat
        self._grey = brightness(flat, 1.0)
        #: Positions (n, 3) in the brain, roughly.
        self.brain_points = rough.within(brain).points
        sources = zip((rough.within(near), flat), _BRIGHTNESS, strict=True)
        self._brightness = [brightness(source, sigma) for source, (sigma, _) in sources]
        sources_ = zip((rough, flat), _CONTRAST, strict=True)
        self._contrast = [contrast(source, *level[:2]) for source, level in sources_]

    def _by_brightness(self, run: Volume) -> list[Level]:
        near = ndimage.distance_transform_edt(~run.mask, voxel_edges(run.affine)) <= _SURROUND_MM
        return [
            Level.of_brightness(replace(run, mask=near), sigma, count, anatomy)
            for (sigma, count), anatomy in zip(_BRIGHTNESS, self._brightness, strict=True)
        ]

    def _by_contrast(self, run: Volume) -> list[Level]:
        """Within the brain only, since shading and dropout move a run's outline."""
        brain = run.within(run.mask)
        core = run.mask & (_depth(run) > _RIM_MM)
        levels = []
        for (inner, outer, count), anatomy in zip(_CONTRAST, self._contrast, strict=True):
            voxels = scattered(core if core.any() else run.mask, count)
            contrast = (smooth(brain, inner) - smooth(brain, outer)) * run.mask
            values = ndimage.map_coordinates(contrast, voxels.T, order=1)
            bins = np.rint(squashed(values, values)).astype(np.intp)
            levels.append(Level(apply_affine(run.affine, voxels), bins, anatomy))
        return levels

    def _detail_match(self, run: Volume, motion: Array) -> float:
        """How much better the anatomy correlates with the run's detail here than 5 mm away.

        Fluid may be bright or dark in the run, so brightness is mapped by a broken line.
        """
        depth = _depth(run)
        core = run.mask & (depth > _DEPTHS_MM[0]) & (depth < _DEPTHS_MM[1])
        if core.sum() < _LEAST_VOXELS:
            return 0.0
        own = coarsened(Volume(run.data * core, core, motion @ run.affine), 2.5)
        share = coarsened(Volume(core, core, run.affine), 2.5).data
        own = own.within(share > 0.99).cropped()
        points = own.points
        width = _DETAIL_MM / voxel_edges(own.affine)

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
            grey = interpolate(self._grey, points + shift)
            knots = np.quantile(grey, [0, 0.08, 0.3, 0.6])
            design = np.column_stack([counts * detail(np.maximum(grey, at)) for at in knots])
            fitted = design @ np.linalg.lstsq(design, wanted)[0]
            return float(np.linalg.norm(fitted) / (np.linalg.norm(wanted) + 1e-30))

        around = [correlation(5 * way) for way in (*np.eye(3), *-np.eye(3))]
        return correlation(np.zeros(3)) - float(np.mean(around))

    def _judged(self, image: Volume, motion: Array, mirrored: Array) -> Coregistration:
        """Another person's brain matches its mirror image as well as itself."""
        own, other = (self._detail_match(image, each) for each in (motion, mirrored))
        return Coregistration(motion, own - max(other, 0))

    def matcher(self, reference: Volume) -> Callable[[Callable[[Array], Array], Array], Match]:
        """What matches a run near a start (4, 4), once a function has moved its points (n, 3).

        Every match has the same samples of the run, so that no interpolation favours one.
        """
        level = self._by_contrast(flattened(reference, reference.mask, 15.0))[-1]
        cubes = np.unique(level.points // _CUBE_MM, axis=0, return_inverse=True)[1].ravel()
        return lambda move, start: replace(level, points=move(level.points)).match(start, cubes)

    def register(self, reference: Volume, starts: Sequence[Array]) -> Coregistration:
        """Register a reference image whose mask is the brain's, searching from each of ``starts``.

        Its data must go on beyond that mask. If the result is not trusted, more starts are tried.
        """
        run = flattened(reference, reference.mask, 15.0)
        (coarse, middle) = self._by_brightness(run)
        (broad, fine) = self._by_contrast(run)
        quick = replace(fine, points=fine.points[:_FEW], bins=fine.bins[:_FEW])
        centre = coarse.points.mean(axis=0)

        def distinct(motions: Sequence[Array]) -> list[Array]:
            kept: list[Array] = []
            for motion in motions:
                if all(displacement(run, np.linalg.inv(other) @ motion) > 2 for other in kept):
                    kept.append(motion)
            return kept

        def best(level: Level, motions: Sequence[Array]) -> Array:
            return max(map(level.climb, distinct(motions)), key=lambda end: end[0])[1]

        def placed(far: Sequence[Array], near: Sequence[Array]) -> Array:
            """A slab has too little outline, so a start that may be ``near`` is also kept."""
            near = distinct([best(middle, [coarse.climb(each)[1] for each in far]), *near])
            return best(quick, [*near, *(broad.climb(each)[1] for each in near)])

        def search(far: Sequence[Array], near: Sequence[Array]) -> Coregistration:
            motion = fine.climb(placed(far, near))[1]
            mirrored = _mirrored(motion, centre)
            return self._judged(run, motion, placed([mirrored], [mirrored]))

        def shifted(motion: Array, shift: Array) -> Array:
            return rigid_matrix(np.r_[shift, 0, 0, 0], centre) @ motion

        nudges = (np.zeros(3), *(12 * _WAYS[:2]))
        found = search([shifted(start, nudge) for start in starts for nudge in nudges], starts)
        if found.trusted:
            return found
        centred = [
            shifted(np.eye(4), self._centre - centre + (0, 0, up)) for up in (-15, 0, 15, 30)
        ]
        far, near = ([shifted(starts[0], size * way) for way in _WAYS] for size in (24, 5))
        wider = search([*centred, *far], near)
        return max(found, wider, key=lambda each: each.likeness)

    def register_image(self, image: Volume) -> Coregistration:
        """Register another anatomical image of any contrast, wherever its scanner had the head.

        It is not distorted as a run is, so the brain's outline and the skull help to place it.
        """
        head = evenly_lit(coarsened(without_speckle(image.cropped(6)), 2.0))
        edges = voxel_edges(head.affine)
        brain = replace(head, mask=without_bridges(head.data > 0.5, edges))
        if not brain.mask.any():
            return Coregistration(np.eye(4), 0.0)
        near = ndimage.distance_transform_edt(~brain.mask, edges) <= _SURROUND_MM
        coarse, middle, fine = (
            Level.of_brightness(replace(head, mask=near), sigma, n, brightness(self._flat, sigma))
            for sigma, n in _UNDISTORTED
        )
        centre = coarse.points.mean(axis=0)
        upper = _upper_centre(brain.points)

        def search(starts: Sequence[Array]) -> Coregistration:
            best = max(map(coarse.climb, starts), key=lambda end: end[0])[1]
            motion = fine.climb(middle.climb(best)[1])[1]
            mirrored = middle.climb(_mirrored(motion, centre))[1]
            return replace(self._judged(brain, motion, mirrored), needed=_TRUSTED_IMAGE)

        def centred(up: float, nod: float) -> Array:
            shift = _upper_centre(self.brain_points) - upper + (0, 0, up)
            return rigid_matrix(np.r_[shift, nod, 0, 0], upper)

        found = search([np.eye(4), centred(0, 0)])
        if found.trusted:
            return found
        wider = search([centred(up, nod) for up in (-25, 0, 25) for nod in (0, *_NODS)])
        return max(found, wider, key=lambda each: each.likeness)
