"""The noise variances given the field, with or without the paper's order.

Under the prior 1 / sigma^2 (the paper's equation 2) the precisions are independent gamma
variables. The order says that one run of the fine image is noisier than one run of any coarser
image.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array
from ..algebra.problem import Problem

_TRIES = 20
_SWEEPS = 30


@dataclass(frozen=True)
class NoiseModel:
    """Per image, the fine one first: its voxels, its runs, and whether the order applies to it.

    The prior is improper at zero; ``floor`` keeps the variances away from there.
    """

    counts: Array
    runs: Array
    ordered: Array
    floor: float = 0.0

    @classmethod
    def of(cls, problem: Problem, order: bool) -> "NoiseModel":
        """The prior of a problem's noise variances, with or without the order."""
        power = (problem.squares(problem.fine, problem.coarse) / problem.counts).min()
        return cls(problem.counts, problem.runs, problem.ordered & order, 1e-2 * power)

    def best(self, squares: Array, freedom: Array) -> Array:
        """The most likely variances; images that break the order are pooled with the fine one."""
        per_run = squares * self.runs / freedom
        pool = [0]
        for image in np.argsort(-per_run):
            level = np.average(per_run[pool], weights=freedom[pool])
            if self.ordered[image] and per_run[image] > level:
                pool.append(int(image))
        per_run[pool] = np.average(per_run[pool], weights=freedom[pool])
        return np.maximum(per_run / self.runs, self.floor)

    def binds(self, squares: Array) -> bool:
        """Whether the residuals alone would put the variances in the wrong order."""
        per_run = squares * self.runs / self.counts
        return bool((per_run[self.ordered] > per_run[0]).any())

    def draw(self, rng: np.random.Generator, squares: Array) -> Array:
        """Draw all variances jointly, given each image's residual sum of squares."""
        shape = self.counts / 2
        rate = np.maximum(squares, 1e-12) * self.runs / 2
        for _ in range(_TRIES):
            precision = rng.gamma(shape) / rate
            if (precision[self.ordered] > precision[0]).all():
                break
        else:
            precision = 1 / (self.best(squares, self.counts) * self.runs)
            for _ in range(_SWEEPS):
                # Against the order's boundary, single updates crawl; the common scale does not.
                precision *= rng.gamma(shape.sum()) / (rate @ precision)
                for k in range(1, len(precision)):
                    bound = precision[0] if self.ordered[k] else 0.0
                    precision[k] = _gamma_above(rng, shape[k], rate[k], bound)
        return np.maximum(1 / (precision * self.runs), self.floor)


def _gamma_above(rng: np.random.Generator, shape: float, rate: float, bound: float) -> float:
    """A gamma variable truncated to exceed ``bound``, exact however far out the bound lies."""
    in_tail = bound * rate > shape + math.sqrt(shape)
    power = max(shape - 1, 0)
    while True:
        if not in_tail:
            value = rng.gamma(shape) / rate
            if value > bound:
                return value
            continue
        # The log density lies below its tangent at the bound, which is an exponential.
        excess = rng.exponential() / (rate * bound - power)
        if rng.exponential() > power * excess - (shape - 1) * math.log1p(excess):
            return bound * (1 + excess)
