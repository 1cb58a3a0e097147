"""The paper's decision rule (its equations 8 and 9), whose threshold the areas rule shares."""

import math

import numpy as np
from scipy.special import erf

from ..errors import ParameterError
from ..geometry.grids import Array
from ..options.stages import RuleOptions
from ..workers import SERIAL, Workers


def activation(mean: Array, variance: Array, scores: Array, workers: Workers = SERIAL) -> Array:
    """The paper's f-bar (n,): the expectation of ``m / max(m)``, where ``m = |mu| / sd``.

    It equals ``E[m] E[1 / max m] + Cov(m, 1 / max m)``. The first factor is a folded normal's
    mean, free of sampling noise. The rest comes from the draws ``scores`` (b, n), each used
    with both signs.
    """
    score = (mean / np.sqrt(variance)).astype(np.float32)

    def moments(draw: Array) -> tuple[float, Array, Array]:
        scaled = draw.astype(np.float32)
        up = np.abs(score + scaled)
        down = np.abs(score - scaled)
        a = 1 / up.max()
        b = 1 / down.max()
        return float(a + b), up + down, a * up + b * down

    inverse = 0.0
    strength = np.zeros(len(mean))
    ratio = np.zeros(len(mean))
    for parts in workers.map(moments, scores, window=4):
        inverse += parts[0]
        strength += parts[1]
        ratio += parts[2]
    count = 2 * len(scores)
    folded = math.sqrt(2 / math.pi) * np.exp(-(score**2) / 2) + score * erf(score / math.sqrt(2))
    result = ratio / count + (folded - strength / count) * inverse / count
    return np.clip(result, 0, 1).astype(np.float32)


def loss_threshold(k1: float, k2: float, t: float) -> float:
    """The activation from which a discovery has the lower expected loss.

    >>> loss_threshold(7, 1, 1)
    0.3
    """
    return (1 + k2 + t) / (2 + k1 + k2)


def decide(values: Array, threshold: float) -> Array:
    """Which activations reach ``threshold``, compared in double precision."""
    return values.astype(float) >= threshold


def strongest(values: Array, count: int) -> tuple[Array, float]:
    """Mark exactly ``count`` voxels, and return the weakest activation among them."""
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
    """The marks (n,) and their threshold: that of the loss, or that of a fixed count."""
    if rule.discoveries:
        return strongest(values, rule.discoveries)
    threshold = loss_threshold(rule.k1, rule.k2, rule.t)
    return decide(values, threshold), threshold
