"""The leapfrog step size: Hoffman and Gelman's dual averaging, then the paper's jitter.

After the t-th iteration of the burn-in, whose probability of acceptance was a,

    H = H + (target - a - H) / (t + t0),
    log e = log(2 e0) - sqrt(t) / gamma x H,
    log E = log E + (log e - log E) t^-kappa.

The next step size is e, and e0 was the first. After the burn-in it stays at the average E.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

# These were set by judgement. The tests check that the size reaches its target, and
# docs/evidence/performance.md has the mixing that it gives.

#: A trajectory's length when the number of steps is free. The mass matrix gives most frequencies a
#: period near 2 pi, and a little over a quarter of it forgets the starting point.
_TRAJECTORY_LENGTH = 1.9
#: The largest step size.
_MAX_SIZE = 1.5
#: The most steps in a trajectory, when their number is free.
_MAX_STEPS = 100
#: Dual averaging's t0, which damps the first iterations.
_DAMPING_ITERATIONS = 10
#: Its gamma, which holds the size near its anchor.
_SHRINKAGE = 0.2
#: Its kappa, which sets how fast the average forgets.
_FORGETTING_EXPONENT = 0.75
#: A trajectory resonates if it ends within this many half periods of a whole number of them.
_RESONANCE_WIDTH = 0.25
#: It is then made to end this many half periods short of that number.
_RESONANCE_CLEARANCE = 0.35


@dataclass(frozen=True)
class StepSize:
    """An adapting step size. It is fixed once ``count`` reaches ``burnin``.

    ``anchor`` is log(2 e0), ``shortfall`` is H, and ``log_average`` is log E. ``leapfrog`` is the
    number of steps, if the user has fixed it.
    """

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
        """The number of leapfrog steps in a trajectory."""
        return self.leapfrog or min(max(round(_TRAJECTORY_LENGTH / self.current), 2), _MAX_STEPS)

    def trajectory(self, rng: np.random.Generator) -> tuple[float, int]:
        """A step size, jittered by 10%, and the number of steps."""
        return self.current * rng.uniform(0.9, 1.1), self.steps

    def update(self, acceptance: float) -> "StepSize":
        """Move the size towards the one that accepts ``target`` of the proposals."""
        if self.count >= self.burnin:
            return self
        count = self.count + 1
        surprise = self.target - acceptance - self.shortfall
        shortfall = self.shortfall + surprise / (count + _DAMPING_ITERATIONS)
        log_size = self.anchor - math.sqrt(count) / _SHRINKAGE * shortfall
        log_size = min(log_size, math.log(_MAX_SIZE))
        weight = count**-_FORGETTING_EXPONENT
        log_average = self.log_average + (log_size - self.log_average) * weight
        if count < self.burnin:
            size = math.exp(log_size)
        else:
            size = self._off_resonance(math.exp(log_average))
        return replace(
            self, current=size, count=count, shortfall=shortfall, log_average=log_average
        )

    def _off_resonance(self, size: float) -> float:
        """``size``, shortened if a fixed number of steps would end near the start or its mirror."""
        if self.leapfrog is None:
            return size
        half_periods = size * self.leapfrog / math.pi
        nearest = round(half_periods)
        if nearest == 0 or abs(half_periods - nearest) > _RESONANCE_WIDTH:
            return size
        return (nearest - _RESONANCE_CLEARANCE) * math.pi / self.leapfrog
