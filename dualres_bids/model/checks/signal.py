"""Whether a fit holds a clear signal."""

import numpy as np

from ...geometry.grids import Array

#: A peak below this many posterior standard deviations is what noise alone can give.
CLEAR_PEAK = 4.0


def peak_score(mean: Array, variance: Array) -> float:
    """The largest posterior mean, in posterior standard deviations."""
    return float(np.abs(mean / np.sqrt(variance)).max())
