"""Repeated runs on one grid as one image, with what shows that image's noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..geometry.grids import Array, Volume

NoiseSource = Literal["made-up designs", "repeats"]
#: Repeats whose differences hold less than this share of their variance are copies.
_COPIES = 0.02


@dataclass(frozen=True)
class Average:
    """An image of m voxels, and any maps ``nulls`` (b, m) of its noise alone.

    ``repeats`` (r, m) are its runs, if it has several.
    """

    volume: Volume
    repeats: Array | None = None
    nulls: Array | None = None
    noise_source: NoiseSource | None = None


def average(runs: Sequence[tuple[Volume, Array | None]]) -> Average:
    """The mean map, where at least half of the runs have data. A sum would scale the signal.

    Each run may come with maps of made-up designs. Without those, the runs' differences show the
    noise.
    """
    volumes = [volume for volume, _ in runs]
    count = np.sum([volume.mask for volume in volumes], axis=0)
    mask = 2 * count >= len(runs)

    def mean_of(parts: Sequence[Volume]) -> Array:
        return np.sum([part.data for part in parts], axis=0) / np.maximum(count, 1)

    mean = volumes[0]
    repeats = None
    if len(runs) > 1:
        mean = Volume((mean_of(volumes) * mask).astype(np.float32), mask, mean.affine)
        repeats = np.array([v.data[mask] for v in volumes]).clip(-1e4, 1e4).astype(np.float16)
    made_up = [map(volume.filled, nulls) for volume, nulls in runs if nulls is not None]
    if len(made_up) == len(runs):
        maps = [mean_of(parts)[mask] for parts in zip(*made_up, strict=False)]
        return Average(mean, repeats, np.array(maps, np.float16), "made-up designs")
    # A deviation from the mean of r runs has r - 1 times the variance of that mean.
    apart = np.array([((v.data - mean.data) * v.mask)[mask] for v in volumes])
    apart /= np.sqrt(np.maximum(count[mask] - 1, 1))
    if apart.var() <= _COPIES * mean.values.var():
        return Average(mean, repeats)
    return Average(mean, repeats, apart.clip(-1e4, 1e4).astype(np.float16), "repeats")
