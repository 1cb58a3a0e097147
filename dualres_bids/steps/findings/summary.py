"""Derive the clinical tables and maps, and the summary of the whole fit."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...clinical import labels
from ...clinical.clusters import Cluster, VoxelPlaces, cluster_table
from ...clinical.edit_words import edit_notices
from ...clinical.edits import Marking
from ...clinical.expected import absent_notices
from ...clinical.field import Field
from ...clinical.gyri import gyri_around
from ...clinical.laterality import LateralityRow, laterality_table
from ...clinical.lesion import CurvePoint, discovery_curve, distance_range, margin_points
from ...clinical.lesion_overlap import covered_notices
from ...clinical.responses import cue_notices, late_notices, sign_notices
from ...clinical.sides import MIN_VOXELS, THRESHOLDS, RegionRow, region_rows, side_of
from ...clinical.unmarked import unmarked_notices
from ...errors import DataError
from ...files import PathLike, write_bytes
from ...geometry.grids import Array, lookup, unmask, voxel_volume
from ...geometry.resampling import nearest_on
from ...images.masks import read_mask_on
from ...model.checks.holdout import HeldOutError
from ...notices import Code, Notice
from ...options.stages import FindingsOptions
from ...preprocess.quality import SIGNAL_LOSS, Check, RunQuality
from ...records.context import WHOLE_BRAIN, AnatomyGrid, Context, Lesion, Withheld
from ...records.findings import (
    Decision,
    Findings,
    Laterality,
    LesionFindings,
    PartFindings,
    Summary,
)
from ...records.fit import Fit
from ...records.quality import RunTraces
from ...records.store import load, load_context, save
from ...resources import workers_for
from ...text import records_to_tsv
from ...workers import Workers
from .distortion_shifts import mean_shift_at, shift_summaries

#: Signal loss near the lesion is judged only if this share of its margin lies in a run's brain.
_LEAST_MARGIN_SHARE = 0.1


def _laterality(
    field: Field, has_signal: bool, context: Context, threshold: float, workers: Workers
) -> tuple[list[LateralityRow], Laterality | Withheld]:
    """The laterality table over thresholds, and the summary's entry at the chosen one."""
    hemispheres = context.sides
    region = context.region
    if isinstance(hemispheres, Withheld):
        return [], hemispheres
    if not has_signal:
        return [], Withheld("the data hold no clear signal")
    sides = hemispheres.sides * region.inside if region else hemispheres.sides
    if not ((sides < 0).any() and (sides > 0).any()):
        return [], Withheld("the region does not reach into both hemispheres")
    thresholds = sorted({*THRESHOLDS, threshold})
    rows = laterality_table(field, sides, thresholds, workers)
    row = rows[thresholds.index(threshold)]
    if row.left_voxels + row.right_voxels < MIN_VOXELS or row.median is None:
        return rows, Withheld("too few activated voxels lie in the region at this threshold")
    return rows, Laterality(
        row.threshold,
        row.left_voxels,
        row.right_voxels,
        row.index,
        row.median,
        row.lower,
        row.upper,
        region=region.file if region else WHOLE_BRAIN,
        midline=hemispheres.midline,
    )


def _near_lesion(
    field: Field, context: Context, marked: Array, margin: float
) -> tuple[list[CurvePoint], LesionFindings | None]:
    """The marks within ``margin`` mm of the lesion over thresholds, and the summary's entry."""
    if not (lesion := context.lesion):
        return [], None
    near = lesion.distance <= margin
    distances = None if field.possible is None else distance_range(field, marked, lesion.distance)
    if distances and lesion.mostly_unmeasured:  # Activation may lie in what was not scanned.
        distances = replace(distances, least=0.0)
    to_rejected = lesion.distance[field.rejected] if field.rejected is not None else []
    activated = marked & (field.mean >= 0)
    parts = [
        PartFindings(
            name=part.name,
            volume_mm3=float(part.mask.sum() * voxel_volume(lesion.affine)),
            distance=float(part.distance[activated].min()) if activated.any() else None,
        )
        for part in lesion.parts
    ]
    return discovery_curve(field.activation, near), LesionFindings(
        file=lesion.file,
        margin_measured=lesion.margin_measured,
        distance=float(lesion.distance[marked].min()) if marked.any() else None,
        discoveries_near=int((marked & near).sum()),
        range=distances,
        gyri=gyri_around(context.gyri, lesion.mask, lesion.affine) if context.gyri else None,
        rejected=float(np.min(to_rejected)) if len(to_rejected) else None,
        parts=parts or None,
        carried_from=lesion.carried_from,
    )


def _covered_notices(fit: Fit, context: Context) -> list[Notice]:
    """The warning that the lesion, or signal loss beside it, may hide the expected response."""
    lesion = context.lesion
    if not (context.expected and lesion):
        return []
    fine = fit.data.fine

    def lacks_signal(points: Array) -> Array:
        if context.runs:
            return context.lacks_signal(points)
        # A z map shows only its mask. Its outside is where nothing was scanned, or no brain is.
        holes = ndimage.binary_fill_holes(fine.mask) & ~fine.mask
        return lookup(holes, fine.affine, points)

    return covered_notices(context.expected, lesion.mask, lesion.affine, lacks_signal)


def _with_signal_loss(run: RunTraces, lesion: Lesion | None) -> RunQuality:
    """A run's checks, with the share of the brain around the lesion where it has no signal."""
    if not lesion:
        return run.quality
    points = margin_points(lesion.mask, lesion.affine)
    coverage = run.coverage
    in_brain = lookup(coverage.mask, coverage.affine, points).sum()
    without_signal = lookup(coverage.data, coverage.affine, points).sum()
    can_be_judged = in_brain >= _LEAST_MARGIN_SHARE * len(points)
    check = Check.of(without_signal / in_brain if can_be_judged else None, SIGNAL_LOSS)
    return replace(run.quality, signal_loss_near_lesion=check)


def _write_on_anatomy(field: Field, anatomy: AnatomyGrid, tissue: Array, path: Path) -> Path:
    resampled = nearest_on(unmask(tissue, field.mask), field.affine, anatomy.shape, anatomy.affine)
    return anatomy.frame.write(path, resampled, "dualres labels", np.int16)


def _read_marks(fit: Fit, field: Field, decision_file: PathLike, threshold: float) -> Array:
    """The decision (n,), checked to be this fit's at this threshold."""
    marked = read_mask_on(decision_file, fit.data.header.frame, fit.data.field.shape)
    marked = marked[fit.data.field]
    highest_unmarked = field.activation[~marked].astype(float).max(initial=0)
    lowest_marked = field.activation[marked].astype(float).min(initial=1)
    if not highest_unmarked <= threshold <= lowest_marked:
        raise DataError.at(decision_file, "it belongs to another fit or rule; threshold this fit.")
    return marked


def _voxel_places(context: Context, marking: Marking) -> VoxelPlaces:
    """What the cluster table needs to know of where each fitted voxel lies."""
    field = marking.field
    cortex = context.cortex
    return VoxelPlaces(
        context.lesion.distance if context.lesion else None,
        context.gyri,
        context.doubts,
        cortex.template if cortex else None,
        cortex.depth if cortex else None,
        mean_shift_at(context.runs, field.points),
        marking.numbers,
        partial(context.expected.suits, field) if context.expected else None,
    )


def _notices(
    fit: Fit,
    context: Context,
    decision: Decision,
    marking: Marking,
    marked: Array,
    quality: list[RunQuality],
    options: FindingsOptions,
) -> list[Notice]:
    """All of the summary's warnings: the fit's, the context's, and those about the marks."""
    field = marking.field
    distance = context.lesion.distance if context.lesion else None
    # An absent response is judged again, since the fit knew neither the lesion nor whether the
    # anatomy can be trusted.
    notices = [notice for notice in fit.summary.notices if notice.code is not Code.EXPECTED_ABSENT]
    if context.expected:
        notices += absent_notices(fit.under("areas"), context.expected, distance)
    notices += _covered_notices(fit, context) + context.notices + edit_notices(marking.changes)
    for run in quality:
        if not run.left_out:
            notices += [notice for notice in run.notices if notice.code is Code.SIGNAL_LOSS]
    if fit.summary.has_signal:
        notices += late_notices(field, marked, distance, options.lesion_margin)
        notices += cue_notices(field, marked, distance, options.lesion_margin)
        notices += sign_notices(field, marked)
        notices += unmarked_notices(field, marked, options.effect, decision.rule)
    return notices


def derive_findings(
    fit_file: PathLike,
    context_file: PathLike,
    decision_file: PathLike,
    rule_file: PathLike,
    out_dir: Path,
    options: FindingsOptions,
    *,
    comparison: list[HeldOutError] | None = None,
    threads: int | None = 1,
) -> dict[str, Path]:
    """Write the tables, the label maps, the `Summary` and the `Findings`; return them by name."""
    fit = load(fit_file, Fit)
    decision = load(rule_file, Decision)
    context = load_context(context_file, fit.data)
    has_signal = fit.summary.has_signal
    marking = decision.marking_of(fit)
    field = marking.field
    marked = _read_marks(fit, field, decision_file, decision.threshold)
    tissue = labels.tissue_labels(field, marked, options.effect, fit.summary.grade)
    tissue[(tissue == labels.INACTIVE) & context.is_strained(field.points)] = labels.UNCERTAIN
    quantile = labels.simultaneous_quantile(field.scores)

    def write_maps() -> dict[str, Path]:
        maps = {
            "probability": labels.exceedance(field, options.effect),
            "credible_sets": labels.credible_sets(field, options.effect, quantile),
            "labels": tissue,
        }
        files = {name: fit.write_map(out_dir, name, values) for name, values in maps.items()}
        if context.anatomy:
            path = out_dir / "labels_anat.nii.gz"
            files["labels_anat"] = _write_on_anatomy(field, context.anatomy, tissue, path)
        return files

    places = _voxel_places(context, marking)
    with workers_for(threads) as workers:
        wait_for_maps = workers.later(write_maps)
        clusters = cluster_table(field, marked, places, fit.run_scores)
        quality = [_with_signal_loss(run.traces, context.lesion) for run in context.runs]
        laterality_rows, laterality = _laterality(
            field, has_signal, context, decision.threshold, workers
        )
        files = wait_for_maps()
    curve, lesion = _near_lesion(field, context, marked, options.lesion_margin)

    tables = {"clusters": records_to_tsv(Cluster, clusters)}
    if laterality_rows:
        tables["laterality"] = records_to_tsv(LateralityRow, laterality_rows)
    regions = context.laterality_regions if has_signal else []
    if regions:
        rows = (row for region in regions for row in region_rows(region, field, decision.threshold))
        tables["regions"] = records_to_tsv(RegionRow, rows)
    if curve:
        tables["lesion_curve"] = records_to_tsv(CurvePoint, curve)
    files |= {name: write_bytes(out_dir / f"{name}.tsv", table) for name, table in tables.items()}

    counts = np.bincount(tissue, minlength=len(labels.LABELS)).tolist()
    notices = _notices(fit, context, decision, marking, marked, quality, options)
    areas = clusters if decision.rule.rule == "areas" else None
    sides_by_region = [side_of(region, field, decision.threshold) for region in regions]
    summary = Summary(
        **vars(replace(fit.summary, notices=notices)),
        threshold=decision.threshold,
        discoveries=decision.discoveries,
        rule=decision.rule,
        changes=decision.changes,
        effect=options.effect,
        lesion_margin=options.lesion_margin,
        handedness=options.handedness,
        simultaneous_quantile=quantile,
        clusters=len(clusters),
        label_counts=dict(zip(labels.LABELS[1:], counts[1:], strict=True)),
        laterality=laterality,
        lesion=lesion,
        atlas=context.gyri.name if context.gyri else None,
        atlas_likeness=context.cortex.likeness if context.cortex else None,
        comparison=comparison,
        quality=quality or None,
        registration=context.registration,
        sides=sides_by_region,
        leading_side=context.leading_side(sides_by_region, areas),
        areas=areas,
        distortion=shift_summaries(context.runs, context.lesion) or None,
    )
    files["summary"] = save(out_dir / "summary.json", summary)
    findings = Findings(summary, clusters, laterality_rows, curve)
    files["findings"] = save(out_dir / "findings.json", findings)
    return files
