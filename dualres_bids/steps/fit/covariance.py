"""Estimate the paper's kernel by minimum contrast, and the adaptive model's parameters."""

from pathlib import Path

from ...errors import DataError
from ...files import PathLike
from ...model.adaptive.parameters import estimate_parameters
from ...model.checks.inputs import kernel_notices
from ...model.covariance.covariogram import empirical_covariogram, minimum_contrast
from ...options.stages import CovarianceOptions
from ...records.inputs import AdaptiveCovariance, Covariance, Prepared
from ...records.store import load, save
from ...resources import workers_for
from .. import Results
from .weights import averaging_matrices


def estimate_covariance(data_file: PathLike, out_dir: Path, options: CovarianceOptions) -> Results:
    """Write the `Covariance`.

    The kernel's parameters that are not fixed are fitted to the standard-resolution image, under
    either method.
    """
    data = load(data_file, Prepared)
    standard = data.volumes[data.standard]
    name = data.images[data.standard].files[0]
    with workers_for(1):
        covariogram = empirical_covariogram(standard)
        try:
            kernel = minimum_contrast(covariogram, options.kernel, **options.fixed)
        except DataError as error:
            raise DataError.at(name, f"{error.cause}; give --covariance.") from None
        adaptive = None
        if options.method_or("paper") == "adaptive":
            scans = data.scans(averaging_matrices(data))
            adaptive = AdaptiveCovariance(estimate_parameters(scans), data.checksum())
    doubts = []
    if not adaptive and options.bandwidth is None:
        doubts = kernel_notices(standard, kernel.fwhm, name)
    record = Covariance(
        kernel=kernel.family,
        variance=kernel.variance,
        bandwidth=kernel.bandwidth,
        exponent=kernel.exponent,
        fwhm=kernel.fwhm,
        estimated=[key.title() for key, value in options.fixed.items() if value is None],
        image=name,
        notices=data.notices + doubts,
        adaptive=adaptive,
    )
    return {"covariance": save(out_dir / "covariance.json", record), "notices": record.notices}
