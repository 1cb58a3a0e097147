"""A run's design from its files, and the contrasts that it can bear."""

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
from .events import is_baseline, read_events
from .shifts import shift_of
from .timing import read_times

#: nilearn ignores events that start more seconds than this before the run.
_EARLIEST = 24
LEAST_VOLUMES = 10
#: The least efficiency of a design by itself; and with confounds, for a warning and a grave one.
_USABLE = 0.45
_GOOD = 0.55
_FAILED = 0.3
#: A baseline is used if that raises the contrast's z by this factor.
_GAIN = 1.1
_LEAST_REST = 0.15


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
        if self.options.fixed_high_pass or hertz not in (
            FirstLevelOptions.high_pass,
            NODE_HIGH_PASS,
        ):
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
        return bool(is_on.mean() <= 1 - _LEAST_REST)

    def delayed(self, seconds: float) -> "RunDesign":
        """That of a response that comes so much later."""
        return replace(self, design=self.design.delayed(seconds)) if seconds else self

    def boxcar(self, weights: Weights) -> Array:
        """The contrast (volumes,) of the events themselves."""
        return list(weights.values()) @ np.array([self.boxcars[name] for name in weights])

    def _efficiency(self, weights: Weights) -> float:
        """That of the events alone, whatever confounds and high pass the user chose."""
        cosines = self.design.cosines_for(weights, FirstLevelOptions.high_pass)
        return self.design.efficiency(weights, self.design.matrix(cosines))

    def _remedy(self, weights: Weights) -> str:
        others = [name for name in self.design.columns if name not in weights]
        total = sum(weights.values())
        choices = [{**weights, name: -total} for name in others if total]
        choices.insert(0, {**weights, **{name: -total / len(others) for name in others}})
        for choice in choices:
            if total and self._efficiency(choice) >= _GOOD:
                against = "others" if len(choice) > len(weights) + 1 else list(choice)[-1]
                name = label(f"{' '.join(weights)} vs {against}")
                option = shlex.quote(f"{name}={expression_of(choice)}")
                return f"subtract its control from it, as with --contrast {option}."
        return "check the onsets, durations and trial types, or contrast other conditions."

    def for_contrast(self, weights: Weights) -> "RunDesign":
        """The design to fit a contrast with. A contrast that it cannot bear is refused.

        Rest that the events list leaves the task nothing to differ from, so it joins the baseline.
        """
        if missing := set(weights) - set(self.design.columns):
            raise DataError.at(
                self.events,
                f"there is no condition {min(missing)!r}; it has {', '.join(self.design.columns)}.",
            )
        chosen = self
        name = expression_of(weights)
        rest = [each for each in self.design.columns if is_baseline(each)]
        if rest and abs(sum(weights.values())) > 1e-9 and not set(rest) & set(weights):
            message = f"The events list {' and '.join(rest)}, so {name} was contrasted with that."
            notices = [*self.notices, Notice(Code.BASELINE_USED, message, self.events.name)]
            folded = replace(self, design=self.design.without(rest), notices=notices)
            chosen = (
                folded if folded._efficiency(weights) > _GAIN * self._efficiency(weights) else self
            )
        if (efficiency := chosen._efficiency(weights)) < _USABLE:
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
        if (efficiency := design.efficiency(weights, matrix)) < _GOOD:
            remedy = "use a lower --high-pass, and check whether the head moved with the task."
            remedy = self._remedy(weights) if self._efficiency(weights) < _GOOD else remedy
            message = (
                f"The contrast {name} of {self.events.name} keeps only {efficiency:.0%} of its z, "
                "since other regressors resemble it, so active tissue may be missed, and none is "
                f"labelled inactive; {remedy}"
            )
            code = Code.DESIGN_FAILED if efficiency < _FAILED else Code.INEFFICIENT_CONTRAST
            notices.append(Notice(code, message))
        return about(notices, self.events.name)


def require_volumes(bold: PathLike, volumes: int) -> None:
    """Refuse a run that is too short for any model."""
    if volumes < LEAST_VOLUMES:
        raise ShortRunError.at(bold, f"it has only {volumes} volumes; give the whole BOLD run.")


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
    if shift := shift_of(bold, options.shift_events or ()):
        text = f"The events of {Path(bold).name} were shifted by {shift:+g} s."
        onsets = [at + shift for at in events.onsets]
        notice = Notice(Code.EVENTS_SHIFTED, text)
        events = replace(events, onsets=onsets, notices=[*events.notices, notice])
    if not options.high_pass < (highest := 0.5 * (volumes - 1) / (end - start)):
        raise ParameterError(f"--high-pass is {options.high_pass:g}; give Hz, below {highest:g}.")
    outside = sum(onset > end or onset < start - _EARLIEST for onset in events.onsets)
    if 2 * outside > len(events.onsets) or max(events.durations) > 2 * (end - start):
        raise ShortRunError.at(
            path,
            f"its events do not fit the run from {start:g} to {end:g} s; give onsets and "
            "durations in seconds, and check RepetitionTime and that the run is whole.",
        )
    text = f"{outside} events of {path.name} lie outside the run."
    strays = [Notice(Code.EVENTS_INCOMPLETE, text)] if outside else []
    listed = events.onsets, events.durations, events.amplitudes, events.conditions
    design = Design.of(times, EventTimes(*map(np.array, listed)), options.hrf)
    boxcars = {name: np.zeros(volumes) for name in events.conditions}
    for name, onset, length in zip(events.conditions, events.onsets, events.durations, strict=True):
        boxcars[name][(times >= onset) & (times < onset + max(length, design.repetition))] = 1
    return RunDesign(design, path, options, about(events.notices + strays, path.name), boxcars)
