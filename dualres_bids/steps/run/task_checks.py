"""Check a run against its own data: the task's timing, and where the patient moved or stopped.

The checks are ours. docs/method/exam-checks.md describes them, and docs/evidence/exams.md tests
them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...datasets.design.designs import RunDesign
from ...datasets.design.dropped_volumes import spans_of
from ...datasets.design.event_shifts import shift_of
from ...datasets.design.run_notices import part_notice, sign_notices, timing_notice
from ...geometry.grids import Array
from ...notices import Code, Notice
from ...preprocess.blocks import Block, block_of, judge_blocks
from ...preprocess.lateness import DELAYS
from ...preprocess.nuisance import restless
from ...preprocess.shapes import shaped
from ...preprocess.sketch import SITE_ML, Sketch
from ...preprocess.timing import OFFSETS, Timing, confirmed_by_transients, judge_timing
from .bold_series import BoldSeries

# When part of a run is left out. These were set by judgement; the table `sessions` of
# docs/evidence/exams.md tests leaving parts out.
#: This share of the run's volumes must remain.
_LEAST_REMAINING_SHARE = 0.3
#: So must this much time.
_LEAST_REMAINING_SECONDS = 60.0
#: A condition is lost unless it keeps this share of its regressor's sum of squares.
_LEAST_RESPONSE_SHARE = 0.15

#: Each block's response is measured in this much of the tissue that responds best. Like the other
#: limits for blocks, it was set by judgement on the runs of docs/evidence/exams.md.
_BLOCK_TISSUE_ML = 6.0
#: The timing is fitted only if the design leaves this many degrees of freedom.
_LEAST_DOF = 10
#: Shapes of a response that is on time: the weights of its sustained part, its start and its end.
_PEAKED_SHAPES = np.array([[1, 1, 1], [1, 2, 2], [1, 3, 2], [1, 2, 1]])


@dataclass(frozen=True)
class TaskChecks:
    """A run's fitted ``delay`` in seconds, and which (t,) of its volumes are ``used``.

    ``delay_fits`` (`DELAYS`, n) say how well each further delay fits at the ``sketch``'s sites.
    They are ``None`` if the run cannot show late tissue. The ``lost_conditions`` lie mostly in
    volumes that are not used.
    """

    delay: float
    used: Array
    timing: Timing
    blocks: list[Block]
    notices: list[Notice]
    sketch: Sketch
    delay_fits: Array | None
    lost_conditions: set[str]


@dataclass(frozen=True)
class _TimingFit:
    """How well the design ``fits`` (`OFFSETS`, n) the sketch's ``series`` (t, n) at each offset.

    ``rows`` (t,) are the file's volumes that were fitted, with ``nuisance`` regressors (t, k).
    """

    rows: Array
    series: Array
    nuisance: Array
    fits: Array
    timing: Timing


def _fit_timing(run: RunDesign, bold: BoldSeries, sketch: Sketch, used: Array) -> _TimingFit:
    """Fit the design to the ``used`` volumes at each of the `OFFSETS`, and judge its timing."""
    design = run.active
    conditions = len(design.columns)
    part = bold.only(used)
    cosines = min(run.cosines({name: 1.0}) for name in design.columns)
    drifts = design.matrix(cosines)[part.rows, design.task.shape[1] :]
    nuisance = np.c_[drifts, part.confounds(drifts)]
    series = sketch.series[used]
    responses = design.responses(OFFSETS)[:, part.rows]
    fits = np.zeros((len(OFFSETS), 1))
    if len(series) - nuisance.shape[1] - conditions >= _LEAST_DOF:
        sketch = replace(sketch, series=series)
        fits = sketch.fits(responses, nuisance, run.has_rest)
    timing = judge_timing(fits, conditions, run.has_rest)
    if timing.verdict == "off":  # A response with strong transients can pass for a mistimed one.
        peaked_responses = shaped(design, _PEAKED_SHAPES)[:, part.rows]
        peaked_fits = sketch.fits(peaked_responses, nuisance, run.has_rest)
        timing = confirmed_by_transients(timing, peaked_fits, conditions, run.has_rest)
    return _TimingFit(part.rows, series, nuisance, fits, timing)


def _interpolated(fits: Array, offsets: Array) -> Array:
    """The ``fits`` (`OFFSETS`, n), which lie 1 s apart, interpolated linearly at ``offsets``."""
    weights = np.maximum(1 - np.abs(offsets[:, None] - OFFSETS), 0).astype(np.float32)
    return weights @ fits


def _enough_remains(run: RunDesign, rows: Array) -> bool:
    by_share = _LEAST_REMAINING_SHARE * len(run.design.times)
    by_time = _LEAST_REMAINING_SECONDS / run.design.repetition
    return len(rows) >= max(by_share, by_time)


def _lost_conditions(run: RunDesign, rows: Array, used: Array) -> set[str]:
    power = np.square(run.design.task[rows])
    is_lost = power[used].sum(axis=0) < _LEAST_RESPONSE_SHARE * power.sum(axis=0)
    return {name for name, column in run.design.columns.items() if is_lost[column]}


def _judged_blocks(run: RunDesign, fit: _TimingFit) -> list[Block]:
    """Each block's verdict. Responses are measured only in a run whose timing is confirmed."""
    design = run.active
    series = None
    offset = fit.timing.offset
    if fit.timing.verdict == "confirmed" and offset is not None:
        strength = np.abs(_interpolated(fit.fits, np.array([offset]))[0])
        best_sites = np.argsort(-strength)[: round(_BLOCK_TISSUE_ML / SITE_ML)]
        design = design.delayed(offset)
        series = fit.series[:, best_sites]
    return judge_blocks(design, fit.rows, series, fit.nuisance)


def _reported_blocks(
    blocks: list[Block], block_numbers: Array, used: Array, moving: Array
) -> list[Block]:
    """The blocks that have volumes, each used or moved according to most of its volumes.

    The arrays (t,) say of each volume which block it is in, whether it is used, and whether the
    head was moving.
    """
    reported = []
    for number, block in enumerate(blocks):
        in_block = block_numbers == number
        if not in_block.any():
            continue
        block = replace(block, used=bool(used[in_block].mean() >= 0.5))
        if moving[in_block].mean() > 0.5:
            block = replace(block, verdict="moved")
        reported.append(block)
    return reported


def check_task(run: RunDesign, bold: BoldSeries) -> TaskChecks:
    """Check a run as a whole, so that the result does not depend on the contrasts asked for."""
    options = run.options
    repetition = run.design.repetition
    times = run.design.times[bold.rows]
    used = np.ones(len(bold.rows), bool)
    notices: list[Notice] = []

    def leave_out(faulty: Array, code: Code) -> bool:
        """Warn of ``faulty`` volumes, and take them out of ``used`` if possible. True if so."""
        if not faulty.any():
            return False
        are_kept = options.keep_failed or not _enough_remains(run, bold.rows[used & ~faulty])
        spans = [
            (max(times[first] - repetition / 2, 0), times[last] + repetition / 2)
            for first, last in spans_of(np.flatnonzero(faulty).tolist())
        ]
        notices.append(part_notice(bold.path, spans, code, are_kept))
        used[faulty] &= are_kept
        return not are_kept

    moving = np.zeros(len(bold.rows), bool)
    if bold.framewise_mm is not None:
        moving = restless(bold.framewise_mm, repetition)
    leave_out(moving, Code.RESTLESS)
    sketch = Sketch.of(bold.series, bold.mean.points)
    fit = _fit_timing(run, bold, sketch, used)
    if moving[used].mean() > 0.5:  # Motion that recurs would pass for a response at some offset.
        fit = replace(fit, fits=0 * fit.fits, timing=Timing("unknown", 0.0))

    blocks = _judged_blocks(run, fit)
    block_numbers = block_of(run.active, times)
    stopped = np.isin(block_numbers, [k for k, block in enumerate(blocks) if not block.used])
    if leave_out(stopped & used, Code.TASK_STOPPED):
        fit = _fit_timing(run, bold, sketch, used)
    blocks = _reported_blocks(blocks, block_numbers, used, moving)

    timing = fit.timing
    delay = 0.0
    delay_fits = None
    notices += sign_notices(bold.path, timing)
    if timing.verdict == "off":
        given_shift = shift_of(bold.path, options.shift_events or ())
        notices.append(timing_notice(bold.path, timing, bold.unsteady * repetition, given_shift))
    elif options.fit_delay:
        delay = timing.offset or 0.0
        if fit.fits.any():
            delay_fits = _interpolated(fit.fits, delay + DELAYS)
    return TaskChecks(
        delay=delay,
        used=used,
        timing=timing,
        blocks=blocks,
        notices=notices,
        sketch=replace(sketch, series=sketch.series[used]),
        delay_fits=delay_fits,
        lost_conditions=_lost_conditions(run, bold.rows, used),
    )
