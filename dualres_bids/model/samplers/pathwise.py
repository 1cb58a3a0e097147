"""The pathwise sampler: exact draws of the field by Matheron's rule, within Gibbs.

Draw a field and noise from the prior, and make the data that they would give. That field, plus the
conditional mean of the real data less the made data, is a draw from the posterior (equation (M2)
of docs/method/paper.md). So a draw costs one linear solve, and does not depend on the one
before it but through the noise variances.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array, edge_voxels
from ...options.stages import PATHWISE_CHAINS, ChainOptions
from ..algebra.problem import Problem
from ..algebra.solver import Solver
from ..algebra.torus import Torus
from .chains import Diagnostics, Posterior, Recorder, Runtime, interleave, sampling_notices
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
MAX_DRAWS = 1000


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
        real = self.centre.data_of_change(problem, noise)
        made = prior.data(problem)
        update = self.solver.solve(real[0] - made[0], real[1] - made[1], noise, DRAW_TOLERANCE)
        deviation = prior.field + update.field
        squares = problem.squares(*problem.residuals(self.centre.mean.field + deviation))
        after = self.model.draw(rng, squares)
        remainder, known = self.control.variance_terms(deviation, prior, noise)
        binds = self.model.binds(squares)
        return after, Draw(
            deviation, remainder, known, after, update.iterations, update.converged, binds
        )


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
        squared = sums.relative_error() ** 2
        return float(np.sqrt(squared.mean())), float(np.sqrt(squared[edge].mean()))

    burnin = settings.burnin or 0
    goal = settings.nsave or MIN_DRAWS
    steps = range(0)
    iterations = 0
    failed = 0
    while sums.count < goal:
        sweeps, last = divmod(goal - 1, chains)
        steps = range(steps.stop, chains * (burnin + settings.thin * (sweeps + 1) - 1) + last + 1)
        for index, _, draw in interleave(kernel.step, states, steps, settings.seed, run.workers):
            sweep = index // chains - burnin
            if sweep >= 0 and (sweep + 1) % settings.thin == 0:
                sums.add(draw.remainder, draw.known)
                recorder.add(draw.deviation, draw.noise, draw.order_binds)
                iterations = iterations + draw.iterations
                failed = failed + (not draw.converged)
                run.progress("Sampling", sums.count, goal)
        if not settings.nsave and (error := max(errors())) > TARGET_ERROR:
            goal = int(min(goal * (error / TARGET_ERROR) ** 2 + 4, 2 * goal, MAX_DRAWS))

    noise = recorder.noise()
    centre = exact()
    shift = solver.solve(*centre.data_of_change(problem, noise), noise, MEAN_TOLERANCE)
    mean = centre.mean.field + shift.field
    variance = np.maximum(sums.variance(shift.field), kernel.control.floor).astype(np.float32)
    overall, at_edge = errors()
    failed += (not shift.converged) + (not centre.mean.converged)
    error = max(overall, at_edge)
    notices = recorder.notices()
    notices += sampling_notices(failed, sums.count, error, error > 2.5 * TARGET_ERROR)
    # The mean has no sampling error but that of the noise variances at which it is solved.
    noise_error = (recorder.trace()[:, : len(noise)].std(axis=0) / noise).max() / sums.count**0.5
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
