"""Sample the posterior, and store the fit and its maps."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...clinical.expected import absent_notices
from ...errors import ParameterError
from ...files import PathLike
from ...geometry.grids import Array, unmask
from ...model.adaptive.parameters import estimate_parameters
from ...model.adaptive.posterior import fit_adaptive
from ...model.checks.signal import grade_of, peak_score, scored, signal_notices, signal_strength
from ...model.decision import activation
from ...model.paper import fit_problem, fit_standard
from ...model.samplers.chains import Posterior, Runtime
from ...notices import VOIDING, Code, Notice
from ...options.stages import Model, SampleOptions
from ...records.adaptive import ASSUMED, AdaptiveSummary
from ...records.draws import draw_writer
from ...records.fit import Fit, FitSummary
from ...records.inputs import KernelEstimate, Prepared
from ...records.store import save
from ...resources import workers_for
from ...version import full_version
from ...workers import Progress, Workers, no_progress
from .. import Results
from .weights import Matrix, SamplingInputs, load_inputs, require_room

#: A run that responds over this many times as strongly as the fine one gets a warning. Good runs of
#: one task differ by less. It was set by judgement.
_MOST_RESPONSE_RATIO = 2.5


@dataclass(frozen=True)
class _Sampled:
    """A posterior, with what differs between the methods.

    ``weights`` lead from the field to each fitted coarse image, its gain included.
    """

    posterior: Posterior
    covariance: KernelEstimate
    weights: list[Matrix]
    adaptive: AdaptiveSummary | None = None


def _sample_paper(
    inputs: SamplingInputs, options: SampleOptions, runtime: Runtime, samples_file: Path | None
) -> _Sampled:
    data = inputs.data
    kernel = inputs.covariance.function
    images = inputs.images(runtime.workers)
    problem = None if options.model == "std" else images.problem(options.model, kernel)
    with draw_writer(samples_file, data, kernel.variance**0.5, problem) as sink:
        runtime = replace(runtime, sink=sink)
        if problem:
            posterior = fit_problem(problem, options.sampler, options, runtime)
        else:
            posterior = fit_standard(
                data.volumes[data.standard],
                data.field,
                data.fine.affine,
                kernel,
                inputs.radius,
                options.sampler,
                options,
                runtime,
            )
    weights = [image.weights for image in images.coarse if options.model == "dual"]
    return _Sampled(posterior, inputs.covariance, weights)


def _sample_adaptive(
    inputs: SamplingInputs, options: SampleOptions, runtime: Runtime, samples_file: Path | None
) -> _Sampled:
    data = inputs.data
    stored = inputs.covariance.adaptive
    matrices = inputs.averaging()
    scans = data.scans(matrices)
    if options.model == "high" and matrices:
        scans = replace(scans, images=scans.images[:1])
        stored = None
        matrices = []
    # Estimates from other images, such as a kernel that is reused, say nothing of these runs.
    if stored and stored.checksum == data.checksum():
        parameters = stored.parameters
    else:
        parameters = estimate_parameters(scans)
    with draw_writer(samples_file, data, np.nan, None) as sink:
        fitted = fit_adaptive(scans, parameters, options, replace(runtime, sink=sink))
    summary = AdaptiveSummary.of(data.images, scans, parameters, fitted)
    weights = [gain * matrix for gain, matrix in zip(parameters.gains[1:], matrices, strict=True)]
    covariance = summary.as_kernel(float(fitted.strength.mean()), data.images[0].files[0])
    notices = fitted.posterior.notices + [
        Notice(
            Code.RUNS_UNEQUAL,
            f"{run.file} responds {ratio:.1f} times as strongly as {summary.runs[0].file}. The map "
            "is on the weaker run's scale, so no tissue is labelled inactive; check that run.",
            run.file,
        )
        for run, ratio in zip(summary.runs, parameters.ratios, strict=True)
        if ratio > _MOST_RESPONSE_RATIO
    ]
    return _Sampled(replace(fitted.posterior, notices=notices), covariance, weights, summary)


def _residuals(data: Prepared, sampled: _Sampled) -> list[Array]:
    """Each image's data less the posterior mean; NaN where the field does not reach."""
    mean = sampled.posterior.mean
    residuals = [data.fine.values - mean[data.fine.mask[data.field]]]
    for volume, weights in zip(data.volumes[1:], sampled.weights, strict=False):
        reached = np.diff(weights.indptr) > 0
        residuals.append(np.where(reached, volume.values - weights @ mean, np.nan))
    return residuals


def _model_notices(data: Prepared, model: Model, adaptive: AdaptiveSummary | None) -> list[Notice]:
    """The warning that a model serves only for comparison, or had to assume its noise."""
    fine_file = data.images[0].files[0]
    if model in ("std", "naive"):
        message = (
            f"The {model} model serves only for comparison; its variances on the fine grid are not "
            "calibrated, so no tissue is labelled inactive."
        )
        return [Notice(Code.COMPARISON_MODEL, message)]
    if adaptive and adaptive.runs[0].noise_source == ASSUMED:
        message = (
            f"One z map cannot tell noise from signal, so all that is spread over "
            f"{fine_file} was taken for noise, and a weak, broad response may be "
            "missed or labelled inactive; add a second run, or start from the BOLD series."
        )
        return [Notice(Code.NOISE_ASSUMED, message, fine_file)]
    return []


def _summary(inputs: SamplingInputs, options: SampleOptions, sampled: _Sampled) -> FitSummary:
    data = inputs.data
    posterior = sampled.posterior
    adaptive = sampled.adaptive
    strength = data.signal_strength
    if strength is None:  # Images that were prepared in format 1.
        runs = zip(data.volumes, data.images, strict=True)
        strength = signal_strength([scored(volume, len(image.files)) for volume, image in runs])
    notices = signal_notices(strength) + _model_notices(data, options.model, adaptive)
    # The signal was graded again just above, so the earlier warning about it goes.
    notices += [notice for notice in data.notices if notice.code is not Code.NO_CLEAR_SIGNAL]
    is_void = any(notice.code in VOIDING for notice in data.notices)
    grade = "none" if is_void else grade_of(strength)
    if not adaptive:
        earlier = inputs.covariance.notices
        notices += [notice for notice in earlier if notice.code is Code.KERNEL_UNCERTAIN]
    return FitSummary(
        method="adaptive" if adaptive else "paper",
        model=options.model,
        covariance=sampled.covariance,
        noise_variance=posterior.noise.tolist(),
        noise_order=options.noise_order and not adaptive,
        neighborhood=0.0 if adaptive else inputs.radius,
        sampler=options.sampler,
        seed=options.seed,
        diagnostics=posterior.diagnostics,
        voxels=len(posterior.mean),
        predicted_voxels=len(posterior.mean) - data.images[0].voxels,
        peak_score=peak_score(posterior.mean, posterior.variance),
        clear_signal=grade == "clear",
        weak_signal=grade == "weak",
        function=data.function.name if data.function else None,
        signal_strength=strength,
        adaptive=adaptive,
        images=data.images,
        placement=data.moved_by,
        alignment=data.alignment,
        notices=list(dict.fromkeys(notices + posterior.notices)),
        version=full_version(),
    )


def _maps(fit: Fit) -> dict[str, Array]:
    """The posterior maps (n,) that this fit has, by output name."""
    measured = fit.data.fine.mask[fit.data.field]
    maps = {name: getattr(fit, name) for name in ("mean", "variance", "activation", "rhat", "ess")}
    maps |= {"residual": unmask(fit.residuals[0], measured), "predicted": ~measured}
    maps["delay"] = fit.data.late and fit.data.late.delay
    return {name: values for name, values in maps.items() if values is not None}


def _write_fit(fit: Fit, out_dir: Path, workers: Workers) -> dict[str, Path]:
    """Write the fit and its maps side by side, and return the files by output name."""
    writers = {"fit": partial(save, out_dir / "fit.npz", fit)}
    for name, values in _maps(fit).items():
        writers[name] = partial(fit.write_map, out_dir, name, values)
    files = workers.map(lambda write: write(), writers.values())
    return dict(zip(writers, files, strict=True))


def sample_posterior(
    data_file: PathLike,
    covariance_file: PathLike,
    weights_file: PathLike,
    out_dir: Path,
    options: SampleOptions,
    *,
    threads: int | None = 1,
    mem_gb: float | None = None,
    progress: Progress = no_progress,
) -> Results:
    """Write the `Fit` and the posterior maps, and return them by output name."""
    inputs = load_inputs(data_file, covariance_file, weights_file)
    data = inputs.data
    kernel = inputs.covariance.function
    method = options.method_or(inputs.method)
    if len(data.images) == 1:
        if options.model in ("std", "naive"):
            raise ParameterError(
                f"The {options.model} model needs a standard-resolution image; give one."
            )
        options = replace(options, model="high")
    files = {"samples": out_dir / "samples.dat"} if options.samples else {}
    with workers_for(threads) as workers:
        require_room(data, kernel, inputs.radius, method, options, workers.threads, mem_gb)
        sample = _sample_adaptive if method == "adaptive" else _sample_paper
        sampled = sample(inputs, options, Runtime(workers, progress), files.get("samples"))
        posterior = sampled.posterior
        fit = Fit(
            data=data,
            summary=_summary(inputs, options, sampled),
            mean=posterior.mean,
            variance=posterior.variance,
            activation=activation(posterior.mean, posterior.variance, posterior.scores, workers),
            scores=posterior.scores,
            trace=posterior.trace,
            residuals=_residuals(data, sampled),
            rhat=posterior.rhat,
            ess=posterior.ess,
        )
        if fit.usual_rule == "areas":
            fit = replace(fit, marks=fit.areas)
        if data.expected:
            notices = fit.summary.notices + absent_notices(fit.under("areas"), data.expected)
            fit = replace(fit, summary=replace(fit.summary, notices=notices))
        files |= _write_fit(fit, out_dir, workers)
    return {**files, "notices": fit.summary.notices}
