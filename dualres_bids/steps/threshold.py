"""Apply a decision rule to a fit, or the relative one to a bare activation map."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..errors import DataError, ParameterError
from ..files import PathLike
from ..geometry.grids import Array, unmask
from ..images.formats import open_image
from ..images.nifti import load_image
from ..model.checks.signal import NO_SIGNAL
from ..model.decision import apply_rule
from ..options.stages import RuleOptions
from ..records.findings import Decision
from ..records.fit import Fit, map_title
from ..records.store import load, save


def _decide(
    values: Array, rule: RuleOptions, folder: Path, write_mask: Callable[[Array], Path]
) -> dict[str, Path]:
    marked, level = apply_rule(values, rule)
    own = RuleOptions.of(vars(rule))
    decision = Decision(threshold=level, discoveries=int(marked.sum()), rule=own)
    return {"decision": write_mask(marked), "rule": save(folder / "rule.json", decision)}


def threshold_fit(fit_file: PathLike, folder: Path, rule: RuleOptions) -> dict[str, Path]:
    """Write the ``decision`` mask and its ``rule``."""
    fit = load(fit_file, Fit)
    rule = replace(rule, rule=rule.rule or fit.usual_rule)
    write = partial(fit.write_map, folder, "decision")
    return _decide(fit.under(rule.rule).activation, rule, folder, write)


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

    def write(marked: Array) -> Path:
        mask = unmask(marked, image.volume.mask)
        return image.frame.write(folder / "decision.nii.gz", mask, title)

    return _decide(values, replace(rule, rule="relative"), folder, write)
