"""The areas rule where the answer is known: in noise, on planted blobs, and on fewer runs.

``bars`` is a function from a person to the bars for that person.
"""

import numpy as np

from dualres_bids.clinical.field import Field
from dualres_bids.model.areas import USUAL, find_areas
from dualres_bids.reports.fit.studies import markdown

from . import planted, scoring, visits
from .fits import evidence
from .unseen import share

MOST_GROWTH = 1.5


def field_of(own, bars):
    marks = find_areas(own, bars)
    maps = own.mean, own.sd, marks.support, np.ones(len(own.mean), bool), np.empty((0, 0))
    return Field(own.mask, own.affine, *maps, possible=marks.possible)


def marks_of(field, sign=1):
    return (field.activation >= USUAL) & (sign * field.mean > 0)


def _near(case, centre, radius):
    return np.linalg.norm(case.maps[0].volume.points - centre, axis=1) <= radius


class Controls:
    def __init__(self, library):
        def with_evidence(cases):
            return list(zip(cases, evidence(library, cases), strict=True))

        self._nulls = with_evidence(list(library.nulls()))
        self.nulls = [(case.name, own) for case, own in self._nulls]
        self._series = [with_evidence(cases) for cases in visits.one_and_four(library)]
        self._weak, self._twins = (
            [
                (*fitted, each.centres)
                for each, fitted in zip(some, with_evidence([e.case for e in some]), strict=True)
            ]
            for some in (list(planted.beside_strong(library)), list(planted.twins(library)))
        )

    def _weak_within(self, marks, without=None):
        """For each weak blob, whether ``marks(case, evidence)`` reach its centre."""
        return [
            marked[_near(case, centre, 4)].any()
            for case, own, centres in self._weak
            if case.name != without
            for marked in [marks(case, own)]
            for centre in centres
        ]

    def weak_found(self, bars, without=None):
        """For each weak blob, whether it is marked or possible."""

        def seen(case, own):
            field = field_of(own, bars(case.name))
            return marks_of(field) | (field.possible & (field.mean > 0))

        return self._weak_within(seen, without)

    def _twins_found(self, marks):
        """For each pair of blobs, whether both are marked; and whether they are also apart."""
        found = []
        for case, own, centres in self._twins:
            numbers = scoring.parts(marks(case, own), own.mask)
            for two in centres:
                a, b = (set(numbers[_near(case, centre, 2.5)]) - {0} for centre in two)
                found.append((bool(a and b), bool(a and b and not a & b)))
        return np.array(found).T

    def _growth(self, marks):
        """The median of each area's larger volume over its smaller, from one run and from four."""
        factors = []
        for series in self._series:
            four, *ones = (marks(*each) for each in series)
            for one in ones:
                numbers = scoring.parts(four | one, series[0][1].mask)
                small, large = np.sort([np.bincount(numbers, m)[1:] for m in (one, four)], axis=0)
                factors.extend(large[small > 0] / small[small > 0])
        return np.median(factors)

    def steady(self, bars):
        return self._growth(lambda _, own: marks_of(field_of(own, bars))) <= MOST_GROWTH

    def unmarked_nulls(self, bars):
        """For each null fit, whether it has no marks."""
        found = (field_of(own, bars(person)) for person, own in self.nulls)
        return [not any(marks_of(field, sign).any() for sign in (1, -1)) for field in found]

    def _column(self, marks):
        """The figures of ``marks(case, evidence, sign)``."""
        both, apart = self._twins_found(marks)
        return {
            "null fits without marks": [
                not any(marks(*each, sign).any() for sign in (1, -1)) for each in self._nulls
            ],
            "weak blobs that are marked": self._weak_within(marks),
            "weak blobs that are marked or possible": self._weak_within(marks),
            "twins that are both marked": both,
            "twins that are both marked, and apart": apart,
            "volume from one run and from four, median factor": self._growth(marks),
        }

    def table(self, rules, require):
        """A column for each of ``rules``, which are ``bars`` by name, and one for practice."""
        practice = self._column(lambda case, _, sign=1: scoring.practice(case.maps, sign))
        columns = {}
        for rule, bars in rules.items():

            def marks(case, own, sign=1, bars=bars):
                return marks_of(field_of(own, bars(case.name)), sign)

            columns[rule] = self._column(marks)
            columns[rule]["weak blobs that are marked or possible"] = self.weak_found(bars)
            quiet, _, weak, _, apart, growth = map(np.mean, columns[rule].values())
            require(quiet >= 0.95, f"95% of null fits without marks ({rule})")
            require(weak >= 0.9, f"90% of weak blobs marked or possible ({rule})")
            require(
                apart > practice["twins that are both marked, and apart"].mean(),
                f"more twins apart than with practice ({rule})",
            )
            require(growth <= MOST_GROWTH, f"a volume that holds from one run to four ({rule})")
        columns["practice"] = practice

        def cell(value):
            return share(value) if np.ndim(value) else f"{value:.2f}"

        return markdown(
            [{"": row} | {k: cell(own[row]) for k, own in columns.items()} for row in practice]
        )
