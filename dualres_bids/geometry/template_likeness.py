"""How alike a patient's T1w image and the template are, once they lie on one grid."""

from dataclasses import dataclass

import numpy as np

from .grids import Array, Volume
from .resampling import blurred, smooth

#: The scales in mm of an image's detail, and of the finer part of that, which is the folds.
DETAIL_MM = 8.0
FOLDS_MM = 3.0
#: The width (sigma) of the window of a local likeness.
_LOCAL_MM = 8.0
#: In the template, whose brain has a median of 1: the brightness of grey matter, and of white.
_GREY = (0.8, 1.0)
_WHITE = 1.2
#: In the patient's image, what is darker than this has fluid in it.
_TISSUE = 0.8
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
        own = self._detail(self.patient, sigma)
        expected = self._detail(self.template, sigma)
        sizes = np.linalg.norm(own) * np.linalg.norm(expected)
        return float(np.vdot(own, expected) / (sizes + _TINY))

    def local_likeness(self) -> Array:
        """That correlation in a window around each voxel."""
        own = self._detail(self.patient, DETAIL_MM)
        expected = self._detail(self.template, DETAIL_MM)

        def summed(data: Array) -> Array:
            return blurred(Volume(data, self.usable, self.affine), _LOCAL_MM)

        return summed(own * expected) / (np.sqrt(summed(own**2) * summed(expected**2)) + _TINY)

    @property
    def sharpness(self) -> float:
        """The size of the patient's folds, over that of all the detail. It is usually 0.6."""
        folds = self._detail(self.patient, FOLDS_MM)
        detail = self._detail(self.patient, DETAIL_MM)
        return float(np.linalg.norm(folds) / (np.linalg.norm(detail) + _TINY))

    @property
    def white_over_grey(self) -> float:
        """How much brighter the patient's white matter is than the grey; in a FLAIR, hardly."""
        tissue = self.usable & (self.patient > _TISSUE)
        grey = tissue & (self.template > _GREY[0]) & (self.template < _GREY[1])
        white = tissue & (self.template > _WHITE)
        if not (grey.any() and white.any()):
            return 0.0
        return float(np.median(self.patient[white]) - np.median(self.patient[grey]))
