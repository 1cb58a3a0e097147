"""A run's design matrix, and how well it can estimate a contrast."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grids import Array

Weights = Mapping[str, float]

#: The default high pass stands if it keeps the first share of a contrast's z. Otherwise it is
#: lowered until it keeps the second.
_STANDS = 0.75
_KEEPS = 0.9
_FINEST_STEP_SECONDS = 0.25


@dataclass(frozen=True)
class EventTimes:
    """Events (e,): when each starts and how long it lasts, its amplitude, and its condition."""

    onsets: Array
    durations: Array
    amplitudes: Array
    conditions: Array

    def only(self, chosen: Array) -> "EventTimes":
        """Some of the events."""
        return EventTimes(*(values[chosen] for values in vars(self).values()))

    def convolved(self, name: str, hrf: str, times: Array, oversampling: int = 50) -> Array:
        """A condition's regressors (volumes, k) at evenly spaced ``times``."""
        from nilearn.glm.first_level import compute_regressor

        own = self.only(self.conditions == name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern events before the run.
            events = own.onsets, own.durations, own.amplitudes
            return compute_regressor(events, hrf, times, oversampling=oversampling)[0]


@dataclass(frozen=True)
class Design:
    """The ``task`` regressors (volumes, k) at ``times``, and the column of each condition.

    The response follows the ``events`` by the ``hrf`` and a further ``delay`` in seconds.
    """

    times: Array
    task: Array
    columns: dict[str, int]
    events: EventTimes
    hrf: str
    delay: float = 0.0

    @classmethod
    def of(cls, times: Array, events: EventTimes, hrf: str, delay: float = 0.0) -> "Design":
        """Convolve the events."""
        names = sorted(set(events.conditions.tolist()))
        steps = np.diff(times)
        # nilearn stretches the response unless its times are evenly spaced.
        even = np.ptp(steps) < 0.01 * steps.mean()
        count = math.ceil(np.ptp(times) / _FINEST_STEP_SECONDS)
        grid = times if even else np.linspace(times[0], times[-1], count + 1)
        curves = np.hstack([events.convolved(name, hrf, grid - delay) for name in names])
        task = np.column_stack([np.interp(times, grid, curve) for curve in curves.T])
        columns = {name: k * task.shape[1] // len(names) for k, name in enumerate(names)}
        return cls(times, task, columns, events, hrf, delay)

    def delayed(self, seconds: float) -> "Design":
        """The design of a response that comes so much later."""
        return Design.of(self.times, self.events, self.hrf, self.delay + seconds)

    def responses(self, delays: Array, chosen: Array | None = None) -> Array:
        """Each condition's response (delays, volumes, conditions), to all or the ``chosen`` events.

        This is rougher than `delayed`, and much quicker.
        """
        events = self.events if chosen is None else self.events.only(chosen)
        times = self.times - self.delay - np.reshape(delays, (-1, 1))
        grid = np.arange(times.min(), times.max() + 1, 0.5)
        shape = self.hrf.split()[0]
        curves = (events.convolved(name, shape, grid, 5)[:, 0] for name in self.columns)
        return np.stack([np.interp(times, grid, curve) for curve in curves], axis=2)

    def without(self, conditions: Sequence[str]) -> "Design":
        """The design in which these conditions are part of the baseline."""
        each = self.task.shape[1] // len(self.columns)
        kept = [name for name in self.columns if name not in conditions]
        return replace(
            self,
            task=self.task[:, [self.columns[name] + k for name in kept for k in range(each)]],
            columns={name: each * k for k, name in enumerate(kept)},
            events=self.events.only(np.isin(self.events.conditions, kept)),
        )

    @property
    def repetition(self) -> float:
        """The mean time between volumes."""
        return float(np.ptp(self.times)) / (len(self.times) - 1)

    @property
    def hertz_per_cosine(self) -> float:
        """The high pass with n cosines cuts off at n times this."""
        return 1 / (2 * len(self.times) * self.repetition)

    def cosines_below(self, hertz: float) -> int:
        """How many cosines a high pass with this cut-off has."""
        return min(int(hertz / self.hertz_per_cosine + 1e-9), len(self.times) - 1)

    def matrix(self, cosines: int) -> Array:
        """The task, the drifts and the constant."""
        phase = np.pi * ((self.times - self.times[0]) / self.repetition + 0.5) / len(self.times)
        drifts = np.cos(np.outer(phase, np.arange(1, cosines + 1))) * math.sqrt(2 / len(phase))
        return np.c_[self.task, drifts, np.ones(len(phase))]

    def vector(self, weights: Weights, length: int) -> Array:
        """A contrast over the ``length`` columns of a matrix that starts with the task."""
        vector = np.zeros(length)
        vector[[self.columns[name] for name in weights]] = list(weights.values())
        return vector

    def variance(self, weights: Weights, matrix: Array) -> float:
        """That of the contrast's estimate under white noise of variance 1; infinite if unknown."""
        vector = self.vector(weights, matrix.shape[1])
        estimator = vector @ np.linalg.pinv(matrix, rcond=1e-9)
        known = np.allclose(estimator @ matrix, vector, atol=1e-4)
        return float(estimator @ estimator) if known else math.inf

    def efficiency(self, weights: Weights, matrix: Array) -> float:
        """The contrast's z as a share of what it would be if no other regressor resembled its own.

        A condition that is on for most of the run is measured against one with some rest.
        """
        own = self.task[:, [self.columns[name] for name in weights]]
        power = np.maximum(own.var(axis=0), 0.25 * np.square(own).mean(axis=0)) * len(own)
        ideal = np.square(list(weights.values())) @ (1 / np.maximum(power, 1e-12))
        return math.sqrt(ideal / self.variance(weights, matrix))

    def cosines_for(self, weights: Weights, hertz: float) -> int:
        """As `cosines_below`, but fewer if those would remove much of the contrast; never none."""
        most = self.cosines_below(hertz)
        # Only its own conditions count: a contrast that others crowd out is poor, and not slow.
        own = self.without([name for name in self.columns if name not in weights])
        least = own.variance(weights, own.matrix(min(most, 1)))

        def keeps(cosines: int, share: float) -> bool:
            return cosines <= 1 or share**2 * own.variance(weights, own.matrix(cosines)) <= least

        if keeps(most, _STANDS):
            return most
        return next(n for n in range(most, 0, -1) if keeps(n, _KEEPS))
