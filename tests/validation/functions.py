"""What a task's function adds: on noise, on weak runs, on the wrong task, and on 22 people.

Each table's method also notes in ``missed`` the targets that it does not meet.
"""

import itertools
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from dualres_bids.clinical.functions import LANGUAGE
from dualres_bids.clinical.labels import ACTIVATED
from dualres_bids.clinical.parcellation import LANGUAGE_REGIONS
from dualres_bids.clinical.sides import MIN_VOXELS, word_for
from dualres_bids.geometry.grids import lookup, unmask, voxel_volume
from dualres_bids.model.areas import DEFAULT_THRESHOLD, find_areas
from dualres_bids.model.checks import signal
from dualres_bids.notices import Code
from dualres_bids.records.context import WHOLE_BRAIN
from dualres_bids.reports.fit.studies import markdown

from . import bold, scoring, visits
from .agreement import Judge, average
from .cases import Map
from .fits import evidence, in_folders, in_parallel
from .placed import LISTENERS, Places, language_map, nearly_null_map, three_conditions, with_noise

SEARCHED = "hands", "feet", "face", "hearing", "language", "vision"
#: The scores in a region of 40 ml, and the shares for a weak signal, that are chosen from.
IN_REGION, WEAK = (4.8, 5.1, 5.4, 5.7), (0.85, 0.88, 0.91, 0.94)
#: The shares of null fits that may be clear, and weak.
MOST_CLEAR, MOST_WEAK = 0.05, 0.1
#: Runs are weakened by these steps, until the whole brain's test finds under this share of them.
SHARES, PARTS, FOUND_BEFORE = np.arange(0.6, 0.1, -0.02), range(2, 13), 0.4


def _count(flags):
    return f"{int(np.sum(flags))} of {len(flags)}"


def _kept(volumes, region):
    """The scores of the runs that the app would keep."""
    silent = signal.silent_runs(volumes, region)[0] if volumes[1:] else []
    return [signal.scored(volume) for k, volume in enumerate(volumes) if k not in silent]


def _null_fit(places, null):
    """The strength without a function, and a row for each function.

    A row has the whole brain's strength, the ml searched, the best score there, and the strength.
    """
    person, volumes = null
    rows = []
    for function in SEARCHED:
        region = places.region(function, person, volumes[0])
        runs = _kept(volumes, region)
        grid = runs[0].score
        score = signal.standardise_score(signal.combined_score(runs, grid.points)[0])
        inside = lookup(region.mask, region.affine, grid.points)
        ml = inside.sum() * voxel_volume(grid.affine) / 1000
        if ml >= 15:
            whole = signal.signal_strength(runs)
            rows.append((whole, ml, score[inside].max(), signal.signal_strength(runs, region)))
    return signal.signal_strength(_kept(volumes, None)), rows


def _is_clear(volume):
    return signal.signal_strength([signal.scored(volume)]) >= 1


def _weakened(steps, maps_at):
    """The first of the ``steps`` whose maps are seldom clear without a function, and those maps."""
    for step in steps:
        maps = maps_at(step)
        if np.mean([_is_clear(volume) for _, volume in maps]) < FOUND_BEFORE:
            break
    return step, maps


def _weak_fit(places, job, folder):
    person, function, volume = job
    fitted = places.fit_maps(person, function, folder, [volume])
    summary = fitted.summary
    has_area = summary.has_signal and Code.EXPECTED_ABSENT not in fitted.codes
    return _is_clear(volume), summary.clear_signal, summary.has_signal, has_area


def _is_absent(places, job, folder):
    """For each contrast of a run and each function declared for it, whether it is warned of."""
    run, half, declared = job
    run = run if half is None else run.half(half, folder)
    contrasts = {name: run.contrasts.get(name, {name: 1}) for name in declared}
    results = run.modelled(contrasts, folder)
    return [
        Code.EXPECTED_ABSENT in places.fit_runs(run.person, each, folder, [results[name]]).codes
        for name, functions in declared.items()
        for each in functions
    ]


def _as_hand(places, more, k, folder):
    fitted = places.fit_maps(LISTENERS, "right-hand", folder, [language_map(more, k)])
    return [Code.EXPECTED_ABSENT in fitted.codes]


def _beside_dead(places, job, folder):
    """In either order, the Dice with the good run's own marks."""
    person, function, good, dead = job

    def marks(volumes):
        fitted = places.fit_maps(person, function, folder, volumes)
        grid = unmask(fitted.labels == ACTIVATED, fitted.fit.data.field)
        return lookup(grid, fitted.fit.data.fine.affine, good.points)

    alone = marks([good])
    both = (marks(order) for order in ([good, dead], [dead, good]))
    return [2 * (alone & own).sum() / max(alone.sum() + own.sum(), 1) for own in both]


def _language(places, more, k, folder):
    """By region: whether ours and practice find it, our side, its firmness, and practice's side."""
    volume = language_map(more, k)
    fitted = places.fit_maps(LISTENERS, "language", folder, [volume])
    field = fitted.fit.field
    practice = lookup(
        unmask(scoring.practice([Map(volume, None)]), volume.mask), volume.affine, field.points
    )
    rows, sides = {}, {side.region: side for side in fitted.summary.sides}
    for area in fitted.context.laterality_regions:
        ours = ((fitted.labels == ACTIVATED) & (area.sides != 0)).sum()
        left, right = ((practice & (area.sides == side)).sum() for side in (-1, 1))
        theirs = word_for((left - right) / (left + right)) if left + right >= MIN_VOXELS else None
        side = sides.get(area.name)
        rows[area.name] = ours >= MIN_VOXELS, side and side.side, side and side.firm, theirs
    return fitted.summary.grade, rows


class Functions:
    def __init__(self, library, runs):
        self.library, self.runs, self.missed = library, runs, []
        self.places = Places.of(library)

    def _require(self, holds, claim):
        self.missed += [] if holds else [f"Not met: {claim}"]

    def noise(self):
        nulls = [(case.name, [each.volume for each in case.maps]) for case in self.library.nulls()]
        nulls += [(LISTENERS, [nearly_null_map(self.library.more, k)]) for k in range(22)]
        found = in_parallel(partial(_null_fit, self.places), nulls)
        searches = [
            (person, *search)
            for (person, _), (_, own) in zip(nulls, found, strict=True)
            for search in own
        ]
        people = np.array([search[0] for search in searches])
        whole, ml, best, shipped = np.array([search[1:] for search in searches]).T

        def grades(in_region, weak, strength=None):
            if strength is None:
                needed = np.array([signal.clear_score_in(each, in_region) for each in ml])
                strength = np.maximum(whole, best / needed)
            return strength >= 1, (strength >= weak) & (strength < 1)

        def best_without(person):
            for choice in itertools.product(IN_REGION, WEAK):
                clear, weak = (each[people != person].mean() for each in grades(*choice))
                if clear <= MOST_CLEAR and weak <= MOST_WEAK:
                    break
            return choice

        def row(name, choice, clear, weak):
            cells = {"score in 40 ml": f"{choice[0]:.1f}", "weak from": f"{choice[1]:.2f}"}
            shares = {"clear": f"{clear.mean():.1%}", "weak": f"{weak.mean():.1%}"}
            return {"null fits of": name, "searches": len(clear), **cells, **shares}

        rows, left_out = [], []
        for person in dict.fromkeys(people):
            left_out.append([each[people == person] for each in grades(*best_without(person))])
            rows.append(row(f"{person}, left out", best_without(person), *left_out[-1]))
        usual = signal.CLEAR_SCORE_IN_40_ML, signal.WEAK_STRENGTH
        strengths = np.array([each for each, _ in found])
        pooled = {
            "all, each left out": np.concatenate(left_out, axis=1),
            "all, as shipped": grades(*usual, shipped),
            "all, as shipped, without a function": grades(*usual, strengths),
        }
        for name, (clear, weak) in pooled.items():
            self._require(clear.mean() <= 0.05 and weak.mean() <= 0.1, f"few null fits ({name})")
            rows.append(row(name, usual, clear, weak))
        rows[-3] |= {"score in 40 ml": "", "weak from": ""}
        self._require(best_without("nobody") == usual, "the shipped scores are everyone's choice")
        return markdown(rows)

    def _own_maps(self, person, part=(0, 1)):
        """Each of a person's task maps, of a whole run or of a part, with its function."""
        if person == "repeats":
            tasks = [(f"repeats-{k}", "vision", ("living", "non_living")) for k in (1, 2, 3, 4)]
        else:
            tasks = [("hands", f"{hand}-hand", (hand,)) for hand in bold.HANDS]
        for name, function, conditions in tasks:
            run = self.runs[name]
            start, end = (run.seconds * (part[0] + k) / part[1] for k in (0, 1))
            done = set(run.events.trial_type[run.events.onset.between(start, end - 15)])
            if weights := {each: 1 for each in conditions if each in done}:
                yield function, self.library.fitted(name, weights, part)

    def _noisier(self, person, share):
        if person == LISTENERS:
            more = self.library.more
            pairs = ((language_map(more, k), nearly_null_map(more, k)) for k in range(22))
            return [("language", with_noise(*pair, share)) for pair in pairs]
        return [
            (function, with_noise(each.volume, each.volume.filled(null), share))
            for function, each in self._own_maps(person)
            for null in each.nulls[: 4 if person == "repeats" else 8]
        ]

    def _shorter(self, person, parts):
        own = (self._own_maps(person, (k, parts)) for k in range(min(parts, 6)))
        return [(function, each.volume) for function, each in itertools.chain(*own)]

    def weakened(self):
        groups = {}
        for person in ("hands", "repeats", LISTENERS):
            share, maps = _weakened(SHARES, partial(self._noisier, person))
            groups[person, f"noise added, {share:.0%} of the response left"] = maps
        for person, steps in (("hands", PARTS[:4]), ("repeats", PARTS[4::2])):
            parts, maps = _weakened(steps, partial(self._shorter, person))
            groups[person, f"cut into {parts} parts"] = maps
        rows, weak = [], []
        for (person, how), maps in groups.items():
            jobs = [(person, *each) for each in maps]
            found = np.array(in_folders(partial(_weak_fit, self.places), jobs))
            weak += list(found) if found[:, 0].mean() < FOUND_BEFORE else []
            rows.append({"runs of": person, "weakened by": how} | self._weak_cells(found))
        rows.append({"runs of": "all", "weakened by": "the rows with under 40% clear"})
        rows[-1] |= self._weak_cells(np.array(weak))
        self._require(np.mean(weak, axis=0)[2] >= 0.75, "75% of the weakened runs found")
        return markdown(rows)

    @staticmethod
    def _weak_cells(found):
        names = (
            "clear without a function",
            "clear with it",
            "clear or weak",
            "with an expected area",
        )
        return dict(zip(names, map(_count, found.T), strict=True))

    def absent(self):
        hands = self.runs["hands"]
        own = {hand: [f"{hand}-hand"] for hand in bold.HANDS}
        exchanged = {"left": ["right-hand"], "right": ["left-hand"]}
        shared = replace(hands, events=three_conditions(hands.events))
        as_hands = {name: ["left-hand", "right-hand", "hands"] for name in ("all", "objects")}
        repeats = [self.runs[f"repeats-{k}"] for k in (1, 2, 3, 4)]
        groups = {
            "hand runs and their halves, rightly declared": (
                [(hands, half, own) for half in (None, 0, 1)]
                + [(shared, None, own | {"both": ["hands"]})]
            ),
            "visual runs, rightly declared": [(run, None, {"all": ["vision"]}) for run in repeats],
            "hand runs, declared as the other hand": [(hands, None, exchanged)],
            "visual runs, declared as hand tasks": [(run, None, as_hands) for run in repeats],
        }
        found = {
            name: np.concatenate(in_folders(partial(_is_absent, self.places), jobs))
            for name, jobs in groups.items()
        }
        for name, warned in found.items():
            self._require((warned != ("rightly" in name)).all(), f"expected-absent for {name}")
        as_hand = partial(_as_hand, self.places, self.library.more)
        found["language maps, declared as the right hand"] = np.concatenate(
            in_folders(as_hand, range(22))
        )
        return markdown([{"fits": k, "`expected-absent`": _count(v)} for k, v in found.items()])

    def _just_clear(self, person, function, each, noise):
        """A run with as much noise as leaves it clear."""
        region = function and self.places.region(function, person, each.volume)
        for share in np.arange(0.1, 1, 0.005):
            volume = with_noise(each.volume, each.volume.filled(noise), share)
            if signal.signal_strength([signal.scored(volume)], region) >= 1:
                return volume
        raise AssertionError(f"{person} is never clear")

    def dead_runs(self):
        groups = defaultdict(list)
        for person in ("hands", "repeats"):
            for function, each in self._own_maps(person):
                dead = [each.volume.filled(null) for null in each.nulls[-3:]]
                groups["whole"].append((person, None, each.volume, dead[0]))
                for name, given, k in (
                    ("only just clear", None, 1),
                    ("the same, by its function", function, 2),
                ):
                    good = self._just_clear(person, given, each, each.nulls[k])
                    groups[name].append((person, given, good, dead[k]))
        rows = []
        for name, jobs in groups.items():
            dice = np.ravel(in_folders(partial(_beside_dead, self.places), jobs))
            self._require(dice.min() >= 0.9, f"a Dice of 0.9 beside a dead run ({name})")
            rows.append(
                {"the good run is": name, "fits": len(dice), "least Dice": f"{dice.min():.2f}"}
            )
        return markdown(rows)

    def language(self):
        found = in_folders(partial(_language, self.places, self.library.more), range(22))
        rows = []
        for region in (LANGUAGE.cortex, *LANGUAGE_REGIONS, WHOLE_BRAIN):
            has, ours, firm, theirs = zip(*(own[region] for _, own in found), strict=True)
            both = [(a, b) for a, b in zip(ours, theirs, strict=True) if a and b]

            def words(sides):
                return ", ".join(str(sides.count(word)) for word in ("left", "both", "right"))

            rows.append(
                {
                    "region": region,
                    "found": _count(has),
                    "by practice": _count([side is not None for side in theirs]),
                    "left, both, right": words(ours),
                    "of those, firm": words([s for s, f in zip(ours, firm, strict=True) if f]),
                    "practice's": words(theirs),
                    "the same side": _count([a == b for a, b in both]),
                    "the opposite": str(sum({a, b} == {"left", "right"} for a, b in both)),
                }
            )
        grades = [grade for grade, _ in found]
        return (
            markdown(rows)
            + f"\n{grades.count('clear')} are clear, and {grades.count('weak')} weak.\n"
        )

    def marks_with_function(self):
        pairs = [*visits.repeats(self.library, visits.DEALS)]
        pairs += [pair for pair in visits.pieces(self.library) if pair.person == "hands"]
        fitted = evidence(self.library, [visit.case for pair in pairs for visit in pair.both])
        measures = defaultdict(list)
        for k, pair in enumerate(pairs):
            grid = pair.both[0].case.maps[0].volume
            function = "vision" if pair.person == "repeats" else "hands"
            region = self.places.region(function, pair.person, grid)
            inside = lookup(region.mask, region.affine, grid.points)
            for name, given in (("none", None), (function, inside)):
                marks = [
                    (find_areas(own, region=given).support >= DEFAULT_THRESHOLD) & (own.mean > 0)
                    for own in fitted[2 * k : 2 * k + 2]
                ]
                measures[pair.person, name].append(Judge(pair).measures(marks))
        rows, dice = [], {}
        for (person, function), own in measures.items():
            overlap, confirmed, found, *_ = average(own)
            self._require(overlap >= dice.setdefault(person, overlap) - 0.005, f"Dice of {person}")
            cells = {
                "Dice": f"{overlap:.2f}",
                "confirmed": f"{confirmed:.0%}",
                "found": f"{found:.0%}",
            }
            rows.append({"visits of": person, "function": function, **cells})
        return markdown(rows)
