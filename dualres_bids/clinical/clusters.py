"""Connected groups of discoveries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage, special

from ..geometry.grids import Array, bounding_box, unmask, voxel_volume
from .field import CREDIBILITY, Field
from .gyri import Atlas, gyri_of

#: A run shows a cluster if its own score there averages this much.
_SHOWS = 2.0


@dataclass(frozen=True)
class Cluster:
    """A row of the cluster table. Places are in millimetres, and the means on the z scale.

    The centre is that of the voxels at half of the peak or more. The runs that ``shown_by`` and
    ``not_shown_by`` leave out have no data there. ``moved_mm`` is how far the correction of
    distortion moved it, on average. ``template_x`` and so on are of the centre. It lies from
    ``depth_mm`` to ``deepest_mm`` below the brain's hull. It may lie where the task's function is
    ``expected``. Earlier formats had none of these.
    """

    cluster: int
    sign: Literal["positive", "negative"]
    voxels: int
    volume_mm3: float
    peak_x: float
    peak_y: float
    peak_z: float
    peak_mean: float
    mean: float
    mean_lower: float
    mean_upper: float
    predicted_voxels: int
    lesion_distance_mm: float | None
    atlas_label: str | None
    centre_x: float | None = None
    centre_y: float | None = None
    centre_z: float | None = None
    shown_by: list[str] | None = None
    not_shown_by: list[str] | None = None
    moved_mm: float | None = None
    gyri: list[str] | None = None
    uncertain_gyri: list[str] | None = None
    template_x: float | None = None
    template_y: float | None = None
    template_z: float | None = None
    depth_mm: float | None = None
    deepest_mm: float | None = None
    expected: bool | None = None


@dataclass(frozen=True)
class RunScore:
    """One run's ``score`` (n,) at the field's voxels, of which it has ``seen`` some."""

    name: str
    score: Array
    seen: Array

    def shows(self, group: Array, sign: float) -> bool | None:
        """Whether the run alone has a response of that sign there, if it covers half of it."""
        covered = group[self.seen[group]]
        if 2 * len(covered) < len(group):
            return None
        return bool(sign * self.score[covered].mean() >= _SHOWS)


@dataclass(frozen=True)
class VoxelPlaces:
    """What is known of the place of each of the field's voxels, as arrays (n, ...).

    ``doubts`` are about the ``atlas``'s names. ``template`` has millimetres, and ``moved`` the
    correction of distortion. A cluster gets the least of its voxels' ``numbers`` that is not 0.
    ``is_expected`` says whether an area of some voxels suits the task's function.
    """

    lesion_distance: Array | None = None
    atlas: Atlas | None = None
    doubts: Array | None = None
    template: Array | None = None
    depth: Array | None = None
    moved: Array | None = None
    numbers: Array | None = None
    is_expected: Callable[[Array], bool] | None = None


def cluster_members(field: Field, marked: Array) -> list[Array]:
    """Indices of each cluster's voxels: those of one sign that touch, even at a corner."""
    mask = field.mask[bounding_box(field.mask)]
    members = []
    for chosen in (marked & (field.mean >= 0), marked & (field.mean < 0)):
        index = np.flatnonzero(chosen)
        labels = ndimage.label(unmask(chosen, mask), np.ones((3, 3, 3)))[0][mask][index]
        members += np.split(index[np.argsort(labels, kind="stable")], np.bincount(labels).cumsum())
    return sorted((group for group in members if len(group)), key=len, reverse=True)


def upper_half(field: Field, group: Array) -> Array:
    """The indices of those of a cluster's voxels that are at half of its peak or more."""
    heights = np.abs(field.mean[group])
    return group[heights >= heights.max() / 2]


def cluster_table(
    field: Field, marked: Array, place: VoxelPlaces, runs: Sequence[RunScore] = ()
) -> list[Cluster]:
    """One row a cluster, the largest first.

    The interval is that of the field's average over the cluster's voxels. That average is
    normal; its spread comes from the draws, with Student's correction for their small number.
    """
    quantile = field.widening * special.stdtrit(len(field.scores), (1 + CREDIBILITY) / 2)
    atlas = place.atlas
    moved = place.moved
    distance = place.lesion_distance
    rows = []
    mm3 = voxel_volume(field.affine)
    for rank, group in enumerate(cluster_members(field, marked), start=1):
        numbers = () if place.numbers is None else place.numbers[group]
        means = field.mean[group]
        peak = group[np.abs(means).argmax()]
        mean = float(means.mean())
        averages = field.scores[:, group].astype(np.float32) @ field.sd[group] / len(group)
        half_width = float(quantile * np.sqrt(np.square(averages, dtype=float).mean()))
        x, y, z = field.points[peak].round(2).tolist()
        upper = upper_half(field, group)
        centre = field.points[upper].mean(axis=0).round(2).tolist()
        shown = [(run.name, run.shows(group, np.sign(mean))) for run in runs]
        shifts = means[:0] if moved is None else moved[group][np.isfinite(moved[group])]
        depths = means[:0] if place.depth is None else place.depth[group]
        gyri, uncertain = gyri_of(atlas, group, place.doubts, mm3) if atlas else (None, None)
        template: list[float | None] = [None] * 3
        if place.template is not None:
            template = place.template[upper].mean(axis=0, dtype=float).round(1).tolist()
        rows.append(
            Cluster(
                cluster=int(min(filter(None, numbers), default=rank)),
                sign="positive" if mean >= 0 else "negative",
                voxels=len(group),
                volume_mm3=len(group) * mm3,
                peak_x=x,
                peak_y=y,
                peak_z=z,
                peak_mean=float(field.mean[peak]),
                mean=mean,
                mean_lower=mean - half_width,
                mean_upper=mean + half_width,
                predicted_voxels=int(np.count_nonzero(~field.measured[group])),
                lesion_distance_mm=None if distance is None else float(distance[group].min()),
                atlas_label=atlas.names.get(int(atlas.labels[peak])) if atlas else None,
                centre_x=centre[0],
                centre_y=centre[1],
                centre_z=centre[2],
                shown_by=[name for name, shows in shown if shows],
                not_shown_by=[name for name, shows in shown if shows is False],
                moved_mm=round(float(shifts.mean()), 2) if len(shifts) else None,
                gyri=gyri,
                uncertain_gyri=uncertain,
                template_x=template[0],
                template_y=template[1],
                template_z=template[2],
                depth_mm=round(float(depths.min()), 1) if len(depths) else None,
                deepest_mm=round(float(depths.max()), 1) if len(depths) else None,
                expected=place.is_expected(group) if place.is_expected else None,
            )
        )
    return rows
