"""Which model of drift and motion best predicts another run, with one person left out."""

import itertools

import numpy as np

from dualres_bids.clinical.labels import ACTIVATED
from dualres_bids.datasets.design.confounds import MOTION
from dualres_bids.geometry.grids import unmask
from dualres_bids.geometry.resampling import smooth_values
from dualres_bids.options.stages import FirstLevelOptions
from dualres_bids.preprocess.glm import fit_tasks
from dualres_bids.preprocess.nuisance import LEAST_MOTION_MM, real_motion
from dualres_bids.reports.fit.studies import markdown
from dualres_bids.steps.run.task_checks import check_task

from .fits import in_folders
from .preprocessed import TASK_RUNS, WEIGHTS, fitted

#: The high pass in Hz, and the least motion in mm that is modelled. The first is the usual model.
MODELS = list(itertools.product((0.011, 0.008, 0.006), (0, 0.025, 0.05, 0.1)))
DEFAULT = FirstLevelOptions.high_pass, LEAST_MOTION_MM
USUAL = {"high_pass": 0.011, "confounds": [*MOTION, "motion_outlier*"], "fit_delay": False}


def _visits(runs, folder):
    """Two sets of runs that share no volume."""
    if not runs[1:]:
        return [[runs[0].half(k, folder)] for k in (0, 1)]
    return [runs[: len(runs) // 2], runs[len(runs) // 2 :]]


def _maps(run, folder):
    """A run's z maps (models, contrasts, voxels), and its brain."""
    design, recording = run.read(folder)
    design, rows = design.design.delayed(check_task(design, recording).delay), recording.rows
    task, maps = design.task[rows], []
    vectors = [design.vector(each, task.shape[1]) for each in WEIGHTS[run.person].values()]
    for hertz, least in MODELS:
        drifts = design.matrix(design.cosines_below(hertz))[rows, task.shape[1] :]
        others = np.c_[drifts, recording.spikes]
        nuisance = np.c_[others, real_motion(recording.motion, others, least)]
        maps.append(
            fit_tasks(recording.series, [task], nuisance, np.array(vectors), "ar1")[0][:, 0]
        )
    return np.array(maps), recording.mean


def _predictions(runs, folder):
    """Each model's r with the other visit, by the usual model and by its own."""
    (a, first), (b, second) = (_maps(visit[0], folder) for visit in _visits(runs, folder))
    mask = first.mask & second.mask
    a, b = a[..., mask[first.mask]], b[..., mask[second.mask]]
    scores = np.zeros(len(MODELS))
    for (own, other), k, c in itertools.product(((a, b), (b, a)), *map(range, a.shape[:2])):
        estimate = smooth_values(own[k, c], mask, first.affine, 6.0)
        scores[k] += np.corrcoef(estimate, other[[0, k], c])[0, 1:].mean()
    return scores / (2 * a.shape[1])


def _marks(runs, folder):
    """For the usual model and the default: the Dice of two visits, and r with the other's runs."""
    contrasts, visits, fits = WEIGHTS[runs[0].person], _visits(runs, folder), {}
    for (m, options), (v, visit) in itertools.product(enumerate((USUAL, {})), enumerate(visits)):
        results = [run.modelled(contrasts, folder, **options) for run in visit]
        for label in contrasts:
            fit, labels = fitted([each[label] for each in results], folder)
            mean, marks = (unmask(each, fit.data.field) for each in (fit.mean, labels == ACTIVATED))
            fits[m, v, label] = mean, marks, fit.data.fine
    rows = []
    for m, label in itertools.product((0, 1), contrasts):
        a, b = (fits[m, v, label][1] for v in (0, 1))
        r = []
        for v, judge in itertools.product((0, 1), (0, 1)):
            (mean, _, own), truth = fits[m, v, label], fits[judge, 1 - v, label][2]
            both = own.mask & truth.mask
            r.append(np.corrcoef(mean[both], truth.data[both])[0, 1])
        rows.append([2 * (a * b).sum() / max(a.sum() + b.sum(), 1), np.mean(r)])
    return np.reshape(rows, (2, -1, 2)).mean(axis=1)


def _words(model):
    return f"{model[0]} Hz, " + (f"motion from {model[1]} mm" if model[1] else "all motion")


class Nuisance:
    def __init__(self, runs):
        self.runs, self.missed = [runs[name] for name in TASK_RUNS], []

    def _by_person(self, task, repeats):
        jobs = [*repeats, *([run] for run in self.runs if run.person != "repeats")]
        found = list(zip(jobs, in_folders(task, jobs), strict=True))
        return {
            person: np.mean([each for job, each in found if job[0].person == person], axis=0)
            for person in WEIGHTS
        }

    def models(self):
        scores, rows = self._by_person(_predictions, [self.runs[:2], self.runs[2:4]]), []
        for person, own in scores.items():
            best = np.mean([r for other, r in scores.items() if other != person], axis=0).argmax()
            chosen, default = own[best], own[MODELS.index(DEFAULT)]
            if min(chosen, default) < own[0]:
                self.missed.append(f"Not met: a nuisance model that wins on {person}, left out")
            rows.append(
                {"left out": person, "the others choose": _words(MODELS[best])}
                | {"r, usual": f"{own[0]:.3f}", "r, their choice": f"{chosen:.3f}"}
                | {"r, default": f"{default:.3f}"}
            )
        return markdown(rows)

    def repeatability(self):
        scores = self._by_person(_marks, [self.runs[:4]])
        scores["mean"] = np.mean(list(scores.values()), axis=0)
        for name, measure in (("repeats", "r"), ("mean", "Dice"), ("mean", "r")):
            usual, default = scores[name][:, ("Dice", "r").index(measure)]
            if default < usual:
                self.missed.append(f"Not met: the usual model's {measure} or more ({name})")
        heads = "Dice, usual", "Dice, default", "r, usual", "r, default"
        return markdown(
            [
                {"person": name} | {h: f"{x:.3f}" for h, x in zip(heads, own.T.flat, strict=True)}
                for name, own in scores.items()
            ]
        )
