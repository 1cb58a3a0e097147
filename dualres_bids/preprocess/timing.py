"""Whether a run's response follows its events in time (docs/clinic/exams.md, "Timing")."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..geometry.grids import Array
from .sketch import SITE_ML, as_z, peaks

#: The seconds by which the response may follow the events, beyond its usual lag.
OFFSETS = np.arange(-24.0, 25)
#: Physiology explains an offset between these.
_EARLIEST = -4.0
_LATEST = 3.5
#: Part of the brain may respond this late, while the rest is on time.
_LATEST_TISSUE = 10.0
#: A run responds if this much tissue has this z on average.
_ML = 6.0
RESPONDS = 5.0
#: Two offsets fit alike if their z differ by less than the first share. A delay is fitted if it
#: gains the second.
_ALIKE = 0.1
_NO_GAIN = 0.02
#: Deactivation may be the stronger response, if activation has this share of its z.
_OUTDONE = 0.75


@dataclass(frozen=True)
class Timing:
    """The response comes ``offset`` seconds later than usual, with a z of ``strength``.

    A periodic design may fit an ``alternative`` offset as well. A response is ``negative`` if the
    signal falls with the task; a design without rest cannot show that.
    """

    verdict: Literal["confirmed", "off", "unknown"]
    strength: float
    offset: float | None = None
    alternative: float | None = None
    negative: bool | None = None


def _strongest(values: Array, ml: float) -> Array:
    """The indices of the highest values along the last axis, for so much tissue."""
    count = max(min(round(ml / SITE_ML), values.shape[-1] // 10), 1)
    return np.argpartition(-values, count - 1, axis=-1)[..., :count]


def _strength(fits: Array, conditions: int, ml: float) -> Array:
    return as_z(np.take_along_axis(fits, _strongest(fits, ml), -1), conditions).mean(axis=-1)


def _on_time(fits: Array, conditions: int, latest: float) -> tuple[float, float]:
    """The strength and the usual offset of the sites whose own is at most ``latest``."""
    near = (OFFSETS >= 2 * _EARLIEST) & (OFFSETS <= _LATEST_TISSUE)
    offsets, heights = peaks(fits[near], OFFSETS[near])
    heights *= (offsets >= _EARLIEST) & (offsets <= latest) & (heights >= -fits[near].min(axis=0))
    best = _strongest(heights, 2 * _ML)
    usual = np.median(offsets[best][heights[best] > 0]) if heights.any() else 0.0
    return float(_strength(heights, conditions, _ML / 2)), round(float(usual), 1)


def _judged(fits: Array, conditions: int) -> Timing:
    profile = _strength(fits, conditions, _ML)
    strength = round(float(profile.max()), 1)
    if strength < RESPONDS:
        return Timing("unknown", strength)
    padded = np.pad(profile, 1, constant_values=-np.inf)
    tops = (profile >= padded[:-2]) & (profile > padded[2:])
    spans = (
        slice(max(k - 1, 0), k + 2)
        for k in np.flatnonzero(tops & (profile >= (1 - _ALIKE) * profile.max()))
    )
    found = [round(float(peaks(profile[span, None], OFFSETS[span])[0][0]), 1) for span in spans]
    offset, *others = sorted(found, key=abs)
    # Long blocks and sparse sampling hardly tell offsets apart, and their best is mostly chance.
    physiological = _EARLIEST <= offset <= _LATEST
    loss = 1 - profile[OFFSETS == 0][0] / profile.max()
    if loss < (_NO_GAIN if physiological else _ALIKE):
        return Timing("confirmed", strength, 0.0)
    if physiological:
        return Timing("confirmed", strength, _on_time(fits, conditions, _LATEST)[1])
    if _LATEST < offset <= _LATEST_TISSUE:  # The strongest area may be late, and the rest on time.
        rest, usual = _on_time(fits, conditions, min(offset + _EARLIEST, _LATEST))
        if rest >= max(RESPONDS, strength / 2):
            return Timing("confirmed", strength, usual)
    distinct = (
        other for other in others if abs(other) < OFFSETS[-1] and abs(other - offset) > 2 * _LATEST
    )
    return Timing("off", strength, offset, next(distinct, None))


def in_peaked_shape(timing: Timing, fits: Array, conditions: int, signed: bool) -> Timing:
    """The ``timing`` of a sustained response, unless one with transients explains more on time.

    That has the ``fits`` (shapes, sites). An offset boxcar can pass for either transient.
    """
    strength = round(float(_strength(fits, conditions, _ML).max()), 1)
    is_better = strength >= max(RESPONDS, timing.strength)
    return (
        Timing("confirmed", strength, 0.0, negative=False if signed else None)
        if is_better
        else timing
    )


def judge_timing(fits: Array, conditions: int, signed: bool) -> Timing:
    """From how well a design of so many ``conditions`` fits (`OFFSETS`, sites).

    In blocks, a negative response that is on time resembles a positive one that is not.
    """
    profile = _strength(fits, conditions, _ML)
    window = (OFFSETS >= _EARLIEST) & (OFFSETS <= _LATEST)
    best = profile.max()
    rises = profile[window].max()
    falls = _strength(-fits[window], conditions, _ML).max()
    mirrored = falls >= (1 - _ALIKE) * best and (
        rises >= _OUTDONE * best or best in profile[[0, -1]]
    )
    negative = bool((1 - _ALIKE) * falls > (rises if mirrored else best))
    found = _judged(-fits if negative else fits, conditions)
    return replace(found, negative=negative) if signed and found.verdict == "confirmed" else found
