"""A run's design matrix, and how well it can estimate a contrast.

The matrix X has each condition's events convolved with the haemodynamic response function (HRF) by
nilearn, then the cosines of the high-pass filter, then a constant. Under white noise of variance 1,
the estimate of a contrast c has the variance c'(X'X)^-1 c. Its z is inversely proportional to the
square root of that.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grids import Array

#: A contrast, as the weight of each condition.
Weights = Mapping[str, float]

#: Events of one condition are one block if their gaps are shorter than this. Set by judgement.
BLOCK_GAP_SECONDS = 3.0
#: The default high pass stands if it keeps this share of a contrast's z. Set by judgement.
_ACCEPTED_Z_SHARE = 0.75
#: Otherwise its cut-off is lowered until it keeps this share. Set by judgement.
_TARGET_Z_SHARE = 0.9
#: If the volumes are unevenly spaced, the events are convolved on a grid with about this step.
_GRID_STEP_SECONDS = 0.25


@dataclass(frozen=True)
class EventTimes:
    """Events (e,): when each starts and how long it lasts, its amplitude, and its condition."""

    onsets: Array
    durations: Array
    amplitudes: Array
    conditions: Array

    def only(self, chosen: Array) -> "EventTimes":
        """The events that the mask or the indices ``chosen`` select."""
        return EventTimes(*(values[chosen] for values in vars(self).values()))

    def convolved(self, name: str, hrf: str, times: Array, oversampling: int = 50) -> Array:
        """A condition's regressors (volumes, k) at evenly spaced ``times``."""
        from nilearn.glm.first_level import compute_regressor

        selected = self.only(self.conditions == name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern events before the run.
            events = selected.onsets, selected.durations, selected.amplitudes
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
        """The design of volumes at ``times`` in seconds, with its conditions in order of name."""
        names = sorted(set(events.conditions.tolist()))
        steps = np.diff(times)
        # nilearn stretches the response unless its times are evenly spaced.
        is_even = np.ptp(steps) < 0.01 * steps.mean()
        count = math.ceil(np.ptp(times) / _GRID_STEP_SECONDS)
        grid = times if is_even else np.linspace(times[0], times[-1], count + 1)
        curves = np.hstack([events.convolved(name, hrf, grid - delay) for name in names])
        task = np.column_stack([np.interp(times, grid, curve) for curve in curves.T])
        # With derivatives a condition has several regressors, and its column is the first.
        columns = {name: k * task.shape[1] // len(names) for k, name in enumerate(names)}
        return cls(times, task, columns, events, hrf, delay)

    def delayed(self, seconds: float) -> "Design":
        """The design of a response that comes so much later."""
        return Design.of(self.times, self.events, self.hrf, self.delay + seconds)

    def responses(self, delays: Array, chosen: Array | None = None) -> Array:
        """Each condition's response (delays, volumes, conditions), to all or the ``chosen`` events.

        The ``delays`` are in seconds. This is rougher than `delayed`, has no derivatives, and is
        much quicker.
        """
        events = self.events if chosen is None else self.events.only(chosen)
        times = self.times - self.delay - np.reshape(delays, (-1, 1))
        grid = np.arange(times.min(), times.max() + 1, 0.5)
        plain_hrf = self.hrf.split()[0]
        curves = (events.convolved(name, plain_hrf, grid, 5)[:, 0] for name in self.columns)
        return np.stack([np.interp(times, grid, curve) for curve in curves], axis=2)

    def without(self, conditions: Sequence[str]) -> "Design":
        """The design in which these conditions are part of the baseline."""
        per_condition = self.task.shape[1] // len(self.columns)
        kept = [name for name in self.columns if name not in conditions]
        kept_columns = [self.columns[name] + k for name in kept for k in range(per_condition)]
        return replace(
            self,
            task=self.task[:, kept_columns],
            columns={name: per_condition * k for k, name in enumerate(kept)},
            events=self.events.only(np.isin(self.events.conditions, kept)),
        )

    @property
    def repetition(self) -> float:
        """The mean time between volumes, in seconds."""
        return float(np.ptp(self.times)) / (len(self.times) - 1)

    @property
    def hertz_per_cosine(self) -> float:
        """The step in Hz between cosines. A high pass with n of them cuts off at n times this."""
        return 1 / (2 * len(self.times) * self.repetition)

    def cosines_below(self, hertz: float) -> int:
        """How many cosines a high pass with this cut-off has."""
        return min(int(hertz / self.hertz_per_cosine + 1e-9), len(self.times) - 1)

    def matrix(self, cosines: int) -> Array:
        """The design matrix (volumes, columns): the task, so many ``cosines``, and the constant."""
        phase = np.pi * ((self.times - self.times[0]) / self.repetition + 0.5) / len(self.times)
        drifts = np.cos(np.outer(phase, np.arange(1, cosines + 1))) * math.sqrt(2 / len(phase))
        return np.c_[self.task, drifts, np.ones(len(phase))]

    def vector(self, weights: Weights, length: int) -> Array:
        """A contrast over the ``length`` columns of a matrix that starts with the task."""
        vector = np.zeros(length)
        vector[[self.columns[name] for name in weights]] = list(weights.values())
        return vector

    def variance(self, weights: Weights, matrix: Array) -> float:
        """The variance of a contrast's estimate in unit white noise; infinite if not estimable."""
        vector = self.vector(weights, matrix.shape[1])
        estimator = vector @ np.linalg.pinv(matrix, rcond=1e-9)
        is_estimable = np.allclose(estimator @ matrix, vector, atol=1e-4)
        return float(estimator @ estimator) if is_estimable else math.inf

    def efficiency(self, weights: Weights, matrix: Array) -> float:
        """The contrast's z as a share of what it would be if no other regressor resembled its own.

        A condition that is on for most of the run is measured against one with some rest.
        """
        regressors = self.task[:, [self.columns[name] for name in weights]]
        least_variance = 0.25 * np.square(regressors).mean(axis=0)
        power = np.maximum(regressors.var(axis=0), least_variance) * len(regressors)
        ideal_variance = np.square(list(weights.values())) @ (1 / np.maximum(power, 1e-12))
        return math.sqrt(ideal_variance / self.variance(weights, matrix))

    def cosines_for(self, weights: Weights, hertz: float) -> int:
        """How many cosines to use for a contrast, in a high pass with a cut-off of ``hertz``.

        They are all below that cut-off, or fewer if those would remove much of the contrast's z.
        The first cosine is never given up.
        """
        most = self.cosines_below(hertz)
        # Only its own conditions count: a contrast that others crowd out is poor, and not slow.
        alone = self.without([name for name in self.columns if name not in weights])
        least_variance = alone.variance(weights, alone.matrix(min(most, 1)))

        def keeps(cosines: int, z_share: float) -> bool:
            if cosines <= 1:
                return True
            return z_share**2 * alone.variance(weights, alone.matrix(cosines)) <= least_variance

        if keeps(most, _ACCEPTED_Z_SHARE):
            return most
        return next(cosines for cosines in range(most, 0, -1) if keeps(cosines, _TARGET_Z_SHARE))
