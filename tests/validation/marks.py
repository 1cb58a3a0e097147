"""The marks and the distance, judged by another visit, by noise and by planted responses.

Each table's method also notes in ``missed`` the targets that it does not meet.
"""

import itertools
from dataclasses import asdict, dataclass, replace

import numpy as np

from dualres_bids.clinical.lesion import SLACK_MM, range_tissue
from dualres_bids.model.areas import AreaThresholds
from dualres_bids.reports.fit.studies import markdown

from . import scoring, visits
from .agreement import BETTER, MEASURES, TARGETS, Judge, average
from .centres import centre_shifts, summary
from .controls import Controls, field_of, marks_of
from .fits import evidence, fields
from .peers import PEERS, Peers
from .tuning import Tuning, with_possible
from .unseen import share

LEFT_OUT, SHIPPED = "areas, person left out", "areas, as shipped"
#: The groups of the targets.
TARGET, OTHERS = "repeats, runs (1, 2) and (3, 4)", "the four other people"
#: The group, rule and measure of the figures that have no target. The manual's table guards them.
UNTARGETED = {
    (TARGET, LEFT_OUT, "Dice"),
    (TARGET, LEFT_OUT, "found"),
    (TARGET, LEFT_OUT, "contradicted"),
    (OTHERS, LEFT_OUT, "Dice"),
    (OTHERS, SHIPPED, "Dice"),
}


@dataclass(frozen=True)
class Trial:
    """A pair of visits in some ``groups``, with each one's evidence and its relative rule."""

    person: str
    groups: tuple
    judge: Judge
    evidence: list
    relative: list


def _trials(library):
    groups = {
        TARGET: list(visits.repeats(library)),
        "repeats, the other deals": list(visits.repeats(library, visits.DEALS[1:])),
        OTHERS: list(visits.pieces(library)),
    }
    for (name, pairs), measured in itertools.product(groups.items(), (False, True)):
        cases = [visit.case for pair in pairs for visit in pair.both]
        own = evidence(library, cases, measured)
        relative = fields(library, cases, measured=measured, rule="relative")
        for k, pair in enumerate(pairs):
            names = (name, pair.person) if name == OTHERS else (name,)
            if name == TARGET and measured:
                names = ("the same, noise measured",)
            both = slice(2 * k, 2 * k + 2)
            yield Trial(pair.person, names, Judge(pair), own[both], relative[both])


def _cells(values):
    forms = "{:.2f}", "{:.0%}", "{:.0%}", "{:.0%}", "{:.1f}", "{:.1f}"
    cells = zip(MEASURES, forms, values, strict=True)
    return {name: "" if np.isnan(value) else form.format(value) for name, form, value in cells}


def _peer_row(rule, unmarked_nulls, agreements):
    """A cell has a figure for each group's `MEASURES` in ``agreements``."""
    groups = [_cells(values) for values in agreements]
    cells = {name: " / ".join(group[name] or "none" for group in groups) for name in MEASURES}
    return {"rule": rule, "null fits without marks": share(unmarked_nulls), **cells}


class Marks:
    def __init__(self, library):
        self.library, self.missed = library, []
        self.trials = list(_trials(library))
        self._controls = Controls(library)
        targeted = [TARGET in trial.groups for trial in self.trials]
        tuning = Tuning(self.trials, self._controls.nulls, targeted, self._controls.steady)
        self.chosen = {
            person: with_possible(
                tuning.best_without(person),
                lambda bars, person=person: np.mean(
                    self._controls.weak_found(lambda _: bars, without=person)
                ),
            )
            for person in [*dict(self._controls.nulls), "nobody"]
        }
        self.bars = {LEFT_OUT: self.chosen.get, SHIPPED: lambda person: AreaThresholds()}
        self.fields = {
            rule: [[field_of(each, bars(t.person)) for each in t.evidence] for t in self.trials]
            for rule, bars in self.bars.items()
        }
        self.fields["relative"] = [trial.relative for trial in self.trials]

    def require(self, met, claim):
        if not met:
            self.missed.append(f"Not met: {claim}")

    def _members(self):
        """Each group's trials, by their numbers."""
        names = dict.fromkeys(name for trial in self.trials for name in trial.groups)
        return {n: [k for k, t in enumerate(self.trials) if n in t.groups] for n in names}

    def _agreement(self, rule, members, sign=1):
        def marks(k):
            if rule == "practice":
                return self.trials[k].judge.practice(sign)
            return [marks_of(field, sign) for field in self.fields[rule][k]]

        return average([self.trials[k].judge.measures(marks(k), sign) for k in members])

    def bars_chosen(self):
        self.require(
            self.chosen["nobody"] == AreaThresholds(), "the shipped bars are the best on everyone"
        )
        return markdown([{"left out": who, **asdict(bars)} for who, bars in self.chosen.items()])

    def marks(self):
        rows = []
        for group, members in self._members().items():
            main = group in (TARGET, OTHERS)
            rules = ("relative", "practice", LEFT_OUT, SHIPPED) if main else ("practice", LEFT_OUT)
            found = {rule: self._agreement(rule, members) for rule in rules}
            for rule, values in found.items():
                rows.append({"visits": group if rule == rules[0] else "", "rule": rule})
                rows[-1] |= _cells(values)
            goal = TARGETS if group == TARGET else found["practice"][:4]
            for rule in self.bars if main else ():
                own = found[rule]
                self.require(own[5] <= 2 * found["practice"][5], f"the volume on {group} ({rule})")
                for name, value, bar, better in zip(MEASURES, own, goal, BETTER, strict=False):
                    if (group, rule, name) in UNTARGETED:
                        continue
                    claim = f"{name} of {bar:.3f} on {group} ({rule}: {value:.3f})"
                    self.require(better * (value - bar) >= 0, claim)
        return markdown(rows)

    def deactivation(self):
        members, rules = self._members(), ("relative", "practice", LEFT_OUT)
        return markdown(
            [
                {"visits": group if rule == rules[0] else "", "rule": rule}
                | _cells(self._agreement(rule, members[group], -1))
                for group, rule in itertools.product((TARGET, OTHERS), rules)
            ]
        )

    def sharpness(self):
        """The other visit's unsmoothed z in the marks, and in as many voxels of a smoothed map."""
        rows, members, widths = [], self._members(), (3, 4, 6, 8)
        for group, rule in itertools.product((TARGET, OTHERS), self.bars):
            found = []
            for k in members[group]:
                both = self.trials[k].judge.visits.both
                for field, own, other in zip(self.fields[rule][k], both, both[::-1], strict=True):
                    if (marked := marks_of(field)).any():
                        truth = scoring.smoothed(other.judges, 0)
                        ranks = (np.argsort(-scoring.smoothed(own.case.maps, w)) for w in widths)
                        tops = (truth[rank[: marked.sum()]].mean() for rank in ranks)
                        found.append([truth[marked].mean(), *tops])
            own, *smooth = np.mean(found, axis=0)
            self.require(own > max(smooth), f"more z than smoothing's on {group} ({rule})")
            cells = {f"smoothing, {w} mm": f"{z:.2f}" for w, z in zip(widths, smooth, strict=True)}
            rows.append({"visits": group, "rule": rule, "the marks": f"{own:.2f}", **cells})
        return markdown(rows)

    def peers(self):
        groups = [self._members()[group] for group in (TARGET, OTHERS)]
        pairs = [self.trials[k].judge.visits for members in groups for k in members]
        peers = Peers(pairs, list(self.library.nulls()))

        def agreement(name, strict, members):
            judges = (self.trials[k].judge for k in members)
            return average([j.measures(peers.marks(name, strict, j.visits)) for j in judges])

        unmarked = self._controls.unmarked_nulls(self.bars[LEFT_OUT])
        found = [self._agreement(LEFT_OUT, members) for members in groups]
        rows = [_peer_row(LEFT_OUT, unmarked, found)]
        for strict, name in itertools.product((False, True), PEERS):
            found = [agreement(name, strict, members) for members in groups]
            rule = f"{name}, {'strict' if strict else 'usual'}"
            rows.append(_peer_row(rule, peers.unmarked_nulls(name, strict), found))
        return markdown(rows)

    def _centre_shifts(self, rule, k):
        """For each visit of a trial, how far its areas lie from the other's."""
        judge = self.trials[k].judge
        both = self.fields[LEFT_OUT][k]
        if rule == "practice":
            scores = [scoring.score(visit.case.maps) for visit in judge.visits.both]
            both = [replace(field, mean=z) for field, z in zip(both, scores, strict=True)]
            marks = judge.practice()
        else:
            marks = [marks_of(field) for field in both]
        first, second = zip(both, marks, strict=True)
        return centre_shifts(*first, *second), centre_shifts(*second, *first)

    def centres(self):
        rows = []
        members = self._members()
        for group, rule in itertools.product((TARGET, OTHERS), (LEFT_OUT, "practice")):
            shifts = [each for k in members[group] for each in self._centre_shifts(rule, k)]
            label = {"visits": group if rule == LEFT_OUT else "", "rule": rule}
            rows.append(label | summary(shifts))
        return markdown(rows)

    def controls(self):
        return self._controls.table(self.bars, self.require)

    def _ranges(self, k):
        """For each visit of a trial: what holds, the width, the open share, and the alerts."""
        judge, both = self.trials[k].judge, self.fields[LEFT_OUT][k]
        nearest = [judge.distances(marks_of(field)) for field in both]
        places = np.minimum(*nearest) < 20
        for field, other in zip(both, nearest[::-1], strict=True) if places.any() else ():
            widest, core = map(judge.distances, range_tissue(field, marks_of(field)))
            least, most = np.maximum(widest - SLACK_MM, 0)[places], core[places] + SLACK_MM
            held = (least <= other[places]) & (other[places] <= most)
            widths = (most - least)[np.isfinite(most)]
            width = np.median(widths) if len(widths) else np.nan
            yield held.mean(), width, np.isinf(most).mean(), (widest <= 10).mean()

    def distance(self):
        rows = []
        for group, members in self._members().items():
            if not (found := [row for k in members for row in self._ranges(k)]):
                continue
            held, width, unbounded, alerts = average(found)
            if group in (TARGET, OTHERS):
                self.require(held >= 0.9, f"a range that holds on {group} ({held:.3f})")
            rows.append(
                {
                    "visits": group,
                    "the range holds": f"{held:.0%}",
                    "median width, mm": "" if np.isnan(width) else f"{width:.0f}",
                    "no upper end": f"{unbounded:.0%}",
                    "all places with marked or possible tissue within 10 mm": f"{alerts:.0%}",
                }
            )
        return markdown(rows)
