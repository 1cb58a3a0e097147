"""The adaptive model's posterior: the strength, the mean, and exact draws by Matheron's rule.

Let m(y) be the posterior mean given the data y, which `system` solves for. Draw a field mu0 from
the prior, with the data y0 that it would give. Then

    mu0 - m(y0)

is a draw of the posterior's deviation from its mean. That is equation (M2) of docs/method/paper.md,
less m(y). Nothing else is sampled, so the draws are independent, and each costs one solve.
"""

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

# These trade time for precision, and were set by judgement. The tests hold the result to dense
# algebra, and docs/evidence/performance.md holds the SD of a whole brain to exact solves.

#: The solver's tolerance for the mean from which the strength is renewed.
_ROUGH_TOLERANCE = 1e-2
#: Its tolerance for a draw.
_DRAW_TOLERANCE = 2.5e-2
#: Its tolerance for the posterior mean.
_MEAN_TOLERANCE = 2e-3
#: The number of draws for a field of so many voxels. It is interpolated in the log of those.
_DRAWS_BY_VOXELS = {600: 400, 6000: 130, 60_000: 40, 150_000: 30, 1_500_000: 24}
#: The user is warned if the SD's relative Monte Carlo error is clearly above this.
_WARNED_SD_ERROR = 0.05


def draws_for(voxels: int) -> int:
    """Enough draws for the variance. A small image has few voxels to pool them over."""
    log_sizes = np.log(list(_DRAWS_BY_VOXELS))
    return round(np.interp(np.log(voxels), log_sizes, list(_DRAWS_BY_VOXELS.values())))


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
    """The ``posterior`` at the ``strength`` (n,), which is the prior variance.

    ``shares`` has each image's share of the mean: the projection on the mean of the part that its
    data give. They sum to one.
    """

    posterior: Posterior
    strength: Array
    shares: list[float]


def _sd_errors(scans: Scans, squared_errors: Array, draws: int) -> tuple[float, float, bool]:
    """The SD's relative error (rms) overall and at the data's edge, and whether it is too large.

    ``squared_errors`` (n,) are those of `pooled_variance`. Their mean is itself noisy, so an error
    is never given as zero, and is too large only beyond that noise.
    """
    noise_of_mean = 8 / draws / len(squared_errors) ** 0.5
    observed = scans.images[0].weights.sum(axis=0) > 0
    edge = edge_voxels(scans.field, observed)
    overall = math.sqrt(max(squared_errors.mean(), noise_of_mean / 4))
    at_edge = math.sqrt(max(squared_errors[edge].mean(), noise_of_mean / 4))
    return overall, at_edge, overall**2 > _WARNED_SD_ERROR**2 + 3 * noise_of_mean


def fit_adaptive(
    scans: Scans, parameters: Parameters, settings: ChainOptions, run: Runtime
) -> Adapted:
    """Estimate the strength, and sample the posterior given it."""
    draws = settings.nsave or draws_for(int(np.count_nonzero(scans.field)))
    run.progress("Sampling", 0, draws)
    system, strength = adapted_system(scans, parameters)

    def mean_from_image(k: int) -> Solved:
        """The part of the mean that one image gives. The mean is linear, so the parts add up."""
        data = [scan.values * np.float32(j == k) for j, scan in enumerate(scans.images)]
        return system.solve(data, _MEAN_TOLERANCE)

    def draw_deviation(number: int) -> Solved:
        field, data = system.draw_prior(np.random.default_rng([settings.seed, 2, number]))
        solved = system.solve(data, _DRAW_TOLERANCE)
        return replace(solved, field=field - solved.field)

    parts = list(run.workers.map(mean_from_image, range(len(scans.images))))
    mean = np.sum([part.field for part in parts], axis=0)
    shares = [float(part.field @ mean) / max(float(mean @ mean), 1e-30) for part in parts]
    failed = sum(not part.converged for part in parts)

    noise = np.array([image_noise.variance for image_noise in parameters.noises])
    recorder = Recorder(len(mean), lambda: mean, run)
    # The mean squared deviation of the even draws, and that of the odd ones.
    halves = np.zeros((2, len(mean)))
    draws_in_half = ((draws + 1) // 2, draws // 2)
    iterations = 0
    deviations = run.workers.map(draw_deviation, range(draws), 2 * run.workers.threads)
    for number, deviation in enumerate(deviations):
        half = number % 2
        halves[half] += np.square(deviation.field) / draws_in_half[half]
        recorder.add(deviation.field, noise, order_binds=False)
        iterations += deviation.iterations
        failed += not deviation.converged
        run.progress("Sampling", number + 1, draws)

    variance, squared_errors = pooled_variance(scans, strength, halves)
    error, error_at_edge, is_imprecise = _sd_errors(scans, squared_errors, draws)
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
            sd_relative_error_at_edge=error_at_edge,
        ),
        notices=sampling_notices(failed, draws, error, is_imprecise),
    )
    return Adapted(posterior, strength, shares)
