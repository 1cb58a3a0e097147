"""Signs that an input is not what a fit needs: an unsmoothed z map of a brain, or its noise.

Smoothness and scale are judged by the semivariance at a lag of h voxels,

    gamma(h) = var(z(x + h) - z(x)) / 2,

which is pooled over the three axes, and estimated from the median size of the differences so that
a response does not move it. The noise of an unsmoothed z map has a gamma of about 1 at any lag.

All thresholds here were set by judgement, for the reasons that stand beside them. No validation
table tests them; tests/model has inputs that must trip the main ones.
"""

import numpy as np

from ...geometry.grids import Array, Volume, voxel_edges, voxel_volume
from ...notices import Code, Notice
from ...robust import MAD_TO_SD, robust_spread

#: With fewer pairs of voxels than this, the semivariance is unknown.
_MIN_PAIRS = 200
#: Its median is taken over at most so many pairs, for speed.
_MAX_PAIRS = 100_000

#: A map looks smoothed if gamma(1) / gamma(2) is under this. White noise gives 1, and even a
#: noise-free exponential field gives over 0.5.
_SMOOTHED_RATIO = 0.6
#: How a warning about smoothing goes on.
SMOOTHING_EFFECT = (
    ", so the map is blurred and responses look wider than they are. The adaptive method's "
    "intervals hold for that blurred response, but the paper's are overconfident"
)

#: A map of fewer voxels than this is never called thresholded.
_MIN_VOXELS = 50
#: A value is near zero if its size is under this share of the median size.
_NEAR_ZERO_SHARE_OF_MEDIAN = 0.25
#: A map looks thresholded if under this share of its values are near zero. Of normal ones, 13% are.
_MIN_SHARE_NEAR_ZERO = 0.02

#: The least standard deviation of a map on the z scale.
_MIN_SD = 0.5
#: The greatest, which leaves room for a strong and wide response.
_MAX_SD = 8
#: The greatest gamma(1) of a map on the z scale.
_MAX_SEMIVARIANCE = 16
#: A larger |z| is taken for an artefact.
_EXTREME_Z = 40.0

#: A larger mask is not a brain's. A generous brain mask has 2.3 litres.
_MAX_BRAIN_LITRES = 3.0
#: Nor is one that fills more of its bounding box. Even a slab of a brain fills under 85%.
_MAX_BOX_SHARE = 0.9
#: That holds if two sides of the box are this long. A smaller box may lie within a brain.
_HEAD_SIZE_MM = 100.0

#: Null maps must have values at this share of the z map's voxels.
_MIN_NOISE_COVERAGE = 0.9
#: Their least robust SD.
_MIN_NOISE_SD = 0.75
#: The z map's gamma(1) may be this many times theirs. A strong response has detail of its own, and
#: with real null maps the ratio reaches 4.
_MAX_MAP_OVER_NOISE = 10
#: Their gamma(1) may be this many times the z map's.
_MAX_NOISE_OVER_MAP = 2
#: Null maps that correlate this well with the z map hold its response.
_SAME_RESPONSE_CORRELATION = 0.8

#: The least size of an image for estimating a kernel. In smaller simulated images, the estimated
#: width is typically a third too small or more.
_MIN_IMAGE_MM = 60.0
#: Its least size in kernel widths, for the same reason.
_MIN_IMAGE_FWHMS = 4.0


def _semivariance(volume: Volume, lag: int) -> float:
    """The robust semivariance at ``lag`` voxels, or NaN if the mask has too few pairs."""
    differences = []
    for axis in range(3):
        data = np.moveaxis(volume.data, axis, 0)
        mask = np.moveaxis(volume.mask, axis, 0)
        differences.append((data[lag:] - data[:-lag])[mask[lag:] & mask[:-lag]])
    sizes = np.abs(np.concatenate(differences))
    if len(sizes) < _MIN_PAIRS:
        return np.nan
    stride = 1 + len(sizes) // _MAX_PAIRS
    return float(MAD_TO_SD * np.median(sizes[::stride])) ** 2 / 2


def lacks_brain_mask(volume: Volume) -> bool:
    """Whether a map has more voxels than any brain, or fills the box of a head-sized image."""
    mask = volume.cropped().mask
    sides_mm = np.sort(mask.shape * voxel_edges(volume.affine))
    litres = mask.sum() * voxel_volume(volume.affine) / 1e6
    fills_box = mask.mean() > _MAX_BOX_SHARE
    is_head_sized = sides_mm[1] >= _HEAD_SIZE_MM
    return bool(litres > _MAX_BRAIN_LITRES or (fills_box and is_head_sized))


def _scale_faults(volume: Volume, name: str) -> list[Notice]:
    """The first that holds of three warnings: thresholded, not on the z scale, or extreme."""
    values = volume.values.astype(float)
    sizes = np.abs(values)
    one_sign = values.min() >= 0 or values.max() <= 0
    is_near_zero = (sizes > 0) & (sizes < _NEAR_ZERO_SHARE_OF_MEDIAN * np.median(sizes))
    avoids_zero = np.mean(is_near_zero) < _MIN_SHARE_NEAR_ZERO
    if len(values) >= _MIN_VOXELS and (one_sign or avoids_zero):
        message = (
            f"{name} looks thresholded or is not on the z scale (its values "
            f"{'all have one sign' if one_sign else 'avoid zero'}); give the unthresholded z "
            "map."
        )
        return [Notice(Code.THRESHOLDED, message)]
    sd = float(values.std())
    if not _MIN_SD <= sd <= _MAX_SD or _semivariance(volume, 1) > _MAX_SEMIVARIANCE:
        message = (
            f"{name} does not look like a map on the z scale (its standard deviation is "
            f"{sd:.3g}); give z or t statistics, not effect sizes."
        )
        return [Notice(Code.NOT_Z_SCALE, message)]
    if sizes.max() > _EXTREME_Z:
        message = (
            f"{name} reaches {sizes.max():.3g}, which is extreme on the z scale. An artefact "
            "would be marked, and under the relative rule it hides the rest, so mask it out."
        )
        return [Notice(Code.EXTREME_VALUE, message)]
    return []


def _looks_smoothed(volume: Volume) -> bool:
    """Whether neighbours differ much less than voxels that are two apart."""
    return _semivariance(volume, 1) < _SMOOTHED_RATIO * _semivariance(volume, 2)


def input_faults(volume: Volume, name: str, noise: Array | None = None) -> list[Notice]:
    """Warnings of what looks wrong with the supposed z map in the file ``name``.

    A strong response is smooth in itself, so smoothing is judged on the first of the null maps
    ``noise`` (b, m), if there are any.
    """
    volume = volume.cropped()
    notices = _scale_faults(volume, name)
    if lacks_brain_mask(volume):
        message = (
            f"{name} has values beyond the brain, and that noise distorts the fit; give a "
            "brain mask (--hmask and --smask, or in the app a desc-brain_mask beside it)."
        )
        notices.append(Notice(Code.NO_BRAIN_MASK, message))
    if _looks_smoothed(volume if noise is None else volume.filled(noise[0])):
        message = (
            f"{name} looks smoothed (neighbouring voxels hardly differ){SMOOTHING_EFFECT}; "
            "repeat the analysis without smoothing."
        )
        notices.append(Notice(Code.SMOOTHED, message))
    return notices


def _could_be_noise_of(volume: Volume, maps: Array) -> bool:
    """Whether ``maps`` (b, m) have the z map's extent, scale and roughness, but no response."""
    covers_map = np.mean(maps != 0) >= _MIN_NOISE_COVERAGE
    has_z_scale = np.median([robust_spread(null) for null in maps]) >= _MIN_NOISE_SD
    noise_gamma = np.median([_semivariance(volume.filled(null), 1) for null in maps[:3]])
    map_gamma = _semivariance(volume, 1)
    # An unknown semivariance is NaN, and so is neither.
    too_smooth = noise_gamma < map_gamma / _MAX_MAP_OVER_NOISE
    too_rough = noise_gamma > _MAX_NOISE_OVER_MAP * map_gamma
    if not covers_map or not has_z_scale or too_smooth or too_rough:
        return False
    correlations = np.corrcoef(volume.values, maps)[0, 1:]
    return bool(np.median(np.abs(correlations)) < _SAME_RESPONSE_CORRELATION)


def noise_faults(volume: Volume, maps: Array, name: str, noise_name: str) -> list[Notice]:
    """A warning if ``maps`` (b, m) cannot be the noise of the z map in the file ``name``."""
    if _could_be_noise_of(volume, maps):
        return []
    message = (
        f"{noise_name} is not used, since it does not look like the noise of {name}: it covers "
        "less, differs in scale or smoothness, or holds the same response. Give z maps of made-up "
        "designs, from the same run and analysis."
    )
    return [Notice(Code.NOISE_MAPS_UNUSED, message)]


def kernel_notices(volume: Volume, fwhm: float, name: str) -> list[Notice]:
    """A warning if the image ``name`` is too small for a kernel estimated as ``fwhm`` mm wide.

    Its size is the side of a cube of the same volume, or for one slice, of a square.
    """
    has_extent = np.array(volume.cropped().mask.shape) > 1
    edges = voxel_edges(volume.affine)[has_extent]
    size = float(volume.mask.sum() * edges.prod()) ** (1 / len(edges))
    if size >= max(_MIN_IMAGE_MM, _MIN_IMAGE_FWHMS * fwhm):
        return []
    message = (
        f"{name} is only about {size:.0f} mm, or {size / fwhm:.1f} kernel widths, across. Minimum "
        "contrast then tends to give too narrow a kernel; give --covariance from a larger image, "
        "or use the adaptive method."
    )
    return [Notice(Code.KERNEL_UNCERTAIN, message, name)]
