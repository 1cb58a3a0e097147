"""Whether the task was done, block by block (docs/method/exam-checks.md, "Part of a run").

The method is ours. The whole design X is fitted to the sites that respond, which gives their
pattern B of coefficients. X is the sum of one part X_b for each block, and the series are fitted
again as

    Y = sum over blocks of a_b X_b B + nuisance

A block's amplitude a_b is about 1 if the task was done, and about 0 if it was not.
"""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

import numpy as np

from ..geometry.grids import Array
from .design import BLOCK_GAP_SECONDS, Design, EventTimes
from .nuisance import orthonormal_basis, without

# The thresholds below were set by judgement on the real runs of docs/evidence/exams.md, whose
# tables "cuts" and "sessions" test them.

#: Blocks that start within this time of each other are judged as one.
_LEAST_SPACING_SECONDS = 15.0
#: The signal of a block begins so long after its onset.
_LAG_SECONDS = 2.0
#: A run is judged only if it has so many blocks with a known amplitude.
_FEWEST_BLOCKS = 3
#: The usual amplitude is this quantile of all, which a few missed blocks do not lower.
_USUAL_QUANTILE = 0.7
#: A block can be done from this share of the usual amplitude on, and missed under it.
_DONE_SHARE = 0.3
#: To be done, it must also lie over so many standard errors above zero.
_DONE_ERRORS = 2
#: To be missed, it must also lie over so many standard errors below the usual amplitude.
_MISSED_ERRORS = 3.0
#: The weight of the ridge that draws amplitudes towards 1, as a share of a mean block's data.
_RIDGE_SHARE = 0.02


@dataclass(frozen=True)
class Block:
    """A block from ``start`` to ``end`` in seconds, with the ``conditions`` of its events.

    ``response`` is its amplitude as a share of the usual one, or ``None`` if that is unknown.
    A block that is not ``used`` is to be left out of the map.
    """

    start: float
    end: float
    conditions: list[str]
    response: float | None = None
    verdict: Literal["done", "missed", "unclear", "moved"] = "unclear"
    used: bool = True


def _starts(events: EventTimes) -> Array:
    """The time in seconds at which each block starts."""
    starts: list[float] = []
    last_end: dict[str, float] = {}
    for index in np.argsort(events.onsets):
        onset = float(events.onsets[index])
        condition = events.conditions[index]
        previous_end = last_end.get(condition, -np.inf)
        follows_a_gap = onset >= previous_end + BLOCK_GAP_SECONDS
        is_far_from_last_start = not starts or onset >= starts[-1] + _LEAST_SPACING_SECONDS
        if follows_a_gap and is_far_from_last_start:
            starts.append(onset)
        last_end[condition] = max(previous_end, onset + events.durations[index])
    return np.array(starts)


def block_of(design: Design, times: Array) -> Array:
    """The number of the block whose signal each of the ``times`` shows; -1 before the first."""
    return np.searchsorted(_starts(design.events), times - design.delay - _LAG_SECONDS, "right") - 1


def _amplitudes(series: Array, parts: Array, nuisance: Array) -> tuple[Array, Array]:
    """Each block's amplitude (blocks,) and its standard error, which is infinite if it is unknown.

    ``series`` is (volumes, sites), and ``parts`` (blocks, volumes, conditions) has each X_b.
    """
    nuisance_basis = orthonormal_basis(nuisance)
    series = without(series, nuisance_basis)
    parts = without(parts, nuisance_basis)
    whole_design = parts.sum(axis=0)
    pattern = np.linalg.pinv(whole_design, rcond=0.02) @ series
    residuals = series - whole_design @ pattern

    # The sites are reduced to the pattern's components, with less weight on the noisy sites.
    noise = residuals.std(axis=0) + 1e-30
    to_components = np.linalg.svd(pattern / noise, full_matrices=False)[2].T / noise[:, None]
    regressors = (parts @ pattern @ to_components).reshape(len(parts), -1)
    residuals = residuals @ to_components

    # The residuals give each amplitude less 1. A ridge settles blocks that cannot be told apart.
    gram = regressors @ regressors.T
    ridge = _RIDGE_SHARE * gram.diagonal().mean() + 1e-30
    estimator = np.linalg.solve(gram + ridge * np.eye(len(gram)), regressors)
    departures = estimator @ residuals.ravel()
    residuals -= (departures @ regressors).reshape(residuals.shape)

    # Circular shifts of what is left keep its autocorrelation, and so give the standard errors.
    by_chance = [
        estimator @ np.roll(residuals, shift, axis=0).ravel() for shift in range(1, len(residuals))
    ]
    data_outweigh_ridge = (estimator * regressors).sum(axis=1) > 0.5
    errors = np.where(data_outweigh_ridge, np.std(by_chance, axis=0) + 1e-9, np.inf)
    return 1 + departures, errors


def _are_missed(shares: Array, errors: Array) -> bool:
    """Whether some blocks were missed as a whole, by the weighted mean of their ``shares``."""
    weights = errors**-2
    share = shares @ weights / (weights.sum() + 1e-30)
    errors_below_usual = (1 - share) * weights.sum() ** 0.5
    return bool(share < _DONE_SHARE and errors_below_usual > _MISSED_ERRORS)


def _with_verdicts(blocks: list[Block], shares: Array, errors: Array) -> list[Block]:
    """The blocks with their verdicts, from their ``shares`` of the usual amplitude."""
    blocks = list(blocks)
    is_done = (shares >= _DONE_SHARE) & (shares > _DONE_ERRORS * errors)
    for index in np.flatnonzero(np.isfinite(errors)).tolist():
        block = replace(blocks[index], response=round(float(shares[index]), 2))
        if is_done[index]:
            block = replace(block, verdict="done")
        elif _are_missed(shares[[index]], errors[[index]]):
            block = replace(block, verdict="missed")
        blocks[index] = block

    for were_done, group in groupby(range(len(blocks)), is_done.__getitem__):
        in_a_row = list(group)
        are_several = np.isfinite(errors[in_a_row]).sum() > 1
        if not were_done and are_several and _are_missed(shares[in_a_row], errors[in_a_row]):
            for index in in_a_row:
                blocks[index] = replace(blocks[index], used=False)
    return blocks


def judge_blocks(design: Design, rows: Array, series: Array | None, nuisance: Array) -> list[Block]:
    """A run's blocks, each with its verdict.

    ``series`` (volumes, sites) is that of the sites that respond, or ``None`` if none does. It and
    the ``nuisance`` are of the design's volumes ``rows``. Several blocks in a row that were missed
    as a whole are not ``used``. One alone stays, since it may be chance.
    """
    events = design.events
    starts = _starts(events)
    block_of_event = np.searchsorted(starts, events.onsets, "right") - 1
    events_by_block = [block_of_event == index for index in range(len(starts))]
    ends = events.onsets + events.durations
    blocks = [
        Block(start, float(ends[members].max()), sorted(set(events.conditions[members].tolist())))
        for start, members in zip(starts.tolist(), events_by_block, strict=True)
    ]
    if series is None or len(blocks) < _FEWEST_BLOCKS:
        return blocks

    parts = np.concatenate(
        [design.responses(np.zeros(1), members)[:, rows] for members in events_by_block]
    )
    amplitudes, errors = _amplitudes(series.astype(float), parts, nuisance)
    is_known = np.isfinite(errors)
    if is_known.sum() < _FEWEST_BLOCKS:
        return blocks
    usual = max(np.quantile(amplitudes[is_known], _USUAL_QUANTILE), 1)
    return _with_verdicts(blocks, amplitudes / usual, errors / usual)
