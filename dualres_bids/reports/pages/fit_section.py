"""One fit's part of a report."""

import math
import re

from ...clinical.clusters import Cluster
from ...clinical.edit_words import place_words
from ...geometry.register_to_anatomy import TRUSTED_LIKENESS
from ...records.context import Context
from ...records.distortion import DistortionEvidence, Unwarping
from ...records.findings import Findings
from ...records.fit import Fit
from ..findings import areas, curves
from ..run.time_courses import MOST_RUNS, run_name
from .templating import render

#: The table of clusters has so many of the largest.
_LARGEST_CLUSTERS = 15
#: With smaller ones near the lesion, it has at most so many rows.
_MOST_CLUSTERS = 40


def _shown_clusters(rows: list[Cluster], margin: float) -> list[Cluster]:
    """The largest clusters, and smaller ones near the lesion, the nearest first."""

    def distance(row: Cluster) -> float:
        return math.inf if row.lesion_distance_mm is None else row.lesion_distance_mm

    near = sorted((r for r in rows[_LARGEST_CLUSTERS:] if distance(r) <= margin), key=distance)
    return (rows[:_LARGEST_CLUSTERS] + near)[:_MOST_CLUSTERS]


def _corrections(context: Context) -> dict[str, Unwarping]:
    """The first few corrections of distortion by their runs' names. Repeats may share one."""
    by_evidence: dict[DistortionEvidence, tuple[str, Unwarping]] = {}
    for run in context.runs:
        if run.unwarping and not run.traces.quality.left_out:
            by_evidence.setdefault(run.unwarping.evidence, (run.traces.quality.file, run.unwarping))
    return dict(list(by_evidence.values())[:MOST_RUNS])


def _figures_of_threshold(findings: Findings) -> dict[str, str]:
    summary = findings.summary
    figures = {}
    if findings.laterality:
        figures["laterality"] = curves.laterality_curve(findings.laterality, summary.threshold)
    if summary.lesion:
        figures["lesion"] = curves.lesion_curve(findings.lesion_curve, summary, summary.lesion)
    return figures


def _figures_in(earlier: str, basis: str) -> dict[str, str]:
    """The figures in an ``earlier`` section's HTML that were drawn for the same ``basis``."""
    is_complete = earlier.rstrip().endswith(("</section>", "</html>"))
    if not is_complete:
        return {}
    image = rf'<img src="(data:image/\w+;base64,[\w+/=]+)" data-figure="(\w+)" data-of="{basis}"'
    return {name: uri for uri, name in re.findall(image, earlier)}


def render_section(
    title: str, fit: Fit, context: Context, findings: Findings, basis: str, earlier: str = ""
) -> str:
    """The section's HTML.

    ``basis`` is a digest of the fit, its context and our version. Figures that depend on those
    alone are taken from an ``earlier`` section, if that has them.
    """
    corrections = _corrections(context)
    of_fit = _figures_in(earlier, basis)
    if not of_fit:
        from ..fit.figures import figures_of_fit  # Matplotlib is slow to import.

        of_fit = figures_of_fit(fit, context, findings, list(corrections.values()))
    summary = findings.summary
    clusters = _shown_clusters(findings.clusters, summary.lesion_margin)
    return render(
        "section.html",
        title=title,
        summary=summary,
        areas=areas,
        place_words=place_words,
        clusters=clusters,
        figures=of_fit | _figures_of_threshold(findings),
        basis=basis,
        run_name=run_name,
        trusted=TRUSTED_LIKENESS,
        corrected=list(corrections),
        widening=fit.field.widening,
        orientation_doubt=fit.data.placement.orientation_doubt,
        oriented=context.oriented,
    )
