"""What the samplers share: their result, and the loop over chains."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ...geometry.grids import Array
from ...notices import Code, Notice
from ...workers import SERIAL, Progress, Workers, no_progress

#: At most this many draws stay in memory, for quantities that need whole fields.
KEPT_DRAWS = 128
#: The trace follows so many voxels, spread evenly through the field.
_TRACED_VOXELS = 6

State = TypeVar("State")
Info = TypeVar("Info")

#: Receives each saved draw (n,) with its noise variances.
DrawSink = Callable[[Array, Array], None]


@dataclass(frozen=True)
class Runtime:
    """What changes no result: threads, progress reports, and where to send the draws."""

    workers: Workers = SERIAL
    progress: Progress = no_progress
    sink: DrawSink | None = None


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How the sampling went. It is stored with a fit. Figures of another sampler are ``None``.

    Errors are Monte Carlo errors, as root mean squares over the voxels. ``noise_relative_error`` is
    instead the largest among the images' noise variances. ``solver_iterations``, ``acceptance``,
    ``step_size`` and ``leapfrog`` (the steps in a trajectory) are means over the saved draws.
    """

    draws: int
    chains: int
    burn_in: int
    thin: int
    sd_relative_error: float
    #: The share of the prior variance by which clipping the embedding changed it.
    clipped_share: float
    # The pathwise sampler's, and the adaptive method's:
    solver_iterations: float | None = None
    noise_relative_error: float | None = None
    sd_relative_error_at_edge: float | None = None
    # HMC's:
    acceptance: float | None = None
    step_size: float | None = None
    leapfrog: float | None = None
    max_rhat: float | None = None
    median_ess: float | None = None
    min_ess: float | None = None
    mean_error: float | None = None


@dataclass(frozen=True)
class Posterior:
    """Summaries over the field's n voxels.

    ``noise`` (k,) has each image's noise variance. ``scores`` (b, n) are up to `KEPT_DRAWS` draws,
    less the mean and over the SD. ``trace`` (draws, k + 6) holds the noise variances and six
    voxels, with the chains interleaved. Only HMC gives ``rhat`` and ``ess`` (n,).
    """

    mean: Array
    variance: Array
    noise: Array
    scores: Array
    trace: Array
    diagnostics: Diagnostics
    notices: list[Notice] = field(default_factory=list)
    rhat: Array | None = None
    ess: Array | None = None


def is_saved(index: int, chains: int, burnin: int, thin: int) -> bool:
    """Whether the step with this ``index`` among all chains' survives the burn-in and thinning."""
    sweep = index // chains - burnin
    return sweep >= 0 and (sweep + 1) % thin == 0


def interleave(
    step: Callable[[np.random.Generator, State], tuple[State, Info]],
    states: list[State],
    steps: range,
    seed: int,
    workers: Workers,
) -> Iterator[tuple[int, State, Info]]:
    """Take the numbered ``steps`` with the chains in turn, keeping ``states`` up to date.

    It yields each step's number, new state and info. Every step has a random stream of its own and
    results come in order, so the number of threads changes nothing.
    """

    def advance(job: tuple[int, State]) -> tuple[State, Info]:
        index, state = job
        return step(np.random.default_rng([seed, 2, index]), state)

    jobs = ((index, states[index % len(states)]) for index in steps)
    # A step needs its chain's last state, so no more steps than chains may be under way.
    window = min(len(states), 2 * workers.threads)
    for index, (state, info) in zip(steps, workers.map(advance, jobs, window), strict=True):
        states[index % len(states)] = state
        yield index, state, info


class Recorder:
    """Keeps the traces and every ``stride``-th draw, and passes all draws on to the sink.

    ``centre`` gives the field (n,) from which the draws deviate. It is a function, since that field
    may still be being solved for.
    """

    def __init__(
        self, size: int, centre: Callable[[], Array], run: Runtime, stride: int = 1
    ) -> None:
        self._centre = centre
        self._sink = run.sink
        self._stride = stride
        self._voxels = np.linspace(0, size - 1, _TRACED_VOXELS + 2).astype(int)[1:-1]
        self._kept: list[Array] = []
        self._rows: list[Array] = []
        self._binding_draws = 0

    @property
    def count(self) -> int:
        """The number of draws so far."""
        return len(self._rows)

    def add(self, deviation: Array, noise: Array, order_binds: bool) -> None:
        """Record a draw, given as its ``deviation`` (n,) from the centre."""
        if self.count % self._stride == 0 and len(self._kept) < KEPT_DRAWS:
            self._kept.append(deviation)
        self._rows.append(np.concatenate([noise, deviation[self._voxels]]))
        self._binding_draws += order_binds
        if self._sink:
            self._sink(self._centre() + deviation, noise)

    def trace(self) -> Array:
        """One row a draw, with its noise variances and its values at the traced voxels."""
        trace = np.array(self._rows)
        trace[:, -_TRACED_VOXELS:] += self._centre()[self._voxels]
        return trace

    def noise(self) -> Array:
        """The posterior means of the noise variances."""
        return self.trace()[:, :-_TRACED_VOXELS].mean(axis=0)

    def scores(self, mean: Array, variance: Array, workers: Workers) -> Array:
        """The kept draws as standard scores (b, n), in half precision."""
        shift = (mean - self._centre()).astype(np.float32)
        sd = np.sqrt(variance).astype(np.float32)
        scores = np.empty((len(self._kept), len(mean)), np.float16)

        def convert(row: int) -> None:
            scores[row] = (self._kept[row] - shift) / sd

        list(workers.map(convert, range(len(scores))))
        return scores

    def notices(self) -> list[Notice]:
        """A warning if the data pressed against the noise order in most draws."""
        if 2 * self._binding_draws <= self.count:
            return []
        message = (
            "The noise order binds: the standard-resolution image looks noisier than the "
            "high-resolution one, so their noise variances were held about equal; "
            "--no-noise-order frees them."
        )
        return [Notice(Code.NOISE_ORDER_BINDS, message)]


def sampling_notices(failed: int, draws: int, error: float, too_large: bool) -> list[Notice]:
    """Warnings of ``failed`` solves, and of a standard deviation whose ``error`` is too large."""
    notices = []
    if failed:
        message = (
            f"{failed} linear solves did not converge, so the maps may be wrong; check the "
            "covariance parameters and that the inputs are z maps."
        )
        notices.append(Notice(Code.SOLVER_FAILED, message))
    if too_large:
        message = (
            f"Sampling has not converged: after {draws} draws the standard deviation has a Monte "
            f"Carlo error of {error:.0%}; raise or omit --nsave."
        )
        notices.append(Notice(Code.NOT_CONVERGED, message))
    return notices
