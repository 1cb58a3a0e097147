"""How far the correction of distortion shifted a fit's tissue."""

from collections.abc import Sequence

import numpy as np

from ...clinical.lesion import margin_points
from ...geometry.grids import Array, lookup
from ...records.context import Lesion
from ...records.distortion import ShiftSummary, Unwarping
from ...records.quality import RunReport


def _corrections(runs: Sequence[RunReport]) -> dict[str, Unwarping]:
    """The corrections of the runs that are in the fit, by the runs' names."""
    used = (run for run in runs if not run.traces.quality.left_out)
    return {run.traces.quality.file: run.unwarping for run in used if run.unwarping}


def mean_shift_at(runs: Sequence[RunReport], points: Array) -> Array | None:
    """The shift (n,) in mm at each of the ``points`` (n, 3), averaged over the corrected runs.

    It is NaN where none of those has brain, and ``None`` if no run was corrected.
    """
    shift_maps = [correction.moved for correction in _corrections(runs).values()]
    if not shift_maps:
        return None
    total = sum(lookup(shifts.data, shifts.affine, points) for shifts in shift_maps)
    counts = sum(lookup(shifts.mask, shifts.affine, points).astype(int) for shifts in shift_maps)
    return total / np.where(counts, counts, np.nan)


def shift_summaries(runs: Sequence[RunReport], lesion: Lesion | None) -> list[ShiftSummary]:
    """For each corrected run, the shifts in mm of its whole brain and of the lesion's margin."""
    summaries = []
    margin = margin_points(lesion.mask, lesion.affine) if lesion else np.zeros((0, 3))
    for name, correction in _corrections(runs).items():
        shifts = correction.moved
        margin_in_brain = margin[lookup(shifts.mask, shifts.affine, margin)]
        in_margin = lookup(shifts.data, shifts.affine, margin_in_brain)
        percentiles = np.percentile(shifts.values, [50, 95])
        median, percentile_95 = percentiles.astype(float).round(2).tolist()
        near_lesion = round(float(np.percentile(in_margin, 95)), 2) if len(in_margin) else None
        summary = ShiftSummary(
            **vars(correction.evidence),
            run=name,
            median=median,
            percentile_95=percentile_95,
            near_lesion=near_lesion,
        )
        summaries.append(summary)
    return summaries
