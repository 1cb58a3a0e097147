"""Statistics on the z scale."""

from functools import lru_cache

import numpy as np
from scipy import special

from ..geometry.grids import Array

_STEP = 0.004


def t_to_z(t: Array, dof: float) -> Array:
    """The z scores with the tail probabilities of ``t``, finite however large ``t`` is.

    >>> t_to_z(np.array([-2.228, 0.0]), 10).round(2)
    array([-1.96,  0.  ])
    """
    size = np.abs(t.astype(float))
    tail = special.stdtr(dof, -size)
    log_tail = np.log(np.maximum(tail, 1e-280))
    far = tail < 1e-280
    # The tail is x^a (1 - x)^-0.5 F(1/2, 1; a + 1; -x / (1 - x)) / (2 a B(a, 1/2)), by Pfaff's
    # transformation; out here the first terms of the hypergeometric series suffice.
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
    return t_to_z(np.sinh(np.arange(0, 25, _STEP)), dof)


def quick_t_to_z(t: Array, dof: float) -> Array:
    """As `t_to_z` to five digits, from a table, for the many maps of one model.

    >>> t = np.array([-40, 0.3, 5, 1e4])
    >>> np.allclose(quick_t_to_z(t, 60), t_to_z(t, 60), rtol=1e-5)
    True
    """
    table = _table(dof)
    place = np.minimum(np.arcsinh(np.abs(t)) / _STEP, len(table) - 2)
    low = place.astype(np.intp)
    return np.copysign(table[low] + (place - low) * (table[low + 1] - table[low]), t)
