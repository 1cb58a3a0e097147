"""A run's design matrix, and how well it can estimate a contrast."""

import contextlib
import io
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import Array

Weights = Mapping[str, float]

#: The default high pass stands if it keeps the first share of a contrast's z. Otherwise it is
#: lowered until it keeps the second.
_STANDS, _KEEPS = 0.75, 0.9
_FINEST_STEP_SECONDS = 0.25


@dataclass(frozen=True)
class Design:
    """The ``task`` regressors (volumes, k) at ``times``, and the column of each condition."""

    times: Array
    task: Array
    columns: dict[str, int]

    @classmethod
    def of(
        cls, times: Array, conditions: Sequence[str], events: Mapping[str, list[float]], hrf: str
    ) -> "Design":
        """Convolve ``events``, which has nilearn's onset, duration and modulation."""
        import pandas as pd
        from nilearn.glm.first_level import make_first_level_design_matrix

        # Neutral names keep a condition from clashing with nilearn's columns, such as "constant".
        codes = {condition: f"c{i}" for i, condition in enumerate(sorted(set(conditions)))}
        table = pd.DataFrame({**events, "trial_type": [codes[each] for each in conditions]})
        steps = np.diff(times)
        # nilearn stretches the response unless its times are evenly spaced.
        even = np.ptp(steps) < 0.01 * steps.mean()
        count = math.ceil(np.ptp(times) / _FINEST_STEP_SECONDS)
        grid = times if even else np.linspace(times[0], times[-1], count + 1)
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")  # They concern impulses and rank, both handled here.
            matrix = make_first_level_design_matrix(grid, table, hrf, drift_model=None)
        matrix = matrix.drop(columns="constant")
        task = np.column_stack([np.interp(times, grid, matrix[name]) for name in matrix])
        return cls(
            times, task, {name: matrix.columns.get_loc(code) for name, code in codes.items()}
        )

    def without(self, conditions: Sequence[str]) -> "Design":
        """The design in which these conditions are part of the baseline."""
        each = self.task.shape[1] // len(self.columns)
        kept = [name for name in self.columns if name not in conditions]
        columns = [self.columns[name] + k for name in kept for k in range(each)]
        return Design(self.times, self.task[:, columns], {n: each * k for k, n in enumerate(kept)})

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
