"""Apply a decision rule to a fit, or the relative one to a bare activation map."""

from dataclasses import replace
from pathlib import Path

from ..clinical.unmarked import no_firm_area
from ..errors import DataError, ParameterError
from ..files import PathLike
from ..geometry.grids import Array, unmask
from ..images.formats import open_image
from ..images.nifti import load_image
from ..model.checks.signal import NO_SIGNAL
from ..model.decision import apply_rule
from ..notices import Notice
from ..options.stages import RuleOptions
from ..records.findings import Decision
from ..records.fit import Fit, map_title
from ..records.store import load, save


def _decide(values: Array, rule: RuleOptions, folder: Path) -> tuple[Array, Path]:
    """The marks (n,), and the file of their rule."""
    marked, level = apply_rule(values, rule)
    own = RuleOptions.of(vars(rule))
    decision = Decision(threshold=level, discoveries=int(marked.sum()), rule=own)
    return marked, save(folder / "rule.json", decision)


def threshold_fit(fit_file: PathLike, folder: Path, rule: RuleOptions) -> dict[str, Path]:
    """Write the ``decision`` mask and its ``rule``, and any ``possible`` mask and ``support``."""
    fit = load(fit_file, Fit)
    rule = replace(rule, rule=rule.rule or fit.usual_rule)
    field = fit.under(rule.rule)
    marked, rule_file = _decide(field.activation, rule, folder)
    maps = {"decision": marked}
    if rule.rule == "areas":
        maps |= {"possible": field.second_tier(marked), "support": field.activation}
    files = {name: fit.write_map(folder, name, values) for name, values in maps.items()}
    return files | {"rule": rule_file}


def decision_notices(fit_file: PathLike, rule: RuleOptions) -> list[Notice]:
    """What must reach whoever gets the decision alone: the fit's warnings, and that it is empty."""
    fit = load(fit_file, Fit)
    if rule.rule != "areas" or not fit.summary.clear_signal:
        return fit.summary.notices
    field = fit.under(rule.rule)
    return fit.summary.notices + no_firm_area(field, apply_rule(field.activation, rule)[0])


def threshold_map(activation_file: PathLike, folder: Path, rule: RuleOptions) -> dict[str, Path]:
    """The same from the activation map alone."""
    if rule.rule == "areas":
        raise ParameterError(
            f"{activation_file}: the areas rule needs the runs, which this map does not hold; give "
            "the fit_file of SamplePosterior instead."
        )
    stored = open_image(activation_file)
    image = load_image(stored)
    values = image.volume.values
    if not len(values) or values.min() < 0 or values.max() > 1:
        raise DataError(
            f"{activation_file}: its values do not lie between 0 and 1; give the posterior "
            "activation map."
        )
    title = map_title("decision", NO_SIGNAL.encode() not in stored.header["descrip"].item())
    marked, rule_file = _decide(values, replace(rule, rule="relative"), folder)
    mask = image.frame.write(folder / "decision.nii.gz", unmask(marked, image.volume.mask), title)
    return {"decision": mask, "rule": rule_file}
