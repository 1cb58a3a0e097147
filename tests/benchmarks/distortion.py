"""What the correction of distortion adds to the app's time, with the slowest kind of field map."""

import shutil
from functools import partial

import nibabel as nib
import numpy as np

from dualres_bids.geometry.grids import Volume
from tests import fields

from .raw import Raw


class Distortion(Raw):
    method = "distortion"

    def _distorted(self, root, centre):
        """Give every run a field about ``centre``, and the first one's grid an opposed pair."""

        def field(points):
            return fields.sinus_and_ears(points - centre)

        runs, encoding = sorted(root.glob("sub-01/func/*_bold.nii.gz")), fields.Encoding(1, -0.04)
        first = nib.load(runs[0])
        data = np.array(first.dataobj[..., 5], np.float32)
        head = Volume(data, data != 0, first.affine)
        fields.write_field_map(root / "sub-01/fmap/sub-01", "epi", field, head, encoding)
        for run in runs:
            encoding.rewrite(run, field)
        return root

    def _added(self, name, *line):
        plain = self._app(f"{name}, uncorrected", *line, "--no-correct-distortion")
        own = self._app(name, *line)
        assert next(self.folder.glob("out*/sub-01/fmap"))
        return max(own - plain, 1e-3)

    def measure(self):
        real = self.folder / "real"
        shutil.copytree(self.repeats, real, copy_function=shutil.copyfile)
        image = nib.load(next(real.glob("sub-01/func/*_bold.nii.gz")))
        middle = nib.affines.apply_affine(image.affine, np.array(image.shape[:3]) / 2)
        contrast = "--contrast", "objects=living + non_living - 2*gaussian"
        cases = {
            "four real runs at 3 mm": (5, self._distorted(real, middle), *contrast),
            "a pair of the paper's sizes": (10, self._distorted(self._papers_sizes(), 0)),
        }
        for name, (limit, *line) in cases.items():
            added = partial(self.in_iterations, partial(self._added, name, *line))
            self.check_time(f"Added to {name}, in peer iterations", added, "≤", limit)
        self.stages = {}
