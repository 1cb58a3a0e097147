"""Summaries that a few strong voxels do not move."""

import numpy as np

#: A normal distribution's standard deviation over its median absolute deviation.
MAD_TO_SD = 1.4826


def robust_spread(values: np.ndarray) -> float:
    """The robust SD of ``values``, from their median absolute deviation. It is never quite zero."""
    return MAD_TO_SD * float(np.median(np.abs(values - np.median(values)))) + 1e-12
