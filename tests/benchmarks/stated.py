"""The figures that docs/evidence/performance.md states, which the benchmark holds the code to."""

import re
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs/evidence/performance.md"
#: A figure may be worse than the manual says by this factor, since the machine swings.
LEEWAY = 1.25


def stated(section, figure, manual=MANUAL):
    """A figure in the table of a section, or None if that has no such row."""
    text = manual.read_text().partition(f"\n## {section}\n")[2].partition("\n## ")[0]
    row = re.search(rf"(?m)^\| {re.escape(figure)} \| ([\d.]+) \|", text)
    return float(row[1]) if row else None


def limit(target, figure, relation):
    """The stricter of a ``target`` and what keeps a stated ``figure`` true. Either may be None."""
    allowed = figure and (figure * LEEWAY if relation == "≤" else figure / LEEWAY)
    limits = [each for each in (target, allowed) if each is not None]
    return (min if relation == "≤" else max)(limits)
