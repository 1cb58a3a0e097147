"""The brain's midline, and the laterality index with its credible interval.

The laterality index at a threshold is

    LI = (L - R) / (L + R),

where L and R count the activated voxels left and right of the midline. Its interval has the 2.5%
and 97.5% quantiles of LI over the posterior draws, moved away from their median by the factor
`Field.widening`.

Without a template, the midline is the plane that maximises the share of the brain mask whose mirror
image lies in the mask too. The interval and this search are ours (docs/method/laterality.md).
"""

import math
from dataclasses import dataclass

import nlopt
import numpy as np

from ..geometry.grids import Array, apply_affine, lookup
from ..model.areas import rescaled_support
from ..workers import SERIAL, Workers
from .field import CREDIBILITY, Field

# The limits of the midline were set by judgement.

#: Voxels this near the midline count for neither side.
MIDLINE_STRIP_MM = 5.0
#: A plane of symmetry must mirror this share of the mask into the mask.
_MIN_SYMMETRY = 0.88
#: The plane's normal may differ from the x axis by this angle.
_MAX_TILT_DEGREES = 20.0
#: A mask that is narrower than this does not hold both hemispheres.
_MIN_WIDTH_MM = 100.0
#: A mask is cut off if an outermost sagittal slice has over this share of the largest one's area.
_MAX_END_SLICE_SHARE = 0.35

#: The search for the plane judges it on this many of the mask's voxels.
_SAMPLED_VOXELS = 6000
#: The search measures a tilt by how far it moves the plane at this distance from the centre, so
#: that all of its parameters are in mm.
_TILT_LEVER_MM = 50


@dataclass(frozen=True)
class Midline:
    """The plane ``normal @ x = offset`` in mm, whose unit normal points to the patient's right."""

    normal: Array
    offset: float

    def sides(self, points: Array) -> Array:
        """The side (n,) of ``points`` (n, 3): -1 on the left, 1 on the right, 0 near the plane."""
        distance = points @ self.normal - self.offset
        return (np.sign(distance) * (np.abs(distance) > MIDLINE_STRIP_MM)).astype(np.int8)


@dataclass(frozen=True)
class LateralityRow:
    """The laterality index at one ``threshold``. The fields are stored by name.

    ``index`` is that of the decision map's ``left_voxels`` and ``right_voxels``, and ``None``
    without any. ``median``, ``lower`` and ``upper`` are the median and the 95% interval over the
    posterior draws. They are ``None`` unless most draws have an activated voxel.
    """

    threshold: float
    left_voxels: int
    right_voxels: int
    index: float | None
    median: float | None
    lower: float | None
    upper: float | None


def _is_cut_off(voxels: Array, affine: Array) -> bool:
    """Whether a mask's ``voxels`` (n, 3) end in a flat cut, where a brain tapers to the ear."""
    left_right_axis = int(np.abs(affine[0, :3] / np.linalg.norm(affine[:3, :3], axis=0)).argmax())
    slice_areas = np.bincount(voxels[:, left_right_axis])
    slice_areas = slice_areas[slice_areas > 0]
    return max(slice_areas[0], slice_areas[-1]) > _MAX_END_SLICE_SHARE * slice_areas.max()


def _plane_of_symmetry(mask: Array, affine: Array, points: Array) -> tuple[Midline, float]:
    """The plane that mirrors the most of ``points`` (n, 3) into ``mask``, and that share."""
    centre = points.mean(axis=0)

    def plane(parameters: Array) -> Midline:
        shift, tilt_y, tilt_z = parameters
        normal = np.array([1, tilt_y / _TILT_LEVER_MM, tilt_z / _TILT_LEVER_MM])
        normal /= np.linalg.norm(normal)
        return Midline(normal, float(normal @ centre + shift))

    def symmetry(parameters: Array, _gradient: Array | None = None) -> float:
        mirror = plane(parameters)
        mirrored = points - 2 * np.outer(points @ mirror.normal - mirror.offset, mirror.normal)
        return float(lookup(mask, affine, mirrored).mean())

    search = nlopt.opt(nlopt.LN_NELDERMEAD, 3)
    search.set_max_objective(symmetry)
    search.set_initial_step(4.0)
    search.set_xtol_abs(0.1)
    search.set_maxeval(300)
    best = search.optimize(np.zeros(3))
    return plane(best), symmetry(best)


def find_midline(mask: Array, affine: Array) -> Midline | str:
    """The brain mask's plane of symmetry, or the reason why it cannot be trusted."""
    voxels = np.argwhere(mask)
    if _is_cut_off(voxels, affine):
        return "the brain is cut off at one side, so its midline is unknown"
    sample = np.random.default_rng(0).permutation(len(voxels))[:_SAMPLED_VOXELS]
    # Points spread within their voxels keep the overlap from jumping at whole voxels.
    jitter = np.random.default_rng(1).uniform(-0.5, 0.5, (len(sample), 3))
    points = apply_affine(affine, voxels[sample] + jitter)
    midline, symmetry = _plane_of_symmetry(mask, affine, points)
    if np.ptp(points @ midline.normal) < _MIN_WIDTH_MM:
        return "the image is too narrow to hold both hemispheres, so the midline is unknown"
    tilt_degrees = math.degrees(math.acos(midline.normal[0]))
    if symmetry < _MIN_SYMMETRY or tilt_degrees > _MAX_TILT_DEGREES:
        return "the brain mask has no clear plane of symmetry, so the midline is unknown"
    return midline


def _side_counts(activation: Array, sides: Array, thresholds: Array) -> Array:
    """How many voxels of ``activation`` (n,) reach each of k thresholds, left and right (2, k)."""
    # A first pass in single precision drops most voxels; the exact comparison is in double.
    candidates = np.flatnonzero(activation >= np.float32(0.99 * thresholds.min()))
    reached = activation[candidates].astype(float) >= thresholds[:, None]
    return np.array([(reached & (sides[candidates] == side)).sum(axis=1) for side in (-1, 1)])


def _counts_in_draws(field: Field, sides: Array, thresholds: Array, workers: Workers) -> Array:
    """The left and right counts (2 b, 2, k) in each of b draws and its reflection about the mean.

    What is thresholded in a draw μ depends on the fit:

    - Under the areas rule, it is the support that a voxel has once its margin is multiplied by
      max(μ / mean, 0).
    - Otherwise under the adaptive method, it is μ / max(mean). That posterior's spread grows with
      the response, so μ / sd is small even at a strong peak, and noise would fill the counts.
    - Under the paper's method, it is the paper's m / max|m|, with m = μ / sd.
    """
    mean_over_sd = field.mean / field.sd
    sd_over_peak = field.sd / max(field.mean.max(), 1e-6)

    def activation_of(deviation: Array) -> Array:
        if field.possible is not None:
            relative_change = deviation / np.maximum(mean_over_sd, 1e-3)
            support = field.activation * (field.mean > 0)
            return rescaled_support(support, (1 + relative_change).clip(0))
        draw_over_sd = mean_over_sd + deviation
        if field.adaptive:
            return draw_over_sd * sd_over_peak
        return draw_over_sd / np.abs(draw_over_sd).max()

    def counts_in_pair(standardised: Array) -> list[Array]:
        deviation = standardised.astype(np.float32)
        return [
            _side_counts(activation_of(deviation), sides, thresholds),
            _side_counts(activation_of(-deviation), sides, thresholds),
        ]

    return np.concatenate(list(workers.map(counts_in_pair, field.scores)))


def _median_and_interval(counts: Array, widening: float) -> list[float | None]:
    """The index's median, lower and upper limit, from each draw's left and right counts (b, 2).

    A draw without voxels has no index. All three are ``None`` unless most draws have one.
    """
    left, right = counts[counts.any(axis=1)].T
    if 2 * len(left) <= len(counts):
        return [None] * 3
    tail = (1 - CREDIBILITY) / 2
    quantiles = np.quantile((left - right) / (left + right), [0.5, tail, 1 - tail])
    widened = quantiles + (widening - 1) * (quantiles - quantiles[0])
    return widened.clip(-1, 1).tolist()


def laterality_table(
    field: Field, sides: Array, thresholds: list[float], workers: Workers = SERIAL
) -> list[LateralityRow]:
    """The laterality index of the activated voxels at each threshold, with its interval.

    ``sides`` (n,) is -1 on the left, 1 on the right, and 0 for voxels that do not count. Draws are
    noisier than the mean, so their indices lie nearer zero than the decision map's.
    """
    levels = np.array(thresholds)
    in_draws = _counts_in_draws(field, sides, levels, workers)
    left, right = _side_counts(field.activation * (field.mean > 0), sides, levels)
    rows = []
    for k, threshold in enumerate(thresholds):
        total = int(left[k] + right[k])
        index = float(left[k] - right[k]) / total if total else None
        interval = _median_and_interval(in_draws[:, :, k], field.widening)
        rows.append(LateralityRow(threshold, int(left[k]), int(right[k]), index, *interval))
    return rows
