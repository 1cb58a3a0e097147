"""Whether a run's volumes are all there and evenly spaced, and how far apart they are.

A volume that is lost, or a pause, would shift all later ones against the task.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .clocks import TimingAttribute

#: A volume is out of step if it is off by this share of the usual period. Set by judgement.
_OUT_OF_STEP_SHARE = 0.6
#: A volume is also out of step if it is off by so many seconds. Set by judgement.
_OUT_OF_STEP_SECONDS = 1.0
#: A clock may drift against the stated repetition time by this share. A real Siemens run has 0.4%.
_DRIFT_SHARE = 0.005
#: Archives that renumber files often start each series at a multiple of this, plus one.
_ROUND_START = 1000
#: The remedy for files that are missing.
_COPY_AGAIN = "copy the series again"


@dataclass(frozen=True)
class Period:
    """The ``seconds`` from one volume to the next by a ``clock``, to within an ``error``."""

    clock: str
    seconds: float
    error: float

    @classmethod
    def by(cls, clock: TimingAttribute) -> "Period":
        """The mean of a clock's steps, without any that a pause or a lost volume has made longer.

        With n such steps, the error is max(tick, 2 d + 0.01 s) / n, where d is the farthest that
        their running sum strays from even steps.
        """
        steps = np.diff(clock.values)
        median = np.sort(steps)[len(steps) // 2]
        usual = steps[steps <= median + _leeway(median, clock)]
        drift = np.abs(np.cumsum(usual - usual.mean())).max()
        error = max(clock.tick, 2 * drift + 0.01) / len(usual)
        return cls(clock.name, float(usual.mean()), float(error))

    def suits(self, seconds: float, error: float = 0.0) -> bool:
        """Whether ``seconds`` is this period, but for either's error and a clock's drift."""
        return abs(seconds - self.seconds) <= max(self.error + error, _DRIFT_SHARE * self.seconds)

    def nearest_stated(self, in_header: float, by_dcm2niix: float) -> float:
        """A stated repetition time that the clock bears out; else its own, in the fewest digits.

        dcm2niix knows of GE's delay between volumes, but is misled by midnight and whole seconds.
        """
        if abs(in_header - self.seconds) <= self.error:
            return in_header
        stated = (seconds for seconds in (by_dcm2niix, in_header) if self.suits(seconds))
        rounded = (round(self.seconds, digits) for digits in range(1, 7))
        close = (seconds for seconds in rounded if abs(seconds - self.seconds) <= self.error)
        shortest = next(close)
        is_coarse = self.error > _DRIFT_SHARE * self.seconds
        return shortest if is_coarse else next(stated, shortest)


def _leeway(period: float, clock: TimingAttribute) -> float:
    """The seconds by which a volume may be off."""
    return max(min(_OUT_OF_STEP_SHARE * period, _OUT_OF_STEP_SECONDS), clock.tick) + 1e-6


def _deviations(clock: TimingAttribute) -> np.ndarray:
    """How far each reading lies from where even steps would put it."""
    readings = clock.values
    return readings - np.linspace(readings[0], readings[-1], len(readings))


def _volumes_are(count: int) -> str:
    return "1 volume is" if count == 1 else f"{count} volumes are"


def _lost_by_counter(counter: TimingAttribute) -> Iterator[str]:
    """In words, each place at which a counter skips volumes."""
    counts = counter.values
    steps = np.diff(counter.values)
    step = np.median(steps)
    if counts[0] > step:
        yield (
            f"its {counter.name} starts at {counts[0]:.0f}, so its first files are missing; "
            f"{_COPY_AGAIN}"
        )
    for k in np.flatnonzero(steps > step):
        yield (
            f"its {counter.name} goes from {counts[k]:.0f} to {counts[k + 1]:.0f}, so "
            f"{_volumes_are(round(steps[k] / step) - 1)} missing; {_COPY_AGAIN}"
        )


def _lost_at_start(numbers: Sequence[int], volumes: int) -> Iterator[str]:
    """In words, that the files' numbers start some whole volumes late, if they do.

    Only whole volumes can be lost unnoticed, so any other start is an archive's own.
    """
    before = numbers[0] % _ROUND_START - 1
    files_per_volume = len(numbers) // volumes or 1
    if before > 0 and before % files_per_volume == 0:
        yield (
            f"its files are numbered from {numbers[0]}, so the first ones may be missing; "
            f"{_COPY_AGAIN}"
        )


def _lost_between(numbers: Sequence[int]) -> Iterator[str]:
    """In words, each gap in the files' numbers, unless those are no plain count."""
    steps = np.diff(numbers)
    if len(steps) and np.median(steps) == 1 and np.ptp(numbers) <= 10 * len(numbers):
        for k in np.flatnonzero(steps > 1).tolist():
            yield (
                f"its files' numbers go from {numbers[k]} to {numbers[k + 1]}, so some files are "
                f"missing; {_COPY_AGAIN}"
            )


def _out_of_step(clock: TimingAttribute, is_counted: bool) -> Iterator[str]:
    """In words, each way in which a clock's steps are uneven.

    ``is_counted`` says that a counter has shown all volumes to be there.
    """
    steps = np.diff(clock.values)
    usual = Period.by(clock).seconds
    leeway = _leeway(usual, clock)
    for k in np.flatnonzero(steps > usual + leeway):
        extra = float(steps[k] - usual)
        pause = f"the scanner paused for {extra:.3g} s after volume {k + 1}"
        lost = round(extra / usual)
        if not is_counted and abs(extra - lost * usual) <= max(clock.tick, 0.1 * usual):
            yield (
                f"by its {clock.name}, {pause}, or else {_volumes_are(lost)} missing there; "
                f"{_COPY_AGAIN}, or repeat the run"
            )
        else:
            yield f"by its {clock.name}, {pause}; repeat the run"
    if steps.min() < usual - max(_OUT_OF_STEP_SHARE * usual, clock.tick) - 1e-6:
        k = steps.argmin()
        yield (
            f"by its {clock.name}, volumes {k + 1} and {k + 2} are only {steps[k]:.2g} s apart, so "
            f"one may be there twice; {_COPY_AGAIN}"
        )
    if np.abs(_deviations(clock)).max() > leeway:
        yield (
            f"by its {clock.name}, its volumes are from {steps.min():.3g} to {steps.max():.3g} s "
            "apart; repeat the run with a fixed repetition time"
        )


def gaps_in(
    volumes: int,
    counters: Sequence[TimingAttribute],
    clocks: Sequence[TimingAttribute],
    numbers: Sequence[int],
    counts_on: bool,
) -> Iterator[str]:
    """What shows a gap among so many ``volumes``, in words and with the remedy; the surest first.

    The ``counters`` and ``clocks`` are in the volumes' order. The files' sorted ``numbers`` only
    tell what those cannot. With ``counts_on``, they go on from another series' numbers.
    """
    for counter in counters:
        yield from _lost_by_counter(counter)
    if not counters and numbers and not counts_on:
        yield from _lost_at_start(numbers, volumes)
    out_of_step = [text for clock in clocks for text in _out_of_step(clock, bool(counters))]
    is_timed_finely = any(
        clock.tick < _OUT_OF_STEP_SHARE * Period.by(clock).seconds for clock in clocks
    )
    if not counters and (out_of_step or not is_timed_finely):
        yield from _lost_between(numbers)
    yield from out_of_step
