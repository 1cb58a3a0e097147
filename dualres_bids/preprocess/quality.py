"""How good one run is: measures, a plain verdict on each, and warnings (docs/method/quality.md)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
from scipy import ndimage

from ..geometry.brain import SHADING_SIGMA_MM
from ..geometry.grids import Array, Volume, voxel_edges
from ..geometry.resampling import flattened
from ..notices import Code, Notice
from .blocks import Block
from .nuisance import in_millimetres, orthonormal_basis, without
from .timing import Timing

Verdict = Literal["good", "fair", "poor", "unknown"]


class Limits(NamedTuple):
    """The worst value of a measure that is still ``good``, and the worst that is still ``fair``."""

    good: float
    fair: float


# The thresholds below were set by judgement. docs/method/quality.md lists them for the user.

#: The mean framewise displacement.
_DISPLACEMENT_MM = Limits(good=0.25, fair=0.5)
#: The temporal signal-to-noise ratio.
_SNR = Limits(good=40.0, fair=20.0)
#: The response in one half of a run, as a share of that in the other.
_HALVES_AGREEMENT = Limits(good=0.4, fair=0.15)
#: The share of the brain around the lesion that has no signal.
SIGNAL_LOSS = Limits(good=0.1, fair=0.25)
#: Motion follows the task from this correlation on.
_FOLLOWS_CORRELATION = 0.4
#: It is then poor from this amplitude on.
_POOR_MOTION_MM = 0.15
#: It voids the map from this correlation on,
_VOIDING_CORRELATION = 0.5
#: if it also has this amplitude.
_VOIDING_MOTION_MM = 0.4
#: A motion parameter adds to that amplitude if it has this share of the best one's correlation.
_CORRELATED_SHARE = 0.7
#: A series is averaged in cubes of this edge.
_CUBE_MM = 6.0
#: The halves of a run are compared in so many of those, where the response is strongest.
_STRONGEST_CUBES = 30
#: A half can estimate a contrast if that has at most this many times its variance in the whole run.
_MOST_VARIANCE_FACTOR = 8
#: A gap in the mask counts as brain without signal if it is under twice this wide.
_GAP_MM = 15.0
#: Brain has signal if it has over this share of the brightness around it.
_SIGNAL_SHARE = 0.5


def _verdict(good: bool, fair: bool) -> Verdict:
    if good:
        return "good"
    return "fair" if fair else "poor"


@dataclass(frozen=True)
class Check:
    """A measure, or ``None`` if it cannot be taken, and what to think of it."""

    value: float | None = None
    verdict: Verdict = "unknown"

    @classmethod
    def of(cls, value: float | None, limits: Limits) -> "Check":
        """Judge a ``value`` by its ``limits``. Their order says whether high or low is good."""
        if value is None or not np.isfinite(value):
            return cls()
        towards_worse = limits.fair - limits.good
        is_good = (value - limits.good) * towards_worse <= 0
        is_fair = (value - limits.fair) * towards_worse <= 0
        return cls(round(float(value), 3), _verdict(is_good, is_fair))


@dataclass(frozen=True)
class RunQuality:
    """The checks of one run. ``task_locked_motion`` is how many mm follow the task.

    ``left_out`` is the code of the cause, if the map does not rest on this run.
    """

    file: str
    framewise_displacement: Check
    task_motion_correlation: Check
    task_locked_motion: float | None
    temporal_snr: Check
    halves_agreement: Check
    signal_loss_near_lesion: Check = field(default_factory=Check)
    timing: Timing | None = None
    blocks: list[Block] | None = None
    left_out: Code | None = None

    @property
    def notices(self) -> list[Notice]:
        """A warning for each poor verdict."""
        name = self.file
        displacement = self.framewise_displacement.value or 0
        correlation = self.task_motion_correlation.value or 0
        locked_mm = self.task_locked_motion or 0
        snr = self.temporal_snr.value or 0
        agreement = self.halves_agreement.value or 0
        loss = self.signal_loss_near_lesion.value or 0
        voids_map = correlation >= _VOIDING_CORRELATION and locked_mm >= _VOIDING_MOTION_MM
        remedy = "repeat the run, or leave it out with --bids-filter-file."
        warnings = [
            (
                self.framewise_displacement,
                Code.HEAD_MOTION,
                f"The head moved {displacement:.2f} mm a volume in {name}; {remedy}",
            ),
            (
                self.task_motion_correlation,
                Code.TASK_MOTION if voids_map else Code.SOME_TASK_MOTION,
                f"In {name} the head moved with the task, by {locked_mm:.2f} mm (correlation "
                f"{correlation:.2f}). That looks like activation, and hides the real one; {remedy}",
            ),
            (
                self.temporal_snr,
                Code.LOW_SNR,
                f"{name} is noisy (temporal SNR {snr:.0f}), so responses may be missed; look for "
                "artefacts, or add runs.",
            ),
            (
                self.halves_agreement,
                Code.HALVES_DISAGREE,
                f"The two halves of {name} do not show the same response (agreement "
                f"{agreement:.2f}); check that the patient did the task throughout.",
            ),
            (
                self.signal_loss_near_lesion,
                Code.SIGNAL_LOSS,
                f"{name} has no signal in {loss:.0%} of the brain around the lesion, as blood or "
                "metal can cause; do not rely on a lack of activation there.",
            ),
        ]
        return [
            Notice(code, message, run=name)
            for check, code, message in warnings
            if check.verdict == "poor"
        ]


@dataclass(frozen=True)
class Model:
    """A run's first-level model, as the checks need it.

    - ``matrix`` (volumes, columns) is the design. Its first ``task`` columns model the events.
    - ``conditions`` has the indices of those of them that are no derivative.
    - ``contrast`` (columns,) weights the columns.
    - ``blocks`` (volumes,) is that contrast of the events' boxcars, before any convolution.
    - ``drifts`` (volumes, k) are the cosines of the high pass, and the constant.
    """

    matrix: Array
    task: int
    conditions: list[int]
    contrast: Array
    blocks: Array
    drifts: Array


def _residuals(values: Array, regressors: Array) -> Array:
    return without(values, orthonormal_basis(regressors))


class _LockedMotion(NamedTuple):
    """How closely some motion follows the task, and by how many ``mm`` between task and rest."""

    correlation: float
    mm: float


def _locked_motions(traces: Array, task: Array, drifts: Array) -> list[_LockedMotion]:
    """How the head's position follows a ``task`` (volumes,), and how its shaking does.

    ``traces`` (volumes, 7) has the six motion parameters and the framewise displacement, in mm and
    without their ``drifts``.
    """
    regressor = _residuals(task, drifts) / (np.ptp(task) + 1e-30)
    slopes = regressor @ traces / (regressor @ regressor + 1e-30)
    trace_norms = np.linalg.norm(traces, axis=0) + 1e-30
    correlations = np.abs(slopes) * np.linalg.norm(regressor) / trace_norms
    best_of_position = correlations[:6].max()
    is_correlated = correlations[:6] >= _CORRELATED_SHARE * best_of_position
    leaning = _LockedMotion(best_of_position, float(np.linalg.norm(slopes[:6] * is_correlated)))
    shaking = _LockedMotion(correlations[6], abs(slopes[6]))
    return [leaning, shaking]


def _harm(motion: _LockedMotion) -> float:
    """A rank for motions: by amplitude if they follow the task, and otherwise by correlation."""
    follows = motion.correlation >= _FOLLOWS_CORRELATION
    return follows * motion.mm + 1e-6 * motion.correlation


def motion_checks(
    parameters: Array | None, displacement: Array | None, model: Model
) -> tuple[Check, Check, float | None]:
    """The mean framewise displacement, the motion's correlation with the task, and its mm in that.

    ``parameters`` is (volumes, 6) and ``displacement`` (volumes,). The head may lean while the task
    lasts, or shake. It may do so at once, or as late as the haemodynamic response. The worst of
    these four is reported.
    """
    if parameters is None or displacement is None:
        return Check(), Check(), None
    traces = _residuals(np.c_[in_millimetres(parameters), displacement], model.drifts)
    candidates = [
        _LockedMotion(0.0, 0.0),
        *_locked_motions(traces, model.blocks, model.drifts),
        *_locked_motions(traces, model.matrix @ model.contrast, model.drifts),
    ]
    worst = max(candidates, key=_harm)
    verdict = _verdict(worst.correlation < _FOLLOWS_CORRELATION, worst.mm < _POOR_MOTION_MM)
    return (
        Check.of(displacement[1:].mean(), _DISPLACEMENT_MM),
        Check(round(float(worst.correlation), 3), verdict),
        round(float(worst.mm), 3),
    )


def snr_check(series: Array, model: Model) -> Check:
    """The temporal SNR of a ``series`` (volumes, voxels).

    That is the median, over a sample of voxels, of the mean over the residual standard deviation.
    """
    sample = series[:, :: 1 + series.shape[1] // 4000].astype(float)
    dof = len(sample) - np.linalg.matrix_rank(model.matrix)
    residual_sd = np.linalg.norm(_residuals(sample, model.matrix), axis=0) / dof**0.5
    ratios = (sample.mean(axis=0) / (residual_sd + 1e-30))[residual_sd > 1e-9]
    # A series whose mean was removed has no such ratio.
    if len(ratios) and np.median(ratios) > 1:
        return Check.of(np.median(ratios), _SNR)
    return Check()


def in_cubes(series: Array, points: Array) -> tuple[Array, Array]:
    """Average a ``series`` (volumes, voxels) at ``points`` (voxels, 3) in small cubes.

    Returns the cubes' series (volumes, cubes) in per cent of their means, and their centres in mm.
    """
    indices = np.floor((points - points.min(axis=0)) / _CUBE_MM).astype(int)
    keys = np.ravel_multi_index(tuple(indices.T), indices.max(axis=0) + 1)
    _, cube_of_voxel, counts = np.unique(keys, return_inverse=True, return_counts=True)
    weights = (1 / counts[cube_of_voxel]).astype("f4")
    average = scipy.sparse.csr_array((weights, (cube_of_voxel, range(len(cube_of_voxel)))))
    cubes = np.nan_to_num(np.array([average @ volume for volume in series], float))
    level = np.maximum(np.abs(cubes.mean(axis=0)), cubes.std(axis=0)) + 1e-30
    return 100 * cubes / level, average @ points


class _HalfFit(NamedTuple):
    """A contrast's ``effect`` (cubes,) in half of a run, and a ``score`` in proportion to its t."""

    effect: Array
    score: Array


def _fit_half(cubes: Array, model: Model, contrast: Array, rows: Array) -> _HalfFit | None:
    """Fit the volumes ``rows`` alone, or return ``None`` if they cannot estimate the contrast."""
    # Over half a run, every second cosine does the work of all.
    surplus_cosines = model.task + np.arange(0, model.drifts.shape[1] - 1, 2)
    matrix = np.delete(model.matrix[rows], surplus_cosines, axis=1)
    half_contrast = np.delete(contrast, surplus_cosines)
    estimator = half_contrast @ np.linalg.pinv(matrix, rcond=1e-6)
    whole_estimator = contrast @ np.linalg.pinv(model.matrix)
    is_estimable = np.allclose(estimator @ matrix, half_contrast, atol=1e-3)
    has_enough_volumes = len(rows) >= np.linalg.matrix_rank(matrix) + 5
    is_precise = estimator @ estimator <= _MOST_VARIANCE_FACTOR * whole_estimator @ whole_estimator
    if not (is_estimable and has_enough_volumes and is_precise):
        return None
    effect = estimator @ cubes[rows]
    return _HalfFit(effect, effect / (_residuals(cubes[rows], matrix).std(axis=0) + 1e-9))


def _fit_halves(cubes: Array, model: Model) -> tuple[_HalfFit, _HalfFit] | None:
    """Fit one contrast in both halves of a run, or return ``None`` if none can be.

    That is the model's own if possible, and else the sum of the conditions that occur in both.
    """
    halves = np.array_split(np.arange(len(cubes)), 2)
    in_both_halves = np.zeros(len(model.contrast))
    for column in model.conditions:
        spreads = [model.matrix[rows, column].std() for rows in halves]
        in_both_halves[column] = min(spreads) > 0.5 * max(spreads)
    for contrast in filter(np.any, (model.contrast, in_both_halves)):
        first = _fit_half(cubes, model, contrast, halves[0])
        second = _fit_half(cubes, model, contrast, halves[1])
        if first and second:
            return first, second
    return None


def _repeated_share(chooser: _HalfFit, other: _HalfFit) -> float:
    """The ``other`` half's effect where the ``chooser`` is strongest, as a share of that one's."""
    strongest = np.argsort(-np.abs(chooser.score))[:_STRONGEST_CUBES]
    effect = chooser.effect[strongest]
    return np.sign(effect) @ other.effect[strongest] / (np.abs(effect).sum() + 1e-30)


def _done_throughout(blocks: Sequence[Block]) -> bool:
    """Whether no block that is used was missed, and most of those in each half were done."""
    verdicts = np.array([block.verdict for block in blocks if block.used])
    halves = np.array_split(verdicts == "done", 2)
    return "missed" not in verdicts and all(2 * half.sum() > len(half) for half in halves)


def halves_check(cubes: Array, model: Model, blocks: Sequence[Block] = ()) -> Check:
    """How well the halves of a run agree, in the series of its ``cubes`` (volumes, cubes).

    The measure is the response in each half where the other's is strongest, as a share of that one.
    The task's ``blocks`` are the surer test, so if they were done throughout, no share is poor.
    """
    halves = _fit_halves(cubes, model)
    if halves is None:
        return Check()
    first, second = halves
    shares = [_repeated_share(first, second), _repeated_share(second, first)]
    check = Check.of(float(np.clip(shares, -1, 1).mean()), _HALVES_AGREEMENT)
    if check.verdict == "poor" and _done_throughout(blocks):
        return Check(check.value, "fair")
    return check


def cleaned(cubes: Array, model: Model) -> Array:
    """The series of the ``cubes`` (volumes, cubes), less their fitted drifts and confounds."""
    coefficients = np.linalg.pinv(model.matrix) @ cubes
    return cubes - model.matrix[:, model.task :] @ coefficients[model.task :]


def coverage(mean: Volume) -> Volume:
    """Where a run's ``mean`` image has no signal, although there is brain.

    The result's mask is the brain with its gaps closed, and its data are 1 where signal is lacking.
    """
    edges = voxel_edges(mean.affine)
    mean = mean.cropped()
    if (mean.values <= 0).mean() > 0.1:  # The voxels' means were removed, so nothing can be told.
        return Volume(np.zeros_like(mean.data), mean.mask, mean.affine)
    signal = mean.mask & (flattened(mean, mean.mask, SHADING_SIGMA_MM).data > _SIGNAL_SHARE)
    pad = np.ceil(_GAP_MM / edges).astype(int) + 1
    grown = ndimage.distance_transform_edt(~np.pad(mean.mask, np.c_[pad, pad]), edges) <= _GAP_MM
    closed = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown), edges) > _GAP_MM
    brain = closed[tuple(slice(n, -n) for n in pad)] | mean.mask
    return Volume((brain & ~signal).astype(np.float32), brain, mean.affine)
