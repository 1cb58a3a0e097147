"""The leapfrog step size: Hoffman and Gelman's dual averaging, then the paper's jitter."""

import math
from dataclasses import dataclass, replace

import numpy as np

#: Trajectory length when the number of steps is free. The mass matrix gives most frequencies a
#: period near 2 pi, and a little over a quarter of it forgets the starting point.
LENGTH = 1.9
MAX_SIZE = 1.5
MAX_STEPS = 100


@dataclass(frozen=True)
class StepSize:
    """An adapting step size. It is fixed once ``count`` reaches ``burnin``."""

    current: float
    anchor: float
    burnin: int
    target: float
    leapfrog: int | None
    count: int = 0
    shortfall: float = 0.0
    log_average: float = 0.0

    @classmethod
    def initial(cls, voxels: int, burnin: int, target: float, leapfrog: int | None) -> "StepSize":
        """Start from the scaling law of HMC: the size falls as the dimension's fourth root."""
        size = min(3 * voxels**-0.25, 1.0)
        return cls(size, math.log(2 * size), burnin, target, leapfrog)

    @property
    def steps(self) -> int:
        """Leapfrog steps in a trajectory."""
        return self.leapfrog or min(max(round(LENGTH / self.current), 2), MAX_STEPS)

    def trajectory(self, rng: np.random.Generator) -> tuple[float, int]:
        """A step size, jittered by 10%, and the number of steps."""
        return self.current * rng.uniform(0.9, 1.1), self.steps

    def update(self, acceptance: float) -> "StepSize":
        """Move the size towards the one that accepts ``target`` of the proposals."""
        if self.count >= self.burnin:
            return self
        count = self.count + 1
        shortfall = self.shortfall + (self.target - acceptance - self.shortfall) / (count + 10)
        log_size = min(self.anchor - math.sqrt(count) / 0.2 * shortfall, math.log(MAX_SIZE))
        average = self.log_average + (log_size - self.log_average) * count**-0.75
        size = math.exp(log_size) if count < self.burnin else self._off_resonance(math.exp(average))
        return replace(self, current=size, count=count, shortfall=shortfall, log_average=average)

    def _off_resonance(self, size: float) -> float:
        """Shorten a fixed number of steps that would end near the start or its mirror image."""
        if self.leapfrog is None:
            return size
        turns = size * self.leapfrog / math.pi
        if round(turns) == 0 or abs(turns - round(turns)) > 0.25:
            return size
        return (round(turns) - 0.35) * math.pi / self.leapfrog
