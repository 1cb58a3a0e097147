"""What the samplers share: their settings, their result, and the loop over chains."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from ...errors import ParameterError
from ...geometry.grids import Array
from ...workers import SERIAL, Progress, Workers, no_progress
from ..algebra.problem import Problem
from ..algebra.torus import Torus

#: At most this many draws stay in memory, for quantities that need whole fields.
KEPT_DRAWS = 128
TRACED_VOXELS = 6

State = TypeVar("State")
Info = TypeVar("Info")

#: Receives each saved draw (n,) with its noise variances.
DrawSink = Callable[[Array, Array], None]


@dataclass(frozen=True)
class Settings:
    """How to sample. ``None`` leaves a number to the sampler."""

    seed: int = 0
    chains: int | None = None
    burnin: int | None = None
    nsave: int | None = None
    thin: int = 1
    leapfrog: int | None = None
    mhtarget: float = 0.65
    noise_order: bool = True

    def check(self, sampler: str) -> None:
        """Refuse impossible values."""
        # Split R-hat needs two draws in each half of a chain.
        least = {"seed": 0, "chains": 1, "burnin": 0, "thin": 1, "leapfrog": 1}
        for name, bound in (least | {"nsave": 4 if sampler == "hmc" else 2}).items():
            if (value := getattr(self, name)) is not None and value < bound:
                raise ParameterError(f"--{name} is {value}; give {bound} or more.")
        if not 0 < self.mhtarget < 1:
            raise ParameterError(f"--mhtarget is {self.mhtarget:g}; give a rate between 0 and 1.")


@dataclass(frozen=True)
class Runtime:
    """What changes no result: threads, progress reports, and where to send the draws."""

    workers: Workers = SERIAL
    progress: Progress = no_progress
    sink: DrawSink | None = None


@dataclass(frozen=True)
class Posterior:
    """Summaries over the field's n voxels.

    ``scores`` (b, n) are up to `KEPT_DRAWS` draws, standardised. ``trace`` (draws, k + 6)
    holds the k noise variances and six voxels, with the chains interleaved. ``diagnostics`` has
    the sampler's own figures, ready for a JSON summary.
    """

    mean: Array
    variance: Array
    noise: Array
    scores: Array
    trace: Array
    diagnostics: dict[str, float]
    warnings: list[str] = field(default_factory=list)
    rhat: Array | None = None
    ess: Array | None = None


class Sampler(Protocol):
    """Draws from the posterior of a problem that is embedded in a torus."""

    def __call__(
        self, problem: Problem, torus: Torus, settings: Settings, run: Runtime
    ) -> Posterior:
        """Sample and summarise."""
        ...


def interleave(
    step: Callable[[np.random.Generator, State], tuple[State, Info]],
    states: list[State],
    steps: range,
    seed: int,
    workers: Workers,
) -> Iterator[tuple[int, State, Info]]:
    """Take the numbered ``steps`` with the chains in turn, keeping ``states`` up to date.

    Every step has a random stream of its own and results come in order, so the number of threads
    changes nothing.
    """

    def advance(job: tuple[int, State]) -> tuple[State, Info]:
        return step(np.random.default_rng([seed, 2, job[0]]), job[1])

    jobs = ((index, states[index % len(states)]) for index in steps)
    window = min(len(states), 2 * workers.threads)
    for index, (state, info) in zip(steps, workers.map(advance, jobs, window), strict=True):
        states[index % len(states)] = state
        yield index, state, info


class Recorder:
    """Keeps the traces and every ``stride``-th draw, and passes all draws on to the sink."""

    def __init__(
        self, size: int, centre: Callable[[], Array], run: Runtime, stride: int = 1
    ) -> None:
        self._centre, self._sink, self._stride = centre, run.sink, stride
        self._voxels = np.linspace(0, size - 1, TRACED_VOXELS + 2).astype(int)[1:-1]
        self._kept: list[Array] = []
        self._rows: list[Array] = []
        self._binding = 0

    @property
    def count(self) -> int:
        """Draws so far."""
        return len(self._rows)

    def add(self, deviation: Array, noise: Array, order_binds: bool) -> None:
        """Record a draw, given as its ``deviation`` (n,) from the centre."""
        if self.count % self._stride == 0 and len(self._kept) < KEPT_DRAWS:
            self._kept.append(deviation)
        self._rows.append(np.concatenate([noise, deviation[self._voxels]]))
        self._binding += order_binds
        if self._sink:
            self._sink(self._centre() + deviation, noise)

    def trace(self) -> Array:
        """One row a draw."""
        trace = np.array(self._rows)
        trace[:, -TRACED_VOXELS:] += self._centre()[self._voxels]
        return trace

    def noise(self) -> Array:
        """Posterior means of the noise variances."""
        return self.trace()[:, :-TRACED_VOXELS].mean(axis=0)

    def scores(self, mean: Array, variance: Array, workers: Workers) -> Array:
        """The kept draws as standard scores (b, n), in half precision."""
        shift = (mean - self._centre()).astype(np.float32)
        sd = np.sqrt(variance).astype(np.float32)
        scores = np.empty((len(self._kept), len(mean)), np.float16)

        def convert(row: int) -> None:
            scores[row] = (self._kept[row] - shift) / sd

        list(workers.map(convert, range(len(scores))))
        return scores

    def warnings(self) -> list[str]:
        """A sentence if the data pressed against the noise order in most draws."""
        if 2 * self._binding <= self.count:
            return []
        return [
            "The noise order binds: the standard-resolution image looks noisier than the "
            "high-resolution one, so their noise variances were held about equal; "
            "--no-noise-order frees them."
        ]
