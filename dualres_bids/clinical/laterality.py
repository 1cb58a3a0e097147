"""Which hemisphere holds the activation."""

import math
from dataclasses import dataclass

import nlopt
import numpy as np

from ..geometry.grids import Array, apply_affine, lookup
from ..model.areas import rescaled
from ..workers import SERIAL, Workers
from .field import CREDIBILITY, Field

#: Voxels this near the midline count for neither side.
MIDLINE_STRIP_MM = 5.0
MIN_SYMMETRY = 0.88
MAX_TILT_DEGREES = 20.0
MIN_WIDTH_MM = 100.0


@dataclass(frozen=True)
class Midline:
    """The plane ``normal @ x = offset``, whose normal points to the patient's right."""

    normal: Array
    offset: float

    def sides(self, points: Array) -> Array:
        """-1 on the left, 1 on the right and 0 in the strip between."""
        distance = points @ self.normal - self.offset
        return (np.sign(distance) * (np.abs(distance) > MIDLINE_STRIP_MM)).astype(np.int8)


@dataclass(frozen=True)
class LateralityRow:
    """The laterality index at one threshold; see `laterality_table`."""

    threshold: float
    left_voxels: int
    right_voxels: int
    index: float | None
    median: float | None
    lower: float | None
    upper: float | None


def find_midline(mask: Array, affine: Array) -> Midline | str:
    """The brain mask's plane of symmetry, or the reason why it cannot be trusted."""
    voxels = np.argwhere(mask)
    across = int(np.abs(affine[0, :3] / np.linalg.norm(affine[:3, :3], axis=0)).argmax())
    profile = np.bincount(voxels[:, across])
    profile = profile[profile > 0]
    # A brain tapers towards both ears; a cropped one ends in a flat cut.
    if max(profile[0], profile[-1]) > 0.35 * profile.max():
        return "the brain is cut off at one side, so its midline is unknown"
    chosen = np.random.default_rng(0).permutation(len(voxels))[:6000]
    # Points spread within their voxels keep the overlap from jumping at whole voxels.
    jitter = np.random.default_rng(1).uniform(-0.5, 0.5, (len(chosen), 3))
    points = apply_affine(affine, voxels[chosen] + jitter)
    centre = points.mean(axis=0)

    def plane(x: Array) -> Midline:
        normal = np.array([1, x[1] / 50, x[2] / 50])
        normal /= np.linalg.norm(normal)
        return Midline(normal, float(normal @ centre + x[0]))

    def symmetry(x: Array, _gradient: Array | None = None) -> float:
        line = plane(x)
        mirrored = points - 2 * np.outer(points @ line.normal - line.offset, line.normal)
        return float(lookup(mask, affine, mirrored).mean())

    search = nlopt.opt(nlopt.LN_NELDERMEAD, 3)
    search.set_max_objective(symmetry)
    search.set_initial_step(4.0)
    search.set_xtol_abs(0.1)
    search.set_maxeval(300)
    best = search.optimize(np.zeros(3))
    midline = plane(best)
    if np.ptp(points @ midline.normal) < MIN_WIDTH_MM:
        return "the image is too narrow to hold both hemispheres, so the midline is unknown"
    if (
        symmetry(best) < MIN_SYMMETRY
        or math.degrees(math.acos(midline.normal[0])) > MAX_TILT_DEGREES
    ):
        return "the brain mask has no clear plane of symmetry, so the midline is unknown"
    return midline


def laterality_table(
    field: Field, sides: Array, thresholds: list[float], workers: Workers = SERIAL
) -> list[LateralityRow]:
    """The index (L - R) / (L + R) of positive discoveries at each threshold.

    ``index`` counts the voxels of the decision map. ``median``, ``lower`` and ``upper`` summarise
    the same count in each draw (and its mirror image about the mean), thresholded by the paper's
    ``m / max(m)``. Draws are noisier than the mean, so they lie nearer zero.

    An adaptive posterior's ``m`` is small even at a strong peak, since its spread grows with the
    response, and noise would fill the draws' counts. Its draws are thresholded by their height,
    relative to the largest mean. Under the areas rule, a draw scales each voxel's margin as it does
    the mean.
    """
    levels = np.array(thresholds)

    def counts(strength: Array) -> Array:
        above = np.flatnonzero(strength >= np.float32(0.99 * levels.min()))
        reached = strength[above].astype(float) >= levels[:, None]
        return np.array([(reached & (sides[above] == side)).sum(axis=1) for side in (-1, 1)])

    def drawn(row: Array) -> list[Array]:
        noise = row.astype(np.float32)
        if field.possible is not None:
            change = noise / np.maximum(score, 1e-3)
            support = field.activation * (field.mean > 0)
            return [counts(rescaled(support, (1 + sign * change).clip(0))) for sign in (1, -1)]
        if field.adaptive:
            return [counts((score + sign * noise) * relative) for sign in (1, -1)]
        return [counts(draw / np.abs(draw).max()) for draw in (score + noise, score - noise)]

    score = field.mean / field.sd
    relative = field.sd / max(field.mean.max(), 1e-6)
    draws = np.concatenate(list(workers.map(drawn, field.scores)))
    left, right = counts(field.activation * (field.mean > 0))
    tail = (1 - CREDIBILITY) / 2
    rows = []
    for k, level in enumerate(thresholds):
        drawn_left, drawn_right = draws[draws[:, :, k].any(axis=1), :, k].T
        spread = [None] * 3
        if 2 * len(drawn_left) > len(draws):  # A draw with no voxels has no index.
            indices = (drawn_left - drawn_right) / (drawn_left + drawn_right)
            found = np.quantile(indices, [0.5, tail, 1 - tail])
            spread = (found + (field.widening - 1) * (found - found[0])).clip(-1, 1).tolist()
        total = int(left[k] + right[k])
        index = float(left[k] - right[k]) / total if total else None
        rows.append(LateralityRow(level, int(left[k]), int(right[k]), index, *spread))
    return rows
