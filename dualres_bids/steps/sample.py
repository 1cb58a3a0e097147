"""Stage 4: sample the posterior, and store the fit and its maps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import ParameterError
from ..files import PathLike, writing
from ..geometry.grids import Array, unmask
from ..images.nifti import Frame
from ..model.algebra.problem import Problem
from ..model.checks.holdout import held_out_errors
from ..model.checks.signal import CLEAR_PEAK, peak_score
from ..model.decision import activation
from ..model.paper import MODELS, SAMPLERS, fit_problem, fit_standard
from ..model.samplers.chains import DrawSink, Posterior, Runtime, Settings
from ..resources import workers_for
from ..workers import Progress, no_progress
from . import archive
from .stored import NO_SIGNAL, map_title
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
    order = Frame(**data.meta["Frame"]).outward(numbers).ravel(order="F")
    order = order[order > 0] - 1

    def write(draw: Array, noise: Array) -> None:
        likelihood = np.nan
        if problem:
            squares = problem.squares(*problem.residuals(draw))
            likelihood = -(squares / noise + problem.counts * np.log(2 * np.pi * noise)).sum() / 2
        row = np.r_[draw[order], np.sqrt(noise), inputs.kernel.variance**0.5].tolist()
        stream.write("%.6g\t" * len(row) % tuple(row) + f"{likelihood:.10g}\n")

    with writing(path), path.open("w") as stream:
        yield write


def _residuals(inputs: Inputs, model: str, mean: Array) -> dict[str, Array]:
    """Each image's data less the posterior mean; NaN where the field does not reach."""
    data = inputs.data
    residuals = {"residual0": data.fine.values - mean[data.fine.mask[data.field]]}
    for k, image in enumerate(inputs.images.coarse if model == "dual" else (), start=1):
        reached = np.diff(image.weights.indptr) > 0
        residuals[f"residual{k}"] = np.where(reached, image.values - image.weights @ mean, np.nan)
    return residuals


def _summary(
    inputs: Inputs, model: str, sampler: str, settings: Settings, posterior: Posterior
) -> dict[str, Any]:
    meta, warnings = inputs.data.meta, []
    peak = peak_score(posterior.mean, posterior.variance)
    if peak < CLEAR_PEAK:
        warnings.append(
            f"{NO_SIGNAL}: the strongest voxel is only {peak:.1f} posterior standard deviations "
            "from zero. The decision rule is relative and marks voxels even in pure noise, so do "
            "not read this map as activation."
        )
    if model in ("std", "naive"):
        warnings.append(
            f"The {model} model serves only for comparison; its variances on the fine grid are "
            "not calibrated, so no tissue is labelled inactive."
        )
    covariance = inputs.covariance
    return {
        "Model": model,
        "Covariance": {
            k: v for k, v in covariance.items() if k not in ("Warnings", "FormatVersion")
        },
        "NoiseVariance": posterior.noise.tolist(),
        "NoiseOrder": settings.noise_order,
        "Neighborhood": inputs.radius,
        "Sampler": sampler,
        "Seed": settings.seed,
        "Diagnostics": {**posterior.diagnostics, "Thin": settings.thin},
        "Voxels": len(posterior.mean),
        "PredictedVoxels": len(posterior.mean) - meta["Images"][0]["Voxels"],
        "PeakScore": peak,
        "ClearSignal": peak >= CLEAR_PEAK and meta["RunsAgree"],
        "Images": meta["Images"],
        "Placement": meta["Placement"],
        "Alignment": meta["Alignment"],
        "Warnings": warnings + meta["Warnings"] + posterior.warnings,
        "Version": __version__,
    }


def sample_posterior(
    data_file: PathLike,
    covariance_file: PathLike,
    weights_file: PathLike,
    out_dir: PathLike,
    *,
    model: str = "dual",
    sampler: str = "pathwise",
    settings: Settings | None = None,
    samples: bool = False,
    threads: int | None = 1,
    mem_gb: float | None = None,
    progress: Progress = no_progress,
) -> dict[str, Path]:
    """Write the stored ``fit`` and the posterior maps, and return them by name."""
    if model not in MODELS or sampler not in SAMPLERS:
        raise ParameterError(f"Choose a model of {MODELS} and a sampler of {tuple(SAMPLERS)}.")
    settings = settings or Settings()
    settings.check(sampler)
    inputs, folder = load_inputs(data_file, covariance_file, weights_file), Path(out_dir)
    data, kernel, radius = inputs.data, inputs.kernel, inputs.radius
    if not inputs.images.coarse:
        if model in ("std", "naive"):
            raise ParameterError(f"The {model} model needs a standard-resolution image; give one.")
        model = "high"
    files = {"samples": folder / "samples.dat"} if samples else {}
    with workers_for(threads) as workers:
        require_room(data, kernel, radius, sampler, settings, workers.threads, mem_gb)
        problem = None if model == "std" else inputs.images.problem(model, kernel)
        with _draw_writer(files.get("samples"), inputs, problem) as sink:
            run = Runtime(workers, progress, sink)
            if problem:
                result = fit_problem(problem, sampler, settings, run)
            else:
                standard, affine = data.volumes[data.standard], data.fine.affine
                result = fit_standard(
                    standard, data.field, affine, kernel, radius, sampler, settings, run
                )
        summary = _summary(inputs, model, sampler, settings, result)
        maps = {
            "mean": result.mean,
            "variance": result.variance,
            "activation": activation(result.mean, result.variance, result.scores, workers),
        }
        if result.rhat is not None and result.ess is not None:
            maps |= {"rhat": result.rhat, "ess": result.ess}
        residuals = _residuals(inputs, model, result.mean)
        arrays = data.arrays() | maps | residuals | {"scores": result.scores, "trace": result.trace}
        measured = data.fine.mask[data.field]
        maps |= {"residual": unmask(residuals["residual0"], measured), "predicted": ~measured}

        meta = {**data.meta, "Summary": summary}
        writers: dict[str, Callable[[], Path]] = {
            "fit": partial(archive.save, folder / "fit.npz", "fit", meta, arrays)
        }
        for name, values in maps.items():
            path = folder / f"{name}.nii.gz"
            writers[name] = partial(
                data.write_map, path, values, map_title(name, summary["ClearSignal"])
            )
        written = workers.map(lambda write: write(), writers.values())
        return files | dict(zip(writers, written, strict=True))


def compare_methods(
    data_file: PathLike,
    covariance_file: PathLike,
    weights_file: PathLike,
    *,
    seed: int = 0,
    noise_order: bool = True,
    threads: int | None = 1,
) -> list[dict[str, Any]]:
    """Each method's error on held-out blocks of the fine image."""
    inputs = load_inputs(data_file, covariance_file, weights_file)
    with workers_for(threads) as workers:
        return held_out_errors(inputs.images, inputs.kernel, seed, noise_order, workers)
