"""The overview of all subjects."""

from collections.abc import Mapping

from ...notices import HEADINGS, Notice
from ...records.findings import Laterality, Summary
from ..findings.briefing import hemisphere_words, verdict_of

_STATUS = {"clear": "fitted", "weak": "weak signal", "none": "no clear signal"}
#: The fields of a lesion's `DistanceRange`, each of which has a column.
_DISTANCE_FIELDS = "nearest", "least", "most", "possible", "possible_deactivation"
#: The columns of group.tsv. They keep their released places, so later ones come last.
COLUMNS = (
    *("participant_id", "session", "task", "space", "contrast", "model", "status", "variance"),
    *("bandwidth", "exponent", "fwhm_mm", "noise_high", "noise_standard", "offset_mm", "threshold"),
    *("discoveries", "clusters", "laterality", "laterality_of_map", "lesion_distance_mm"),
    *("warning_count", "warnings", "severity", "warning_codes", "rule"),
    *(f"lesion_{name}_mm" for name in _DISTANCE_FIELDS),
    *("worked", "side", "note_count"),
)
#: The cells of a fit, or of a subject's failure; and as ``notices`` its warnings, without notes.
Row = Mapping[str, object]


def row_of(notices: list[Notice], **cells: object) -> Row:
    """A row that is blank but for these cells and warnings."""
    codes = [notice.code for notice in notices]
    cells["warnings"] = " ".join(notice.message for notice in notices)
    severities = {code.severity for code in codes}
    cells["severity"] = next((severity for severity in HEADINGS if severity in severities), None)
    cells["warning_codes"] = " ".join(dict.fromkeys(code.label for code in codes))
    warnings = [notice for notice in notices if notice.code.severity != "note"]
    cells["warning_count"] = len(warnings)
    cells["note_count"] = len(notices) - len(warnings)
    return dict.fromkeys(COLUMNS) | cells | {"notices": warnings}


def _side_of(summary: Summary) -> str:
    """A fit's side, as its subject's page gives it. Earlier formats have only the whole brain's."""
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
    has_fine_image = summary.model != "std"
    noise_high = noise[0] if has_fine_image else None
    noise_standard = noise[1:] if has_fine_image else noise
    offsets = [pair.offset for pair in summary.alignment if pair.offset is not None]
    side = summary.laterality if isinstance(summary.laterality, Laterality) else None
    lesion = summary.lesion if summary.has_signal else None
    distances = lesion.range if lesion else None
    return row_of(
        summary.notices,
        participant_id=f"sub-{entities['sub']}",
        session=entities.get("ses"),
        task=entities.get("task"),
        space=entities.get("space"),
        contrast=entities.get("contrast"),
        model=summary.model,
        status=_STATUS[summary.grade],
        worked=verdict_of(summary)[1],
        side=_side_of(summary),
        variance=covariance.variance,
        bandwidth=covariance.bandwidth,
        exponent=covariance.exponent,
        fwhm_mm=covariance.fwhm,
        noise_high=noise_high,
        noise_standard=", ".join(f"{value:.3f}" for value in noise_standard) or None,
        offset_mm=max(offsets, default=None),
        threshold=summary.threshold,
        discoveries=summary.discoveries,
        clusters=summary.clusters,
        laterality=side.median if side else None,
        laterality_of_map=side.index if side else None,
        lesion_distance_mm=lesion.distance if lesion else None,
        rule=summary.rule.rule,
        **{f"lesion_{name}_mm": getattr(distances, name, None) for name in _DISTANCE_FIELDS},
    )
