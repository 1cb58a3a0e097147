"""Every draw of a fit, as text."""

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
    """Stream draws as the authors' program does: a row each, of tab-separated text.

    A row has the field in the file's voxel order, each noise standard deviation, the prior's,
    and the log likelihood.
    """
    if path is None:
        yield None
        return
    numbers = unmask(np.arange(1, np.count_nonzero(data.field) + 1), data.field)
    order = data.header.frame.outward(numbers).ravel(order="F")
    order = order[order > 0] - 1

    def write(draw: Array, noise: Array) -> None:
        likelihood = np.nan
        if problem:
            squares = problem.squares(*problem.residuals(draw))
            likelihood = -(squares / noise + problem.counts * np.log(2 * np.pi * noise)).sum() / 2
        row = np.r_[draw[order], np.sqrt(noise), prior_sd].tolist()
        stream.write("%.6g\t" * len(row) % tuple(row) + f"{likelihood:.10g}\n")

    with writing(path), path.open("w") as stream:
        yield write
