"""The text file of a fit's posterior draws, which ``--samples`` asks for."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..files import writing
from ..geometry.grids import Array, unmask
from ..model.algebra.problem import Problem
from ..model.samplers.chains import DrawSink
from .inputs import Prepared


@contextmanager
def draw_writer(
    path: Path | None, data: Prepared, prior_sd: float, problem: Problem | None
) -> Iterator[DrawSink | None]:
    """Yield a function that writes a draw to ``path``, or ``None`` if there is no path.

    As in the program of the paper's authors, each draw is a row of tab-separated text. It has the
    response in the file's voxel order, each noise standard deviation, the prior's, and the log
    likelihood. For images k with n_k voxels, noise variances v_k and sums of squared residuals S_k,

        log likelihood = -Σ_k (S_k / v_k + n_k log(2π v_k)) / 2.

    Only the paper's model has a ``problem``. Without one, the log likelihood is NaN.
    """
    if path is None:
        yield None
        return
    numbers = unmask(np.arange(1, np.count_nonzero(data.field) + 1), data.field)
    numbers = data.header.frame.to_file_order(numbers).ravel(order="F")
    file_order = numbers[numbers > 0] - 1

    def write(draw: Array, noise: Array) -> None:
        log_likelihood = np.nan
        if problem:
            squares = problem.squares(*problem.residuals(draw))
            deviance = squares / noise + problem.counts * np.log(2 * np.pi * noise)
            log_likelihood = -deviance.sum() / 2
        row = np.r_[draw[file_order], np.sqrt(noise), prior_sd].tolist()
        stream.write("%.6g\t" * len(row) % tuple(row) + f"{log_likelihood:.10g}\n")

    with writing(path), path.open("w") as stream:
        yield write
