"""Rigid registration of a BOLD reference image, or of another scan, to the anatomy.

Both images first lose their coil shading. The motion maximises mutual information, as
`information.py` defines it: first that of the images' brightness, which finds the head from afar,
and then that of their local contrast (a difference of two blurs), which places it.

Any two heads match in outline, so the result is judged by another measure. With r for the
correlation of the two images' fine detail in the cortex,

    match    = r at the motion - the mean of r at six shifts of 5 mm from it
    likeness = match - max(the match of the mirror image, registered likewise, 0)

The registration is trusted if the likeness reaches a threshold. The method is ours, and
docs/method/raw.md describes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .brain import BRIGHTEST_TISSUE, TISSUE_BRIGHTNESS, evenly_lit, without_bridges, without_speckle
from .grids import Array, Volume, apply_affine, voxel_edges
from .information import (
    Level,
    Match,
    Sampling,
    binned_brightness,
    contrast_in_bins,
    random_positions,
    soft_clipped,
)
from .resampling import blurred, coarsened, flattened, interpolate, smooth, spread_voxels
from .rigid import displacement, rigid_matrix

#: A run's registration is trusted from this likeness on. It was chosen on the images of the tables
#: "registration" and "strangers" in docs/evidence/maps.md.
TRUSTED_LIKENESS = 0.09
#: That of another anatomical image is trusted from this likeness on. It was set by judgement, and
#: the table "other_images" of docs/evidence/names.md tests it.
_TRUSTED_IMAGE = 0.06

# The constants below were set by judgement. The same tables test them.

#: Detail is what an image has beyond a Gaussian of this sigma.
_DETAIL_SIGMA_MM = 3.0
#: It is compared in the cortex, which tells people apart: from this depth in the brain,
_SHALLOWEST_MM = 5.0
#: to this one.
_DEEPEST_MM = 20.0
#: With fewer voxels than this at those depths, the match is zero.
_FEWEST_VOXELS = 1000
#: The correlation at a motion is compared with that at shifts of this length from it.
_CONTROL_SHIFT_MM = 5


class _ContrastSampling(NamedTuple):
    """A level of local contrast: the difference of two Gaussians, sampled at so many ``points``."""

    inner_sigma_mm: float
    outer_sigma_mm: float
    points: int


#: A run's two levels of brightness.
_COARSE_BRIGHTNESS = Sampling(sigma_mm=4.0, points=4_000)
_FINE_BRIGHTNESS = Sampling(sigma_mm=2.0, points=10_000)
#: A run's two levels of local contrast.
_COARSE_CONTRAST = _ContrastSampling(inner_sigma_mm=2.0, outer_sigma_mm=8.0, points=3_000)
_FINE_CONTRAST = _ContrastSampling(inner_sigma_mm=0.0, outer_sigma_mm=4.0, points=30_000)
#: Starts are compared on only so many of the last level's points.
_QUICK_POINTS = 6_000
#: The three levels of brightness for another anatomical image.
_IMAGE_LEVELS = (
    Sampling(sigma_mm=4.0, points=3_000),
    Sampling(sigma_mm=2.0, points=8_000),
    Sampling(sigma_mm=1.0, points=30_000),
)
#: Brightness is sampled in the brain, and up to this far outside it.
_SURROUND_MM = 9.0
#: Local contrast is sampled in the brain from this depth on.
_RIM_MM = 3.1
#: A run's shading is its mean under a Gaussian of this sigma.
_RUN_SHADING_SIGMA_MM = 15.0
#: Two starts that lie no further apart than this (rms) count as one.
_DISTINCT_MM = 2
#: The directions in which starts are shifted: up, down, forwards and backwards.
_DIRECTIONS = np.array([[0, 0, 1], [0, 0, -1], [0, 1, 0], [0, -1, 0]])
#: The wider search for another anatomical image starts from these pitches.
_PITCHES_RADIANS = (0, -0.35, 0.35)
#: Parts of a `Match` count as independent in cubes of this edge.
_CUBE_MM = 20.0


@dataclass(frozen=True)
class Coregistration:
    """The ``motion`` (4, 4) onto the anatomy, its ``likeness``, and the likeness ``needed``."""

    motion: Array
    likeness: float
    needed: float = TRUSTED_LIKENESS

    @property
    def trusted(self) -> bool:
        """Whether the images show one brain, in one place."""
        return self.likeness >= self.needed


class _RunLevels(NamedTuple):
    """The levels on which a run is registered. ``quick_contrast`` is part of ``fine_contrast``."""

    coarse_brightness: Level
    fine_brightness: Level
    coarse_contrast: Level
    quick_contrast: Level
    fine_contrast: Level


class RegistrationTarget:
    """An anatomical image, prepared for registering runs and other scans to it."""

    def __init__(self, image: Volume) -> None:
        flat = evenly_lit(coarsened(without_speckle(image), 2.0))
        rough = coarsened(flat, 3.0)
        edges = voxel_edges(rough.affine)
        brain = without_bridges(rough.data > TISSUE_BRIGHTNESS, edges)
        #: Positions (n, 3) in the brain, roughly.
        self.brain_points = rough.within(brain).points
        self._centre = spread_voxels(rough.within(brain))[0].mean(axis=0)
        self._flat = flat
        self._grey = binned_brightness(flat, 1.0)
        # From afar the scalp's edge would pass for the brain's, so the first level does without.
        without_scalp = rough.within(ndimage.distance_transform_edt(~brain, edges) <= 4)
        self._coarse_brightness = binned_brightness(without_scalp, _COARSE_BRIGHTNESS.sigma_mm)
        self._fine_brightness = binned_brightness(flat, _FINE_BRIGHTNESS.sigma_mm)
        self._coarse_contrast = _anatomical_contrast(rough, _COARSE_CONTRAST)
        self._fine_contrast = _anatomical_contrast(flat, _FINE_CONTRAST)

    def register(self, reference: Volume, starts: Sequence[Array]) -> Coregistration:
        """Register a run's reference image, searching from each of the motions ``starts`` (4, 4).

        The image's mask is the brain's, and its data must go on beyond that. If the result is not
        trusted, more starts are tried, and the result with the higher likeness is returned.
        """
        run = flattened(reference, reference.mask, _RUN_SHADING_SIGMA_MM)
        levels = self._levels_of(run)
        centre = levels.coarse_brightness.points.mean(axis=0)

        def search(far_starts: Sequence[Array], near_starts: Sequence[Array]) -> Coregistration:
            rough_motion = _rough_motion(run, levels, far_starts, near_starts)
            motion = levels.fine_contrast.maximise(rough_motion).motion
            mirrored = _mirrored(motion, centre)
            mirrored = _rough_motion(run, levels, [mirrored], [mirrored])
            return Coregistration(motion, self._likeness(run, motion, mirrored))

        def shifted(motion: Array, shift: Array) -> Array:
            return rigid_matrix(np.r_[shift, 0, 0, 0], centre) @ motion

        up_and_down = (np.zeros(3), *(12 * _DIRECTIONS[:2]))
        first = search([shifted(start, shift) for start in starts for shift in up_and_down], starts)
        if first.trusted:
            return first

        centred = [
            shifted(np.eye(4), self._centre - centre + (0, 0, up)) for up in (-15, 0, 15, 30)
        ]
        far = [shifted(starts[0], 24 * direction) for direction in _DIRECTIONS]
        near = [shifted(starts[0], 5 * direction) for direction in _DIRECTIONS]
        wider = search([*centred, *far], near)
        return max(first, wider, key=lambda result: result.likeness)

    def register_image(self, image: Volume) -> Coregistration:
        """Register another anatomical image of any contrast, wherever its scanner had the head.

        It is not distorted as a run is, so the brain's outline and the skull help to place it, and
        brightness alone is matched. If the result is not trusted, more starts are tried.
        """
        head = evenly_lit(coarsened(without_speckle(image.cropped(6)), 2.0))
        brain = replace(head, mask=without_bridges(head.data > 0.5, voxel_edges(head.affine)))
        if not brain.mask.any():
            return Coregistration(np.eye(4), 0.0)
        sampled = _with_surround(brain)
        coarse, middle, fine = (
            Level.of_brightness(sampled, sampling, binned_brightness(self._flat, sampling.sigma_mm))
            for sampling in _IMAGE_LEVELS
        )
        centre = coarse.points.mean(axis=0)
        upper_centre = _upper_centre(brain.points)

        def search(starts: Sequence[Array]) -> Coregistration:
            motion = coarse.best_motion(starts)
            motion = middle.maximise(motion).motion
            motion = fine.maximise(motion).motion
            mirrored = middle.maximise(_mirrored(motion, centre)).motion
            return Coregistration(motion, self._likeness(brain, motion, mirrored), _TRUSTED_IMAGE)

        def centred(up: float, pitch: float) -> Array:
            shift = _upper_centre(self.brain_points) - upper_centre + (0, 0, up)
            return rigid_matrix(np.r_[shift, pitch, 0, 0], upper_centre)

        first = search([np.eye(4), centred(0, 0)])
        if first.trusted:
            return first
        wider = search([centred(up, pitch) for up in (-25, 0, 25) for pitch in _PITCHES_RADIANS])
        return max(first, wider, key=lambda result: result.likeness)

    def matcher(self, reference: Volume) -> Callable[[Callable[[Array], Array], Array], Match]:
        """A function ``match(move, start)`` that registers a run whose points are first moved.

        ``move`` maps points (n, 3), as a correction of distortion does. The search is by fine local
        contrast, near the motion ``start`` (4, 4). Every match has the same samples of the run, so
        that no interpolation favours one.
        """
        run = flattened(reference, reference.mask, _RUN_SHADING_SIGMA_MM)
        level = _contrast_level(run, _without_rim(run), _FINE_CONTRAST, self._fine_contrast)
        cubes = np.unique(level.points // _CUBE_MM, axis=0, return_inverse=True)[1].ravel()

        def match(move: Callable[[Array], Array], start: Array) -> Match:
            return replace(level, points=move(level.points)).match(start, cubes)

        return match

    def _levels_of(self, run: Volume) -> _RunLevels:
        surrounded = _with_surround(run)
        core = _without_rim(run)
        fine = _contrast_level(run, core, _FINE_CONTRAST, self._fine_contrast)
        return _RunLevels(
            Level.of_brightness(surrounded, _COARSE_BRIGHTNESS, self._coarse_brightness),
            Level.of_brightness(surrounded, _FINE_BRIGHTNESS, self._fine_brightness),
            _contrast_level(run, core, _COARSE_CONTRAST, self._coarse_contrast),
            replace(fine, points=fine.points[:_QUICK_POINTS], bins=fine.bins[:_QUICK_POINTS]),
            fine,
        )

    def _likeness(self, image: Volume, motion: Array, mirrored: Array) -> float:
        """How much better an ``image`` matches under its ``motion`` than when ``mirrored``.

        Another person's brain matches about as well either way.
        """
        return self._detail_match(image, motion) - max(self._detail_match(image, mirrored), 0)

    def _detail_match(self, image: Volume, motion: Array) -> float:
        """How much better the anatomy correlates with an image's detail here than 5 mm away."""
        depth = _depth(image)
        shell = image.mask & (depth > _SHALLOWEST_MM) & (depth < _DEEPEST_MM)
        if shell.sum() < _FEWEST_VOXELS:
            return 0.0
        cortex = coarsened(Volume(image.data * shell, shell, motion @ image.affine), 2.5)
        share_in_shell = coarsened(Volume(shell, shell, image.affine), 2.5).data
        cortex = cortex.within(share_in_shell > 0.99).cropped()
        points = cortex.points
        sigma_in_voxels = _DETAIL_SIGMA_MM / voxel_edges(cortex.affine)

        def local_sum(values: Array, widening: int = 1) -> Array:
            grid = cortex.filled(values.astype(np.float32)).data
            sigma = widening * sigma_in_voxels
            return ndimage.gaussian_filter(grid, sigma, truncate=2.5)[cortex.mask]

        local_count = local_sum(np.ones(len(points)))

        def detail(values: Array) -> Array:
            return values - local_sum(values) / local_count

        # A lesion's sharp edge must not outweigh the rest of the brain. So places with more detail
        # than is usual get less weight, and large values are clipped.
        image_detail = detail(cortex.values)
        energy = local_sum(image_detail**2, 2) / local_sum(np.ones(len(points)), 2) + 1e-30
        weights = np.minimum(np.median(energy) / energy, 1)
        image_detail = weights * soft_clipped(image_detail, image_detail)

        def correlation(shift: Array) -> float:
            # Fluid may be bright or dark in the image. So this is the multiple correlation with a
            # piecewise linear function of the anatomy's brightness.
            grey = interpolate(self._grey, points + shift)
            knots = np.quantile(grey, [0, 0.08, 0.3, 0.6])
            design = np.column_stack([weights * detail(np.maximum(grey, knot)) for knot in knots])
            fitted = design @ np.linalg.lstsq(design, image_detail)[0]
            return float(np.linalg.norm(fitted) / (np.linalg.norm(image_detail) + 1e-30))

        controls = [correlation(_CONTROL_SHIFT_MM * axis) for axis in (*np.eye(3), *-np.eye(3))]
        return correlation(np.zeros(3)) - float(np.mean(controls))


def _anatomical_contrast(image: Volume, sampling: _ContrastSampling) -> Volume:
    """The local contrast of an evenly lit anatomical ``image``, on the histogram's scale."""
    image = replace(image, data=np.minimum(image.data, BRIGHTEST_TISSUE))
    inner_sigma = np.hypot(sampling.inner_sigma_mm, 1.0)
    contrast = blurred(image, inner_sigma) - blurred(image, sampling.outer_sigma_mm)
    in_tissue = contrast[image.data > TISSUE_BRIGHTNESS]
    return replace(image, data=contrast_in_bins(contrast, in_tissue).astype(np.float32))


def _contrast_level(run: Volume, core: Array, sampling: _ContrastSampling, fixed: Volume) -> Level:
    """The level of a run's local contrast, sampled in the mask ``core``.

    Only the brain is blurred, since shading and dropout move a run's outline.
    """
    brain = run.within(run.mask)
    voxels = random_positions(core, sampling.points)
    contrast = smooth(brain, sampling.inner_sigma_mm) - smooth(brain, sampling.outer_sigma_mm)
    values = ndimage.map_coordinates(contrast * run.mask, voxels.T, order=1)
    bins = np.rint(contrast_in_bins(values, values)).astype(np.intp)
    return Level(apply_affine(run.affine, voxels), bins, fixed)


def _rough_motion(
    run: Volume, levels: _RunLevels, far_starts: Sequence[Array], near_starts: Sequence[Array]
) -> Array:
    """The best motion (4, 4) of a run, short of the last level.

    Brightness leads from the ``far_starts`` to one candidate. A slab has too little outline for
    that, so the ``near_starts`` are candidates as they are. Local contrast then refines each, with
    and without its coarse level, and chooses.
    """
    coarse_motions = [levels.coarse_brightness.maximise(start).motion for start in far_starts]
    by_brightness = levels.fine_brightness.best_motion(_distinct(run, coarse_motions))
    candidates = _distinct(run, [by_brightness, *near_starts])
    refined = [levels.coarse_contrast.maximise(motion).motion for motion in candidates]
    return levels.quick_contrast.best_motion(_distinct(run, [*candidates, *refined]))


def _distinct(run: Volume, motions: Sequence[Array]) -> list[Array]:
    """The ``motions``, less each that puts the ``run`` about where an earlier one does."""
    kept: list[Array] = []
    for motion in motions:
        if all(displacement(run, np.linalg.inv(other) @ motion) > _DISTINCT_MM for other in kept):
            kept.append(motion)
    return kept


def _depth(brain: Volume) -> Array:
    """How many mm each voxel lies inside the mask, whose holes are filled."""
    filled = ndimage.binary_fill_holes(brain.mask)
    return ndimage.distance_transform_edt(filled, voxel_edges(brain.affine))


def _without_rim(brain: Volume) -> Array:
    """The mask without its rim, or the whole mask if it has nothing else."""
    core = brain.mask & (_depth(brain) > _RIM_MM)
    return core if core.any() else brain.mask


def _with_surround(brain: Volume) -> Volume:
    """The image with its mask widened by `_SURROUND_MM`."""
    distance = ndimage.distance_transform_edt(~brain.mask, voxel_edges(brain.affine))
    return replace(brain, mask=distance <= _SURROUND_MM)


def _mirrored(motion: Array, centre: Array) -> Array:
    """The ``motion``, followed by a flip of left and right about where it puts the ``centre``."""
    mirror = np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = 2 * apply_affine(motion, centre)[0]
    return mirror @ motion


def _upper_centre(points: Array) -> Array:
    """The centre of a brain's upper 90 mm. Below that, an image may have the neck or nothing."""
    return points[points[:, 2] > points[:, 2].max() - 90].mean(axis=0)
