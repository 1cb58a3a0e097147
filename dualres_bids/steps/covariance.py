"""Stage 2: estimate the kernel by minimum contrast."""

from pathlib import Path

from ..errors import DataError
from ..files import PathLike, write_bytes
from ..model.covariance.covariogram import empirical_covariogram, minimum_contrast
from ..model.covariance.kernels import POWERED_EXPONENTIAL
from ..resources import workers_for
from ..text import to_json
from .archive import FORMAT_VERSION
from .stored import describe_kernel, load_data


def estimate_covariance(
    data_file: PathLike,
    out_file: PathLike,
    *,
    kernel: str = POWERED_EXPONENTIAL,
    variance: float | None = None,
    bandwidth: float | None = None,
    exponent: float | None = 1.0,
) -> Path:
    """Fit the parameters that are ``None`` to the standard image, and write them as JSON."""
    data = load_data(data_file)
    name = data.meta["Images"][data.standard]["Files"][0]
    with workers_for(1):
        covariogram = empirical_covariogram(data.volumes[data.standard])
        try:
            fitted = minimum_contrast(covariogram, kernel, variance, bandwidth, exponent)
        except DataError as error:
            raise DataError(f"{name}: {error}; give --covariance.") from None
    given = {"Variance": variance, "Bandwidth": bandwidth, "Exponent": exponent}
    record = {
        **describe_kernel(fitted),
        "Estimated": [key for key, value in given.items() if value is None],
        "Image": name,
        "Warnings": data.meta["Warnings"],
        "FormatVersion": FORMAT_VERSION,
    }
    return write_bytes(out_file, to_json(record))
