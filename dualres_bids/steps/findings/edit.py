"""Remove from a decision the areas that a person rejected, and add those that they accepted."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...clinical.edits import Edit
from ...files import PathLike
from ...records.findings import Decision
from ...records.fit import Fit
from ...records.store import load, save
from .. import Results
from .threshold import write_marks


def apply_edits(
    fit_file: PathLike, rule_file: PathLike, edits: Sequence[Edit], out_dir: Path
) -> Results:
    """Write the threshold stage's files again, edited. The `Decision` gets each edit's effect."""
    fit = load(fit_file, Fit)
    decision = load(rule_file, Decision)
    marking = decision.marking_of(fit).edited(edits)
    decision = replace(decision, discoveries=int(marking.marked.sum()), changes=[*marking.changes])
    maps = write_marks(fit, marking.field, marking.marked, out_dir)
    return maps | {"rule": save(out_dir / "rule.json", decision)}
