"""The two curves that follow the threshold. They are SVG, since each decision draws them again."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...clinical.laterality import LateralityRow
from ...clinical.lesion import CurvePoint
from ...geometry.grids import Array
from ...records.findings import LesionFindings, Summary
from ..pages.templating import render

#: Where the axes lie in the picture of curve.svg: from left to right, and from bottom to top.
_ACROSS = (62, 465)
_UP = (225, 45)


@dataclass(frozen=True)
class Axis:
    """A ``label``, and the ``values`` at the two ``ends`` in the picture."""

    label: str
    values: tuple[float, float]
    ends: tuple[int, int]

    def place(self, value: float) -> float:
        """Where a value lies in the picture."""
        return round(float(np.interp(value, self.values, self.ends)), 1)

    @property
    def ticks(self) -> list[float]:
        """A few round values.

        >>> Axis("", (0, 730), (0, 1)).ticks
        [0.0, 200.0, 400.0, 600.0]
        """
        low, high = self.values
        power = 10.0 ** math.floor(math.log10((high - low) / 6))
        step = next(n * power for n in (1, 2, 5, 10) if (high - low) / (n * power) <= 6)
        counts = range(math.ceil(low / step), math.floor(high / step) + 1)
        return [round(count * step, 6) for count in counts]


def _picture(title: str, x: Axis, y: Axis, parts: Sequence[tuple[str, str, Array, Array]]) -> str:
    """Each of the ``parts`` has its style in curve.svg, its label, and its x and y."""

    def points(across: Array, up: Array) -> list[str]:
        known = np.c_[across, up][np.isfinite(up)]
        return [f"{x.place(a)},{y.place(b)}" for a, b in known]

    drawn = [(style, label, points(across, up)) for style, label, across, up in parts]
    svg = render("curve.svg", title=title, x=x, y=y, parts=drawn)
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"


def laterality_curve(rows: list[LateralityRow], threshold: float) -> str:
    """The laterality index over thresholds."""
    columns = [(row.threshold, row.index, row.median, row.lower, row.upper) for row in rows]
    levels, index, median, lower, upper = np.array(columns, float).T
    parts = [
        ("band", "95% interval", np.r_[levels, levels[::-1]], np.r_[lower, upper[::-1]]),
        ("line", "posterior median", levels, median),
        ("dashed", "decision map", levels, index),
        ("rule", "saved", np.full(2, threshold), np.array([-1.0, 1])),
    ]
    x = Axis("threshold", (levels.min(), levels.max()), _ACROSS)
    return _picture("Laterality index", x, Axis("right ← index → left", (-1, 1), _UP), parts)


def lesion_curve(rows: list[CurvePoint], summary: Summary, lesion: LesionFindings) -> str:
    """Discoveries near the lesion against those in the whole brain."""
    brain, near = np.array([(p.brain_discoveries, p.near_lesion_discoveries) for p in rows]).T
    shown = brain <= max(4 * summary.discoveries, brain[len(brain) // 2])
    saved = np.full(2, summary.discoveries), np.full(2, lesion.discoveries_near)
    parts = [("line", "all thresholds", brain[shown], near[shown]), ("dot", "saved", *saved)]
    most = max(6, *brain[shown], summary.discoveries), max(6, *near[shown], lesion.discoveries_near)
    x = Axis("in the whole brain", (0, most[0]), _ACROSS)
    y = Axis(f"within {summary.lesion_margin:g} mm", (0, most[1]), _UP)
    return _picture("Discoveries near the lesion", x, y, parts)
