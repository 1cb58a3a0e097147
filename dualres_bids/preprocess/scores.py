"""From Student's t to the z with the same tail probability."""

from functools import lru_cache

import numpy as np
from scipy import special

from ..geometry.grids import Array

#: The table of `quick_t_to_z` has an entry at every multiple of this in arcsinh(t).
_TABLE_STEP = 0.004
#: A smaller tail probability is about to underflow, so its log is computed from a series.
_SMALLEST_TAIL = 1e-280


def t_to_z(t: Array, dof: float) -> Array:
    """The z scores with the tail probabilities of ``t``, finite however large ``t`` is.

    >>> t_to_z(np.array([-2.228, 0.0]), 10).round(2)
    array([-1.96,  0.  ])
    """
    size = np.abs(t.astype(float))
    tail = special.stdtr(dof, -size)
    log_tail = np.log(np.maximum(tail, _SMALLEST_TAIL))
    far = tail < _SMALLEST_TAIL
    # With a = dof / 2 and x = dof / (dof + t^2), the tail is
    # x^a (1 - x)^-0.5 F(1/2, 1; a + 1; -x / (1 - x)) / (2 a B(a, 1/2)), by Pfaff's transformation.
    # This far out, the first terms of the hypergeometric series F suffice.
    a = dof / 2
    ratio = dof / size[far] ** 2
    series = 1 - ratio / (2 * a + 2) + 0.75 * ratio**2 / ((a + 1) * (a + 2))
    log_tail[far] = (
        -a * np.log1p(1 / ratio)
        + np.log1p(ratio) / 2
        + np.log(series / dof)
        - special.betaln(a, 0.5)
    )
    return np.sign(t) * np.abs(special.ndtri_exp(log_tail))


@lru_cache(64)
def _table(dof: float) -> Array:
    return t_to_z(np.sinh(np.arange(0, 25, _TABLE_STEP)), dof)


def quick_t_to_z(t: Array, dof: float) -> Array:
    """The z scores of ``t`` to five digits, interpolated in a table that is kept for each ``dof``.

    >>> t = np.array([-40, 0.3, 5, 1e4])
    >>> np.allclose(quick_t_to_z(t, 60), t_to_z(t, 60), rtol=1e-5)
    True
    """
    table = _table(dof)
    position = np.minimum(np.arcsinh(np.abs(t)) / _TABLE_STEP, len(table) - 2)
    low = position.astype(np.intp)
    return np.copysign(table[low] + (position - low) * (table[low + 1] - table[low]), t)
