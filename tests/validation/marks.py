"""The marks and the distance, judged by another visit, by noise and by planted responses.

Each public method of `Marks` makes the table of its name in docs/evidence/marks.md, which defines a
visit and the measures. It also notes in ``missed`` the targets that it does not meet.
"""

import itertools
from dataclasses import dataclass, replace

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
from .tuning import MAX_VOLUME_RATIO, TARGETED, VOLUME, Tuning, with_possible_score
from .unseen import share

#: The areas rule with the thresholds that were chosen without the person.
LEFT_OUT = "areas, person left out"
#: The areas rule with the package's thresholds.
SHIPPED = "areas, as shipped"
#: The group of visits on which the `TARGETS` are set.
REPEATS = "repeats, runs (1, 2) and (3, 4)"
#: The group on which the marks must do as well as practice's.
OTHERS = "the four other people"
#: The group, rule and measure of the figures that have no target. The manual's table guards them.
UNTARGETED = {
    (REPEATS, LEFT_OUT, "Dice"),
    (REPEATS, LEFT_OUT, "found"),
    (REPEATS, LEFT_OUT, "contradicted"),
    (OTHERS, LEFT_OUT, "Dice"),
    (OTHERS, SHIPPED, "Dice"),
}
#: The widths of the smoothing that the marks' sharpness is compared with.
SMOOTHING_FWHMS_MM = (3, 4, 6, 8)
#: A lesion's place counts if either visit's activation is nearer than this.
NEAR_LESION_MM = 20


@dataclass(frozen=True)
class Trial:
    """A pair of visits, and the ``groups`` of the tables that it belongs to.

    For each visit, ``evidence`` has what the areas rule reads, and ``relative`` has the `Field`
    under the relative rule.
    """

    person: str
    groups: tuple
    judge: Judge
    evidence: list
    relative: list


def _trials(library):
    """Each pair of visits twice: fitted from its z maps alone, and with its noise measured."""
    pairs_by_group = {
        REPEATS: list(visits.repeats(library)),
        "repeats, the other deals": list(visits.repeats(library, visits.DEALS[1:])),
        OTHERS: list(visits.pieces(library)),
    }
    for (group, pairs), measured in itertools.product(pairs_by_group.items(), (False, True)):
        cases = [visit.case for pair in pairs for visit in pair.both]
        evidences = evidence(library, cases, measured)
        relative = fields(library, cases, measured=measured, rule="relative")
        for k, pair in enumerate(pairs):
            if group == OTHERS:
                groups = (group, pair.person)
            elif group == REPEATS and measured:
                groups = ("the same, noise measured",)
            else:
                groups = (group,)
            both = slice(2 * k, 2 * k + 2)
            yield Trial(pair.person, groups, Judge(pair), evidences[both], relative[both])


def _cells(values):
    """The cell of each of the `MEASURES`, which is empty if that is undefined."""
    forms = ("{:.2f}", "{:.0%}", "{:.0%}", "{:.0%}", "{:.1f}", "{:.1f}")
    cells = zip(MEASURES, forms, values, strict=True)
    return {name: "" if np.isnan(value) else form.format(value) for name, form, value in cells}


def _peer_row(rule, unmarked_nulls, agreements):
    """A rule's row among the peers. ``agreements`` has the `MEASURES` of each group of visits."""
    groups = [_cells(values) for values in agreements]
    cells = {name: " / ".join(group[name] or "none" for group in groups) for name in MEASURES}
    return {"rule": rule, "null fits without marks": share(unmarked_nulls), **cells}


def _unseen_z(marked, visit, other_visit):
    """The other visit's mean z in the marks, and in as many top voxels of each smoothed map."""
    truth = scoring.smoothed(other_visit.judges, 0)
    means = [truth[marked].mean()]
    for fwhm in SMOOTHING_FWHMS_MM:
        ranked = np.argsort(-scoring.smoothed(visit.case.maps, fwhm))
        means.append(truth[ranked[: marked.sum()]].mean())
    return means


class Marks:
    """The fits of all trials and controls, and the thresholds that the tuning chooses on them."""

    def __init__(self, library):
        self.library = library
        self.missed = []
        self.trials = list(_trials(library))
        self._controls = Controls(library)
        targeted = [REPEATS in trial.groups for trial in self.trials]
        tuning = Tuning(self.trials, self._controls.nulls, targeted, self._controls.is_steady)
        people = dict.fromkeys(person for person, _ in self._controls.nulls)
        #: The thresholds, by the person who was left out in choosing them.
        self.chosen = {person: self._choose(tuning, person) for person in [*people, "nobody"]}
        #: For each form of the areas rule, the function that gives a person's thresholds.
        self.rules = {LEFT_OUT: self.chosen.get, SHIPPED: lambda person: AreaThresholds()}
        #: For each rule and each trial, the `Field` of both visits.
        self.fields = {"relative": [trial.relative for trial in self.trials]}
        for rule, thresholds_of in self.rules.items():
            self.fields[rule] = [
                [field_of(visit, thresholds_of(trial.person)) for visit in trial.evidence]
                for trial in self.trials
            ]

    def _choose(self, tuning, left_out):
        def share_found(thresholds):
            return np.mean(self._controls.weak_found(lambda _: thresholds, without=left_out))

        return with_possible_score(tuning.best_without(left_out), share_found)

    def _require(self, is_met, claim):
        if not is_met:
            self.missed.append(f"Not met: {claim}")

    def _members(self):
        """The numbers of each group's trials."""
        members = {}
        for k, trial in enumerate(self.trials):
            for group in trial.groups:
                members.setdefault(group, []).append(k)
        return members

    def _agreement(self, rule, members, sign=1):
        """A rule's `MEASURES`, averaged over the trials with the numbers ``members``."""

        def marks(k):
            if rule == "practice":
                return self.trials[k].judge.practice(sign)
            return [marks_of(field, sign) for field in self.fields[rule][k]]

        return average([self.trials[k].judge.measures(marks(k), sign) for k in members])

    def thresholds_chosen(self):
        """The thresholds that the tuning chooses with each person left out."""
        self._require(
            self.chosen["nobody"] == AreaThresholds(),
            "the shipped thresholds are the best on everyone",
        )
        rows = []
        for person, thresholds in self.chosen.items():
            cells = {name.replace("_", " "): value for name, value in vars(thresholds).items()}
            rows.append({"left out": person, **cells})
        return markdown(rows)

    def _require_targets(self, group, rule, measures, practice):
        """Hold a rule's ``measures`` to the `TARGETS`, or for the other people to practice's."""
        is_small = measures[VOLUME] <= MAX_VOLUME_RATIO * practice[VOLUME]
        self._require(is_small, f"the volume on {group} ({rule})")
        targets = TARGETS if group == REPEATS else practice[TARGETED]
        for name, value, target, better in zip(MEASURES, measures, targets, BETTER, strict=False):
            if (group, rule, name) not in UNTARGETED:
                claim = f"{name} of {target:.3f} on {group} ({rule}: {value:.3f})"
                self._require(better * (value - target) >= 0, claim)

    def marks(self):
        """How well two visits' activated marks agree, under each rule."""
        rows = []
        for group, members in self._members().items():
            has_targets = group in (REPEATS, OTHERS)
            if has_targets:
                rules = ("relative", "practice", LEFT_OUT, SHIPPED)
            else:
                rules = ("practice", LEFT_OUT)
            measures = {rule: self._agreement(rule, members) for rule in rules}
            for rule in rules:
                label = {"visits": group if rule == rules[0] else "", "rule": rule}
                rows.append(label | _cells(measures[rule]))
            if has_targets:
                for rule in self.rules:
                    self._require_targets(group, rule, measures[rule], measures["practice"])
        return markdown(rows)

    def deactivation(self):
        """How well two visits' deactivated marks agree."""
        members = self._members()
        rules = ("relative", "practice", LEFT_OUT)
        rows = []
        for group, rule in itertools.product((REPEATS, OTHERS), rules):
            label = {"visits": group if rule == rules[0] else "", "rule": rule}
            rows.append(label | _cells(self._agreement(rule, members[group], -1)))
        return markdown(rows)

    def sharpness(self):
        """The other visit's unsmoothed z in the marks, and in as many voxels of a smoothed map."""
        members = self._members()
        rows = []
        for group, rule in itertools.product((REPEATS, OTHERS), self.rules):
            unseen = []
            for k in members[group]:
                both = self.trials[k].judge.visits.both
                for field, visit, other in zip(self.fields[rule][k], both, both[::-1], strict=True):
                    marked = marks_of(field)
                    if marked.any():
                        unseen.append(_unseen_z(marked, visit, other))
            in_marks, *in_smoothed = np.mean(unseen, axis=0)
            is_sharper = in_marks > max(in_smoothed)
            self._require(is_sharper, f"more z than smoothing's on {group} ({rule})")
            row = {"visits": group, "rule": rule, "the marks": f"{in_marks:.2f}"}
            for fwhm, z in zip(SMOOTHING_FWHMS_MM, in_smoothed, strict=True):
                row[f"smoothing, {fwhm} mm"] = f"{z:.2f}"
            rows.append(row)
        return markdown(rows)

    def peers(self):
        """The areas rule beside the published methods, in their usual and their strict forms."""
        groups = [self._members()[group] for group in (REPEATS, OTHERS)]
        pairs = [self.trials[k].judge.visits for members in groups for k in members]
        peers = Peers(pairs, list(self.library.nulls()))

        def peer_agreement(name, strict, members):
            judges = (self.trials[k].judge for k in members)
            return average(
                [judge.measures(peers.marks(name, strict, judge.visits)) for judge in judges]
            )

        unmarked = self._controls.unmarked_nulls(self.rules[LEFT_OUT])
        agreements = [self._agreement(LEFT_OUT, members) for members in groups]
        rows = [_peer_row(LEFT_OUT, unmarked, agreements)]
        for strict, name in itertools.product((False, True), PEERS):
            agreements = [peer_agreement(name, strict, members) for members in groups]
            rule = f"{name}, {'strict' if strict else 'usual'}"
            rows.append(_peer_row(rule, peers.unmarked_nulls(name, strict), agreements))
        return markdown(rows)

    def _centre_shifts(self, rule, k):
        """For each visit of trial ``k``, how far its areas lie from the other's."""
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
        """How far an area's centre moves from one visit to the other."""
        rows = []
        members = self._members()
        for group, rule in itertools.product((REPEATS, OTHERS), (LEFT_OUT, "practice")):
            shifts = [visit for k in members[group] for visit in self._centre_shifts(rule, k)]
            label = {"visits": group if rule == LEFT_OUT else "", "rule": rule}
            rows.append(label | summary(shifts))
        return markdown(rows)

    def controls(self):
        """The marks in noise, on planted blobs, and on fewer runs."""
        return self._controls.table(self.rules, self._require)

    def _ranges(self, k):
        """For each visit of trial ``k``, the four figures of the table of the distance.

        They are the share of ranges that hold the other visit's distance, their median width, the
        share with no upper end, and the share of all places with tissue at risk within 10 mm.
        """
        judge = self.trials[k].judge
        both = self.fields[LEFT_OUT][k]
        distances = [judge.distances(marks_of(field)) for field in both]
        places = np.minimum(*distances) < NEAR_LESION_MM
        if not places.any():
            return
        for field, other_distance in zip(both, distances[::-1], strict=True):
            widest, core = range_tissue(field, marks_of(field))
            to_widest = judge.distances(widest)
            lower = np.maximum(to_widest - SLACK_MM, 0)[places]
            upper = judge.distances(core)[places] + SLACK_MM
            holds = (lower <= other_distance[places]) & (other_distance[places] <= upper)
            widths = (upper - lower)[np.isfinite(upper)]
            width = np.median(widths) if len(widths) else np.nan
            yield holds.mean(), width, np.isinf(upper).mean(), (to_widest <= 10).mean()

    def distance(self):
        """How often the range of the distance to a lesion holds in the other visit."""
        rows = []
        for group, members in self._members().items():
            figures = [visit for k in members for visit in self._ranges(k)]
            if not figures:
                continue
            held, width, unbounded, at_risk = average(figures)
            if group in (REPEATS, OTHERS):
                self._require(held >= 0.9, f"a range that holds on {group} ({held:.3f})")
            rows.append(
                {
                    "visits": group,
                    "the range holds": f"{held:.0%}",
                    "median width, mm": "" if np.isnan(width) else f"{width:.0f}",
                    "no upper end": f"{unbounded:.0%}",
                    "all places with marked or possible tissue within 10 mm": f"{at_risk:.0%}",
                }
            )
        return markdown(rows)
