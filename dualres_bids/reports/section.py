"""One fit's part of a report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..clinical.field import Field
from ..geometry.grids import Array, Volume, voxel_volume
from ..model.covariance.kernels import Kernel
from . import figures
from .page import render
from .viewer import viewer_data

_LARGEST_CLUSTERS = 15
_MOST_CLUSTERS = 40


@dataclass(frozen=True)
class Material:
    """What a section shows. ``arrays`` are those of the stored fit and of its context."""

    field: Field
    volumes: list[Volume]
    standard: int
    kernel: Kernel
    doubt: str
    arrays: dict[str, Array]
    underlay: str | None
    sides_known: bool
    findings: dict[str, Any]


def _shown_clusters(rows: list[dict[str, Any]], margin: float) -> list[dict[str, Any]]:
    """The largest clusters, and smaller ones near the lesion, the nearest first."""
    near = [row for row in rows[_LARGEST_CLUSTERS:] if row["lesion_distance_mm"] is not None]
    near = [row for row in near if row["lesion_distance_mm"] <= margin]
    near.sort(key=lambda row: row["lesion_distance_mm"])
    return (rows[:_LARGEST_CLUSTERS] + near)[:_MOST_CLUSTERS]


def _figures(material: Material) -> dict[str, str]:
    field, arrays, findings = material.field, material.arrays, material.findings
    summary = findings["summary"]
    residuals: list[tuple[str, Volume]] = []
    for k, name in {material.standard: "standard resolution", 0: "high resolution"}.items():
        if f"residual{k}" in arrays:
            volume = material.volumes[k].filled(arrays[f"residual{k}"])
            residuals.insert(0, (name, volume.within(np.isfinite(volume.data))))
    source, noise = material.volumes[material.standard], summary["NoiseVariance"]
    chains = summary["Diagnostics"]["Chains"]
    made = {
        "covariograms": figures.covariograms(source, material.kernel, residuals),
        "sampling": figures.sampling_checks(arrays["trace"], len(noise), chains, arrays),
    }
    if summary["Model"] in ("dual", "high"):
        variance = field.sd[field.measured] ** 2
        made["residuals"] = figures.residual_checks(arrays["residual0"], variance, noise[0])
    if "laterality" in findings:
        made["laterality"] = figures.laterality_curve(findings["laterality"], summary["Threshold"])
    if "lesion_curve" in findings:
        made["lesion"] = figures.lesion_curve(findings["lesion_curve"], summary)
    return made


def render_section(title: str, material: Material) -> str:
    """The section's HTML."""
    summary, volumes = material.findings["summary"], material.volumes
    clusters = _shown_clusters(material.findings["clusters"], summary["LesionMargin"])
    standard = volumes[material.standard] if material.standard else None
    data = viewer_data(
        material.field, volumes[0], standard, material.arrays, summary, not material.doubt, clusters
    )
    return render(
        "section.html",
        title=title,
        s=summary,
        viewer=data,
        clusters=clusters,
        figures=_figures(material),
        underlay=material.underlay,
        doubt=material.doubt,
        sides=material.sides_known,
        voxel_ml=voxel_volume(material.field.affine) / 1000,
    )
