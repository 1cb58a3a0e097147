"""Average repeated runs on one grid into one image, and keep maps of that image's noise.

A *null map* holds an image's noise and no response. The best are the z maps of *made-up designs*,
which are regressors that nobody followed. Without those, the repeats themselves give null maps:
for r runs y_i with the mean y, each of

    (y_i - y) / sqrt(r - 1)

has the variance of the noise in y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..geometry.grids import Array, Volume

NoiseSource = Literal["made-up designs", "repeats"]
#: Repeats are copies, and show no noise, if their null maps have under this share of the variance
#: of their mean. It was set by judgement.
_COPY_VARIANCE_SHARE = 0.02
#: Values are clipped to this size, so that half precision holds them.
_MAX_HALF_PRECISION = 1e4


@dataclass(frozen=True)
class Average:
    """An image of m voxels, with any null maps ``nulls`` (b, m) and where those came from.

    ``repeats`` (r, m) are its runs, if it has several.
    """

    volume: Volume
    repeats: Array | None = None
    nulls: Array | None = None
    noise_source: NoiseSource | None = None


def _in_half_precision(maps: Array) -> Array:
    return maps.clip(-_MAX_HALF_PRECISION, _MAX_HALF_PRECISION).astype(np.float16)


def average(runs: Sequence[tuple[Volume, Array | None]]) -> Average:
    """The mean of the runs' z maps, where at least half of them have data.

    Each run comes with its maps of made-up designs, or with ``None``. Those are used only if every
    run has some. It is a mean and not a sum, so that the response keeps the scale of one run.
    """
    volumes = [volume for volume, _ in runs]
    count = np.sum([volume.mask for volume in volumes], axis=0)
    mask = 2 * count >= len(runs)

    def mean_of(maps: Sequence[Volume]) -> Array:
        return np.sum([volume.data for volume in maps], axis=0) / np.maximum(count, 1)

    mean = volumes[0]
    repeats = None
    if len(runs) > 1:
        mean = Volume((mean_of(volumes) * mask).astype(np.float32), mask, mean.affine)
        repeats = _in_half_precision(np.array([volume.data[mask] for volume in volumes]))

    nulls_by_run = [map(volume.filled, nulls) for volume, nulls in runs if nulls is not None]
    if len(nulls_by_run) == len(runs):
        averaged = [mean_of(maps)[mask] for maps in zip(*nulls_by_run, strict=False)]
        return Average(mean, repeats, np.array(averaged, np.float16), "made-up designs")

    deviations = np.array([((volume.data - mean.data) * volume.mask)[mask] for volume in volumes])
    deviations /= np.sqrt(np.maximum(count[mask] - 1, 1))
    if deviations.var() <= _COPY_VARIANCE_SHARE * mean.values.var():
        return Average(mean, repeats)
    return Average(mean, repeats, _in_half_precision(deviations), "repeats")
