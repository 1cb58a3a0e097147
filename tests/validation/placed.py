"""Real maps with a place in the atlas, and their fits with a function.

The runs of two people have a T1w image, on which they lie by the scanner's coordinates. The
language maps are in MNI space.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import mkdtemp

import nibabel as nib
import numpy as np
import pandas as pd

from dualres_bids.clinical.functions import KNOWN, region_in
from dualres_bids.datasets.surroundings.cerebra import read_atlas, read_template
from dualres_bids.geometry.grids import lookup, unmask
from dualres_bids.images.apply_transforms import RunMap
from dualres_bids.images.nifti import read_image
from dualres_bids.images.statmaps import read_zmap
from dualres_bids.options.commands import FitOptions
from dualres_bids.options.stages import HeaderOptions
from dualres_bids.records.context import Context
from dualres_bids.records.findings import Summary
from dualres_bids.records.fit import Fit
from dualres_bids.records.labelled import Labelled
from dualres_bids.records.store import load
from dualres_bids.stages import run_stages, stages_for
from dualres_bids.steps.anatomy.label import label_anatomy
from dualres_bids.steps.fit.expected_region import in_patient

from . import bold
from .sessions import GE

#: The person that stands for the 22 with a language map and a nearly null one.
LISTENERS = "22 listeners"
_MAPS = "manuscripts/langloc_sl/data/input_data"


def language_map(more, k):
    return read_zmap(more / _MAPS / f"langloc_nosmoothing_zstat_2022/{k + 1}_zstat.nii.gz").volume


def nearly_null_map(more, k):
    return read_zmap(more / _MAPS / f"asl_nosmoothing_zstat/{k + 1}_zstat.nii.gz").volume


def with_noise(volume, noise, share):
    """A z map with this ``share`` of its response, and real ``noise`` for the rest of its own."""
    added = lookup(noise.data, noise.affine, volume.points)
    values = share * volume.values + np.sqrt(1 - share**2) * added
    return volume.filled(values.astype(np.float32)).within(unmask(added != 0, volume.mask))


def three_conditions(events):
    """The GE session's events, with the blocks that both hands share as a third condition."""
    shared = events.onset.duplicated(keep=False)
    both = events[shared].drop_duplicates("onset").assign(trial_type="both")
    return pd.concat([events[~shared], both]).sort_values("onset")


@cache
def _template_region(function):
    return region_in(read_atlas(), KNOWN[function])


@dataclass(frozen=True)
class Fitted:
    fit: Fit
    summary: Summary
    context: Context
    labels: np.ndarray

    @property
    def codes(self):
        return {notice.code for notice in self.summary.notices}


@dataclass(frozen=True)
class Places:
    """By person, the T1w image and its labelled record."""

    anatomies: dict

    @classmethod
    def of(cls, library):
        folder = library.cache / "anatomies"
        images = {
            "repeats": library.data / "repeats/sub-01/anat/sub-01_T1w.nii.gz",
            "hands": folder / "hands.nii",
        }
        if not images["hands"].exists():
            bold.convert(sorted((library.more / GE).glob("localizer/*")), folder / "hands")
        for person, image in images.items():
            if not (folder / person / "labelled.npz").exists():
                (folder / person).mkdir(parents=True, exist_ok=True)
                label_anatomy(image, folder / person, HeaderOptions())
        return cls({who: (image, folder / who / "labelled.npz") for who, image in images.items()})

    def region(self, function, person, volume):
        """A function's region. Without an anatomy it is only centred, which serves for noise."""
        region = _template_region(function)
        if person in self.anatomies:
            return in_patient(region, load(self.anatomies[person][1], Labelled).brain.warp)
        if person == LISTENERS:
            return region
        shift = volume.points.mean(axis=0) - read_template().points.mean(axis=0)
        return region.moved(nib.affines.from_matvec(np.eye(3), shift))

    def fit(self, person, function, folder, sources, **more):
        """The app's fit of some sources, with the function if there is one."""
        values = FitOptions(report=False, check_placement=False).for_stages() | more
        values |= {"sources": sources, "function": function, "threads": 1, "leave_out": True}
        earlier = {}
        if person == LISTENERS:
            values["space"] = "MNI152"  # TemplateFlow has none of that name, so CerebrA serves.
        elif person in self.anatomies:
            values["anat"], earlier["labelled"] = self.anatomies[person]
        work = Path(mkdtemp(dir=folder))
        results = run_stages(stages_for(values), values, earlier, work, lambda notices: None)
        fit = load(results["fit"], Fit)
        labels = read_image(results["labels"]).volume.data[fit.data.field]
        return Fitted(
            fit, load(results["summary"], Summary), load(results["context"], Context), labels
        )

    def fit_maps(self, person, function, folder, volumes):
        """That of z maps, which are repeats."""
        work, sources = Path(mkdtemp(dir=folder)), []
        for k, volume in enumerate(volumes):
            nib.save(nib.Nifti1Image(volume.data.astype("f4"), volume.affine), work / f"z{k}.nii")
            sources.append(RunMap(work / f"z{k}.nii", group="a"))
        return self.fit(person, function, folder, sources)

    def fit_runs(self, person, function, folder, results):
        """That of first-level results."""
        sources = [
            RunMap(each.zmap, noise_map=each.noise_map, run_file=each.run_file, group="a")
            for each in results
        ]
        notices = [notice for each in results for notice in each.notices]
        return self.fit(person, function, folder, sources, notices=notices)
