"""How alike a patient's T1w image and the template are, once they lie on one grid."""

from dataclasses import dataclass

import numpy as np

from .grids import Array, Volume
from .resampling import blurred, smooth

# These were set by judgement, with the checks of docs/evidence/names.md that rest on them.

#: An image's detail is what it has beyond a Gaussian of this sigma.
DETAIL_MM = 8.0
#: The folds are the finer part of that, beyond a Gaussian of this sigma.
FOLDS_MM = 3.0
#: The width (sigma) of the window of a local likeness.
_LOCAL_MM = 8.0
#: In the template, whose brain has a median of 1, grey matter is brighter than this,
_DARKEST_GREY = 0.8
#: and darker than this.
_BRIGHTEST_GREY = 1.0
#: White matter is brighter than this there.
_DARKEST_WHITE = 1.2
#: In the patient's image, what is darker than this has fluid in it.
_DARKEST_TISSUE = 0.8
#: This keeps a division from being by zero.
_TINY = 1e-30


@dataclass(frozen=True)
class Comparison:
    """The ``patient``'s image and the ``template``, in the ``usable`` voxels of one grid.

    Tissue is about 1 in both.
    """

    patient: Array
    template: Array
    usable: Array
    affine: Array

    def averaged(self, data: Array, sigma: float) -> Array:
        """The mean of ``data`` in the usable voxels within about ``sigma`` mm of each voxel."""
        return smooth(Volume(data * self.usable, self.usable, self.affine), sigma)

    def _detail(self, data: Array, sigma: float) -> Array:
        return (data - self.averaged(data, sigma)) * self.usable

    def likeness(self, sigma: float) -> float:
        """The correlation of the two images, each less its mean within ``sigma`` mm."""
        patient = self._detail(self.patient, sigma)
        template = self._detail(self.template, sigma)
        norms = np.linalg.norm(patient) * np.linalg.norm(template)
        return float(np.vdot(patient, template) / (norms + _TINY))

    def local_likeness(self) -> Array:
        """The correlation (x, y, z) of the two images' detail, in a window around each voxel."""
        patient = self._detail(self.patient, DETAIL_MM)
        template = self._detail(self.template, DETAIL_MM)

        def summed(data: Array) -> Array:
            return blurred(Volume(data, self.usable, self.affine), _LOCAL_MM)

        norms = np.sqrt(summed(patient**2) * summed(template**2))
        return summed(patient * template) / (norms + _TINY)

    @property
    def sharpness(self) -> float:
        """The size of the patient's folds, over that of all the detail. It is usually 0.6."""
        folds = self._detail(self.patient, FOLDS_MM)
        detail = self._detail(self.patient, DETAIL_MM)
        return float(np.linalg.norm(folds) / (np.linalg.norm(detail) + _TINY))

    @property
    def white_over_grey(self) -> float:
        """How much brighter the patient's white matter is than the grey; in a FLAIR, hardly."""
        tissue = self.usable & (self.patient > _DARKEST_TISSUE)
        grey = tissue & (self.template > _DARKEST_GREY) & (self.template < _BRIGHTEST_GREY)
        white = tissue & (self.template > _DARKEST_WHITE)
        if not (grey.any() and white.any()):
            return 0.0
        return float(np.median(self.patient[white]) - np.median(self.patient[grey]))
