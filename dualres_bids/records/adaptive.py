"""The adaptive model's estimates, as the summary gives them (docs/method/adaptive.md)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.adaptive.parameters import Parameters
from ..model.adaptive.posterior import Adapted
from ..model.adaptive.prior import RUN_SHARE, shared_fwhm
from ..model.adaptive.scans import Scans
from .inputs import ImageInfo, KernelEstimate

#: The source of an image's noise, if that was estimated by comparing it with the fit's others.
COMPARED = "the other runs"
#: The source of a lone image's noise, if nothing shows that noise.
ASSUMED = "assumed"


@dataclass(frozen=True)
class RunEstimate:
    """The parameters of one image in the adaptive model.

    - ``file`` names the first of the runs that the image averages.
    - ``gain`` is the factor on the field in this image, and ``offset`` its constant on the z scale.
    - ``noise_variance`` is on the squared z scale. ``noise_correlation`` (3,) is that of neighbours
      along the voxel axes nearest x, y and z.
    - ``noise_source`` says what showed the noise: a `NoiseSource`, `COMPARED` or `ASSUMED`.
    - ``share`` is the image's share of the posterior mean.
    """

    file: str
    gain: float
    offset: float
    noise_variance: float
    noise_correlation: list[float]
    noise_source: str
    share: float


@dataclass(frozen=True)
class AdaptiveSummary:
    """The estimates of an adaptive fit, with one of ``runs`` for each fitted image.

    ``prior_sd`` has the least, median and largest of the prior's local standard deviations, on the
    z scale. ``kernel_shares`` are the shares of the shared field's variance at single voxels and at
    each range. ``run_change`` is the variance of each run's own change, relative to that field's.
    """

    runs: list[RunEstimate]
    prior_sd: list[float]
    kernel_shares: list[float]
    run_change: float

    @classmethod
    def of(
        cls, images: Sequence[ImageInfo], scans: Scans, parameters: Parameters, fitted: Adapted
    ) -> "AdaptiveSummary":
        """Summarise a fit. ``scans`` are the fitted images, which are the leading ``images``."""
        fallback_source = COMPARED if len(scans.images) > 1 else ASSUMED
        runs = [
            RunEstimate(
                file=images[k].files[0],
                gain=parameters.gains[k],
                offset=scan.offset,
                noise_variance=parameters.noises[k].variance,
                noise_correlation=parameters.noises[k].of_neighbours(scan.distances),
                noise_source=images[k].measured_noise or fallback_source,
                share=fitted.shares[k],
            )
            for k, scan in enumerate(scans.images)
        ]
        prior_sd = np.sqrt(np.quantile(fitted.strength, [0, 0.5, 1])).tolist()
        return cls(runs, prior_sd, parameters.shares, RUN_SHARE)

    def as_kernel(self, variance: float, image: str) -> KernelEstimate:
        """The prior in the paper's terms, as an exponential kernel of the same FWHM.

        That kernel is exp(-bandwidth d), so bandwidth = 2 log 2 / FWHM.
        """
        fwhm = shared_fwhm(self.kernel_shares)
        estimated = ["Variance", "Bandwidth"]
        bandwidth = 2 * math.log(2) / fwhm
        return KernelEstimate("spherical-mixture", variance, bandwidth, 1.0, fwhm, estimated, image)
