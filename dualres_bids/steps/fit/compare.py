"""Score the methods on blocks of the fine image that they did not see."""

from ...files import PathLike
from ...model.checks.holdout import HeldOutError, held_out_errors
from ...options.stages import ChainOptions
from ...resources import workers_for
from .weights import load_inputs


def compare_methods(
    data_file: PathLike,
    covariance_file: PathLike,
    weights_file: PathLike,
    options: ChainOptions,
    *,
    threads: int | None = 1,
) -> dict[str, list[HeldOutError]]:
    """Each method's error on held-out blocks of the fine image."""
    inputs = load_inputs(data_file, covariance_file, weights_file)
    kernel = inputs.covariance.function
    scans = inputs.data.scans(inputs.averaging()) if inputs.method == "adaptive" else None
    with workers_for(threads) as workers:
        images = inputs.images(workers)
        errors = held_out_errors(images, kernel, options.seed, options.noise_order, workers, scans)
    return {"comparison": errors}
