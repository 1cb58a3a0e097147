"""The paper's Hamiltonian Monte Carlo within Gibbs, on the torus (its section 2.3 and supplement).

Each iteration moves the field by one trajectory, and then draws the noise variances. The field is
the centre c (see `start`) plus a deviation d. With the prior covariance K, the centre's
coefficients alpha = K^-1 c, and each image's residual sum of squares S_k and noise variance v_k,
the potential energy is

    U(d) = d' K^-1 d / 2 + alpha' d + sum over k of S_k / (2 v_k).

The mass matrix is circulant. At a frequency where K has the eigenvalue lambda, it has

    M = 1 / lambda + 1 / (h L),    L = min(1 + 0.25 sqrt(lambda / h), 8),

for the centre's fine noise variance h. The paper's has L = 1; ours is lighter at low frequencies.

The position q is the spectrum of d, times the root of M. In it, the prior moves each frequency as a
harmonic oscillator with omega^2 = 1 / (lambda M), which is integrated exactly. Only the force f of
the other two terms is left to the leapfrog's kicks, at one pair of FFTs a step. For a step of the
size e, with theta = e omega, that is

    q[t + 1] - 2 q[t] + q[t - 1] = e sin(theta) / omega x f(q[t]) - (2 sin(theta / 2))^2 q[t].
"""

import math
from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array
from ...notices import Code, Notice
from ...options.stages import HMC_BURNIN, HMC_CHAINS, HMC_NSAVE, ChainOptions
from ..algebra.problem import Problem
from ..algebra.solver import Solver
from ..algebra.torus import Torus
from .chains import KEPT_DRAWS, Diagnostics, Posterior, Recorder, Runtime, interleave, is_saved
from .diagnostics import ChainSums
from .noise import NoiseModel
from .start import ConditionalMean, conditional_mean, guess_noise, likeliest_noise
from .stepsize import StepSize

# These were set by judgement. docs/evidence/performance.md has the mixing that they give.

#: An R-hat above this at any voxel is a warning.
_MAX_RHAT = 1.05
#: Above this, the warning is that the chains disagree.
_GRAVE_RHAT = 1.5
#: The slope of L. Smooth modes that lie outside the mask feel no data, so the paper's mass makes
#: them crawl, and holds back the voxels at the edge.
_LIGHTENING_SLOPE = 0.25
#: The cap on L.
_MAX_LIGHTENING = 8.0


@dataclass(frozen=True)
class Point:
    """A ``position`` q, laid out as a spectrum, and the ``deviation`` (n,) that it stands for."""

    position: Array
    deviation: Array


@dataclass(frozen=True)
class State:
    """One chain: its field, each image's noise variance, and its step size."""

    point: Point
    noise: Array
    step_size: StepSize


@dataclass(frozen=True)
class Info:
    """An iteration's probability of acceptance, and whether the noise order bound in it."""

    acceptance: float
    order_binds: bool


class Hamiltonian:
    """The Gibbs kernel: a trajectory for the field, then a draw of the noise variances."""

    def __init__(
        self, problem: Problem, torus: Torus, centre: ConditionalMean, model: NoiseModel
    ) -> None:
        self._problem = problem
        self._torus = torus
        self._centre = centre
        self._model = model
        signal_to_noise = torus.eigenvalues * np.float32(1 / centre.noise[0])
        lightening = np.minimum(
            1 + np.sqrt(signal_to_noise) * np.float32(_LIGHTENING_SLOPE),
            np.float32(_MAX_LIGHTENING),
        )
        self._omega_squared = 1 / (1 + signal_to_noise / lightening)
        self._omega = np.sqrt(self._omega_squared)
        self._inverse_root_mass = torus.amplitudes * self._omega

    def _point(self, position: Array) -> Point:
        return Point(position, self._torus.inverse_transform(position, self._inverse_root_mass))

    def start(self, rng: np.random.Generator, step_size: StepSize) -> State:
        """A state drawn from the stationary approximation of the posterior."""
        return State(self._point(self._torus.white_spectrum(rng)), self._centre.noise, step_size)

    def _force(self, deviation: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The force (n,) that the prior's oscillation leaves out, and the two residuals."""
        problem = self._problem
        mean = self._centre.mean
        fine, coarse = problem.residuals(mean.field + deviation)
        force = problem.transposed @ (coarse / problem.per_row(noise))
        force += fine * np.float32(1 / noise[0])
        force -= mean.coefficients
        return force, fine, coarse

    def _energy(self, point: Point, momentum: Array, squares: Array, noise: Array) -> float:
        """The potential and kinetic energy, given each image's residual sum of ``squares``."""
        terms = point.position * point.position
        terms *= self._omega_squared
        terms += momentum * momentum
        oscillators = self._torus.size * self._torus.total(terms)
        misfit = (squares / noise).sum()
        linear = np.multiply(self._centre.mean.coefficients, point.deviation).sum(dtype=float)
        return (oscillators + misfit) / 2 + linear

    def step(self, rng: np.random.Generator, state: State) -> tuple[State, Info]:
        """Propose a trajectory, accept or reject it, and draw the noise variances."""
        problem = self._problem
        torus = self._torus
        noise = state.noise
        size, steps = state.step_size.trajectory(rng)
        theta = np.float32(size) * self._omega
        drift = np.sin(theta) / self._omega
        restoring = np.square(2 * np.sin(theta / 2))
        kick = drift * self._inverse_root_mass * np.float32(size / torus.size)

        def second_difference(point: Point) -> tuple[Array, tuple[Array, Array]]:
            """The right side of the module's last equation, and the residuals at ``point``."""
            force, fine, coarse = self._force(point.deviation, noise)
            change = torus.transform(force)
            change *= kick
            change -= restoring * point.position
            return change, (fine, coarse)

        momentum = torus.white_spectrum(rng)
        change, residuals = second_difference(state.point)
        squares = problem.squares(*residuals)
        start_energy = self._energy(state.point, momentum, squares, noise)

        # The momentum is carried as the stride to the next position, which saves a rotation.
        stride = momentum * drift + change / 2
        position = state.point.position.copy()
        for remaining in reversed(range(steps)):
            position += stride
            point = self._point(position)
            change, residuals = second_difference(point)
            stride += change if remaining else change / 2
        proposed_squares = problem.squares(*residuals)

        log_ratio = start_energy - self._energy(point, stride / drift, proposed_squares, noise)
        acceptance = math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0
        if rng.random() < acceptance:
            squares = proposed_squares
        else:
            point = state.point
        after = State(point, self._model.draw(rng, squares), state.step_size.update(acceptance))
        return after, Info(acceptance, self._model.binds(squares))


def _keeping_stride(chains: int, length: int) -> int:
    """One in so many draws is kept whole. That is coprime to ``chains``, so each gives some."""
    stride = math.ceil(chains * length / KEPT_DRAWS)
    while math.gcd(stride, chains) > 1:
        stride += 1
    return stride


def _convergence_notices(rhat: Array) -> list[Notice]:
    """A warning if R-hat (n,) is too high, or is not a number, at any voxel."""
    if rhat.max() <= _MAX_RHAT:
        return []
    message = (
        f"The chains have not converged: R-hat reaches {rhat.max():.3g} and exceeds {_MAX_RHAT} "
        f"at {np.count_nonzero(~(rhat <= _MAX_RHAT))} voxels; raise --burnin and --nsave."
    )
    code = Code.NOT_CONVERGED if rhat.max() <= _GRAVE_RHAT else Code.CHAINS_DISAGREE
    return [Notice(code, message)]


def sample(problem: Problem, torus: Torus, settings: ChainOptions, run: Runtime) -> Posterior:
    """Run the chains, and summarise ``settings.nsave`` draws of each."""
    chains = settings.chains or HMC_CHAINS
    length = settings.nsave or HMC_NSAVE
    burnin = HMC_BURNIN if settings.burnin is None else settings.burnin
    steps = chains * (burnin + settings.thin * length)
    voxels = len(problem.fine)
    run.progress("Sampling", 0, steps)
    solver = Solver(problem, torus, guess_noise(problem))
    model = NoiseModel.of(problem, settings.noise_order)
    likeliest = likeliest_noise(solver, model, settings.seed, run.workers)[0]
    centre = conditional_mean(solver, likeliest)
    kernel = Hamiltonian(problem, torus, centre, model)
    rng = np.random.default_rng([settings.seed, 1])
    first_size = StepSize.initial(voxels, burnin, settings.mhtarget, settings.leapfrog)
    states = [kernel.start(rng, first_size) for _ in range(chains)]

    sums = ChainSums(chains, length, voxels)
    recorder = Recorder(voxels, lambda: centre.mean.field, run, _keeping_stride(chains, length))
    trajectories = []
    draws = interleave(kernel.step, states, range(steps), settings.seed, run.workers)
    for index, state, info in draws:
        run.progress("Sampling", index + 1, steps)
        if is_saved(index, chains, burnin, settings.thin):
            sums.add(state.point.deviation)
            recorder.add(state.point.deviation, state.noise, info.order_binds)
            trajectories.append((info.acceptance, state.step_size.current, state.step_size.steps))

    mean = (centre.mean.field + sums.mean()).astype(np.float32)
    variance = sums.variance()
    rhat = sums.rhat()
    ess = sums.ess()
    squared_error_of_mean, squared_error_of_variance = sums.squared_errors()
    acceptance, step_size, leapfrog = np.mean(trajectories, axis=0).tolist()
    return Posterior(
        mean=mean,
        variance=variance.astype(np.float32),
        noise=recorder.noise(),
        scores=recorder.scores(mean, variance, run.workers),
        trace=recorder.trace(),
        diagnostics=Diagnostics(
            draws=recorder.count,
            chains=chains,
            burn_in=burnin,
            acceptance=acceptance,
            step_size=step_size,
            leapfrog=leapfrog,
            max_rhat=float(rhat.max()),
            median_ess=float(np.median(ess)),
            min_ess=float(ess.min()),
            mean_error=float(np.sqrt(squared_error_of_mean.mean())),
            sd_relative_error=float(np.sqrt((squared_error_of_variance / variance**2).mean()) / 2),
            thin=settings.thin,
            clipped_share=torus.clipped_share,
        ),
        notices=recorder.notices() + _convergence_notices(rhat),
        rhat=rhat.astype(np.float32),
        ess=ess.astype(np.float32),
    )
