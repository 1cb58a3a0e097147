"""The nine cases, from their raw runs."""

import shutil
from functools import cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from dualres_bids.datasets.design.contrasts import expression_of
from dualres_bids.geometry.grids import apply_affine
from dualres_bids.geometry.register_alike import register
from dualres_bids.images.nifti import read_image
from dualres_bids.options.stages import FirstLevelOptions
from dualres_bids.reports.fit.studies import markdown
from dualres_bids.steps.run.firstlevel import fit_first_level
from dualres_bids.steps.run.motion import correct_motion
from tests import synthetic as syn

from .cases import CONTRASTS, PAIRS
from .fits import fields
from .registration import in_parallel

COLUMNS = [
    f"from {route}, {truth}"
    for truth in ("ready truth", "our truth", "mean of both")
    for route in ("z maps", "raw runs")
]


def _at(volume, points, order=3):
    voxels = apply_affine(np.linalg.inv(volume.affine), points).T
    return ndimage.map_coordinates(volume.data, voxels, order=order)


class Raw:
    def __init__(self, library):
        self.library, self.missed = library, []
        self.frame = library.cache / "raw-truth/frame.nii"

    def _source(self, number):
        return self.library.data / f"repeats/sub-01/func/sub-01_task-objects_run-{number}"

    def _fitted(self, pair, distort=None, options=()):
        """The app's output for a fine run and a coarse one, both raw.

        ``distort`` takes a run's acq, series, affine and folder, and gives a series and its keys.
        """
        root = self.library.cache / f"raw-{pair[0]}{'-distorted' if distort else ''}"
        for acq, number in zip(("fine", "coarse"), pair, strict=True):
            source = self._source(number)
            stem = root / f"in/sub-01/func/sub-01_task-objects_acq-{acq}"
            image, keys = nib.load(f"{source}_bold.nii.gz"), {}
            data, affine = np.asarray(image.dataobj, np.float32), image.affine
            if distort:
                data, keys = distort(acq, data, affine, stem.parents[1])
            if acq == "coarse":
                data = data.reshape(24, 2, 32, 2, *data.shape[2:]).mean(axis=(1, 3))
                affine = affine @ nib.affines.from_matvec(np.diag([2, 2, 1]), [0.5, 0.5, 0])
            syn.save(syn.image_of(data, affine), stem.with_name(f"{stem.name}_bold.nii"))
            syn.write(Path(f"{stem}_bold.json"), syn.read(Path(f"{source}_bold.json")) | keys)
            shutil.copyfile(f"{source}_events.tsv", f"{stem}_events.tsv")
        contrasts = [f"{name}={expression_of(weights)}" for name, weights in CONTRASTS.items()]
        out = root / f"out{''.join(options)}"
        line = [root / "in", out, "participant", "--no-report", *options, "--contrast", *contrasts]
        done = syn.spawn("dualres-bids", *line)
        assert done.returncode == 0, done.stderr
        return out / "sub-01/func"

    def _own_maps(self, number):
        """A run's z maps by our preprocessing, but realigned to run 1 as the ready ones are."""
        source, folder = self._source(number), self.frame.parent
        files = f"{source}_bold.nii.gz", self.frame, [f"{source}_bold.json"]
        run = correct_motion(*files, folder, unsteady=0, xform="auto")
        files = run["bold"], f"{source}_events.tsv", run["sidecars"]
        options = FirstLevelOptions()
        maps = fit_first_level(*files, CONTRASTS, folder, options, confounds_file=run["confounds"])
        return {
            name: read_image(each.zmap).volume for name, each in zip(CONTRASTS, maps, strict=True)
        }

    @cached_property
    def head(self):
        """The mean of run 1, in whose place the truths are."""
        first = nib.load(f"{self._source(1)}_bold.nii.gz")
        syn.save(syn.image_of(first.get_fdata(dtype="f4").mean(axis=3), first.affine), self.frame)
        return read_image(self.frame).volume

    @cached_property
    def _own(self):
        assert self.head
        return in_parallel(self._own_maps, (1, 2, 3, 4))

    def scores(self, **how):
        """By contrast, the figures of `COLUMNS`."""
        cases = zip(self.library.nine(), fields(self.library, self.library.nine()), strict=True)
        folders, scores = {pair: self._fitted(pair, **how) for pair in PAIRS}, {}
        for name in CONTRASTS:
            for pair, folder in folders.items():
                case, ready = next(cases)
                points = case.maps[0].volume.points
                reference = read_image(min(folder.glob("*fine*boldref.nii.gz"))).volume
                ours = read_image(next(folder.glob(f"*-{name}_stat-effect*.gz"))).volume
                means = ready.mean, _at(ours.moved(register(self.head, reference)), points)
                unseen = {1, 2, 3, 4} - set(pair)
                others = sum(_at(self._own[n - 1][name], points, 0) for n in unseen)
                row = [np.corrcoef(m, t)[0, 1] for t in (case.truth, others) for m in means]
                scores.setdefault(name, []).append(row)
        scores["the nine cases"] = [row for rows in scores.values() for row in rows]
        means = {name: np.mean(rows, axis=0) for name, rows in scores.items()}
        return {name: [*row, *(row[:2] + row[2:]) / 2] for name, row in means.items()}

    def from_raw(self):
        means = self.scores()
        from_maps, from_raw = means["the nine cases"][-2:]  # Each truth favours its own route.
        if from_raw < from_maps:
            self.missed.append("Not met: as high an r from raw runs as from z maps")
        return markdown(
            [
                {"contrast": name} | {h: f"{v:.3f}" for h, v in zip(COLUMNS, row, strict=True)}
                for name, row in means.items()
            ]
        )
