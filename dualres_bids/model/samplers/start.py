"""Where both samplers start: the likeliest noise variances, and the field's mean given them.

The data pin the noise variances down to within a percent or so, so the mean at their likeliest
values is almost the posterior mean. The samplers call it the *centre*, and work with a draw's
deviation from it. A chain that starts there needs little or no burn-in.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...geometry.grids import Array
from ...workers import Workers
from ..algebra.problem import Problem
from ..algebra.solver import Solution, Solver
from .noise import NoiseModel
from .prior import draw_prior

# These were set by judgement. The tests hold the samplers to dense algebra.

#: The solver's tolerance for a draw, which is then off by a few percent of the posterior's SD.
DRAW_TOLERANCE = 1e-2
#: Its tolerance for the mean, which is then off by about 0.1% of that SD.
MEAN_TOLERANCE = 5e-4
#: The first guess of a noise variance is at least this share of the image's mean square.
_MIN_GUESSED_SHARE = 0.2
#: The variances have settled when their logs move by less than this plus their sampling error.
_SETTLED_LOG_CHANGE = 0.01
#: They are updated at most so many times.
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

        They are the residuals, times ``1 - noise / self.noise``. The change is small, so solving
        for it takes far fewer iterations than solving for the whole mean again.
        """
        change = 1 - noise / self.noise
        fine = np.float32(change[0]) * self.fine_residual
        return fine, problem.per_row(change) * self.coarse_residual


def conditional_mean(
    solver: Solver, noise: Array, tolerance: float = MEAN_TOLERANCE
) -> ConditionalMean:
    """Solve for the field's mean given the data, and each image's variance in ``noise``."""
    problem = solver.problem
    mean = solver.solve(problem.fine, problem.coarse, noise, tolerance)
    return ConditionalMean(noise, mean, *problem.residuals(mean.field))


def guess_noise(problem: Problem) -> Array:
    """A first guess of each image's noise variance: its mean square less the prior variance."""
    mean_squares = problem.squares(problem.fine, problem.coarse) / problem.counts
    return np.maximum(mean_squares - problem.kernel.variance, _MIN_GUESSED_SHARE * mean_squares)


def _residual_freedom(solver: Solver, noise: Array, seed: int) -> Array:
    """Each image's residual degrees of freedom, measured by fitting one simulated dataset.

    Let an image have N voxels, and let the fit use up the share p of their degrees of freedom. The
    fit's squared error, over the noise variance, estimates p N, and is precise when noise
    dominates. Its squared residuals, over that variance, estimate (1 - p) N, and are precise when
    signal does. The two estimates of (1 - p) N are averaged with the weights 1 - p and p.
    """
    problem = solver.problem
    truth = draw_prior(np.random.default_rng([seed, 0]), solver, noise)
    fine, coarse = truth.data(problem)
    error = truth.field - solver.solve(fine, coarse, noise, DRAW_TOLERANCE).field
    fine_error = error * problem.observed
    coarse_error = problem.weights @ error
    used_share = np.minimum(problem.squares(fine_error, coarse_error) / noise / problem.counts, 1)
    squares = problem.squares(fine_error + truth.fine_noise, coarse_error + truth.coarse_noise)
    from_residuals = squares / noise
    return (1 - used_share) ** 2 * problem.counts + used_share * from_residuals


def likeliest_noise(
    solver: Solver, model: NoiseModel, seed: int, workers: Workers
) -> tuple[Array, ConditionalMean]:
    """Maximise the marginal likelihood of the noise variances by MacKay's fixed point.

    Each variance becomes its residual sum of squares over the residual degrees of freedom. It
    returns the variances, and the last rough solve, which was made within a percent or so of them.
    The solver is left prepared for them.
    """
    problem = solver.problem
    noise = guess_noise(problem)
    settled = _SETTLED_LOG_CHANGE + np.sqrt(1 / problem.counts)
    for _ in range(_MAX_UPDATES):
        freedom, rough = workers.both(
            partial(_residual_freedom, solver, noise, seed),
            partial(conditional_mean, solver, noise, DRAW_TOLERANCE),
        )
        squares = problem.squares(rough.fine_residual, rough.coarse_residual)
        previous = noise
        noise = model.likeliest(squares, freedom)
        solver.prepare(noise)
        if (np.abs(np.log(noise / previous)) < settled).all():
            break
    return noise, rough
