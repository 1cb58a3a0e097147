"""Where both samplers start: the likeliest noise variances, and the field's mean given them.

The data pin the noise variances down to within a percent or so, so the mean at their likeliest
values is almost the posterior mean. The samplers call it the centre, and work with a draw's
deviation from it. A chain that starts there needs little or no burn-in.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array
from ...workers import Workers
from ..algebra.problem import Problem
from ..algebra.solver import Solution, Solver
from .noise import NoiseModel
from .prior import draw_prior

#: Relative residuals: a draw is then off by about 2% of its spread, and the mean by 0.1%.
DRAW_TOLERANCE = 1e-2
MEAN_TOLERANCE = 5e-4
_MAX_UPDATES = 30


@dataclass(frozen=True)
class ConditionalMean:
    """The conditional mean at the variances ``noise``, and its residuals."""

    noise: Array
    mean: Solution
    fine_residual: Array
    coarse_residual: Array

    def data_of_change(self, problem: Problem, noise: Array) -> tuple[Array, Array]:
        """Fine (n,) and coarse (m,) data whose mean at ``noise`` is the change from this mean.

        The change is small, so solving for it takes far fewer iterations than solving anew.
        """
        change = 1 - noise / self.noise
        fine = np.float32(change[0]) * self.fine_residual
        return fine, problem.per_row(change) * self.coarse_residual


def conditional_mean(
    solver: Solver, noise: Array, tolerance: float = MEAN_TOLERANCE
) -> ConditionalMean:
    """Solve for the conditional mean."""
    problem = solver.problem
    mean = solver.solve(problem.fine, problem.coarse, noise, tolerance)
    return ConditionalMean(noise, mean, *problem.residuals(mean.field))


def guess_noise(problem: Problem) -> Array:
    """A first guess: each image's mean square less the prior variance."""
    power = problem.squares(problem.fine, problem.coarse) / problem.counts
    return np.maximum(power - problem.kernel.variance, 0.2 * power)


def likeliest_noise(
    solver: Solver, model: NoiseModel, seed: int, workers: Workers
) -> tuple[Array, ConditionalMean]:
    """Maximise the marginal likelihood of the noise variances by MacKay's fixed point.

    Each variance becomes its residual sum of squares over the residual degrees of freedom. One
    simulated dataset measures those in two unbiased ways: from the error of its fit, which is
    precise when noise dominates, and from its residuals, which is precise when signal does.
    Also returns the last rough solve, whose variances are within a percent or so of the result.
    """
    problem = solver.problem
    noise = guess_noise(problem)

    def solve() -> ConditionalMean:
        return conditional_mean(solver, noise, DRAW_TOLERANCE)

    def measure_freedom() -> Array:
        truth = draw_prior(np.random.default_rng([seed, 0]), solver, noise)
        fine, coarse = truth.data(problem)
        error = truth.field - solver.solve(fine, coarse, noise, DRAW_TOLERANCE).field
        seen = (error * problem.observed, problem.weights @ error)
        fitted = np.minimum(problem.squares(*seen) / noise / problem.counts, 1)
        left = problem.squares(seen[0] + truth.fine_noise, seen[1] + truth.coarse_noise) / noise
        return (1 - fitted) ** 2 * problem.counts + fitted * left

    for _ in range(_MAX_UPDATES):
        freedom, rough = workers.both(measure_freedom, solve)
        squares = problem.squares(rough.fine_residual, rough.coarse_residual)
        noise, previous = model.best(squares, freedom), noise
        solver.prepare(noise)
        if (np.abs(np.log(noise / previous)) < 0.01 + np.sqrt(1 / problem.counts)).all():
            break
    return noise, rough
