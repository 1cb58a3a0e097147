"""How good one run is: measures, a plain verdict on each, and warnings (docs/clinic/quality.md)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import scipy.sparse
from scipy import ndimage

from ..geometry.grids import Array, Volume, voxel_edges
from ..geometry.resampling import flattened
from ..notices import Code, Notice
from .blocks import Block
from .nuisance import basis_of, in_millimetres, without
from .timing import Timing

Verdict = Literal["good", "fair", "poor", "unknown"]

#: The values up to which, or from which on, a measure is good and fair.
DISPLACEMENT_MM = (0.25, 0.5)
SNR = (40.0, 20.0)
HALVES = (0.4, 0.15)
SIGNAL_LOSS = (0.1, 0.25)
#: Motion that follows the task is poor, and voids the map, from these correlations and mm on.
_FOLLOWS = (0.4, 0.15)
_VOIDS = (0.5, 0.4)
_BLOCK_MM = 6.0
_STRONGEST_BLOCKS = 30
#: A gap in the mask counts as brain without signal if it is under twice this wide.
_GAP_MM = 15.0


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
    def of(cls, value: float | None, limits: tuple[float, float]) -> "Check":
        """Judge by the limits of good and fair, in whichever direction they run."""
        if value is None or not np.isfinite(value):
            return cls()
        good, fair = ((value - limit) * (limits[1] - limits[0]) <= 0 for limit in limits)
        return cls(round(float(value), 3), _verdict(good, fair))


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
        checks = [value for value in vars(self).values() if isinstance(value, Check)]
        moved, follows, snr, halves, loss = (check.value or 0 for check in checks)
        name = self.file
        locked = self.task_locked_motion or 0
        voids = follows >= _VOIDS[0] and locked >= _VOIDS[1]
        leave = "repeat the run, or leave it out with --bids-filter-file."
        messages = {
            Code.HEAD_MOTION: f"The head moved {moved:.2f} mm a volume in {name}; {leave}",
            Code.TASK_MOTION if voids else Code.SOME_TASK_MOTION: (
                f"In {name} the head moved with the task, by {locked:.2f} mm (correlation "
                f"{follows:.2f}). That looks like activation, and hides the real one; {leave}"
            ),
            Code.LOW_SNR: (
                f"{name} is noisy (temporal SNR {snr:.0f}), so responses may be missed; look for "
                "artefacts, or add runs."
            ),
            Code.HALVES_DISAGREE: (
                f"The two halves of {name} do not show the same response (agreement {halves:.2f}); "
                "check that the patient did the task throughout."
            ),
            Code.SIGNAL_LOSS: (
                f"{name} has no signal in {loss:.0%} of the brain around the lesion, as blood or "
                "metal can cause; do not rely on a lack of activation there."
            ),
        }
        pairs = zip(messages.items(), checks, strict=True)
        return [Notice(*each, run=name) for each, check in pairs if check.verdict == "poor"]


@dataclass(frozen=True)
class Model:
    """A run's ``matrix`` (volumes, columns), whose first ``task`` columns are the events'.

    ``conditions`` are those of them that are no derivative. ``contrast`` weights its columns.
    ``blocks`` (volumes,) is that contrast of the events themselves.
    ``drifts`` are the high pass and the constant.
    """

    matrix: Array
    task: int
    conditions: list[int]
    contrast: Array
    blocks: Array
    drifts: Array


def _without(values: Array, columns: Array) -> Array:
    return without(values, basis_of(columns))


def motion_checks(
    parameters: Array | None, displacement: Array | None, model: Model
) -> tuple[Check, Check, float | None]:
    """The mean framewise displacement; and the correlation and mm with which motion follows.

    The head may lean while the task lasts, or shake. It does so at once, or as late as the blood.
    """
    if parameters is None or displacement is None:
        return Check(), Check(), None
    traces = _without(np.c_[in_millimetres(parameters), displacement], model.drifts)
    found = [(0.0, 0.0)]
    for task in (model.blocks, model.matrix @ model.contrast):
        own = _without(task, model.drifts) / (np.ptp(task) + 1e-30)
        slopes = own @ traces / (own @ own + 1e-30)
        r = np.abs(slopes) * np.linalg.norm(own) / (np.linalg.norm(traces, axis=0) + 1e-30)
        found += [(r[:6].max(), float(np.linalg.norm(slopes[:6] * (r[:6] >= 0.7 * r[:6].max()))))]
        found += [(r[6], abs(slopes[6]))]
    r, size = max(found, key=lambda each: (each[0] >= _FOLLOWS[0]) * each[1] + 1e-6 * each[0])
    verdict = _verdict(r < _FOLLOWS[0], size < _FOLLOWS[1])
    mean = Check.of(displacement[1:].mean(), DISPLACEMENT_MM)
    return mean, Check(round(float(r), 3), verdict), round(float(size), 3)


def snr_check(series: Array, model: Model) -> Check:
    """The median voxel's mean over the standard deviation that the model leaves."""
    sample = series[:, :: 1 + series.shape[1] // 4000].astype(float)
    freedom = len(sample) - np.linalg.matrix_rank(model.matrix)
    spread = np.linalg.norm(_without(sample, model.matrix), axis=0) / freedom**0.5
    ratios = (sample.mean(axis=0) / (spread + 1e-30))[spread > 1e-9]
    # A series whose mean was removed has no such ratio.
    return Check.of(np.median(ratios), SNR) if len(ratios) and np.median(ratios) > 1 else Check()


def in_blocks(series: Array, points: Array) -> tuple[Array, Array]:
    """A series (volumes, voxels) averaged in small cubes, in per cent, and their centres (n, 3)."""
    cubes = np.floor((points - points.min(axis=0)) / _BLOCK_MM).astype(int)
    keys = np.ravel_multi_index(tuple(cubes.T), cubes.max(axis=0) + 1)
    _, owner, counts = np.unique(keys, return_inverse=True, return_counts=True)
    means = scipy.sparse.csr_array(((1 / counts[owner]).astype("f4"), (owner, range(len(owner)))))
    blocks = np.nan_to_num(np.array([means @ volume for volume in series], float))
    level = np.maximum(np.abs(blocks.mean(axis=0)), blocks.std(axis=0)) + 1e-30
    return 100 * blocks / level, means @ points


def _in_half(
    blocks: Array, model: Model, contrast: Array, half: Array
) -> tuple[Array, Array] | None:
    """Each block's effect in part of a run, and its rough t; ``None`` if that lacks the events."""
    # Over half a run, every second cosine does the work of all.
    surplus = model.task + np.arange(0, model.drifts.shape[1] - 1, 2)
    matrix = np.delete(model.matrix[half], surplus, axis=1)
    own = np.delete(contrast, surplus)
    estimator = own @ np.linalg.pinv(matrix, rcond=1e-6)
    whole = contrast @ np.linalg.pinv(model.matrix)
    known = np.allclose(estimator @ matrix, own, atol=1e-3)
    enough = len(half) >= np.linalg.matrix_rank(matrix) + 5
    if not (known and enough and estimator @ estimator <= 8 * whole @ whole):
        return None
    effect = estimator @ blocks[half]
    return effect, effect / (_without(blocks[half], matrix).std(axis=0) + 1e-9)


def _done_throughout(judged: Sequence[Block]) -> bool:
    """Whether the blocks, each by itself, show that the task was done in both halves."""
    verdicts = np.array([block.verdict for block in judged if block.used])
    halves = np.array_split(verdicts == "done", 2)
    return "missed" not in verdicts and all(2 * half.sum() > len(half) for half in halves)


def halves_check(blocks: Array, model: Model, judged: Sequence[Block] = ()) -> Check:
    """The response in each half where the other's is strongest, as a share of that one.

    If a condition of the contrast is in one half only, those in both are compared with baseline.
    The task's blocks are the surer test, so where they were ``judged`` done, no share is poor.
    """
    halves = np.array_split(np.arange(len(blocks)), 2)
    everywhere = np.zeros(len(model.contrast))
    for column in model.conditions:
        spreads = [model.matrix[half, column].std() for half in halves]
        everywhere[column] = min(spreads) > 0.5 * max(spreads)
    for contrast in filter(np.any, (model.contrast, everywhere)):
        first, second = (_in_half(blocks, model, contrast, half) for half in halves)
        if first and second:
            break
    else:
        return Check()
    effects, scores = zip(first, second, strict=True)
    shares = []
    for own, other in ((0, 1), (1, 0)):
        top = np.argsort(-np.abs(scores[own]))[:_STRONGEST_BLOCKS]
        a = effects[own][top]
        b = effects[other][top]
        shares.append(np.sign(a) @ b / (np.abs(a).sum() + 1e-30))
    check = Check.of(float(np.clip(shares, -1, 1).mean()), HALVES)
    return (
        Check(check.value, "fair")
        if check.verdict == "poor" and _done_throughout(judged)
        else check
    )


def cleaned(blocks: Array, model: Model) -> Array:
    """The series less its fitted drifts and confounds."""
    weights = np.linalg.pinv(model.matrix) @ blocks
    return blocks - model.matrix[:, model.task :] @ weights[model.task :]


def coverage(mean: Volume) -> Volume:
    """The brain with its gaps closed, as a mask; the data are 1 where the run has no signal."""
    mean, edges = mean.cropped(), voxel_edges(mean.affine)
    if (mean.values <= 0).mean() > 0.1:
        return Volume(np.zeros_like(mean.data), mean.mask, mean.affine)
    signal = mean.mask & (flattened(mean, mean.mask, 20.0).data > 0.5)
    pad = np.ceil(_GAP_MM / edges).astype(int) + 1
    grown = ndimage.distance_transform_edt(~np.pad(mean.mask, np.c_[pad, pad]), edges) <= _GAP_MM
    closed = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown), edges) > _GAP_MM
    brain = closed[tuple(slice(n, -n) for n in pad)] | mean.mask
    return Volume((brain & ~signal).astype(np.float32), brain, mean.affine)
