"""The adaptive model's estimates, as the summary gives them. docs/reference/outputs.md explains each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.adaptive.parameters import Parameters
from ..model.adaptive.posterior import Adapted
from ..model.adaptive.prior import RUN_SHARE, shared_fwhm
from ..model.adaptive.scans import Scans
from .inputs import ImageInfo, KernelEstimate

#: Where an image's noise came from, if it was not measured.
COMPARED = "the other runs"
ASSUMED = "assumed"


@dataclass(frozen=True)
class RunEstimate:
    """One image's part in the model, and its ``share`` of the posterior mean."""

    file: str
    gain: float
    offset: float
    noise_variance: float
    noise_correlation: list[float]
    noise_source: str
    share: float


@dataclass(frozen=True)
class AdaptiveSummary:
    """``prior_sd`` has the least, median and largest local strength."""

    runs: list[RunEstimate]
    prior_sd: list[float]
    kernel_shares: list[float]
    run_change: float

    @classmethod
    def of(
        cls, images: Sequence[ImageInfo], scans: Scans, parameters: Parameters, fitted: Adapted
    ) -> "AdaptiveSummary":
        """The summary of a fit to the first of ``images``."""
        unmeasured = COMPARED if len(scans.images) > 1 else ASSUMED
        runs = [
            RunEstimate(
                file=images[k].files[0],
                gain=parameters.gains[k],
                offset=scan.offset,
                noise_variance=parameters.noises[k].variance,
                noise_correlation=parameters.noises[k].of_neighbours(scan.distances),
                noise_source=images[k].measured_noise or unmeasured,
                share=fitted.shares[k],
            )
            for k, scan in enumerate(scans.images)
        ]
        spread = np.sqrt(np.quantile(fitted.strength, [0, 0.5, 1])).tolist()
        return cls(runs, spread, parameters.shares, RUN_SHARE)

    def as_kernel(self, variance: float, image: str) -> KernelEstimate:
        """The prior in the paper's terms: the bandwidth is that of an exponential as wide."""
        fwhm = shared_fwhm(self.kernel_shares)
        estimated = ["Variance", "Bandwidth"]
        bandwidth = 2 * math.log(2) / fwhm
        return KernelEstimate("spherical-mixture", variance, bandwidth, 1.0, fwhm, estimated, image)
