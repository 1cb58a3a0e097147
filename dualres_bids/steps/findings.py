"""Stage 7: the clinical tables and maps, and the summary of the whole fit."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..clinical import clusters, labels, laterality, lesion
from ..errors import DataError, ParameterError
from ..files import PathLike, write_bytes
from ..geometry.grids import Array, unmask
from ..images.nifti import Frame, read_mask_on
from ..resources import workers_for
from ..text import to_json, to_tsv
from ..workers import Workers
from .archive import FORMAT_VERSION, read_record
from .locate import Context, load_context
from .stored import Fit, load_fit, map_title

EFFECT = 1.5
LESION_MARGIN = 10.0
_FEWEST_LATERALISED = 10
_THRESHOLDS = [level / 20 for level in range(3, 17)]


def check_findings_options(effect: float, lesion_margin: float) -> None:
    """Refuse impossible values."""
    if not (0 < effect < math.inf and 0 <= lesion_margin < math.inf):
        raise ParameterError(
            f"--effect is {effect:g} and --lesion-margin {lesion_margin:g}; the first must be "
            "positive and the second not negative."
        )


def _laterality(
    fit: Fit, context: Context, threshold: float, workers: Workers
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The table over thresholds, and the summary's entry at the chosen one."""
    reason = context.meta["SidesWithheld"]
    if not fit.summary["ClearSignal"]:
        reason = reason or "the data hold no clear signal"
    if reason:
        return [], {"Withheld": reason}
    sides = context.arrays["sides"] * context.arrays.get("region", 1)
    if not ((sides < 0).any() and (sides > 0).any()):
        return [], {"Withheld": "the region does not reach into both hemispheres"}
    levels = sorted({*_THRESHOLDS, threshold})
    rows = laterality.laterality_table(fit.field, sides, levels, workers)
    row = rows[levels.index(threshold)]
    if row["left_voxels"] + row["right_voxels"] < _FEWEST_LATERALISED or row["median"] is None:
        return rows, {"Withheld": "too few activated voxels lie in the region at this threshold"}
    entry = {key.title().replace("_", ""): value for key, value in row.items()}
    region = context.meta.get("Region", "whole brain")
    return rows, {**entry, "Region": region, "Midline": context.meta["Midline"]}


def _on_anatomy(fit: Fit, context: Context, values: Array, path: Path) -> Path:
    """Resample labels to the anatomical grid by nearest neighbour, which keeps them integers."""
    anatomy = context.meta["Anatomy"]
    to_fine = np.linalg.inv(fit.field.affine) @ context.arrays["anatomy_affine"]
    resampled = ndimage.affine_transform(
        unmask(values, fit.field.mask),
        to_fine,
        output_shape=tuple(anatomy["Shape"]),
        order=0,
        mode="grid-constant",
    )
    return Frame(**anatomy["Frame"]).write(path, resampled.astype(np.int16), "dualres labels")


def derive_findings(
    fit_file: PathLike,
    context_file: PathLike,
    decision_file: PathLike,
    rule_file: PathLike,
    out_dir: PathLike,
    *,
    comparison: list[dict[str, Any]] | None = None,
    effect: float = EFFECT,
    lesion_margin: float = LESION_MARGIN,
    threads: int | None = 1,
) -> dict[str, Path]:
    """Write the tables, the label maps and the ``summary``, and return them by name.

    ``findings`` holds the tables once more, as JSON for the report.
    """
    check_findings_options(effect, lesion_margin)
    fit, context, rule = load_fit(fit_file), load_context(context_file), read_record(rule_file)
    field, folder, arrays = fit.field, Path(out_dir), context.arrays
    marked = read_mask_on(decision_file, Frame(**fit.data.meta["Frame"]), field.mask.shape)
    marked = marked[field.mask]
    below, above = (field.activation[part].astype(float) for part in (~marked, marked))
    if not below.max(initial=0) <= rule["Threshold"] <= above.min(initial=1):
        raise DataError(f"{decision_file}: it belongs to another fit or rule; threshold this fit.")
    if context.meta["Geometry"] != fit.data.geometry_checksum():
        raise DataError(f"{context_file}: it belongs to other images; locate this fit's again.")
    atlas = None
    if "atlas" in arrays:
        atlas = arrays["atlas"], {int(k): v for k, v in context.meta["Atlas"]["Labels"].items()}
    tissue = labels.tissue_labels(field, marked, effect, fit.summary["ClearSignal"])
    quantile = labels.simultaneous_quantile(field.scores)

    def image(name: str, compute: Callable[[], Array]) -> Callable[[], Path]:
        title = map_title(name, fit.summary["ClearSignal"])
        return lambda: fit.data.write_map(folder / f"{name}.nii.gz", compute(), title)

    writers = {
        "probability": image("probability", partial(labels.exceedance, field, effect)),
        "credible_sets": image(
            "credible_sets", partial(labels.credible_sets, field, effect, quantile)
        ),
        "labels": image("labels", lambda: tissue),
    }
    if context.meta.get("Anatomy"):
        path = folder / "labels_anat.nii.gz"
        writers["labels_anat"] = partial(_on_anatomy, fit, context, tissue, path)
    with workers_for(threads) as workers:
        found, files = workers.both(
            lambda: clusters.cluster_table(field, marked, arrays.get("distance"), atlas),
            lambda: {name: write() for name, write in writers.items()},
        )
        sides, side_entry = _laterality(fit, context, rule["Threshold"], workers)

    tables: dict[str, tuple[tuple[str, ...], list[dict[str, Any]]]] = {
        "clusters": (clusters.COLUMNS, found)
    }
    if sides:
        tables["laterality"] = laterality.COLUMNS, sides
    lesion_entry = None
    if "distance" in arrays:
        near = arrays["distance"] <= lesion_margin
        tables["lesion_curve"] = lesion.COLUMNS, lesion.discovery_curve(field.activation, near)
        lesion_entry = {
            **context.meta["Lesion"],
            "Distance": float(arrays["distance"][marked].min()) if marked.any() else None,
            "DiscoveriesNear": int((marked & near).sum()),
        }
    for name, table in tables.items():
        files[name] = write_bytes(folder / f"{name}.tsv", to_tsv(*table))

    counts = np.bincount(tissue, minlength=len(labels.LABELS)).tolist()
    summary = {
        **fit.summary,
        **rule,
        "Warnings": fit.summary["Warnings"] + list(context.meta["Notes"].values()),
        "Effect": effect,
        "LesionMargin": lesion_margin,
        "SimultaneousQuantile": quantile,
        "Clusters": len(found),
        "LabelCounts": dict(zip(labels.LABELS[1:], counts[1:], strict=True)),
        "Laterality": side_entry,
        "Lesion": lesion_entry,
        "Atlas": context.meta.get("Atlas", {}).get("Name"),
        "Comparison": comparison,
    }
    findings = {name: rows for name, (_, rows) in tables.items()}
    findings_record = {**findings, "summary": summary, "FormatVersion": FORMAT_VERSION}
    files["summary"] = write_bytes(folder / "summary.json", to_json(summary))
    files["findings"] = write_bytes(folder / "findings.json", to_json(findings_record))
    return files
