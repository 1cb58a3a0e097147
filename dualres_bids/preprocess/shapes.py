"""The shape of the response to a block (docs/method/exam-checks.md, "The response's shape").

The first-level model takes the response to be sustained. But tissue may also fire as a block
starts and as it ends, or only then, as to its cue. So each run is fitted again as

    y = sum over conditions of (a * sustained + b * at the start + c * at the end) + nuisance

whose contrast of the a is the *sustained* z; and with a = b = c, for the *peaked* z. These stand in
for the *plain* z only in tissue whose transients are beyond doubt: the sustained z where nothing
but the transients responds, and the peaked z where they come on top of a sustained response.
The method is ours.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, lookup, unmask
from .design import BLOCK_GAP_SECONDS, Design, EventTimes
from .glm import fit_tasks, prewhitened_groups
from .nuisance import orthonormal_basis
from .sketch import SITE_AR_STEP, Sketch, as_z, at_sites, without_inflation

# The constants below were set by judgement. The tables "shape_models" and "planted_shapes" of
# docs/evidence/functions.md test them.

#: A block has transients if it lasts at least this long.
_SHORTEST_BLOCK_SECONDS = 8.0
#: How long a transient lasts.
_TRANSIENT_SECONDS = 1.0
#: The delays of the late responses with which transients are compared.
_LATE_SECONDS = np.arange(3.0, 10)
#: They are compared only where a late response beats one on time by this much, in twice the log
#: of the likelihood.
_LEAST_LATE_GAIN = 2.0
#: Tissue has transients if they improve the fit by this z.
_TRANSIENTS_Z = 5.0
#: Tissue may respond in some way if the model with transients reaches this z.
_SUSPECT_Z = 3.5
#: A response is to the cue if its sustained z is under this,
_CUE_Z = 2.0
#: and under this share of its plain z.
_CUE_SHARE = 0.3
#: From this sustained z on, transients come on top of a sustained response.
_SUSTAINED_Z = 3.0
#: A plain z from here on would have been marked.
_MARKED_Z = 5.0


def _long_blocks(events: EventTimes, condition: str) -> Array:
    """The start and end (blocks, 2) in seconds of each block of a condition that has transients."""
    events = events.only(events.conditions == condition)
    order = np.argsort(events.onsets)
    onsets = events.onsets[order]
    ends = np.maximum.accumulate((events.onsets + events.durations)[order])
    is_first = np.r_[True, onsets[1:] >= ends[:-1] + BLOCK_GAP_SECONDS]
    is_last = np.r_[is_first[1:], True]
    blocks = np.c_[onsets[is_first], ends[is_last]]
    return blocks[blocks[:, 1] - blocks[:, 0] >= _SHORTEST_BLOCK_SECONDS]


def transients(design: Design) -> Array:
    """The responses (2, volumes, conditions) to the starts and to the ends of blocks.

    A condition without long blocks has responses of zero.
    """
    responses = np.zeros((2, len(design.times), len(design.columns)))
    for column, condition in enumerate(design.columns):
        for edge, times in enumerate(_long_blocks(design.events, condition).T):
            if len(times):
                ones = np.ones(len(times))
                conditions = np.full(len(times), condition)
                events = EventTimes(times, _TRANSIENT_SECONDS * ones, ones, conditions)
                edges_alone = replace(design, events=events, columns={condition: 0})
                responses[edge, :, column] = edges_alone.responses(np.zeros(1))[0, :, 0]
    return responses


@dataclass(frozen=True)
class Shapes:
    """What one run shows of the response's shape. Arrays are (sites,), at its ``sites``.

    ``plain``, ``sustained`` and ``peaked`` are a contrast's z under the three models. ``maps`` has
    the sustained and the peaked z map. The other arrays are twice the log of a likelihood ratio:

    - ``whole``: the model with transients over the nuisance alone. It has so many ``parameters``.
    - ``gain``: that model over the plain one, to which it has ``added`` so many parameters.
    - ``lead``: the best late response over the best response with transients.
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
        """The same sites and maps, placed in another space by ``motion`` (4, 4)."""
        maps = [z_map.moved(motion) for z_map in self.maps]
        return replace(self, sites=self.sites.moved(motion), maps=maps)


def shaped(design: Design, weights: Array) -> Array:
    """Each condition's response (shapes, volumes, conditions) in each of some shapes.

    A row of ``weights`` (shapes, 3) weights the sustained part, the start and the end, each of
    which is first scaled to peak at 1.
    """
    parts = np.concatenate([design.responses(np.zeros(1)), transients(design)])
    parts /= np.abs(parts).max(axis=1, keepdims=True).clip(1e-9)
    return np.einsum("sp,ptc->stc", weights, parts)


def tasks_of(design: Design) -> Array:
    """The task's regressors (3, volumes, k) for the plain, the sustained and the peaked z.

    All start with the columns of the design, so one contrast suits them.
    """
    free_transients = np.hstack(list(transients(design)))
    no_transients = 0 * free_transients
    columns = list(design.columns.values())
    heights = np.abs(design.task[:, columns]).max(axis=0)
    peaked = design.task.copy()
    peaked[:, columns] += heights * shaped(design, np.array([[0, 1, 1]]))[0]
    return np.array(
        [
            np.c_[design.task, no_transients],
            np.c_[design.task, free_transients],
            np.c_[peaked, no_transients],
        ]
    )


def _lead_of_late(design: Design, rows: Array, series: Array, nuisance: Array) -> Array:
    """How much better (sites,) the best late response fits than one on time with transients.

    The latter has a, b, c >= 0, since free transients could build any late response. It pays 2 for
    each parameter that it adds. The lead is zero where no delay beats the plain model.
    """
    from scipy import optimize  # Slow to import.

    on_time, *late = design.responses(np.r_[0, _LATE_SECONDS])[:, rows]
    with_transients = np.hstack([on_time, *transients(design)[:, rows]])
    lead = np.zeros(series.shape[1], np.float32)
    task = np.c_[with_transients, late[-1]]
    for sites, group in prewhitened_groups(series, nuisance, task, SITE_AR_STEP):
        residual_squares = []
        for response in (on_time, *late):
            basis = orthonormal_basis(group.prewhiten(response)).astype(np.float32)
            explained = np.square(basis.T @ group.data).sum(axis=0)
            residual_squares.append(group.sum_of_squares - explained)
        on_time_squares = residual_squares[0].clip(1e-30)
        late_squares = np.min(residual_squares[1:], axis=0).clip(1e-30)
        may_be_late = group.dof * np.log(on_time_squares / late_squares) >= _LEAST_LATE_GAIN

        regressors = group.prewhiten(with_transients)
        penalty = 2 * (np.linalg.matrix_rank(regressors) - on_time.shape[1])
        for index in np.flatnonzero(may_be_late):
            _, residual_norm = optimize.nnls(regressors, group.data[:, index], maxiter=1000)
            peaked_squares = residual_norm**2 + 1e-30
            lead[sites[index]] = group.dof * np.log(peaked_squares / late_squares[index]) + penalty
    return lead


def shapes_of(
    design: Design,
    rows: Array,
    sketch: Sketch,
    nuisance: Array,
    contrasts: Array,
    maps: Sequence[list[Volume]],
) -> list[Shapes]:
    """What a run shows of the shape, for each of the ``contrasts`` over the columns of `tasks_of`.

    ``maps`` has each contrast's sustained and peaked z map. The ``sketch`` and the ``nuisance`` are
    of the design's volumes ``rows``.
    """
    tasks = list(tasks_of(design)[:, rows])
    z_scores, (plain_fit, whole_fit, _) = fit_tasks(
        sketch.series, tasks, nuisance, contrasts, "ar1"
    )
    parameters = int(np.linalg.matrix_rank(tasks[1]))
    added = parameters - int(np.linalg.matrix_rank(tasks[0]))
    gain = whole_fit - plain_fit
    whole = without_inflation(whole_fit, np.median(whole_fit), parameters)
    gain = without_inflation(gain, np.median(gain), added)
    lead = _lead_of_late(design, rows, sketch.series, nuisance)
    return [
        Shapes(sketch.sites, plain, sustained, peaked, z_maps, whole, parameters, gain, added, lead)
        for (plain, sustained, peaked), z_maps in zip(z_scores, maps, strict=True)
    ]


@dataclass(frozen=True)
class Shape:
    """The shape of the response at some points. All arrays are (n,).

    ``sustained`` is the sustained z of the smoothed runs. The ``suspect`` points may respond to
    some condition in some way. The ``cue`` points respond only to the cue, but have a plain z that
    would have been marked.
    """

    sustained: Array
    suspect: Array
    cue: Array


class ShapeOfRuns:
    """The shapes that some ``runs`` show together, at the sites of the first.

    No tissue is taken to follow the cue in the ``region`` where the task's function is expected.
    """

    def __init__(self, runs: Sequence[Shapes], region: Volume | None = None) -> None:
        sites = runs[0].sites
        self._sites = sites

        def summed(values_of: Callable[[Shapes], Array]) -> Array:
            return np.sum([at_sites(values_of(run), run.sites, sites) for run in runs], axis=0)

        plain = summed(lambda run: run.plain) / len(runs) ** 0.5
        sustained = summed(lambda run: run.sustained) / len(runs) ** 0.5
        peaked = summed(lambda run: run.peaked) / len(runs) ** 0.5
        self._sustained = sustained
        self._would_be_marked = plain >= _MARKED_Z

        added = sum(run.added for run in runs)
        has_transients = as_z(summed(lambda run: run.gain), max(added, 1)) >= _TRANSIENTS_Z
        has_sustained_part = (sustained >= _CUE_Z) | (sustained >= _CUE_SHARE * plain)
        is_expected = lookup(region.mask, region.affine, sites.points) if region else np.False_
        self._cue = has_transients & (plain > 0) & ~has_sustained_part & ~is_expected
        self._peaked = has_transients & (sustained >= _SUSTAINED_Z) & (peaked > plain)

        # The faint rim of an area cannot tell a delay from transients, so its neighbours help.
        lead_of_late = unmask(summed(lambda run: run.lead), sites.mask)
        self._not_late = ndimage.uniform_filter(lead_of_late)[sites.mask] < -0.01

        parameters = sum(run.parameters for run in runs)
        responds = as_z(summed(lambda run: run.whole), parameters) >= _SUSPECT_Z
        self._suspect = ndimage.binary_dilation(unmask(responds, sites.mask))[sites.mask]

    def _look_up(self, values: Array, points: Array) -> Array:
        return lookup(unmask(values, self._sites.mask), self._sites.affine, points)

    def not_late_at(self, points: Array) -> Array:
        """At which of the ``points`` a response with transients fits better than a late one."""
        return self._look_up(self._not_late, points)

    def at(self, points: Array, late: Array) -> Shape:
        """The shape at the ``points`` (n, 3). One that is fitted as ``late`` follows no cue."""
        cue = self._look_up(self._cue & self._would_be_marked, points) & ~late
        sustained = self._look_up(self._sustained, points).astype(np.float32)
        return Shape(sustained, self._look_up(self._suspect, points), cue)

    def refitted(self, z: Volume, run: Shapes) -> Volume:
        """A run's map ``z``, in which tissue with transients has the z that suits its shape."""
        points = z.points
        values = z.values.copy()
        for sites, z_map in zip((self._cue, self._peaked), run.maps, strict=True):
            replaced = self._look_up(sites, points)
            values[replaced] = lookup(z_map.data, z_map.affine, points[replaced])
        return z.filled(values)
