"""Clusters of marked voxels, and the table that describes them.

A cluster is a 26-connected set of marked voxels whose posterior means have one sign. The credible
interval of the field's average over a cluster C is

    mean(m[C]) ± w t sqrt(mean_b(a_b²)),    a_b = mean_{i in C}(sd_i u_bi).

Here m and sd are the posterior mean and standard deviation, and u_b is the b-th standardised draw.
t is Student's 97.5% quantile with as many degrees of freedom as there are draws, and w is
`Field.widening`. The interval is ours (docs/method/adaptive.md, "Intervals").
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage, special

from ..geometry.grids import Array, bounding_box, unmask, voxel_volume
from .field import CREDIBILITY, Field
from .gyri import Atlas, gyri_of

#: A run shows a cluster if the run's score averages at least this there. Set by judgement.
_MIN_RUN_SCORE = 2.0


@dataclass(frozen=True)
class Cluster:
    """One row of the cluster table. The fields are stored by name.

    Coordinates and distances are in millimetres, and means are on the z scale.

    - ``cluster`` is the area's number, ``sign`` that of its mean, and ``voxels`` and ``volume_mm3``
      its size.
    - ``peak_x``, ``peak_y`` and ``peak_z`` locate the largest absolute posterior mean,
      ``peak_mean``.
    - ``mean`` is the average over the cluster, with the 95% credible interval from ``mean_lower``
      to ``mean_upper``.
    - ``predicted_voxels`` counts the voxels in which the fine image has no data.
    - ``lesion_distance_mm`` is that of the voxel nearest to the lesion.
    - ``atlas_label`` is the atlas's name at the peak.

    Earlier formats lack the remaining fields.

    - ``centre_x``, ``centre_y`` and ``centre_z`` are the centroid of the voxels that reach half of
      the peak. ``template_x``, ``template_y`` and ``template_z`` are that centroid in the template.
    - ``shown_by`` and ``not_shown_by`` name the runs that show the cluster alone, and those that do
      not. A run that covers under half of the cluster is in neither.
    - ``moved_mm`` is the mean displacement by distortion correction.
    - ``gyri`` are those that the cluster lies in, and ``uncertain_gyri`` those of them in doubt.
    - ``depth_mm`` and ``deepest_mm`` are the least and greatest depth below the brain's convex
      hull.
    - ``expected`` says whether the cluster lies where the task's function is expected.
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
    """One run's ``score`` (n,) at the field's voxels, and where (n,) the run ``has_data``."""

    name: str
    score: Array
    has_data: Array

    def shows(self, cluster: Array, sign: float) -> bool | None:
        """Whether this run alone has a response of ``sign`` in the voxels indexed by ``cluster``.

        Returns ``None`` if the run has data in under half of them.
        """
        covered = cluster[self.has_data[cluster]]
        if 2 * len(covered) < len(cluster):
            return None
        return bool(sign * self.score[covered].mean() >= _MIN_RUN_SCORE)


@dataclass(frozen=True)
class VoxelPlaces:
    """What is known of the location of each of the field's n voxels. Any of it may be missing.

    - ``lesion_distance`` (n,) and ``depth`` (n,), below the brain's convex hull, are in mm.
    - ``doubts`` (n,) has the bit flags of `gyri.py`, which qualify the names of the ``atlas``.
    - ``template`` (n, 3) has the template's coordinates in mm.
    - ``moved`` (n,) is the displacement by distortion correction in mm, and not finite if unknown.
    - ``numbers`` (n,) has each voxel's area number or 0. A cluster takes its voxels' lowest number.
    - ``is_expected`` takes a cluster's indices, and says whether it suits the task's function.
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
    """Split the ``marked`` (n,) voxels into clusters. Returns their indices, the largest first.

    A cluster's voxels have one sign and touch each other, even if only at a corner.
    """
    mask = field.mask[bounding_box(field.mask)]
    clusters = []
    for of_one_sign in (marked & (field.mean >= 0), marked & (field.mean < 0)):
        indices = np.flatnonzero(of_one_sign)
        labels = ndimage.label(unmask(of_one_sign, mask), np.ones((3, 3, 3)))[0][mask][indices]
        by_label = indices[np.argsort(labels, kind="stable")]
        clusters += np.split(by_label, np.bincount(labels).cumsum())
    return sorted((cluster for cluster in clusters if len(cluster)), key=len, reverse=True)


def upper_half(field: Field, cluster: Array) -> Array:
    """The indices in ``cluster`` at which the absolute mean reaches half of the cluster's peak."""
    heights = np.abs(field.mean[cluster])
    return cluster[heights >= heights.max() / 2]


def _half_width(field: Field, cluster: Array) -> float:
    """Half the width of the credible interval of the field's average over a cluster.

    That average is normal. Its spread is estimated from few draws, hence Student's quantile.
    """
    quantile = field.widening * special.stdtrit(len(field.scores), (1 + CREDIBILITY) / 2)
    deviations = field.scores[:, cluster].astype(np.float32) @ field.sd[cluster] / len(cluster)
    return float(quantile * np.sqrt(np.square(deviations, dtype=float).mean()))


def _mean_displacement_mm(moved: Array | None, cluster: Array) -> float | None:
    """How far distortion correction moved a cluster on average, or ``None`` if that is unknown."""
    if moved is None:
        return None
    known = moved[cluster][np.isfinite(moved[cluster])]
    return round(float(known.mean()), 2) if len(known) else None


def _cluster_row(
    field: Field, cluster: Array, rank: int, place: VoxelPlaces, runs: Sequence[RunScore]
) -> Cluster:
    """Describe one cluster. Its ``rank`` by size is its number, unless its voxels have one."""
    voxel_mm3 = voxel_volume(field.affine)
    numbers = () if place.numbers is None else place.numbers[cluster]
    means = field.mean[cluster]
    mean = float(means.mean())
    half_width = _half_width(field, cluster)
    verdicts = [(run.name, run.shows(cluster, np.sign(mean))) for run in runs]

    peak = cluster[np.abs(means).argmax()]
    peak_x, peak_y, peak_z = field.points[peak].round(2).tolist()
    upper = upper_half(field, cluster)
    centre = field.points[upper].mean(axis=0).round(2).tolist()
    in_template: list[float | None] = [None] * 3
    if place.template is not None:
        in_template = place.template[upper].mean(axis=0, dtype=float).round(1).tolist()

    atlas_label = None
    gyri = None
    uncertain_gyri = None
    if place.atlas:
        atlas_label = place.atlas.names.get(int(place.atlas.labels[peak]))
        gyri, uncertain_gyri = gyri_of(place.atlas, cluster, place.doubts, voxel_mm3)
    distance = place.lesion_distance
    depths = None if place.depth is None else place.depth[cluster]

    return Cluster(
        cluster=int(min(filter(None, numbers), default=rank)),
        sign="positive" if mean >= 0 else "negative",
        voxels=len(cluster),
        volume_mm3=len(cluster) * voxel_mm3,
        peak_x=peak_x,
        peak_y=peak_y,
        peak_z=peak_z,
        peak_mean=float(field.mean[peak]),
        mean=mean,
        mean_lower=mean - half_width,
        mean_upper=mean + half_width,
        predicted_voxels=int(np.count_nonzero(~field.measured[cluster])),
        lesion_distance_mm=None if distance is None else float(distance[cluster].min()),
        atlas_label=atlas_label,
        centre_x=centre[0],
        centre_y=centre[1],
        centre_z=centre[2],
        shown_by=[name for name, shows in verdicts if shows],
        not_shown_by=[name for name, shows in verdicts if shows is False],
        moved_mm=_mean_displacement_mm(place.moved, cluster),
        gyri=gyri,
        uncertain_gyri=uncertain_gyri,
        template_x=in_template[0],
        template_y=in_template[1],
        template_z=in_template[2],
        depth_mm=None if depths is None else round(float(depths.min()), 1),
        deepest_mm=None if depths is None else round(float(depths.max()), 1),
        expected=place.is_expected(cluster) if place.is_expected else None,
    )


def cluster_table(
    field: Field, marked: Array, place: VoxelPlaces, runs: Sequence[RunScore] = ()
) -> list[Cluster]:
    """One row for each cluster of the ``marked`` (n,) voxels, the largest first."""
    return [
        _cluster_row(field, cluster, rank, place, runs)
        for rank, cluster in enumerate(cluster_members(field, marked), start=1)
    ]
