"""Summaries that a few strong voxels do not move."""

import numpy as np

from ..geometry.grids import Array

MAD_TO_SD = 1.4826


def robust_spread(values: Array) -> float:
    """The standard deviation of normal ``values``, from their median absolute deviation."""
    return MAD_TO_SD * float(np.median(np.abs(values - np.median(values)))) + 1e-12
