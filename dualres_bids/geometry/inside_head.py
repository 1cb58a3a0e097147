"""Whether a run lies where the anatomy has the brain (docs/reference/spaces.md, "Placement").

A wrong transform gives a map that looks right, in the wrong place. A BOLD reference image is
registered afresh, and if that can be trusted, the placement must agree with it. Otherwise there is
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
from .rigid import ROTATION_RADIUS_MM, displacement, rigid_matrix

# The constants below were set by judgement. The table "placement" of docs/evidence/maps.md tests
# them.

#: A placement is wrong only if it lies over this far (rms) from the right one.
_TOLERANCE_MM = 5.0
#: A mask's mutual information with the anatomy is measured at so many points,
_POINTS = 10_000
#: which lie in the mask or up to this far outside it,
_SURROUND_MM = 9.0
#: and with so many bins of the anatomy's brightness.
_BINS = 16
#: The first of some motions is passed over if it has under this share of another's information.
_LEAST_INFORMATION_SHARE = 0.8
#: A wrong placement leaves this much more of the mask outside the head than the best one.
_SPILL_SHARE = 0.05
#: A mask of under this share of the head can hide a loose edge by sliding inwards,
_FILLING_SHARE = 0.7
#: so it may reach this far outside the head.
_SLACK_MM = 8.0
#: A head of more than this volume still has its scalp,
_WITH_SCALP_ML = 2200.0
#: and its brain lies this deep.
_SCALP_MM = 12.0
#: A loose mask reaches the scalp all round. So that counts only if it happens mostly on one side:
#: if the mean of the outward directions there is longer than this.
_ONE_SIDED_LENGTH = 0.65

#: A function of a motion (4, 4), which is higher the better that places a run.
Score = Callable[[Array], float]


@dataclass(frozen=True)
class PlacementVerdict:
    """The index of the motion that suits the anatomy best is the ``choice``.

    ``error`` is how many mm even that one is off, or ``None`` if it is not seen to be wrong.
    ``checked`` is false if the run had nothing to show an error by. The verdict is ``confirmed`` if
    the run's reference image, and not only its outline, was matched to the anatomy.
    """

    choice: int
    error: float | None
    checked: bool
    confirmed: bool = False


def _binned(values: Array, low: float, high: float) -> Array:
    """The bin of each value, among `_BINS` from ``low`` to ``high``."""
    return np.clip((values - low) / (high - low + 1e-30) * _BINS, 0, _BINS - 1).astype(np.intp)


def _brightness_range(data: Array) -> tuple[float, float]:
    """The brightness of the background, and of bright tissue."""
    tissue = data[data >= min(data.mean(), data.max())]
    return float(np.percentile(data, 1)), float(np.percentile(tissue, 98))


def _entropy(counts: Array) -> float:
    """The entropy of a histogram, times its total count."""
    return float(-special.xlogy(counts, counts / max(counts.sum(), 1)).sum())


def _maximise(score: Score, starts: Sequence[Array], centre: Array) -> tuple[float, Array]:
    """The highest score, and its motion, that a local search finds from any of the ``starts``."""

    def peak_near(start: Array) -> tuple[float, Array]:
        def motion(x: Array) -> Array:
            return start @ rigid_matrix(np.r_[x[:3], x[3:] / ROTATION_RADIUS_MM], centre)

        search = nlopt.opt(nlopt.LN_NELDERMEAD, 6)
        search.set_max_objective(lambda x, _: score(motion(x)))
        search.set_initial_step(8.0)
        search.set_xtol_abs(0.5)
        search.set_maxeval(200)
        best = motion(search.optimize(np.zeros(6)))
        return search.last_optimum_value(), best

    # Adding zero turns -0.0 into 0.0, so that equal starts have equal bytes.
    distinct = {(start.round(3) + 0.0).tobytes(): start for start in starts}
    return max(map(peak_near, distinct.values()), key=lambda peak: peak[0])


class Head:
    """An anatomical image, prepared for judging placements."""

    def __init__(self, anatomy: Volume) -> None:
        self._image = coarsened(anatomy, 2.0)
        self._range = _brightness_range(self._image.data)
        low, high = self._range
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
        #: The signed distance in mm from the head's surface, which is positive outside.
        self._outside = Volume(outside.astype(np.float32), head, coarse.affine)
        self._has_outline = bool(head.any() and not head.all())

    @cached_property
    def _anatomy(self) -> RegistrationTarget:
        return RegistrationTarget(self._image)

    def _information(self, brain: Volume) -> Score:
        """Score a motion by the mutual information of the anatomy and the mask of ``brain``."""
        edges = voxel_edges(brain.affine)
        brain = brain.cropped(int(np.ceil(_SURROUND_MM / edges.min())))
        near = np.argwhere(ndimage.distance_transform_edt(~brain.mask, edges) <= _SURROUND_MM)
        rng = np.random.default_rng(0)
        voxels = near[rng.integers(len(near), size=_POINTS)] + rng.uniform(-0.5, 0.5, (_POINTS, 3))
        points = apply_affine(brain.affine, voxels)
        in_brain = lookup(brain.mask, brain.affine, points)
        field_of_view = np.ones_like(self._image.mask)

        def score(motion: Array) -> float:
            placed = apply_affine(motion, points)
            cells = _BINS * in_brain + _binned(interpolate(self._image, placed), *self._range)
            cells = cells[lookup(field_of_view, self._image.affine, placed)]
            joint = np.bincount(cells, minlength=2 * _BINS).reshape(2, _BINS)
            marginals = _entropy(joint.sum(axis=0)) + _entropy(joint.sum(axis=1))
            return (marginals - _entropy(joint)) / _POINTS

        return score

    def _spill(self, points: Array, slack: float) -> Array:
        """How far (n,) each point lies over ``slack`` mm outside the head: from 0, to 1 at 3 mm."""
        return np.clip((interpolate(self._outside, points) - slack) / 3, 0, 1)

    def _slack(self, brain: Volume, points: Array) -> float:
        """How many mm outside the head a mask may reach, whose voxels are placed at ``points``.

        It is negative if the mask must keep clear of the scalp.
        """
        head_ml = _millilitres(self._outside)
        if head_ml <= _WITH_SCALP_ML:
            return 0.0 if _millilitres(brain) >= _FILLING_SHARE * head_ml else _SLACK_MM
        ahead = np.array([interpolate(self._outside, points + step) for step in np.eye(3)])
        outwards = ahead - interpolate(self._outside, points)
        in_scalp = self._spill(points, -_SCALP_MM)
        is_one_sided = np.linalg.norm(outwards @ in_scalp) > _ONE_SIDED_LENGTH * in_scalp.sum()
        return -_SCALP_MM if is_one_sided else 0.0

    def _containment(self, brain: Volume, given: Array) -> Score:
        """Score a motion by the share of the mask that it puts where a brain can lie.

        The ``given`` motion (4, 4) decides how strictly that is taken.
        """
        points = spread_voxels(brain)[0][::3]
        slack = self._slack(brain, apply_affine(given, points))
        return lambda motion: 1 - float(self._spill(apply_affine(motion, points), slack).mean())

    def judge(
        self, brain: Volume, reference: Volume | None, motions: Sequence[Array], masked: bool
    ) -> PlacementVerdict:
        """Choose among ``motions`` (4, 4) of a run, preferring the first, and test the choice.

        ``reference`` is the run's BOLD image, if there is one. ``masked`` says that the mask of
        ``brain`` is the brain's, and not the whole image.
        """
        if not self._has_outline or not (reference or masked):
            return PlacementVerdict(0, None, checked=not self._has_outline)
        choice = self._choose_by_mask(brain, motions)
        if reference:
            verdict = self._judge_by_reference(brain, reference, motions, motions[choice])
            if verdict:
                return verdict
        if not masked:
            return PlacementVerdict(choice, None, checked=False)
        return PlacementVerdict(choice, self._error_of_mask(brain, motions[choice]), checked=True)

    def _choose_by_mask(self, brain: Volume, motions: Sequence[Array]) -> int:
        """The index of the motion that suits the mask: the first, unless it is clearly worse."""
        if len(motions) < 2:
            return 0
        scores = list(map(self._information(brain), motions))
        if scores[0] >= _LEAST_INFORMATION_SHARE * max(scores) - 0.02:
            return 0
        return int(np.argmax(scores))

    def _judge_by_reference(
        self, brain: Volume, reference: Volume, motions: Sequence[Array], start: Array
    ) -> PlacementVerdict | None:
        """Judge the ``motions`` by registering the ``reference``; ``None`` if that fails."""
        mask = brain_mask(reference)
        if not mask.any():
            return None
        registered = self._anatomy.register(Volume(reference.data, mask, reference.affine), [start])
        if not registered.trusted:
            return None
        errors = [_distance(brain, motion, registered.motion) for motion in motions]
        choice = 0 if errors[0] <= min(errors) + 1 else int(np.argmin(errors))
        error = errors[choice] if errors[choice] > _TOLERANCE_MM else None
        return PlacementVerdict(choice, error, checked=True, confirmed=True)

    def _error_of_mask(self, brain: Volume, motion: Array) -> float | None:
        """How many mm a ``motion`` lies from one that holds the mask in the head clearly better.

        It is ``None`` if there is no such motion beyond the tolerance.
        """
        containment = self._containment(brain, motion)
        contained = containment(motion)
        if contained >= 1 - _SPILL_SHARE:
            return None
        centre = spread_voxels(brain)[0].mean(axis=0)
        head_centre = spread_voxels(self._outside)[0].mean(axis=0)
        centred = rigid_matrix(np.r_[head_centre - centre, 0, 0, 0], centre)
        best, best_motion = _maximise(containment, [motion, np.eye(4), centred], centre)
        distance = _distance(brain, motion, best_motion)
        is_wrong = contained < best - _SPILL_SHARE and distance > _TOLERANCE_MM
        return distance if is_wrong else None


def _millilitres(volume: Volume) -> float:
    return volume.mask.sum() * voxel_volume(volume.affine) / 1000


def _distance(brain: Volume, first: Array, second: Array) -> float:
    """How far apart two motions (4, 4) put the voxels of ``brain``, in mm (rms)."""
    return displacement(brain.moved(first), second @ np.linalg.inv(first))
