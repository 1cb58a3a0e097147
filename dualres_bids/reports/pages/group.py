"""The overview of all subjects."""

from collections.abc import Mapping

from ...notices import HEADINGS, Notice
from ...records.findings import Laterality, Summary
from ..findings.briefing import hemisphere_words, verdict_of

_STATUS = {"clear": "fitted", "weak": "weak signal", "none": "no clear signal"}
_RANGE = "nearest", "least", "most", "possible", "possible_deactivation"
#: The columns of group.tsv. They keep their released places, so later ones come last.
COLUMNS = (
    *("participant_id", "session", "task", "space", "contrast", "model", "status", "variance"),
    *("bandwidth", "exponent", "fwhm_mm", "noise_high", "noise_standard", "offset_mm", "threshold"),
    *("discoveries", "clusters", "laterality", "laterality_of_map", "lesion_distance_mm"),
    *("warning_count", "warnings", "severity", "warning_codes", "rule"),
    *(f"lesion_{name}_mm" for name in _RANGE),
    *("worked", "side", "note_count"),
)
#: The cells of a fit, or of a subject's failure; and as ``notices`` its warnings, without notes.
Row = Mapping[str, object]


def row_of(notices: list[Notice], **cells: object) -> Row:
    """A row that is blank but for these cells and warnings."""
    codes = [notice.code for notice in notices]
    cells["warnings"] = " ".join(notice.message for notice in notices)
    cells["severity"] = next((s for s in HEADINGS if any(c.severity == s for c in codes)), None)
    cells["warning_codes"] = " ".join(dict.fromkeys(code.label for code in codes))
    warnings = [notice for notice in notices if notice.code.severity != "note"]
    cells["warning_count"] = len(warnings)
    cells["note_count"] = len(notices) - len(warnings)
    return dict.fromkeys(COLUMNS) | cells | {"notices": warnings}


def _side_of(summary: Summary) -> str:
    """As on the subject's page. An earlier format has at most the side of the whole."""
    if verdict_of(summary)[0] == "poor":
        return hemisphere_words(None)
    has_whole = isinstance(summary.laterality, Laterality)
    whole = summary.sides[0] if summary.sides and has_whole else None
    return hemisphere_words(summary.leading_side or whole)


def summary_row(name: str, summary: Summary) -> Row:
    """One fit's row, from its summary and that file's name."""
    entities = dict(part.split("-", 1) for part in name.split("_") if "-" in part)
    covariance = summary.covariance
    noise = summary.noise_variance
    high, others = (None, noise) if summary.model == "std" else (noise[0], noise[1:])
    offsets = [pair.offset for pair in summary.alignment if pair.offset is not None]
    side = summary.laterality if isinstance(summary.laterality, Laterality) else None
    lesion = summary.lesion if summary.has_signal else None
    span = lesion.range if lesion else None
    return row_of(
        summary.notices,
        participant_id=f"sub-{entities['sub']}",
        session=entities.get("ses"),
        **{key: entities.get(key) for key in ("task", "space", "contrast")},
        model=summary.model,
        status=_STATUS[summary.grade],
        worked=verdict_of(summary)[1],
        side=_side_of(summary),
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
        **{f"lesion_{name}_mm": getattr(span, name, None) for name in _RANGE},
    )
