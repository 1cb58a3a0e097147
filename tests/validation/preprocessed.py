"""Real runs as the product's own steps preprocess them, and fits that start from those."""

import json
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from dualres_bids.steps.motion import correct_motion
from dualres_bids.steps.reference import estimate_reference, mask_brain
from tests import synthetic as syn

from . import bold
from .cases import RESTING
from .fits import in_parallel

#: The runs with a task, in which the head kept still.
TASK_RUNS = [name for name in bold.RUNS if name not in (*RESTING, "moving")]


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
        return nib.load(self.bold).shape[3] * bold.RUNS[self.name][1]

    def with_series(self, change, folder):
        """The run after ``change`` of its series (x, y, z, t), kept in ``folder``."""
        image = nib.load(self.bold)
        data = change(image.get_fdata(dtype=np.float32))
        return replace(
            self, bold=syn.save(syn.image_of(data, image.affine), folder / self.bold.name)
        )

    def events_file(self, folder):
        self.events.to_csv(path := folder / f"{self.name}_events.tsv", sep="\t", index=False)
        return path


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
