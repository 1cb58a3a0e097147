"""What a run's own data say of the exam: its timing, and where the patient moved or stopped."""

from dataclasses import dataclass, replace

import numpy as np

from ...datasets.design.designs import RunDesign
from ...datasets.design.dropped import spans_of
from ...datasets.design.faults import part_notice, sign_notices, timing_notice
from ...datasets.design.shifts import shift_of
from ...geometry.grids import Array
from ...notices import Code, Notice
from ...preprocess.blocks import Block, block_of, judge_blocks
from ...preprocess.lateness import DELAYS
from ...preprocess.nuisance import restless
from ...preprocess.shapes import shaped
from ...preprocess.sketch import SITE_ML, Sketch
from ...preprocess.timing import OFFSETS, Timing, in_peaked_shape, judge_timing
from .recording import Recording

#: Part of a run is left out only if this share and these seconds remain. A condition is lost
#: unless it keeps the last share of its response.
_LEAST_SHARE = 0.3
_LEAST_SECONDS = 60.0
_LEAST_RESPONSE = 0.15
_BLOCK_ML = 6.0
#: Shapes of a response that is on time: the weights of its sustained part, its start and its end.
_PEAKED = np.array([[1, 1, 1], [1, 2, 2], [1, 3, 2], [1, 2, 1]])


@dataclass(frozen=True)
class Examined:
    """A run's fitted ``delay`` in seconds, and which (t,) of its volumes are ``used``.

    ``fits`` (`DELAYS`, n) are those at the ``sketch``'s sites, if the run can show late
    tissue. The ``lost`` conditions lie mostly in volumes that are not used.
    """

    delay: float
    used: Array
    timing: Timing
    blocks: list[Block]
    notices: list[Notice]
    sketch: Sketch
    fits: Array | None
    lost: set[str]


@dataclass(frozen=True)
class _Fitted:
    """Some volumes of a run, and how well its design ``fits`` (`OFFSETS`, n) their ``series``."""

    rows: Array
    series: Array
    nuisance: Array
    fits: Array
    timing: Timing


def _fitted(run: RunDesign, recording: Recording, sketch: Sketch, used: Array) -> _Fitted:
    design = run.active
    own = recording.only(used)
    cosines = min(run.cosines({name: 1.0}) for name in design.columns)
    drifts = design.matrix(cosines)[own.rows, design.task.shape[1] :]
    nuisance = np.c_[drifts, own.confounds(drifts)]
    series = sketch.series[used]
    responses = design.responses(OFFSETS)[:, own.rows]
    fits = np.zeros((len(OFFSETS), 1))
    if len(series) - nuisance.shape[1] - len(design.columns) >= 10:
        sketch = replace(sketch, series=series)
        fits = sketch.fits(responses, nuisance, run.has_rest)
    timing = judge_timing(fits, len(design.columns), run.has_rest)
    if timing.verdict == "off":
        peaked = sketch.fits(shaped(design, _PEAKED)[:, own.rows], nuisance, run.has_rest)
        timing = in_peaked_shape(timing, peaked, len(design.columns), run.has_rest)
    return _Fitted(own.rows, series, nuisance, fits, timing)


def _at(fits: Array, offsets: Array) -> Array:
    """Fits (`OFFSETS`, n) at other offsets."""
    return np.maximum(1 - np.abs(offsets[:, None] - OFFSETS), 0).astype(np.float32) @ fits


def _suffices(run: RunDesign, rows: Array) -> bool:
    design = run.design
    return len(rows) >= max(_LEAST_SHARE * len(design.times), _LEAST_SECONDS / design.repetition)


def _lost(run: RunDesign, rows: Array, used: Array) -> set[str]:
    power = np.square(run.design.task[rows])
    lost = power[used].sum(axis=0) < _LEAST_RESPONSE * power.sum(axis=0)
    return {name for name, column in run.design.columns.items() if lost[column]}


def _blocks(run: RunDesign, fitted: _Fitted) -> list[Block]:
    design = run.active
    series = None
    if fitted.timing.verdict == "confirmed" and (offset := fitted.timing.offset) is not None:
        best = np.argsort(-np.abs(_at(fitted.fits, np.array([offset]))[0]))[
            : round(_BLOCK_ML / SITE_ML)
        ]
        design = design.delayed(offset)
        series = fitted.series[:, best]
    return judge_blocks(design, fitted.rows, series, fitted.nuisance)


def examine(run: RunDesign, recording: Recording) -> Examined:
    """Check a run as a whole, so that what is found does not depend on the contrasts asked for."""
    options = run.options
    step = run.design.repetition
    bold = recording.path
    times = run.design.times[recording.rows]
    used = np.ones(len(recording.rows), bool)
    notices: list[Notice] = []

    def leave_out(faulty: Array, code: Code) -> bool:
        if not faulty.any():
            return False
        kept = options.keep_failed or not _suffices(run, recording.rows[used & ~faulty])
        ends = spans_of(np.flatnonzero(faulty).tolist())
        spans = [(max(times[a] - step / 2, 0), times[b] + step / 2) for a, b in ends]
        notices.append(part_notice(bold, spans, code, kept))
        used[faulty] &= kept
        return not kept

    moved = ~used if recording.displacement is None else restless(recording.displacement, step)
    leave_out(moved, Code.RESTLESS)
    sketch = Sketch.of(recording.series, recording.mean.points)
    fitted = _fitted(run, recording, sketch, used)
    if moved[used].mean() > 0.5:  # Motion that recurs would pass for a response at some offset.
        fitted = replace(fitted, fits=0 * fitted.fits, timing=Timing("unknown", 0.0))
    blocks = _blocks(run, fitted)
    owner = block_of(run.active, times)
    stopped = np.isin(owner, [k for k, block in enumerate(blocks) if not block.used])
    if leave_out(stopped & used, Code.TASK_STOPPED):
        fitted = _fitted(run, recording, sketch, used)
    shown = []
    for k, block in enumerate(blocks):
        if (own := owner == k).any():
            block = replace(block, used=bool(used[own].mean() >= 0.5))
            shown.append(replace(block, verdict="moved") if moved[own].mean() > 0.5 else block)

    timing = fitted.timing
    delay = 0.0
    fits = None
    notices += sign_notices(bold, timing)
    if timing.verdict == "off":
        shifted = shift_of(bold, options.shift_events or ())
        notices.append(timing_notice(bold, timing, recording.unsteady * step, shifted))
    elif options.fit_delay:
        delay = timing.offset or 0.0
        if fitted.fits.any():
            fits = _at(fitted.fits, delay + DELAYS)
    return Examined(
        delay,
        used,
        timing,
        shown,
        notices,
        replace(sketch, series=sketch.series[used]),
        fits,
        _lost(run, recording.rows, used),
    )
