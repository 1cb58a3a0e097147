"""Whether two z maps lie on each other, judged by the signal that they share.

A run that is shifted or mirrored still gives a map that looks right. Z maps show no anatomy, so
only their common response can tell. `compare` takes three steps (docs/method/adaptive.md, "Alignment"):

1. Correlate the maps at every whole-voxel shift, as they are and mirrored. Most shifts are wrong,
   so their spread is the level of chance. A match must stand well above it.
2. Refine the best shift into a rigid motion, on the black voxels of a checkerboard.
3. Test that motion on the white voxels. Six free parameters always improve the match of the voxels
   that chose them, so only the others can show that the maps are really displaced.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from .grids import Array, Volume, apply_affine, lookup, unmask, voxel_edges
from .register_alike import refine_motion
from .resampling import interpolate, smooth, spread_voxels
from .rigid import displacement, rigid_matrix

#: Agreement, in standard deviations of its chance level, that counts as real: where the images
#: lie, and at the best of all shifts.
AGREES_IN_PLACE = 3.5
AGREES_SOMEWHERE = 6.0
#: A correlation above this is signal, which widens the chance level of a small image.
STRONG = 0.3


@dataclass(frozen=True)
class Alignment:
    """A comparison of two z maps.

    ``motion`` (4, 4) would move the second onto the first, displacing its voxels by ``offset``
    mm (rms, with standard error ``error``). It is the identity unless the maps ``agree``.
    ``displaced`` says that voxels which the estimate did not use confirm it.
    """

    correlation: float
    agree: bool
    mirrored: bool
    motion: Array
    offset: float
    error: float
    displaced: bool = False

    @property
    def degrees(self) -> float:
        """The angle by which ``motion`` turns."""
        return math.degrees(math.acos(min((np.trace(self.motion[:3, :3]) - 1) / 2, 1)))


def overlap(a: Volume, b: Volume) -> float:
    """The larger of the two shares of one mask that lies inside the other."""
    pairs = ((a, b), (b, a))
    return max(float(lookup(x.mask, x.affine, spread_voxels(y)[0]).mean()) for x, y in pairs)


def _agreement_by_shift(fixed: Volume, moving: Volume) -> tuple[list[Array], float, float]:
    """Agreement at every whole-voxel shift, for ``moving`` as it is and flipped along each axis.

    It is the correlation where the masks overlap best, and falls with the overlap's square: one
    focal response matches itself under any flip, but only the right one matches the masks too.
    Also returns the spread that chance gives maps this smooth, and the correlation in place.
    """
    points = apply_affine(moving.affine, np.indices(moving.mask.shape).reshape(3, -1).T)
    seen = lookup(fixed.mask, fixed.affine, points)
    sampled: Array = np.zeros(len(points), np.float32)
    sampled[seen] = interpolate(fixed, points[seen])
    seen = seen.reshape(moving.mask.shape)
    sampled = sampled.reshape(moving.mask.shape)
    if seen.sum() < 3:
        return [np.zeros((1, 1, 1))], 1.0, 0.0
    shape = [scipy.fft.next_fast_len(n + n // 4, real=True) for n in moving.mask.shape]

    def spectra(data: Array, mask: Array) -> Array:
        scores = (data - data[mask].mean()) / (data[mask].std() + 1e-30)
        return scipy.fft.rfftn(np.stack([scores * mask, mask]).astype(np.float32), shape)

    target = spectra(sampled, seen)
    scores = []
    spreads = []
    correlation = 0.0
    for flip in [(), *((axis,) for axis in range(3) if seen.shape[axis] > 1)]:
        source = spectra(np.flip(moving.data, flip), np.flip(moving.mask, flip))
        products, pairs = scipy.fft.irfftn(target * source.conj(), shape)
        share = pairs / pairs.max()
        scores.append(products / pairs.max() * share)
        alike = products[share > 0.25] / np.sqrt(pairs[share > 0.25] * pairs.max())
        spreads.append(1.4826 * np.median(np.abs(alike)))
        if not flip:
            correlation = float(np.clip(products.flat[0] / max(pairs.flat[0], 1), -1, 1))
    return scores, float(np.mean(spreads)), correlation


def _best_shift(score: Array, affine: Array) -> Array:
    shape = np.array(score.shape)
    voxels = (np.array(np.unravel_index(score.argmax(), score.shape)) + shape // 2) % shape
    return rigid_matrix(np.r_[affine[:3, :3] @ (voxels - shape // 2), 0, 0, 0], np.zeros(3))


def compare(fixed: Volume, moving: Volume) -> Alignment:
    """Estimate the rigid offset between two z maps from the signal that they share."""
    fixed = fixed.cropped()
    moving = moving.cropped(2)
    sigma = 0.7 * voxel_edges(moving.affine).mean()
    fixed = Volume(smooth(fixed, sigma), fixed.mask, fixed.affine)
    scores, chance, correlation = _agreement_by_shift(fixed, moving)

    def beyond_chance(score: float, deviations: float) -> bool:
        # In a small image the signal itself widens the chance level, so a high score needs less.
        return bool(score > deviations * chance * (0.6 if score > STRONG else 1))

    best = scores[0].max()
    flipped = max((score.max() for score in scores[1:]), default=0)
    mirrored = beyond_chance(flipped, AGREES_SOMEWHERE) and flipped > 1.15 * best
    if mirrored or not (
        beyond_chance(best, AGREES_SOMEWHERE) or beyond_chance(scores[0].flat[0], AGREES_IN_PLACE)
    ):
        return Alignment(correlation, False, bool(mirrored), np.eye(4), 0.0, 0.0)
    start = np.eye(4)
    if beyond_chance(best, AGREES_SOMEWHERE):
        start = _best_shift(scores[0], moving.affine)
    checkerboard = np.indices(moving.mask.shape).sum(axis=0) % 2 == 0
    motion, error = refine_motion(fixed, moving.within(checkerboard), start)
    if not math.isfinite(error):
        motion = start
        error = float(voxel_edges(moving.affine).max())
    offset = displacement(moving, motion)
    # One focal response leaves the rotation free to chase noise; the unused voxels expose that.
    displaced = _improves_match(fixed, moving.within(~checkerboard), motion)
    error = error if displaced else max(error, offset)
    return Alignment(correlation, True, False, motion, offset, error, displaced)


def _improves_match(fixed: Volume, moving: Volume, motion: Array) -> bool:
    """Whether ``motion`` improves the match by over three standard errors."""
    if not moving.mask.any():
        return False
    # Values within the background's spread are shrunk, or their noise would drown a focal gain.
    centred = fixed.values - np.median(fixed.values)
    background = (3 * 1.4826 * np.median(np.abs(centred))) ** 2 + 1e-30
    fixed = fixed.filled(centred**3 / (centred**2 + background))
    points = moving.points
    values = moving.values
    places = points, apply_affine(motion, points)
    seen = [interpolate(fixed, p) * lookup(fixed.mask, fixed.affine, p) for p in places]
    before, after = ((x - x.mean()) / (x.std() + 1e-30) for x in seen)
    rest = values - values.mean() - after * (after @ values) / len(values)
    # Noise is correlated, so the change's chance level is what it gives at every other place.
    shape = [scipy.fft.next_fast_len(n, real=True) for n in moving.mask.shape]
    change, noise = (
        scipy.fft.rfftn(unmask(part, moving.mask), shape) for part in (after - before, rest)
    )
    squares = np.square(scipy.fft.irfftn(change * noise.conj(), shape)).sum()
    return bool((after - before) @ values > 3 * np.sqrt(squares / len(rest)))


def resemblance(a: Volume, b: Volume) -> float:
    """The correlation of ``b`` with the nearest voxels of ``a``, unsmoothed."""
    points, values = spread_voxels(b)
    both = lookup(a.mask, a.affine, points)
    nearest = lookup(a.data, a.affine, points)[both]
    if both.sum() < 20 or not nearest.std() * values[both].std():
        return 0.0
    return float(np.corrcoef(nearest, values[both])[0, 1])
