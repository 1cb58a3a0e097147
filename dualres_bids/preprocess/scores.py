"""Statistics on the z scale."""

import numpy as np
from scipy import special

from ..geometry.grids import Array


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
    a, ratio = dof / 2, dof / size[far] ** 2
    series = 1 - ratio / (2 * a + 2) + 0.75 * ratio**2 / ((a + 1) * (a + 2))
    log_tail[far] = (
        -a * np.log1p(1 / ratio)
        + np.log1p(ratio) / 2
        + np.log(series / dof)
        - special.betaln(a, 0.5)
    )
    return np.sign(t) * np.abs(special.ndtri_exp(log_tail))
