"""Whether a run's response follows its events in time (docs/method/exam-checks.md, "Timing").

The method is ours. `Sketch.fits` fits the run's design with its events moved by each of `OFFSETS`.
That gives ``fits`` (offsets, sites): at each site of a coarse grid, a likelihood-ratio statistic of
about z squared, made negative where the signal falls with the task. `judge_timing` reads them in
three steps.

1. The *strength* of an offset is the mean z of the 6 ml of tissue that respond most positively at
   that offset. The strengths of all offsets are the run's *profile*.
2. `_is_negative` decides the sign of the response. The fits of a negative response are negated, so
   that what follows deals only with a positive one.
3. `_judge_positive_response` finds the profile's peak, and gives the verdict.

Of the peaks within 10% of the highest, the one nearest to offset 0 counts. It is *physiological* if
it lies from -4 to 3.5 s. The first of these rows that holds gives the verdict:

    the highest strength is under 5                       unknown
    offset 0 is within 2% of the highest strength, or     confirmed, with no delay
      within 10% if the peak is not physiological
    the peak is physiological                             confirmed, with the median offset of the
                                                            tissue that is on time as its delay
    the peak is up to 10 s late, and other tissue         the same
      responds strongly, at least 4 s before it
    otherwise                                             off, by the peak's offset

The caller may still confirm a run that is off, by `confirmed_by_transients`.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..geometry.grids import Array
from .sketch import SITE_ML, as_z, best_delays

#: The offsets that are tried, in seconds. At a positive offset, the response comes later than the
#: haemodynamic model expects it.
OFFSETS = np.arange(-24.0, 25)

# The thresholds below were set by judgement on the real runs of docs/evidence/exams.md, whose table
# "timing" tests them.

#: The strength of an offset is the mean z of this much tissue.
_STRENGTH_ML = 6.0
#: A run responds if its best offset has at least this strength.
_RESPONDS_Z = 5.0
#: The earliest offset that physiology explains.
_EARLIEST_SECONDS = -4.0
#: The latest offset that physiology explains. An offset between the two is *physiological*.
#: Among the whole seconds of `OFFSETS`, the last such is 3; a peak is refined to 0.1 s.
_LATEST_SECONDS = 3.5
#: Two strengths are tied if the lower falls short of the higher by less than this share.
_TIE_SHARE = 0.1
#: A physiological offset is reported only if offset 0 falls short of the best by this share.
_LEAST_GAIN_SHARE = 0.02
#: A rise at a physiological offset is substantial if it has this share of the best rise's strength.
_SUBSTANTIAL_SHARE = 0.75
#: One area may respond this late, as near a tumour, although the events are right.
_LATEST_AREA_SECONDS = 10.0
#: To show that they are right, other tissue must respond at least this long before that area,
_LEAD_OVER_LATE_AREA_SECONDS = 4.0
#: and the mean z of its best 3 ml must reach this share of the profile's highest strength.
_SHARE_OF_LATE_AREA = 0.5
#: The offset of a single site is sought from here to `_LATEST_AREA_SECONDS`. That range is wider
#: than the physiological one, so that an early or a late site is seen to peak outside the latter.
_EARLIEST_SITE_SECONDS = -8.0
#: The strength of the tissue that is on time is the mean z of this much of it.
_ON_TIME_STRENGTH_ML = 3.0
#: The delay of the tissue that is on time is the median offset of this much of it.
_ON_TIME_DELAY_ML = 12.0
#: A second peak of the profile is an alternative offset if it lies over this far from the first.
_ALTERNATIVE_APART_SECONDS = 7.0

_IS_PHYSIOLOGICAL = (OFFSETS >= _EARLIEST_SECONDS) & (OFFSETS <= _LATEST_SECONDS)


@dataclass(frozen=True)
class Timing:
    """The result of a run's timing check.

    - ``strength`` is the mean z of the tissue that responds most, at the best offset.
    - ``offset`` is in seconds. If the ``verdict`` is "confirmed", it is the delay with which to
      fit the run. If that is "off", it is how far the response lies from the events. If that is
      "unknown", it is ``None``.
    - ``alternative`` is a second offset that fits a run which is "off" about as well, as happens
      with evenly spaced blocks.
    - ``negative`` says whether the signal falls with the task. It is ``None`` unless the timing is
      confirmed and the design has rest, without which a response has no sign.
    """

    verdict: Literal["confirmed", "off", "unknown"]
    strength: float
    offset: float | None = None
    alternative: float | None = None
    negative: bool | None = None


def judge_timing(fits: Array, conditions: int, signed: bool) -> Timing:
    """Judge a run's timing from the ``fits`` (`OFFSETS`, sites) of its design.

    ``conditions`` is the design's number of conditions. The fits are ``signed`` if it has rest.
    Otherwise none of them is negative, and the sign of the response is not reported.
    """
    is_negative = _is_negative(fits, conditions)
    timing = _judge_positive_response(-fits if is_negative else fits, conditions)
    if signed and timing.verdict == "confirmed":
        return replace(timing, negative=is_negative)
    return timing


def confirmed_by_transients(timing: Timing, fits: Array, conditions: int, signed: bool) -> Timing:
    """Confirm a ``timing`` after all, if a response with transients fits as well with no offset.

    A peak at the start of each block can pass for a sustained response that is early, and one at
    the end for one that is late. ``fits`` (shapes, sites) are those of such shapes at offset 0.
    If none of them reaches the strength of ``timing``, that is returned as it is.
    """
    strength = round(float(_strength(fits, conditions).max()), 1)
    if strength >= max(_RESPONDS_Z, timing.strength):
        return Timing("confirmed", strength, 0.0, negative=False if signed else None)
    return timing


def _is_negative(fits: Array, conditions: int) -> bool:
    """Whether the run's main response is a fall of the signal, at a physiological offset.

    In a block design, such a fall looks like a rise that is half a period off. So the fall must
    clearly beat the best rise at any offset, or the run is taken to have a positive response.

    But the best rise may be a mere *alias*: the fall itself, seen half a period off. The fall then
    need only clearly beat the best rise at a physiological offset. The best rise counts as an alias
    if the fall is about as strong or stronger, and one of these holds too:

    - There is also a substantial rise at a physiological offset. That shows the events to be right.
    - The best rise lies at an end of `OFFSETS`, and so is no true peak.
    """
    rise_profile = _strength(fits, conditions)
    best_rise = rise_profile.max()
    physiological_rise = rise_profile[_IS_PHYSIOLOGICAL].max()
    physiological_fall = _strength(-fits[_IS_PHYSIOLOGICAL], conditions).max()

    fall_explains_best_rise = physiological_fall >= (1 - _TIE_SHARE) * best_rise
    also_rises_physiologically = physiological_rise >= _SUBSTANTIAL_SHARE * best_rise
    best_rise_is_at_an_end = best_rise in (rise_profile[0], rise_profile[-1])
    best_rise_is_alias = fall_explains_best_rise and (
        also_rises_physiologically or best_rise_is_at_an_end
    )

    rise_to_beat = physiological_rise if best_rise_is_alias else best_rise
    return bool((1 - _TIE_SHARE) * physiological_fall > rise_to_beat)


def _judge_positive_response(fits: Array, conditions: int) -> Timing:
    """The timing of the positive response in ``fits`` (`OFFSETS`, sites), without its sign."""
    profile = _strength(fits, conditions)
    strength = round(float(profile.max()), 1)
    if strength < _RESPONDS_Z:
        return Timing("unknown", strength)

    # Of the peaks that are tied for the best, the one nearest to the events counts.
    offset, *further_offsets = sorted(_best_offsets(profile), key=abs)
    is_physiological = _EARLIEST_SECONDS <= offset <= _LATEST_SECONDS

    # With long blocks or sparse sampling the profile is flat, and its peak is mostly chance. So
    # the events stand as they are, unless they fit worse than the best offset by some margin.
    shortfall_at_zero = 1 - profile[OFFSETS == 0][0] / profile.max()
    margin = _LEAST_GAIN_SHARE if is_physiological else _TIE_SHARE
    if shortfall_at_zero < margin:
        return Timing("confirmed", strength, 0.0)

    if is_physiological:
        _, delay = _tissue_on_time(fits, conditions, _LATEST_SECONDS)
        return Timing("confirmed", strength, delay)

    # The strongest area may be late by itself. The events are right if other tissue is on time.
    if _LATEST_SECONDS < offset <= _LATEST_AREA_SECONDS:
        latest = min(offset - _LEAD_OVER_LATE_AREA_SECONDS, _LATEST_SECONDS)
        strength_on_time, delay = _tissue_on_time(fits, conditions, latest)
        if strength_on_time >= max(_RESPONDS_Z, _SHARE_OF_LATE_AREA * strength):
            return Timing("confirmed", strength, delay)

    return Timing("off", strength, offset, _alternative_to(offset, further_offsets))


def _best_offsets(profile: Array) -> list[float]:
    """The offsets, to 0.1 s, of those local maxima of a profile that are tied with its highest."""
    padded = np.pad(profile, 1, constant_values=-np.inf)
    is_local_maximum = (profile >= padded[:-2]) & (profile > padded[2:])
    is_tied_with_best = profile >= (1 - _TIE_SHARE) * profile.max()
    offsets = []
    for index in np.flatnonzero(is_local_maximum & is_tied_with_best):
        with_neighbours = slice(max(index - 1, 0), index + 2)
        refined, _ = best_delays(profile[with_neighbours, None], OFFSETS[with_neighbours])
        offsets.append(round(float(refined[0]), 1))
    return offsets


def _alternative_to(offset: float, candidates: list[float]) -> float | None:
    """The first of the ``candidates`` that is far from ``offset``, and at no end of `OFFSETS`."""
    for candidate in candidates:
        is_within_search = abs(candidate) < OFFSETS[-1]
        if is_within_search and abs(candidate - offset) > _ALTERNATIVE_APART_SECONDS:
            return candidate
    return None


def _tissue_on_time(fits: Array, conditions: int, latest: float) -> tuple[float, float]:
    """The strength of the tissue that responds on time, and its median offset in seconds.

    Here each site is taken at its own best offset. It is on time if that lies from
    `_EARLIEST_SECONDS` to ``latest``, and no negative response fits it better. If no site is on
    time, both results are zero.
    """
    searched = (OFFSETS >= _EARLIEST_SITE_SECONDS) & (OFFSETS <= _LATEST_AREA_SECONDS)
    site_offsets, site_fits = best_delays(fits[searched], OFFSETS[searched])
    is_on_time = (site_offsets >= _EARLIEST_SECONDS) & (site_offsets <= latest)
    is_positive = site_fits >= -fits[searched].min(axis=0)
    site_fits *= is_on_time & is_positive

    median_offset = 0.0
    if site_fits.any():
        strongest = _strongest_sites(site_fits, _ON_TIME_DELAY_ML)
        responding = strongest[site_fits[strongest] > 0]
        median_offset = float(np.median(site_offsets[responding]))
    strength = float(_strength(site_fits, conditions, _ON_TIME_STRENGTH_ML))
    return strength, round(median_offset, 1)


def _strength(fits: Array, conditions: int, ml: float = _STRENGTH_ML) -> Array:
    """The mean z (...) of the ``ml`` of tissue with the highest ``fits`` (..., sites).

    A negative fit counts as a z of zero.
    """
    highest = np.take_along_axis(fits, _strongest_sites(fits, ml), -1)
    return as_z(highest, conditions).mean(axis=-1)


def _strongest_sites(fits: Array, ml: float) -> Array:
    """The indices (..., k) of the sites with the highest ``fits`` (..., sites), in no order.

    They make up ``ml`` of tissue, but are at most a tenth of all sites, and at least one.
    """
    count = min(round(ml / SITE_ML), fits.shape[-1] // 10)
    count = max(count, 1)
    return np.argpartition(-fits, count - 1, axis=-1)[..., :count]
