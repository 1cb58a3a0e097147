"""The overview of all subjects."""

from dataclasses import dataclass, fields

from ..clinical.lesion import DistanceRange
from ..notices import HEADINGS, Notice
from ..records.findings import Laterality, Summary
from .page import render


@dataclass(frozen=True, kw_only=True)
class Row:
    """A fit, or a subject's failure."""

    participant_id: str
    session: str | None = None
    task: str | None = None
    space: str | None = None
    contrast: str | None = None
    model: str | None = None
    status: str
    variance: float | None = None
    bandwidth: float | None = None
    exponent: float | None = None
    fwhm_mm: float | None = None
    noise_high: float | None = None
    noise_standard: str | None = None
    offset_mm: float | None = None
    threshold: float | None = None
    discoveries: int | None = None
    clusters: int | None = None
    laterality: float | None = None
    laterality_of_map: float | None = None
    lesion_distance_mm: float | None = None
    rule: str | None = None
    span: DistanceRange | None = None
    notices: list[Notice]

    def cells(self) -> dict[str, object]:
        """The row of group.tsv, by column."""
        codes = [notice.code for notice in self.notices]
        # The columns keep their released places, so later ones come last.
        first = {k: v for k, v in vars(self).items() if k not in ("notices", "rule", "span")}
        return first | {
            "warning_count": len(codes),
            "warnings": " ".join(notice.message for notice in self.notices),
            "severity": next((s for s in HEADINGS if any(c.severity == s for c in codes)), None),
            "warning_codes": " ".join(dict.fromkeys(code.label for code in codes)),
            "rule": self.rule,
            **{
                f"lesion_{f.name}_mm": getattr(self.span, f.name, None)
                for f in fields(DistanceRange)
            },
        }


def summary_row(name: str, summary: Summary) -> Row:
    """One fit's row, from its summary and that file's name."""
    entities = dict(part.split("-", 1) for part in name.split("_") if "-" in part)
    covariance, noise = summary.covariance, summary.noise_variance
    high, others = (None, noise) if summary.model == "std" else (noise[0], noise[1:])
    offsets = [pair.offset for pair in summary.alignment if pair.offset is not None]
    side = summary.laterality if isinstance(summary.laterality, Laterality) else None
    lesion = summary.lesion if summary.clear_signal else None
    return Row(
        participant_id=f"sub-{entities['sub']}",
        session=entities.get("ses"),
        task=entities.get("task"),
        space=entities.get("space"),
        contrast=entities.get("contrast"),
        model=summary.model,
        status="fitted" if summary.clear_signal else "no clear signal",
        variance=covariance.variance,
        bandwidth=covariance.bandwidth,
        exponent=covariance.exponent,
        fwhm_mm=covariance.fwhm,
        noise_high=high,
        noise_standard=", ".join(f"{value:.3f}" for value in others) or None,
        offset_mm=max(offsets, default=None),
        threshold=summary.threshold,
        discoveries=summary.discoveries,
        clusters=summary.clusters,
        laterality=side.median if side else None,
        laterality_of_map=side.index if side else None,
        lesion_distance_mm=lesion.distance if lesion else None,
        rule=summary.rule.rule,
        span=lesion.range if lesion else None,
        notices=summary.notices,
    )


def render_group(rows: list[Row]) -> str:
    """The group page."""
    return render("group.html", title="All subjects", rows=rows)
