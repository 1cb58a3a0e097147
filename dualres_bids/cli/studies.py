"""Run a simulation study, and write its table and figure."""

import math
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..files import publish
from ..geometry.grids import Array
from ..model.paper import SAMPLERS
from ..reports.fit import studies
from ..reports.fit.model_checks import picture
from ..resources import can_pool_processes, usable_cpus
from ..simulation import calibration, plane, recovery
from ..text import to_tsv
from ..workers import Progress, no_progress

#: The replicates of each setting, unless the user gives a number.
_REPLICATES = 100
#: The same number for the calibration study.
_CALIBRATION_REPLICATES = 200
#: The calibration also runs replicates with an estimated kernel: one for every so many with the
#: true kernel.
_ESTIMATED_ONE_IN = 5
#: The resolution of a study's figure.
_FIGURE_DPI = 100
#: The caption of each study's table.
_CAPTIONS = {
    "2d": "MSE / false negatives (%) at 450 discoveries, with the paper's in brackets.",
    "covariance": "Bias and variance of the correlation function, averaged over 0 to 15 mm.",
    "calibration": "Coverage of 95% intervals, and p-values of tests that the ranks are uniform.",
}


def _call(job: tuple[Callable[..., Array], tuple[object, ...]]) -> Array:
    """Call a function on its arguments, with one thread for the linear algebra."""
    function, arguments = job
    with threadpool_limits(1):
        return function(*arguments)


def _pool(threads: int | None) -> Executor:
    if not can_pool_processes():
        return ThreadPoolExecutor(1)
    return ProcessPoolExecutor(usable_cpus(threads), multiprocessing.get_context("spawn"))


def run_study(
    name: str,
    output: Path,
    replicates: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress = no_progress,
) -> str:
    """Write ``name``.tsv and ``name``.png in ``output``, and return the table as Markdown.

    Replicates run in processes: on images this small, threads would wait for the interpreter.
    """
    count = replicates or (_CALIBRATION_REPLICATES if name == "calibration" else _REPLICATES)
    pool = _pool(threads)

    def repeat(task: Callable[..., Array], setting: Sequence[object], times: int = count) -> Array:
        results = []
        stage = " ".join(map(str, setting)) or "estimated kernel"
        for result in pool.map(_call, [(task, (*setting, seed, k)) for k in range(times)]):
            results.append(result)
            progress(stage, len(results), times)
        return np.array(results)

    try:
        if name == "2d":
            settings = [(kernel, snr) for kernel in plane.KERNELS for snr in plane.SNRS]
            outcome = studies.plane_results({key: repeat(plane.replicate, key) for key in settings})
        elif name == "covariance":
            curves = {key: repeat(recovery.replicate, key) for key in recovery.PAPER}
            outcome = studies.recovery_results(curves)
        else:
            ranked = {sampler: repeat(calibration.replicate, [sampler]) for sampler in SAMPLERS}
            estimated_count = math.ceil(count / _ESTIMATED_ONE_IN)
            estimated = repeat(calibration.estimated_replicate, [], estimated_count)
            outcome = studies.calibration_results(ranked, estimated)
    finally:
        pool.shutdown(cancel_futures=True)
    printed_rows, rows, figure = outcome
    table = output / f"{name}.tsv"
    image = output / f"{name}.png"
    publish({table: to_tsv(list(rows[0]), rows), image: picture(figure, _FIGURE_DPI)}, seal=table)
    return f"{_CAPTIONS[name]}\n\n{studies.markdown(printed_rows)}"
