"""Whether two z maps lie on each other, judged by the signal that they share.

A run that is shifted or mirrored still gives a map that looks right. Z maps show no anatomy, so
only their common response can tell. `compare` takes three steps, which
docs/method/adaptive.md describes under "Alignment":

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

from ..robust import MAD_TO_SD
from .grids import Array, Volume, apply_affine, grid_points, lookup, unmask, voxel_edges
from .register_alike import refine_motion
from .resampling import interpolate, smooth, spread_voxels
from .rigid import displacement, translation

# The thresholds below were set by judgement. The table "alignment" of docs/evidence/maps.md tests
# them.

#: Two maps agree as they lie if their agreement is over so many standard deviations of chance.
_IN_PLACE_DEVIATIONS = 3.5
#: The best of all shifts needs so many.
_ANY_SHIFT_DEVIATIONS = 6.0
#: A correlation above this is signal, which widens the chance level of a small image.
STRONG_CORRELATION = 0.3
#: So an agreement above that needs only this share of those standard deviations.
_STRONG_DISCOUNT = 0.6
#: A map is mirrored if a flip gives over this many times the best agreement without one.
_MIRRORED_FACTOR = 1.15
#: A motion is confirmed if it improves the match of the unused voxels by so many standard errors.
_CONFIRMING_ERRORS = 3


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
    b_inside_a = float(lookup(a.mask, a.affine, spread_voxels(b)[0]).mean())
    a_inside_b = float(lookup(b.mask, b.affine, spread_voxels(a)[0]).mean())
    return max(b_inside_a, a_inside_b)


def _agreement_by_shift(fixed: Volume, moving: Volume) -> tuple[list[Array], float, float]:
    """Agreement at every whole-voxel shift, for ``moving`` as it is and flipped along each axis.

    It is the correlation where the masks overlap best, and falls with the overlap's square: one
    focal response matches itself under any flip, but only the right one matches the masks too.

    Returns one array of agreements for each flip, with the unflipped first and no shift at index 0;
    the standard deviation that chance gives maps this smooth; and the correlation in place.
    """
    points = grid_points(moving.mask.shape, moving.affine)
    in_fixed = lookup(fixed.mask, fixed.affine, points)
    sampled: Array = np.zeros(len(points), np.float32)
    sampled[in_fixed] = interpolate(fixed, points[in_fixed])
    in_fixed = in_fixed.reshape(moving.mask.shape)
    sampled = sampled.reshape(moving.mask.shape)
    if in_fixed.sum() < 3:
        return [np.zeros((1, 1, 1))], 1.0, 0.0
    shape = [scipy.fft.next_fast_len(n + n // 4, real=True) for n in moving.mask.shape]

    def spectra(data: Array, mask: Array) -> Array:
        standardised = (data - data[mask].mean()) / (data[mask].std() + 1e-30)
        return scipy.fft.rfftn(np.stack([standardised * mask, mask]).astype(np.float32), shape)

    target = spectra(sampled, in_fixed)
    agreements = []
    chance_levels = []
    correlation = 0.0
    flips = [(axis,) for axis in range(3) if in_fixed.shape[axis] > 1]
    for flip in [(), *flips]:
        source = spectra(np.flip(moving.data, flip), np.flip(moving.mask, flip))
        # At each shift: the sum of the values' products, and the number of voxels that overlap.
        products, pairs = scipy.fft.irfftn(target * source.conj(), shape)
        overlap_share = pairs / pairs.max()
        agreements.append(products / pairs.max() * overlap_share)
        # Chance is measured where the overlap is fair, and rescaled to the largest overlap.
        is_fair = overlap_share > 0.25
        by_chance = products[is_fair] / np.sqrt(pairs[is_fair] * pairs.max())
        chance_levels.append(MAD_TO_SD * np.median(np.abs(by_chance)))
        if not flip:
            correlation = float(np.clip(products.flat[0] / max(pairs.flat[0], 1), -1, 1))
    return agreements, float(np.mean(chance_levels)), correlation


def _best_shift(agreement: Array, affine: Array) -> Array:
    """The translation (4, 4) with the highest ``agreement``, whose shifts wrap around."""
    shape = np.array(agreement.shape)
    peak = np.array(np.unravel_index(agreement.argmax(), agreement.shape))
    voxels = (peak + shape // 2) % shape - shape // 2
    return translation(affine[:3, :3] @ voxels)


def compare(fixed: Volume, moving: Volume) -> Alignment:
    """Estimate the rigid offset between two z maps from the signal that they share."""
    fixed = fixed.cropped()
    moving = moving.cropped(2)
    sigma = 0.7 * voxel_edges(moving.affine).mean()
    fixed = Volume(smooth(fixed, sigma), fixed.mask, fixed.affine)
    (unflipped, *flipped), chance, correlation = _agreement_by_shift(fixed, moving)

    def beyond_chance(agreement: float, deviations: float) -> bool:
        discount = _STRONG_DISCOUNT if agreement > STRONG_CORRELATION else 1
        return bool(agreement > deviations * chance * discount)

    best = unflipped.max()
    best_flipped = max((agreement.max() for agreement in flipped), default=0)
    agree_if_flipped = beyond_chance(best_flipped, _ANY_SHIFT_DEVIATIONS)
    is_mirrored = bool(agree_if_flipped and best_flipped > _MIRRORED_FACTOR * best)
    agree_if_shifted = beyond_chance(best, _ANY_SHIFT_DEVIATIONS)
    agree_in_place = beyond_chance(unflipped.flat[0], _IN_PLACE_DEVIATIONS)
    if is_mirrored or not (agree_if_shifted or agree_in_place):
        return Alignment(correlation, False, is_mirrored, np.eye(4), 0.0, 0.0)

    start = _best_shift(unflipped, moving.affine) if agree_if_shifted else np.eye(4)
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
    """Whether ``motion`` raises the maps' correlation by more than chance would."""
    if not moving.mask.any():
        return False
    # Values within the background's spread are shrunk, or their noise would drown a focal gain.
    centred = fixed.values - np.median(fixed.values)
    background = (3 * MAD_TO_SD * np.median(np.abs(centred))) ** 2 + 1e-30
    fixed = fixed.filled(centred**3 / (centred**2 + background))

    def standardised_at(points: Array) -> Array:
        values = interpolate(fixed, points) * lookup(fixed.mask, fixed.affine, points)
        return (values - values.mean()) / (values.std() + 1e-30)

    points = moving.points
    values = moving.values
    after = standardised_at(apply_affine(motion, points))
    change = after - standardised_at(points)
    residuals = values - values.mean() - after * (after @ values) / len(values)

    # Noise is correlated, so the change's chance level is what it gives at every other place.
    shape = [scipy.fft.next_fast_len(n, real=True) for n in moving.mask.shape]
    change_spectrum = scipy.fft.rfftn(unmask(change, moving.mask), shape)
    noise_spectrum = scipy.fft.rfftn(unmask(residuals, moving.mask), shape)
    by_chance = scipy.fft.irfftn(change_spectrum * noise_spectrum.conj(), shape)
    standard_error = np.sqrt(np.square(by_chance).sum() / len(residuals))
    return bool(change @ values > _CONFIRMING_ERRORS * standard_error)


def resemblance(a: Volume, b: Volume) -> float:
    """The correlation of ``b`` with the nearest voxels of ``a``, unsmoothed."""
    points, values = spread_voxels(b)
    both = lookup(a.mask, a.affine, points)
    nearest = lookup(a.data, a.affine, points)[both]
    if both.sum() < 20 or not nearest.std() * values[both].std():
        return 0.0
    return float(np.corrcoef(nearest, values[both])[0, 1])
