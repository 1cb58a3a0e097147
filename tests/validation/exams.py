"""Real runs with wrong timing, with no task, or with an area that responds late."""

import itertools
from collections import defaultdict
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd

from dualres_bids.clinical.labels import ACTIVATED, INACTIVE
from dualres_bids.geometry.grids import apply_affine
from dualres_bids.model.checks.signal import silent_runs
from dualres_bids.notices import Code
from dualres_bids.reports.fit.studies import markdown
from dualres_bids.steps.run.task_checks import check_task

from .cases import OTHER_PAIRS, PAIRS, made_up
from .fits import in_folders
from .preprocessed import TASK_RUNS, asleep, fitted, prepared

OFFSETS = [sign * seconds for sign in (1, -1) for seconds in (6, 8, 10, 12, 14)]
DELAYS = 4, 6, 8
#: The runs and contrasts whose strongest area is delayed, out to so many mm from its peak.
AREAS = [
    (["hands"], "left"),
    (["hands"], "right"),
    (["localizer"], "face"),
    (["localizer"], "place"),
    (["repeats-1"], "all"),
    (["repeats-3", "repeats-4"], "objects"),
    (["opennft"], "regulate"),
]
AREA_MM = 15.0
SEEDS = 8


def _timings(run, folder):
    """Whether right timing is faulted, whole and in halves; and what each offset is taken for."""
    parts = run, run.half(0, folder), run.half(1, folder)
    right = [check_task(*part.read(folder)).timing.verdict == "off" for part in parts]
    shifted = (run.read(folder, shift_events=[str(-offset)]) for offset in OFFSETS)
    return right, [check_task(*each).timing for each in shifted if run.name in TASK_RUNS]


def _null_fits(runs, folder):
    """Of one person's fits to made-up designs: each one's number of runs, and if it is clear."""
    maps = defaultdict(list)
    for k, run in enumerate(runs):
        task, quiet = run.events, run
        if task is not None:
            quiet = run.with_series(lambda y, r=run: asleep(y, r.events, r.tr), folder)
        for seed in range(SEEDS):
            events = made_up(np.random.default_rng([k, seed]), run.seconds)
            own = replace(quiet, events=events)
            if task is not None and seed % 4 == 3:
                own = replace(run, events=pd.concat([task, events]))
            results = own.modelled({"x": {"made_up": 1}}, folder / str(seed))
            maps[seed].append(results["x"])
    fits = [[each] for own in maps.values() for each in own]
    if len(runs) == 4:
        fits += [own[a:b] for own in maps.values() for a, b in ((0, 2), (1, 3), (2, 4), (0, 4))]
    return [(len(own), prepared(own, folder).signal_strength >= 1) for own in fits]


def _delayed(job, folder):
    """An area's marks, and for each delay: the shares kept and inactive, and the delay found."""
    runs, label = job
    contrast = {label: runs[0].contrasts[label]}

    def fit_of(runs, **options):
        return fitted([run.modelled(contrast, folder, **options)[label] for run in runs], folder)

    fit, labels = fit_of(runs)
    points = fit.field.points
    peak = points[np.argmax(fit.evidence.broad_mean * (labels == ACTIVATED))]
    area = (np.linalg.norm(points - peak, axis=1) <= AREA_MM) & (labels == ACTIVATED)
    image, rows = nib.load(runs[0].mask), []
    voxels = apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    ball = np.linalg.norm(voxels - peak, axis=-1) <= AREA_MM
    for delay in DELAYS:

        def later(series, steps=round(delay / runs[0].tr)):  # noqa: B008
            series[ball] = series[ball][:, np.maximum(np.arange(series.shape[3]) - steps, 0)]
            return series

        late = [run.with_series(later, folder / "late") for run in runs]
        (fit, labels), plain = fit_of(late), fit_of(late, fit_delay=False)[1]
        found = fit.data.late.delay[area] if fit.data.late else np.zeros(1)
        shares = plain[area] == ACTIVATED, labels[area] == ACTIVATED, labels[area] == INACTIVE
        rows.append([*map(np.mean, shares), np.median(found)])
    return area.sum(), rows


def _cut(job, folder):
    """For each contrast of two good runs, whether a run or a part of one is left out."""
    runs = job if job[1:] else [job[0].half(k, folder) for k in (0, 1)]
    results = [run.modelled(run.contrasts, folder) for run in runs]
    fits = (prepared([each[label] for each in results], folder) for label in results[0])
    return [
        [bool(fit.left_out), any(n.code is Code.PART_LEFT_OUT for n in fit.notices)] for fit in fits
    ]


def _count(flags):
    return f"{int(np.sum(flags))} of {len(flags)}" if len(flags) else ""


class Exams:
    def __init__(self, library, runs):
        self.library, self.runs, self.missed = library, runs, []

    def _require(self, holds, claim):
        self.missed += [] if holds else [f"Not met: {claim}"]

    def timing(self):
        runs = [run for run in self.runs.values() if run.events is not None]
        people = defaultdict(lambda: ([], [], []))
        for run, (right, timings) in zip(runs, in_folders(_timings, runs), strict=True):
            for false, warned, errors in (people[run.person], people["all"]):
                false += right
                for offset, found in zip(OFFSETS, timings, strict=False):
                    warned.append(found.verdict == "off")
                    named = [each for each in (found.offset, found.alternative) if each is not None]
                    errors += [min(abs(round(x) - offset) for x in named)] if warned[-1] else []
        false, warned, errors = people["all"] = people.pop("all")
        self._require(np.mean(warned) >= 0.95, "a warning for 95% of the offsets")
        self._require(max(errors) <= 2, "each offset right within 2 s")
        self._require(np.mean(false) <= 0.02, "a warning for at most 2% of right timings")
        return markdown(
            [
                {
                    "person": person,
                    "right timing, warned of": _count(false),
                    "offsets, warned of": _count(warned),
                    "right within 2 s": _count(np.less_equal(errors, 2)),
                }
                for person, (false, warned, errors) in people.items()
            ]
        )

    def searches(self):
        still = [run for name, run in self.runs.items() if name != "moving"]
        repeats = [run for run in still if run.person == "repeats"]
        groups = [repeats, *([run] for run in still if run.person != "repeats")]
        fits = np.array([each for own in in_folders(_null_fits, groups) for each in own])
        self._require(fits[:, 1].mean() <= 0.05, "a clear signal in at most 5% of null fits")
        counts = {f"{n} run{'s' * (n > 1)}": _count(fits[fits[:, 0] == n, 1]) for n in (1, 2, 4)}
        return markdown([{"null fits": "with a clear signal", **counts, "all": _count(fits[:, 1])}])

    def late(self):
        jobs, rows = [([self.runs[name] for name in names], label) for names, label in AREAS], []
        for (names, label), (size, own) in zip(AREAS, in_folders(_delayed, jobs), strict=True):
            plain, kept, inactive, found = np.transpose(own)
            name = f"{' and '.join(names)}, {label}"
            self._require(kept.min() >= 0.8, f"80% of a late area's marks ({name})")
            self._require(np.abs(found - DELAYS).max() <= 1.5, f"the delay within 1.5 s ({name})")
            self._require(not inactive.any(), f"no late tissue labelled inactive ({name})")
            shares = {"kept with `--no-fit-delay`": plain, "kept": kept, "inactive": inactive}
            rows.append(
                {"area": name, "voxels": str(size)}
                | {key: ", ".join(f"{x:.0%}" for x in each) for key, each in shares.items()}
                | {"delay found, s": ", ".join(f"{x:.1f}" for x in found)}
            )
        return markdown(rows)

    def cuts(self):
        runs = [self.runs[name] for name in TASK_RUNS]
        pairs = list(itertools.combinations([run for run in runs if run.person == "repeats"], 2))
        groups = {"two of the repeats": pairs, "the halves of a run": [[run] for run in runs]}
        found = {name: np.concatenate(in_folders(_cut, jobs)).T for name, jobs in groups.items()}
        nine = list(self.library.nine(PAIRS + OTHER_PAIRS))

        def silent(maps):
            return bool(silent_runs([each.volume for each in maps])[0])

        found["ready z maps, fine and coarse"] = [silent(case.maps) for case in nine], []
        self._require(not any(np.any(own[0]) for own in found.values()), "no good run left out")
        dead = [self.library.ready(f"null{k % 6}", 1 + k % 4, "coarse") for k in range(len(nine))]
        failed = [silent([case.maps[0], null]) for case, null in zip(nine, dead, strict=True)]
        found["ready z maps, one of a made-up design"] = failed, []
        return markdown(
            [
                {"pairs": name, "a run left out": _count(whole), "a part left out": _count(part)}
                for name, (whole, part) in found.items()
            ]
        )
