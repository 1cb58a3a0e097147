"""The adaptive model's posterior: the strength, the mean, and exact draws by Matheron's rule."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...geometry.grids import Array, edge_voxels
from ...options.stages import ChainOptions
from ..samplers.chains import Diagnostics, Posterior, Recorder, Runtime, sampling_notices
from .parameters import Parameters, estimate_parameters
from .scans import Scans
from .strength import first_strength, strength_from
from .system import Solved, System
from .variance import pooled_variance

_ROUGH_TOLERANCE = 1e-2
_DRAW_TOLERANCE = 2.5e-2
_MEAN_TOLERANCE = 2e-3
#: The draws for images of so many voxels.
_DRAWS = {600: 400, 6000: 130, 60_000: 40, 150_000: 30, 1_500_000: 24}
_WARNED_ERROR = 0.05


def draws_for(voxels: int) -> int:
    """Enough draws for the variance. A small image has few voxels to pool them over."""
    return round(np.interp(np.log(voxels), np.log(list(_DRAWS)), list(_DRAWS.values())))


def adapted_system(scans: Scans, parameters: Parameters) -> tuple[System, Array]:
    """The system at the estimated strength, and that strength (n,)."""
    system = System(scans, parameters)
    system.set_strength(first_strength(scans, parameters.gains, parameters.background))
    # The strength is renewed once. More rounds let it chase the noise.
    mean = system.solve([scan.values for scan in scans.images], _ROUGH_TOLERANCE).field
    strength = strength_from(scans, mean, parameters.background)
    system.set_strength(strength)
    return system, strength


def adaptive_mean(scans: Scans) -> Array:
    """The posterior mean (n,) alone, with everything estimated from ``scans``."""
    system, _ = adapted_system(scans, estimate_parameters(scans))
    return system.solve([scan.values for scan in scans.images], _MEAN_TOLERANCE).field


@dataclass(frozen=True)
class Adapted:
    """The ``posterior`` at the ``strength`` (n,), and each image's share of its mean."""

    posterior: Posterior
    strength: Array
    shares: list[float]


def fit_adaptive(
    scans: Scans, parameters: Parameters, settings: ChainOptions, run: Runtime
) -> Adapted:
    """Estimate the strength, and sample the posterior given it. The draws are independent."""
    draws = settings.nsave or draws_for(int(np.count_nonzero(scans.field)))
    run.progress("Sampling", 0, draws)
    system, strength = adapted_system(scans, parameters)

    def from_one(k: int) -> Solved:
        """The part of the mean that one image gives. The mean is linear, so the parts add up."""
        data = [scan.values * np.float32(j == k) for j, scan in enumerate(scans.images)]
        return system.solve(data, _MEAN_TOLERANCE)

    def draw(number: int) -> Solved:
        field, data = system.draw_prior(np.random.default_rng([settings.seed, 2, number]))
        solved = system.solve(data, _DRAW_TOLERANCE)
        return replace(solved, field=field - solved.field)

    parts = list(run.workers.map(from_one, range(len(scans.images))))
    mean = np.sum([part.field for part in parts], axis=0)
    noise = np.array([each.variance for each in parameters.noises])
    recorder = Recorder(len(mean), lambda: mean, run)
    halves = np.zeros((2, len(mean)))
    iterations = 0
    failed = sum(not part.converged for part in parts)
    for number, deviation in enumerate(
        run.workers.map(draw, range(draws), 2 * run.workers.threads)
    ):
        halves[number % 2] += np.square(deviation.field) / ((draws + 1 - number % 2) // 2)
        recorder.add(deviation.field, noise, False)
        iterations = iterations + deviation.iterations
        failed = failed + (not deviation.converged)
        run.progress("Sampling", number + 1, draws)
    variance, terms = pooled_variance(scans, strength, halves)
    edge = edge_voxels(scans.field, scans.images[0].weights.sum(axis=0) > 0)
    # The measured error is itself noisy, by up to this much in its square, so it is never zero.
    doubt = 8 / draws / len(mean) ** 0.5
    error, at_edge = (math.sqrt(max(part.mean(), doubt / 4)) for part in (terms, terms[edge]))
    posterior = Posterior(
        mean=mean,
        variance=variance.astype(np.float32),
        noise=noise,
        scores=recorder.scores(mean, variance, run.workers),
        trace=recorder.trace(),
        diagnostics=Diagnostics(
            draws=draws,
            chains=1,
            burn_in=0,
            thin=1,
            sd_relative_error=error,
            clipped_share=0.0,
            solver_iterations=iterations / draws,
            noise_relative_error=0.0,
            sd_relative_error_at_edge=at_edge,
        ),
        notices=sampling_notices(failed, draws, error, error**2 > _WARNED_ERROR**2 + 3 * doubt),
    )
    shares = [float(part.field @ mean) / max(float(mean @ mean), 1e-30) for part in parts]
    return Adapted(posterior, strength, shares)
