"""Connected groups of discoveries."""

from typing import Any

import numpy as np
from scipy import ndimage, special

from ..geometry.grids import Array, bounding_box, unmask, voxel_volume
from .field import CREDIBILITY, Field

COLUMNS = (
    *("cluster", "sign", "voxels", "volume_mm3", "peak_x", "peak_y", "peak_z", "peak_mean"),
    *("mean", "mean_lower", "mean_upper", "predicted_voxels", "lesion_distance_mm", "atlas_label"),
)


def _members(field: Field, marked: Array) -> list[Array]:
    """Indices of each cluster's voxels: those of one sign that touch, even at a corner."""
    mask = field.mask[bounding_box(field.mask)]
    members = []
    for chosen in (marked & (field.mean >= 0), marked & (field.mean < 0)):
        index = np.flatnonzero(chosen)
        labels = ndimage.label(unmask(chosen, mask), np.ones((3, 3, 3)))[0][mask][index]
        members += np.split(index[np.argsort(labels, kind="stable")], np.bincount(labels).cumsum())
    return sorted((group for group in members if len(group)), key=len, reverse=True)


def cluster_table(
    field: Field,
    marked: Array,
    lesion_distance: Array | None = None,
    atlas: tuple[Array, dict[int, str]] | None = None,
) -> list[dict[str, Any]]:
    """One row a cluster, the largest first.

    The interval is that of the field's average over the cluster's voxels. That average is
    normal; its spread comes from the draws, with Student's correction for their small number.
    """
    quantile = special.stdtrit(len(field.scores), (1 + CREDIBILITY) / 2)
    rows = []
    for number, group in enumerate(_members(field, marked), start=1):
        means = field.mean[group]
        peak, mean = group[np.abs(means).argmax()], float(means.mean())
        averages = field.scores[:, group].astype(np.float32) @ field.sd[group] / len(group)
        half_width = float(quantile * np.sqrt(np.square(averages, dtype=float).mean()))
        x, y, z = field.points[peak].round(2).tolist()
        rows.append(
            {
                "cluster": number,
                "sign": "positive" if mean >= 0 else "negative",
                "voxels": len(group),
                "volume_mm3": len(group) * voxel_volume(field.affine),
                "peak_x": x,
                "peak_y": y,
                "peak_z": z,
                "peak_mean": float(field.mean[peak]),
                "mean": mean,
                "mean_lower": mean - half_width,
                "mean_upper": mean + half_width,
                "predicted_voxels": int(np.count_nonzero(~field.measured[group])),
                "lesion_distance_mm": (
                    None if lesion_distance is None else float(lesion_distance[group].min())
                ),
                "atlas_label": atlas[1].get(int(atlas[0][peak])) if atlas else None,
            }
        )
    return rows
