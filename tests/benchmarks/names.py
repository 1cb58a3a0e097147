"""What the names and the surface add to the app's time, for a patient with three contrasts."""

import time
from functools import partial

import numpy as np

from dualres_bids.images.nifti import read_image
from dualres_bids.options.stages import HeaderOptions
from dualres_bids.steps.anatomy.other_anatomy import register_other_anatomy
from tests import synthetic as syn

from .raw import Raw


class Names(Raw):
    method = "names"

    def _added(self, name, *line):
        plain = self._app(f"{name}, without names", *line)
        own = self._app(name, *line, names=True)
        assert next(self.folder.glob("out*/sub-01/anat/*cerebra*"))
        return max(own - plain, 1e-3)

    def _further_image(self):
        """The step's seconds for one image of 1 mm, which is the anatomy's own with other greys."""
        anat = next(self.repeats.glob("sub-01/anat/*_T1w.nii.gz"))
        image, other = read_image(anat).volume, self.folder / "other.nii"
        syn.save(syn.image_of(np.sqrt(image.data), image.affine), other)
        start = time.perf_counter()
        register_other_anatomy(anat, [other], self.folder, HeaderOptions())
        return time.perf_counter() - start

    def measure(self):
        # On one core nothing hides behind another node.
        name, line = "four real runs on one core", (self.repeats, "--nprocs", 1)
        added = partial(self.in_iterations, partial(self._added, name, *line))
        self.check_time("Added by names, in peer iterations", added, "≤", 6)
        further = partial(self.in_iterations, self._further_image)
        self.check_time("Added by a further image, in peer iterations", further, "≤", 1)
        self.stages = {}
