"""The paper's Hamiltonian Monte Carlo within Gibbs, on the torus.

The mass matrix is circulant, ``M = C^-1 + I / h`` for the fine noise variance h, made lighter at
low frequencies. The state is the spectrum of the field's deviation from the conditional mean,
scaled by the root of M. There the prior moves each frequency as a harmonic oscillator, which is
integrated exactly; only the likelihood is left to the leapfrog kicks, at one FFT pair a step.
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
from .chains import KEPT_DRAWS, Diagnostics, Posterior, Recorder, Runtime, interleave
from .diagnostics import ChainSums
from .noise import NoiseModel
from .start import ConditionalMean, conditional_mean, guess_noise, likeliest_noise
from .stepsize import StepSize

MAX_RHAT = 1.05
GRAVE_RHAT = 1.5
#: Smooth modes that lie outside the mask feel no data, so the paper's mass makes them crawl and
#: holds back the voxels at the edge. These set how much lighter the smooth modes are made.
LIGHTENING = 0.25
MAX_LIGHTENING = 8.0


@dataclass(frozen=True)
class Point:
    """A position: its scaled spectrum, and the deviation (n,) that it gives at the voxels."""

    position: Array
    deviation: Array


@dataclass(frozen=True)
class State:
    """One chain."""

    point: Point
    noise: Array
    size: StepSize


@dataclass(frozen=True)
class Info:
    """What happened in one iteration."""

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
        ratio = torus.eigenvalues * np.float32(1 / centre.noise[0])
        lightening = np.minimum(
            1 + np.sqrt(ratio) * np.float32(LIGHTENING), np.float32(MAX_LIGHTENING)
        )
        self._stiffness = 1 / (1 + ratio / lightening)
        self._root = torus.amplitudes * np.sqrt(self._stiffness)
        self._frequency = np.sqrt(self._stiffness)

    def start(self, rng: np.random.Generator, size: StepSize) -> State:
        """A state drawn from the stationary approximation of the posterior."""
        position = self._torus.white_spectrum(rng)
        point = Point(position, self._torus.gather(position, self._root))
        return State(point, self._centre.noise, size)

    def _likelihood(self, deviation: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The force (n,) that the prior's oscillation leaves out, and the residuals."""
        problem = self._problem
        mean = self._centre.mean
        fine, coarse = problem.residuals(mean.field + deviation)
        force = problem.transposed @ (coarse / problem.per_row(noise))
        force += fine * np.float32(1 / noise[0])
        force -= mean.load
        return force, fine, coarse

    def _energy(self, point: Point, momentum: Array, squares: Array, noise: Array) -> float:
        terms = point.position * point.position
        terms *= self._stiffness
        terms += momentum * momentum
        linear = np.multiply(self._centre.mean.load, point.deviation).sum(dtype=float)
        return (self._torus.size * self._torus.total(terms) + (squares / noise).sum()) / 2 + linear

    def step(self, rng: np.random.Generator, state: State) -> tuple[State, Info]:
        """One iteration."""
        problem = self._problem
        torus = self._torus
        noise = state.noise
        size, steps = state.size.trajectory(rng)
        angle = np.float32(size) * self._frequency
        travel = np.sin(angle) / self._frequency
        spring = np.square(2 * np.sin(angle / 2))
        push = travel * self._root * np.float32(size / torus.size)

        def acceleration(point: Point) -> tuple[Array, tuple[Array, Array]]:
            force, fine, coarse = self._likelihood(point.deviation, noise)
            change = torus.transform(force)
            change *= push
            change -= spring * point.position
            return change, (fine, coarse)

        # The momentum is carried as the stride to the next position, which saves a rotation.
        momentum = torus.white_spectrum(rng)
        change, residuals = acceleration(state.point)
        squares = problem.squares(*residuals)
        before = self._energy(state.point, momentum, squares, noise)
        stride = momentum * travel + change / 2
        position = state.point.position.copy()
        for remaining in reversed(range(steps)):
            position += stride
            point = Point(position, torus.gather(position, self._root))
            change, residuals = acceleration(point)
            stride += change if remaining else change / 2
        proposed = problem.squares(*residuals)
        gain = before - self._energy(point, stride / travel, proposed, noise)
        acceptance = math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0
        point, squares = (point, proposed) if rng.random() < acceptance else (state.point, squares)
        after = State(point, self._model.draw(rng, squares), state.size.update(acceptance))
        return after, Info(acceptance, self._model.binds(squares))


def sample(problem: Problem, torus: Torus, settings: ChainOptions, run: Runtime) -> Posterior:
    """Run the chains, and summarise ``settings.nsave`` draws of each."""
    chains = settings.chains or HMC_CHAINS
    length = settings.nsave or HMC_NSAVE
    burnin = HMC_BURNIN if settings.burnin is None else settings.burnin
    steps = chains * (burnin + settings.thin * length)
    run.progress("Sampling", 0, steps)
    solver = Solver(problem, torus, guess_noise(problem))
    model = NoiseModel.of(problem, settings.noise_order)
    centre = conditional_mean(solver, likeliest_noise(solver, model, settings.seed, run.workers)[0])
    kernel = Hamiltonian(problem, torus, centre, model)
    rng = np.random.default_rng([settings.seed, 1])
    size = StepSize.initial(len(problem.fine), burnin, settings.mhtarget, settings.leapfrog)
    states = [kernel.start(rng, size) for _ in range(chains)]

    sums = ChainSums(chains, length, len(problem.fine))
    stride = -(-chains * length // KEPT_DRAWS)
    while math.gcd(stride, chains) > 1:  # The kept draws should come from every chain.
        stride += 1
    recorder = Recorder(len(problem.fine), lambda: centre.mean.field, run, stride)
    moves = []
    draws = interleave(kernel.step, states, range(steps), settings.seed, run.workers)
    for index, state, info in draws:
        run.progress("Sampling", index + 1, steps)
        sweep = index // chains - burnin
        if sweep >= 0 and (sweep + 1) % settings.thin == 0:
            sums.add(state.point.deviation)
            recorder.add(state.point.deviation, state.noise, info.order_binds)
            moves.append((info.acceptance, state.size.current, state.size.steps))

    mean = (centre.mean.field + sums.mean()).astype(np.float32)
    variance = sums.variance()
    rhat = sums.rhat()
    ess = sums.ess()
    errors = sums.squared_errors()
    acceptance, step_size, leapfrog = np.mean(moves, axis=0).tolist()
    notices = recorder.notices()
    if not rhat.max() <= MAX_RHAT:
        message = (
            f"The chains have not converged: R-hat reaches {rhat.max():.3g} and exceeds {MAX_RHAT} "
            f"at {np.count_nonzero(~(rhat <= MAX_RHAT))} voxels; raise --burnin and --nsave."
        )
        code = Code.NOT_CONVERGED if rhat.max() <= GRAVE_RHAT else Code.CHAINS_DISAGREE
        notices.append(Notice(code, message))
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
            mean_error=float(np.sqrt(errors[0].mean())),
            sd_relative_error=float(np.sqrt((errors[1] / variance**2).mean()) / 2),
            thin=settings.thin,
            clipped_share=torus.clipped_share,
        ),
        notices=notices,
        rhat=rhat.astype(np.float32),
        ess=ess.astype(np.float32),
    )
