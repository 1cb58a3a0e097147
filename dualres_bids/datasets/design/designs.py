"""A run's design from its files, and the checks that a contrast can be estimated in it.

The checks rest on a contrast's efficiency (`Design.efficiency`): its z as a share of what it would
be if no other regressor resembled its own. See docs/method/first-level.md.
"""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import DataError, ParameterError, ShortRunError
from ...files import PathLike
from ...geometry.grids import Array
from ...notices import Code, Notice, about
from ...options.stages import NODE_HIGH_PASS, FirstLevelOptions
from ...preprocess.design import Design, EventTimes, Weights
from .contrasts import expression_of, label
from .event_shifts import shift_of
from .events import Events, is_baseline, read_events
from .timing import read_times

#: nilearn ignores events that start more seconds than this before the run.
_EARLIEST_ONSET_SECONDS = 24
#: A series of fewer volumes is too short to be a run.
LEAST_VOLUMES = 10

# These five were set by judgement.
#: A contrast is refused if its events alone leave it less efficiency than this.
_LEAST_EFFICIENCY = 0.45
#: Below this efficiency in the whole model, confounds included, a contrast gets a warning.
_GOOD_EFFICIENCY = 0.55
#: Below this efficiency in the whole model, the warning is that the design failed.
_FAILED_EFFICIENCY = 0.3
#: Listed rest joins the baseline if that raises the contrast's efficiency by this factor.
_BASELINE_GAIN = 1.1
#: This share of the volumes must be rest to show the sign of a response.
_LEAST_REST_SHARE = 0.15


@dataclass(frozen=True)
class RunDesign:
    """The ``design`` of the file ``events``, with the warnings about that file.

    ``boxcars`` say at which volumes each condition is on.
    """

    design: Design
    events: Path
    options: FirstLevelOptions
    notices: list[Notice]
    boxcars: dict[str, Array]

    def cosines(self, weights: Weights) -> int:
        """How many drift terms the contrast is fitted with."""
        hertz = self.options.high_pass
        is_default = hertz in (FirstLevelOptions.high_pass, NODE_HIGH_PASS)
        if self.options.fixed_high_pass or not is_default:
            return self.design.cosines_below(hertz)
        return self.design.cosines_for(weights, hertz)

    @property
    def active(self) -> Design:
        """The design of the run as a whole, in which any rest that the events list is baseline."""
        rest = [name for name in self.design.columns if is_baseline(name)]
        return self.design.without(rest) if len(rest) < len(self.design.columns) else self.design

    @property
    def has_rest(self) -> bool:
        """Whether there is enough rest to show the sign of a response."""
        is_on = np.any([self.boxcars[name] for name in self.active.columns], axis=0)
        return bool(is_on.mean() <= 1 - _LEAST_REST_SHARE)

    def delayed(self, seconds: float) -> "RunDesign":
        """The design of a response that comes so many ``seconds`` later."""
        return replace(self, design=self.design.delayed(seconds)) if seconds else self

    def boxcar(self, weights: Weights) -> Array:
        """The weighted sum (volumes,) of the conditions' boxcars, without the haemodynamics."""
        return list(weights.values()) @ np.array([self.boxcars[name] for name in weights])

    def _events_efficiency(self, weights: Weights) -> float:
        """A contrast's efficiency without confounds, and with the default high pass."""
        cosines = self.design.cosines_for(weights, FirstLevelOptions.high_pass)
        return self.design.efficiency(weights, self.design.matrix(cosines))

    def _remedy(self, weights: Weights) -> str:
        """Advice on an inefficient contrast: if possible, how to subtract a control."""
        others = [name for name in self.design.columns if name not in weights]
        total = sum(weights.values())
        against_all = {**weights, **{name: -total / len(others) for name in others}}
        against_one = [{**weights, name: -total} for name in others]
        choices = [against_all, *against_one]
        for choice in choices:
            if total and self._events_efficiency(choice) >= _GOOD_EFFICIENCY:
                against = "others" if len(choice) > len(weights) + 1 else list(choice)[-1]
                name = label(f"{' '.join(weights)} vs {against}")
                option = shlex.quote(f"{name}={expression_of(choice)}")
                return f"subtract its control from it, as with --contrast {option}."
        return "check the onsets, durations and trial types, or contrast other conditions."

    def for_contrast(self, weights: Weights) -> "RunDesign":
        """The design to fit a contrast with. A contrast that is too inefficient is refused.

        Rest that the events list leaves the task nothing to differ from, so it joins the baseline.
        """
        if missing := set(weights) - set(self.design.columns):
            raise DataError.at(
                self.events,
                f"there is no condition {min(missing)!r}; it has {', '.join(self.design.columns)}.",
            )
        chosen = self
        name = expression_of(weights)
        rest = [condition for condition in self.design.columns if is_baseline(condition)]
        needs_baseline = abs(sum(weights.values())) > 1e-9
        if rest and needs_baseline and set(rest).isdisjoint(weights):
            message = f"The events list {' and '.join(rest)}, so {name} was contrasted with that."
            notices = [*self.notices, Notice(Code.BASELINE_USED, message, self.events.name)]
            without_rest = replace(self, design=self.design.without(rest), notices=notices)
            efficiency_with_rest = self._events_efficiency(weights)
            if without_rest._events_efficiency(weights) > _BASELINE_GAIN * efficiency_with_rest:
                chosen = without_rest
        efficiency = chosen._events_efficiency(weights)
        if efficiency < _LEAST_EFFICIENCY:
            raise DataError.at(
                self.events,
                f"the contrast {name} would keep only {efficiency:.0%} of its z, since its events "
                "miss the run, or with the other conditions leave no time to compare with; "
                f"{self._remedy(weights)}",
            )
        return chosen

    def check(self, weights: Weights, matrix: Array) -> list[Notice]:
        """All warnings about a contrast in the model ``matrix``, which has the confounds too."""
        design = self.design
        name = expression_of(weights)
        notices = list(self.notices)
        if math.isinf(design.variance(weights, matrix)):
            raise DataError.at(
                self.events,
                f"the contrast {name} cannot be estimated, since it adds up to other regressors; "
                "use fewer --confounds or a lower --high-pass.",
            )
        cosines = self.cosines(weights)
        if cosines < design.cosines_below(self.options.high_pass):
            hertz = (cosines + 0.5) * design.hertz_per_cosine
            message = (
                f"The contrast {name} of {self.events.name} changes slowly, so its high pass was "
                f"lowered to {hertz:.2g} Hz; --high-pass overrides that."
            )
            notices.append(Notice(Code.HIGH_PASS_LOWERED, message))
        efficiency = design.efficiency(weights, matrix)
        if efficiency < _GOOD_EFFICIENCY:
            if self._events_efficiency(weights) < _GOOD_EFFICIENCY:
                remedy = self._remedy(weights)
            else:
                remedy = "use a lower --high-pass, and check whether the head moved with the task."
            message = (
                f"The contrast {name} of {self.events.name} keeps only {efficiency:.0%} of its z, "
                "since other regressors resemble it, so active tissue may be missed, and none is "
                f"labelled inactive; {remedy}"
            )
            code = (
                Code.DESIGN_FAILED if efficiency < _FAILED_EFFICIENCY else Code.INEFFICIENT_CONTRAST
            )
            notices.append(Notice(code, message))
        return about(notices, self.events.name)


def require_volumes(bold: PathLike, volumes: int) -> None:
    """Refuse a run that is too short for any model."""
    if volumes < LEAST_VOLUMES:
        raise ShortRunError.at(bold, f"it has only {volumes} volumes; give the whole BOLD run.")


def _shifted(events: Events, bold: PathLike, shifts: Sequence[str]) -> Events:
    """The events, moved by the entry of ``--shift-events`` that applies to the run."""
    shift = shift_of(bold, shifts)
    if not shift:
        return events
    text = f"The events of {Path(bold).name} were shifted by {shift:+g} s."
    onsets = [onset + shift for onset in events.onsets]
    notice = Notice(Code.EVENTS_SHIFTED, text)
    return replace(events, onsets=onsets, notices=[*events.notices, notice])


def _boxcars(events: Events, times: Array, repetition: float) -> dict[str, Array]:
    """For each condition, 1 at the ``times`` at which it is on. An event lasts a volume or more."""
    boxcars = {name: np.zeros(len(times)) for name in events.conditions}
    for name, onset, length in zip(events.conditions, events.onsets, events.durations, strict=True):
        boxcars[name][(times >= onset) & (times < onset + max(length, repetition))] = 1
    return boxcars


def read_design(
    bold: PathLike,
    volumes: int,
    events_file: PathLike,
    sidecars: Sequence[PathLike],
    options: FirstLevelOptions,
) -> RunDesign:
    """The design of a run with so many ``volumes``."""
    require_volumes(bold, volumes)
    times = read_times(sidecars, bold, volumes)
    events = read_events(events_file, options.condition_column)
    path = Path(events_file)
    start = float(times[0])
    end = float(times[-1])
    events = _shifted(events, bold, options.shift_events or ())
    nyquist = 0.5 * (volumes - 1) / (end - start)
    if not options.high_pass < nyquist:
        raise ParameterError(f"--high-pass is {options.high_pass:g}; give Hz, below {nyquist:g}.")
    outside = sum(onset > end or onset < start - _EARLIEST_ONSET_SECONDS for onset in events.onsets)
    if 2 * outside > len(events.onsets) or max(events.durations) > 2 * (end - start):
        raise ShortRunError.at(
            path,
            f"its events do not fit the run from {start:g} to {end:g} s; give onsets and "
            "durations in seconds, and check RepetitionTime and that the run is whole.",
        )
    text = f"{outside} events of {path.name} lie outside the run."
    warnings = [Notice(Code.EVENTS_INCOMPLETE, text)] if outside else []
    columns = events.onsets, events.durations, events.amplitudes, events.conditions
    design = Design.of(times, EventTimes(*map(np.array, columns)), options.hrf)
    boxcars = _boxcars(events, times, design.repetition)
    return RunDesign(design, path, options, about(events.notices + warnings, path.name), boxcars)
