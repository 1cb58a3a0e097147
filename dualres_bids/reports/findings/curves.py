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

#: The left and the right end of the x axis in curve.svg, in pixels.
_X_ENDS = (62, 465)
#: The bottom and the top end of its y axis.
_Y_ENDS = (225, 45)
#: Ticks divide an axis into at most so many steps.
_MOST_STEPS = 6
#: An axis of voxel counts reaches at least this far, so that its ticks are whole numbers.
_SHORTEST_COUNT_AXIS = _MOST_STEPS


@dataclass(frozen=True)
class Axis:
    """An axis of a plot, which spans a range of ``values`` between two ``ends`` in pixels."""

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
        power = 10.0 ** math.floor(math.log10((high - low) / _MOST_STEPS))
        step = next(n * power for n in (1, 2, 5, 10) if (high - low) / (n * power) <= _MOST_STEPS)
        counts = range(math.ceil(low / step), math.floor(high / step) + 1)
        return [round(count * step, 6) for count in counts]


def _plot(title: str, x: Axis, y: Axis, curves: Sequence[tuple[str, str, Array, Array]]) -> str:
    """A plot as a data URI. Each curve is its CSS class in curve.svg, its label, its x and y."""

    def points(xs: Array, ys: Array) -> list[str]:
        finite = np.c_[xs, ys][np.isfinite(ys)]
        return [f"{x.place(x_value)},{y.place(y_value)}" for x_value, y_value in finite]

    parts = [(style, label, points(xs, ys)) for style, label, xs, ys in curves]
    svg = render("curve.svg", title=title, x=x, y=y, parts=parts)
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
    x = Axis("threshold", (levels.min(), levels.max()), _X_ENDS)
    return _plot("Laterality index", x, Axis("right ← index → left", (-1, 1), _Y_ENDS), parts)


def lesion_curve(rows: list[CurvePoint], summary: Summary, lesion: LesionFindings) -> str:
    """Discoveries near the lesion against those in the whole brain."""
    in_brain = np.array([row.brain_discoveries for row in rows])
    near = np.array([row.near_lesion_discoveries for row in rows])
    # The lowest thresholds mark so much that the saved one would vanish in a corner.
    shown = in_brain <= max(4 * summary.discoveries, in_brain[len(in_brain) // 2])
    curves = [
        ("line", "all thresholds", in_brain[shown], near[shown]),
        ("dot", "saved", np.full(2, summary.discoveries), np.full(2, lesion.discoveries_near)),
    ]
    x_limit = max(_SHORTEST_COUNT_AXIS, *in_brain[shown], summary.discoveries)
    y_limit = max(_SHORTEST_COUNT_AXIS, *near[shown], lesion.discoveries_near)
    x = Axis("in the whole brain", (0, x_limit), _X_ENDS)
    y = Axis(f"within {summary.lesion_margin:g} mm", (0, y_limit), _Y_ENDS)
    return _plot("Discoveries near the lesion", x, y, curves)
