"""Take the areas that a person rejected out of a decision, and the accepted ones in."""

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
    """Write all that the threshold stage wrote again. The ``rule`` gets what each edit did."""
    fit = load(fit_file, Fit)
    decision = load(rule_file, Decision)
    marking = decision.marking_of(fit).edited(edits)
    decision = replace(decision, discoveries=int(marking.marked.sum()), changes=[*marking.changes])
    maps = write_marks(fit, marking.field, marking.marked, out_dir)
    return maps | {"rule": save(out_dir / "rule.json", decision)}
