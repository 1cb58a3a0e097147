"""Whether the task was done, block by block (docs/clinic/exams.md, "Part of a run")."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

import numpy as np

from ..geometry.grids import Array
from .design import Design, EventTimes
from .nuisance import basis_of, without

#: Events of a condition with gaps under the first are one block. Blocks that start within the
#: second are judged together.
_GAP_SECONDS = 3.0
_LEAST_SECONDS = 15.0
#: The signal of a block begins so long after its onset.
_LAG_SECONDS = 2.0
#: A block is missed if its response is under this share of the usual, and that many standard
#: errors below it. It is done from that share on, and two errors above zero.
_MISSED = 0.3
_ERRORS = 3.0


@dataclass(frozen=True)
class Block:
    """From ``start`` to ``end`` in seconds, with its ``response`` as a share of the usual one."""

    start: float
    end: float
    conditions: list[str]
    response: float | None = None
    verdict: Literal["done", "missed", "unclear", "moved"] = "unclear"
    used: bool = True


def _starts(events: EventTimes) -> Array:
    """When each block starts."""
    starts: list[float] = []
    ends: dict[str, float] = {}
    for k in np.argsort(events.onsets):
        onset = float(events.onsets[k])
        name = events.conditions[k]
        anew = onset >= ends.get(name, -np.inf) + _GAP_SECONDS
        if anew and (not starts or onset >= starts[-1] + _LEAST_SECONDS):
            starts.append(onset)
        ends[name] = max(ends.get(name, -np.inf), onset + events.durations[k])
    return np.array(starts)


def block_of(design: Design, times: Array) -> Array:
    """The number of the block whose signal each of the ``times`` shows; -1 before the first."""
    return np.searchsorted(_starts(design.events), times - design.delay - _LAG_SECONDS, "right") - 1


def _sizes(series: Array, parts: Array, nuisance: Array) -> tuple[Array, Array]:
    """The factor (b,) on each of the ``parts`` (b, t, k) of a design, and its standard error.

    The whole design's fit to the sites' ``series`` (t, n) is the pattern that each part scales.
    """
    basis = basis_of(nuisance)
    series = without(series, basis)
    parts = without(parts, basis)
    whole = parts.sum(axis=0)
    pattern = np.linalg.pinv(whole, rcond=0.02) @ series
    rest = series - whole @ pattern
    noise = rest.std(axis=0) + 1e-30
    ways = np.linalg.svd(pattern / noise, full_matrices=False)[2].T / noise[:, None]
    columns = (parts @ pattern @ ways).reshape(len(parts), -1)
    rest = rest @ ways
    gram = columns @ columns.T
    # A little weight on a factor of 1 settles the blocks that the data cannot tell apart.
    ridge = 0.02 * gram.diagonal().mean() + 1e-30
    estimator = np.linalg.solve(gram + ridge * np.eye(len(gram)), columns)
    change = estimator @ rest.ravel()
    rest -= (change @ columns).reshape(rest.shape)
    shifted = [estimator @ np.roll(rest, step, axis=0).ravel() for step in range(1, len(rest))]
    known = (estimator * columns).sum(axis=1) > 0.5
    return 1 + change, np.where(known, np.std(shifted, axis=0) + 1e-9, np.inf)


def judge_blocks(design: Design, rows: Array, series: Array | None, nuisance: Array) -> list[Block]:
    """Judge by the ``series`` (t, n) of the sites that respond, if any do, at the volumes ``rows``.

    A row of blocks that was missed as a whole is not ``used``. One missed block may be chance.
    """
    events = design.events
    starts = _starts(design.events)
    owner = np.searchsorted(starts, events.onsets, "right") - 1
    members = [owner == k for k in range(len(starts))]
    ends = events.onsets + events.durations
    blocks = [
        Block(start, float(ends[own].max()), sorted(set(events.conditions[own].tolist())))
        for start, own in zip(starts.tolist(), members, strict=True)
    ]
    if series is None or len(blocks) < 3:
        return blocks
    parts = np.concatenate([design.responses(np.zeros(1), own)[:, rows] for own in members])
    sizes, errors = _sizes(series.astype(float), parts, nuisance)
    if np.isfinite(errors).sum() < 3:
        return blocks
    usual = max(np.quantile(sizes[np.isfinite(errors)], 0.7), 1)
    sizes = sizes / usual
    errors = errors / usual

    def missed(own: list[int]) -> bool:
        weights = errors[own] ** -2
        size = sizes[own] @ weights / (weights.sum() + 1e-30)
        return bool(size < _MISSED and (1 - size) * weights.sum() ** 0.5 > _ERRORS)

    done = (sizes >= _MISSED) & (sizes > 2 * errors)
    for k in np.flatnonzero(np.isfinite(errors)).tolist():
        blocks[k] = replace(blocks[k], response=round(float(sizes[k]), 2))
        if done[k] or missed([k]):
            blocks[k] = replace(blocks[k], verdict="done" if done[k] else "missed")
    for was_done, group in groupby(range(len(blocks)), done.__getitem__):
        own = list(group)
        if not was_done and np.isfinite(errors[own]).sum() > 1 and missed(own):
            blocks[own[0] : own[-1] + 1] = (replace(blocks[k], used=False) for k in own)
    return blocks
