"""What holds for the whole brain: each image's gain and noise, and the correlation of f.

`estimate_parameters` finds them in this order. Here u is the fine image averaged to another image's
voxels, and v is that other image.

1. **The gain.** With u and v smoothed to 8 mm, and weights w that are positive where they respond,

       r = sqrt(sum w v^2 / sum w u^2),    g = (r^t r0^(1 - t))^(1/2),    t = V / (V + 3 ml).

   V is the volume that w sums to, and r0 is the ratio of the two maps' robust SDs, which stands in
   where little responds. The gain is kept between 0.2 and 5.

2. **Where it is quiet.** The first guess of the strength a^2 gives each voxel the weight
   1 / (1 + a^2 / 3) in the covariances below, so that a strong response does not rule them.

3. **The correlation of f.** The noise of two images is independent, so the cross-covariance of u
   and v / g is that of the response. The variances of f's four parts (see `prior`) are fitted to
   it. They are multiplied by a *confidence*, which rises from 0 to 1 as the correlation of the
   smoothed maps rises from 0.15 to 0.5, and averaged over the other images. Their sum is the
   *background*. The parts' shares move from the typical ones towards these, by half of the highest
   confidence.

4. **The noise** of each image (see `noise`), with those variances as the signal that it shares.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array, voxel_volume
from ...robust import robust_spread
from .moments import moments
from .noise import Noise, estimate_noise
from .prior import TYPICAL_SHARES
from .scans import Scan, Scans
from .strength import first_strength

# The package's docstring says how these were chosen.

#: The FWHM by which two images are smoothed before their sizes or their correlation are measured.
_COMPARISON_FWHM_MM = 8.0
#: A coarse voxel's average of the fine data is divided by its coverage, or by this if that is more.
_MIN_COVERAGE = 0.25
#: A voxel counts towards the gain from this many robust SDs of the two images' sum on.
_RESPONDING_SDS = 2.45
#: So much response weighs as much in the gain as the ratio of the backgrounds does.
_BACKGROUND_WEIGHT_ML = 3.0
#: The gain is this power of the ratio of sizes. That ratio also holds the images' noise and their
#: own changes; shrunk towards one, it predicts better.
_GAIN_EXPONENT = 0.5
#: The least gain.
_MIN_GAIN = 0.2
#: The greatest gain.
_MAX_GAIN = 5.0
#: A voxel of this strength (a squared) counts half in the covariances.
_HALF_QUIET_STRENGTH = 3.0
#: Smoothed maps of independent noise can correlate by about this, so it earns no confidence.
_CHANCE_CORRELATION = 0.15
#: From this correlation on, what two images have in common is believed in full.
_CONVINCING_CORRELATION = 0.5
#: The most weight that the data get in the correlation of f, against the typical shares.
_MAX_DATA_WEIGHT = 0.5


@dataclass(frozen=True)
class Parameters:
    """Each image's gain and noise, and the ``shares`` of f's four parts in its variance.

    ``background`` is the variance of the response that the images share even where they are quiet.
    It is ``None`` for one image, which cannot show it. All of this is stored with a fit.
    """

    gains: list[float]
    noises: list[Noise]
    shares: list[float]
    background: float | None

    @property
    def ratios(self) -> list[float]:
        """The size of each image's response over the fine one's, before it is shrunk to a gain."""
        return [gain ** (1 / _GAIN_EXPONENT) for gain in self.gains]


def _on_other_grid(fine: Scan, other: Scan) -> tuple[Array, Array]:
    """The maps u and v (m,) at the other image's voxels. Both are zero beyond the fine data."""
    coverage = other.weights @ (fine.weights.T @ np.ones_like(fine.values))
    total = other.weights @ (fine.weights.T @ fine.values)
    return total / np.maximum(coverage, _MIN_COVERAGE), other.values * (coverage > 0)


def _gain(fine: Scan, other: Scan) -> float:
    """Step 1: the other image's gain."""
    u, v = _on_other_grid(fine, other)
    u = other.smoothed(u, _COMPARISON_FWHM_MM)
    v = other.smoothed(v, _COMPARISON_FWHM_MM)
    u_sd = robust_spread(u)
    v_sd = robust_spread(v)

    joint = u / u_sd + v / v_sd
    joint_sds = np.abs(joint) / robust_spread(joint)
    weight = 1 - np.square(_RESPONDING_SDS / np.maximum(joint_sds, _RESPONDING_SDS))
    responding_ml = float(weight.sum()) * voxel_volume(other.volume.affine) / 1000

    response_ratio = math.sqrt((weight @ (v * v) + 1e-12) / (weight @ (u * u) + 1e-12))
    trust = responding_ml / (responding_ml + _BACKGROUND_WEIGHT_ML)
    ratio = response_ratio**trust * (v_sd / u_sd) ** (1 - trust)
    return float(np.clip(ratio**_GAIN_EXPONENT, _MIN_GAIN, _MAX_GAIN))


def _shared_with_fine(scans: Scans, other: Scan, gain: float, quiet: Array) -> tuple[Array, float]:
    """The variances (4,) of f's parts in both ``other`` and the fine image, and the confidence."""
    u, v = _on_other_grid(scans.images[0], other)
    cross_covariance = moments(other, quiet, u[None], v[None] / gain)
    variances = cross_covariance.fit(other.signal_parts(scans.affine))

    u = quiet * other.smoothed(u, _COMPARISON_FWHM_MM)
    v = quiet * other.smoothed(v, _COMPARISON_FWHM_MM)
    correlation = float(u @ v) / math.sqrt(float(u @ u) * float(v @ v) + 1e-30)
    confidence = np.interp(correlation, (_CHANCE_CORRELATION, _CONVINCING_CORRELATION), (0, 1))
    return variances, float(confidence)


def _shared_response(scans: Scans, gains: list[float], quiet: list[Array]) -> tuple[Array, Array]:
    """Step 3: the variances (4,) of f's parts that the images share, and the shares (4,) to use."""
    others = scans.images[1:]
    shared = np.zeros(len(TYPICAL_SHARES))
    confidences = []
    for other, gain, weights in zip(others, gains[1:], quiet[1:], strict=True):
        variances, confidence = _shared_with_fine(scans, other, gain, weights)
        shared = shared + variances * confidence / len(others)
        confidences.append(confidence)
    data_weight = _MAX_DATA_WEIGHT * max(confidences) if shared.any() else 0
    from_typical = (1 - data_weight) * np.array(TYPICAL_SHARES)
    from_data = data_weight * shared / max(shared.sum(), 1e-30)
    return shared, from_typical + from_data


def estimate_parameters(scans: Scans) -> Parameters:
    """Estimate all that does not vary over the brain."""
    fine, *others = scans.images
    gains = [1.0, *(_gain(fine, other) for other in others)]
    strength = first_strength(scans, gains)
    quiet = [1 / (1 + scan.weights @ strength / _HALF_QUIET_STRENGTH) for scan in scans.images]
    shared, shares = _shared_response(scans, gains, quiet)
    noises = []
    for scan, gain, weights in zip(scans.images, gains, quiet, strict=True):
        signal = gain**2 * scan.signal_parts(scans.affine) @ shared
        noises.append(estimate_noise(scan, weights, signal))
    background = float(shared.sum()) if others else None
    return Parameters(gains, noises, shares.tolist(), background)
