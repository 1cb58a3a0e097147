"""Signs that an image is not an unsmoothed z map."""

import numpy as np

from ...geometry.grids import Array, Volume, voxel_edges, voxel_volume
from ...notices import Code, Notice
from ..robust import MAD_TO_SD, robust_spread

#: Neighbours differ less than this, relative to voxels two apart, only after smoothing. White
#: noise gives 1, and a noise-free exponential field over 0.5.
SMOOTH_RATIO = 0.6
EXTREME = 40.0
#: In smaller simulated images, the estimated width is typically a third too small or more.
_LEAST_MM = 60.0
_LEAST_WIDTHS = 4.0
#: A generous brain mask has 2.3 litres, and even a slab of one fills under 85% of its box.
_MOST_LITRES = 3.0
_BOX_SHARE = 0.9
_HEAD_MM = 100.0
SMOOTHING_EFFECT = (
    ", so the map is blurred and responses look wider than they are. The adaptive method's "
    "intervals hold for that blurred response, but the paper's are overconfident"
)


def _semivariance(volume: Volume, lag: int) -> float:
    """Half the variance of differences ``lag`` voxels apart, from their median size."""
    differences = []
    for axis in range(3):
        data = np.moveaxis(volume.data, axis, 0)
        mask = np.moveaxis(volume.mask, axis, 0)
        differences.append((data[lag:] - data[:-lag])[mask[lag:] & mask[:-lag]])
    pooled = np.abs(np.concatenate(differences))
    if len(pooled) < 200:
        return np.nan
    return float(MAD_TO_SD * np.median(pooled[:: 1 + len(pooled) // 100_000])) ** 2 / 2


def lacks_brain_mask(volume: Volume) -> bool:
    """Whether a map has more voxels than any brain, or fills the box of a head-sized image."""
    mask = volume.cropped().mask
    extents = np.sort(mask.shape * voxel_edges(volume.affine))
    litres = mask.sum() * voxel_volume(volume.affine) / 1e6
    return bool(litres > _MOST_LITRES or (mask.mean() > _BOX_SHARE and extents[1] >= _HEAD_MM))


def input_faults(volume: Volume, name: str, noise: Array | None = None) -> list[Notice]:
    """What looks wrong with the supposed z map in the file ``name``.

    A strong response is smooth in itself, so ``noise`` maps (b, m) tell better what was smoothed.
    """
    volume = volume.cropped()
    values = volume.values.astype(float)
    size = np.abs(values)
    spread = float(values.std())
    quiet = volume if noise is None else volume.filled(noise[0])
    near = _semivariance(quiet, 1)
    far = _semivariance(quiet, 2)
    faults = {}
    one_sign = values.min() >= 0 or values.max() <= 0
    gap = np.mean((size > 0) & (size < 0.25 * np.median(size))) < 0.02
    if len(values) >= 50 and (one_sign or gap):
        faults[Code.THRESHOLDED] = (
            f"{name} looks thresholded or is not on the z scale (its values "
            f"{'all have one sign' if one_sign else 'avoid zero'}); give the unthresholded z "
            "map."
        )
    elif not 0.5 <= spread <= 8 or _semivariance(volume, 1) > 16:
        faults[Code.NOT_Z_SCALE] = (
            f"{name} does not look like a map on the z scale (its standard deviation is "
            f"{spread:.3g}); give z or t statistics, not effect sizes."
        )
    elif size.max() > EXTREME:
        faults[Code.EXTREME_VALUE] = (
            f"{name} reaches {size.max():.3g}, which is extreme on the z scale. An artefact "
            "would be marked, and under the relative rule it hides the rest, so mask it out."
        )
    if lacks_brain_mask(volume):
        faults[Code.NO_BRAIN_MASK] = (
            f"{name} has values beyond the brain, and that noise distorts the fit; give a "
            "brain mask (--hmask and --smask, or in the app a desc-brain_mask beside it)."
        )
    if near < SMOOTH_RATIO * far:
        faults[Code.SMOOTHED] = (
            f"{name} looks smoothed (neighbouring voxels hardly differ){SMOOTHING_EFFECT}; "
            "repeat the analysis without smoothing."
        )
    return [Notice(code, message) for code, message in faults.items()]


def noise_faults(volume: Volume, maps: Array, name: str, noise_name: str) -> list[Notice]:
    """A warning if ``maps`` (b, m) cannot be the noise of the z map in the file ``name``."""
    noise = np.median([_semivariance(volume.filled(each), 1) for each in maps[:3]])
    own = _semivariance(volume, 1)
    spread = np.median([robust_spread(each) for each in maps])
    # A strong response has detail of its own: real noise maps hold as little as a quarter of it.
    alike = (
        np.mean(maps != 0) >= 0.9 and spread >= 0.75 and not (noise < own / 10 or noise > 2 * own)
    )
    if alike and np.median(np.abs(np.corrcoef(volume.values, maps)[0, 1:])) < 0.8:
        return []
    message = (
        f"{noise_name} is not used, since it does not look like the noise of {name}: it covers "
        "less, differs in scale or smoothness, or holds the same response. Give z maps of made-up "
        "designs, from the same run and analysis."
    )
    return [Notice(Code.NOISE_MAPS_UNUSED, message)]


def kernel_notices(volume: Volume, fwhm: float, name: str) -> list[Notice]:
    """A warning if the image ``name`` is too small for a kernel estimated as ``fwhm`` mm wide."""
    edges = voxel_edges(volume.affine)[np.array(volume.cropped().mask.shape) > 1]
    size = float(volume.mask.sum() * edges.prod()) ** (1 / len(edges))
    if size >= max(_LEAST_MM, _LEAST_WIDTHS * fwhm):
        return []
    message = (
        f"{name} is only about {size:.0f} mm, or {size / fwhm:.1f} kernel widths, across. Minimum "
        "contrast then tends to give too narrow a kernel; give --covariance from a larger image, "
        "or use the adaptive method."
    )
    return [Notice(Code.KERNEL_UNCERTAIN, message, name)]
