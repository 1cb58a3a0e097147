"""Whether a run lies where an anatomical image has the brain (docs/research/spaces.md, "Placement").

A wrong transform gives a map that looks right, in the wrong place. A BOLD reference image is
registered anew, and if that can be trusted, the placement must agree with it. Otherwise there is
only the mask: a placement is wrong if another, well away, leaves clearly less outside the head.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import nlopt
import numpy as np
from scipy import ndimage, special

from .brain import brain_mask
from .grids import Array, Volume, apply_affine, lookup, voxel_edges, voxel_volume
from .register_to_anatomy import RegistrationTarget
from .resampling import coarsened, interpolate, spread_voxels
from .rigid import displacement, rigid_matrix

TOLERANCE_MM = 5.0
_POINTS = 10_000
_BINS = 16
_SURROUND_MM = 9.0
#: A reading of a transform is passed over if it has under this share of another's information.
_SHARE = 0.8
#: A wrong placement leaves this much more of the mask outside the head than the best one.
_SPILL = 0.05
#: A mask of under this share of the head can hide a loose edge by sliding inwards, so it is given
#: this many millimetres of room.
_FILLS = 0.7
_SLACK_MM = 8.0
#: A head of more millilitres than this still has its scalp, and its brain lies this deep. But a
#: loose mask reaches the scalp all round, so that counts only if it happens mostly on one side.
_WITH_SCALP_ML = 2200.0
_SCALP_MM = 12.0
_ONE_SIDED = 0.65
#: One unit of the search turns a point at this radius by a millimetre.
_RADIUS_MM = 60.0

Score = Callable[[Array], float]


@dataclass(frozen=True)
class PlacementVerdict:
    """Which of the motions suits the anatomy, and if even that one is wrong, by how many mm.

    ``checked`` is false if the run had nothing to show an error by. It is ``confirmed`` if its
    reference image, and not only its outline, was matched to the anatomy.
    """

    choice: int
    error: float | None
    checked: bool
    confirmed: bool = False


def _levels(values: Array, low: float, high: float) -> Array:
    return np.clip((values - low) / (high - low + 1e-30) * _BINS, 0, _BINS - 1).astype(np.intp)


def _range(data: Array) -> tuple[float, float]:
    """The brightness of the background, and of bright tissue."""
    return float(np.percentile(data, 1)), float(
        np.percentile(data[data >= min(data.mean(), data.max())], 98)
    )


def _entropy(counts: Array) -> float:
    return float(-special.xlogy(counts, counts / max(counts.sum(), 1)).sum())


def _best(score: Score, starts: Sequence[Array], centre: Array) -> tuple[float, Array]:
    """The highest score, and its motion, that a local search finds from any of the ``starts``."""

    def climb(start: Array) -> tuple[float, Array]:
        def motion(x: Array) -> Array:
            return start @ rigid_matrix(np.r_[x[:3], x[3:] / _RADIUS_MM], centre)

        search = nlopt.opt(nlopt.LN_NELDERMEAD, 6)
        search.set_max_objective(lambda x, _: score(motion(x)))
        search.set_initial_step(8.0)
        search.set_xtol_abs(0.5)
        search.set_maxeval(200)
        found = motion(search.optimize(np.zeros(6)))
        return search.last_optimum_value(), found

    distinct = {(start.round(3) + 0.0).tobytes(): start for start in starts}
    return max(map(climb, distinct.values()), key=lambda peak: peak[0])


class Head:
    """An anatomical image, prepared for judging placements."""

    def __init__(self, anatomy: Volume) -> None:
        self._image = image = coarsened(anatomy, 2.0)
        self._range = low, high = _range(image.data)
        coarse = coarsened(anatomy, 3.0)
        # The dark skull and sinuses are open to the air, but are enclosed within most slices.
        head = ndimage.binary_fill_holes(coarse.data > low + 0.15 * (high - low))
        for axis in range(3):
            plane = np.take(ndimage.generate_binary_structure(3, 1), [1], axis=axis)
            padding = [(1, 1) if k == axis else (0, 0) for k in range(3)]
            head = ndimage.binary_fill_holes(head, np.pad(plane, padding))
        edges = voxel_edges(coarse.affine)
        outside = ndimage.distance_transform_edt(~head, edges)
        outside -= ndimage.distance_transform_edt(head, edges)
        self._outside = Volume(outside.astype(np.float32), head, coarse.affine)
        self._has_outline = bool(head.any() and not head.all())

    @cached_property
    def _anatomy(self) -> RegistrationTarget:
        return RegistrationTarget(self._image)

    def _information(self, brain: Volume) -> Score:
        """The mutual information with the mask, in and around the brain."""
        edges = voxel_edges(brain.affine)
        brain = brain.cropped(int(np.ceil(_SURROUND_MM / edges.min())))
        near = np.argwhere(ndimage.distance_transform_edt(~brain.mask, edges) <= _SURROUND_MM)
        rng = np.random.default_rng(0)
        voxels = near[rng.integers(len(near), size=_POINTS)] + rng.uniform(-0.5, 0.5, (_POINTS, 3))
        points = apply_affine(brain.affine, voxels)
        own = lookup(brain.mask, brain.affine, points)
        seen = np.ones_like(self._image.mask)

        def score(motion: Array) -> float:
            placed = apply_affine(motion, points)
            cells = _BINS * own + _levels(interpolate(self._image, placed), *self._range)
            cells = cells[lookup(seen, self._image.affine, placed)]
            table = np.bincount(cells, minlength=2 * _BINS).reshape(2, _BINS)
            shared = _entropy(table.sum(axis=0)) + _entropy(table.sum(axis=1)) - _entropy(table)
            return shared / _POINTS

        return score

    def _containment(self, brain: Volume, motion: Array) -> Score:
        """The share of the mask that lies where a brain can."""
        points = spread_voxels(brain)[0][::3]
        own, head = (v.mask.sum() * voxel_volume(v.affine) / 1000 for v in (brain, self._outside))

        def spill(placed: Array, slack: float) -> Array:
            return np.clip((interpolate(self._outside, placed) - slack) / 3, 0, 1)

        slack = 0.0 if own >= _FILLS * head else _SLACK_MM
        placed = apply_affine(motion, points)
        if head > _WITH_SCALP_ML:
            ahead = [interpolate(self._outside, placed + step) for step in (*np.eye(3), 0)]
            outwards = np.array(ahead[:3]) - ahead[3]
            weights = spill(placed, -_SCALP_MM)
            one_sided = np.linalg.norm(outwards @ weights) > _ONE_SIDED * weights.sum()
            slack = -_SCALP_MM if one_sided else 0.0
        return lambda motion: 1 - float(spill(apply_affine(motion, points), slack).mean())

    def judge(
        self, brain: Volume, reference: Volume | None, motions: Sequence[Array], masked: bool
    ) -> PlacementVerdict:
        """Choose among ``motions`` (4, 4) of a run, preferring the first, and test the choice.

        ``masked`` says that the mask of ``brain`` is the brain's, and not the whole image.
        """
        if not self._has_outline or not (reference or masked):
            return PlacementVerdict(0, None, not self._has_outline)
        choice = 0
        if motions[1:]:
            scores = list(map(self._information(brain), motions))
            choice = 0 if scores[0] >= _SHARE * max(scores) - 0.02 else int(np.argmax(scores))
        motion = motions[choice]
        centre = spread_voxels(brain)[0].mean(axis=0)
        middle = spread_voxels(self._outside)[0].mean(axis=0)
        starts = [motion, np.eye(4), rigid_matrix(np.r_[middle - centre, 0, 0, 0], centre)]

        def away(place: Array, start: Array = motion) -> float:
            return displacement(brain.moved(start), place @ np.linalg.inv(start))

        if reference and (own := brain_mask(reference)).any():
            found = self._anatomy.register(Volume(reference.data, own, reference.affine), [motion])
            if found.trusted:
                errors = [away(found.motion, each) for each in motions]
                choice = 0 if errors[0] <= min(errors) + 1 else int(np.argmin(errors))
                error = errors[choice] if errors[choice] > TOLERANCE_MM else None
                return PlacementVerdict(choice, error, True, confirmed=True)
        containment = self._containment(brain, motion)
        if not masked or containment(motion) >= 1 - _SPILL:
            return PlacementVerdict(choice, None, masked)
        best, place = _best(containment, starts, centre)
        wrong = containment(motion) < best - _SPILL and away(place) > TOLERANCE_MM
        return PlacementVerdict(choice, away(place) if wrong else None, True)
