"""The paper's decision rule (its section 2.4), whose threshold the areas rule shares.

With m = |mu| / sd(mu) at each voxel, the *activation* is the posterior expectation

    f-bar = E[m / max m].

The loss (equation 8) charges k1 for a missed voxel, k2 for a false discovery, and t for any
discovery. Its expectation is least if a voxel is marked where (equation 9)

    f-bar >= (1 + k2 + t) / (2 + k1 + k2).
"""

import math

import numpy as np
from scipy.special import erf

from ..errors import ParameterError
from ..geometry.grids import Array
from ..options.stages import RuleOptions
from ..workers import SERIAL, Workers


def activation(mean: Array, variance: Array, scores: Array, workers: Workers = SERIAL) -> Array:
    """The activation f-bar (n,) of a posterior with this ``mean`` and ``variance`` (n,).

    It equals ``E[m] E[1 / max m] + Cov(m, 1 / max m)``. E[m] is the mean of a folded normal
    distribution, and so free of sampling noise. The rest comes from the standardised draws
    ``scores`` (b, n), each used with both signs.
    """
    z = (mean / np.sqrt(variance)).astype(np.float32)

    def antithetic_sums(draw: Array) -> tuple[float, Array, Array]:
        """The sums of 1 / max m, of m and of m / max m, over a draw and its negative."""
        deviation = draw.astype(np.float32)
        m_plus = np.abs(z + deviation)
        m_minus = np.abs(z - deviation)
        inverse_plus = 1 / m_plus.max()
        inverse_minus = 1 / m_minus.max()
        return (
            float(inverse_plus + inverse_minus),
            m_plus + m_minus,
            inverse_plus * m_plus + inverse_minus * m_minus,
        )

    inverse_sum = 0.0
    m_sum = np.zeros(len(mean))
    ratio_sum = np.zeros(len(mean))
    for inverse, m, ratio in workers.map(antithetic_sums, scores, window=4):
        inverse_sum += inverse
        m_sum += m
        ratio_sum += ratio
    count = 2 * len(scores)
    expected_m = math.sqrt(2 / math.pi) * np.exp(-(z**2) / 2) + z * erf(z / math.sqrt(2))
    f_bar = ratio_sum / count + (expected_m - m_sum / count) * inverse_sum / count
    return np.clip(f_bar, 0, 1).astype(np.float32)


def loss_threshold(k1: float, k2: float, t: float) -> float:
    """The activation from which marking a voxel has the lower expected loss.

    >>> loss_threshold(7, 1, 1)
    0.3
    """
    return (1 + k2 + t) / (2 + k1 + k2)


def strongest(values: Array, count: int) -> tuple[Array, float]:
    """The marks (n,) of exactly the ``count`` highest ``values``, and the least value marked."""
    if not 1 <= count <= len(values):
        raise ParameterError(
            f"{count} discoveries were asked for; give a number from 1 to {len(values)}, the "
            "number of voxels."
        )
    chosen = np.argsort(-values, kind="stable")[:count]
    marked = np.zeros(len(values), bool)
    marked[chosen] = True
    return marked, float(values[chosen[-1]])


def apply_rule(values: Array, rule: RuleOptions) -> tuple[Array, float]:
    """The marks (n,) and their threshold: that of the loss, or that of a fixed count.

    ``values`` (n,) are the activation, or the support of the areas rule.
    """
    if rule.discoveries:
        return strongest(values, rule.discoveries)
    threshold = loss_threshold(rule.k1, rule.k2, rule.t)
    # In double precision, since a comparison in single precision would round the threshold.
    return values.astype(float) >= threshold, threshold
