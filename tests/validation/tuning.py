"""The thresholds of the areas rule, chosen from a grid with one person left out.

*Practice* is smoothing and a threshold, and a *null fit* is one of a design that nobody followed.
docs/evidence/marks.md defines the measures, and describes this search beside its table.
"""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np

from dualres_bids.model.areas import AreaThresholds, area_margins, sign_margin

from .agreement import BETTER, MEASURES, TARGETS, average
from .fits import in_parallel

#: The grid of the thresholds that decide whether a sign has any area.
SIGN_GRID = {"sign_score": (5.0, 5.3, 5.6), "sign_height": (2.15, 2.45, 2.75)}
#: The grid of those that decide which areas exist, and how far they reach.
AREA_GRID = {
    "seed_score": (4.2, 4.5, 4.8),
    "floor_intercept": (0.2, 0.35, 0.5),
    "floor_slope": (1.5, 1.8, 2.1),
    "peak_share": (0.15, 0.3),
}
#: The scores for possible tissue, the strictest first.
POSSIBLE_SCORES = (4.4, 4.1, 3.8, 3.5, 3.2)
#: The share of null fits that may have marks. The target of 5% needs room for a new person.
MAX_MARKED_NULLS = 0.03
#: The share of weak blobs that must be at least possible. The target of 90% needs such room too.
MIN_WEAK_FOUND = 0.93
#: A lead over practice counts up to this much, so that no measure can buy another.
MAX_LEAD = 0.03
#: The marks may have this many times the volume of practice's.
MAX_VOLUME_RATIO = 2
#: Among the `MEASURES`, the place of those that have targets.
TARGETED = slice(len(TARGETS))
#: Among the `MEASURES`, the place of the marked volume.
VOLUME = MEASURES.index("ml")


def _settings(grid):
    """Each combination of the grid's values, as keyword arguments."""
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


CANDIDATES = [
    AreaThresholds(**area_setting, **sign_setting)
    for area_setting in _settings(AREA_GRID)
    for sign_setting in _settings(SIGN_GRID)
]


def _marks(evidence, sign):
    """The marks (n,) of this sign under each of the `CANDIDATES` in turn.

    The areas are grown only once for all candidates that differ in the `SIGN_GRID` alone.
    """
    for area_setting in _settings(AREA_GRID):
        marked = None
        for sign_setting in _settings(SIGN_GRID):
            thresholds = AreaThresholds(**area_setting, **sign_setting)
            if sign_margin(evidence, sign, thresholds) < 1:
                yield np.zeros(len(evidence.mean), bool)
                continue
            if marked is None:
                marked = area_margins(evidence, sign, thresholds) >= 1
            yield marked


def _measures(trial):
    """The `MEASURES` of a pair of visits under each candidate. Equal marks are measured once."""
    by_marks = {}
    rows = []
    for marks in zip(*(_marks(evidence, 1) for evidence in trial.evidence), strict=True):
        key = np.packbits(marks).tobytes()
        if key not in by_marks:
            by_marks[key] = trial.judge.measures(marks)
        rows.append(by_marks[key])
    return rows


def _has_marks(evidence):
    """For each candidate, whether it marks anything of either sign."""
    both_signs = zip(_marks(evidence, 1), _marks(evidence, -1), strict=True)
    return [activated.any() or deactivated.any() for activated, deactivated in both_signs]


class Tuning:
    """How each of the `CANDIDATES` does on the ``trials``, and on the ``nulls``.

    ``nulls`` has the person and the evidence of each null fit. ``targeted`` says which of the
    trials the `TARGETS` are set on. ``is_steady(thresholds)`` says whether the areas of the
    repeated runs keep their volume from one run to four.
    """

    def __init__(self, trials, nulls, targeted, is_steady):
        self.targeted = np.array(targeted)
        self.is_steady = cache(is_steady)
        self.people = np.array([trial.person for trial in trials])
        self.practice = np.array([trial.judge.measures(trial.judge.practice()) for trial in trials])
        self.measures = np.array(in_parallel(_measures, trials))
        self.null_people = np.array([person for person, _ in nulls])
        self.marked_nulls = np.array(in_parallel(_has_marks, [evidence for _, evidence in nulls]))

    def _merit_without(self, person):
        """Each candidate's lead over practice on everyone else.

        It is minus infinity if the candidate marks too many null fits, or too much tissue. The
        whole runs and the pieces of runs count alike, as they do in the targets.
        """
        marked_share = self.marked_nulls[self.null_people != person].mean(axis=0)
        merit = np.where(marked_share <= MAX_MARKED_NULLS, 0, -np.inf)
        for group in (self.people == "repeats", self.people != "repeats"):
            trials = group & (self.people != person)
            if trials.any():
                measures = average(self.measures[trials])
                practice = average(self.practice[trials])
                lead = (measures - practice)[:, TARGETED] * BETTER
                merit += np.minimum(lead, MAX_LEAD).sum(axis=1)
                merit[measures[:, VOLUME] > MAX_VOLUME_RATIO * practice[VOLUME]] = -np.inf
        return merit

    def best_without(self, person):
        """The thresholds that do best against practice on everyone else, and meet their targets."""
        merit = self._merit_without(person)
        trials = self.targeted & (self.people != person)
        if not trials.any():
            return CANDIDATES[np.nanargmax(merit)]
        misses_target = (average(self.measures[trials])[:, TARGETED] - TARGETS) * BETTER < 0
        merit[misses_target.any(axis=1)] = -np.inf
        ranked = (CANDIDATES[k] for k in np.argsort(-merit, kind="stable") if np.isfinite(merit[k]))
        return next(filter(self.is_steady, ranked))


def with_possible_score(thresholds, share_found):
    """The ``thresholds``, with the highest score for possible tissue that finds enough weak blobs.

    ``share_found(thresholds)`` is the share that they find. If no score does, the lowest is taken.
    """
    for score in POSSIBLE_SCORES:
        candidate = replace(thresholds, possible_score=score)
        if share_found(candidate) >= MIN_WEAK_FOUND:
            break
    return candidate
