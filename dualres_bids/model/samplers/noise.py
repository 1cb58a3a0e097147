"""The noise variances given the field, with or without the paper's order.

Under the prior 1 / sigma^2 (the paper's equation 2), an image of N voxels with the residual sum of
squares S has

    1 / sigma^2 ~ Gamma(shape N / 2, rate S / 2),

independently of the others. The *order* truncates that. It says that one run of the fine image is
noisier than one run of any coarser image, where one of r averaged runs has the variance r sigma^2.
The order *binds* if the residuals alone say otherwise.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array
from ..algebra.problem import Problem

# These were set by judgement. The tests hold the draws to quadrature.

#: No variance falls under this share of the least of the images' mean squares.
_FLOOR_SHARE = 1e-2
#: So many draws that break the order are rejected, before Gibbs sampling takes over.
_REJECTION_TRIES = 20
#: The sweeps of that Gibbs sampler.
_GIBBS_SWEEPS = 30


@dataclass(frozen=True)
class NoiseModel:
    """Per image, the fine one first: its voxels, its runs, and whether the order applies to it.

    The prior is improper at zero; ``floor`` keeps the variances away from there. The methods take
    and give arrays with one value for each image.
    """

    counts: Array
    runs: Array
    ordered: Array
    floor: float = 0.0

    @classmethod
    def of(cls, problem: Problem, order: bool) -> "NoiseModel":
        """The prior of a problem's noise variances, with or without the order."""
        mean_squares = problem.squares(problem.fine, problem.coarse) / problem.counts
        floor = _FLOOR_SHARE * mean_squares.min()
        return cls(problem.counts, problem.runs, problem.ordered & order, floor)

    def likeliest(self, squares: Array, freedom: Array) -> Array:
        """The likeliest variances, given the residual sums of squares and degrees of freedom.

        Images that break the order are pooled with the fine one, the noisiest first.
        """
        per_run = squares * self.runs / freedom
        pool = [0]
        for image in np.argsort(-per_run):
            pooled = np.average(per_run[pool], weights=freedom[pool])
            if self.ordered[image] and per_run[image] > pooled:
                pool.append(int(image))
        per_run[pool] = np.average(per_run[pool], weights=freedom[pool])
        return np.maximum(per_run / self.runs, self.floor)

    def binds(self, squares: Array) -> bool:
        """Whether the residual sums of ``squares`` alone put the variances in the wrong order."""
        per_run = squares * self.runs / self.counts
        return bool((per_run[self.ordered] > per_run[0]).any())

    def draw(self, rng: np.random.Generator, squares: Array) -> Array:
        """Draw all variances jointly, given each image's residual sum of ``squares``."""
        precision = self._draw_run_precisions(rng, squares)
        return np.maximum(1 / (precision * self.runs), self.floor)

    def _draw_run_precisions(self, rng: np.random.Generator, squares: Array) -> Array:
        """Draw the precision of one run of each image: by rejection, or else by Gibbs sampling."""
        shape = self.counts / 2
        rate = np.maximum(squares, 1e-12) * self.runs / 2
        for _ in range(_REJECTION_TRIES):
            precision = rng.gamma(shape) / rate
            if (precision[self.ordered] > precision[0]).all():
                return precision
        precision = 1 / (self.likeliest(squares, self.counts) * self.runs)
        for _ in range(_GIBBS_SWEEPS):
            # Against the order's boundary, single updates crawl; the common scale does not.
            precision *= rng.gamma(shape.sum()) / (rate @ precision)
            for k in range(1, len(precision)):
                bound = precision[0] if self.ordered[k] else 0.0
                precision[k] = _gamma_above(rng, shape[k], rate[k], bound)
        return precision


def _gamma_above(rng: np.random.Generator, shape: float, rate: float, bound: float) -> float:
    """A gamma variable truncated to exceed ``bound``, exact however far out the bound lies."""
    in_tail = bound * rate > shape + math.sqrt(shape)
    if not in_tail:
        while True:
            value = rng.gamma(shape) / rate
            if value > bound:
                return value
    # The log density lies below its tangent at the bound, so an exponential proposes the excess.
    power = max(shape - 1, 0)
    while True:
        excess = rng.exponential() / (rate * bound - power)
        log_shortfall = power * excess - (shape - 1) * math.log1p(excess)
        if rng.exponential() > log_shortfall:
            return bound * (1 + excess)
