"""The bars of the areas rule, chosen from a grid with one person left out."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np

from dualres_bids.model.areas import AreaThresholds, margin_of_sign, margins

from .agreement import BETTER, TARGETS, average
from .fits import in_parallel

#: What decides whether a sign has areas; and what decides which, and how far they reach.
GATES = {"first": (5.0, 5.3, 5.6), "height": (2.15, 2.45, 2.75)}
SHAPES = {
    "later": (4.2, 4.5, 4.8),
    "floor": (0.2, 0.35, 0.5),
    "spreads": (1.5, 1.8, 2.1),
    "share": (0.15, 0.3),
}
#: The share of null fits that may have marks. The target of 5% needs room for a new person.
MOST_NULLS = 0.03
#: A lead over practice counts up to this much, so that no measure can buy another.
ENOUGH = 0.03


def _settings(grid):
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


CANDIDATES = [
    AreaThresholds(**shape, **gate) for shape in _settings(SHAPES) for gate in _settings(GATES)
]


def _marks(evidence, sign):
    """The marks (n,) under each of the `CANDIDATES`. Those that differ in a gate share the rest."""
    for shape in _settings(SHAPES):
        marked = None
        for bars in (AreaThresholds(**shape, **gate) for gate in _settings(GATES)):
            if margin_of_sign(evidence, sign, bars) < 1:
                yield np.zeros(len(evidence.mean), bool)
            else:
                marked = margins(evidence, sign, bars) >= 1 if marked is None else marked
                yield marked


def _measures(trial):
    known, rows = {}, []
    for marks in zip(*(_marks(each, 1) for each in trial.evidence), strict=True):
        key = np.packbits(marks).tobytes()
        if key not in known:
            known[key] = trial.judge.measures(marks)
        rows.append(known[key])
    return rows


def _has_marks(evidence):
    return [
        a.any() or b.any() for a, b in zip(*(_marks(evidence, s) for s in (1, -1)), strict=True)
    ]


class Tuning:
    """``nulls`` has a person and the evidence of each null fit.

    ``targeted`` says which of the trials the `TARGETS` are set on. ``steady(bars)`` says whether
    that person's areas keep their volume from one run to four.
    """

    def __init__(self, trials, nulls, targeted, steady):
        self.targeted, self.steady = np.array(targeted), cache(steady)
        self.people = np.array([trial.person for trial in trials])
        self.practice = np.array([t.judge.measures(t.judge.practice()) for t in trials])
        self.measures = np.array(in_parallel(_measures, trials))
        self.null_people = np.array([person for person, _ in nulls])
        self.marked_nulls = np.array(in_parallel(_has_marks, [each for _, each in nulls]))

    def best_without(self, person):
        """The bars that do best against practice on everyone else, and meet their targets.

        The whole runs and the pieces of runs count alike, as they do in the targets.
        """
        merit = np.where(
            self.marked_nulls[self.null_people != person].mean(axis=0) <= MOST_NULLS, 0, -np.inf
        )
        for group in (self.people == "repeats", self.people != "repeats"):
            if (chosen := group & (self.people != person)).any():
                own, practice = average(self.measures[chosen]), average(self.practice[chosen])
                merit += np.minimum((own - practice)[:, :4] * BETTER, ENOUGH).sum(axis=1)
                merit[own[:, 5] > 2 * practice[5]] = -np.inf
        if not (chosen := self.targeted & (self.people != person)).any():
            return CANDIDATES[np.nanargmax(merit)]
        short = (average(self.measures[chosen])[:, :4] - TARGETS) * BETTER < 0
        merit[short.any(axis=1)] = -np.inf
        ranked = (CANDIDATES[k] for k in np.argsort(-merit, kind="stable") if np.isfinite(merit[k]))
        return next(filter(self.steady, ranked))


def with_possible(bars, finds):
    """The highest score for possible tissue at which ``finds(bars)`` is 93% or more, for room."""
    options = [replace(bars, possible=score) for score in (4.4, 4.1, 3.8, 3.5, 3.2)]
    return next((each for each in options if finds(each) >= 0.93), options[-1])
