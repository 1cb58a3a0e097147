"""Sample the posterior, and store the fit and its maps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from .. import __version__
from ..errors import ParameterError
from ..files import PathLike, writing
from ..geometry.grids import Array, unmask
from ..model.algebra.problem import Problem
from ..model.checks.signal import CLEAR_PEAK, peak_score
from ..model.decision import activation
from ..model.paper import fit_problem, fit_standard
from ..model.samplers.chains import DrawSink, Posterior, Runtime
from ..notices import Code, Notice
from ..options.stages import Model, SampleOptions
from ..records.fit import NO_SIGNAL, Fit, FitSummary
from ..records.store import save
from ..resources import workers_for
from ..workers import Progress, no_progress
from .weights import Inputs, load_inputs, require_room


@contextmanager
def _draw_writer(
    path: Path | None, inputs: Inputs, problem: Problem | None
) -> Iterator[DrawSink | None]:
    """Stream draws as the authors' program does: a row each, of tab-separated text.

    A row has the field in the file's voxel order, each noise standard deviation, the prior's,
    and the log likelihood.
    """
    if path is None:
        yield None
        return
    data = inputs.data
    numbers = unmask(np.arange(1, np.count_nonzero(data.field) + 1), data.field)
    order = data.header.frame.outward(numbers).ravel(order="F")
    order = order[order > 0] - 1

    def write(draw: Array, noise: Array) -> None:
        likelihood = np.nan
        if problem:
            squares = problem.squares(*problem.residuals(draw))
            likelihood = -(squares / noise + problem.counts * np.log(2 * np.pi * noise)).sum() / 2
        row = np.r_[draw[order], np.sqrt(noise), inputs.covariance.variance**0.5].tolist()
        stream.write("%.6g\t" * len(row) % tuple(row) + f"{likelihood:.10g}\n")

    with writing(path), path.open("w") as stream:
        yield write


def _residuals(inputs: Inputs, model: Model, mean: Array) -> list[Array]:
    """Each image's data less the posterior mean; NaN where the field does not reach."""
    data = inputs.data
    residuals = [data.fine.values - mean[data.fine.mask[data.field]]]
    for image in inputs.images.coarse if model == "dual" else ():
        reached = np.diff(image.weights.indptr) > 0
        residuals.append(np.where(reached, image.values - image.weights @ mean, np.nan))
    return residuals


def _summary(inputs: Inputs, options: SampleOptions, posterior: Posterior) -> FitSummary:
    data, model, notices = inputs.data, options.model, []
    peak = peak_score(posterior.mean, posterior.variance)
    if peak < CLEAR_PEAK:
        notices.append(
            Notice(
                Code.NO_CLEAR_SIGNAL,
                f"{NO_SIGNAL}: the strongest voxel is only {peak:.1f} posterior standard "
                "deviations from zero. The decision rule is relative and marks voxels even in "
                "pure noise, so do not read this map as activation.",
            )
        )
    if model in ("std", "naive"):
        notices.append(
            Notice(
                Code.COMPARISON_MODEL,
                f"The {model} model serves only for comparison; its variances on the fine grid are "
                "not calibrated, so no tissue is labelled inactive.",
            )
        )
    return FitSummary(
        model=model,
        covariance=inputs.covariance,
        noise_variance=posterior.noise.tolist(),
        noise_order=options.noise_order,
        neighborhood=inputs.radius,
        sampler=options.sampler,
        seed=options.seed,
        diagnostics=posterior.diagnostics,
        voxels=len(posterior.mean),
        predicted_voxels=len(posterior.mean) - data.images[0].voxels,
        peak_score=peak,
        clear_signal=peak >= CLEAR_PEAK and data.runs_agree,
        images=data.images,
        placement=data.placement,
        alignment=data.alignment,
        notices=notices + data.notices + posterior.notices,
        version=__version__,
    )


def _maps(fit: Fit) -> dict[str, Array]:
    measured = fit.data.fine.mask[fit.data.field]
    maps = {
        "mean": fit.mean,
        "variance": fit.variance,
        "activation": fit.activation,
        "rhat": fit.rhat,
        "ess": fit.ess,
        "residual": unmask(fit.residuals[0], measured),
        "predicted": ~measured,
    }
    return {name: values for name, values in maps.items() if values is not None}


def sample_posterior(
    data_file: PathLike,
    covariance_file: PathLike,
    weights_file: PathLike,
    out_dir: PathLike,
    options: SampleOptions,
    *,
    threads: int | None = 1,
    mem_gb: float | None = None,
    progress: Progress = no_progress,
) -> dict[str, Path]:
    """Write the `Fit` and the posterior maps, and return them by output name."""
    inputs, folder = load_inputs(data_file, covariance_file, weights_file), Path(out_dir)
    data, kernel, radius = inputs.data, inputs.covariance.function, inputs.radius
    if not inputs.images.coarse:
        if options.model in ("std", "naive"):
            raise ParameterError(
                f"The {options.model} model needs a standard-resolution image; give one."
            )
        options = replace(options, model="high")
    model, sampler = options.model, options.sampler
    files = {"samples": folder / "samples.dat"} if options.samples else {}
    with workers_for(threads) as workers:
        require_room(data, kernel, radius, options, workers.threads, mem_gb)
        problem = None if model == "std" else inputs.images.problem(model, kernel)
        with _draw_writer(files.get("samples"), inputs, problem) as sink:
            run = Runtime(workers, progress, sink)
            if problem:
                result = fit_problem(problem, sampler, options, run)
            else:
                standard, affine = data.volumes[data.standard], data.fine.affine
                result = fit_standard(
                    standard, data.field, affine, kernel, radius, sampler, options, run
                )
        fit = Fit(
            data=data,
            summary=_summary(inputs, options, result),
            mean=result.mean,
            variance=result.variance,
            activation=activation(result.mean, result.variance, result.scores, workers),
            scores=result.scores,
            trace=result.trace,
            residuals=_residuals(inputs, model, result.mean),
            rhat=result.rhat,
            ess=result.ess,
        )
        writers = {"fit": partial(save, folder / "fit.npz", fit)}
        for name, values in _maps(fit).items():
            writers[name] = partial(fit.write_map, folder, name, values)
        written = workers.map(lambda write: write(), writers.values())
        return files | dict(zip(writers, written, strict=True))
