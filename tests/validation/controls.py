"""The areas rule where the answer is known: in noise, on planted blobs, and on fewer runs.

Two kinds of function are passed around. ``thresholds_of(person)`` gives the `AreaThresholds` for
that person. ``marker(case, evidence, sign=1)`` gives a rule's marks (n,) of that sign in a fit.
"""

import numpy as np

from dualres_bids.clinical.field import Field
from dualres_bids.model.areas import DEFAULT_THRESHOLD, find_areas
from dualres_bids.reports.fit.studies import markdown

from . import fits, planted, scoring, visits
from .unseen import share

#: The factor by which an area's volume may typically differ between one run and four.
MAX_GROWTH = 1.5
#: A weak blob is found if a voxel this close to its centre is.
WEAK_BLOB_RADIUS_MM = 4
#: The same for one of two twins, which lie 10 mm apart.
TWIN_RADIUS_MM = 2.5

# The table's rows.
UNMARKED_NULLS = "null fits without marks"
WEAK_MARKED = "weak blobs that are marked"
WEAK_FOUND = "weak blobs that are marked or possible"
TWINS_MARKED = "twins that are both marked"
TWINS_APART = "twins that are both marked, and apart"
GROWTH = "volume from one run and from four, median factor"


def field_of(evidence, thresholds):
    """The `Field` that the areas rule gives with these thresholds. It has no draws."""
    marks = find_areas(evidence, thresholds)
    observed = np.ones(len(evidence.mean), bool)
    no_draws = np.empty((0, 0))
    maps = (evidence.mean, evidence.sd, marks.support, observed, no_draws)
    return Field(evidence.mask, evidence.affine, *maps, possible=marks.possible)


def marks_of(field, sign=1):
    """The marks (n,) of this sign at the default penalties."""
    return (field.activation >= DEFAULT_THRESHOLD) & (sign * field.mean > 0)


def _areas_marker(thresholds_of):
    def marker(case, evidence, sign=1):
        return marks_of(field_of(evidence, thresholds_of(case.name)), sign)

    return marker


def _practice_marker(case, _evidence, sign=1):
    return scoring.practice(case.maps, sign)


def _near(case, centre, radius):
    """The voxels (n,) of a case within ``radius`` mm of the ``centre``."""
    return np.linalg.norm(case.maps[0].volume.points - centre, axis=1) <= radius


def _fitted(library, cases):
    """Each case, with the evidence of its fit."""
    return list(zip(cases, fits.evidence(library, cases), strict=True))


def _fitted_blobs(library, plantings):
    """Each planting's case, the evidence of its fit, and the centres of its blobs."""
    fitted = _fitted(library, [planting.case for planting in plantings])
    return [
        (case, evidence, planting.centres)
        for planting, (case, evidence) in zip(plantings, fitted, strict=True)
    ]


class Controls:
    """The fits of all controls. ``nulls`` has the person and the evidence of each null fit."""

    def __init__(self, library):
        self._nulls = _fitted(library, list(library.nulls()))
        self.nulls = [(case.name, evidence) for case, evidence in self._nulls]
        self._series = [_fitted(library, cases) for cases in visits.one_and_four(library)]
        self._weak = _fitted_blobs(library, list(planted.beside_strong(library)))
        self._twins = _fitted_blobs(library, list(planted.twins(library)))

    def _weak_marked(self, marker, without=None):
        """For each weak blob, but those in the person ``without``, whether its centre is marked."""
        is_marked = []
        for case, evidence, centres in self._weak:
            if case.name != without:
                marked = marker(case, evidence)
                for centre in centres:
                    is_marked.append(marked[_near(case, centre, WEAK_BLOB_RADIUS_MM)].any())
        return is_marked

    def weak_found(self, thresholds_of, without=None):
        """For each weak blob, whether it is marked or possible."""

        def marked_or_possible(case, evidence):
            field = field_of(evidence, thresholds_of(case.name))
            return marks_of(field) | (field.possible & (field.mean > 0))

        return self._weak_marked(marked_or_possible, without)

    def _twins_marked(self, marker):
        """For each pair of blobs, whether both are marked; and whether they are also apart."""
        rows = []
        for case, evidence, centres in self._twins:
            clusters = scoring.parts(marker(case, evidence), evidence.mask)
            for first_centre, second_centre in centres:
                first = set(clusters[_near(case, first_centre, TWIN_RADIUS_MM)]) - {0}
                second = set(clusters[_near(case, second_centre, TWIN_RADIUS_MM)]) - {0}
                both = bool(first and second)
                rows.append((both, both and first.isdisjoint(second)))
        return np.array(rows).T

    def _growth(self, marker):
        """The median of each area's larger volume over its smaller, from one run and from four."""
        factors = []
        for series in self._series:
            mask = series[0][1].mask
            of_four, *of_single_runs = (marker(case, evidence) for case, evidence in series)
            for of_one in of_single_runs:
                clusters = scoring.parts(of_four | of_one, mask)
                sizes = [np.bincount(clusters, marked)[1:] for marked in (of_one, of_four)]
                small, large = np.sort(sizes, axis=0)
                factors.extend(large[small > 0] / small[small > 0])
        return np.median(factors)

    def is_steady(self, thresholds):
        """Whether areas keep their volume from one run to four, with these thresholds."""
        return self._growth(_areas_marker(lambda _: thresholds)) <= MAX_GROWTH

    def _unmarked_nulls(self, marker):
        return [
            not any(marker(case, evidence, sign).any() for sign in (1, -1))
            for case, evidence in self._nulls
        ]

    def unmarked_nulls(self, thresholds_of):
        """For each null fit, whether the areas rule leaves it without marks."""
        return self._unmarked_nulls(_areas_marker(thresholds_of))

    def _column(self, marker):
        """A rule's figures by row, as if it had no possible tissue."""
        both, apart = self._twins_marked(marker)
        weak_marked = self._weak_marked(marker)
        return {
            UNMARKED_NULLS: self._unmarked_nulls(marker),
            WEAK_MARKED: weak_marked,
            WEAK_FOUND: weak_marked,
            TWINS_MARKED: both,
            TWINS_APART: apart,
            GROWTH: self._growth(marker),
        }

    def table(self, rules, require):
        """A column for each of ``rules``, which has each ``thresholds_of`` by name; and practice's.

        ``require(is_met, claim)`` is told of each target.
        """
        practice = self._column(_practice_marker)
        columns = {}
        for rule, thresholds_of in rules.items():
            column = self._column(_areas_marker(thresholds_of))
            column[WEAK_FOUND] = self.weak_found(thresholds_of)
            columns[rule] = column
            means = {row: np.mean(values) for row, values in column.items()}
            require(means[UNMARKED_NULLS] >= 0.95, f"95% of null fits without marks ({rule})")
            require(means[WEAK_FOUND] >= 0.9, f"90% of weak blobs marked or possible ({rule})")
            require(
                means[TWINS_APART] > practice[TWINS_APART].mean(),
                f"more twins apart than with practice ({rule})",
            )
            require(
                means[GROWTH] <= MAX_GROWTH, f"a volume that holds from one run to four ({rule})"
            )
        columns["practice"] = practice

        def cell(value):
            return share(value) if np.ndim(value) else f"{value:.2f}"

        rows = [
            {"": row} | {rule: cell(column[row]) for rule, column in columns.items()}
            for row in practice
        ]
        return markdown(rows)
