"""Real runs as the product's own steps preprocess them, and fits that start from those."""

import json
import shutil
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix

from dualres_bids.datasets.design.designs import read_design
from dualres_bids.images.apply_transforms import RunMap
from dualres_bids.images.formats import open_image
from dualres_bids.images.nifti import read_image
from dualres_bids.options.commands import FitOptions
from dualres_bids.options.stages import FirstLevelOptions, PrepareOptions
from dualres_bids.pipeline import run_fit
from dualres_bids.records.fit import Fit
from dualres_bids.records.inputs import Prepared
from dualres_bids.records.store import load
from dualres_bids.steps.fit.prepare import prepare_images
from dualres_bids.steps.run.bold_series import read_bold_series
from dualres_bids.steps.run.firstlevel import fit_first_level
from dualres_bids.steps.run.motion import correct_motion
from dualres_bids.steps.run.reference import estimate_reference, mask_brain
from tests import synthetic as syn

from . import bold
from .cases import CONTRASTS, LOCALIZER, RESTING
from .fits import in_parallel

#: The runs with a task, in which the head kept still.
TASK_RUNS = [name for name in bold.RUNS if name not in (*RESTING, "moving")]
#: Each person's contrasts.
WEIGHTS = {
    "repeats": CONTRASTS,
    "forrest": dict(zip(("face", "place", "object"), LOCALIZER, strict=True)),
    "opennft": {"regulate": {"regulate": 1}},
    "philips": {"move": {"move": 1}},
    "hands": {hand: {hand: 1} for hand in bold.HANDS},
}


@dataclass(frozen=True)
class Run:
    """The files of a preprocessed run. Its onsets count from its first volume."""

    name: str
    bold: Path
    sidecar: Path
    mask: Path
    confounds: Path
    events: pd.DataFrame | None

    @property
    def person(self):
        return bold.RUNS[self.name][0]

    @property
    def seconds(self):
        return nib.load(self.bold).shape[3] * self.tr

    @property
    def tr(self):
        return bold.RUNS[self.name][1]

    def with_series(self, change, folder):
        """The run after ``change`` of its series (x, y, z, t), kept in ``folder``."""
        image = nib.load(self.bold)
        changed = syn.image_of(change(image.get_fdata(dtype=np.float32)), image.affine)
        return replace(self, bold=syn.save(changed, folder / self.bold.name))

    def half(self, k, folder):
        """The first or second half, as a run of its own."""
        table = pd.read_table(self.confounds)
        rows, folder = np.array_split(np.arange(len(table)), 2)[k], folder / f"half{k}"
        run = self.with_series(lambda series: series[..., rows], folder)
        table.iloc[rows].to_csv(path := folder / "confounds.tsv", sep="\t", index=False)
        events = self.events.assign(onset=self.events.onset - rows[0] * self.tr)
        events = events[events.onset.between(-24, len(rows) * self.tr - 6)]
        bold_file = run.bold.rename(folder / f"{self.name}{'ab'[k]}_bold.nii")
        return replace(run, bold=bold_file, confounds=path, events=events)

    @property
    def contrasts(self):
        """Its person's, without any condition that it lacks."""
        kinds = set(self.events.trial_type)
        return {
            label: {name: weight for name, weight in own.items() if name in kinds}
            for label, own in WEIGHTS[self.person].items()
        }

    def events_file(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.events.to_csv(path := folder / f"{self.bold.stem}.tsv", sep="\t", index=False)
        return path

    def read(self, folder, **options):
        """Its design and its recording, as the first-level model has them."""
        image, chosen = open_image(self.bold, series=True), FirstLevelOptions(**options)
        files = self.events_file(folder), [self.sidecar]
        recording = read_bold_series(image, self.mask, self.confounds, chosen.confounds, "auto")[0]
        return read_design(self.bold, len(image.blocks), *files, chosen), recording

    def modelled(self, contrasts, folder, **options):
        """Each contrast's first-level results, by its label."""
        given = self.bold, self.events_file(folder), [self.sidecar], contrasts, folder
        files = {"mask_file": self.mask, "confounds_file": self.confounds}
        results = fit_first_level(*given, FirstLevelOptions(**options), **files)
        return dict(zip(contrasts, results, strict=True))


def asleep(series, events, tr, start=0.0):
    """A series (..., t) without its response to the events, from the share ``start`` of it on."""
    times = (np.arange(series.shape[-1]) + 0.5) * tr
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = make_first_level_design_matrix(
            times, events[["onset", "duration", "trial_type"]], "spm + derivative + dispersion"
        )
    task = ~design.columns.str.contains("drift|constant")
    matrix = design.to_numpy(np.float32)
    weights = series @ np.linalg.pinv(matrix)[task].T
    response = matrix[:, task].T * (times >= start * times[-1])
    return series - weights @ response


def _inputs(results):
    sources = [
        RunMap(r.zmap, noise_map=r.noise_map, run_file=r.run_file, group="a") for r in results
    ]
    return sources, {"notices": [n for r in results for n in r.notices], "leave_out": True}


def prepared(results, folder):
    """What the app would fit, from some runs' first-level results."""
    sources, more = _inputs(results)
    return load(prepare_images(sources, folder, PrepareOptions(), **more)["data"], Prepared)


def fitted(results, folder):
    """The app's fit of them, and its tissue labels (n,)."""
    sources, more = _inputs(results)
    run_fit(sources, folder / "x", FitOptions(report=False), threads=1, **more)
    fit = load(folder / "x_fit.npz", Fit)
    return fit, read_image(folder / "x_labels.nii.gz").volume.data[fit.data.field]


def _preprocess(name, data, more, cache):
    person, tr, _, source = bold.RUNS[name]
    folder = cache / "preprocessed" / name
    if not folder.exists():
        work = folder.with_suffix(".partial")
        raw, sidecar = work / f"{name}_bold.nii", work / "raw.json"
        syn.save(syn.image_of(*bold.read(name, data, more)), raw)
        sidecar.write_text(json.dumps({"RepetitionTime": tr}))
        if person in ("repeats", "forrest"):
            shutil.copyfile(data / f"{source}bold.json", sidecar)
        first = next(cache.glob("preprocessed/repeats-1/*boldref.nii.gz"), None)
        found = estimate_reference(raw, work, "auto", first if person == "repeats" else None)
        mask_brain(found["reference"], work, "auto")
        unsteady = found["unsteady"]
        correct_motion(raw, found["reference"], [sidecar], work, unsteady=unsteady, xform="auto")
        raw.unlink()
        work.rename(folder)
    endings = "preproc_bold.nii", "preproc_bold.json", "brain_mask.nii.gz"
    files = (folder / f"{name}_desc-{each}" for each in (*endings, "confounds_timeseries.tsv"))
    return Run(name, *files, bold.events_of(name, data))


def preprocessed(library):
    """Every real run by name. The repeats are realigned to their first."""
    task = partial(_preprocess, data=library.data, more=library.more, cache=library.cache)
    first, *others = bold.RUNS
    return {run.name: run for run in [task(first), *in_parallel(task, others)]}
