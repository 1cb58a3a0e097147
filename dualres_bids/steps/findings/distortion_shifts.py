"""What the correction of distortion means for a fit's voxels."""

from collections.abc import Sequence

import numpy as np

from ...clinical.lesion import margin_points
from ...geometry.grids import Array, lookup
from ...records.context import Lesion
from ...records.distortion import Movement, Unwarping
from ...records.quality import RunReport


def corrected(runs: Sequence[RunReport]) -> dict[str, Unwarping]:
    """The corrections of the runs that are in the fit, by the runs' names."""
    used = (run for run in runs if not run.traces.quality.left_out)
    return {run.traces.quality.file: run.unwarping for run in used if run.unwarping}


def moved_at(runs: Sequence[RunReport], points: Array) -> Array | None:
    """The mean mm (n,) that the corrected runs moved each of the ``points``, or NaN beyond them."""
    if not (volumes := [each.moved for each in corrected(runs).values()]):
        return None
    total = sum(lookup(each.data, each.affine, points) for each in volumes)
    counts = sum(lookup(each.mask, each.affine, points).astype(int) for each in volumes)
    return total / np.where(counts, counts, np.nan)


def movements(runs: Sequence[RunReport], lesion: Lesion | None) -> list[Movement]:
    """A row for each corrected run."""
    rows = []
    around = margin_points(lesion.mask, lesion.affine) if lesion else np.zeros((0, 3))
    for name, each in corrected(runs).items():
        moved = each.moved
        near = lookup(moved.data, moved.affine, around[lookup(moved.mask, moved.affine, around)])
        median, most = np.percentile(moved.values, [50, 95]).astype(float).round(2).tolist()
        beside = round(float(np.percentile(near, 95)), 2) if len(near) else None
        rows.append(
            Movement(
                **vars(each.evidence),
                run=name,
                median=median,
                percentile_95=most,
                near_lesion=beside,
            )
        )
    return rows
