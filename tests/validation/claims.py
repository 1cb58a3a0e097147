"""Whether what the page claims is true: of inactive tissue, of sides, and of a response's shape.

Each table's method also notes in ``missed`` the targets that it does not meet.
"""

import itertools
from collections import defaultdict
from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd

from dualres_bids.clinical import labels
from dualres_bids.clinical.labels import ACTIVATED, INACTIVE
from dualres_bids.geometry.grids import apply_affine, lookup, unmask
from dualres_bids.geometry.resampling import smooth_values
from dualres_bids.images.statmaps import read_zmap
from dualres_bids.model.checks.signal import scored, signal_strength
from dualres_bids.notices import Code
from dualres_bids.preprocess.shapes import ShapeOfRuns
from dualres_bids.records.quality import RunRecord
from dualres_bids.records.store import load
from dualres_bids.reports.fit.studies import markdown
from tests.responses import response

from . import bold
from .fits import fields, in_folders
from .placed import Places, three_conditions
from .preprocessed import TASK_RUNS, asleep

EFFECT = 1.5
#: From the loosest on: the mm from marks, and the root mean square z, that are chosen from.
LIMITS = [(mm, z) for mm in (0.0, 6.0, 10.0, 15.0) for z in (1.5, 1.2)]
#: The weights of the sustained part, the start and the end of a response, and its delay.
SHAPES = {
    "sustained": (1, 0, 0, 0),
    "with transients": (0.3, 1, 1, 0),
    "only at the start": (0, 1, 0, 0),
    "only at the start and the end": (0, 1, 1, 0),
    "8 s late": (1, 0, 0, 8),
}
BLOCK_SECONDS, NOISY_RUNS = (12, 20, 30), ("hands", "repeats-2", "opennft")
#: A planted response peaks at this share of the signal, and has this FWHM in mm.
PEAK, WIDTH = 0.025, 16.0
LATE = {Code.LATE_TISSUE, Code.LATE_NEAR_LESION}
ABOUT_THE_TASK = {
    *(Code.HALVES_DISAGREE, Code.TASK_STOPPED, Code.PART_LEFT_OUT, Code.TIMING_OFF),
    *(Code.RUNS_UNEQUAL, Code.MOSTLY_NEGATIVE, Code.FAILED_RUN_LEFT_OUT),
}


def _count(flags):
    return f"{int(np.sum(flags))} of {len(flags)}"


def _strong(volume, runs=1):
    """The voxels (n,) of an unseen map with a z over 4; and those with a score over 5 besides."""
    score = scored(volume, runs).score
    high = np.abs(volume.values) > 4
    return high, high & (np.abs(lookup(score.data, score.affine, volume.points)) > 5)


def _planted(places, job, folder):
    """In the core of a planted area, the shares marked and inactive; and whether it is called late.

    A sustained area on the other side shows that the task was done. The second row is without the
    models of delay and shape.
    """
    run, seconds, shape = job
    image = nib.load(run.mask)
    points = apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    middle = points[image.get_fdata() > 0].mean(axis=0)
    witness, centre = (np.add(middle, (x, 0, 10)) for x in (-30, 30))
    onsets = np.arange(seconds / 2, run.seconds - seconds, 2 * seconds)
    times = (np.arange(round(run.seconds / run.tr)) + 0.5) * run.tr

    def planted(series):
        series = asleep(series, run.events, run.tr)
        level = series.mean(axis=3, keepdims=True)
        for place, own in ((witness, SHAPES["sustained"]), (centre, shape)):
            blob = 0.5 ** (4 * np.square(points - place).sum(axis=3, keepdims=True) / WIDTH**2)
            series += PEAK * level * blob * response(times, onsets, seconds, *own)
        return series

    events = pd.DataFrame({"onset": onsets, "duration": seconds, "trial_type": "task"})
    run, rows = replace(run.with_series(planted, folder), events=events), []
    for fit_delay in (True, False):
        results = run.modelled({"task": {"task": 1}}, folder, fit_delay=fit_delay)
        fitted = places.fit_runs(None, None, folder, [results["task"]])
        core = fitted.labels[np.linalg.norm(fitted.fit.field.points - centre, axis=1) <= WIDTH / 2]
        rows.append(
            [np.mean(core == ACTIVATED), np.mean(core == INACTIVE), bool(fitted.codes & LATE)]
        )
    return rows


def _three_models(run, folder):
    """Each contrast's z maps: plain, with free transients, and with them where they are sure."""
    maps = {}
    for name, result in run.modelled(run.contrasts, folder).items():
        plain, shapes = read_zmap(result.zmap).volume, load(result.run_file, RunRecord).shapes
        free, ours = plain, plain
        if shapes:
            free, ours = shapes.maps[0], ShapeOfRuns([shapes]).refitted(plain, shapes)
        maps[name] = plain, free, ours
    return maps


def _predictions(runs, folder):
    """Each model's r with the other visit, whose map is by the plain model and by its own."""
    pair = runs if runs[1:] else [runs[0].half(k, folder) for k in (0, 1)]
    first, second = (_three_models(run, folder) for run in pair)
    found = []
    for name in first:
        grid = first[name][0]
        grid = grid.within(second[name][0].mask)
        a, b = ([lookup(m.data, m.affine, grid.points) for m in v[name]] for v in (first, second))
        for own, other in ((a, b), (b, a)):
            smooth = [smooth_values(z, grid.mask, grid.affine, 6.0) for z in own]
            found.append(
                [np.corrcoef(smooth[k], [other[0], other[k]])[0, 1:].mean() for k in range(3)]
            )
    return np.mean(found, axis=0)


def _sound(places, run, folder):
    """For each contrast: the codes, and the strong voxels of the other runs that are inactive."""
    results = run.modelled(run.contrasts, folder)
    fits = {name: places.fit_runs(None, None, folder, [each]) for name, each in results.items()}
    return {
        name: (own.codes, own.fit.data.fine, unmask(own.labels == INACTIVE, own.fit.data.field))
        for name, own in fits.items()
    }


class Claims:
    def __init__(self, library, runs):
        self.library, self.runs, self.missed = library, runs, []
        self.places = Places.of(library)

    def _require(self, holds, claim):
        self.missed += [] if holds else [f"Not met: {claim}"]

    def _unseen(self):
        """By person and number of maps, the cases with a clear signal."""
        library, groups = self.library, defaultdict(list)
        hands = (library._halves("hands", {hand: 1}) for hand in bold.HANDS)
        families = {
            "repeats": [*library.nine(), *library.lone()],
            "forrest": library.localizer(),
            "opennft": library.opennft(),
            "philips": library.philips(),
            "hands": itertools.chain(*hands),
        }
        for person, cases in families.items():
            for case in cases:
                if signal_strength([scored(each.volume) for each in case.maps]) >= 1:
                    groups[person, len(case.maps)].append(case)
        return groups

    def inactive(self):
        shares = {}
        for (person, maps), cases in self._unseen().items():
            counts = np.zeros((len(LIMITS), 3, 2))
            for case, field in zip(cases, fields(self.library, cases), strict=True):
                truth = case.maps[0].volume.filled(case.truth.astype(np.float32))
                tissues = np.ones(len(field.mean), bool), *_strong(truth, 1 + (person == "repeats"))
                for k, limits in enumerate(LIMITS):
                    quiet = labels.is_small(field, EFFECT) & ~labels.may_respond(field, *limits)
                    counts[k] += [[quiet[each].sum(), each.sum()] for each in tissues]
            shares[person, maps] = counts[..., 0] / counts[..., 1]

        def best_without(person):
            """The loosest at which the others, on average, are well within the targets."""
            others = [
                s[:, 2] / (0.03 if n == 1 else 0.01) for (p, n), s in shares.items() if p != person
            ]
            return int(np.argmax(np.mean(others, axis=0) <= 0.75))

        rows, shipped = [], LIMITS.index((labels.APART_MM, labels.MAX_RMS_Z))
        for (person, maps), own in shares.items():
            chosen = best_without(person)
            if person == "repeats":
                most = 0.03 if maps == 1 else 0.01
                self._require(
                    own[[chosen, shipped], 1].max() <= most, f"inactive, from {maps} maps"
                )
            rows.append(
                {
                    "person": person,
                    "maps": maps,
                    "labelled inactive": f"{own[shipped, 0]:.0%}",
                    "of the unseen z over 4": f"{own[shipped, 1]:.1%}",
                    "of those in an area": f"{own[shipped, 2]:.1%}",
                    "the others choose": "{:.0f} mm, z of {}".format(*LIMITS[chosen]),
                    "which gives, in an area": f"{own[chosen, 2]:.1%}",
                }
            )
        return markdown(rows)

    def planted_shapes(self):
        rows = []
        for name, shape in SHAPES.items():
            jobs = [(self.runs[run], s, shape) for run in NOISY_RUNS for s in BLOCK_SECONDS]
            ours, plain = np.transpose(in_folders(partial(_planted, self.places), jobs), (1, 2, 0))
            self._require(ours[1].max() <= 0.01, f"at most 1% inactive ({name})")
            rows.append(
                {
                    "the response is": name,
                    "marked": f"{ours[0].mean():.0%}",
                    "inactive, at most": f"{ours[1].max():.0%}",
                    "called late": _count(ours[2]),
                    "marked with `--no-fit-delay`": f"{plain[0].mean():.0%}",
                    "inactive with it, at most": f"{plain[1].max():.0%}",
                }
            )
        return markdown(rows)

    def shape_models(self):
        runs = [self.runs[name] for name in TASK_RUNS]
        jobs = [runs[:2], runs[2:4], *([run] for run in runs[4:])]
        by_person = defaultdict(list)
        for job, found in zip(jobs, in_folders(_predictions, jobs), strict=True):
            by_person[job[0].person].append(found)
        scores = {person: np.mean(own, axis=0) for person, own in by_person.items()}
        names, rows = ("plain", "transients everywhere", "transients where sure"), []
        for person, own in scores.items():
            best = np.mean([r for other, r in scores.items() if other != person], axis=0).argmax()
            self._require(own[2] >= own[0] - 0.001, f"as high an r with transients ({person})")
            cells = {f"r, {name}": f"{r:.4f}" for name, r in zip(names, own, strict=True)}
            rows.append({"person": person, **cells, "the others choose": names[best]})
        return markdown(rows)

    def both_hands(self):
        run = self.runs["hands"]
        run, rows = replace(run, events=three_conditions(run.events)), []
        functions = {"right": "right-hand", "left": "left-hand", "both": "hands"}
        for name, sides in in_folders(partial(_sides, self.places, functions), [run])[0].items():
            firm = {side.side for side in sides if side.firm} - {"both"}
            wanted = {"right": {"left"}, "left": {"right"}, "both": set()}[name]
            self._require(
                firm == wanted and (not firm or all(s.firm for s in sides)), f"the side of {name}"
            )
            cells = {s.region: f"{'' if s.firm else 'probably '}{s.side}" for s in sides}
            rows.append({"blocks of": name, **cells})
        return markdown(rows)

    def sound_runs(self):
        runs = [self.runs[name] for name in TASK_RUNS]
        found = in_folders(partial(_sound, self.places), runs)
        codes = [own[0] for fits in found for own in fits.values()]
        kinds = {"a caution about the task": ABOUT_THE_TASK, "a word of late tissue": LATE}
        warned = {name: [bool(own & some) for own in codes] for name, some in kinds.items()}
        self._require(
            np.any(list(warned.values()), axis=0).mean() <= 0.05, "few words on sound runs"
        )
        cue = [Code.CUE_RESPONSE in own for own in codes]
        cells = {name: _count(flags) for name, flags in warned.items()}
        cells["a note on the cue"] = _count(cue)
        for count, words in ((2, "two other runs' mean z"), (1, "one other run's z")):
            share = _inactive_though_strong(found[:4], count)
            self._require(count == 1 or share <= 0.03, "at most 3% inactive, from one run's series")
            cells[f"inactive, where {words} is over 4"] = f"{share:.1%}"
        return markdown([{"fits": "each contrast of each whole run", **cells}])


def _inactive_though_strong(repeats, count):
    """Of the voxels with a z over 4 in the mean of so many other runs, the inactive share."""
    inactive = []
    for own in repeats:
        others = [each for each in repeats if each is not own]
        for name, unseen in itertools.product(own, itertools.combinations(others, count)):
            _, fine, quiet = own[name]
            maps = (each[name][1] for each in unseen)
            truth = np.mean([lookup(z.data, z.affine, fine.points) for z in maps], axis=0)
            inactive += quiet[fine.mask][np.abs(truth) > 4].tolist()
    return np.mean(inactive)


def _sides(places, functions, run, folder):
    """For each condition, the sides of the whole brain and of the hand area."""
    results = run.modelled({name: {name: 1} for name in functions}, folder)
    return {
        name: places.fit_runs("hands", function, folder, [results[name]]).summary.sides[:2]
        for name, function in functions.items()
    }
