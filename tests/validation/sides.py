"""The side that a fit names, against that of the runs which it has not seen."""

import itertools

import numpy as np

from dualres_bids.clinical.laterality import Midline
from dualres_bids.clinical.sides import LateralityRegion, side_of
from dualres_bids.reports.fit.studies import markdown

from .cases import CONTRASTS, Case
from .fits import fields
from .unseen import THRESHOLD, share


def _regions(points, axis):
    """The sides of a plane across ``axis``: in the whole brain, and in each of six thirds."""
    sides = Midline(np.eye(3)[axis], points[:, axis].mean()).sides(points)
    yield sides
    for other in {0, 1, 2} - {axis}:
        third = np.digitize(points[:, other], np.quantile(points[:, other], [1 / 3, 2 / 3]))
        yield from (sides * (third == k) for k in range(3))


def sides(library):
    ready, runs = library.ready, ((1, 2), (3, 4), (4, 1), (2, 3))
    fits = fields(
        library,
        [Case(c, [ready(c, a, "fine"), ready(c, b, "coarse")]) for c in CONTRASTS for a, b in runs],
    )
    pairs = []
    for both, axis in itertools.product(zip(fits[::2], fits[1::2], strict=True), range(3)):
        for region in _regions(both[0].points, axis):
            a, b = (
                side_of(LateralityRegion("", region, covered=1.0), field, THRESHOLD)
                for field in both
            )
            pairs += [(axis, a, b), (axis, b, a)] * bool(a.side and b.side)
    rows = []
    for planes, axes in {"left and right": {0}, "the two other planes": {1, 2}}.items():
        for wording, firm in {"firm": True, "“probably”": False}.items():
            chosen = [(a, b) for axis, a, b in pairs if axis in axes and a.firm == firm]
            opposite = sum({a.side, b.side} == {"left", "right"} for a, b in chosen)
            gaps = np.abs([(a.mean - b.mean, a.index - b.index) for a, b in chosen]).mean(axis=0)
            rows.append(
                {
                    "halves": planes,
                    "the side was": wording,
                    "the unseen runs name the same": share([a.side == b.side for a, b in chosen]),
                    "the opposite": str(opposite),
                    "the mean index differs by": f"{gaps[0]:.2f}",
                    "the saved index by": f"{gaps[1]:.2f}",
                }
            )
    return markdown(rows)
