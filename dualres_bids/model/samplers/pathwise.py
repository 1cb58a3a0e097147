"""The pathwise sampler: exact draws of the field by Matheron's rule, within Gibbs.

Draw a field and noise from the prior, and make the data that they would give. That field, plus the
conditional mean m of the real data y less the simulated data, is a draw from the posterior:

    mu0 + m(y - A mu0 - n0)                          (equation (M2) of docs/method/paper.md).

So a draw costs one linear solve, and does not depend on the one before it but through the noise
variances.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array, edge_voxels
from ...options.stages import PATHWISE_CHAINS, ChainOptions
from ..algebra.problem import Problem
from ..algebra.solver import Solver
from ..algebra.torus import Torus
from .chains import (
    Diagnostics,
    Posterior,
    Recorder,
    Runtime,
    interleave,
    is_saved,
    sampling_notices,
)
from .control_variate import ControlVariate, VarianceSums
from .noise import NoiseModel
from .prior import draw_prior
from .start import (
    DRAW_TOLERANCE,
    MEAN_TOLERANCE,
    ConditionalMean,
    conditional_mean,
    guess_noise,
    likeliest_noise,
)

#: Sampling stops when the standard deviation's relative error (rms) is below this, both over the
#: field and over the voxels at the edge of the data. 1,000 plain draws would give 0.022.
TARGET_ERROR = 0.02
#: Credible intervals of regions need whole draws, however precise the variance already is.
MIN_DRAWS = 40
#: Sampling stops here in any case.
MAX_DRAWS = 1000
#: The user is warned if the error ends above this multiple of the target.
_WARNED_MULTIPLE = 2.5


@dataclass(frozen=True)
class Draw:
    """One draw, as a deviation from the centre and as split by the control variate."""

    deviation: Array
    remainder: Array
    known: Array
    noise: Array
    iterations: int
    converged: bool
    order_binds: bool


@dataclass(frozen=True)
class Pathwise:
    """The Gibbs kernel. Its state is the noise variances."""

    solver: Solver
    centre: ConditionalMean
    control: ControlVariate
    model: NoiseModel

    def step(self, rng: np.random.Generator, noise: Array) -> tuple[Array, Draw]:
        """Draw the field given ``noise``, then the noise variances given the field."""
        problem = self.solver.problem
        prior = draw_prior(rng, self.solver, noise)
        real_fine, real_coarse = self.centre.data_of_change(problem, noise)
        simulated_fine, simulated_coarse = prior.data(problem)
        update = self.solver.solve(
            real_fine - simulated_fine, real_coarse - simulated_coarse, noise, DRAW_TOLERANCE
        )
        deviation = prior.field + update.field
        squares = problem.squares(*problem.residuals(self.centre.mean.field + deviation))
        next_noise = self.model.draw(rng, squares)
        remainder, known = self.control.variance_terms(deviation, prior, noise)
        binds = self.model.binds(squares)
        return next_noise, Draw(
            deviation, remainder, known, next_noise, update.iterations, update.converged, binds
        )


def _steps_for(draws: int, chains: int, burnin: int, thin: int) -> int:
    """How many steps, of all chains together, it takes to save so many ``draws``."""
    earlier_draws_of_chain, last_chain = divmod(draws - 1, chains)
    last_sweep = burnin + thin * (earlier_draws_of_chain + 1) - 1
    return chains * last_sweep + last_chain + 1


def _next_goal(draws: int, error: float) -> int:
    """The draws that should bring this ``error`` down to the target, but at most twice as many."""
    if error > TARGET_ERROR:
        needed = draws * (error / TARGET_ERROR) ** 2 + 4
        return int(min(needed, 2 * draws, MAX_DRAWS))
    return draws


def sample(problem: Problem, torus: Torus, settings: ChainOptions, run: Runtime) -> Posterior:
    """Draw until the measured Monte Carlo error is small, or ``settings.nsave`` times."""
    run.progress("Sampling", 0, settings.nsave or MIN_DRAWS)
    solver = Solver(problem, torus, guess_noise(problem))
    model = NoiseModel.of(problem, settings.noise_order)
    chains = settings.chains or PATHWISE_CHAINS
    likeliest, rough = likeliest_noise(solver, model, settings.seed, run.workers)
    # Deviations do not depend on how well the centre is solved, so they need not wait for it.
    exact = run.workers.later(lambda: conditional_mean(solver, rough.noise))
    kernel = Pathwise(solver, rough, ControlVariate(problem, torus, likeliest), model)
    rng = np.random.default_rng([settings.seed, 1])
    states = [model.draw(rng, likeliest * problem.counts) for _ in range(chains)]
    edge = edge_voxels(problem.field, problem.observed)
    sums = VarianceSums(len(problem.fine))
    recorder = Recorder(len(problem.fine), lambda: exact().mean.field, run)

    def errors() -> tuple[float, float]:
        """The SD's relative error so far (rms), over the field and at the data's edge."""
        squared = sums.relative_error() ** 2
        return float(np.sqrt(squared.mean())), float(np.sqrt(squared[edge].mean()))

    burnin = settings.burnin or 0
    goal = settings.nsave or MIN_DRAWS
    steps = range(0)
    iterations = 0
    failed = 0
    while sums.count < goal:
        steps = range(steps.stop, _steps_for(goal, chains, burnin, settings.thin))
        for index, _, draw in interleave(kernel.step, states, steps, settings.seed, run.workers):
            if is_saved(index, chains, burnin, settings.thin):
                sums.add(draw.remainder, draw.known)
                recorder.add(draw.deviation, draw.noise, draw.order_binds)
                iterations += draw.iterations
                failed += not draw.converged
                run.progress("Sampling", sums.count, goal)
        if not settings.nsave:
            goal = _next_goal(goal, max(errors()))

    noise = recorder.noise()
    centre = exact()
    shift = solver.solve(*centre.data_of_change(problem, noise), noise, MEAN_TOLERANCE)
    mean = centre.mean.field + shift.field
    variance = np.maximum(sums.variance(shift.field), kernel.control.floor).astype(np.float32)
    overall, at_edge = errors()
    failed += (not shift.converged) + (not centre.mean.converged)
    error = max(overall, at_edge)
    notices = recorder.notices()
    notices += sampling_notices(failed, sums.count, error, error > _WARNED_MULTIPLE * TARGET_ERROR)
    # The mean has no sampling error but that of the noise variances at which it is solved.
    noise_sd = recorder.trace()[:, : len(noise)].std(axis=0)
    noise_error = (noise_sd / noise).max() / sums.count**0.5
    return Posterior(
        mean=mean,
        variance=variance,
        noise=noise,
        scores=recorder.scores(mean, variance, run.workers),
        trace=recorder.trace(),
        diagnostics=Diagnostics(
            draws=sums.count,
            chains=chains,
            burn_in=burnin,
            solver_iterations=iterations / sums.count,
            noise_relative_error=float(noise_error),
            sd_relative_error=overall,
            sd_relative_error_at_edge=at_edge,
            thin=settings.thin,
            clipped_share=torus.clipped_share,
        ),
        notices=notices,
    )
