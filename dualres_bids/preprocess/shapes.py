"""The shape of the response to a block, in all runs (docs/clinic/exams.md, "The response's shape").

The first-level model takes the response to be sustained. But tissue may also fire as a block
starts and as it ends, or only then, as to its cue. So each run is fitted again as

    y = sum over conditions of (a * sustained + b * at the start + c * at the end) + nuisance

whose contrast of the a is the *sustained* z; and with a = b = c, for the *peaked* z. These stand in
for the *plain* z only in tissue whose transients are beyond doubt: the sustained z where nothing
but the transients responds, and the peaked z where they come on top of a sustained response.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from ..geometry.grids import Array, Volume, lookup, unmask
from .design import Design, EventTimes
from .glm import fit_tasks, whitened
from .nuisance import basis_of
from .sketch import Sketch, as_z, at_sites

#: Events of a condition with gaps under the first are one block. One of the second has transients,
#: which last for the third.
_GAP_SECONDS = 3.0
_BLOCK_SECONDS = 8.0
_TRANSIENT_SECONDS = 1.0
_LATE_SECONDS = np.arange(3.0, 10)
#: A late response is weighed against transients if it fits better than one on time by this much.
_MAY_BE_LATE = 2.0
#: From this z on, tissue has transients; and from the second it may respond in some way.
_SURE = 5.0
_SUSPECT = 3.5
#: A response is to the cue if its sustained z is under this, and under this share of its plain z.
_CUE_Z = 2.0
_CUE_SHARE = 0.3
#: From this sustained z on, transients add to a response.
_SUSTAINS = 3.0
#: A plain z from here on would have been marked.
_MARKED_Z = 5.0


def _blocks(events: EventTimes, name: str) -> Array:
    """The start and the end (b, 2) of each of a condition's blocks that is long enough."""
    own = events.only(events.conditions == name)
    order = np.argsort(own.onsets)
    onsets = own.onsets[order]
    ends = np.maximum.accumulate((own.onsets + own.durations)[order])
    is_first = np.r_[True, onsets[1:] >= ends[:-1] + _GAP_SECONDS]
    is_last = np.r_[is_first[1:], True]
    blocks = np.c_[onsets[is_first], ends[is_last]]
    return blocks[blocks[:, 1] - blocks[:, 0] >= _BLOCK_SECONDS]


def transients(design: Design) -> Array:
    """The responses (2, volumes, conditions) to the starts and to the ends of blocks.

    Those of a condition without blocks are zero.
    """
    found = np.zeros((2, len(design.times), len(design.columns)))
    for column, name in enumerate(design.columns):
        for edge, times in enumerate(_blocks(design.events, name).T):
            if len(times):
                ones = np.ones(len(times))
                events = EventTimes(
                    times, _TRANSIENT_SECONDS * ones, ones, np.full(len(times), name)
                )
                alone = replace(design, events=events, columns={name: 0})
                found[edge, :, column] = alone.responses(np.zeros(1))[0, :, 0]
    return found


@dataclass(frozen=True)
class Shapes:
    """What a run shows of the shape. Arrays (n,) are at its ``sites``.

    ``plain``, ``sustained`` and ``peaked`` are a contrast's z there, and ``maps`` has the z maps of
    the last two. The others are twice the log of a likelihood ratio: ``whole`` of the model with
    transients, which has so many ``parameters``; ``gain`` of the ``added`` ones over the plain
    model; and ``lead`` of the best late response over the best one with transients.
    """

    sites: Volume
    plain: Array
    sustained: Array
    peaked: Array
    maps: list[Volume]
    whole: Array
    parameters: int
    gain: Array
    added: int
    lead: Array

    def moved(self, motion: Array) -> "Shapes":
        """The same in another space."""
        maps = [each.moved(motion) for each in self.maps]
        return replace(self, sites=self.sites.moved(motion), maps=maps)


def shaped(design: Design, weights: Array) -> Array:
    """Each condition's responses (shapes, volumes, conditions) by the ``weights`` (shapes, 3).

    Those are of the sustained part, the start and the end, each of which peaks at 1.
    """
    parts = np.concatenate([design.responses(np.zeros(1)), transients(design)])
    parts /= np.abs(parts).max(axis=1, keepdims=True).clip(1e-9)
    return np.einsum("sp,ptc->stc", weights, parts)


def tasks_of(design: Design) -> Array:
    """The task's regressors (3, volumes, k) for the plain, the sustained and the peaked z.

    All start with the columns of the design, so one contrast suits them.
    """
    extra = np.hstack(list(transients(design)))
    columns = list(design.columns.values())
    peaked = design.task.copy()
    peaks = np.abs(design.task[:, columns]).max(axis=0)
    peaked[:, columns] += peaks * shaped(design, np.array([[0, 1, 1]]))[0]
    return np.array(
        [np.c_[design.task, 0 * extra], np.c_[design.task, extra], np.c_[peaked, 0 * extra]]
    )


def _over_background(fits: Array, parameters: int) -> Array:
    """Real noise fits any design better than white noise would."""
    usual = np.median(fits) / special.chdtri(max(parameters, 1), 0.5)
    return (fits / np.clip(usual, 1, 2)).astype(np.float32)


def _lead_of_late(design: Design, rows: Array, series: Array, nuisance: Array) -> Array:
    """How much better (n,) the best delay fits than a response on time, with a, b, c >= 0.

    Without that bound, transients could build any late response. They pay for their number. The
    lead is zero where no delay beats the plain model.
    """
    from scipy import optimize  # Slow to import.

    on_time, *late = design.responses(np.r_[0, _LATE_SECONDS])[:, rows]
    parts = np.hstack([on_time, *transients(design)[:, rows]])
    lead = np.zeros(series.shape[1], np.float32)
    for own, part in whitened(series, nuisance, np.c_[parts, late[-1]], step=0.1):
        bases = (basis_of(part.cleaned(task)).astype(np.float32) for task in (on_time, *late))
        left = [part.squares - np.square(basis.T @ part.data).sum(axis=0) for basis in bases]
        left_on_time = left[0].clip(1e-30)
        left_late = np.min(left[1:], axis=0).clip(1e-30)
        may_be_late = part.freedom * np.log(left_on_time / left_late) >= _MAY_BE_LATE
        columns = part.cleaned(parts)
        penalty = 2 * (np.linalg.matrix_rank(columns) - on_time.shape[1])
        for site in np.flatnonzero(may_be_late):
            left_peaked = optimize.nnls(columns, part.data[:, site], maxiter=1000)[1] ** 2 + 1e-30
            lead[own[site]] = part.freedom * np.log(left_peaked / left_late[site]) + penalty
    return lead


def shapes_of(
    design: Design,
    rows: Array,
    sketch: Sketch,
    nuisance: Array,
    contrasts: Array,
    maps: Sequence[list[Volume]],
) -> list[Shapes]:
    """Those of each of the ``contrasts`` over `tasks_of`, which has one entry of ``maps``.

    The ``sketch`` and the ``nuisance`` are of the design's volumes ``rows``.
    """
    tasks = list(tasks_of(design)[:, rows])
    scores, (plain, whole, _) = fit_tasks(sketch.series, tasks, nuisance, contrasts, "ar1")
    fewer, parameters = (int(np.linalg.matrix_rank(task)) for task in tasks[:2])
    added = parameters - fewer
    fits = _over_background(whole, parameters), parameters, _over_background(whole - plain, added)
    lead = _lead_of_late(design, rows, sketch.series, nuisance)
    return [
        Shapes(sketch.sites, own[0], own[1], own[2], voxels, *fits, added, lead)
        for own, voxels in zip(scores, maps, strict=True)
    ]


@dataclass(frozen=True)
class Shape:
    """At some points (n,): the ``sustained`` z of the smoothed runs.

    Some points may respond to some condition in some way, and are ``suspect``. Those that respond
    only to the ``cue`` would have been marked otherwise.
    """

    sustained: Array
    suspect: Array
    cue: Array


class ShapeOfRuns:
    """The shapes that some ``runs`` show together, at the sites of the first.

    No tissue is taken to follow the cue in the ``region`` where the task's function is expected.
    """

    def __init__(self, runs: Sequence[Shapes], region: Volume | None = None) -> None:
        self._sites = sites = runs[0].sites

        def summed(name: str) -> Array:
            return np.sum([at_sites(getattr(r, name), r.sites, sites) for r in runs], axis=0)

        scores = (summed(name) / len(runs) ** 0.5 for name in ("plain", "sustained", "peaked"))
        plain, self._sustained, peaked = scores
        added = sum(run.added for run in runs)
        has_transients = as_z(summed("gain"), max(added, 1)) >= _SURE
        # The faint rim of an area cannot tell the two apart, so its neighbours decide with it.
        self._not_late = (
            ndimage.uniform_filter(unmask(summed("lead"), sites.mask))[sites.mask] < -0.01
        )
        sustains = (self._sustained >= _CUE_Z) | (self._sustained >= _CUE_SHARE * plain)
        expected = lookup(region.mask, region.affine, sites.points) if region else np.False_
        self._cue = has_transients & (plain > 0) & ~sustains & ~expected
        self._peaked = has_transients & (self._sustained >= _SUSTAINS) & (peaked > plain)
        self._would_be_marked = plain >= _MARKED_Z
        responds = as_z(summed("whole"), sum(run.parameters for run in runs)) >= _SUSPECT
        self._suspect = ndimage.binary_dilation(unmask(responds, sites.mask))[sites.mask]

    def _at(self, values: Array, points: Array) -> Array:
        return lookup(unmask(values, self._sites.mask), self._sites.affine, points)

    def not_late_at(self, points: Array) -> Array:
        """At which of the ``points`` a response with transients fits better than a late one."""
        return self._at(self._not_late, points)

    def at(self, points: Array, late: Array) -> Shape:
        """What holds at the ``points`` (n, 3), of which some are fitted as ``late``."""
        cue = self._at(self._cue & self._would_be_marked, points) & ~late
        sustained = self._at(self._sustained, points).astype(np.float32)
        return Shape(sustained, self._at(self._suspect, points), cue)

    def refitted(self, z: Volume, run: Shapes) -> Volume:
        """A run's map, in which tissue with transients has the z that suits it."""
        points = z.points
        values = z.values.copy()
        for chosen, other in zip((self._cue, self._peaked), run.maps, strict=True):
            own = self._at(chosen, points)
            values[own] = lookup(other.data, other.affine, points[own])
        return z.filled(values)
