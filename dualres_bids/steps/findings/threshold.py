"""Apply a decision rule to a fit, or the relative one to a bare activation map."""

from dataclasses import replace
from pathlib import Path

from ...clinical.field import Field
from ...clinical.unmarked import no_firm_area
from ...errors import DataError, ParameterError
from ...files import PathLike
from ...geometry.grids import Array, unmask
from ...images.formats import open_image
from ...images.nifti import load_image
from ...model.checks.signal import GRADE_WORDS
from ...model.decision import apply_rule
from ...options.stages import RuleOptions
from ...records.findings import Decision
from ...records.fit import Fit, map_title
from ...records.store import load, save
from .. import Results


def _decide(values: Array, rule: RuleOptions, out_dir: Path) -> tuple[Array, Results]:
    """Apply the rule. Return the marks (n,), and as results the `Decision`'s fields and file."""
    marked, threshold = apply_rule(values, rule)
    decision = Decision(threshold=threshold, discoveries=int(marked.sum()), rule=rule)
    return marked, vars(decision) | {"rule": save(out_dir / "rule.json", decision)}


def write_marks(fit: Fit, field: Field, marked: Array, out_dir: Path) -> Results:
    """Write the ``decision`` mask, and under the areas rule also ``possible`` and ``support``."""
    maps = {"decision": marked}
    if field.possible is not None:
        maps |= {"possible": field.second_tier(marked), "support": field.activation}
    return {name: fit.write_map(out_dir, name, values) for name, values in maps.items()}


def threshold_fit(fit_file: PathLike, out_dir: Path, rule: RuleOptions) -> Results:
    """Write the ``decision`` mask and its ``rule``, and any ``possible`` mask and ``support``.

    The ``notices`` are those that must reach whoever gets the decision alone.
    """
    fit = load(fit_file, Fit)
    rule = replace(rule, rule=rule.rule or fit.usual_rule)
    field = fit.under(rule.rule)
    notices = fit.summary.notices
    marked, results = _decide(field.activation, rule, out_dir)
    if rule.rule == "areas" and fit.summary.has_signal:
        notices = notices + no_firm_area(field, marked)
    return results | write_marks(fit, field, marked, out_dir) | {"notices": notices}


def threshold_map(activation: PathLike, out_dir: Path, rule: RuleOptions) -> Results:
    """Write the ``decision`` mask and its ``rule`` from an activation map, by the relative rule."""
    if rule.rule == "areas":
        raise ParameterError.at(
            activation,
            "the areas rule needs the runs, which this map does not hold; give the fit_file of "
            "SamplePosterior instead.",
        )
    stored = open_image(activation)
    image = load_image(stored)
    values = image.volume.values
    if not len(values) or values.min() < 0 or values.max() > 1:
        raise DataError.at(
            activation, "its values do not lie between 0 and 1; give the posterior activation map."
        )
    # The map's header is all that tells whether its fit had a clear signal.
    description = stored.header["descrip"].item()
    grades = (grade for grade, words in GRADE_WORDS.items() if words.encode() in description)
    title = map_title("decision", next(grades, "clear"))
    marked, results = _decide(values, replace(rule, rule="relative"), out_dir)
    mask = image.frame.write(out_dir / "decision.nii.gz", unmask(marked, image.volume.mask), title)
    return results | {"decision": mask, "notices": []}
